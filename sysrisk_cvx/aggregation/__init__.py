"""Aggregations Λ, which turn each row of losses into one system loss.

They add, and scale by positive numbers: ``Shortfall() + 0.1 * Sum()``.
"""

from sysrisk_cvx.aggregation.base import Aggregation
from sysrisk_cvx.aggregation.custom import Custom
from sysrisk_cvx.aggregation.exponential import CoupledExponential, CriticalNodes, Exponential
from sysrisk_cvx.aggregation.largest import LargestLosses
from sysrisk_cvx.aggregation.linear import GainLoss, Shortfall, Sum
from sysrisk_cvx.aggregation.network import Contagion, EisenbergNoe
from sysrisk_cvx.aggregation.systemic import Mixed, Quadratic

__all__ = [
    "Aggregation",
    "Contagion",
    "CoupledExponential",
    "CriticalNodes",
    "Custom",
    "EisenbergNoe",
    "Exponential",
    "GainLoss",
    "LargestLosses",
    "Mixed",
    "Quadratic",
    "Shortfall",
    "Sum",
]
