"""Cone programs in standard form, solved accurately and with a choice among optimal points.

Nothing in this package knows about risk.
"""

from sysrisk_cvx.engines.cones.builder import Builder, Built, Link
from sysrisk_cvx.engines.cones.data import ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.faces import Face, dual_face, primal_face
from sysrisk_cvx.engines.cones.polish import polish, sharpened, solve_accurately
from sysrisk_cvx.engines.cones.projection import dual_feasible, null_directions
from sysrisk_cvx.engines.cones.solvers import Solver, as_constraints, clarabel_solve, solvers
from sysrisk_cvx.engines.cones.standard import StandardForm, has_price

__all__ = [
    "Builder",
    "Built",
    "ConeData",
    "Face",
    "Link",
    "Point",
    "Solver",
    "StandardForm",
    "as_constraints",
    "clarabel_solve",
    "diagonal",
    "dual_face",
    "dual_feasible",
    "has_price",
    "null_directions",
    "polish",
    "primal_face",
    "selector",
    "sharpened",
    "solve_accurately",
    "solvers",
]
