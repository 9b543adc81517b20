"""A network as the engines see it: a linear program whose bases are the sets of defaults."""

from typing import Any, NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.network.cascade import Cascade
from sysrisk_cvx.aggregation.network.shares import per_row


class Debtors(NamedTuple):
    """w · y for the least y with y = σ⁺ and the *strains* σ = x - buffers + Πᵀy. Each w is above 0.

    The buffers and the weights w are by matrix Π. `which` is each row's, if there are several.
    """

    cascade: Cascade
    buffers: Array
    weights: Array
    which: Indices | None

    def on(self, rows: Any) -> Self:
        """Return the network of some scenarios."""
        return self if self.which is None else self._replace(which=self.which[rows])

    def numbers(self, table: Array) -> Indices:
        """Return the number of each row's matrix."""
        return np.zeros(len(table), dtype=np.intp) if self.which is None else self.which

    def strains(self, x: Array) -> Array:
        """Return σ, which is above 0 exactly for those who default."""
        which = self.numbers(x)
        beyond = x - per_row(self.buffers, which)
        y = self.cascade.shortfalls(beyond, which)
        strains = beyond + self.cascade.shares.passing_on(which)(y)
        return np.where(y > 0, y, np.minimum(strains, 0))

    def weighted(self, v: Array) -> Array:
        """Return Πv of each row."""
        return self.cascade.shares.weighted(v, self.numbers(v))

    def default_costs(self, strains: Array) -> Array:
        """Return w + Πλ: what a unit of each shortfall costs, with all that it passes on."""
        which = self.numbers(strains)
        weights = per_row(self.weights, which)
        return weights + self.weighted(self.cascade.slopes(strains, weights, which))

    def strain_slopes(self, strains: Array, banks: Indices) -> Array:
        """Return how one institution's strain in each row moves with that row's losses."""
        own = np.zeros(strains.shape)
        own[np.arange(len(banks)), banks] = 1
        return own + self.cascade.slopes(strains, self.weighted(own), self.numbers(strains))
