"""What an engine hands over for certification."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.model import InjectModel


class Rows(NamedTuple):
    """Some rows of the scenario-sized tables: Y, ξ and ν."""

    injections: Array
    densities: Array
    budget_densities: Array

    def part(self, x: Array, rows: slice) -> "Rows":
        """Serve as `Answer.rows`, for tables that are held whole."""
        return Rows(*(table[rows] for table in self))


class Prices(NamedTuple):
    """The change in risk per unit of each limit; for a user's constraint, of each entry."""

    acceptance: Array
    lower: Array
    upper: Array
    constraints: dict[int, Array]

    def named(self, model: InjectModel) -> dict[str, float]:
        """Return the prices of the limits that exist, under their public names."""
        named = {c.name: price for c, price in zip(model.conditions, self.acceptance, strict=True)}
        for side in ("lower", "upper"):
            for i in np.flatnonzero(np.isfinite(getattr(model.layout, side))):
                named[f"{side}[{model.scenarios.institutions[i]}]"] = getattr(self, side)[i]
        return named | {f"constraints[{k}]": price.sum() for k, price in self.constraints.items()}


@dataclass(frozen=True)
class Answer:
    """A candidate solution of a first-inject model.

    Attributes
    ----------
    budgets, prices
        The primal budgets and the multipliers of the limits.
    rows
        Gives the tables for a slice of scenarios and its losses, so that none need be held whole.
    weights
        For each condition, its price times the density of its ρ: ξ = Σ_k weights_k · ∂Λ_k.
    penalty
        α as the multipliers give it; the dual value is Σ E[ξ X] - α.
    doubt
        How much the multipliers' failure to be exactly feasible could take off the dual value.
    unit, scales
        The sizes against which errors in money and in each system loss are measured.
    """

    budgets: Array
    prices: Prices
    rows: Callable[[Array, slice], Rows]
    weights: tuple[Array, ...]
    penalty: float
    doubt: float
    unit: float
    scales: Array
    method: str
    solver: str

    def table(self, model: InjectModel, name: str) -> Array:
        """Return one of the tables of `Rows`, whole."""
        tables, width = self.rows, len(model.layout.lower)
        width = len(self.budgets) if name == "budget_densities" else width
        return model.collect(lambda x, rows: getattr(tables(x, rows), name), width)
