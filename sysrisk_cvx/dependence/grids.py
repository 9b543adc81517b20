"""Bounds from rearranging a grid of equally likely cells of each margin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.dependence.margins import Margin
from sysrisk_cvx.dependence.rearrangement import gaps, grain, level_out, ranks
from sysrisk_cvx.risk import ExpectedShortfall

#: A cell without an end is closed where this share of it is left. That lies beyond the cell's mean
#: for all but the heaviest tails, and their last cell is too large to decide the least sum.
_OPEN_END = 1 / 8


class Arrangement(NamedTuple):
    """A range for a bound, and the cell of each margin in each row, of shape (margins, points)."""

    low: float
    high: float
    cells: Indices


@dataclass(frozen=True)
class Grid:
    """One problem of bounds. Its searches can be repeated with more points."""

    margins: list[Margin]
    level: float
    block: bool
    seed: int

    def worst_var(self, points: int) -> Arrangement:
        """Raise the least sum in the tail, for the left and for the right ends of the cells."""
        edges = self._quantiles(np.linspace(self.level, 1, points + 1))
        depth = np.array([_OPEN_END * (1 - self.level) / points])
        return self._maximin(edges, self._each(lambda margin: margin.upper(depth)))

    def best_var(self, points: int) -> Arrangement:
        """Lower the greatest sum in the body, which is the same search for the negated losses."""
        edges = self._quantiles(np.linspace(0, self.level, points + 1))
        far = self._quantiles(np.array([_OPEN_END * self.level / points]))
        low, high, cells = self._maximin(-edges[:, ::-1], -far)
        return Arrangement(0.0 - high, 0.0 - low, points - 1 - cells)

    def best_es(self, points: int) -> Arrangement:
        """Lower the ES of the sums of cell means, which keep all of a heavy tail's mass."""
        levels, p = np.linspace(0, 1, points + 1), np.full(points, 1 / points)
        means, measure = self.means(levels), ExpectedShortfall(self.level)
        x, rng = _raised(means), np.random.default_rng(self.seed)
        rng.permuted(x, axis=1, out=x)
        found = -level_out(x, lambda sums: -measure.value(sums, p), rng if self.block else None)
        cells, left = ranks(x), self._quantiles(np.r_[0, levels[1:-1] + 2e-13])
        right = self._quantiles(levels[1:])
        # No ES is below the mean, or below one margin's with the lowest tails of all the others.
        tops, bottoms = np.array([[measure.value(row, p), measure.value(-row, p)] for row in x]).T
        floor = max(means.mean(axis=1).sum(), (tops + bottoms).max() - bottoms.sum())
        spacing = max(grain(right), gaps(right))
        hollow = np.isinf(means)  # for an upper bound, a cell of mean -inf may be its right end
        left[hollow] = means[hollow] = right[hollow]
        parts = (np.take_along_axis(part, cells, axis=1) for part in (left, means, right))
        high = max(found, _es_ceiling(self.level, *parts))
        # What finer cells could add, they could also take away, where heavy tails cancel.
        low = max(found - max(spacing, high - found), float(floor))
        return Arrangement(min(low, found), high, cells)

    def worst_var_table(self, cells: Indices) -> tuple[Array, Array]:
        """Return losses and probabilities: a comonotone body, and the left ends of the tail."""
        levels = np.linspace(self.level, 1, cells.shape[1] + 1)
        tail = np.take_along_axis(self._quantiles(levels[:-1]), cells, axis=1)
        # VaR is the lower quantile, so the tail counts only if it is a shade more than 1 - level.
        mass = 1 - self.level + min(1e-9 * (1 - self.level) + 1e-15, self.level / 2)
        return _stacked(self._midpoints(0, self.level, cells.shape[1]), tail, mass)

    def best_var_table(self, cells: Indices) -> tuple[Array, Array]:
        """Return losses and probabilities: the right ends of the body, and a comonotone tail."""
        levels = np.linspace(0, self.level, cells.shape[1] + 1)
        body = np.take_along_axis(self._quantiles(levels[1:]), cells, axis=1)
        return _stacked(body, self._midpoints(self.level, 1, cells.shape[1]), 1 - self.level)

    def best_es_table(self, cells: Indices) -> tuple[Array, None]:
        """Return equally likely losses: the rearranged cell means."""
        means = self.means(np.linspace(0, 1, cells.shape[1] + 1))
        return np.take_along_axis(means, cells, axis=1).T, None

    def worst_es_table(self, points: int) -> tuple[Array, Array]:
        """Return losses and probabilities: comonotone cell means, with `level` as an edge."""
        body, tail = np.linspace(0, self.level, points + 1), np.linspace(self.level, 1, points + 1)
        return _stacked(self.means(body), self.means(tail), 1 - self.level)

    def means(self, levels: Array) -> Array:
        """Return the mean of each margin in each cell."""
        return self._each(lambda margin: margin.means(levels))

    def _quantiles(self, levels: Array) -> Array:
        return self._each(lambda margin: margin.quantile(levels))

    def _midpoints(self, start: float, stop: float, points: int) -> Array:
        return self._quantiles(start + (stop - start) * (np.arange(points) + 0.5) / points)

    def _each(self, function: Callable[[Margin], Array]) -> Array:
        rows = {margin: function(margin) for margin in set(self.margins)}
        return np.array([rows[margin] for margin in self.margins])

    def _maximin(self, edges: Array, far: Array) -> Arrangement:
        rng = np.random.default_rng(self.seed)
        blocks = rng if self.block else None
        x = rng.permuted(edges[:, :-1], axis=1)
        low = level_out(x, np.min, blocks)
        cells = ranks(x)
        # The right ends start where the left ends stopped, which is near their own optimum.
        right = np.where(np.isinf(edges[:, 1:]), far, edges[:, 1:])
        high = level_out(np.take_along_axis(right, cells, axis=1), np.min, blocks)
        # Some row holds a margin's least value, beside at most the greatest of all the others.
        ceiling = np.where(np.eye(len(edges)), edges[:, 0], edges[:, -1]).sum(axis=1).min()
        # No least sum is above the mean. Cells within one atom have no width, hence the grain.
        spacing = max(grain(edges), gaps(edges))
        high = min(max(high, low + spacing), ceiling, edges[:, 1:].mean(axis=1).sum())
        return Arrangement(low, max(low, float(high)), cells)


def _raised(x: Array) -> Array:
    """Replace each -inf by a number that makes its row's sum as low as any can be."""
    most = x.max(axis=1, keepdims=True)
    least = x.min(axis=1, where=np.isfinite(x), initial=np.inf, keepdims=True)
    return np.maximum(x, most - (most - least).sum())


def _stacked(body: Array, tail: Array, mass: float) -> tuple[Array, Array]:
    points = body.shape[1]
    return np.hstack([body, tail]).T, np.repeat([(1 - mass) / points, mass / points], points)


def _es_ceiling(level: float, left: Array, means: Array, right: Array) -> float:
    """Return a bound on the ES of an arrangement, however the losses move within their cells.

    ES ≤ t + E[(S - t)⁺] / (1 - level) for every t, and a variable with a given mean and range has
    the greatest expected excess if it lives on the two ends of that range.
    """
    down, up = np.maximum(means - left, 0), np.maximum(right - means, 0)
    centre, swings = means.sum(axis=0), _harmonic(down, up).sum(axis=0)
    fall, rise = down.sum(axis=0), up.sum(axis=0)
    bounded = np.isfinite(fall + rise) & (fall + rise > 0)
    top_weight = np.divide(fall, fall + rise, out=np.zeros_like(fall), where=bounded)

    def ceiling(t: float) -> float:
        over = centre - t
        top = np.maximum(over + np.where(bounded, rise, 0), 0)
        bottom = np.maximum(over - fall, 0)
        two_point = top_weight * top + (1 - top_weight) * bottom
        open_ended = np.where(np.isinf(rise), bottom + fall, np.maximum(over + rise, 0))
        excess = np.minimum(np.where(bounded, two_point, open_ended), np.maximum(over, 0) + swings)
        return t + float(excess.mean()) / (1 - level)

    start = float(np.quantile(centre, level, method="inverted_cdf"))
    reach = 20 * float(np.quantile(swings, (1 + level) / 2)) + 1e-12 * abs(start)
    found = optimize.minimize_scalar(
        ceiling, bounds=(start - reach, start + reach), options={"xatol": 1e-5 * reach}
    )
    return min(float(found.fun), ceiling(start))


def _harmonic(down: Array, up: Array) -> Array:
    """Return down · up / (down + up): the greatest E[D⁺] of a centred D in [-down, up]."""
    with np.errstate(divide="ignore"):
        return 1 / (1 / down + 1 / up)
