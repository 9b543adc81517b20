"""The second stage: what each scenario makes of the amounts that were fixed today."""

from sysrisk_cvx.engines.recourse.interface import (
    Recourse,
    Response,
    is_quick,
    is_smooth,
    recourse_for,
)
from sysrisk_cvx.engines.recourse.programs import best_splits, row_sizes
from sysrisk_cvx.engines.recourse.start import acceptable_point, cheap_injections

__all__ = [
    "Recourse",
    "Response",
    "acceptable_point",
    "best_splits",
    "cheap_injections",
    "is_quick",
    "is_smooth",
    "recourse_for",
    "row_sizes",
]
