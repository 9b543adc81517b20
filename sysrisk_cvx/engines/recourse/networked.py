"""Q for pools with floors on a network of debts.

Budgets that cover every deficit save all, with the split that is nearest to the losses. The other
scenarios go to `pivoting`, and then to the tie rules if their vertex leaves a choice. Each answer
is checked against its dual, and a cone program takes over the scenarios that fail.

In an optimal solution, of each pair below at least one is 0. So any optimal solution of one program
marks out all those of the other:

    capital and (ν - λ)⁺,        room below the cap and (λ - ν)⁺,
    unused buffer and λ,         shortfall y and w + Πλ - λ.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.least_distance import nearest_nonnegative
from sysrisk_cvx.aggregation.base import Aggregation
from sysrisk_cvx.aggregation.network.cascade import Cascade
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines.recourse import programs
from sysrisk_cvx.engines.recourse.base import Recourse, Response
from sysrisk_cvx.engines.recourse.pivoting import Program, Simplex, Vertex
from sysrisk_cvx.engines.recourse.tableaus import Pools

# Both are shares of a scenario's largest deficit, or of its steepest slope.
_ZERO = 1e-11  # what the pivots leave of a 0
_ACCURATE = 1e-10  # the error up to which an answer passes

#: By bound network and pools, so that the samples and rounds of a solve share their pieces.
_SIMPLEXES: WeakKeyDictionary[Cascade, dict[tuple[int, ...], Simplex]] = WeakKeyDictionary()


class _Short(NamedTuple):
    """The rows in which not all can be saved, each in the unit of its largest deficit."""

    rows: Indices
    units: Array
    program: Program
    vertex: Vertex

    @property
    def steepest(self) -> Array:
        """The size of each row's slopes, as a column."""
        return self.vertex.slopes.max(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class ByPivoting(Recourse):
    """Each institution of a network shares a budget with others, and has a floor.

    It may have a cap, and one of `shares` of that budget. Both are infinite for no limit.
    """

    network: Debtors
    simplex: Simplex
    shares: Array

    quick_splits, by_simplex = False, True

    @classmethod
    def serving(
        cls, aggregation: Aggregation, layout: Layout, unit: float, shares: Array | None = None
    ) -> Self | None:
        """Return the recourse, if Λ and the pools are of this kind."""
        shares = np.full(len(layout.lower), np.inf) if shares is None else shares
        network = aggregation._debtors()
        if not (network and np.isfinite(layout.lower).all() and layout.shares_budget.all()):
            return None
        pools = Pools(layout.group_of, len(layout.groups), bool(np.isfinite(shares).any()))
        known, key = _SIMPLEXES.setdefault(network.cascade, {}), (*pools.of.tolist(), pools.shared)
        if key not in known:
            weights = network.weights / network.weights.max()
            known[key] = Simplex(network.cascade.shares, weights, pools)
        simplex = known[key]
        return cls(aggregation, layout, unit, network, simplex, shares)

    def on(self, rows: Any) -> Self:
        if self.network.which is None:
            return self
        return replace(self, aggregation=self.aggregation.on(rows), network=self.network.on(rows))

    @property
    def buffers(self) -> Array:
        """The buffers of all rows, or of each."""
        _, buffers, _, which = self.network
        return buffers[0] if which is None else buffers[which]

    def caps(self, amounts: Array) -> Array:
        """Return the tighter of each institution's cap and its share."""
        if not self.simplex.pools.shared:
            return self.layout.upper
        limited, budgets = np.isfinite(self.shares), amounts[self.layout.group_of]
        shared = np.multiply(self.shares, budgets, out=self.shares.copy(), where=limited)
        return np.clip(shared, self.layout.lower, self.layout.upper)

    def binding_shares(self, amounts: Array) -> Array:
        """Return the shares that are tighter than the caps, and 0 for the others."""
        return np.where(self.caps(amounts) < self.layout.upper, self.shares, 0)

    def safe_residuals(self, x: Array, amounts: Array) -> Array:
        """Return the `residuals` where the budgets save all, and else an even filling."""
        z, deficits, caps = np.empty(x.shape), x - self.buffers, self.caps(amounts)
        for g, group in enumerate(self.layout.groups):
            own: Any = group if len(group) < x.shape[1] else slice(None)
            lower, upper, budgets = self.layout.lower[own], caps[own], amounts[..., g]
            floors = np.maximum(deficits[:, own], lower)
            covered = ((floors.sum(axis=1) <= budgets) & (floors <= upper).all(axis=1))[:, None]
            wanted = np.where(covered, x[:, own], deficits[:, own])
            paid = water_fill(wanted, budgets, np.where(covered, floors, lower), upper)[0]
            most = np.where(covered, self.buffers[..., own], np.inf)  # rounding makes no default
            z[:, own] = np.minimum(x[:, own] - paid, most)
        return z

    def residuals(self, x: Array, amounts: Array) -> Array:
        short, z = self._solved(x, amounts), self.safe_residuals(x, amounts)
        floored, units = x[short.rows] - self.layout.lower, short.units[:, None]
        z[short.rows] = floored - units * self._nearest_splits(short, floored / units)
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
        lower, membership = self.layout.lower, self.simplex.pools.membership
        deficits, caps = x - (self.buffers + lower), self.caps(amounts) - lower
        budgets = np.maximum(amounts - lower @ membership, 0) + np.zeros((len(x), 1))
        lacking = np.any(np.maximum(deficits, 0) @ membership > budgets, axis=1)
        rows = np.flatnonzero(lacking | np.any(deficits > caps, axis=1))
        units = deficits[rows].max(axis=1, keepdims=True)
        limits = deficits[rows] / units, budgets[rows] / units, caps / units
        shares = np.broadcast_to(self.binding_shares(amounts), limits[0].shape)
        program = Program(self.network.numbers(x)[rows], *limits, shares)
        return _Short(rows, units[:, 0], program, self.simplex.solve(program))

    def _response(self, x: Array, amounts: Array, least: bool) -> Response:
        short, weights = self._solved(x, amounts), self.network.weights
        if least:
            self._least_slopes(short)
        (y, _, slopes, prices), zero = short.vertex, _ZERO * short.steepest
        slopes[slopes <= zero], prices[prices <= zero] = 0, 0
        price = prices[:, self.layout.group_of]
        np.minimum(slopes, price, out=slopes, where=slopes <= price + zero)
        system, xi, nu = np.zeros(len(x)), np.zeros(x.shape), np.zeros((len(x), prices.shape[1]))
        system[short.rows] = short.units * np.vecdot(np.maximum(y, 0), weights[short.program.which])
        xi[short.rows], nu[short.rows] = weights.max() * slopes, weights.max() * prices
        if (rows := self._failed(short)).size:
            z, xi[rows], nu[rows] = self._by_program(x, amounts, rows, least)
            system[rows] = self.aggregation.on(rows).value(z)
        return Response(system, xi, nu)

    def _by_program(
        self, x: Array, amounts: Array, rows: Indices, nearest: bool
    ) -> tuple[Array, Array, Array]:
        own = amounts[rows] if amounts.ndim > 1 else amounts
        aggregation, layout = self.aggregation.on(rows), replace(self.layout, upper=self.caps(own))
        return programs.best_splits(aggregation, layout, self.unit, x[rows], own, nearest)

    def _failed(self, short: _Short) -> Indices:
        """Return the rows in which the two programs are not feasible with equal values."""
        (y, needs, slopes, prices), (which, deficits, budgets, caps, _) = (
            short.vertex,
            short.program,
        )
        withheld = self.simplex.shares.passing_on(which)(y)
        balance = np.abs(deficits + withheld - y - needs) / (1 + np.abs(deficits))
        overspent = np.maximum(needs, 0) @ self.simplex.pools.membership - budgets
        primal = np.hstack([balance, -y, needs - caps, overspent]).max(axis=1)

        headroom, margins = self._dual_slacks(short)
        capped = np.isfinite(caps)
        gap = np.vecdot(y, self.simplex.weights[which]) - np.vecdot(deficits, slopes)
        gap += np.vecdot(prices, budgets) - np.vecdot(
            np.where(capped, caps, 0), headroom.clip(max=0)
        )
        dual = -np.hstack([slopes, prices, margins, headroom * ~capped]).min(axis=1)
        most = _ACCURATE * short.steepest[:, 0]
        return short.rows[~((primal <= _ACCURATE) & (dual <= most) & (np.abs(gap) <= most))]

    def _dual_slacks(self, short: _Short) -> tuple[Array, Array]:
        """Return ν - λ and w + Πλ - λ."""
        (*_, slopes, prices), which = short.vertex, short.program.which
        default_costs = self.simplex.weights[which] + self.simplex.shares.weighted(slopes, which)
        return prices[:, self.layout.group_of] - slopes, default_costs - slopes

    def _margin_rates(self, short: _Short, s: int) -> Array:
        """Return Π - I of one scenario."""
        matrices, (place,) = self.simplex.shares.dense(short.program.which[[s]])
        return matrices[place] - np.eye(matrices.shape[1])

    def _spent(self, short: _Short, goals: Array) -> Array:
        """Return the capital of each vertex, with what a pool has left nearest to the goals."""
        _, _, budgets, caps, _ = short.program
        capital = np.clip(short.vertex.needs, 0, caps)
        left = budgets - capital @ self.simplex.pools.membership
        for g, group in enumerate(self.layout.groups):
            if (rows := np.flatnonzero(left[:, g] > _ZERO)).size:
                own = np.ix_(rows, group)
                capital[own] = water_fill(goals[own], budgets[rows, g], capital[own], caps[own])[0]
        return capital

    def _nearest_splits(self, short: _Short, goals: Array) -> Array:
        """Move each vertex to the optimum whose capital is nearest to the goal, and return that."""
        (y, needs, slopes, prices), zero = short.vertex, _ZERO * short.steepest
        capital, caps, pools = self._spent(short, goals), short.program.caps, self.simplex.pools
        headroom, margins = self._dual_slacks(short)
        served, solvent, failing = np.abs(headroom) <= zero, slopes <= zero, margins <= zero
        marks = np.hstack([served | solvent, failing, prices <= zero]).sum(axis=1)
        for s in np.flatnonzero(marks > y.shape[1] + pools.number).tolist():  # else y is unique
            # The unknowns are the shortfalls, and the capital beyond each need where that is free.
            spare, count = served[s] & solvent[s], int(failing[s].sum())
            beyond = np.eye(y.shape[1])[:, spare]
            of_needs = np.hstack([self._margin_rates(short, s)[failing[s]].T, 0 * beyond])
            of_capital = served[s, :, None] * of_needs
            of_capital[:, count:] = beyond
            held = np.vstack([of_needs[~served[s] & ~solvent[s]], pools.membership.T @ of_capital])
            limited = served[s] & np.isfinite(caps[s])
            signed = [capital[s, served[s]], (caps[s] - capital[s])[limited]]
            signed += [(capital[s] - needs[s])[solvent[s]], y[s, failing[s]]]
            rates = [of_capital[served[s]], -of_capital[limited]]
            rates += [(of_capital - of_needs)[solvent[s]], np.eye(count, held.shape[1])]
            point = _nearest(np.concatenate(signed), np.vstack(rates), held, goals[s, served[s]])
            step = point[len(point) - count :] - y[s, failing[s]]
            capital[s, served[s]] = point[: len(signed[0])]
            y[s, failing[s]] += step
            needs[s] += of_needs[:, :count] @ step
        return capital

    def _least_slopes(self, short: _Short) -> None:
        """Move each vertex to the optimal slopes of least norm that go with its prices.

        What the shares' limits are worth to each budget stays as it is, too.
        """
        (y, needs, slopes, _), (*_, budgets, caps, shares) = short.vertex, short.program
        pools, (headroom, margins) = self.simplex.pools, self._dual_slacks(short)
        empty, full, paying = np.abs(needs) <= _ZERO, needs >= caps - _ZERO, y <= _ZERO
        free, spent = empty | full, needs.clip(0) @ pools.membership >= budgets - _ZERO
        # A member that is both empty and full may cross its pool's price, unless it has a share.
        above = full & (~empty | (headroom < -_ZERO * short.steepest))
        sides = np.where(above, -1.0, 1.0) * (~(empty & full) | (shares > 0))
        marks = np.hstack([free, paying, spent]).sum(axis=1)
        for s in np.flatnonzero(marks > y.shape[1]).tolist():  # else the slopes are unique
            moves, own = self._margin_rates(short, s)[:, free[s]], np.eye(int(free[s].sum()))
            worth = pools.membership.T * (shares[s] * above[s])
            held = np.vstack([moves[~paying[s]], worth[:, free[s]]])
            signed = [slopes[s, free[s]], (sides[s] * headroom[s])[free[s]], margins[s, paying[s]]]
            rates = [own, -sides[s, free[s]] * own, moves[paying[s]]]
            point = _nearest(np.concatenate(signed), np.vstack(rates), held, np.zeros(len(own)))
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
