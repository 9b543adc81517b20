"""What each scenario makes of given budgets: its best split, system loss and slopes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines.decomposition.formulas import Formula, split_formula
from sysrisk_cvx.engines.scaling import lengths
from sysrisk_cvx.engines.splits import best_splits


class Response(NamedTuple):
    """The system loss L of each row, with ∂L/∂X as `xi` and -∂L/∂budget as `nu`."""

    system: Array
    xi: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class Recourse:
    """The best splits under one aggregation.

    The methods take `amounts`: the budgets, for all rows or by row. Where the split is not free to
    follow the scenario, they are the injections themselves and there is nothing to choose.
    """

    aggregation: Aggregation
    layout: Layout
    unit: float
    formulas: dict[int, Formula] | None

    @classmethod
    def of(cls, aggregation: Aggregation, layout: Layout, unit: float) -> Self:
        """Return the recourse, with a formula for each pool if there is one for all of them."""
        pools = [] if layout.states is not None else np.flatnonzero(layout.sizes > 1).tolist()
        found = {g: split_formula(aggregation, layout, layout.groups[g]) for g in pools}
        formulas = {g: formula for g, formula in found.items() if formula is not None}
        return cls(aggregation, layout, unit, formulas if len(formulas) == len(pools) else None)

    @property
    def vectorised(self) -> bool:
        """Whether formulas give the splits, so that no program is solved for them."""
        return self.formulas is not None

    def residuals(self, x: Array, amounts: Array) -> Array:
        """Return X - Y for the best split Y; if several are best, for the one nearest to X."""
        if self.formulas is None:
            return best_splits(self.aggregation, self.layout, self.unit, x, amounts, nearest=True)[
                0
            ]
        return self._by_formula(x, amounts)[0]

    def values(self, x: Array, amounts: Array) -> Array:
        """Return the least system loss of each row."""
        if self.formulas is None:
            return self.respond(x, amounts).system
        return self.aggregation.value(self._by_formula(x, amounts)[0])

    def respond(self, x: Array, amounts: Array) -> Response:
        """Return the least system loss of each row, with its slopes."""
        layout = self.layout
        if self.formulas is None:
            z, xi, nu = best_splits(self.aggregation, layout, self.unit, x, amounts)
            return Response(self.aggregation.value(z), xi, nu)
        z, prices = self._by_formula(x, amounts)
        system, xi = self.aggregation.evaluate(z)
        if not self.formulas:
            return Response(system, xi, xi)
        nu = xi[:, [group[0] for group in layout.groups]]
        for g, price in prices.items():
            if price is None:  # more capital would go to the steepest member that can take it
                group = layout.groups[g]
                slopes, capped = xi[:, group], z[:, group] <= x[:, group] - layout.upper[group]
                if capped.any():
                    slopes = np.where(capped, slopes.min(axis=1)[:, None], slopes)
                nu[:, g] = np.asfortranarray(slopes).max(axis=1)
            else:
                nu[:, g] = price
        if any(price is not None for price in prices.values()):
            xi = self._at_prices(x, z, xi, nu, 0.0)
        return Response(system, xi, nu)

    def least_slopes(self, x: Array, amounts: Array, xi: Array, nu: Array) -> Array:
        """Return the least ξ that goes with ν at these amounts, where `xi` is one that does."""
        if not (self.formulas and self.aggregation.separable):
            return xi
        z, near = self._by_formula(x, amounts)[0], 1e-9 * self.unit
        below = self.aggregation.subgradient(z - 1e-9 * lengths([self.aggregation], self.unit))
        least = np.maximum(below, self._at_prices(x, z, below, nu, near))
        # Only a kink lowers ξ. Nor may it rise, for a member that just fails to look floored.
        return np.where(least < (1 - 1e-7) * xi, least, xi)

    def _at_prices(self, x: Array, z: Array, slopes: Array, nu: Array, near: float) -> Array:
        """Give each free member its budget's price; at a kink, that is no one-sided slope."""
        layout = self.layout
        price, pooled = nu[:, layout.group_of], layout.shares_budget
        floored, capped = z >= x - layout.lower - near, z <= x - layout.upper + near
        least, most = np.where(floored & pooled, 0, price), np.where(capped & pooled, np.inf, price)
        return np.clip(slopes, least, most)

    def _by_formula(self, x: Array, amounts: Array) -> tuple[Array, dict[int, Array | None]]:
        if not self.formulas:
            return x - amounts, {}
        prices: dict[int, Array | None] = {}
        groups, x = self.layout.groups, np.asfortranarray(x)  # columns move as a whole
        z = np.empty_like(x)
        for g in np.flatnonzero(self.layout.sizes == 1).tolist():
            z[:, groups[g][0]] = x[:, groups[g][0]] - amounts[..., g]
        for g, formula in self.formulas.items():
            z[:, groups[g]], prices[g] = formula(x[:, groups[g]], amounts[..., g])
        return z, prices
