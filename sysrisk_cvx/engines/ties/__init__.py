"""The tie rules, which both engines apply to the optimal faces of their own small program."""

from sysrisk_cvx.engines.ties.distance import Distance, distance_of
from sysrisk_cvx.engines.ties.rule import Affine, Masses, least_multipliers, nearest_optimum

__all__ = ["Affine", "Distance", "Masses", "distance_of", "least_multipliers", "nearest_optimum"]
