"""What an engine hands over for certification."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.model.table import InjectModel


class Rows(NamedTuple):
    """Some rows of the scenario-sized tables: Y, ξ and ν."""

    injections: Array
    densities: Array
    budget_densities: Array

    def part(self, x: Array, rows: slice | Indices) -> "Rows":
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
    amounts, budgets, prices
        The first-stage amounts, their budgets, and the multipliers of the limits.
    rows
        Gives the tables for some scenarios and their losses, so that none need be held whole.
    weights
        For each condition, its price times the density of its ρ: ξ = Σ_k weights_k · ∂Λ_k.
    penalty
        α as the multipliers give it; the dual value is Σ E[ξ X] - α.
    dual_error
        How much the multipliers' failure to be exactly feasible could take off the dual value.
    unit, scales
        The sizes against which errors in money and in each system loss are measured.
    """

    amounts: Array
    budgets: Array
    prices: Prices
    rows: Callable[[Array, Any], Rows]
    weights: tuple[Array, ...]
    penalty: float
    dual_error: float
    unit: float
    scales: Array
    method: str
    solver: str

    def table(self, model: InjectModel, name: str) -> Array:
        """Return one of the tables of `Rows`, whole."""
        tables, width = self.rows, len(model.layout.lower)
        width = len(self.budgets) if name == "budget_densities" else width
        return model.collect(lambda x, rows: getattr(tables(x, rows), name), width)


class Optimum(Protocol):
    """An optimal point of a model, before the tie rules have chosen among all such points."""

    @property
    def amounts(self) -> Array:
        """The first-stage amounts."""

    @property
    def systems(self) -> list[Array]:
        """For each condition, the system loss of each scenario."""

    def answer(self) -> Answer:
        """Apply the tie rules, and return the tables and the prices."""


def snapped(values: Array, lower: Array, upper: Array, near: float | Array) -> Array:
    """Put values that are at a limit, but for the solver's last digits, exactly on it."""
    values = np.where(values - lower < near, lower, values)
    return np.where(upper - values < near, upper, values)


def probability_densities(table: Array, means: Array, noise: float) -> Array:
    """Divide each column by its mean; one with no mass to speak of becomes the constant 1."""
    if np.all(np.abs(means) > noise):
        return table / means
    return np.divide(table, means, out=np.ones(table.shape), where=np.abs(means) > noise)


def per_probability(mass: Array, p: Array) -> Array:
    """Return the densities of a table of masses; 0 in a row of probability 0."""
    return np.divide(mass, p[:, None], out=np.zeros(mass.shape), where=p[:, None] > 0)
