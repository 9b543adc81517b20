"""Tools around `Contagion` and `EisenbergNoe`: building their matrices, reading their clearing."""

from sysrisk_cvx.networks.clearing import Clearing, Effect, before_and_after, clear
from sysrisk_cvx.networks.matrices import maximum_entropy, relative_liabilities
from sysrisk_cvx.networks.sparse import minimum_density, random_matrix

__all__ = [
    "Clearing",
    "Effect",
    "before_and_after",
    "clear",
    "maximum_entropy",
    "minimum_density",
    "random_matrix",
    "relative_liabilities",
]
