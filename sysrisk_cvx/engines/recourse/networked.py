"""Q for one pool with floors on a network of debts.

A budget that covers every deficit saves all, with the split that is nearest to the losses. The
other scenarios go to `pivoting`, and then to the tie rules if their vertex leaves a choice. Each
answer is checked against its dual, and a cone program takes over the scenarios that fail.

In an optimal solution, of each pair below at least one is 0. So any optimal solution of one program
marks out all those of the other:

    capital s⁺ and ν - λ,        unused buffer s⁻ and λ,        shortfall y and w + Πλ - λ.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.least_distance import nearest_nonnegative
from sysrisk_cvx.aggregation.base import Aggregation
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines.recourse import programs
from sysrisk_cvx.engines.recourse.base import Recourse, Response
from sysrisk_cvx.engines.recourse.pivoting import Simplex, Vertex

# Both are shares of a scenario's largest deficit, or of its price.
_ZERO = 1e-11  # what the pivots leave of a 0
_ACCURATE = 1e-10  # the error up to which an answer passes


class _Short(NamedTuple):
    """The rows whose budgets fall short, each in the unit of its largest deficit."""

    rows: Indices
    which: Indices
    units: Array
    deficits: Array
    budgets: Array
    vertex: Vertex


@dataclass(frozen=True, eq=False)
class ByPivoting(Recourse):
    """All institutions of a network share one budget, and have floors but no caps."""

    network: Debtors
    simplex: Simplex

    quick_splits = False

    @classmethod
    def serving(cls, aggregation: Aggregation, layout: Layout, unit: float) -> Self | None:
        """Return the recourse, if Λ and the pool are of this kind."""
        floors_only = np.isfinite(layout.lower).all() and np.isinf(layout.upper).all()
        if len(layout.groups) == 1 and floors_only and (network := aggregation._debtors()):
            simplex = Simplex(network.cascade.shares, network.weights / network.weights.max())
            return cls(aggregation, layout, unit, network, simplex)
        return None

    def on(self, rows: Any) -> Self:
        if self.network.which is None:
            return self
        return replace(self, aggregation=self.aggregation.on(rows), network=self.network.on(rows))

    @property
    def buffers(self) -> Array:
        """The buffers of all rows, or of each."""
        _, buffers, _, which = self.network
        return buffers[0] if which is None else buffers[which]

    def safe_residuals(self, x: Array, amounts: Array) -> Array:
        """Return the `residuals` where the budget saves all, and else an even filling."""
        lower, upper, budgets = self.layout.lower, self.layout.upper, amounts[..., 0]
        deficits = x - self.buffers
        floors = np.maximum(deficits, lower)
        covered = (floors.sum(axis=1) <= budgets)[:, None]
        wanted, floors = np.where(covered, x, deficits), np.where(covered, floors, lower)
        z = x - water_fill(wanted, budgets, floors, upper)[0]
        return np.minimum(z, self.buffers, out=z, where=covered)  # rounding makes no default

    def residuals(self, x: Array, amounts: Array) -> Array:
        short, z = self._solved(x, amounts), self.safe_residuals(x, amounts)
        floored, units = x[short.rows] - self.layout.lower, short.units[:, None]
        self._nearest_splits(short, floored / units)
        z[short.rows] = floored - units * np.maximum(short.vertex.needs, 0)
        if (rows := self._failed(short)).size:
            z[rows] = self._by_program(x, amounts, rows, nearest=True)[0]
        return z

    def values(self, x: Array, amounts: Array) -> Array:
        return self.respond(x, amounts).system

    def respond(self, x: Array, amounts: Array) -> Response:
        return self._response(x, amounts, least=False)

    def respond_least(self, x: Array, amounts: Array) -> Response:
        return self._response(x, amounts, least=True)

    def _solved(self, x: Array, amounts: Array) -> _Short:
        deficits, lower = x - (self.buffers + self.layout.lower), self.layout.lower
        budgets = np.broadcast_to(np.maximum(amounts[..., 0] - lower.sum(), 0), len(x))
        rows = np.flatnonzero(np.maximum(deficits, 0) @ np.ones(len(lower)) > budgets)
        units = deficits[rows].max(axis=1)
        deficits, budgets = deficits[rows] / units[:, None], budgets[rows] / units
        which = 0 * rows if self.network.which is None else self.network.which[rows]
        vertex = self.simplex.solve(deficits, budgets, which)
        return _Short(rows, which, units, deficits, budgets, vertex)

    def _response(self, x: Array, amounts: Array, least: bool) -> Response:
        short, weights = self._solved(x, amounts), self.network.weights
        if least:
            self._least_slopes(short)
        y, _, slopes, price = short.vertex
        slopes[slopes <= _ZERO * price[:, None]] = 0
        system, xi, nu = np.zeros(len(x)), np.zeros(x.shape), np.zeros((len(x), 1))
        system[short.rows] = short.units * np.sum(np.maximum(y, 0) * weights[short.which], axis=1)
        xi[short.rows] = weights.max() * np.minimum(slopes, price[:, None])
        nu[short.rows, 0] = weights.max() * price
        if (rows := self._failed(short)).size:
            z, xi[rows], nu[rows] = self._by_program(x, amounts, rows, least)
            system[rows] = self.aggregation.on(rows).value(z)
        return Response(system, xi, nu)

    def _by_program(
        self, x: Array, amounts: Array, rows: Indices, nearest: bool
    ) -> tuple[Array, Array, Array]:
        own = amounts[rows] if amounts.ndim > 1 else amounts
        aggregation = self.aggregation.on(rows)
        return programs.best_splits(aggregation, self.layout, self.unit, x[rows], own, nearest)

    def _failed(self, short: _Short) -> Indices:
        """Return the rows in which the two programs are not feasible with equal values."""
        (y, needs, slopes, price), deficits = short.vertex, short.deficits
        withheld = self.simplex.shares.passing_on(short.which)(y)
        balance = np.abs(deficits + withheld - y - needs) / (1 + np.abs(deficits))
        unspent = short.budgets - np.maximum(needs, 0).sum(axis=1)
        gap = np.sum(y * self.simplex.weights[short.which] - deficits * slopes, axis=1)
        gap += price * short.budgets
        primal = np.maximum(balance, -y).max(axis=1)
        dual = -np.minimum.reduce(self._dual_variables(short)).min(axis=1)
        errors = np.maximum.reduce([primal, np.abs(unspent), dual / price, np.abs(gap) / price])
        return short.rows[~(errors <= _ACCURATE)]

    def _dual_variables(self, short: _Short) -> tuple[Array, Array, Array]:
        """Return ν - λ, λ and w + Πλ - λ."""
        (*_, slopes, price), which = short.vertex, short.which
        default_costs = self.simplex.weights[which] + self.simplex.shares.weighted(slopes, which)
        return price[:, None] - slopes, slopes, default_costs - slopes

    def _margin_rates(self, short: _Short, s: int) -> Array:
        """Return Π - I of one scenario."""
        matrices, (place,) = self.simplex.shares.dense(short.which[[s]])
        return matrices[place] - np.eye(matrices.shape[1])

    def _nearest_splits(self, short: _Short, goals: Array) -> None:
        """Move each vertex to the optimal solution whose capital is nearest to the goal."""
        y, needs, _, price = short.vertex
        duals = self._dual_variables(short)
        served, solvent, failing = (each <= _ZERO * price[:, None] for each in duals)
        marks = (served | solvent).sum(axis=1) + failing.sum(axis=1)
        for s in np.flatnonzero(marks > y.shape[1] + 1).tolist():  # a lone solution has n + 1
            moves = self._margin_rates(short, s)[failing[s]].T
            held = np.vstack([moves[~served[s] & ~solvent[s]], served[s] @ moves])
            signed = [needs[s, served[s]], -needs[s, solvent[s]], y[s, failing[s]]]
            rates = [moves[served[s]], -moves[solvent[s]], np.eye(moves.shape[1])]
            point = _nearest(np.concatenate(signed), np.vstack(rates), held, goals[s, served[s]])
            step = point[-moves.shape[1] :] - y[s, failing[s]]
            y[s, failing[s]] += step
            needs[s] += moves @ step

    def _least_slopes(self, short: _Short) -> None:
        """Move each vertex to the optimal slopes of least norm that go with its price."""
        y, needs, slopes, _ = short.vertex
        free, paying = np.abs(needs) <= _ZERO, y <= _ZERO
        headroom, _, margins = self._dual_variables(short)
        marks = free.sum(axis=1) + paying.sum(axis=1)
        for s in np.flatnonzero(marks > y.shape[1] - 1).tolist():  # a lone solution has n - 1
            moves, own = self._margin_rates(short, s)[:, free[s]], np.eye(int(free[s].sum()))
            signed = [slopes[s, free[s]], headroom[s, free[s]], margins[s, paying[s]]]
            rates = [own, -own, moves[paying[s]]]
            goal = np.zeros(len(own))
            point = _nearest(np.concatenate(signed), np.vstack(rates), moves[~paying[s]], goal)
            slopes[s, free[s]] = point[: len(own)]


def _nearest(values: Array, moves: Array, held: Array, goal: Array) -> Array:
    """Return `nearest_nonnegative` over the steps with held · steps = 0; NaN if that fails."""
    try:
        _, sizes, axes = np.linalg.svd(held)
        steps = axes[np.count_nonzero(sizes > _ZERO) :].T
        if not steps.size:
            return values
        return nearest_nonnegative(np.maximum(values, 0), moves @ steps, goal)
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(len(values), np.nan)
