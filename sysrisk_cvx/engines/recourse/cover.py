"""Q under a cover rule: Λ(z) is the sum of the k largest excesses (z_i - b_i)⁺.

Λ treats the excesses alike, so their even filling is a best split, and gives Q with its slopes.
It is seldom the nearest of the best. Λ(z) is the least k t + Σ_i (z_i - b_i - t)⁺ over the *edges*
t ≥ 0. For a given edge that is a shortfall, whose nearest split is a filling by priority. So

    F(t) = min_z  ½ ‖z‖² + pull · (k t + Σ_i (z_i - b_i - t)⁺)

leaves a search in one number. The edges of the best splits lie between the even filling's last
place and the next. A pull that is too weak for a best split gives the nearest below a ceiling.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.aggregation.base import Balance, Cover, row_sums
from sysrisk_cvx.allocation.scheme import Duals, Gap, Scheme, partition_scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.recourse.base import Recourse, Response
from sysrisk_cvx.engines.recourse.filled import ByFilling, Filled
from sysrisk_cvx.errors import NumericalError


class _Best(NamedTuple):
    """What the even filling of the excesses tells about all best splits of each row.

    Their edges lie from `low` to `high`. The `band` is a pull that makes the priority strict.
    """

    residuals: Array
    low: Array
    high: Array
    band: Array
    unique: Mask


class _Tangent(NamedTuple):
    """F and its slope at an edge of each row, with the residuals there."""

    edge: Array
    value: Array
    slope: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class ByCover(ByFilling):
    """The pools of a scheme under a cover rule."""

    cover: Cover

    by_priority = True

    @classmethod
    def serving(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self | None:
        """Return the recourse, if Λ is a cover rule."""
        if (cover := aggregation.cover()) is None:
            return None
        line = Balance(cover.threshold, np.ones(scheme.width))
        return cls(aggregation, scheme.first_stage, unit, scheme, line, 0.0, cover)

    def residuals(self, x: Array, amounts: Array) -> Array:
        best = self._best(x, amounts)
        z, rows = best.residuals, np.flatnonzero(~best.unique)
        least = self.aggregation.value(z[rows]) + settings.ROUNDING * best.band[rows]
        z[rows] = Filled.of(self.scheme.on(rows), x[rows], amounts, 0.0).residuals
        rows = rows[self.aggregation.value(z[rows]) > least]
        ends = best.low[rows], best.high[rows], best.band[rows]
        z[rows] = self.on(rows)._search(x[rows], amounts, best.band[rows], *ends).residuals
        return z

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        band, nearest = self._best(x, amounts).band, Filled.of(self.scheme, x, amounts, 0.0)
        high = (nearest.residuals - self.cover.threshold).max(axis=1)

        def residuals(pull: Array, rows: Indices) -> Array:
            ends = np.zeros(len(rows)), high[rows], band[rows]
            return self.on(rows)._search(x[rows], amounts, pull, *ends).residuals

        def excess(pull: Array, rows: Indices) -> Array:
            return self.aggregation.value(residuals(pull, rows)) - ceiling

        rows, tolerances = np.arange(len(x)), {"fatol": settings.PASS_NOISE * self.unit}
        bracket = bracket_root(excess, 0 * high, high, xmin=0.0, args=(rows,)).bracket
        found = find_root(excess, bracket, args=(rows,), tolerances=tolerances)
        if not found.success.all():
            raise NumericalError("a scenario has no nearest split, or none was found")
        return residuals(found.x, rows)

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        """Where F has a kink at the edge, the jump of the levels shows how the edge moves."""
        below, above, band = self._beside_the_edge(x, amounts)
        slopes = above.slopes_within(band)
        by_edge = row_sums(above.residuals - slopes.xi)
        before, after = (each.slopes_within(None) for each in (below, above))
        jump = row_sums(after.xi - before.xi)
        kinked = np.abs(jump) > settings.LEAST_JUMP * band[:, 0]
        factor = np.divide(by_edge, jump, out=np.zeros(len(x)), where=kinked)[:, None]
        for table, early, late in zip(slopes.tables, before.tables, after.tables, strict=True):
            table += factor * (late - early)
        return slopes

    def distance_hessian(self, x: Array, amounts: Array, weights: Array) -> Array:
        """Let a member at a free edge move with its pool, which keeps the flat directions true."""
        below, above, _ = self._beside_the_edge(x, amounts)
        assert below.gap is not None
        free = np.any(below.gap.kinks != self.cover.threshold, axis=1, keepdims=True)
        return (below.hessian(weights, free) + above.hessian(weights, free)) / 2

    def _evaluate(self, filled: Filled) -> tuple[Array, Array]:
        # Adding the thresholds to the levels would round apart the members that tie.
        return self.cover.of_excess.evaluate(filled.levels.institutions)

    def _best(self, x: Array, amounts: Array) -> _Best:
        filled, count = self.split(x, amounts), self.cover.places
        rising = np.array(filled.levels.institutions, order="C")
        rising.sort(axis=1)
        low, high = np.maximum(rising[:, [-count - 1, -count]], 0).T
        # No residual of a nearer split is as large as the norm of this one's.
        z = filled.residuals
        largest = np.sqrt(np.einsum("si,si->s", z, z)) + np.abs(self.cover.threshold).max()
        at_the_edge = (filled.levels.pools == low[:, None]).all(axis=1)
        return _Best(z, low, high, 4 * largest + self.unit, at_the_edge & (low == high) & (low > 0))

    def _beside_the_edge(self, x: Array, amounts: Array) -> tuple[Filled, Filled, Array]:
        """Return the fillings just below and above the edge of the nearest best split."""
        _, low, high, band, _ = self._best(x, amounts)
        edge = self._search(x, amounts, band, low, high, band).edge
        step = settings.BESIDE_AN_EDGE * band * (high > 0)
        below, above = np.maximum(edge - step, 0), edge + step
        return self._at(x, amounts, band, below), self._at(x, amounts, band, above), band[:, None]

    def _at(self, x: Array, amounts: Array, pull: Array, edge: Array) -> Filled:
        gap = Gap(np.add(self.cover.threshold, edge[:, None], order="F"), pull[:, None])
        return Filled.by_priority(self.scheme, x, amounts, gap)

    def _search(
        self, x: Array, amounts: Array, pull: Array, low: Array, high: Array, band: Array
    ) -> _Tangent:
        """Return the least F between two edges. It is convex and piecewise quadratic."""
        count, near = self.cover.places, settings.AT_AN_EDGE * band

        def tangent(rows: Indices, edge: Array) -> _Tangent:
            filled = self.on(rows)._at(x[rows], amounts, pull[rows], edge)
            z = filled.residuals
            beyond = np.maximum(z - self.cover.threshold - edge[:, None], 0)
            shortfall = count * edge + row_sums(beyond)
            value = np.einsum("si,si->s", z, z) / 2 + pull[rows] * shortfall
            slope = count * pull[rows] - row_sums(filled.levels.institutions - z)
            return _Tangent(edge, value, slope, z)

        # Just inside an end, the slope is that of the inside.
        inside, rows = np.minimum(near, (high - low) / 2), np.arange(len(x))
        left = tangent(rows, low + inside)
        found = _Tangent(*(part.copy() for part in left))
        right = _Tangent(high - inside, 0 * high, 0 * high, np.empty((len(x), 0)))
        rows = np.flatnonzero((left.slope < -near) & (high - low > 2 * near))
        edges = right.edge[rows]
        for _ in range(settings.MOST_EDGE_STEPS):
            if not rows.size:
                return found
            new = tangent(rows, edges)
            for table, part in zip(found, new, strict=True):
                table[rows] = part
            for end, chosen in ((left, new.slope < 0), (right, new.slope >= 0)):
                for table, part in zip(end[:3], new, strict=False):
                    table[rows[chosen]] = part[chosen]
            wide = right.edge[rows] - left.edge[rows] > 2 * near[rows]
            rows = rows[wide & (np.abs(new.slope) > near[rows])]
            edges = _next_edge(left, right, rows, near[rows])
        raise NumericalError("a scenario has no nearest split, or none was found")


def _next_edge(left: _Tangent, right: _Tangent, rows: Indices, near: Array) -> Array:
    """Return where two tangents meet, as at a kink; on one parabola, where its slope is 0."""
    width, bend = (right.edge - left.edge)[rows], (right.slope - left.slope)[rows]
    meeting = (right.slope[rows] * width - (right.value - left.value)[rows]) / bend
    noise = settings.PASS_NOISE * right.value[rows] / bend
    one_parabola = np.abs(meeting - width / 2) <= np.minimum(noise, width / 4)
    step = np.where(one_parabola, -left.slope[rows] * width / bend, meeting)
    return left.edge[rows] + np.clip(step, near, width - near)


@dataclass(frozen=True, eq=False)
class PoolsByCover(Recourse):
    """The pools of a layout under a cover rule. `even` is Q of the excesses."""

    even: Recourse
    layered: ByCover

    @classmethod
    def around(cls, aggregation: Aggregation, even: Recourse) -> Self:
        """Return Q of the losses."""
        layered = ByCover.serving(aggregation, partition_scheme(even.layout), even.unit)
        assert layered is not None
        return cls(aggregation, even.layout, even.unit, even, layered)

    def residuals(self, x: Array, amounts: Array) -> Array:
        return self.layered.residuals(x, amounts)

    def some_best(self, x: Array, amounts: Array) -> Array:
        threshold = self.layered.cover.threshold
        return self.even.residuals(x - threshold, amounts) + threshold

    def respond(self, x: Array, amounts: Array) -> Response:
        return self.even.respond(x - self.layered.cover.threshold, amounts)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        return self.layered.nearest_below(x, amounts, ceiling)
