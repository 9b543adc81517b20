"""A measure bound to its scenarios: the arrays and blocks that every engine starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx._util.machine import available_memory
from sysrisk_cvx._util.passes import over_rows, row_blocks
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.partitioned import PartitionedScenarios
from sysrisk_cvx.risk import RiskMeasure
from sysrisk_cvx.scenarios import Scenarios

T = TypeVar("T")
_MOST_GATHERED = 4_000_000  # entries


@dataclass(frozen=True, eq=False)
class Table:
    """The scenarios, as engines read them."""

    scenarios: Scenarios

    @property
    def x(self) -> Array:
        """The losses, of shape (scenarios, institutions)."""
        return self.scenarios.to_numpy()[0]

    @cached_property
    def p(self) -> Array:
        """The probabilities, zeros included."""
        return self.scenarios.probabilities.to_numpy()

    @cached_property
    def live(self) -> slice | Indices:
        """The rows of positive probability."""
        return slice(None) if self.p.all() else np.flatnonzero(self.p)

    @cached_property
    def mean_losses(self) -> Array:
        """The expected loss of each institution."""
        p = self.p
        return np.sum(self.scan(lambda x, rows: p[rows] @ x), axis=0)

    def scan(self, function: Callable[[Array, slice], T]) -> list[T]:
        """Return ``function(losses, rows)`` for each block of rows, in their order.

        The function may run in another process, so it must return what it finds.
        """
        if isinstance(self.scenarios, PartitionedScenarios):
            return list(chain.from_iterable(self.scenarios.map(partial(_in_blocks, function))))
        x = self.x
        return over_rows(lambda rows: function(x[rows], rows), x.shape)

    def scan_where(self, chosen: Mask, function: Callable[[Array, Any], T]) -> list[T]:
        """Like `scan`, over the chosen rows only; `rows` may then be an array of row numbers."""
        if chosen.all():
            return self.scan(function)
        if np.count_nonzero(chosen) * self.scenarios.shape[1] <= _MOST_GATHERED:
            x = self.take(rows := np.flatnonzero(chosen))
            return over_rows(lambda block: function(x[block], rows[block]), x.shape)

        def part(x: Array, rows: slice) -> list[T]:
            places = np.flatnonzero(chosen[rows])
            return [function(x[places], rows.start + places)] if places.size else []

        return [result for results in self.scan(part) for result in results]

    def take(self, rows: Indices) -> Array:
        """Return the losses in these rows, which are in rising order."""
        if isinstance(self.scenarios, PartitionedScenarios):
            return self.scenarios.take(rows)
        return self.x[rows]

    def collect(self, function: Callable[[Array, slice], Array], width: int) -> Array:
        """Return the table of this width whose blocks of rows the function gives."""
        shape = len(self.p), width
        if not self.scenarios.in_memory:
            if 8 * shape[0] * width > available_memory() / 3:
                raise InputError(
                    f"A table of {shape[0]:,} × {width} does not fit in memory. The risk, the "
                    "allocation, the budgets and the prices are all there without it."
                )
            return np.vstack(self.scan(function))
        table = np.empty(shape)
        self.scan(lambda x, rows: table.__setitem__(rows, function(x, rows)))
        return table


@dataclass(frozen=True, eq=False)
class Model(Table):
    """The condition ρ(Λ(·)) ≤ bound on one set of scenarios. The blocks are bound."""

    aggregation: Aggregation
    risk: RiskMeasure
    bound: float
    name: str = "acceptance"

    def rate(self, system: Array) -> float:
        """Return ρ of one system loss a scenario; infinity if one that counts has overflowed."""
        system = system[self.live]
        finite = np.isfinite(system[self.risk.watched]).all()
        return self.risk.value(system, self.p[self.live]) if finite else np.inf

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
        system, slopes = self.aggregation.evaluate(residual)
        return weighted(self.density(system), slopes)


@dataclass(frozen=True, eq=False)
class InjectModel(Table):
    """A first-inject model: the conditions that must all hold, and the allocation set."""

    conditions: tuple[Model, ...]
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
        states, count = self.states, len(self.state_weights)
        if count == 1:
            return self.mean_losses[None, :]
        weights = np.where(self.state_weights[states] > 0, self.p, 1.0)
        weights /= np.bincount(states, weights)[states]

        def part(x: Array, rows: slice) -> Array:
            entries = weights[rows], (states[rows], np.arange(len(x)))
            return sparse.csr_array(entries, (count, len(x))) @ x

        many = count * self.scenarios.shape[1] > 10_000  # then a result a block is too much
        return part(self.x, slice(None)) if many else np.sum(self.scan(part), axis=0)

    def nearest_splits(self, budgets: Array) -> Array:
        """Return, for each state, the split of the budgets that is nearest to the losses."""
        return self.layout.nearest_splits(self.state_losses, budgets)

    @property
    def splits_evenly(self) -> bool:
        """Whether each scenario's nearest split is also its best, or there is none to choose."""
        return self.layout.states is not None or self.symmetric_groups

    @property
    def symmetric_groups(self) -> bool:
        """Whether every condition treats the members of each group alike."""
        return all(map(self.symmetric, self.layout.groups))

    def symmetric(self, members: Indices) -> bool:
        """Return whether every condition treats these institutions alike."""
        return all(condition.aggregation.symmetric(members) for condition in self.conditions)


def _in_blocks(function: Callable[[Array, slice], T], x: Array, start: int) -> list[T]:
    blocks = row_blocks(x.shape)
    return [function(x[rows], slice(start + rows.start, start + rows.stop)) for rows in blocks]


def weighted(weights: Array, table: Array) -> Array:
    """Scale each row by its weight; a weight of 0 also silences a row that has overflowed."""
    return np.multiply(
        weights[:, None], table, out=np.zeros(table.shape), where=weights[:, None] != 0
    )
