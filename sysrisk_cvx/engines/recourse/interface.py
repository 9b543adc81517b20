"""The ways to evaluate the recourse function Q, and the choice among them."""

from dataclasses import dataclass

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.scheme import nests_of, partition_scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import InjectModel, lengths, structure
from sysrisk_cvx.engines.recourse import programs
from sysrisk_cvx.engines.recourse.base import Recourse, Response
from sysrisk_cvx.engines.recourse.cover import ByCover, PoolsByCover
from sysrisk_cvx.engines.recourse.filled import ByFilling
from sysrisk_cvx.engines.recourse.formulas import Formula, split_formula
from sysrisk_cvx.engines.recourse.networked import ByPivoting
from sysrisk_cvx.engines.recourse.networked_scheme import SchemeByPivoting
from sysrisk_cvx.engines.recourse.priority import ByPriority


def recourse_for(aggregation: Aggregation, model: InjectModel, unit: float) -> Recourse:
    """Return the cheapest way to evaluate Q. The user's own constraints play no part in it."""
    layout = model.layout
    if (scheme := model.scheme) is not None:
        even = all(aggregation.symmetric(nest.columns) for nest in nests_of(scheme.pools))
        filling = ByFilling.of(aggregation, scheme, unit)
        rewards_gains = (hinges := aggregation.hinges()) is not None and hinges.base.any()
        if even and (filling.stop == 0 or rewards_gains or not scheme.pools):
            return filling
        own = aggregation, scheme, unit
        uneven = not even and (ByCover.serving(*own) or SchemeByPivoting.serving(*own))
        return ByPriority.serving(*own) or uneven or filling
    if layout.states is not None:
        return NothingToChoose(aggregation, layout, unit)
    pools = np.flatnonzero(layout.sizes > 1).tolist()
    # A lone pool's formula gets the table as it stands, in whatever order its members are named.
    groups = layout.groups if len(layout.groups) > 1 else (np.sort(layout.groups[0]),)
    formulas = {g: f for g in pools if (f := split_formula(aggregation, layout, groups[g]))}
    if len(formulas) == len(pools):
        return ByFormula(aggregation, layout, unit, formulas)
    if (cover := aggregation.cover()) is not None:
        return PoolsByCover.around(aggregation, recourse_for(cover.of_excess, model, unit))
    return ByPivoting.serving(aggregation, layout, unit) or ByProgram(aggregation, layout, unit)


def is_quick(model: InjectModel) -> bool:
    """Return whether the scenarios come apart, and a pass over them is all NumPy."""
    aggregations = [condition.aggregation for condition in model.conditions]
    if not all(each.vectorised for each in aggregations):
        return False
    if model.scheme is None:
        formulas = (recourse_for(each, model, 1.0).by_formula for each in aggregations)
        return structure.obstacle(model) is None and all(formulas)
    first, *others = aggregations
    alike = all(other == first for other in others)
    together = (nest.columns for nest in nests_of(model.scheme.pools))
    filled = all(model.symmetric(own) or (alike and first.balance(own)) for own in together)
    filled = filled or (not others and recourse_for(first, model, 1.0).by_priority)
    few = model.scheme.size <= settings.MOST_STATE_AMOUNTS
    return filled and few and not model.scheme.couples_scenarios


class NothingToChoose(Recourse):
    """The amounts are the injections: Q = Λ(x - d), and ν = ξ."""

    def residuals(self, x: Array, amounts: Array) -> Array:
        return x - amounts

    def respond(self, x: Array, amounts: Array) -> Response:
        system, xi = self.aggregation.evaluate(x - amounts)
        return Response(system, xi, xi)


class ByProgram(Recourse):
    """A cone program finds the splits, for a block of rows at a time."""

    by_formula = quick_splits = False

    def residuals(self, x: Array, amounts: Array) -> Array:
        return programs.best_splits(self.aggregation, self.layout, self.unit, x, amounts, True)[0]

    def respond(self, x: Array, amounts: Array) -> Response:
        z, xi, nu = programs.best_splits(self.aggregation, self.layout, self.unit, x, amounts)
        return Response(self.aggregation.value(z), xi, nu)

    def values(self, x: Array, amounts: Array) -> Array:
        return self.respond(x, amounts).system

    def respond_least(self, x: Array, amounts: Array) -> Response:
        z, xi, nu = programs.best_splits(self.aggregation, self.layout, self.unit, x, amounts, True)
        return Response(self.aggregation.value(z), xi, nu)


@dataclass(frozen=True, eq=False)
class ByFormula(Recourse):
    """Each pool has a formula for its split."""

    formulas: dict[int, Formula]

    def residuals(self, x: Array, amounts: Array) -> Array:
        return self._split(x, amounts)[0]

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        filling = ByPriority.serving(self.aggregation, partition_scheme(self.layout), self.unit)
        search = filling.nearest_below if filling else super().nearest_below
        return search(x, amounts, ceiling)

    def respond(self, x: Array, amounts: Array) -> Response:
        return self._response(x, *self._split(x, amounts))

    def respond_least(self, x: Array, amounts: Array) -> Response:
        z, prices = self._split(x, amounts)
        system, xi, nu = self._response(x, z, prices)
        if not self.aggregation.separable or self.smooth:
            return Response(system, xi, nu)
        step = settings.AT_A_LIMIT * lengths([self.aggregation], self.unit)
        below = self.aggregation.subgradient(z - step)
        least = np.maximum(below, self._at_prices(x, z, below, nu, settings.AT_A_LIMIT * self.unit))
        # Only a kink lowers ξ. Nor may it rise, for a member that just fails to look floored.
        return Response(system, np.where(least < (1 - settings.LEAST_JUMP) * xi, least, xi), nu)

    def _split(self, x: Array, amounts: Array) -> tuple[Array, dict[int, Array | None]]:
        groups = self.layout.groups
        if len(groups) == 1:
            z, price = self.formulas[0](x, amounts[..., 0])
            return z, {0: price}
        x = np.asfortranarray(x)  # columns move as a whole
        z = np.empty_like(x)
        prices: dict[int, Array | None] = {}
        for g, group in enumerate(groups):
            if g in self.formulas:
                z[:, group], prices[g] = self.formulas[g](x[:, group], amounts[..., g])
            else:
                z[:, group[0]] = x[:, group[0]] - amounts[..., g]
        return z, prices

    def _response(self, x: Array, z: Array, prices: dict[int, Array | None]) -> Response:
        layout = self.layout
        system, xi = self.aggregation.evaluate(z)
        nu = xi[:, [group[0] for group in layout.groups]]
        for g, price in prices.items():
            nu[:, g] = self._steepest(x, z, xi, g) if price is None else price
        if any(price is not None for price in prices.values()):
            xi = self._at_prices(x, z, xi, nu, 0.0)
        return Response(system, xi, nu)

    def _steepest(self, x: Array, z: Array, xi: Array, g: int) -> Array:
        """Return ν: more capital would go to the steepest member that can take it."""
        group = self.layout.groups[g]
        slopes, upper = xi[:, group], self.layout.upper[group]
        if np.isfinite(upper).any():
            capped = z[:, group] <= x[:, group] - upper
            slopes = np.where(capped, slopes.min(axis=1)[:, None], slopes)
        return np.asfortranarray(slopes).max(axis=1)

    def _at_prices(self, x: Array, z: Array, slopes: Array, nu: Array, near: float) -> Array:
        """Give each free member its budget's price; at a kink, that is no one-sided slope."""
        layout = self.layout
        price = nu[:, layout.group_of]
        floored = layout.shares_budget & (z >= x - layout.lower - near)
        capped = layout.shares_budget & (z <= x - layout.upper + near)
        return np.clip(slopes, np.where(floored, 0, price), np.where(capped, np.inf, price))
