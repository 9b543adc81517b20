"""The tie rules, which both engines apply to the optimal faces of their own small program."""

from sysrisk_cvx.engines.ties.distance import Distance, distance_of, quadratic
from sysrisk_cvx.engines.ties.rule import (
    Affine,
    Masses,
    Terms,
    free_amounts,
    least_multipliers,
    nearest_optimum,
    same_distance,
)

__all__ = [
    "Affine",
    "Distance",
    "Masses",
    "Terms",
    "distance_of",
    "free_amounts",
    "least_multipliers",
    "nearest_optimum",
    "quadratic",
    "same_distance",
]
