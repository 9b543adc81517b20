"""Q for layers under Λ(z) = Σ_i w_i (z_i - b_i)⁺: the heaviest need is met first.

Each weight has a band of levels, wider than any need, so one filling serves the bands in turn and
evens out the needs within each. The band in which a level ends gives the slope there. With the
priorities μ w instead, a filling gives the nearest split that keeps Λ below some ceiling.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize.elementwise import find_root

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.scheme import Duals, Gap, Scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.recourse.filled import ByFilling, Filled, band_of
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class ByPriority(ByFilling):
    """The distinct `weights`, rising from 0, and the `rank` of each institution among them."""

    weights: Array
    rank: Indices
    kinks: Array

    drop = settings.RESOLUTION  # the bands cost the levels two digits
    by_priority = True

    @classmethod
    def serving(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self | None:
        """Return the recourse, if Λ has this form and every payout has a floor."""
        hinges = aggregation.hinges()
        if (
            hinges is None
            or hinges.base.any()
            or not len(hinges.kinks)
            or np.ptp(hinges.kinks, axis=0).any()
        ):
            return None
        own = hinges.jumps.sum(axis=0)
        if not (np.all(own > 0) and all(pool.has_floors for pool in scheme.pools)):
            return None
        weights, rank = np.unique(np.append(0, own), return_inverse=True)
        return cls(
            aggregation,
            scheme.first_stage,
            unit,
            scheme,
            None,
            0.0,
            weights,
            rank[1:],
            hinges.kinks[0],
        )

    def split(self, x: Array, amounts: Array) -> Filled:
        widths = np.multiply(self._band(x, amounts), self.rank, order="F")
        return Filled.by_priority(self.scheme, x, amounts, Gap(self.kinks, widths))

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        return self.split(x, amounts).slopes_within(self._band(x, amounts))

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        weights = self.weights[self.rank]

        def residuals(pull: Array, rows: Indices) -> Array:
            gap = Gap(self.kinks, pull[:, None] * weights)
            return Filled.by_priority(self.scheme.on(rows), x[rows], amounts, gap).residuals

        def excess(pull: Array, rows: Indices) -> Array:
            return self.aggregation.value(residuals(pull, rows)) - ceiling

        strict = self._band(x, amounts)[:, 0] / np.diff(self.weights).min()
        rows, tolerances = np.arange(len(x)), {"fatol": settings.PASS_NOISE * self.unit}
        found = find_root(excess, (0 * strict, strict), args=(rows,), tolerances=tolerances)
        if not found.success.all():
            raise NumericalError("a scenario has no nearest split, or none was found")
        return residuals(found.x, rows)

    def _evaluate(self, filled: Filled) -> tuple[Array, Array]:
        bands = band_of(filled.levels.institutions, self._band(filled.x, filled.amounts))
        return self.aggregation.value(filled.residuals), self.weights[bands]

    def _band(self, x: Array, amounts: Array) -> Array:
        """Return the width of each scenario's bands: each need lies in the middle half of one."""
        scheme = self.scheme
        floors = [pool.floors(x) for pool in scheme.pools]
        count = len(x) if scheme.has_tables else max(map(len, floors), default=1)
        least = scheme.paid(count, amounts, floors)
        largest = np.maximum((x - least).max(axis=1, keepdims=True), np.abs(self.kinks).max())
        return 4 * largest + self.unit
