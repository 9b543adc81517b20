"""Risk measures from the cumulant generating function, evaluated in the log domain."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.roots import falling_root
from sysrisk_cvx.block import Form
from sysrisk_cvx.risk.base import RiskMeasure
from sysrisk_cvx.risk.stress import WorstCase

_ROUNDING = 1e-14  # of log θ
_LARGEST_LOG_THETA = 256  # beyond it, only the worst scenario has any weight
_REACHED = 1e-12  # a radius that is short of the worst scenario by less is so by rounding


@dataclass(frozen=True, eq=False, repr=False)
class Entropic(RiskMeasure):
    """ρ(L) = log E[exp(θL)] / θ.

    Parameters
    ----------
    theta : float
        The risk aversion θ > 0, per unit of system loss.

    Examples
    --------
    >>> round(Entropic(0.5)([1, 2, 3, 10]), 3)
    7.343
    """

    theta: float

    strictly_increasing = True
    law_invariant = True

    def __post_init__(self) -> None:
        self._store(theta=checks.number(self.theta, "theta", above=0))

    def value(self, losses: Array, p: Array) -> float:
        worst = float(losses.max())
        return worst + _log_mean_exp(self.theta * (losses - worst), p) / self.theta

    def density(self, losses: Array, p: Array) -> Array:
        tilt = np.exp(self.theta * (losses - losses.max()))
        return tilt / (p @ tilt)

    def _curvature(self, losses: Array, p: Array, moves: Array) -> Array:
        return self.theta * _covariance(moves, p * self.density(losses, p))

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        theta, level = self.theta * scale, cp.Variable()
        # A weight of √p on each side of the exponential keeps rare scenarios in range.
        inner = np.sqrt(p / p.max())
        return Form(level, [(p / inner) @ cp.exp(theta * (losses - level) + np.log(inner)) <= 1])


@dataclass(frozen=True, eq=False, repr=False)
class EntropicValueAtRisk(RiskMeasure):
    """ρ(L) = inf_{θ>0} {log E[exp(θL)] - log(1 - level)} / θ, between ES and the worst case.

    Parameters
    ----------
    level : float
        The confidence level, like 0.95.

    Examples
    --------
    >>> round(EntropicValueAtRisk(0.5)([1, 2, 3, 10]), 3)
    8.506
    """

    level: float

    homogeneous = True
    law_invariant = True

    def __post_init__(self) -> None:
        self._store(level=checks.level(self.level))

    @property
    def radius(self) -> float:
        """-log(1 - level): ρ is the largest mean within this relative entropy of p."""
        return -math.log1p(-self.level)

    def value(self, losses: Array, p: Array) -> float:
        theta = aversion(losses, p, self.radius)
        if theta == math.inf:
            return float(losses.max())
        return Entropic(theta).value(losses, p) + self.radius / theta

    def density(self, losses: Array, p: Array) -> Array:
        return tilted(losses, p, self.radius)

    def _curvature(self, losses: Array, p: Array, moves: Array) -> Array | None:
        """θ adjusts, which takes out of the moves what a rescaling of the losses explains."""
        theta = aversion(losses, p, self.radius)
        if not 0 < theta < math.inf:
            return None
        q = p * Entropic(theta).density(losses, p)
        centred = losses - q @ losses
        explained = np.outer(centred, (q * centred) @ moves / (q @ centred**2))
        return theta * _covariance(moves - explained, q)

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return largest_mean(losses, p, self.radius)


def tilted(losses: Array, p: Array, radius: float) -> Array:
    """Return q / p for the q with the largest mean loss within this relative entropy of p."""
    theta = aversion(losses, p, radius)
    return (WorstCase() if theta == math.inf else Entropic(theta)).density(losses, p)


def largest_mean(losses: cp.Expression, p: Array, radius: float) -> Form:
    """Return the largest mean of affine losses within this relative entropy of p."""
    level, tolerance, terms = cp.Variable(), cp.Variable(), cp.Variable(len(p))
    inner = np.sqrt(p / p.max())
    exponent = losses - level + tolerance * np.log(inner)
    cone = cp.ExpCone(exponent, tolerance * np.ones(len(p)), terms)
    return Form(level + radius * tolerance, [cone, (p / inner) @ terms <= tolerance])


def aversion(losses: Array, p: Array, radius: float) -> float:
    """Return the θ at which q ∝ p exp(θL) has this relative entropy to p, or infinity."""
    if math.log(WorstCase().density(losses, p).max()) <= radius + _REACHED:
        return math.inf
    spread = float(np.ptp(losses))
    below = (losses - losses.max()) / spread
    theta = spending(lambda theta: theta * below, p, radius)
    return theta / spread


def spending(exponent_at: Callable[[float], Array], p: Array, radius: float) -> float:
    """Return the θ at which q ∝ p exp(exponent_at(θ)) has this relative entropy, or infinity.

    The exponents are at most 0, and the entropy rises with θ.
    """

    def unspent(log_theta: float) -> float:
        exponent = exponent_at(math.exp(log_theta))
        tilt = p * np.exp(exponent)
        return radius - (tilt @ exponent / tilt.sum() - _log_mean_exp(exponent, p))

    root = falling_root(unspent, 0.0, 1.0, _ROUNDING, _LARGEST_LOG_THETA)
    return math.inf if root is None else math.exp(root)


def _covariance(table: Array, q: Array) -> Array:
    deviations = np.sqrt(q)[:, None] * (table - q @ table)
    return deviations.T @ deviations


def _log_mean_exp(exponent: Array, p: Array) -> float:
    """Return log E[exp(exponent)] for exponents ≤ 0, to full precision also near 0."""
    mean = float(p @ np.exp(exponent))
    return math.log(mean) if mean < 0.5 else math.log1p(p @ np.expm1(exponent))
