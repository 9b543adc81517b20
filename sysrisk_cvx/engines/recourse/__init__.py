"""The second stage: what each scenario makes of the amounts that were fixed today."""

from sysrisk_cvx.engines.recourse.base import Recourse, Response
from sysrisk_cvx.engines.recourse.filled import ByFilling
from sysrisk_cvx.engines.recourse.interface import is_quick, recourse_for
from sysrisk_cvx.engines.recourse.payouts import Payouts, shared_out
from sysrisk_cvx.engines.recourse.programs import best_splits, row_sizes
from sysrisk_cvx.engines.recourse.rationing import Rationing, RationingError
from sysrisk_cvx.engines.recourse.start import acceptable_point, cheap_injections

__all__ = [
    "ByFilling",
    "Payouts",
    "Rationing",
    "RationingError",
    "Recourse",
    "Response",
    "acceptable_point",
    "best_splits",
    "cheap_injections",
    "is_quick",
    "recourse_for",
    "row_sizes",
    "shared_out",
]
