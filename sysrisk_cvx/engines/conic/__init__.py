"""The conic engine: one disciplined convex program, whose multipliers give the densities."""

from sysrisk_cvx.engines.conic.program import Program, aggregate_program, inject_program
from sysrisk_cvx.engines.conic.solve import (
    Solved,
    aggregate_gap,
    optimise,
    refined_model,
    refuse_conflict,
    rough_frame,
)

__all__ = [
    "Program",
    "Solved",
    "aggregate_gap",
    "aggregate_program",
    "inject_program",
    "optimise",
    "refined_model",
    "refuse_conflict",
    "rough_frame",
]
