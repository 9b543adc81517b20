"""Benders decomposition: a small master program over the amounts, and passes over the table."""

from sysrisk_cvx.engines.benders.optimum import Abandoned, optimise
from sysrisk_cvx.engines.benders.quasi_newton import rough_optimum

__all__ = ["Abandoned", "optimise", "rough_optimum"]
