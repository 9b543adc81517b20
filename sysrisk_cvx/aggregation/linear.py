"""Piecewise-linear aggregations."""

from dataclasses import dataclass
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation, Hinges
from sysrisk_cvx.block import Form, rows_of


class _SeparableLinear(Aggregation):
    separable = True
    piecewise_linear = True

    def symmetric(self, members: Indices) -> bool:
        return self._equal_parameters(members)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(_SeparableLinear):
    """Λ(x) = Σ w_i x_i: one institution's gain offsets another's loss.

    Parameters
    ----------
    weights : float, sequence, dict or Series, default 1
        The weights w_i ≥ 0, one an institution.

    Examples
    --------
    >>> Sum([1, 2, 0.5])([[1, -2, 3], [0, 1, -1]]).tolist()
    [-1.5, 1.5]
    """

    weights: Any = 1.0

    per_institution: ClassVar = {"weights": {"least": 0}}
    homogeneous = True

    @property
    def strictly_increasing(self) -> bool:
        return bool(np.all(self.weights > 0))

    def value(self, x: Array) -> Array:
        return x @ self.weights

    def subgradient(self, x: Array) -> Array:
        return rows_of(self.weights, len(x))

    def hinges(self) -> Hinges:
        none = np.zeros((0, len(self.weights)))
        return Hinges(self.weights, none, none)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        return Form(cp.multiply(unit / scale, z @ self.weights))


@dataclass(frozen=True, eq=False, repr=False)
class Shortfall(_SeparableLinear):
    """Λ(x) = Σ w_i (x_i - b_i)⁺: only losses beyond each institution's buffer count.

    Parameters
    ----------
    threshold : float, sequence, dict or Series, default 0
        The loss b_i that each institution absorbs itself.
    weights : float, sequence, dict or Series, default 1
        The weights w_i ≥ 0.

    Examples
    --------
    >>> Shortfall(threshold=[0, 0.5, 1], weights=[1, 1, 2])([[1, -2, 3], [0, 1, -1]]).tolist()
    [5.0, 0.5]
    """

    threshold: Any = 0.0
    weights: Any = 1.0

    per_institution: ClassVar = {"threshold": {}, "weights": {"least": 0}}

    @property
    def homogeneous(self) -> bool:
        return bool(np.all(self.threshold == 0))

    def value(self, x: Array) -> Array:
        return np.maximum(x - self.threshold, 0) @ self.weights

    def subgradient(self, x: Array) -> Array:
        return (x > self.threshold) * self.weights

    def hinges(self) -> Hinges:
        return Hinges(0 * self.weights, self.threshold[None, :], self.weights[None, :])

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        excess = cp.pos(z - rows_of(self.threshold / unit, z.shape[0]))
        return Form(cp.multiply(unit / scale, excess @ self.weights))


@dataclass(frozen=True, eq=False, repr=False)
class GainLoss(_SeparableLinear):
    """Λ(x) = Σ a_i x_i⁺ - β_i (-x_i - v_i)⁺: gains beyond a threshold offset part of the losses.

    It is convex only where β_i = 0, or v_i = 0 and β_i ≤ a_i.

    Parameters
    ----------
    loss_weight : float, sequence, dict or Series, default 1
        The weights a_i ≥ 0 of losses.
    gain_weight : float, sequence, dict or Series, default 0.5
        The weights β_i ≥ 0 of gains.
    gain_threshold : float, sequence, dict or Series, default 0
        The gain v_i ≥ 0 that each institution keeps for itself.

    Examples
    --------
    >>> GainLoss([1, 1, 2], 0.5)([[1, -2, 3], [0, 1, -1]]).tolist()
    [6.0, 0.5]
    >>> GainLoss(gain_threshold=1)([[1, -2, 3], [0, 1, -1]]).tolist()
    [3.5, 1.0]
    """

    loss_weight: Any = 1.0
    gain_weight: Any = 0.5
    gain_threshold: Any = 0.0

    per_institution: ClassVar = {
        "loss_weight": {"least": 0},
        "gain_weight": {"least": 0},
        "gain_threshold": {"least": 0},
    }
    convex_if = "gain_weight is 0, or gain_threshold is 0 and gain_weight <= loss_weight"

    @property
    def convex(self) -> bool:
        return self.homogeneous and bool(np.all(self.gain_weight <= self.loss_weight))

    @property
    def homogeneous(self) -> bool:
        return bool(np.all(self.gain_weight * self.gain_threshold == 0))

    @property
    def strictly_increasing(self) -> bool:
        return self.convex and bool(np.all(self.gain_weight > 0))

    def value(self, x: Array) -> Array:
        gains = np.minimum(x + self.gain_threshold, 0)
        return np.maximum(x, 0) @ self.loss_weight + gains @ self.gain_weight

    def subgradient(self, x: Array) -> Array:
        return (x > 0) * self.loss_weight + (x <= -self.gain_threshold) * self.gain_weight

    def hinges(self) -> Hinges | None:
        jumps = (self.loss_weight - self.gain_weight)[None, :]
        return Hinges(self.gain_weight, 0 * jumps, jumps) if self.convex else None

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        total = z @ self.gain_weight + cp.pos(z) @ (self.loss_weight - self.gain_weight)
        return Form(cp.multiply(unit / scale, total))
