"""A measure bound to its scenarios: the arrays and blocks that every engine starts from.

    minimise cost(d)  subject to  ρ_k(Λ_k(X - Y)) ≤ bound_k for each condition k,

where the injections Y split the budgets d as the allocation set allows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx._util.machine import available_memory
from sysrisk_cvx._util.passes import over_rows, row_blocks
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.scheme import Scheme
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.partitioned import PartitionedScenarios
from sysrisk_cvx.risk import RiskMeasure
from sysrisk_cvx.scenarios import Scenarios

T = TypeVar("T")


class Subset(Scenarios):
    """Rows that an engine has picked or merged from a table that has passed its checks."""

    def __init__(self, x: Array, p: Array, institutions: pd.Index) -> None:
        self._x, self._p = x, p
        self._index, self._columns = pd.RangeIndex(len(p)), institutions


class Hidden(NamedTuple):
    """Scenarios that a model holds only as their means, which are its `rows`.

    The tie rule needs their own ½ E‖X - Y‖², and `distance` gives its slopes in the amounts.
    """

    rows: Mask
    distance: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Table:
    """The scenarios, as engines read them: in blocks that are `stretch` times as long as usual."""

    scenarios: Scenarios
    stretch: int = field(default=1, kw_only=True)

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
        trace.current().count_pass(self.scenarios)
        if isinstance(self.scenarios, PartitionedScenarios):
            return list(chain.from_iterable(self.scenarios.map(partial(_in_blocks, function))))
        x = self._scanned
        return over_rows(lambda rows: function(x[rows], rows), x.shape, self.stretch)

    @cached_property
    def _scanned(self) -> Array:
        """The losses; by column if the table is small and narrow, which NumPy reads faster."""
        x = self.x
        by_column = x.shape[1] <= settings.NARROW_TABLE and x.size <= settings.SCREENED_ENTRIES
        return np.asfortranarray(x) if by_column else x

    def scan_where(self, chosen: Mask, function: Callable[[Array, Any], T]) -> list[T]:
        """Like `scan`, over the chosen rows only; `rows` may then be an array of row numbers."""
        if chosen.all():
            return self.scan(function)
        if np.count_nonzero(chosen) * self.scenarios.shape[1] <= settings.MOST_GATHERED:
            x = self.take(rows := np.flatnonzero(chosen))
            return over_rows(lambda block: function(x[block], rows[block]), x.shape, self.stretch)

        def part(x: Array, rows: slice) -> list[T]:
            places = np.flatnonzero(chosen[rows])
            return [function(x[places], rows.start + places)] if places.size else []

        return [result for results in self.scan(part) for result in results]

    def take(self, rows: Indices) -> Array:
        """Return the losses in these rows, which are in rising order."""
        if isinstance(self.scenarios, PartitionedScenarios) and len(rows):
            trace.current().count_pass(self.scenarios)
            return self.scenarios.take(rows)
        if not len(rows):
            return np.zeros((0, self.scenarios.shape[1]))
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
    """The condition ρ(Λ(·) - relief) ≤ bound on one set of scenarios. The blocks are bound."""

    aggregation: Aggregation
    risk: RiskMeasure
    bound: float
    name: str = "acceptance"
    relief: float = 0.0

    @cached_property
    def watched(self) -> Mask:
        """The scenarios on which ρ depends."""
        watched = np.zeros(len(self.p), dtype=bool)
        watched[np.flatnonzero(self.p)[self.risk.watched]] = True
        return watched

    @cached_property
    def needs_refining(self) -> bool:
        """Whether the form of ρ only approximates it, and may end with a term for each scenario."""
        return self.risk._approximated

    @cached_property
    def live_aggregation(self) -> Aggregation:
        """Λ for a table of the rows of positive probability."""
        return self.aggregation.on(self.live)

    def rate(self, system: Array) -> float:
        """Return ρ of one system loss a scenario; infinity if one that counts has overflowed."""
        system = system[self.live] - self.relief if self.relief else system[self.live]
        finite = np.isfinite(system[self.risk.watched]).all()
        return self.risk.value(system, self.p[self.live]) if finite else np.inf

    def density(self, system: Array) -> Array:
        """Return the density of ρ at one system loss a scenario."""
        density = np.zeros(len(system))
        system = system[self.live] - self.relief if self.relief else system[self.live]
        density[self.live] = self.risk.density(system, self.p[self.live])
        return density

    def value(self, residual: Array) -> float:
        """Return ρ(Λ(residual))."""
        return self.rate(self.aggregation.value(residual))

    def slopes(self, residual: Array) -> Array:
        """Return ∂ρ(Λ(Z))/∂Z_si divided by p_s, by the blocks' conventions at kinks."""
        density = self.density(self.aggregation.value(residual))
        slopes, rows = np.zeros(residual.shape), np.flatnonzero(density)
        if rows.size:
            gradients = self.aggregation.on(rows).subgradient(residual[rows])
            slopes[rows] = density[rows, None] * gradients
        return slopes


@dataclass(frozen=True, eq=False)
class InjectModel(Table):
    """A first-inject model: the conditions that must all hold, and the allocation set.

    Under layers, the `layout` is the first stage of their `scheme`.
    """

    conditions: tuple[Model, ...]
    layout: Layout
    hidden: Hidden | None = None
    scheme: Scheme | None = None

    @property
    def layers(self) -> Scheme:
        """The scheme of a model that has one."""
        assert self.scheme is not None
        return self.scheme

    def relieved(self, amounts: Array) -> Self:
        """Return the model in whose conditions the reliefs among these amounts are taken off."""
        relief = self.layers.relief(amounts)
        return replace(self, conditions=tuple(replace(c, relief=relief) for c in self.conditions))

    def on(self, x: Array, p: Array, rows: Indices) -> Self:
        """Return the model for other losses, each in the state of one of these rows."""
        scenarios = Subset(x, p, self.scenarios.institutions)
        conditions = tuple(
            replace(c, scenarios=scenarios, aggregation=c.aggregation.on(rows))
            for c in self.conditions
        )
        states = None if self.layout.states is None else self.layout.states[rows]
        whole = self.layout.states if self.layout.all_states is None else self.layout.all_states
        layout = replace(self.layout, states=states, all_states=whole)
        scheme = self.scheme and self.scheme.on(rows)
        return replace(
            self, scenarios=scenarios, conditions=conditions, layout=layout, scheme=scheme
        )

    def sample(self, size: int) -> Self:
        """Return the model on about so many rows, drawn by probability; itself if it is short."""
        if len(self.p) <= size and self.scenarios.in_memory:
            return self
        # Drawing by state keeps every state, however rare, in the sample.
        chances = self.p if self.layout.states is None else self.p / self.state_weights[self.states]
        rows, factors = sample_rows(np.nan_to_num(chances), size)
        p = self.p[rows] * factors
        return self.on(self.take(rows), p / p.sum(), rows)

    def glimpse(self) -> Self:
        """Return a sample that is just large enough to find a first acceptable point."""
        return self.sample(
            max(settings.START_ROWS, settings.START_ENTRIES // self.scenarios.shape[1])
        )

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

        if self.scenarios.in_memory:
            return part(self.x, slice(None))
        return np.sum(self.scan(part), axis=0)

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


def positions(listed: Indices, rows: slice | Indices, count: int) -> tuple[Indices, Indices]:
    """Return where a block of `count` rows meets a sorted list: in the block, and in the list."""
    if isinstance(rows, slice):
        start = rows.start or 0
        in_list = np.arange(*np.searchsorted(listed, [start, start + count]))
        return listed[in_list] - start, in_list
    in_block = np.flatnonzero(np.isin(rows, listed))
    return in_block, np.searchsorted(listed, rows[in_block])


def sample_rows(weights: Array, size: int) -> tuple[Indices, Array]:
    """Return about `size` rows, drawn by weight, and the factors that make their sums unbiased.

    If no more rows than that have any weight, they are all returned.
    """
    if np.count_nonzero(weights) <= size:
        rows = np.flatnonzero(weights)
        return rows, np.ones(len(rows))
    running = np.cumsum(weights)
    # One draw in each stratum, at a seeded place, so that a periodic table is no trap.
    draws = (np.arange(size) + np.random.default_rng(0).random(size)) * (running[-1] / size)
    rows, counts = np.unique(np.searchsorted(running, draws), return_counts=True)
    return rows, counts * running[-1] / (size * weights[rows])
