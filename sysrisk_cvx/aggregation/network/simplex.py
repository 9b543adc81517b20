"""The cheapest mix of shortfalls and bail-outs, by a simplex method over many scenarios at once.

A bail-out may stop just where a creditor's buffer would break, so no set of defaults alone gives
the answer. The method works on the dual program, whose solution is the vector of slopes:

    max xᵀλ  over  λ ≥ 0,  t = c + Πλ - λ ≥ 0,  u = γ - λ ≥ 0.

The shortfalls y and the bail-outs b are the multipliers of t and u.
"""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx._util.least_distance import nearest_nonnegative
from sysrisk_cvx.aggregation.network.shares import Shares
from sysrisk_cvx.errors import NumericalError

_BATCH_ENTRIES = 300_000  # of the tableaus that pivot together
_NO_GAIN = 1e-12  # of a scenario's largest loss
_NO_ENTRY = 1e-10
_SLACK = 1e-11
_ACCURATE = 1e-8


class Rescue(NamedTuple):
    """The shortfalls y, the bail-outs b and the slopes λ, each scenarios by institutions."""

    shortfalls: Array
    bailouts: Array
    slopes: Array


class _Tableaus(NamedTuple):
    """One condensed tableau a scenario; the scenario is the last axis.

    A row reads ``basic = last entry - other entries · nonbasic``. Two last rows hold the gains in
    xᵀλ and in -Σλ. The variables are numbered in the order λ, t, u.
    """

    entries: Array
    basic: Indices
    nonbasic: Indices

    def part(self, chosen: Mask) -> "_Tableaus":
        return _Tableaus._make(np.compress(chosen, array, axis=-1) for array in self)


def cheapest(
    x: Array, shares: Shares, which: Indices, prices: Array, cost: float, at_risk: Mask
) -> Rescue:
    """Minimise Σ c_i y_i + γ b_i in each row, with the `prices` c, among those `at_risk`."""
    result = np.zeros((3, *x.shape))
    sizes = np.count_nonzero(at_risk, axis=1)
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        size = sizes[order[0]]
        rows, order = np.split(order, [max(1, _BATCH_ENTRIES // (2 * (size + 1) ** 2))])
        members = np.argsort(~at_risk[rows], axis=1, kind="stable")[:, :size].T
        real = at_risk[rows, members]  # smaller sets are padded with banks that cannot default
        unit = np.abs(np.where(real, x[rows, members], 0)).max(axis=0)
        losses = np.where(real, x[rows, members], -unit) / unit
        among = shares.within(members.T, which[rows]).transpose(1, 2, 0) * real
        y, b, slopes = _solved(losses, among, prices[rows, members], cost)
        result[:, rows, members] = unit * y, unit * b, slopes
    return Rescue(*result)


def _solved(x: Array, shares: Array, prices: Array, cost: float) -> Rescue:
    size, count = x.shape
    entries, identity = np.zeros((2 * size + 2, size + 1, count)), np.eye(size)[:, :, None]
    entries[:size, :-1], entries[:size, -1] = identity - shares, prices
    entries[size:-2, :-1], entries[size:-2, -1] = identity, cost
    entries[-2, :-1], entries[-1, :-1] = x, -1
    numbers = np.repeat(np.arange(3 * size)[:, None], count, axis=1)
    entries, basic, nonbasic = _optimal(_Tableaus(entries, numbers[size:], numbers[:size]))

    values, multipliers = np.zeros((2, 3 * size, count))
    gains = entries[-2:, :-1]
    np.put_along_axis(values, basic, entries[:-2, -1], axis=0)
    np.put_along_axis(multipliers, nonbasic, 0.0 - gains[0], axis=0)
    free = (gains[0] == 0) & (np.abs(gains[1]) <= _NO_ENTRY)
    for s in np.flatnonzero(free.any(axis=0)):
        moves = np.zeros((3 * size, size))
        moves[basic[:, s]], moves[nonbasic[:, s]] = -entries[:-2, :-1, s], np.eye(size)
        # The least ‖λ‖, so that equals share alike.
        values[:, s] = nearest_nonnegative(values[:, s], moves[:, free[:, s]], np.zeros(size))
    solution = Rescue(multipliers[size:-size], multipliers[-size:], np.clip(values[:size], 0, cost))
    _certify(solution, x, shares, prices, cost)
    return solution


def _optimal(tableaus: _Tableaus) -> _Tableaus:
    """Pivot until no variable gains. Ties go to the least Σλ: the slopes for slightly less loss."""
    size, count = tableaus.nonbasic.shape
    final, places = _Tableaus._make(map(np.empty_like, tableaus)), np.arange(count)
    for step in range(200 * size):
        first, second = tableaus.entries[-2:, :-1]
        first *= np.abs(first) > _NO_GAIN  # so that a pivot on a tie changes no other gain
        gains = np.where(first != 0, first, _NO_GAIN * (second > _NO_ENTRY))
        busy = gains.max(axis=0) > 0
        if np.count_nonzero(busy) <= 0.6 * len(busy):  # setting scenarios aside costs a copy
            for whole, done in zip(final, tableaus.part(~busy), strict=True):
                whole[..., places[~busy]] = done
            if not busy.any():
                return final
            tableaus, places, gains = tableaus.part(busy), places[busy], gains[:, busy]
            busy = busy[busy]
        _pivot(tableaus, gains, np.flatnonzero(busy), careful=step > 4 * size)
    raise _failure()


def _pivot(tableaus: _Tableaus, gains: Array, busy: Indices, careful: bool) -> None:
    """Exchange one variable in each busy scenario; if `careful`, by Bland's rule against cycles."""
    entries, basic, nonbasic = tableaus
    every = np.arange(gains.shape[1])
    j = (np.where(gains > 0, -nonbasic, -np.inf) if careful else gains).argmax(axis=0)
    column = np.ascontiguousarray(entries[:, j, every])
    # Harris's ratio test: of the rows that block at about the same step, take the largest pivot.
    room, blocks = np.maximum(entries[:-2, -1], 0), column[:-2] > _NO_ENTRY
    steps = np.divide(room + _SLACK, column[:-2], out=np.full(basic.shape, np.inf), where=blocks)
    tied = blocks & (room <= column[:-2] * steps.min(axis=0) * (1 + 1e-14))
    i = np.where(tied, -basic if careful else column[:-2], -np.inf).argmax(axis=0)

    i, j = i[busy], j[busy]
    pivots, row = column[i, busy], np.zeros(entries.shape[1:])
    row[:, busy] = entries[i, :, busy].T / pivots
    row[j, busy], row[-1] = 1 / pivots, np.maximum(row[-1], 0)
    entries[:, j, busy] = 0
    entries -= column[:, None] * row
    entries[i, :, busy] = row[:, busy].T
    basic[i, busy], nonbasic[j, busy] = nonbasic[j, busy], basic[i, busy]


def _certify(solution: Rescue, x: Array, shares: Array, prices: Array, cost: float) -> None:
    """Raise unless both programs are feasible with equal values, from the original numbers."""
    y, b, slopes = solution
    uncovered = x + np.einsum("is,ijs->js", y, shares) - y - b
    excess = slopes - prices - np.einsum("ijs,js->is", shares, slopes)
    gap = np.sum(prices * y + cost * b - x * slopes, axis=0)
    errors = np.max([uncovered.max(axis=0), excess.max(axis=0), np.abs(gap)], axis=0)
    if not np.all(errors <= _ACCURATE * (1 + slopes.sum(axis=0))):
        raise _failure()


def _failure() -> NumericalError:
    return NumericalError(
        "The bail-outs of a scenario could not be computed accurately. Lower bailout_cost, or set "
        "the tiniest entries of relative_liabilities to 0."
    )
