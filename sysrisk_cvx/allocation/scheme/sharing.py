"""Which pool pays what, once each institution's total T is known: the least Σ_k ‖Y_k‖².

A formula gives it where one pool, the hub, overlaps others that do not overlap each other. With a
paid by those and b = T - a by the hub, each would pay T / 2. The others first keep within their
budgets. If the hub then overspends, it pays less where the others can pay more. Both steps are
water-fillings.
"""

from collections.abc import Sequence

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.scheme.filling import bounded
from sysrisk_cvx.allocation.scheme.levels import level
from sysrisk_cvx.allocation.scheme.nests import nests_of
from sysrisk_cvx.allocation.scheme.parts import Pool, Room


def share_out(
    pools: Sequence[Pool], rooms: Sequence[Room], amounts: Array, totals: Array
) -> list[Array] | None:
    """Return each pool's payouts, given all pools' total; None if no formula gives them."""
    budgets = amounts[[pool.budget for pool in pools]]
    rooms = bounded(rooms, totals, budgets)
    payouts: dict[int, Array] = {}
    for nest in nests_of(pools):
        if nest.hub is None:
            return None
        if others := [k for k in (nest.outer, *nest.others) if k != nest.hub]:
            payouts |= _around_a_hub(pools, rooms, budgets, totals, nest.hub, others)
        else:
            payouts[nest.hub] = totals[:, pools[nest.hub].members]
    return [np.clip(payouts[k], *room) for k, room in enumerate(rooms)]


def _around_a_hub(
    pools: Sequence[Pool],
    rooms: Sequence[Room],
    budgets: Array,
    totals: Array,
    hub: int,
    others: list[int],
) -> dict[int, Array]:
    def everybodys(among: list[int]) -> Room:
        height = max(max(map(len, rooms[k])) for k in among)
        room = Room(*np.zeros((2, totals.shape[1], height)).transpose(0, 2, 1))
        for k in among:
            room.lower[:, pools[k].members], room.upper[:, pools[k].members] = rooms[k]
        return room

    own, theirs = everybodys([hub]), everybodys(others)
    most = np.minimum(theirs.upper, totals - own.lower)
    least = np.minimum(np.maximum(theirs.lower, totals - own.upper), most)

    def within_budgets(rows: slice | Indices, stop: float) -> Array:
        half, a, floor = totals[rows] / 2, most[rows].copy(order="F"), least[rows]
        for k in others:
            at = pools[k].members
            own_stop = stop if pools[k].keeps else -np.inf
            a[:, at] = _nearest(half[:, at], floor[:, at], a[:, at], budgets[k], own_stop)
        return a

    a, at = within_budgets(slice(None), 0.0), pools[hub].members
    rows = np.flatnonzero(((totals - a)[:, at].sum(axis=1) > budgets[hub]) | (not pools[hub].keeps))
    if rows.size:
        total, a_most, a_least = totals[rows], within_budgets(rows, -np.inf), least[rows]
        for k in (k for k in others if not pools[k].keeps):
            a_least[:, pools[k].members] = a_most[:, pools[k].members]
        limits = (total - a_most)[:, at], (total - a_least)[:, at]
        b = _nearest(total[:, at] / 2, *limits, budgets[hub], -np.inf)
        a[np.ix_(rows, at)] = total[:, at] - b
    return {k: a[:, pools[k].members] for k in others} | {hub: (totals - a)[:, at]}


def _nearest(wanted: Array, lower: Array, upper: Array, budget: float, stop: float) -> Array:
    """Return ``clip(wanted - t, lower, upper)`` for the least t ≥ stop within the budget."""
    ones, stops = np.ones(wanted.shape[1]), np.full(len(wanted), stop)
    t = level(wanted - upper, wanted - lower, budget - lower @ ones, ones, stops)
    return np.clip(wanted - t[:, None], lower, upper)
