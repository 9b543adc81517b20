"""The nearest splits that keep a sum of exponentials below a ceiling.

With the multiplier exp(t) on the ceiling, each free member of a pool has the same
``z + exp(t) · slope(z)``. That leaves two nested searches in one number, for all rows at once.
"""

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root
from scipy.special import wrightomega

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation, Balance
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines import settings
from sysrisk_cvx.errors import NumericalError


def balanced_below(
    aggregation: Aggregation, layout: Layout, unit: float, x: Array, best: Array, most: float
) -> Array:
    """Return the residuals of the nearest splits whose system loss is at most `most`.

    Every pool has a `balance`. In each row the nearest split is above `most`, and the best below.
    """
    pools = [(g, line) for g in layout.groups if len(g) > 1 and (line := aggregation.balance(g))]

    def residuals(t: Array, rows: Indices) -> Array:
        z = best[rows]
        for g, line in pools:
            least, greatest = x[rows][:, g] - layout.upper[g], x[rows][:, g] - layout.lower[g]
            z[:, g] = _shared(line, t, z[:, g], least, greatest)
        return z

    def excess(t: Array, rows: Indices) -> Array:
        return np.log(np.minimum(aggregation.value(residuals(t, rows)) / most, settings.LARGEST))

    rows = np.arange(len(x))
    start = np.full(len(x), np.log(unit**2 / most))
    bracket = bracket_root(excess, start, args=(rows,), maxiter=12).bracket
    found = find_root(excess, bracket, args=(rows,), tolerances=settings.CEILING_SEARCH)
    if not found.success.all():
        raise NumericalError("a scenario has no nearest split, or none was found")
    return residuals(found.x, rows)


def _shared(line: Balance, t: Array, best: Array, least: Array, greatest: Array) -> Array:
    """Return a pool's residuals, which lie within limits and have the same sum as the `best`."""
    unit, log_pull = line.rate.min(), t[:, None] - line.offset / line.rate

    def at(level: Array, rows: Indices) -> Array:
        """Solve ``z + exp(log_pull + z / rate) = unit · sinh(level)``."""
        total, shift = unit * np.sinh(level)[:, None], log_pull[rows] - np.log(line.rate)
        omega = wrightomega(shift + total / line.rate)
        z = np.where(omega > 1, line.rate * (np.log(omega) - shift), total - line.rate * omega)
        return np.clip(z, least[rows], greatest[rows])

    def surplus(level: Array, rows: Indices) -> Array:
        return (at(level, rows) - best[rows]).sum(axis=1)

    levels = np.arcsinh((best + np.exp(np.minimum(log_pull + best / line.rate, 600))) / unit)
    bracket, rows = (levels.min(axis=1) - 1, levels.max(axis=1) + 1), np.arange(len(t))
    found = find_root(surplus, bracket, args=(rows,), tolerances={"xatol": settings.ROUNDING})
    return np.where(found.success[:, None], at(found.x, rows), best)  # at the end of its range
