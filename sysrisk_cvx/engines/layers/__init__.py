"""Models with layers: their cone program, their scenario generation, and their conflicts."""

from sysrisk_cvx.engines.layers.conflicts import refuse_unreachable
from sysrisk_cvx.engines.layers.limited import solve_as_limits
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.layers.program import whole_program
from sysrisk_cvx.engines.layers.ranges import cramped, within_means, within_ranges
from sysrisk_cvx.engines.layers.rounds import solve
from sysrisk_cvx.engines.layers.solved import Solved, optimise

__all__ = [
    "Part",
    "Solved",
    "cramped",
    "optimise",
    "refuse_unreachable",
    "solve",
    "solve_as_limits",
    "whole_program",
    "within_means",
    "within_ranges",
]
