"""The dual simplex method for pools on a network, over many scenarios at once.

The variables are the needs s, the shortfalls y, and what each pool has left, r:

    s = a + Πᵀy - y,        r_g = budget_g - Σ_{i in g} s_i⁺,        s ≤ cap,    y, r ≥ 0.

A need is either *paid*, and then lies in [0, cap] and counts in r, or it is a buffer and at most 0.
The method starts at y = 0, where everybody is saved and capital has no price. A *loan* makes up for
all that this breaches. It is then paid back (Gass and Saaty 1955): each pivot mends the breach that
shows first, along the edge that loses least. A scenario takes about one for each default.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask

FEASIBLE = 1e-13  # a smaller breach is rounding
_NO_ENTRY = 1e-11  # of a tableau: rounding, and no pivot
_NEAR_TIE = 1e-14  # is added to divisors, so that of equal ratios the largest pivot wins


class Pools(NamedTuple):
    """Each institution's pool, and the `number` of pools. `shared` says if a cap can be a share."""

    of: Indices
    number: int
    shared: bool

    @property
    def membership(self) -> Array:
        """1 for each institution in its pool's column."""
        return np.eye(self.number)[self.of]


class Exchange(NamedTuple):
    """The row that leaves at its cap or at 0, its entries, and the move that enters."""

    leaving: Indices
    to_cap: Mask
    row: Array
    entering: Indices
    paid: Mask  # whether the entering variable is then a paid need
    shift: Array  # what a unit of it takes from its pool, beyond what its column says


@dataclass(eq=False)
class Tableaus:
    """A basis for each scenario, with the variables numbered in the order s, y, r.

    The tableau T gives the basic variables' moves from those of the nonbasic ones. It is held as
    Πᵀ - I less one product of two vectors for each pivot, so that few pivots are cheap. A last
    column stands for the leaving need itself, which may just change sides.
    """

    rows: Indices
    places: Indices  # of their matrices Π
    caps: Array  # of every variable
    shares: Array  # how each cap moves with its pool's budget
    basic: Indices
    low: Array  # the limits of the basic variables
    high: Array
    #: Their values, then their rates in each budget; if `shared`, those again with moving caps.
    sides: Array
    loan: Array  # what it adds to their values
    nonbasic: Indices
    pool: Indices  # of each nonbasic need
    #: For a rise and for a fall of each nonbasic variable: its `shift`, and 1, -1 or 0 if barred.
    shifts: Array
    ways: Array
    costs: Array  # of w · y in each nonbasic variable
    prices: Array  # ν
    first_rows: Array  # 1 for each row and column that still has its part of Πᵀ - I
    first_columns: Array
    columns: Array  # the factors, of shape (scenarios, pivots, length), with room for more
    lines: Array

    @classmethod
    def at_the_top(
        cls, pools: Pools, matrices: Array, places: Indices, weights: Array, *limits: Array
    ) -> Self:
        """Return the bases where all are saved, given the deficits, budgets, caps and shares."""
        deficits, budgets, caps, shares = limits
        (count, size), number = deficits.shape, pools.number
        paid = deficits >= 0
        spenders = paid[:, None, :] * pools.membership.T

        def padded(table: Array, width: int, value: float) -> Array:
            return np.pad(table, ((0, 0), (0, width)), constant_values=value)

        sides = np.zeros((count, 1 + number * (1 + pools.shared), size + number))
        sides[:, 0] = np.hstack([deficits, budgets - np.vecdot(spenders, deficits[:, None])])
        sides[:, 1:, size:] = np.tile(np.eye(number), (1 + pools.shared, 1))
        columns = np.empty((count, number + size, size + number))  # doubled when they are used up
        lines = np.empty((count, number + size, size + 1))
        columns[:, :number] = lines[:, :number] = 0
        columns[:, :number, size:] = np.eye(number)
        for place in np.unique(places):
            own = np.flatnonzero(places == place)
            lines[own, :number, :size] = spenders[own] @ matrices[place].T - spenders[own]
        ways = np.zeros((count, 2, size + 1))
        ways[:, 0] = 1
        return cls(
            rows=np.arange(count),
            places=places.copy(),
            caps=padded(caps, size + number, np.inf),
            shares=padded(shares, size + number, 0),
            basic=np.tile(np.r_[:size, 2 * size : 2 * size + number], (count, 1)),
            low=padded(np.where(paid, 0, -np.inf), number, 0),
            high=padded(np.where(paid, caps, 0), number, np.inf),
            sides=sides,
            loan=np.hstack([np.minimum(caps - deficits, 0), np.maximum(-sides[:, 0, size:], 0)]),
            nonbasic=np.tile(size + np.arange(size + 1), (count, 1)),
            pool=np.zeros((count, size + 1), dtype=np.intp),
            shifts=np.zeros(ways.shape),
            ways=ways,
            costs=padded(weights, 1, 0),
            prices=np.zeros((count, number)),
            first_rows=padded(np.ones((count, size)), number, 0),
            first_columns=np.ones((count, size + 1)),
            columns=columns,
            lines=lines,
        )

    def keep(self, chosen: Mask, used: int) -> None:
        """Drop the other scenarios. The last ones take their places, so that few are copied."""
        count = np.count_nonzero(chosen)
        holes, last = np.flatnonzero(~chosen[:count]), count + np.flatnonzero(chosen[count:])
        for name in (field.name for field in fields(self)):
            table = getattr(self, name)
            part = table[:, :used] if name in ("columns", "lines") else table
            part[holes] = part[last]
            setattr(self, name, table[:count])

    def first_breach(self) -> tuple[Indices, Mask]:
        """Return the row that needs the largest share of the loan, and whether there is one."""
        values = self.sides[:, 0]
        beyond = np.maximum(self.low - values, values - self.high)
        beyond *= beyond > FEASIBLE
        leaving = (beyond / (np.abs(self.loan) + _NEAR_TIE)).argmax(axis=1)
        return leaving, beyond[np.arange(len(leaving)), leaving] > 0

    def exchange(self, pools: Pools, creditors: Array, used: int, leaving: Indices) -> Exchange:
        """Return the move that mends most of a row's breach for each unit of loss.

        `creditors` has each Πᵀ - I, and `used` counts the factors.
        """
        every, size = np.arange(len(leaving)), len(pools.of)
        cell = every, leaving
        row = -(self.columns[every, :used, leaving][:, None] @ self.lines[:, :used])[:, 0]
        first = creditors[self.places, np.minimum(leaving, size - 1)]
        row[:, :size] += first * (self.first_rows[cell][:, None] * self.first_columns[:, :size])

        leaver, too_low = self.basic[cell], self.sides[every, 0, leaving] < self.low[cell]
        is_buffer = self.low[cell] < 0
        to_cap, turns = ~too_low & ~is_buffer, (leaver < size) & (too_low | is_buffer)
        row[:, size], self.costs[:, size] = -1, 0
        self.pool[:, size], self.shifts[:, :, size] = pools.of[leaver % size], (1, -1)
        self.ways[:, 0, size], self.ways[:, 1, size] = turns & is_buffer, -1.0 * (turns & too_low)

        rates, prices = self.sides[every, 1 : 1 + pools.number, leaving], self.prices
        if pools.number > 1:
            places = self.pool + pools.number * every[:, None]
            rates, prices = rates.take(places), prices.take(places)
        sign = np.where(too_low, 1.0, -1.0)[:, None]
        gains = self.shifts * (-sign * rates)[:, None]
        gains += (sign * row)[:, None]
        gains *= self.ways
        gains *= gains > _NO_ENTRY
        costs = self.shifts * prices[:, None]
        costs += self.costs[:, None]
        np.abs(costs, out=costs)
        costs += _NEAR_TIE
        gains /= costs
        falls, entering = np.divmod(gains.reshape(len(every), -1).argmax(axis=1), size + 1)

        self.nonbasic[:, size] = leaver
        is_need, at_cap = self.nonbasic[every, entering] < size, self.ways[every, 0, entering] == 0
        paid = is_need & ((falls == 0) | (at_cap & (entering < size)))
        shift = np.where(
            gains[every, falls, entering] > 0, self.shifts[every, falls, entering], np.nan
        )
        return Exchange(leaving, to_cap, row, entering, paid, shift)

    def pivot(
        self, pools: Pools, debtors: Array, used: int, exchange: Exchange, busy: Mask
    ) -> None:
        """Make the exchange in the busy scenarios. `debtors` has each Π - I."""
        leaving, to_cap, row, entering, paid, shift = exchange
        every, size = np.arange(len(leaving)), len(pools.of)
        column = self._column(debtors, used, entering)
        turned = np.flatnonzero(entering == size)
        column[turned] = 0
        column[turned, leaving[turned]] = -1
        pool, shift = self.pool[every, entering], np.where(busy, shift, 0)
        column -= shift[:, None] * self.sides[every, 1 + pool]
        cost = self.costs[every, entering] + shift * self.prices[every, pool]
        inverse = np.divide(1, column[every, leaving], out=np.zeros(len(every)), where=busy)

        s = np.flatnonzero(busy)
        i, j = leaving[s], entering[s]
        leaver, enterer = self.basic[s, i], self.nonbasic[s, j]
        from_cap = (self.ways[s, 0, j] == 0) & (j < size)
        steps = self.sides[every, :, leaving]
        steps[s] -= self._at_cap(pools, s, leaver, to_cap[s])
        steps *= inverse[:, None]
        column[every, leaving] = 1
        self.sides[s, :, i] = self._at_cap(pools, s, enterer, from_cap)
        self.sides -= steps[:, :, None] * column[:, None]
        repaid, self.loan[s, i] = self.loan[every, leaving] * inverse, 0
        self.loan -= repaid[:, None] * column
        self.prices += cost[:, None] * steps[:, 1 : 1 + pools.number]

        # The row and the column are new, so no earlier factor has a part in them.
        row[every, entering] = -1
        row *= inverse[:, None]
        self.costs[s, j] = self.first_rows[s, i] = self.first_columns[s, j] = 0
        self.costs -= cost[:, None] * row
        self.columns[s, :used, i] = self.lines[s, :used, j] = 0
        if used == self.lines.shape[1]:
            self.columns, self.lines = map(_doubled, (self.columns, self.lines))
        self.columns[:, used], self.lines[:, used] = column, row

        is_need, was_buffer = leaver < size, self.low[s, i] < 0
        self.basic[s, i], self.nonbasic[s, j], self.pool[s, j] = enterer, leaver, self.pool[s, size]
        self.shifts[s, 0, j] = was_buffer
        self.shifts[s, 1, j] = -1.0 * (is_need & ~was_buffer & ~to_cap[s])
        self.ways[s, 0, j], self.ways[s, 1, j] = ~to_cap[s], -1.0 * is_need
        is_buffer = (enterer < size) & ~paid[s]
        self.low[s, i] = np.where(is_buffer, -np.inf, 0)
        self.high[s, i] = np.where(is_buffer, 0, self.caps[s, enterer])

    def solution(self, pools: Pools, done: Indices) -> dict[str, Array]:
        """Return some scenarios' variables with their rates in the budgets, limits and duals."""
        size, every = len(pools.of), np.arange(len(done))[:, None]
        basic, nonbasic, prices = self.basic[done], self.nonbasic[done, :size], self.prices[done]
        capped = np.zeros(self.caps[done].shape, dtype=bool)
        capped[every, nonbasic] = self.ways[done, 0, :size] == 0
        values = np.where(capped, self.caps[done], 0)
        rates = np.zeros((len(done), 2 * size + pools.number, pools.number))
        rates[:, :size] = (capped * self.shares[done])[:, :size, None] * pools.membership
        values[every, basic] = self.sides[done, 0]
        rates[every, basic] = self.sides[done, -pools.number :].mT

        buffers, slopes = np.zeros(capped.shape), np.zeros(capped.shape)
        buffers[every, basic] = self.low[done] < 0
        slopes[:, :size] = prices[:, pools.of] * (1 - buffers[:, :size])
        slopes[every, nonbasic] = slopes[every, nonbasic] * (1 - self.shifts[done, 0, :size])
        slopes[every, nonbasic] -= self.costs[done, :size]
        sides = np.where(capped, 1.0, -buffers)[:, :size]
        return {
            "values": values,
            "rates": rates,
            "sides": sides,
            "slopes": slopes[:, :size],
            "prices": prices,
        }

    def _column(self, debtors: Array, used: int, entering: Indices) -> Array:
        every, size = np.arange(len(entering)), debtors.shape[1]
        column = -(self.lines[every, :used, entering][:, None] @ self.columns[:, :used])[:, 0]
        first = debtors[self.places, np.minimum(entering, size - 1)]
        first *= self.first_columns[every, entering, None] * self.first_rows[:, :size]
        column[:, :size] += first
        return column

    def _at_cap(self, pools: Pools, s: Indices, variables: Indices, capped: Mask) -> Array:
        """Return the `sides` of one nonbasic variable in each of some scenarios."""
        sides = np.zeros((len(s), self.sides.shape[1]))
        if (own := np.flatnonzero(capped)).size:
            cells = s[own], variables[own]
            sides[own, 0] = self.caps[cells]
            if pools.shared:
                sides[own, 1 + pools.number + pools.of[variables[own]]] = self.shares[cells]
        return sides


def _doubled(factors: Array) -> Array:
    return np.concatenate([factors, np.empty_like(factors)], axis=1)
