"""`ByPivoting` for a scheme of pools alone, as with shares or where networks differ by scenario."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.scheme import Duals, Scheme
from sysrisk_cvx.engines.recourse.base import Response, nearest_within
from sysrisk_cvx.engines.recourse.filled import ByFilling, LayeredResponse
from sysrisk_cvx.engines.recourse.networked import ByPivoting
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class SchemeByPivoting(ByFilling):
    """The amounts are the budgets of `pools` that partition the institutions, and spend all."""

    pools: ByPivoting
    asleep: bool = False

    by_priority = by_simplex = True

    @classmethod
    def serving(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self | None:
        """Return the recourse, if the scheme and Λ are of this kind."""
        pools, width = scheme.pools, scheme.width
        if [pool.budget for pool in pools] != list(range(scheme.size)) or scheme.couples_scenarios:
            return None
        groups = tuple(pool.members for pool in pools)
        varies = any(pool.keeps or any(bound.varies for bound in pool.bounds) for pool in pools)
        if varies or not np.array_equal(np.sort(np.concatenate(groups)), np.arange(width)):
            return None
        lower, upper, shares = np.zeros((3, width))
        for pool in pools:
            lower[pool.members], upper[pool.members] = pool.room(np.zeros((1, width)))
            shares[pool.members] = pool.shares
        layout = replace(scheme.first_stage, groups=groups, lower=lower, upper=upper)
        if (pivoting := ByPivoting.serving(aggregation, layout, unit, shares)) is None:
            return None
        return cls(aggregation, scheme.first_stage, unit, scheme, None, 0.0, pivoting)

    def on(self, rows: Any) -> Self:
        return replace(super().on(rows), pools=self.pools.on(rows))

    def for_sleepers(self) -> Self:
        return replace(self, asleep=True)

    def residuals(self, x: Array, amounts: Array) -> Array:
        return (self.pools.safe_residuals if self.asleep else self.pools.residuals)(x, amounts)

    def some_best(self, x: Array, amounts: Array) -> Array:
        """Only a start asks for this, and it needs no pivots."""
        return self.pools.safe_residuals(x, amounts)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        layout = replace(self.pools.layout, upper=self.pools.caps(amounts))
        best = self.pools.residuals(x, amounts)
        return nearest_within(self.aggregation, layout, self.unit, x, best, ceiling)

    def values(self, x: Array, amounts: Array) -> Array:
        return self.pools.values(x, amounts)

    def respond(self, x: Array, amounts: Array) -> Any:
        return self._layered(self.pools.respond(x, amounts), amounts)

    def respond_least(self, x: Array, amounts: Array) -> Any:
        return self._layered(self.pools.respond_least(x, amounts), amounts)

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        raise NumericalError("the budgets are not unique")  # a cone program then takes over

    def _layered(self, response: Response, amounts: Array) -> LayeredResponse:
        """Add the prices of the shares: what a member's slope has beyond its pool's."""
        system, xi, nu = response
        binding = self.pools.binding_shares(amounts) > 0
        beyond = np.maximum(xi - nu[:, self.pools.layout.group_of], 0) * binding
        pools = enumerate(self.scheme.pools)
        shares = {k: beyond[:, pool.members] for k, pool in pools if pool.has_shares}
        marginals = self.scheme.marginals(Duals(xi, nu, shares, {}))
        return LayeredResponse(system, xi, marginals, nu, shares)
