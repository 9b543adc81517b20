"""The amounts that are fixed today, which are all that the master program decides."""

from copy import copy
from dataclasses import replace
from typing import Self

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines.certificate import price_level
from sysrisk_cvx.engines.cones import StandardForm
from sysrisk_cvx.engines.conic.program import limit_constraints
from sysrisk_cvx.engines.model import InjectModel

_NUDGE = 1e-11  # spreads
_SAMPLE = 4_000  # rows from which sizes are taken


class Coordinates:
    """The coordinates of a point: the budgets, or the injections of each state in turn.

    Attributes
    ----------
    count, width
        A point is a flat array of `count` states with `width` amounts each.
    states
        The state of each scenario; None if there is only one.
    spreads, means
        The size and the mean of the losses that each coordinate covers.
    lower, upper
        The limits of each coordinate.
    unit
        The size of an institution's losses.
    """

    def __init__(self, model: InjectModel) -> None:
        layout = model.layout
        self.pooled = layout.states is None
        self.count = 1 if self.pooled else len(model.state_weights)
        self.states = layout.states if self.count > 1 else None
        rows, factors = sample_rows(model.p, _SAMPLE)
        x, p = model.take(rows), model.p[rows] * factors
        totals = x @ layout.membership if self.pooled else x
        self.width, self.size = totals.shape[1], self.count * totals.shape[1]
        self.unit = float(_spreads(x, p).mean())
        self._own = _spreads(totals, p)
        self.spreads = np.tile(self._own, self.count)
        self.means = model.state_losses.ravel() if self.count > 1 else p @ totals
        limits = layout.budget_range if self.pooled else (layout.lower, layout.upper)
        self.lower, self.upper = (np.tile(limit, self.count) for limit in limits)

    def fitted(self, point: Array, least: float = 0.0) -> Self:
        """Return a copy with wider spreads where a small institution is far from its losses.

        No spread ends below the share `least` of the largest, or above the largest.
        """
        distance = np.abs(point - self.means).reshape(self.count, -1).max(axis=0)
        wanted = np.clip(distance / 3, least * self._own.max(), self._own.max())
        fitted = copy(self)
        fitted.spreads = np.maximum(self.spreads, np.tile(wanted, self.count))
        return fitted

    def suits(self, point: Array) -> bool:
        """Return whether the spreads are still of the size of the moves around a point."""
        return bool(np.all(self.fitted(point).spreads < 100 * self.spreads))

    def amounts(self, point: Array, rows: slice | Indices) -> Array:
        """Return what these scenarios receive, by row or for all of them."""
        return point if self.states is None else point.reshape(self.count, -1)[self.states[rows]]

    def columns(self, rows: Indices) -> Indices:
        """Return, for each of these scenarios, the coordinates of what it receives."""
        return np.broadcast_to(self.amounts(np.arange(self.size), rows), (len(rows), self.width))

    def totals(self, weights: Array, table: Array, rows: slice | Indices) -> Array:
        """Sum the weighted rows of a table into coordinates, once for each row of `weights`."""
        if self.states is None:
            return weights @ table
        states = self.states[rows]
        parts = [weights[:, states == k] @ table[states == k] for k in range(self.count)]
        return np.hstack(parts)

    def clip(self, point: Array) -> Array:
        """Return the nearest point within the limits."""
        return np.clip(point, self.lower, self.upper)

    def nudged(self, point: Array) -> Array:
        """Return where a point's slopes are taken, so that rounding never picks a kink's side."""
        return np.minimum(point + _NUDGE * self.spreads, self.upper)

    def length(self, move: Array) -> float:
        """Return the size of a move, in spreads."""
        return float(np.abs(move / self.spreads).max())


class Limits:
    """The user's cost, floors, caps and constraints, as a cone program over the coordinates.

    Attributes
    ----------
    model
        The model whose institutions are the coordinates; a pool counts as one.
    form, named, columns
        The program, its constraints by name, and where its x holds ``(point - origin) / spreads``.
    data, places
        Its cone data with repeated rows left out, and the place there of each row of `form`.
    prices
        The typical cost of a unit of each coordinate.
    """

    def __init__(self, model: InjectModel, space: Coordinates, origin: Array) -> None:
        self.space, self.origin, self._layout = space, origin, model.layout
        if space.pooled:
            alone = tuple(np.arange(space.size)[:, None])
            layout = replace(model.layout, groups=alone, lower=space.lower, upper=space.upper)
            model = replace(model, layout=layout)
        self.model, shape = model, (space.count, space.width)

        scaled = [cp.Variable(shape)]
        splits = origin.reshape(shape) + cp.multiply(space.spreads.reshape(shape), scaled[0])
        self.named = limit_constraints(model, splits)
        budgets = splits[0] @ model.layout.membership
        if space.count > 1:
            scaled.append(cp.Variable(budgets.size))
            budgets = self.budgets(origin) + space.unit * scaled[1]
            self.named["budget"] = splits @ model.layout.membership == rows_of(budgets, space.count)
        cost = model.layout.cost_form(budgets) + 0 * cp.sum(scaled[0])
        self.form = StandardForm(cp.Problem(cp.Minimize(cost), [*self.named.values()]), scaled)
        self.columns = self.form.columns(scaled[0]).ravel()
        # A constraint on each scenario's injections is the same for all scenarios of a state.
        self.data, self.places = self.form.data.distinct()

        prices = model.layout.cost
        if callable(prices):
            prices = np.full(budgets.size, price_level(model, self.budgets(origin), space.unit))
        shares = np.maximum(model.state_weights, 1e-9) if space.count > 1 else 1.0
        self.prices = np.outer(shares, prices[model.layout.group_of]).ravel()

    def budgets(self, point: Array) -> Array:
        """Return the budgets of a point."""
        return point[: self.space.width] @ self.model.layout.membership

    def cost(self, point: Array) -> float:
        """Return the cost of a point."""
        return self._layout.cost_of(self.budgets(point))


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


def _spreads(table: Array, p: Array) -> Array:
    """Return each column's mean deviation; a constant column borrows the others' size."""
    deviations, sizes = p @ np.abs(table - p @ table), p @ np.abs(table)
    varies = deviations > 1e-9 * sizes
    typical = deviations[varies].mean() if varies.any() else sizes.mean() or 1.0
    return np.maximum(np.where(varies, deviations, typical), 1e-4 * sizes)
