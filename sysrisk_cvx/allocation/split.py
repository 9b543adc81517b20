"""Sharing a budget within a group, for many scenarios at once."""

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices

_NARROW = 64  # members, up to which a product with a triangle is the fastest running sum


def water_fill(
    wanted: Array, budget: float | Array, lower: Array, upper: Array, rate: Array | None = None
) -> tuple[Array, Array]:
    """Return ``clip(wanted - rate · level, lower, upper)`` and the level that spends the budget.

    `wanted` has a row a scenario, and each row gets its own level; the budget and the limits may
    also differ by row. With the default rate of 1 the result is the nearest admissible split. Its
    residual is majorised by that of every other split, so it also minimises every convex function
    that treats the members alike.
    """
    count = wanted.shape[1]
    ones, uncapped = np.ones(count), bool(np.isinf(upper).all())
    if rate is None and uncapped and np.isfinite(lower).all():
        level = uncapped_level(wanted - lower, budget - lower @ ones)
        return np.maximum(wanted - level[:, None], lower), level

    rate = ones if rate is None else rate
    level = (wanted @ ones - budget) / rate.sum()
    if uncapped and np.isinf(lower).all():
        return wanted - level[:, None] * rate, level

    # Pin the members on the side whose limits are broken by more: they stay pinned in the
    # solution (Bitran and Hax, 1981), so every round settles at least one member of each row.
    split, budget = np.empty(wanted.shape), np.broadcast_to(budget, len(wanted))
    rows, free, held = np.arange(len(wanted)), np.ones(wanted.shape, dtype=bool), wanted
    while rows.size:
        trial = held - level[rows, None] * (free * rate)
        limits = (limit[rows] if limit.ndim > 1 else limit for limit in (lower, upper))
        split[rows] = clipped = np.clip(trial, *limits)
        push = clipped - trial
        pinned = free & (push * np.sign(push @ ones)[:, None] > 0)
        free &= ~pinned
        going = pinned.any(axis=1) & free.any(axis=1)
        rows, free, held = rows[going], free[going], np.where(pinned, clipped, held)[going]
        level[rows] = (held @ ones - budget[rows]) / (free @ rate)
    return split, level


def uncapped_level(needs: Array, budget: float | Array) -> Array:
    """Return the level t of each row at which Σ_i (needs_i - t)⁺ is the budget.

    It is the largest of those at which the k neediest members share the budget.
    """
    needs = np.array(needs, order="C")
    needs.sort(axis=1)
    covered = running_sums(by_scenario(needs[:, ::-1]))
    covered -= budget
    covered /= np.arange(1, needs.shape[1] + 1)[:, None]
    return covered.max(axis=0)


def by_scenario(table: Array) -> Array:
    """Return the transpose, laid out as `running_sums` reads it fastest."""
    return np.ascontiguousarray(table.T) if table.shape[1] <= _NARROW else table.T


def running_sums(table: Array) -> Array:
    """Return the sums of the first 1, 2, ... rows."""
    return np.tri(len(table)) @ table if len(table) <= _NARROW else np.cumsum(table, axis=0)


def fill_by_slope(
    losses: Array, budget: float | Array, lower: Array, upper: Array, kinks: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the best split for a sum of piecewise-linear functions, and the budget's price.

    Member i has the rising `kinks[:, i]`, with `slopes[:, i]` before, between and after them.
    Capital goes where it saves most; among equally good splits the result is the nearest one.
    """
    prices, members = np.unique(slopes), np.arange(losses.shape[1])
    edges = np.vstack([np.full(len(members), -np.inf), kinks, np.full(len(members), np.inf)])
    # At each price, the least and the largest residual loss that a member is content with.
    least = edges[(slopes < prices[:, None, None]).sum(axis=1), members]
    most = edges[(slopes <= prices[:, None, None]).sum(axis=1), members]

    ones, losses = np.ones(len(members)), np.asfortranarray(losses)
    capped = np.isfinite(upper).any()

    def demand(kept: Array, price: Indices) -> Array:
        wanted = losses - kept.T.take(price, axis=1).T
        np.maximum(wanted, lower, out=wanted)
        return np.minimum(wanted, upper, out=wanted) if capped else wanted

    low, high = np.zeros(len(losses), dtype=np.intp), np.full(len(losses), len(prices) - 1)
    for _ in range(len(prices).bit_length()):  # the highest price at which demand exceeds supply
        middle = (low + high + 1) // 2
        short = demand(least, middle) @ ones > budget
        low, high = np.where(short, middle, low), np.where(short, high, np.maximum(middle - 1, low))
    floors, caps = demand(most, low), demand(least, low)

    # Mostly one member is indifferent at that price, and takes what the others leave.
    is_open = floors < caps
    split = np.where(is_open, 0, floors)
    split += is_open * (budget - split @ ones)[:, None]
    split = np.minimum(np.maximum(split, floors, out=split), caps, out=split)
    if (rows := np.flatnonzero(is_open @ ones > 1)).size:
        own = np.broadcast_to(budget, len(losses))[rows]
        split[rows] = water_fill(losses[rows], own, floors[rows], caps[rows])[0]
    return split, prices[low]
