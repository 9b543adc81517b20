"""Q for layers under Λ(z) = Σ_i v_i z_i + w_i (z_i - b_i)⁺: the heaviest need is met first.

Each slope has a band of levels, wider than any need, so one filling serves the bands in turn and
evens out the needs within each. The band in which a level ends gives the slope there. With the
slopes times a pull as priorities, a filling gives the nearest split that keeps Λ below a ceiling.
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
    """The distinct slopes of Λ are the `weights`, rising from 0.

    The two rows of `ranks` tell which of them each institution has below and above its kink.
    """

    weights: Array
    ranks: Indices
    kinks: Array

    drop = settings.RESOLUTION  # the bands cost the levels two digits
    by_priority = True

    @classmethod
    def serving(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self | None:
        """Return the recourse, if Λ has this form and every payout has a floor."""
        hinges = aggregation.hinges()
        if hinges is None or not len(hinges.kinks) or np.ptp(hinges.kinks, axis=0).any():
            return None
        slopes = np.array([hinges.base, hinges.base + hinges.jumps.sum(axis=0)])
        if not (np.all(slopes[1] > 0) and all(pool.has_floors for pool in scheme.pools)):
            return None
        weights, ranks = np.unique(np.append(0, slopes), return_inverse=True)
        own = weights, ranks[1:].reshape(slopes.shape), hinges.kinks[0]
        return cls(aggregation, scheme.first_stage, unit, scheme, None, 0.0, *own)

    def split(self, x: Array, amounts: Array) -> Filled:
        return self._pulled(x, amounts, self._band(x, amounts), self.ranks)

    def _pulled(self, x: Array, amounts: Array, pull: Array, slopes: Array | Indices) -> Filled:
        """Return the nearest split where a unit of loss costs `pull` times these slopes too."""
        widths = np.multiply(pull, slopes[1] - slopes[0], order="F")
        if not slopes[0].any():
            return Filled.by_priority(self.scheme, x, amounts, Gap(self.kinks, widths))
        lifts = np.multiply(pull, slopes[0], order="F")
        return Filled.by_priority(self.scheme, x, amounts, Gap(self.kinks + lifts, widths), lifts)

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        return self.split(x, amounts).slopes_within(self._band(x, amounts))

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        weights = self.weights[self.ranks]

        def residuals(pull: Array, rows: Indices) -> Array:
            return self.on(rows)._pulled(x[rows], amounts, pull[:, None], weights).residuals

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
        needs = x - least
        if self.ranks[0].any():  # gains count too, and one member may get all that is left
            pairs = zip(scheme.pools, floors, strict=True)
            left = sum(amounts[pool.budget] - own.sum(axis=1, keepdims=True) for pool, own in pairs)
            needs = np.abs(needs) + np.abs(left)
        largest = np.maximum(needs.max(axis=1, keepdims=True), np.abs(self.kinks).max())
        return 4 * largest + self.unit
