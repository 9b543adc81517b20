"""How far the root of a search moves with the excess: a derivative that is checked, or refused."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.quasiconvex.search import PRECISION, Search
from sysrisk_cvx.results.certificate import TOLERANCE

_SETTLED, _DOUBTFUL = 1e-6, 1e-4  # relative errors of a slope: the aim, and the most to return
_NOISE = 1e-9  # of a trial's size; a smaller rise may be the solver's
_MOST_DOUBLINGS = 8
_SPAN = 2.0 ** np.arange(4)  # the steps of one estimate


class Response(NamedTuple):
    """The fall of the root for a unit by which the whole excess falls, and the m it holds at."""

    rate: float
    at: float


def response(search: Search) -> Response:
    """Return the response of a finished search; at a kink, that for slightly lower m."""
    low, root = search.bracket()
    near = 100 * PRECISION * search.size(root)
    if root - search.lower <= near:
        return Response(0.0, root)

    def rise(m: float) -> float:
        return search.excess(m) - search.excess(root)

    # A steep excess also rises across the bracket, but goes on rising beyond it.
    if rise(low) > TOLERANCE * search.trials[root].size and rise(low) >= rise(root - near) / 2:
        return Response(0.0, root)

    error, slope, step = math.inf, 0.0, 0.0
    for length in _steps(search, root):
        quotients = np.array([rise(root - h) / h for h in length * _SPAN])
        if not (np.isfinite(quotients).all() and quotients.min() > 0):
            continue
        # A kink within the steps can make two extrapolations agree, but not three.
        limits = 2 * quotients[:-1] - quotients[1:]
        if (doubt := np.ptp(limits) / quotients.min()) < error:
            error, slope, step = doubt, float(limits[0]), length
        if error <= _SETTLED:
            break
    if error > _DOUBTFUL:
        raise NumericalError(
            f"The least m is {root:.12g}, but the densities and shadow prices need the rate at "
            "which the standard changes there, and its estimates do not agree. The family may be "
            "flat, vertical or rough at that m. Smooth it, or solve measure.at(m) for the result "
            "of that one standard."
        )
    across = math.inf if root + step > search.upper else rise(root - step) - rise(root + step)
    smooth = abs(across / (2 * step) - slope) <= _DOUBTFUL * slope
    # At a kink the standard's multipliers may mix both sides, and the slope is that of one.
    return Response(1 / slope, root if smooth else root - step / 100)


def _steps(search: Search, root: float) -> Iterator[float]:
    """Yield ever shorter steps, to get inside a kink; then longer ones, to get clear of noise."""
    (here, size), scale = search.trials[root], search.size(root)
    longest = min(root - search.lower, max(abs(root), search.unit)) / (2 * _SPAN[-1])
    first = min(2e-5 * scale, longest)
    while search.excess(root - first) - here < TOLERANCE * size and first < longest:
        first = min(16 * first, longest)
    step = first = 2.0 ** math.floor(math.log2(first))  # so that root - step is exact
    yield first
    while (step := step / 2) > 1e-14 * scale and search.excess(root - step) - here > _NOISE * size:
        yield step
    yield from (first * 2**k for k in range(1, _MOST_DOUBLINGS + 1) if first * 2**k <= longest)
