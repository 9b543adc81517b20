"""Aggregations in which losses spread through a network of debts."""

from sysrisk_cvx.aggregation.network.contagion import Contagion
from sysrisk_cvx.aggregation.network.eisenberg_noe import EisenbergNoe

__all__ = ["Contagion", "EisenbergNoe"]
