"""Water-filling from several pools whose members overlap, for many scenarios at once.

An institution's *level* is what is left of its need, over its rate. The payouts that make the
levels as even as the pools allow minimise every convex function that treats the members alike
(Fujishige, 1980). They are found one pool at a time, from the innermost outward.

Let `high` be the levels that the other pools reach without this one, and `low` those that they
reach after it has paid all its caps. With this pool at the level t, an institution is at

    clip(t, low, high),

and so is each of the other pools. The budget fixes t, but a pool that may keep money goes no
lower than the `stop`. Where no cap binds and the pools are nested, `low` plays no part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.scheme.levels import SPENT_EXACTLY, Gap, level, rows_in
from sysrisk_cvx.allocation.scheme.nests import Nest, nests_of
from sysrisk_cvx.allocation.scheme.parts import Pool, Room, run

_BEYOND_REACH = 2.0  # times all losses and budgets of a scenario: no payout is as large


class Levels(NamedTuple):
    """The level of each institution and of each pool, and the rooms, made finite, that were used.

    A member above its pool's level is at its cap there, and one below it at its floor.
    """

    institutions: Array
    pools: Array
    rooms: list[Room]


def fill(
    pools: Sequence[Pool],
    rooms: Sequence[Room],
    amounts: Array,
    need: Array,
    stop: Array,
    rate: Array | None = None,
    gap: Gap | None = None,
) -> Levels:
    """Return the levels that the pools leave of the needs, whose table is used up.

    Each scenario has its own `stop`.
    """
    budgets = amounts[[pool.budget for pool in pools]]
    rooms = bounded(rooms, need if gap is None else np.abs(need) + np.abs(gap.kinks), budgets)
    levels = np.asfortranarray(need)  # columns move as a whole
    for pool, room in zip(pools, rooms, strict=True):
        if room.lower.any():
            levels[:, pool.members] -= room.lower
    if rate is not None:
        levels /= rate
    if gap is not None:
        levels = gap.level_of(levels)
    rate = np.ones(need.shape[1]) if rate is None else rate
    filling = _Filling(pools, rooms, budgets, stop, rate, gap)
    found = np.zeros((len(need), len(pools)), order="F")
    for nest in nests_of(pools):
        filling.pour(nest, levels, found, slice(None))
    return Levels(levels, found, rooms)


def bounded(rooms: Sequence[Room], need: Array, budgets: Array) -> list[Room]:
    """Return the rooms with a floor, too low to matter, for each member that has none."""
    if all(np.isfinite(room.lower).all() for room in rooms):
        return list(rooms)
    gross = np.abs(need).sum(axis=1) + np.abs(budgets).sum()
    for lower, upper in rooms:
        gross = gross + np.maximum(lower, 0).sum(axis=1) - np.minimum(upper, 0).sum(axis=1)
    floor = -_BEYOND_REACH * gross[:, None] - np.finfo(float).tiny
    return [room._replace(lower=np.maximum(room.lower, floor)) for room in rooms]


def _after(levels: Array, paid: Array, gap: Gap | None) -> Array:
    """Return the levels after a payment."""
    return levels - paid if gap is None else gap.level_of(gap.need_at(levels) - paid)


def _depths(lower: Array, upper: Array, rate: Array) -> Array:
    """Return by how much each member's level can fall."""
    depths = np.maximum(upper - lower if lower.any() else upper, 0)
    return depths / rate if np.any(rate != 1) else depths


class _Filling:
    def __init__(
        self,
        pools: Sequence[Pool],
        rooms: Sequence[Room],
        budgets: Array,
        stop: Array,
        rate: Array,
        gap: Gap | None,
    ) -> None:
        self.pools, self.rate, self.gap, count = pools, rate, gap, len(stop)
        self.stops = [stop if pool.keeps else np.full(count, -np.inf) for pool in pools]
        self.spare = [
            np.broadcast_to(budget - room.lower.sum(axis=1), count)
            for budget, room in zip(budgets, rooms, strict=True)
        ]
        self.depths = [
            _depths(lower, upper, rate[pool.members])
            for pool, (lower, upper) in zip(pools, rooms, strict=True)
        ]

    def pour(self, nest: Nest, levels: Array, found: Array, rows: slice | Indices) -> None:
        """Lower the `levels` of some rows by a nest's pools, and write these pools' in `found`."""
        k, members = nest.outer, run(self.pools[nest.outer].members)
        before = levels.copy(order="F") if nest.inner else levels
        for inner in nest.inner:
            self.pour(inner, levels, found, rows)
        high = levels[:, members]
        gap = self.gap and self.gap.part(rows, members)
        t = level(None, high, self.spare[k][rows], self.rate[members], self.stops[k][rows], gap)

        depths = self.depths[k] if len(self.depths[k]) == 1 else self.depths[k][rows]
        capped = np.any(levels[:, nest.outsiders] > t[:, None], axis=1)
        if np.isfinite(depths).any():
            # A cap that is only just met may leave a scarce pool a lower level.
            near = SPENT_EXACTLY * np.abs(high).max(axis=1) * (t > self.stops[k][rows])
            capped |= np.any(_after(high, depths, gap) > (t - near)[:, None], axis=1)
        if (places := np.flatnonzero(capped)).size:
            own = rows_in(before, places), rows_in(levels, places), rows_in(found, places)
            exact = self._with_caps(nest, *own, np.arange(len(self.spare[k]))[rows][places])
        levels[:, members] = np.minimum(high, t[:, None])
        found[:, nest.others] = np.minimum(found[:, nest.others], t[:, None])
        found[:, k] = t
        if places.size:
            levels[places], found[places] = exact

    def _with_caps(
        self, nest: Nest, low: Array, high: Array, found: Array, rows: Indices
    ) -> tuple[Array, Array]:
        """Return the levels and the pools' levels where the outer pool's caps matter.

        `low` comes with the levels before any pool of the nest, `high` and `found` after the inner.
        """
        k, columns, members = nest.outer, run(nest.columns), run(self.pools[nest.outer].members)
        spare, depths = self.spare[k][rows], self.depths[k]
        # No member can take more than the whole budget, so this cap is never met.
        reach = 2 * np.abs(spare[:, None]) / self.rate[members] + np.abs(high[:, members])
        caps = np.minimum(depths if len(depths) == 1 else rows_in(depths, rows), reach)
        low[:, members] = _after(low[:, members], caps, self.gap and self.gap.part(rows, members))
        least = found.copy(order="F")
        for inner in nest.inner:
            self.pour(inner, low, least, rows)
        most = high[:, columns]
        low = np.minimum(low[:, columns], most)
        gap = self.gap and self.gap.part(rows, columns)
        t = level(low, most, spare, self.rate[columns], self.stops[k][rows], gap)[:, None]
        high[:, columns] = np.clip(t, low, most)
        found[:, nest.others] = np.clip(t, least[:, nest.others], found[:, nest.others])
        found[:, [k]] = t
        return high, found
