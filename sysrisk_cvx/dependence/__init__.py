"""The risk of a sum of losses: summation rules, elliptical laws, and bounds over all copulas."""

from sysrisk_cvx.dependence.bounds import Bounds, es_bounds, var_bounds
from sysrisk_cvx.dependence.elliptical import Elliptical
from sysrisk_cvx.dependence.rearrangement import rearrange
from sysrisk_cvx.dependence.summation import correlation_sum, simple_sum, stress_capitals

__all__ = [
    "Bounds",
    "Elliptical",
    "correlation_sum",
    "es_bounds",
    "rearrange",
    "simple_sum",
    "stress_capitals",
    "var_bounds",
]
