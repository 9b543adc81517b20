"""Tools around `Contagion` and `EisenbergNoe`: building their matrices, reading their clearing."""

from sysrisk_cvx.networks.clearing import Clearing, Effect, before_and_after, clear
from sysrisk_cvx.networks.matrices import maximum_entropy, relative_liabilities

__all__ = [
    "Clearing",
    "Effect",
    "before_and_after",
    "clear",
    "maximum_entropy",
    "relative_liabilities",
]
