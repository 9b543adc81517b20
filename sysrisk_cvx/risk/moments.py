"""Risk measures that are expectations and moments."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import ndtr

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.block import Form
from sysrisk_cvx.risk.base import RiskMeasure, tie_tolerance


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(RiskMeasure):
    """ρ(L) = E[L]."""

    homogeneous = True
    piecewise_linear = True
    strictly_increasing = True
    law_invariant = True
    linear = True

    def value(self, losses: Array, p: Array) -> float:
        return float(p @ losses)

    def values(self, losses: Array, p: Array) -> Array:
        return losses @ p

    def density(self, losses: Array, p: Array) -> Array:
        return np.ones(len(losses))

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return Form(p @ losses)


@dataclass(frozen=True, eq=False, repr=False)
class StandardDeviation(RiskMeasure):
    """ρ(L) = √E[(L - E[L])²], without a sample correction. It is not monotone."""

    monotone = False
    homogeneous = True

    def value(self, losses: Array, p: Array) -> float:
        return math.sqrt(p @ (losses - p @ losses) ** 2)

    def density(self, losses: Array, p: Array) -> Array:
        mean, deviation = p @ losses, self.value(losses, p)
        if deviation <= tie_tolerance(losses, mean):
            return np.zeros(len(losses))
        return (losses - mean) / deviation


@dataclass(frozen=True, eq=False, repr=False)
class MeanStd(RiskMeasure):
    """ρ(L) = E[L] + κ sd(L). It is not monotone for κ > 0.

    Parameters
    ----------
    kappa : float
        The loading κ ≥ 0.

    Examples
    --------
    >>> MeanStd(2)([1, 3])
    4.0
    """

    kappa: float

    homogeneous = True
    convex_if = "kappa is 0"

    def __post_init__(self) -> None:
        self._store(kappa=checks.number(self.kappa, "kappa", least=0))

    @property
    def monotone(self) -> bool:
        return self.kappa == 0

    def value(self, losses: Array, p: Array) -> float:
        return float(p @ losses) + self.kappa * StandardDeviation().value(losses, p)

    def density(self, losses: Array, p: Array) -> Array:
        return 1 + self.kappa * StandardDeviation().density(losses, p)

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return Form(p @ losses) if self.monotone else super().form(losses, p, scale)


@dataclass(frozen=True, eq=False, repr=False)
class CrisisProbability(RiskMeasure):
    """ρ(L) = E[Φ(β₀ + β₁ L⁺)] - Φ(β₀), Staum's excess probability of a crisis. It is not convex.

    Parameters
    ----------
    beta0 : float
        Φ(β₀) is the probability of a crisis without a loss; Φ is the standard normal law.
    beta1 : float
        The effect β₁ > 0 of a unit of loss.

    Examples
    --------
    >>> round(CrisisProbability(-2.5, 0.5)([-3, 5], [0.9, 0.1]), 4)
    0.0494
    """

    beta0: float
    beta1: float

    convex = False

    def __post_init__(self) -> None:
        self._store(
            beta0=checks.number(self.beta0, "beta0"),
            beta1=checks.number(self.beta1, "beta1", above=0),
        )

    def value(self, losses: Array, p: Array) -> float:
        return float(p @ (ndtr(self.beta0 + self.beta1 * np.maximum(losses, 0)) - ndtr(self.beta0)))

    def density(self, losses: Array, p: Array) -> Array:
        normal = np.exp(-((self.beta0 + self.beta1 * losses) ** 2) / 2) / math.sqrt(2 * math.pi)
        return self.beta1 * normal * (losses > tie_tolerance(losses, 0))
