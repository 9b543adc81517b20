"""A measure bound to its scenarios: the arrays and blocks that every engine starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.risk import RiskMeasure
from sysrisk_cvx.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Model:
    """The function ρ(Λ(·)) on one set of scenarios, and its bound. The blocks are bound."""

    scenarios: Scenarios
    aggregation: Aggregation
    risk: RiskMeasure
    bound: float

    @property
    def x(self) -> Array:
        """The losses, of shape (scenarios, institutions)."""
        return self.scenarios.to_numpy()[0]

    @property
    def p(self) -> Array:
        """The probabilities, zeros included."""
        return self.scenarios.to_numpy()[1]

    @cached_property
    def live(self) -> slice | Indices:
        """The rows of positive probability."""
        return slice(None) if self.p.all() else np.flatnonzero(self.p)

    def rate(self, system: Array) -> float:
        """Return ρ of one system loss a scenario; infinity if one that counts has overflowed."""
        system = system[self.live]
        return self.risk.value(system, self.p[self.live]) if np.isfinite(system).all() else np.inf

    def density(self, system: Array) -> Array:
        """Return the density of ρ at one system loss a scenario."""
        density = np.zeros(len(system))
        density[self.live] = self.risk.density(system[self.live], self.p[self.live])
        return density

    def value(self, residual: Array) -> float:
        """Return ρ(Λ(residual))."""
        return self.rate(self.aggregation.value(residual))

    def slopes(self, residual: Array) -> Array:
        """Return ∂ρ(Λ(Z))/∂Z_si divided by p_s, by the blocks' conventions at kinks."""
        density = self.density(self.aggregation.value(residual))
        return weighted(density, self.aggregation.subgradient(residual))


@dataclass(frozen=True, eq=False)
class InjectModel(Model):
    """A first-inject model, which adds the allocation set."""

    layout: Layout

    @cached_property
    def states(self) -> Indices:
        """For each scenario, the number of the split that it receives."""
        return np.arange(len(self.p)) if self.layout.states is None else self.layout.states

    @cached_property
    def state_weights(self) -> Array:
        """The probability of each split."""
        return np.bincount(self.states, self.p).astype(float)

    @cached_property
    def state_losses(self) -> Array:
        """The mean loss in each state; the plain mean in a state of probability 0."""
        if self.layout.states is None:
            return self.x
        weights = np.where(self.state_weights[self.states] > 0, self.p, 1.0)
        weights /= np.bincount(self.states, weights)[self.states]
        shape = (len(self.state_weights), len(weights))
        return sparse.csr_array((weights, (self.states, np.arange(len(weights)))), shape) @ self.x

    def nearest_splits(self, budgets: Array) -> Array:
        """Return, for each state, the split of the budgets that is nearest to the losses."""
        layout, splits = self.layout, np.empty(self.state_losses.shape)
        for budget, group in zip(budgets, layout.groups, strict=True):
            if len(group) == 1:
                splits[:, group] = budget
            else:
                limits = layout.lower[group], layout.upper[group]
                splits[:, group] = water_fill(self.state_losses[:, group], budget, *limits)[0]
        return splits


def weighted(weights: Array, table: Array) -> Array:
    """Scale each row by its weight; a weight of 0 also silences a row that has overflowed."""
    return np.multiply(
        weights[:, None], table, out=np.zeros(table.shape), where=weights[:, None] != 0
    )
