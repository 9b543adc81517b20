"""The conic engine: one disciplined convex program, whose multipliers give the densities."""

from sysrisk_cvx.engines.conic.program import Program, aggregate_program, inject_program
from sysrisk_cvx.engines.conic.solve import certify_aggregate, solve_inject

__all__ = ["Program", "aggregate_program", "certify_aggregate", "inject_program", "solve_inject"]
