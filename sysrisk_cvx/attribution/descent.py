"""Local minima on a box from `lower` to 1, for functions whose values are of size 1."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from sysrisk_cvx._util.checks import Array, Mask

Oracle = Callable[[Array], tuple[float, Array]]


def quasi_newton(
    function: Oracle, lower: Array, start: Array, settled: Callable[[], bool] = lambda: False
) -> Array:
    """Return a local minimum if the function is smooth, and else a point near a kink."""
    if lower.min() >= 1:
        return start

    def watch(_: Array) -> None:
        if settled():
            raise StopIteration

    options = {"ftol": 0.0, "gtol": 1e-11, "maxls": 8, "maxfun": 30 + 10 * len(start)}
    bounds = Bounds(lower, np.ones(len(start)))
    return minimize(
        function, start, method="L-BFGS-B", jac=True, bounds=bounds, callback=watch, options=options
    ).x


def across_kinks(
    function: Oracle, lower: Array, point: Array, reach: float
) -> tuple[Array, float, Array]:
    """Descend to a stationary point, and return it with its value and generalised gradient.

    At a kink no single gradient shows the way, or the multipliers. So gradients within `reach` are
    gathered until the shortest mixture of them either vanishes or points downhill.
    """
    value, gradient = function(point)
    nearby = [gradient]
    for _ in range(100 + 30 * len(point)):
        slope, step = steepest(np.array(nearby), point <= lower + reach, point >= 1 - reach)
        rate = float(np.linalg.norm(step))
        if value <= 0 or rate <= 1e-9 or len(nearby) > 3 * len(point) + 3:
            break
        probe = function(np.clip(point + reach * step / rate, lower, 1))[1]
        if probe @ step > -(rate**2) / 2:
            nearby.append(probe)
            continue
        found = _line_search(function, lower, point, step / rate, value, reach)
        if found[1] >= value:
            break
        point, value, gradient = found
        nearby = [gradient]
    return point, value, slope


def steepest(gradients: Array, at_lower: Mask, at_upper: Mask) -> tuple[Array, Array]:
    """Return the mixture of gradients that the bounds leave least of, and minus that remainder."""
    count, size = gradients.shape
    walls = np.vstack([-np.eye(size)[at_lower], np.eye(size)[at_upper]])
    columns = np.vstack([gradients, walls]).T
    is_gradient = np.arange(columns.shape[1]) < count
    # The last row asks for weights that sum to 1; scaling the solution makes that exact.
    weights = nnls(np.vstack([columns, is_gradient]), np.eye(size + 1)[-1], maxiter=50 * size + 50)[
        0
    ]
    weights /= weights[:count].sum()
    return weights[:count] @ gradients, -columns @ weights


def _line_search(
    function: Oracle, lower: Array, point: Array, direction: Array, value: float, reach: float
) -> tuple[Array, float, Array]:
    """Bisect for the place where the path, bent along the bounds, stops going down."""
    best, low, high = (point, value, direction), 0.0, float(np.sqrt(len(point)))
    while high - low > reach / 4:
        middle = (low + high) / 2
        free = point + middle * direction
        trial = np.clip(free, lower, 1)
        trial_value, gradient = function(trial)
        improves = trial_value < best[1]
        if improves:
            best = trial, trial_value, gradient
        if improves and gradient @ (direction * (trial == free)) < 0:
            low = middle
        else:
            high = middle
    return best
