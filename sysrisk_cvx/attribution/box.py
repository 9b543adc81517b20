"""The overall method's game: the least risk that more participation can reach."""

from collections import deque

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.attribution import descent
from sysrisk_cvx.attribution.games import Derived, Game
from sysrisk_cvx.attribution.planes import Planes, failure


class _Box(Derived):
    """min {r(λ') : λ ≤ λ' ≤ 1}, whose gradient is the multiplier of λ ≤ λ'.

    It is only used under a `Floor`, so the search stops at the first value that is not positive.
    """

    increasing = True

    def __init__(self, inner: Game) -> None:
        super().__init__(inner)
        self.accuracy = 100 * inner.accuracy
        self.corner_cost = 5e-3 + 10 * inner.cost
        self.cost = 3 * self.corner_cost
        value, gradient = inner.diagonal(1.0)
        self._scale = max(abs(value), np.abs(gradient).sum()) or 1.0
        self._last = np.ones(self.size)


class ConvexBox(_Box):
    """The minimum of a convex r, by cutting planes, with a certified gap.

    Each gradient gives a plane below r everywhere, so the planes serve later minima too. The dual
    of their linear program is a mixture of planes; its slope holds the multipliers.
    """

    def __init__(self, inner: Game) -> None:
        super().__init__(inner)
        self._planes = Planes(self.size)  # of r divided by the scale
        self._gap = 10 * inner.accuracy

    def values(self, points: Array) -> Array:
        return self._scale * np.array([self._minimum(point)[0] for point in points])

    def evaluate(self, point: Array) -> tuple[float, Array]:
        value, slope, kinked = self._minimum(point)
        if kinked and value > 0:
            slope = self._shortest(point, value, slope)
        return value * self._scale, slope * self._scale

    def _shortest(self, point: Array, value: float, slope: Array) -> Array:
        """Return the shortest multiplier, so that no solver's pick among several decides.

        A step against a multiplier meets the one that is most opposed to it (Wolfe's method).
        """
        found, nowhere = [slope], np.zeros(self.size, dtype=bool)
        while slope.any() and len(found) <= 3 * self.size:
            probe = np.maximum(point - 1e4 * self._gap * slope / slope.max(), 0)
            height, other, _ = self._minimum(probe, enough=-np.inf)
            touches = height + other @ (point - probe) >= value - 2 * self._gap
            curvature = 0.0 if self.piecewise_linear else 2e-3 * slope.max()
            known = np.abs(np.array(found) - other).max(axis=1).min() <= curvature
            if known or not touches or other @ slope >= (1 - 1e-7) * (slope @ slope):
                break
            found.append(other)
            slope = descent.steepest(np.array(found), nowhere, nowhere)[0]
        return slope

    def _minimum(self, point: Array, enough: float = 0.0) -> tuple[float, Array, bool]:
        """Return the scaled minimum, its multipliers, and whether there may be others."""
        best, at, slope = np.inf, point, np.zeros(self.size)

        def visit(trial: Array) -> tuple[float, Array]:
            nonlocal best, at, slope
            if np.array_equal(trial, at) and best < np.inf:
                return best, slope
            value, gradient = self.inner.evaluate(trial)
            value, gradient = value / self._scale, gradient / self._scale
            self._planes.add(np.append(gradient, value - gradient @ trial))
            if value <= best:
                best, at, slope = value, trial.copy(), gradient
            return value, gradient

        def settled() -> bool:
            return best <= enough or float(slope @ at) - _lowest(slope, point) <= self._gap

        visit(point)
        if settled():  # the gradient follows the blocks' own rule for ties
            return best, np.maximum(slope, 0), False
        kinked = self.piecewise_linear
        visit(np.maximum(point, self._last))
        if not (settled() or self.piecewise_linear):  # planes close in slowly on a smooth minimum
            descent.quasi_newton(visit, point, at, settled)
        for _ in range(200 + 100 * self.size):
            if settled():
                break
            lowest, mixture = self._planes.minimum(point)
            if best - mixture[-1] - _lowest(mixture[:-1], point) <= self._gap:
                slope, kinked = mixture[:-1], True
                break
            # A point nearer to the best one gives a deeper cut, if it cuts at all.
            nearer = at + 0.3 * (lowest - at)
            value, gradient = visit(nearer)
            if (
                value + gradient @ (lowest - nearer) <= mixture @ np.append(lowest, 1) + self._gap
                or value <= best
            ):
                visit(lowest)
        else:
            raise failure("its gap did not close")
        self._last = at
        return best, np.maximum(slope, 0), kinked


class LocalBox(_Box):
    """The least of several local minima of an r that is not convex."""

    def __init__(self, inner: Game) -> None:
        super().__init__(inner)
        # Fixed trial points, so that the search has no seed: corners, and points inside.
        rng = np.random.default_rng(0)
        self._found = deque([self._last], maxlen=64)
        self._trials = np.vstack(
            [rng.integers(2, size=(48, self.size)), rng.random((16, self.size))]
        )

    def evaluate(self, point: Array) -> tuple[float, Array]:
        def scaled(trial: Array) -> tuple[float, Array]:
            value, gradient = self.inner.evaluate(trial)
            return value / self._scale, gradient / self._scale

        spread = point + (1 - point) * self._trials
        trials = np.vstack([np.ones(self.size), spread, np.maximum(point, self._found)])
        starts = [
            point,
            np.maximum(point, self._last),
            trials[np.argmin(self.inner.values(trials))],
        ]
        ends = np.array([descent.quasi_newton(scaled, point, x) for x in np.unique(starts, axis=0)])
        start = ends[np.argmin(self.inner.values(ends))]
        self._last, value, slope = descent.across_kinks(scaled, point, start, self.accuracy)
        self._found.append(self._last)
        return value * self._scale, np.maximum(slope, 0) * self._scale


def _lowest(slope: Array, lower: Array) -> float:
    """Return the least value of a linear function on the box from `lower` to 1."""
    return float(np.minimum(slope * lower, slope).sum())
