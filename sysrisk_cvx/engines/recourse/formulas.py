"""The best split of one pool's budget, where a formula gives it for all scenarios at once.

At the best split, every member that is not at a limit has the same slope ν. So the residuals are

    Λ treats the members alike     min(x - lower, level), but at least x - upper: a water-filling
    a sum of exponentials          the same, with an offset and a rate for each member
    a sum of hinges                what each member keeps at the price ν, found by bisection
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.split import fill_by_slope, water_fill

#: From a group's losses and its budget to the residual losses, and the price if it is known.
Formula = Callable[[Array, Array], tuple[Array, Array | None]]


def split_formula(aggregation: Aggregation, layout: Layout, group: Indices) -> Formula | None:
    """Return the formula for a pool's best split; of several, the nearest to the losses."""
    lower, upper = layout.lower[group], layout.upper[group]
    if aggregation.symmetric(group):
        return partial(_level_residuals, lower, upper)
    if (line := aggregation.balance(group)) is not None:
        return partial(_balanced_residuals, lower, upper, line.offset, line.rate)
    if (compounding := aggregation.compounding(group)) is not None:
        return partial(_compounded_residuals, lower, upper, *compounding)
    if (hinges := aggregation.hinges()) is None:
        return None
    order = np.argsort(hinges.kinks, axis=0)
    kinks, jumps = (np.take_along_axis(part, order, 0)[:, group] for part in hinges[1:])
    slopes = np.cumsum(np.vstack([hinges.base[group], jumps]), axis=0)
    # If one member always saves more than another ever loses, they can trade without end.
    takers, givers = slopes[0, np.isinf(upper)], slopes[-1, np.isinf(lower)]
    if takers.max(initial=0) > givers.min(initial=np.inf):
        return None
    return partial(_hinged_residuals, lower, upper, kinks, slopes)


def _level_residuals(lower: Array, upper: Array, x: Array, budget: Array) -> tuple[Array, None]:
    # From the level, so that free members have exactly the same residual, and so the same slope.
    z = np.minimum(water_fill(x, budget, lower, upper)[1][:, None], x - lower)
    return z if np.isinf(upper).all() else np.maximum(z, x - upper), None


def _balanced_residuals(
    lower: Array, upper: Array, offset: Array, rate: Array, x: Array, budget: Array
) -> tuple[Array, None]:
    return x - water_fill(x - offset, budget, lower, upper, rate)[0], None


def _hinged_residuals(
    lower: Array, upper: Array, kinks: Array, slopes: Array, x: Array, budget: Array
) -> tuple[Array, Array]:
    split, price = fill_by_slope(x, budget, lower, upper, kinks, slopes)
    return x - split, price


def _compounded_residuals(
    lower: Array, upper: Array, inner: Mask, rate: float, x: Array, budget: Array
) -> tuple[Array, Array]:
    """Serve the inner members first while their slope is above 1, and last while it is below."""
    none, par = np.zeros((1, len(inner))), max(-np.log(rate) / rate, 0)  # the slope is 1 at `par`
    (first, first_price), (last, last_price) = (
        _hinged_residuals(lower, upper, none, np.vstack([none, np.where(inner, w, 1)]), x, budget)
        for w in (2.0, 0.5)
    )
    least, most = (np.maximum(z, 0) @ inner for z in (first, last))
    early = least >= par
    z, price = np.where(early[:, None], first, last), np.where(early, first_price, last_price)
    slope = rate * np.exp(rate * np.clip(par, least, np.maximum(least, most)))
    price = np.where((price == 0) | (price == 1), price, slope)

    rows = np.flatnonzero(~early & (most > par))
    share = (most[rows] - par) / (most - least)[rows]
    splits = x[rows] - last[rows] - share[:, None] * (first - last)[rows]
    for part in (inner, ~inner):
        entries = rows[:, None], np.flatnonzero(part)
        z[entries] = _level_residuals(lower[part], upper[part], x[entries], splits @ part)[0]
    return z, price
