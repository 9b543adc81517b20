"""The root of a falling function of one number, without a known interval."""

from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq

_GROWTH = 4.0  # of the step, each time that the sign has not changed
_FARTHEST = 1e24  # steps; no model is that far from its own scale
_RESOLUTION = 1e-15  # relative; the least that Brent's method accepts


def falling_root(
    function: Callable[[float], float],
    start: float,
    step: float,
    tolerance: float,
    farthest: float = _FARTHEST,
) -> float | None:
    """Return where a non-increasing function reaches 0, to within `tolerance`.

    The search leaves `start` in growing steps until the sign changes. It gives None if that does
    not happen within `farthest` steps.
    """
    function = cache(function)
    direction = 1.0 if function(start) > 0 else -1.0
    near, distance = start, 1.0
    while distance <= farthest:
        far = start + direction * distance * step
        if (function(far) > 0) != (direction > 0):
            return brentq(function, near, far, xtol=tolerance, rtol=_RESOLUTION, maxiter=2000)
        near = far
        distance *= _GROWTH
    return None
