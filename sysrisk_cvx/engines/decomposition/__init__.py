"""The decomposition engine: a small master program over the budgets, and passes over the table."""

from sysrisk_cvx.engines.decomposition.solve import is_quick, obstacle, solve_inject
from sysrisk_cvx.engines.decomposition.starts import has_closed_form

__all__ = ["has_closed_form", "is_quick", "obstacle", "solve_inject"]
