"""The best use of some pools' budgets on a network.

With the deficits a, an institution whose shortfall is y_i needs s_i = (a + Πᵀy - y)_i of capital:

    minimise  w · y   over  y ≥ 0   subject to  s ≤ caps,  and  Σ s_i⁺ ≤ budget  in each pool.

Its dual has the slopes λ and each pool's price ν:

    maximise  a · λ - ν · budgets - caps · (λ - ν)⁺   over  λ, ν ≥ 0  with  λ ≤ w + Πλ.

To serve the steepest defaulter first is not optimal, since a later rescue can free a creditor that
already has capital. So each scenario takes a simplex method (`tableaus`).
"""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.shares import Shares
from sysrisk_cvx.engines.recourse.tableaus import FEASIBLE, Pools, Tableaus

# The first two affect the speed only, and the next two the memory.
_BATCH_ENTRIES = 30_000  # of the scenarios that pivot together
_STILL_BUSY = 0.8  # of those scenarios; setting the others aside costs a copy
_BATCH_TABLEAUS = 4_000_000  # entries of their tableaus, if those were whole
_MOST_KEPT = 100_000_000  # bytes of pieces
_PIVOTS_EACH = 10  # for each institution, beyond which the method is taken to cycle
_MORE = 2e-12  # capital, so that at a kink the slopes are those for more; well above rounding


class Program(NamedTuple):
    """The data of some scenarios. `shares` says how each cap moves with its pool's budget."""

    which: Indices
    deficits: Array
    budgets: Array
    caps: Array
    shares: Array

    def part(self, chosen: Indices) -> "Program":
        """Return some of the scenarios."""
        return Program._make(each[chosen] for each in self)


class Vertex(NamedTuple):
    """The shortfalls y, the needs s and the slopes λ, each scenarios by institutions, and ν."""

    shortfalls: Array
    needs: Array
    slopes: Array
    prices: Array


class Simplex:
    """The program of a network. Its weights, by matrix, and later the deficits are near 1.

    A search ends with budgets that hardly differ. So each scenario's last *piece* is kept: the
    solution of its optimal basis, as an affine function of the budgets.
    """

    def __init__(self, shares: Shares, weights: Array, pools: Pools) -> None:
        self.shares, self.weights, self.pools = shares, weights, pools
        size, count = shares.size, pools.number
        shapes = {"budgets": (count,), "values": (2 * size + count,)}
        shapes |= {"rates": (2 * size + count, count), "slopes": (size,), "prices": (count,)}
        shapes |= {"sides": (size,)}  # of each need: -1 for a buffer, and 1 if it is at its cap
        self._piece = np.dtype([(name, float, shape) for name, shape in shapes.items()])
        self._kept: dict[bytes, bytes] = {}

    def solve(self, program: Program) -> Vertex:
        """Return the optimum of each scenario; NaN on failure."""
        more = _MORE * np.sqrt(1 + np.arange(self.pools.number) / self.pools.number)
        caps = program.caps + program.shares * more[self.pools.of]
        raised = program._replace(budgets=program.budgets + more, caps=caps)

        keys = [row.tobytes() for row in np.column_stack([program.deficits, program.which])]
        kept = map(self._kept.get, keys, repeat(np.full(1, np.nan, self._piece).tobytes()))
        pieces = np.frombuffer(bytearray().join(kept), self._piece)
        rows = np.flatnonzero(~self._holds(pieces, raised))
        pieces[rows] = self._pieces(raised.part(rows))
        if (len(self._kept) + len(rows)) * self._piece.itemsize > _MOST_KEPT:
            self._kept.clear()
        self._kept.update((keys[row], pieces[row].tobytes()) for row in rows)

        values, size = _values(pieces, program.budgets), self.shares.size
        duals = pieces["slopes"].copy(), pieces["prices"].copy()
        return Vertex(values[:, size : 2 * size], values[:, :size], *duals)

    def _holds(self, pieces: np.ndarray, program: Program) -> Mask:
        """Return which pieces are still feasible, and so optimal."""
        needs, others = np.split(_values(pieces, program.budgets), [self.shares.size], axis=1)
        sides = pieces["sides"]
        low = np.where(sides < 0, -np.inf, np.where(sides > 0, program.caps, 0))
        beyond = np.maximum(low - needs, needs - np.where(sides < 0, 0, program.caps))
        return np.maximum(beyond.max(axis=1), -others.min(axis=1)) <= FEASIBLE

    def _pieces(self, program: Program) -> np.ndarray:
        pieces, size = np.full(len(program.which), np.nan, self._piece), self.shares.size
        covered = program.budgets.sum(axis=1) / np.maximum(program.deficits, 0).sum(axis=1)
        order = np.argsort(covered)  # so that those with many pivots go together
        step = max(1, min(_BATCH_ENTRIES // size, _BATCH_TABLEAUS // size**2))
        for start in range(0, len(order), step):
            rows = order[start : start + step]
            pieces[rows] = self._optimal(program.part(rows))
        pieces["budgets"] = program.budgets
        return pieces

    def _optimal(self, program: Program) -> np.ndarray:
        """Pivot until no scenario has a breach."""
        pools, (which, *limits) = self.pools, program
        pieces, (matrices, places) = (
            np.full(len(which), np.nan, self._piece),
            self.shares.dense(which),
        )
        tableaus = Tableaus.at_the_top(pools, matrices, places, self.weights[which], *limits)
        debtors = matrices - np.eye(self.shares.size)
        for used in range(pools.number, pools.number + _PIVOTS_EACH * self.shares.size):
            leaving, busy = tableaus.first_breach()
            if np.count_nonzero(busy) <= _STILL_BUSY * len(busy):
                done = np.flatnonzero(~busy)
                for name, part in tableaus.solution(pools, done).items():
                    pieces[name][tableaus.rows[done]] = part
                if not busy.any():
                    break
                tableaus.keep(busy, used)
                leaving, busy = tableaus.first_breach()
            exchange = tableaus.exchange(pools, debtors.mT, used, leaving)
            tableaus.pivot(pools, debtors, used, exchange, busy)
        return pieces


def _values(pieces: np.ndarray, budgets: Array) -> Array:
    """Return s, y and what the pools have left."""
    return pieces["values"] + np.einsum("svg,sg->sv", pieces["rates"], budgets - pieces["budgets"])
