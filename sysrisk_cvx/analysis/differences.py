"""Derivatives at 0 of a path that may have kinks or a jump, from its values alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array

#: The relative agreement of two estimates at which a derivative has settled.
SETTLED = 1e-5

_RATIO = 4
_STEEP = 40  # times the scale; a steeper rise at the start is a jump
_RUNGS = 1e-3 / _RATIO ** np.arange(7)  # a kink nearer than the last one counts as being at 0


class Slope(NamedTuple):
    """A derivative, its estimated error, and the jump at 0 that comes before it."""

    value: Array
    error: float
    jump: Array


def one_sided(
    change: Callable[[float], Array], length: float, scale: float, rungs: int = len(_RUNGS)
) -> Slope:
    """Return the derivative of `change`, which is 0 at 0, on the side of the sign of `length`.

    The steps shrink from a thousandth of `length` until the estimates agree, relative to `scale`.
    A step at which `change` is NaN is passed over; if too many are, the derivative is NaN.
    """
    steps: list[float] = []
    changes: list[Array] = []
    for step in length * _RUNGS[:rungs]:
        value = change(step)
        none = np.zeros_like(value)
        if np.isnan(value).any():
            continue
        steps.append(step)
        changes.append(value)
        if len(steps) < 2:
            best = Slope(np.nan * value, np.inf, none)
            continue
        best = Slope(*_limit(np.array(changes) / np.array(steps)[:, None]), none)
        if best.error <= SETTLED * max(scale, np.abs(best.value).max()):
            break
        if len(steps) > 2:
            # Across a jump the quotients grow like 1 / step, while the secants between steps agree.
            beyond, doubt = _limit(np.diff(changes, axis=0) / np.diff(steps)[:, None])
            jump, size = value - beyond * step, max(scale, np.abs(beyond).max())
            if np.abs(jump).max() > _STEEP * abs(step) * size:
                best = Slope(beyond, doubt, np.where(np.abs(jump) > abs(step) * size, jump, 0.0))
                if doubt <= 100 * SETTLED * size:
                    break
    return best if steps else Slope(value, np.inf, none)


def central(change: Callable[[float], Array], step: float) -> Slope:
    """Return the difference quotient from -step to step; twice the step shows its error."""
    near, far = ((change(h) - change(-h)) / (2 * h) for h in (step, 2 * step))
    return Slope(near, float(np.abs(near - far).max()), np.zeros_like(near))


def differ(left: Slope, right: Slope, scale: float) -> bool:
    """Return whether two one-sided derivatives are apart by more than their errors."""
    if left.jump.any() or right.jump.any() or not np.isfinite([left.value, right.value]).all():
        return True
    margin = 4 * (left.error + right.error) + 2 * SETTLED * max(scale, np.abs(right.value).max())
    return not np.abs(left.value - right.value).max() <= margin


def _limit(quotients: Array) -> tuple[Array, float]:
    """Return the best Richardson extrapolation of quotients at ever shorter steps."""
    extrapolated = (_RATIO * quotients[1:] - quotients[:-1]) / (_RATIO - 1)
    errors = np.abs(np.diff(quotients, axis=0)).max(axis=1)
    errors[1:] = np.minimum(errors[1:], np.abs(np.diff(extrapolated, axis=0)).max(axis=1))
    best = int(np.argmin(errors))
    return extrapolated[best], float(errors[best])
