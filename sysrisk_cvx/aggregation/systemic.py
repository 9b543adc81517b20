"""Aggregations that weigh the system's joint loss against each institution's own."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation, columns_of, row_sums
from sysrisk_cvx.block import Form
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.loss import Linear, LossFunction, half_square, require_loss

_CANCELLED = 1e-15  # of the gross loss: a smaller net loss is rounding
_NEARLY_CANCELLED = 1e-12  # likewise: a larger one has its sign in any order of summation


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(Aggregation):
    """Λ(x) = Σ x_i + ½ Σ (x_i⁺)² + α Σ_{j<k} x_j⁺ x_k⁺, the loss C4 of Armenti et al.

    It has no unit parameter, so results depend on the unit of the losses.

    Parameters
    ----------
    systemic_weight : float
        The weight α ≥ 0 of joint losses. Λ is convex for α ≤ 1.

    Examples
    --------
    >>> Quadratic(0)([[1, -2, 3], [0, 1, -1]]).tolist()
    [7.0, 0.5]
    >>> Quadratic(0.5)([[1, -2, 3], [0, 1, -1]]).tolist()
    [8.5, 0.5]
    """

    systemic_weight: float

    strictly_increasing = True
    convex_if = "systemic_weight <= 1"

    def __post_init__(self) -> None:
        self._store(systemic_weight=checks.number(self.systemic_weight, "systemic_weight", least=0))

    @property
    def convex(self) -> bool:
        return self.systemic_weight <= 1

    @property
    def separable(self) -> bool:
        return self.systemic_weight == 0

    def value(self, x: Array) -> Array:
        alpha, losses = self.systemic_weight, np.maximum(x, 0)
        own = np.einsum("si,si->s", losses, losses)
        return row_sums(x) + ((1 - alpha) * own + alpha * row_sums(losses) ** 2) / 2

    def subgradient(self, x: Array) -> Array:
        alpha, losses = self.systemic_weight, np.maximum(x, 0)
        return 1 + (1 - alpha) * losses + (x > 0) * (alpha * row_sums(losses))[:, None]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        alpha, losing = self.systemic_weight, (x > 0).astype(float)
        losses = x * losing
        joint = row_sums(losses)
        values, slopes = row_sums(x) + alpha / 2 * joint**2, losing * (alpha * joint)[:, None]
        if alpha != 1:
            values += (1 - alpha) / 2 * np.einsum("si,si->s", losses, losses)
            slopes += (1 - alpha) * losses
        slopes += 1
        return values, slopes

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        alpha, losses = self.systemic_weight, cp.pos(z)
        total = cp.multiply(unit / scale, cp.sum(z, axis=1))
        if alpha < 1:
            total += (1 - alpha) * cp.sum(half_square(losses, unit, columns_of(scale, z)), axis=1)
        if alpha > 0:
            total += alpha * half_square(cp.sum(losses, axis=1), unit, scale)
        return Form(total)

    def _corners(self, count: int) -> Array:
        return np.zeros((1, count))

    def symmetric(self, members: Indices) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Aggregation):
    """Λ(x) = α h(Σ x_i) + (1 - α) Σ h(x_i), the losses C1 to C3 of Armenti et al.

    Parameters
    ----------
    loss : LossFunction
        The function h, from `sr.loss`.
    systemic_weight : float
        The weight α in [0, 1] of the system's net loss.

    Examples
    --------
    >>> from sysrisk_cvx import loss
    >>> Mixed(loss.Linear(2), 0.5)([[1, -2, 3], [0, 1, -1]]).tolist()
    [6.0, 1.0]
    >>> Mixed(loss.Quadratic(), 0)([[1, -2, 3], [0, 1, -1]]).tolist()
    [7.0, 0.5]
    >>> Mixed(loss.Exponential(0.5), 1)([[1, -2, 3], [0, 1, -1]]).round(3).tolist()
    [3.437, 0.0]
    """

    loss: LossFunction
    systemic_weight: float

    def __post_init__(self) -> None:
        require_loss(self.loss)
        alpha = checks.number(self.systemic_weight, "systemic_weight", least=0)
        if alpha > 1:
            raise InputError(f"systemic_weight must be at most 1, not {alpha:g}.")
        self._store(systemic_weight=alpha)

    @property
    def separable(self) -> bool:
        return self.systemic_weight == 0

    @property
    def piecewise_linear(self) -> bool:
        return self.loss.piecewise_linear

    @property
    def homogeneous(self) -> bool:
        return self.loss.homogeneous

    @property
    def strictly_increasing(self) -> bool:
        return self.loss.strictly_increasing

    @property
    def growth_rate(self) -> float:
        return self.loss.growth_rate

    # A part of weight 0 is left out, since it may overflow or add idle cones.

    def value(self, x: Array) -> Array:
        alpha, total = self.systemic_weight, np.zeros(len(x))
        if alpha > 0:
            total += alpha * self.loss.value(row_sums(x))
        if alpha < 1:
            total += (1 - alpha) * row_sums(self.loss.value(x))
        return total

    def subgradient(self, x: Array) -> Array:
        alpha, slopes = self.systemic_weight, np.zeros_like(x)
        if alpha > 0:
            slopes += alpha * self.loss.slope(net_losses(x))[:, None]
        if alpha < 1:
            slopes += (1 - alpha) * self.loss.slope(x)
        return slopes

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        alpha, parts = self.systemic_weight, []
        if alpha > 0:
            parts.append(self.loss.form(cp.sum(z, axis=1), unit, scale / alpha))
        if alpha < 1:
            own = self.loss.form(z, unit, columns_of(scale, z) / (1 - alpha))
            parts.append(cp.sum(own, axis=1))
        return Form(sum(parts))

    def _corners(self, count: int) -> Array | None:
        if self.separable and isinstance(self.loss, Linear):
            return np.zeros((1, count))
        return np.zeros((0, count)) if self.loss._smooth else None

    def _net_hinge(self) -> tuple[Aggregation, float]:
        alpha = self.systemic_weight
        if not (isinstance(self.loss, Linear) and 0 < alpha < 1):
            return self, 0.0
        return (1 - alpha) * Mixed(self.loss, 0), alpha * self.loss.beta

    def symmetric(self, members: Indices) -> bool:
        return True


def net_losses(x: Array) -> Array:
    """Return row sums that rounding, and so the order of columns, cannot push across 0."""
    total = row_sums(x)
    close = np.flatnonzero(np.abs(total) < _NEARLY_CANCELLED * row_sums(np.abs(x)))
    # A running sum rounds alike in whichever block of rows it is taken, and a product need not.
    net, gross = (np.cumsum(each, axis=1)[:, -1] for each in (x[close], np.abs(x[close])))
    total[close] = np.where(np.abs(net) <= _CANCELLED * gross, 0.0, net)
    return total
