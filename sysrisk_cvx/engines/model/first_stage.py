"""The first stage: the amounts d that are fixed today, and the only link between scenarios.

Where each scenario splits the budgets for itself, the amounts are the budgets. Otherwise they are
the injections of each state in turn, and a scenario has nothing left to choose.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model.scaling import frame_at
from sysrisk_cvx.engines.model.table import InjectModel


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The layout of a point, a flat array of `count` states with `width` amounts each.

    Attributes
    ----------
    lower, upper
        The limits of each amount.
    typical
        The loss that each amount typically has to cover.
    scales, widest
        A move of each amount over which the model changes much, and the widest spread of a loss.
    rates
        How fast the system loss grows exponentially with each amount's loss; 0 if it does not.
    unit, largest
        The size of an institution's losses, and the largest loss in a sample.
    longest
        The longest step of each amount in a program; see `affordable`.
    """

    layout: Layout
    count: int
    lower: Array
    upper: Array
    typical: Array
    scales: Array
    rates: Array
    widest: float
    unit: float
    largest: float
    longest: Array | float = np.inf

    @classmethod
    def of(cls, model: InjectModel, x: Array, p: Array) -> Self:
        """Return the first stage of a model, with the sizes of a sample of its losses."""
        layout = model.layout
        pooled = layout.states is None
        count = 1 if pooled else len(model.state_weights)
        x, p = (x, p) if p.all() else (x[p > 0], p[p > 0])
        totals = x @ layout.membership if pooled else x
        # Losses that cancel, as in a clearing house, leave a total that is only rounding.
        sizes = p @ np.abs(x)
        spreads = _spreads(totals, p, sizes @ layout.membership if pooled else sizes)
        rates = _rates(model)
        scales = np.minimum(spreads, 1 / rates)
        typical = p @ totals
        if rates.all():  # the certainty equivalents make all exponential terms alike
            typical = logsumexp(rates * totals + np.log(p)[:, None], axis=0) / rates
            if all(condition.aggregation.strictly_increasing for condition in model.conditions):
                scales = 1 / rates
        limits = layout.budget_range if pooled else (layout.lower, layout.upper)
        lower, upper = (np.tile(limit, count) for limit in limits)
        typical, scales, rates = (np.tile(each, count) for each in (typical, scales, rates))
        unit = _spreads(x, p, sizes).mean()
        first = cls(
            layout,
            count,
            lower,
            upper,
            typical,
            scales,
            rates,
            spreads.max(),
            unit,
            np.abs(x).max(),
        )
        if count > 1 and not rates.all():
            return replace(first, typical=model.state_losses.ravel())
        return first

    @classmethod
    def sampled(cls, model: InjectModel) -> tuple[Self, InjectModel]:
        """Return the first stage, and the model on the sample of rows that gave its sizes."""
        size = np.clip(settings.SAMPLE_ENTRIES // model.scenarios.shape[1], *settings.SAMPLE_ROWS)
        sample = model.sample(size)
        if model.scheme is not None:
            return cls.of_layers(sample), sample
        return cls.of(model, sample.x, sample.p), sample

    @classmethod
    def of_layers(cls, sample: InjectModel) -> Self:
        """Return the first stage of a scheme, with the sizes that its parts have by themselves.

        Each institution's typical loss falls to the first holding that surely pays it, or else to
        its pools in equal parts.
        """
        scheme, layout, x, p = sample.layers, sample.layout, sample.x, sample.p

        def sized(groups: Any) -> "FirstStage":
            free = np.full(scheme.width, np.inf)
            pools = replace(layout, groups=tuple(groups), lower=-free, upper=free)
            return cls.of(replace(sample, layout=pools), x, p)

        alone = sized(np.arange(scheme.width)[:, None])
        typical, scales, rates = np.zeros((3, scheme.size))
        uncovered, widest = alone.typical.copy(), alone.widest
        for holding in scheme.holdings:
            at, payoff = holding.members, np.ones((1, 1))
            if holding.prices is None:
                typical[holding.places], uncovered[at] = uncovered[at], 0
            else:
                payoff = np.abs(holding.payoffs).max(axis=0, initial=0)[:, None]
                payoff[payoff == 0] = 1
            scales[holding.places] = alone.scales[at] / payoff
            rates[holding.places] = alone.rates[at] * payoff
        covers = np.bincount(np.hstack([[scheme.width], *(pool.members for pool in scheme.pools)]))
        for pool in scheme.pools:
            own = sized([pool.members])
            typical[pool.budget] = np.sum(uncovered[pool.members] / covers[pool.members])
            scales[pool.budget], rates[pool.budget] = own.scales[0], own.rates[0]
            widest = max(widest, own.widest)
        if scheme.reliefs.size:
            scales[scheme.reliefs] = frame_at(sample.conditions, alone.typical).scales.min()
        if (budgets := scales == 0).any():  # those of splits by state: the sums of their parts
            parts, states = scheme.equations.maximum(0), -scheme.equations.minimum(0).T
            count = np.maximum(states.sum(axis=1), 1)
            for sizes in (typical, scales):
                sizes[budgets] = (states @ (parts @ sizes) / count)[budgets]
        limits, widest = (layout.lower, layout.upper), max(widest, scales.max())
        return cls(
            layout,
            1,
            *limits,
            typical.clip(*limits),
            scales,
            rates,
            widest,
            alone.unit,
            alone.largest,
        )

    def on(self, model: InjectModel) -> Self:
        """Return the first stage with the states of a sample or a reduction of its model."""
        return replace(self, layout=model.layout)

    @property
    def pooled(self) -> bool:
        """Whether the amounts are budgets that each scenario splits for itself."""
        return self.layout.states is None

    @property
    def size(self) -> int:
        """The number of amounts."""
        return len(self.scales)

    @property
    def width(self) -> int:
        """The number of amounts that one scenario receives."""
        return self.size // self.count

    def amounts(self, point: Any, rows: slice | Indices) -> Any:
        """Return what these scenarios receive: by row, or once for all."""
        if self.layout.states is None or self.count == 1:
            return point
        return point.reshape(self.count, -1)[self.layout.states[rows]]

    def coordinates(self, rows: Indices) -> Indices:
        """Return, for each of these scenarios, the places in a point of what it receives."""
        return np.broadcast_to(self.amounts(np.arange(self.size), rows), (len(rows), self.width))

    def totals(self, weights: Array, table: Array, rows: slice | Indices) -> Array:
        """Sum the weighted rows of a table into a point, once for each row of `weights`."""
        if self.layout.states is None or self.count == 1:
            return weights @ table
        places, shape = (self.layout.states[rows], np.arange(len(table))), (self.count, len(table))
        return np.array([(sparse.csr_array((w, places), shape) @ table).ravel() for w in weights])

    def budgets(self, point: Array) -> Array:
        """Return the budgets of a point."""
        return point if self.pooled else point[: self.width] @ self.layout.membership

    def cost(self, point: Array) -> float:
        """Return the cost of a point."""
        return self.layout.cost_of(self.budgets(point))

    def clip(self, point: Array) -> Array:
        """Return the nearest point within the floors and caps."""
        return np.clip(point, self.lower, self.upper)

    def probe(self, point: Array) -> Array:
        """Return the nearest point at which Q is defined: only a pool needs its limits for that."""
        return self.clip(point) if self.pooled else point

    def length(self, move: Array) -> float:
        """Return the size of a move, in scales."""
        return float(np.abs(move / self.scales).max())

    def fitted(self, point: Array, least_share: float = 0.0) -> Self:
        """Return a copy with wider scales where a small institution is far from its losses."""
        distance = np.abs(point - self.typical) / 3
        wanted = np.clip(distance, least_share * self.widest, self.widest)
        # An exponential sets the scale, unless the amount is so far out that it has no slope left.
        spent = distance * self.rates >= settings.OUTGROWN
        wanted = np.where(spent, wanted, np.minimum(wanted, 1 / self.rates))
        return replace(self, scales=np.maximum(self.scales, wanted))

    def shortened(self, longest: Array) -> Self:
        """Return a copy with no scale beyond `longest`, and typical amounts that shrink alike."""
        scales = np.minimum(self.scales, longest)
        shrunk = self.clip(self.typical * scales / self.scales)
        typical = np.where(scales < self.scales, shrunk, self.typical)
        return replace(self, scales=scales, typical=typical, longest=longest)

    def affords(self, point: Array) -> bool:
        """Return whether a point has no need of the amounts whose steps were `shortened`."""
        return bool(np.all(np.abs(point) <= self.longest))

    def suits(self, point: Array) -> bool:
        """Return whether the scales are still of the size of the moves around a point."""
        return bool(np.all(self.fitted(point).scales < settings.OUTGROWN * self.scales))


def _rates(model: InjectModel) -> Array:
    layout = model.layout
    by_condition = (condition.aggregation.growth_rates for condition in model.conditions)
    rates = reduce(np.maximum, by_condition, np.zeros(len(layout.lower)))
    if layout.states is not None:
        return rates
    return np.array([1 / np.sum(1 / rates[group]) for group in layout.groups])


def _spreads(table: Array, p: Array, sizes: Array) -> Array:
    """Return each column's mean deviation; a constant column borrows the others' size."""
    deviations = p @ np.abs(table - p @ table)
    varies = deviations > settings.CONSTANT_COLUMN * sizes
    typical = deviations[varies].mean() if varies.any() else sizes.mean() or 1.0
    return np.maximum(np.where(varies, deviations, typical), settings.LEAST_SPREAD * sizes)
