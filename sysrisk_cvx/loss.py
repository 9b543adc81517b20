"""Loss functions h of one variable: convex, non-decreasing, and zero at zero.

They are the argument of `aggregation.Mixed` and of `risk.UtilityShortfall`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.block import Block
from sysrisk_cvx.errors import InputError

__all__ = ["Exponential", "Linear", "LossFunction", "Quadratic"]


class LossFunction(Block, ABC):
    """Base of the loss functions. Calling one evaluates it element by element."""

    _smooth = False  # whether the slope never jumps

    @property
    def piecewise_linear(self) -> bool:
        """Whether h is linear between kinks."""
        return False

    @property
    def homogeneous(self) -> bool:
        """Whether h(tx) = t h(x) for t > 0."""
        return False

    @property
    def strictly_increasing(self) -> bool:
        """Whether a larger loss always gives a larger value."""
        return True

    @property
    def infimum(self) -> float:
        """The limit of h for ever larger gains."""
        return -math.inf

    @property
    def growth_rate(self) -> float:
        """The α for which h grows like exp(αx); 0 if it grows more slowly."""
        return 0.0

    def __call__(self, losses: ArrayLike) -> Array:
        return self.value(checks.floats(losses, "losses"))

    @abstractmethod
    def value(self, x: Array) -> Array:
        """Return h(x)."""

    @abstractmethod
    def slope(self, x: Array) -> Array:
        """Return the left derivative of h at x."""

    @abstractmethod
    def form(self, x: cp.Expression, unit: float, scale: Any) -> cp.Expression:
        """Return h(unit · x) / scale in cvxpy; `scale` is a number or has the shape of x."""


@dataclass(frozen=True, eq=False, repr=False)
class Linear(LossFunction):
    """h(x) = β x⁺: losses count in proportion, gains not at all.

    Parameters
    ----------
    beta : float
        The slope β > 0.

    Examples
    --------
    >>> Linear(2)([-1, 3]).tolist()
    [0.0, 6.0]
    """

    beta: float

    piecewise_linear = True
    homogeneous = True
    strictly_increasing = False
    infimum = 0.0

    def __post_init__(self) -> None:
        self._store(beta=checks.number(self.beta, "beta", above=0))

    def value(self, x: Array) -> Array:
        return self.beta * np.maximum(x, 0)

    def slope(self, x: Array) -> Array:
        return np.where(x > 0, self.beta, 0.0)

    def form(self, x: cp.Expression, unit: float, scale: Any) -> cp.Expression:
        return cp.multiply(self.beta * unit / scale, cp.pos(x))


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(LossFunction):
    """h(x) = x + (x⁺)² / 2. It has no unit parameter, so results depend on the unit of x."""

    _smooth = True

    def value(self, x: Array) -> Array:
        return x + np.maximum(x, 0) ** 2 / 2

    def slope(self, x: Array) -> Array:
        return 1 + np.maximum(x, 0)

    def form(self, x: cp.Expression, unit: float, scale: Any) -> cp.Expression:
        return cp.multiply(unit / scale, x) + half_square(cp.pos(x), unit, scale)


@dataclass(frozen=True, eq=False, repr=False)
class Exponential(LossFunction):
    """h(x) = (exp(αx) - 1) / α.

    Parameters
    ----------
    alpha : float, default 1
        The risk aversion α > 0, per unit of loss.

    Examples
    --------
    >>> Exponential(0.5)([-1, 3]).round(3).tolist()
    [-0.787, 6.963]
    """

    alpha: float = 1.0

    _smooth = True

    def __post_init__(self) -> None:
        self._store(alpha=checks.number(self.alpha, "alpha", above=0))

    @property
    def infimum(self) -> float:
        return -1 / self.alpha

    @property
    def growth_rate(self) -> float:
        return self.alpha

    def value(self, x: Array) -> Array:
        return np.expm1(self.alpha * x) / self.alpha

    def slope(self, x: Array) -> Array:
        return np.exp(self.alpha * x)

    def form(self, x: cp.Expression, unit: float, scale: Any) -> cp.Expression:
        divisor = self.alpha * scale
        return cp.exp(self.alpha * unit * x - np.log(divisor)) - 1 / divisor


def half_square(x: cp.Expression, unit: float, scale: Any) -> cp.Expression:
    """Return (unit · x)² / (2 scale) for x ≥ 0, keeping the squared quantity near 1."""
    inner = np.maximum(1.0, unit / np.sqrt(2 * scale))
    return cp.multiply(unit**2 / (2 * scale * inner**2), cp.square(cp.multiply(inner, x)))


def require_loss(value: Any) -> LossFunction:
    """Refuse anything but a loss function."""
    if not isinstance(value, LossFunction):
        raise InputError(
            f"loss must be a loss function such as sr.loss.Quadratic(), not {checks.show(value)}."
        )
    return value
