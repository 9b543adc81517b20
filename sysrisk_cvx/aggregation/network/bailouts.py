"""Clearing with bail-outs: bounds and one cascade settle what they can, the simplex the rest."""

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.aggregation.network.cascade import Cascade
from sysrisk_cvx.aggregation.network.simplex import Rescue, cheapest

_ROUNDS = 3  # of raising a lower bound; this affects the speed only


def rescue(x: Array, cascade: Cascade, cost: float) -> Rescue:
    """Return the cheapest shortfalls and bail-outs of each row, and the slopes of their cost."""
    result, shares = np.zeros((3, *x.shape)), cascade.shares
    hit = np.flatnonzero(~(x.max(axis=1) <= 0))
    x = x[hit]

    # Let all others default. That is optimal unless it gives one of them a slope above the cost.
    saved = _worth_saving(x, shares, cost)
    y = cascade.shortfalls(np.where(saved, -np.inf, x))
    b = np.where(saved, np.maximum(cascade.strain(x, np.where(np.isfinite(y), y, 0)), 0), 0)
    slopes = cost * (b > 0)
    slopes += cascade.slopes(y, 1 + slopes @ shares.T)

    # More bail-outs add no default, and those saved from a loss of their own stay saved.
    rows = np.flatnonzero((slopes.max(axis=1) > cost) & (x.max(axis=1) < np.inf))
    x, saved = x[rows], saved[rows]
    settled = saved & (x > 0)
    prices = np.where(saved, 2 * cost, 1 + cost * settled @ shares.T)
    best = cheapest(x, shares, prices, cost, (y[rows] + b[rows] > 0) & ~settled)
    y[rows] = best.shortfalls
    b[rows] = np.where(settled, x + best.shortfalls @ shares, best.bailouts)
    slopes[rows] = np.where(settled, cost, best.slopes)

    result[:, hit] = y, b, slopes
    return Rescue(*result)


def _worth_saving(x: Array, shares: Array, cost: float) -> Mask:
    """Return whose default costs as much as a bail-out, through creditors with own losses alone."""
    struck, default_cost = x > 0, np.ones(x.shape)
    for _ in range(_ROUNDS):
        default_cost = 1 + (struck * np.minimum(default_cost, cost)) @ shares.T
    return default_cost >= cost
