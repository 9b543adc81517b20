"""Sharing a budget within a group, for many scenarios at once."""

import numpy as np

from sysrisk_cvx.checks import Array


def water_fill(
    wanted: Array, budget: float, lower: Array, upper: Array, rate: Array | None = None
) -> tuple[Array, Array]:
    """Return ``clip(wanted - rate · level, lower, upper)`` and the level that spends the budget.

    `wanted` has a row a scenario, and each row gets its own level. With the default rate of 1 the
    result is the nearest admissible split. Its residual is majorised by that of every other split,
    so it also minimises every convex function that treats the members alike.
    """
    rate = np.ones(wanted.shape[1]) if rate is None else rate
    ones = np.ones(wanted.shape[1])
    level = (wanted @ ones - budget) / rate.sum()
    if np.all(np.isinf(lower) & np.isinf(upper)):
        return wanted - level[:, None] * rate, level

    # Pin the members on the side whose limits are broken by more: they stay pinned in the
    # solution (Bitran and Hax, 1981), so every round settles at least one member of each row.
    split = np.empty_like(wanted)
    rows, free, held = np.arange(len(wanted)), np.ones(wanted.shape, dtype=bool), wanted
    while rows.size:
        trial = held - level[rows, None] * (free * rate)
        split[rows] = clipped = np.clip(trial, lower, upper)
        push = clipped - trial
        pinned = free & (push * np.sign(push @ ones)[:, None] > 0)
        free &= ~pinned
        going = pinned.any(axis=1) & free.any(axis=1)
        rows, free, held = rows[going], free[going], np.where(pinned, clipped, held)[going]
        level[rows] = (held @ ones - budget) / (free @ rate)
    return split, level
