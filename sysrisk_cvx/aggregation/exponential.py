"""Aggregations that grow exponentially. Their forms carry weights and scale in the exponent."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation, Balance, Compounding, columns_of, row_sums
from sysrisk_cvx.block import Form, rows_of
from sysrisk_cvx.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Exponential(Aggregation):
    """Λ(x) = Σ w_i exp(α_i x_i), as in section 7 of Biagini et al. (2019).

    Parameters
    ----------
    alpha : float, sequence, dict or Series
        The risk aversions α_i > 0, per unit of loss.
    weights : float, sequence, dict or Series, default 1
        The weights w_i > 0. With w_i = 1 / α_i, Λ is in the unit of the losses.

    Examples
    --------
    >>> Exponential([0.5, 1, 1], weights=[2, 1, 1])([[0, 0, 0], [2, 0, 0]]).round(3).tolist()
    [4.0, 7.437]
    """

    alpha: Any
    weights: Any = 1.0

    per_institution: ClassVar = {"alpha": {"above": 0}, "weights": {"above": 0}}
    separable = True
    strictly_increasing = True

    @property
    def growth_rate(self) -> float:
        return float(np.max(self.alpha))

    @property
    def growth_rates(self) -> Array:
        return self.alpha

    def value(self, x: Array) -> Array:
        return np.exp(x * self.alpha) @ self.weights

    def subgradient(self, x: Array) -> Array:
        return np.exp(x * self.alpha) * (self.weights * self.alpha)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        terms = np.exp(x * self.alpha)
        return terms @ self.weights, terms * (self.weights * self.alpha)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        exponent = cp.multiply(rows_of(self.alpha * unit, z.shape[0]), z)
        return Form(cp.sum(cp.exp(exponent + np.log(self.weights / scale[:, None])), axis=1))

    def symmetric(self, members: Indices) -> bool:
        return self._equal_parameters(members)

    def _corners(self, count: int) -> Array:
        return np.zeros((0, count))

    def balance(self, members: Indices) -> Balance:
        alpha = self.alpha[members]
        return Balance(-np.log(self.weights[members] * alpha) / alpha, 1 / alpha)

    def penalty_weights(self, count: int) -> Array:
        return (1 / self.alpha) / np.sum(1 / self.alpha)


@dataclass(frozen=True, eq=False, repr=False)
class CoupledExponential(Aggregation):
    """Λ(x) = (½ Σ exp(2x_i) + α Σ_{j<k} exp(x_j + x_k)) / (1 + α) - 1.

    It has no unit parameter, so results depend on the unit of the losses.

    Parameters
    ----------
    systemic_weight : float
        The weight α ≥ 0 of joint losses.

    Examples
    --------
    >>> CoupledExponential(0)([[0, 0], [1, 0]]).round(3).tolist()
    [0.0, 3.195]
    >>> CoupledExponential(1.5)([[0, 0], [1, 0]]).round(3).tolist()
    [0.0, 2.309]
    """

    systemic_weight: float

    strictly_increasing = True
    growth_rate = 2.0

    def __post_init__(self) -> None:
        self._store(systemic_weight=checks.number(self.systemic_weight, "systemic_weight", least=0))

    @property
    def separable(self) -> bool:
        return self.systemic_weight == 0

    def value(self, x: Array) -> Array:
        return row_sums(self.subgradient(x)) / 2 - 1

    def subgradient(self, x: Array) -> Array:
        alpha, e = self.systemic_weight, np.exp(x)
        if alpha == 0:
            return e * e
        return e * ((1 - alpha) * e + alpha * row_sums(e)[:, None]) / (1 + alpha)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        alpha, count = self.systemic_weight, z.shape[1]
        first, second = np.triu_indices(count) if alpha else (np.arange(count),) * 2
        pairs = np.eye(count)[:, first] + np.eye(count)[:, second]
        weights = np.where(first == second, 0.5, alpha) / (1 + alpha)
        terms = cp.exp(z @ (unit * pairs) + np.log(weights / scale[:, None]))
        return Form(cp.sum(terms, axis=1) - 1 / scale)

    def _corners(self, count: int) -> Array:
        return np.zeros((0, count))

    def symmetric(self, members: Indices) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class CriticalNodes(Aggregation):
    """Λ(x) = exp(γ Σ_{critical} x_i⁺) - 1 + Σ_{others} x_i⁺.

    Parameters
    ----------
    nodes : list of labels
        The critical institutions.
    gamma : float
        The rate γ > 0 at which their losses compound, per unit of loss.

    Examples
    --------
    >>> CriticalNodes([0, 1], gamma=0.5)([[1, -2, 3], [0, 1, -1]]).round(3).tolist()
    [3.649, 0.649]
    """

    nodes: Any
    gamma: float
    _critical: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        nodes = labels.label_list(self.nodes, "nodes")
        if not nodes:
            raise InputError("nodes is empty. Name a critical institution, or use Shortfall().")
        labels.require_unique(pd.Index(nodes), "nodes")
        self._store(nodes=nodes, gamma=checks.number(self.gamma, "gamma", above=0))

    @property
    def growth_rate(self) -> float:
        return self.gamma

    @property
    def growth_rates(self) -> Array | float:
        return self.gamma if self._critical is None else self.gamma * self._critical

    def bind(self, institutions: pd.Index) -> Self:
        critical = np.zeros(len(institutions))
        critical[labels.positions(self.nodes, institutions, "nodes")] = 1
        return self._with(_critical=critical)

    def value(self, x: Array) -> Array:
        losses = np.maximum(x, 0)
        return np.expm1(self.gamma * (losses @ self._critical)) + losses @ (1 - self._critical)

    def subgradient(self, x: Array) -> Array:
        steep = self.gamma * np.exp(self.gamma * (np.maximum(x, 0) @ self._critical))
        return np.where(x > 0, np.where(self._critical > 0, steep[:, None], 1.0), 0.0)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        losses = cp.pos(z)
        critical = cp.exp(losses @ (self.gamma * unit * self._critical) - np.log(scale))
        others = cp.multiply(unit / columns_of(scale, z), losses) @ (1 - self._critical)
        return Form(critical - 1 / scale + others)

    def symmetric(self, members: Indices) -> bool:
        return bool(np.ptp(self._critical[members]) == 0)

    def _corners(self, count: int) -> Array:
        return np.zeros((1, count))

    def compounding(self, members: Indices) -> Compounding | None:
        inner = self._critical[members] > 0
        return Compounding(inner, self.gamma) if inner.sum() == self._critical.sum() else None
