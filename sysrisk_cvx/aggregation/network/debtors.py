"""A network as the engines see it: a linear program whose bases are the sets of defaults."""

from typing import Any, NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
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

    def numbers(self, table: Array | Mask) -> Indices:
        """Return the number of each row's matrix."""
        return np.zeros(len(table), dtype=np.intp) if self.which is None else self.which

    def beyond(self, x: Array) -> Array:
        """Return the losses less the buffers."""
        return x - per_row(self.buffers, self.numbers(x))

    def shortfalls(self, x: Array) -> Array:
        """Return y."""
        return self.cascade.shortfalls(self.beyond(x), self.numbers(x))

    def amplified(self, losses: Array) -> Array:
        """Return, by matrix, the shortfalls that these losses ≥ 0 cause if nobody has a buffer."""
        count = len(self.buffers)
        return self.cascade.shortfalls(np.tile(losses, (count, 1)), np.arange(count))

    def value(self, y: Array) -> Array:
        """Return w · y."""
        return np.vecdot(y, per_row(self.weights, self.numbers(y)))

    def strains(self, x: Array, y: Array) -> Array:
        """Return σ, given y. It is above 0 exactly for those who default."""
        strains = self.beyond(x) + self.passed_on(y)
        return np.where(y > 0, y, np.minimum(strains, 0))

    def passed_on(self, y: Array) -> Array:
        """Return Πᵀy of each row."""
        return self.cascade.shares.passing_on(self.numbers(y))(y)

    def weighted(self, v: Array) -> Array:
        """Return Πv of each row."""
        return self.cascade.shares.weighted(v, self.numbers(v))

    def slopes(self, defaults: Mask) -> Array:
        """Return the slopes λ in the losses."""
        which = self.numbers(defaults)
        return self.cascade.slopes(defaults.astype(float), per_row(self.weights, which), which)

    def default_costs(self, defaults: Mask) -> Array:
        """Return w + Πλ: what a unit of each shortfall costs, with all that it passes on."""
        return per_row(self.weights, self.numbers(defaults)) + self.weighted(self.slopes(defaults))

    def strain_slopes(self, defaults: Mask, banks: Indices) -> Array:
        """Return how one institution's strain in each row moves with that row's losses."""
        own = np.zeros(defaults.shape)
        own[np.arange(len(banks)), banks] = 1
        return own + self.cascade.slopes(
            defaults.astype(float), self.weighted(own), self.numbers(own)
        )
