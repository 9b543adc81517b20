"""The decomposition engine: a small master program over the budgets, and passes over the table."""

from sysrisk_cvx.engines.decomposition.solve import is_quick, obstacle, solve_inject

__all__ = ["is_quick", "obstacle", "solve_inject"]
