"""The level down to which one budget lasts, for many scenarios at once.

A member takes money while the level falls from its `high` to its `low`. So the spending is
piecewise linear in the level, with these corners.

A `Gap` gives priority to a need above some kink: its level is lifted by the width of the gap, and
while the level crosses the gap the institution stays at the kink and takes nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.split import by_scenario, running_sums, uncapped_level

SPENT_EXACTLY = 4e-15  # of the highest level: the rounding in what is spent down from it
_AT_THE_KINK = 2e-15  # of a gap: the rounding in what a cap equal to the need leaves of it
_FIRST_CORNERS = 24  # of a wide pool; a scarce budget seldom reaches further


class Gap(NamedTuple):
    """A kink for each institution, perhaps by scenario, and by scenario the widths above them.

    A table of one column holds for all institutions.
    """

    kinks: Array
    widths: Array

    def part(self, rows: slice | Indices, columns: slice | Indices) -> "Gap":
        """Return it for some rows and columns."""
        kinks = self.kinks[rows] if self.kinks.ndim > 1 else self.kinks
        widths = self.widths[rows]
        return Gap(kinks[..., columns], widths if widths.shape[1] == 1 else widths[:, columns])

    def level_of(self, needs: Array) -> Array:
        """Return the levels of some needs."""
        return needs + self.widths * (needs > self.kinks + _AT_THE_KINK * self.widths)

    def need_at(self, levels: Array) -> Array:
        """Return the needs at some levels."""
        return np.maximum(levels - self.widths, np.minimum(levels, self.kinks))


def level(
    low: Array | None, high: Array, budget: Array, rate: Array, stop: Array, gap: Gap | None = None
) -> Array:
    """Return the least t ≥ stop at which Σ_i rate_i (high_i - clip(t, low_i, high_i)) ≤ budget."""
    if gap is not None:
        return _across_a_gap(low, high, budget, rate, stop, gap)
    if low is not None:  # caps that add up to the budget, such as five of a fifth, are all met
        budget = budget + SPENT_EXACTLY * (np.abs(high) * rate).max(axis=1)
    return _level(low, high, budget, rate, stop)[0]


def rows_in(table: Array, rows: Indices) -> Array:
    """Return a copy of some rows, laid out by column."""
    return table.T.take(rows, axis=1).T


def _across_a_gap(
    low: Array | None, high: Array, budget: Array, rate: Array, stop: Array, gap: Gap
) -> Array:
    """Count the stretches above and below the gap as two institutions."""
    top = np.add(gap.kinks, gap.widths, order="F")
    upper = top if low is None else np.maximum(low, top), np.maximum(high, top)
    lower = None if low is None else np.minimum(low, gap.kinks), np.minimum(high, gap.kinks)
    budget = budget + SPENT_EXACTLY * (np.abs(upper[1]) * rate).max(axis=1)
    if np.all(top.min(axis=1) >= gap.kinks.max(axis=-1)):  # all upper stretches come first
        found, wanted = _level(*upper, budget, rate, stop)
        rows = np.flatnonzero(wanted <= budget)
        rest = None if lower[0] is None else rows_in(lower[0], rows), rows_in(lower[1], rows)
        found[rows] = _level(*rest, (budget - wanted)[rows], rate, stop[rows])[0]
        return found
    # No stretch is deeper than the whole budget.
    bottom = lower[1] - 2 * np.abs(budget[:, None]) - gap.widths
    bottom = bottom if lower[0] is None else np.maximum(lower[0], bottom)
    both = np.hstack([upper[0], bottom]), np.hstack([upper[1], lower[1]])
    return _level(*both, budget, np.tile(rate, 2), stop)[0]


def _level(
    low: Array | None, high: Array, budget: Array, rate: Array, stop: Array
) -> tuple[Array, Array]:
    """Return the level, and what it would take to reach the stop."""
    above = high - (stop[:, None] if low is None else np.maximum(stop[:, None], low))
    wanted = np.maximum(above, 0, out=above) @ rate
    found, rows = stop.copy(), np.flatnonzero(wanted > budget)
    if not rows.size:
        return found, wanted
    if len(rows) < len(high):
        low, high, budget = (
            None if low is None else rows_in(low, rows),
            rows_in(high, rows),
            budget[rows],
        )
    if np.ptp(rate):
        scarce = _by_unequal_rates(low, high, budget, rate)
    elif low is None:
        scarce = uncapped_level(high, budget / rate[0])
    else:
        scarce = _by_equal_rates(low, high, budget / rate[0])
    found[rows] = np.maximum(scarce, stop[rows])
    return found, wanted


def _by_unequal_rates(low: Array | None, high: Array, budget: Array, rate: Array) -> Array:
    corners = high if low is None else np.hstack([high, low])
    order = np.argsort(-corners, axis=1)
    falling, jumps = np.take_along_axis(corners, order, axis=1), np.append(rate, -rate)[order]
    return _walk(by_scenario(falling), by_scenario(jumps), budget, rate.min())[0]


def _by_equal_rates(low: Array, high: Array, budget: Array) -> Array:
    """Sort the corners with their kind in the last bit, which is far quicker than an argsort."""
    count = high.shape[1]
    corners = np.empty((len(high), 2 * count))
    # Those who can take nothing go to the end.
    takes, end = low < high, np.minimum(low, high).min(axis=1, keepdims=True)
    corners[:, :count], corners[:, count:] = np.where(takes, high, end), np.where(takes, low, end)
    bits = corners.view(np.int64)
    bits[:, :count] |= 1
    bits[:, count:] &= ~1
    corners.sort(axis=1)

    def walk(falling: Any, budget: Array) -> tuple[Array, Indices]:
        falling = by_scenario(falling)
        return _walk((falling & ~1).view(float), 2.0 * (falling & 1) - 1, budget, 1.0)

    if count <= _FIRST_CORNERS:
        return walk(bits[:, ::-1], budget)[0]
    found, last = walk(bits[:, : -_FIRST_CORNERS - 1 : -1], budget)
    rows = np.flatnonzero(last == _FIRST_CORNERS - 1)
    found[rows] = walk(bits[rows, ::-1], budget[rows])[0]
    return found


def _walk(corners: Array, jumps: Array, budget: Array, least: float) -> tuple[Array, Indices]:
    """Walk down until the next corner would exceed the budget; return the level and the corner.

    The falling `corners`, and the `jumps` of the slope at them, have a column for each scenario.
    """
    slopes, steps = running_sums(jumps), np.empty_like(corners)
    steps[0] = 0
    np.multiply(slopes[:-1], corners[:-1] - corners[1:], out=steps[1:])
    spent = running_sums(steps)
    last = np.maximum(np.count_nonzero(spent <= budget, axis=0) - 1, 0), np.arange(len(budget))
    slope = np.maximum(slopes[last], least)  # a flat stretch ends there only by rounding
    return corners[last] - np.maximum(budget - spent[last], 0) / slope, last[0]
