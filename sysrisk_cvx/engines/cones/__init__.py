"""Cone programs in standard form, solved accurately and with a choice among optimal points.

Nothing in this package knows about risk.
"""

from sysrisk_cvx.engines.cones.data import ConeData, Point
from sysrisk_cvx.engines.cones.faces import (
    Target,
    best_move,
    dual_face,
    narrowed,
    primal_face,
    settle_dual,
    settle_primal,
)
from sysrisk_cvx.engines.cones.polish import polish, unblurred
from sysrisk_cvx.engines.cones.solvers import Attempt, attempts, clarabel_solve
from sysrisk_cvx.engines.cones.standard import StandardForm

__all__ = [
    "Attempt",
    "ConeData",
    "Point",
    "StandardForm",
    "Target",
    "attempts",
    "best_move",
    "clarabel_solve",
    "dual_face",
    "narrowed",
    "polish",
    "primal_face",
    "settle_dual",
    "settle_primal",
    "unblurred",
]
