"""`ByPivoting` for a scheme that is just one pool, as on a network that differs by scenario."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.scheme import Duals, Scheme
from sysrisk_cvx.engines.recourse.base import Response
from sysrisk_cvx.engines.recourse.filled import ByFilling, LayeredResponse
from sysrisk_cvx.engines.recourse.networked import ByPivoting
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class SchemeByPivoting(ByFilling):
    """The only amount is the budget of the `pool`, which spends all of it."""

    pool: ByPivoting
    asleep: bool = False

    by_priority = True

    @classmethod
    def serving(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self | None:
        """Return the recourse, if the scheme and Λ are of this kind."""
        if scheme.size != 1 or len(scheme.pools) != 1 or scheme.couples_scenarios:
            return None
        (pool,) = scheme.pools
        varies = pool.keeps or pool.has_shares or any(bound.varies for bound in pool.bounds)
        if varies or not np.array_equal(pool.members, np.arange(scheme.width)):
            return None
        (lower,), (upper,) = pool.room(np.zeros((1, scheme.width)))
        layout = replace(scheme.first_stage, groups=(pool.members,), lower=lower, upper=upper)
        if (pivoting := ByPivoting.serving(aggregation, layout, unit)) is None:
            return None
        return cls(aggregation, scheme.first_stage, unit, scheme, None, 0.0, pivoting)

    def on(self, rows: Any) -> Self:
        return replace(super().on(rows), pool=self.pool.on(rows))

    def for_sleepers(self) -> Self:
        return replace(self, asleep=True)

    def residuals(self, x: Array, amounts: Array) -> Array:
        return (self.pool.safe_residuals if self.asleep else self.pool.residuals)(x, amounts)

    def some_best(self, x: Array, amounts: Array) -> Array:
        """Only a start asks for this, and it needs no pivots."""
        return self.pool.safe_residuals(x, amounts)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        return self.pool.nearest_below(x, amounts, ceiling)

    def values(self, x: Array, amounts: Array) -> Array:
        return self.pool.values(x, amounts)

    def respond(self, x: Array, amounts: Array) -> Any:
        return _layered(self.pool.respond(x, amounts))

    def respond_least(self, x: Array, amounts: Array) -> Any:
        return _layered(self.pool.respond_least(x, amounts))

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        raise NumericalError("the budget is not unique")  # a cone program then takes over


def _layered(response: Response) -> LayeredResponse:
    return LayeredResponse(*response, pools=response.nu, shares={})
