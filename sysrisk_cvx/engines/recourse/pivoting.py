"""The best use of one budget on a network, by a simplex method over many scenarios at once.

With the deficits a, an institution whose shortfall is y_i needs s_i = (a + Πᵀy - y)_i of capital:

    minimise  w · y   over  y ≥ 0   subject to  Σ s_i⁺ ≤ budget.

Its dual has the slopes λ and the price ν of the budget:

    maximise  a · λ - ν budget   over  0 ≤ λ ≤ ν,  λ ≤ w + Πλ.

To serve the steepest defaulter first is not optimal, since a later rescue can free a creditor that
already has capital. So the method starts where everybody is saved, at y = 0, and takes capital away
along the edge that loses least for each unit. Every point on this path is optimal for the capital
that it needs (Gass and Saaty 1955), and a scenario takes about one pivot for each default.
"""

from dataclasses import dataclass, fields
from itertools import repeat
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.shares import Shares

# The first three affect the speed only, and the next two the memory.
_FIRST_ROOM = 8  # pivots that a path has room for; it doubles when they are used up
_BATCH_ENTRIES = 30_000  # of the scenarios that pivot together
_STILL_BUSY = 0.7  # of those scenarios; setting the others aside costs a copy
_BATCH_TABLEAUS = 4_000_000  # entries of their tableaus, if those were whole
_MOST_KEPT = 100_000_000  # bytes of pieces
_PIVOTS_EACH = 10  # for each institution, beyond which the path is taken to cycle
_NO_ENTRY = 1e-11  # of a tableau: rounding, and no pivot
_SPENT = 1e-12  # what rounding can leave of the need at the end of the path
_NEAR_TIE = 1e-14  # is added to divisors, so that of equal ratios the largest pivot wins


class Vertex(NamedTuple):
    """The shortfalls y, the needs s and the slopes λ, each scenarios by institutions, and ν."""

    shortfalls: Array
    needs: Array
    slopes: Array
    price: Array


class Simplex:
    """The program of a network. Its weights, by matrix, and later the deficits are near 1.

    A scenario's path does not depend on the budget, and a search ends with budgets that hardly
    differ. So the *piece* of each path on which the last budget lay is kept.
    """

    def __init__(self, shares: Shares, weights: Array) -> None:
        self.shares, self.weights, size = shares, weights, shares.size
        # While the need goes from `most` to `least`, (s, y) goes from `start` at these `rates`.
        shapes = {"most": (), "least": (), "start": (2, size), "rates": (2, size)}
        shapes |= {"slopes": (size,), "price": ()}
        self._piece = np.dtype([(name, float, shape) for name, shape in shapes.items()])
        self._kept: dict[bytes, bytes] = {}

    def solve(self, deficits: Array, budgets: Array, which: Indices) -> Vertex:
        """Return the optimum of rows whose budgets do not cover their deficits; NaN on failure."""
        keys = [row.tobytes() for row in np.column_stack([deficits, which])]
        kept = map(self._kept.get, keys, repeat(np.full(1, np.nan, self._piece).tobytes()))
        pieces = np.frombuffer(bytearray().join(kept), self._piece)
        within = (pieces["least"] <= budgets + _SPENT) & (budgets + _SPENT < pieces["most"])
        rows = np.flatnonzero(~within)
        pieces[rows] = self._pieces(deficits[rows], budgets[rows], which[rows])
        if (len(self._kept) + len(rows)) * self._piece.itemsize > _MOST_KEPT:
            self._kept.clear()
        self._kept.update((keys[row], pieces[row].tobytes()) for row in rows)

        taken = np.maximum(pieces["most"] - np.maximum(budgets, pieces["least"]), 0)
        point = pieces["start"] + taken[:, None, None] * pieces["rates"]
        return Vertex(point[:, 1], point[:, 0], pieces["slopes"].copy(), pieces["price"].copy())

    def _pieces(self, deficits: Array, budgets: Array, which: Indices) -> np.ndarray:
        pieces, size = np.full(len(deficits), np.nan, self._piece), deficits.shape[1]
        order = np.argsort(budgets / np.maximum(deficits, 0).sum(axis=1))  # long paths together
        step = max(1, min(_BATCH_ENTRIES // size, _BATCH_TABLEAUS // size**2))
        for start in range(0, len(order), step):
            rows = order[start : start + step]
            _follow(*self._at_the_top(rows, deficits[rows], which[rows]), budgets, pieces)
        return pieces

    def _at_the_top(self, rows: Indices, deficits: Array, which: Indices) -> tuple["_Paths", Array]:
        """Return the paths where everybody is saved, and the matrices that they refer to."""
        (count, size), (matrices, places) = deficits.shape, self.shares.dense(which)
        basic, needy = np.tile(np.arange(size), (count, 1)), (deficits >= 0).astype(float)
        basis = basic, basic + size, 2 * needy - 1, deficits
        rates = self.weights[which], self.shares.weighted(needy, which) - needy
        need = np.maximum(deficits, 0).sum(axis=1)
        factors = np.empty((count, 2, _FIRST_ROOM, size))
        return _Paths(rows, places, *basis, *rates, need, factors), matrices


class _Edge(NamedTuple):
    """A nonbasic variable, whether it rises or falls, and what a unit of that frees and moves."""

    entering: Indices
    direction: Array
    freed: Array
    column: Array

    def part(self, chosen: Mask | Indices) -> "_Edge":
        return _Edge._make(each[chosen] for each in self)


@dataclass(eq=False)
class _Paths:
    """A basis for each scenario. The variables are numbered in the order s, y.

    The tableau T gives the basic variables' moves from those of the nonbasic ones, which are 0.
    It is held as Πᵀ - I less one product of two vectors for each pivot, so a short path is cheap.
    """

    rows: Indices
    places: Indices  # of their matrices Π
    basic: Indices
    nonbasic: Indices
    signs: Array  # the side of 0 that each basic variable keeps to
    values: Array
    loss_rates: Array  # of w · y in each nonbasic variable
    need_rates: Array  # of the sum of the basic s⁺
    need: Array  # Σ s⁺
    factors: Array  # of shape (scenarios, 2, pivots, institutions), with room for more pivots

    def part(self, chosen: Mask) -> "_Paths":
        return _Paths(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def line(self, matrices: Array, pivots: int, numbers: Indices, axis: int) -> Array:
        """Return a row of each tableau if `axis` is 0, and a column if it is 1."""
        every, whole = np.arange(len(numbers)), matrices if axis else matrices.transpose(0, 2, 1)
        line = whole[self.places, numbers]
        line[every, numbers] -= 1
        own = self.factors[every, axis, :pivots, numbers]
        return line - (own[:, None] @ self.factors[:, 1 - axis, :pivots])[:, 0]


def _follow(paths: _Paths, matrices: Array, budgets: Array, pieces: np.ndarray) -> None:
    """Pivot up to the edge on which each scenario meets its budget, and write that piece down."""
    for pivots in range(_PIVOTS_EACH * matrices.shape[1]):
        edge = _cheapest_edge(paths, matrices, pivots)
        leaving, length = _blocking(paths, edge)
        least = paths.need - length * edge.freed
        busy = (edge.freed > _NO_ENTRY) & (least > budgets[paths.rows] + _SPENT)
        if np.count_nonzero(busy) <= _STILL_BUSY * len(busy):
            done = np.flatnonzero(~busy & (edge.freed > _NO_ENTRY))
            for name, part in {"least": least[done], **_piece(paths, edge, done)}.items():
                pieces[name][paths.rows[done]] = part
            if not busy.any():
                return
            paths, edge = paths.part(busy), edge.part(busy)
            leaving, length, busy = leaving[busy], length[busy], busy[busy]
        row = paths.line(matrices, pivots, leaving, axis=0)
        _pivot(paths, pivots, edge, leaving, row, np.where(busy, length, 0), busy)


def _cheapest_edge(paths: _Paths, matrices: Array, pivots: int) -> _Edge:
    """Return the move that frees most capital for each unit of loss. A need may rise or fall."""
    rates, every = paths.need_rates, np.arange(len(paths.rows))
    is_need = paths.nonbasic < matrices.shape[1]
    freed = np.maximum(-rates - is_need, rates * is_need)
    freed *= freed > _NO_ENTRY
    entering = (freed / (np.abs(paths.loss_rates) + _NEAR_TIE)).argmax(axis=1)
    direction = np.where(rates[every, entering] > 0, -1.0, 1.0)
    column = paths.line(matrices, pivots, entering, axis=1)
    return _Edge(entering, direction, freed[every, entering], column)


def _blocking(paths: _Paths, edge: _Edge) -> tuple[Indices, Array]:
    """Return the basic variable that first reaches 0 along an edge, and after what length."""
    room = np.maximum(paths.signs * paths.values, 0)
    fall = paths.signs * edge.column * -edge.direction[:, None]
    fall *= fall > _NO_ENTRY
    leaving = (fall / (room + _NEAR_TIE)).argmax(axis=1)
    cells = np.arange(len(leaving)), leaving
    return leaving, room[cells] / np.maximum(fall[cells], _NO_ENTRY)


def _pivot(
    paths: _Paths, pivots: int, edge: _Edge, leaving: Indices, row: Array, length: Array, busy: Mask
) -> None:
    """Go along the edge, and exchange the two variables. The other scenarios stay as they are."""
    size, s = row.shape[1], np.flatnonzero(busy)
    i, j, direction = leaving[s], edge.entering[s], edge.direction[s]
    paths.need -= length * edge.freed
    paths.values += (length * edge.direction)[:, None] * edge.column

    uncounted = s[(paths.basic[s, i] < size) & (paths.signs[s, i] > 0)]
    paths.need_rates[uncounted] -= row[uncounted]
    paths.need_rates[s, j] += (paths.nonbasic[s, j] < size) & (direction > 0)

    # The exchange takes (column + e_i) (row - e_j)ᵀ / pivot off the tableau.
    inverse = np.zeros(len(row))
    inverse[s] = 1 / edge.column[s, i]
    edge.column[s, i] += 1
    row[s, j] -= 1
    row *= inverse[:, None]
    for rates in (paths.loss_rates, paths.need_rates):
        rates -= rates[np.arange(len(row)), edge.entering, None] * row
    if pivots == paths.factors.shape[2]:
        paths.factors = np.concatenate([paths.factors, np.empty_like(paths.factors)], axis=2)
    paths.factors[:, 0, pivots], paths.factors[:, 1, pivots] = edge.column, row

    paths.values[s, i], paths.signs[s, i] = length[s] * direction, direction
    paths.basic[s, i], paths.nonbasic[s, j] = paths.nonbasic[s, j], paths.basic[s, i]


def _piece(paths: _Paths, edge: _Edge, done: Indices) -> dict[str, Array]:
    """Return where some edges start, their rates for each unit of capital, and their duals."""
    entering, direction, freed, column = edge.part(done)
    basic, nonbasic, every = paths.basic[done], paths.nonbasic[done], np.arange(len(done))
    price, size = np.abs(paths.loss_rates[done, entering]) / freed, basic.shape[1]

    start, rates, slopes = np.zeros((3, len(done), 2 * size))
    start[every[:, None], basic] = paths.values[done]
    rates[every[:, None], basic] = (direction / freed)[:, None] * column
    rates[every, nonbasic[every, entering]] = direction / freed
    slopes[every[:, None], basic] = price[:, None] * (paths.signs[done] > 0)
    reduced = paths.loss_rates[done] + price[:, None] * paths.need_rates[done]
    slopes[every[:, None], nonbasic] = -reduced
    return {
        "most": paths.need[done],
        "start": start.reshape(-1, 2, size),
        "rates": rates.reshape(-1, 2, size),
        "slopes": slopes[:, :size],
        "price": price,
    }
