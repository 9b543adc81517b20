"""The conic engine: one disciplined convex program, whose multipliers give the densities."""

from sysrisk_cvx.engines.conic.program import Program, aggregate_program, inject_program
from sysrisk_cvx.engines.conic.solve import (
    Solved,
    certify_aggregate,
    refined_model,
    solve_inject,
    solved_program,
)

__all__ = [
    "Program",
    "Solved",
    "aggregate_program",
    "certify_aggregate",
    "inject_program",
    "refined_model",
    "solve_inject",
    "solved_program",
]
