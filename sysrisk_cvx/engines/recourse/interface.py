"""The recourse function, and the ways to evaluate it.

    Q(d, x) = min { Λ(x - y) : the splits y that the amounts d and the limits allow }

Q is convex. Its slopes are ξ = ∂Q/∂x and ν = -∂Q/∂d, the multiplier of the budget equation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import InjectModel, lengths, structure
from sysrisk_cvx.engines.recourse import programs
from sysrisk_cvx.engines.recourse.balanced import balanced_below
from sysrisk_cvx.engines.recourse.formulas import Formula, split_formula


class Response(NamedTuple):
    """Q of each row, with its slopes ξ and ν."""

    system: Array
    xi: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class Recourse(ABC):
    """Q for one aggregation. The methods take rows of losses, and amounts by row or for all."""

    aggregation: Aggregation
    layout: Layout
    unit: float

    #: Whether the splits come from NumPy, and so are exact to rounding.
    by_formula = True

    @abstractmethod
    def residuals(self, x: Array, amounts: Array) -> Array:
        """Return x - y for the best split y; if several are best, for the one nearest to x."""

    @abstractmethod
    def respond(self, x: Array, amounts: Array) -> Response:
        """Return Q with its slopes."""

    def values(self, x: Array, amounts: Array) -> Array:
        """Return Q."""
        return self.aggregation.value(self.residuals(x, amounts))

    def respond_least(self, x: Array, amounts: Array) -> Response:
        """Like `respond`, with the least ξ that goes with each ν."""
        return self.respond(x, amounts)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        """Return x - y for the nearest split y whose system loss is at most `ceiling`."""
        balanced = all(map(self.aggregation.balance, self.layout.groups))
        search = balanced_below if balanced else programs.nearest_below
        best = self.residuals(x, amounts)
        return search(self.aggregation, self.layout, self.unit, x, best, ceiling)


def recourse_for(aggregation: Aggregation, layout: Layout, unit: float) -> Recourse:
    """Return the cheapest way to evaluate Q. The user's own constraints play no part in it."""
    if layout.states is not None:
        return NothingToChoose(aggregation, layout, unit)
    pools = np.flatnonzero(layout.sizes > 1).tolist()
    formulas = {g: f for g in pools if (f := split_formula(aggregation, layout, layout.groups[g]))}
    if len(formulas) == len(pools):
        return ByFormula(aggregation, layout, unit, formulas)
    return ByProgram(aggregation, layout, unit)


def is_smooth(aggregation: Aggregation, count: int) -> bool:
    """Return whether Λ is known to have no kink, and so Q none either."""
    corners = aggregation._corners(count)
    return corners is not None and not len(corners)


def is_quick(model: InjectModel) -> bool:
    """Return whether the scenarios come apart, and a pass over them is all NumPy."""
    aggregations = [condition.aggregation for condition in model.conditions]
    formulas = (recourse_for(each, model.layout, 1.0).by_formula for each in aggregations)
    vectorised = (each.vectorised for each in aggregations)
    return structure.obstacle(model) is None and all(vectorised) and all(formulas)


class NothingToChoose(Recourse):
    """The amounts are the injections: Q = Λ(x - d), and ν = ξ."""

    def residuals(self, x: Array, amounts: Array) -> Array:
        return x - amounts

    def respond(self, x: Array, amounts: Array) -> Response:
        system, xi = self.aggregation.evaluate(x - amounts)
        return Response(system, xi, xi)


class ByProgram(Recourse):
    """A cone program finds the splits, for a block of rows at a time."""

    by_formula = False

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

    def respond(self, x: Array, amounts: Array) -> Response:
        return self._response(x, *self._split(x, amounts))

    def respond_least(self, x: Array, amounts: Array) -> Response:
        z, prices = self._split(x, amounts)
        system, xi, nu = self._response(x, z, prices)
        if not self.aggregation.separable or is_smooth(self.aggregation, x.shape[1]):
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
