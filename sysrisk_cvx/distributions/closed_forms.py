"""Deterministic injections for Gaussian losses, in closed form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.labels import PerInstitution
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.distributions.normal import excess
from sysrisk_cvx.distributions.solution import Solution, shared_fields
from sysrisk_cvx.errors import InfeasibleError, InputError


@dataclass(frozen=True, eq=False, repr=False)
class ShortfallSolution(Solution):
    """A `Solution` with its derivatives. A column sum is the derivative of `risk`.

    Attributes
    ----------
    by_mean, by_std : DataFrame of shape (institutions, institutions)
        ∂m_i/∂μ_j and ∂m_i/∂σ_j, with the allocation m_i in the rows.
    by_bound : Series
        ∂m_i/∂bound.
    """

    by_mean: pd.DataFrame
    by_std: pd.DataFrame
    by_bound: pd.Series


@dataclass(frozen=True, eq=False, repr=False)
class ExponentialSolution(Solution):
    """A `Solution` split as m_i = individual_i + systemic_contribution.

    Attributes
    ----------
    individual : Series
        μ_i + σ_i², which does not depend on the other institution.
    systemic_contribution : float
        The part that both bear alike.
    contribution_by_std : Series
        Its derivative in each σ_i.
    contribution_by_correlation : float
        Its derivative in ρ.
    """

    individual: pd.Series
    systemic_contribution: float
    contribution_by_std: pd.Series
    contribution_by_correlation: float


def gaussian_shortfall(
    covariance: Any, bound: float, *, mean: PerInstitution = 0.0, threshold: PerInstitution = 0.0
) -> ShortfallSolution:
    """Minimise Σ m_i subject to Σ E[(X_i - m_i - b_i)⁺] ≤ bound, for Gaussian losses X.

    The solution is m_i = μ_i - b_i + σ_i z with φ(z) - z Φ(-z) = bound / Σ σ_i (Biagini et al.,
    2019, section 6.1). Correlations do not enter.

    Parameters
    ----------
    covariance : DataFrame or array of shape (institutions, institutions)
    bound : float
        The expected shortfall of capital that the system may keep, greater than 0.
    mean, threshold : float, sequence, dict or Series
        The expected losses μ, and the losses b that the institutions absorb.
    """
    matrix = inputs.covariance(covariance)
    centre = matrix.vector(mean, "mean") - matrix.vector(threshold, "threshold")
    std, index = matrix.std, matrix.labels
    if not std.any():
        raise InputError("covariance is 0. For certain losses use sr.FirstInject on one scenario.")
    z = excess_level(shortfall_bound(bound) / std.sum())
    tail = special.ndtr(-z)
    by_bound = -std / (std.sum() * tail)
    by_std = z * np.eye(len(std)) - by_bound[:, None] * excess(z)
    return ShortfallSolution(
        *shared_fields(centre + std * z, index, 1 / tail),
        by_mean=pd.DataFrame(np.eye(len(std)), index, index),
        by_std=pd.DataFrame(by_std, index, index),
        by_bound=pd.Series(by_bound, index, name="by_bound"),
    )


def gaussian_exponential(
    covariance: Any, systemic_weight: float, bound: float, *, mean: PerInstitution = 0.0
) -> ExponentialSolution:
    """Minimise m_1 + m_2 subject to E[Λ(X - m)] ≤ bound, for `CoupledExponential` and Gaussian X.

    The solution is m_i = μ_i + σ_i² + SRC, with the systemic risk contribution
    SRC = ½ log(1 + α exp(ρσ_1σ_2 - (σ_1² + σ_2²) / 2)) - ½ log((1 + bound)(1 + α))
    (Armenti et al., 2016, section 4.2).

    Parameters
    ----------
    covariance : DataFrame or array of shape (2, 2)
    systemic_weight : float
        The weight α ≥ 0 of joint losses.
    bound : float
        The most that E[Λ] may be, greater than -1.
    mean : float, sequence, dict or Series
        The expected losses μ.
    """
    matrix = inputs.covariance(covariance)
    std, rho, index = matrix.std, matrix.correlation, matrix.labels
    if len(index) != 2:
        raise InputError(
            f"covariance has {len(index)} institutions, but the closed form holds for 2. "
            "Use sr.FirstInject on scenarios from sr.distributions.gaussian."
        )
    alpha = checks.number(systemic_weight, "systemic_weight", least=0)
    if checks.number(bound, "bound") <= -1:
        raise InfeasibleError(f"The loss always exceeds -1, so the bound {bound:g} must be raised.")
    joint = alpha * math.exp(rho[0, 1] * std.prod() - std @ std / 2)
    systemic = (math.log1p(joint) - math.log1p(bound) - math.log1p(alpha)) / 2
    slope = joint / (1 + joint) / 2
    individual = matrix.vector(mean, "mean") + std**2
    return ExponentialSolution(
        *shared_fields(individual + systemic, index, 1 / (1 + bound)),
        individual=pd.Series(individual, index, name="individual"),
        systemic_contribution=systemic,
        contribution_by_std=pd.Series(slope * (rho[0, 1] * std[::-1] - std), index),
        contribution_by_correlation=float(slope * std.prod()),
    )


def shortfall_bound(bound: Any) -> float:
    """Return a bound on the expected shortfall of capital that Gaussian losses can meet."""
    if checks.number(bound, "bound") <= 0:
        raise InfeasibleError(
            f"Gaussian losses exceed any capital, so bound must be greater than 0, not {bound:g}."
        )
    return float(bound)


def excess_level(target: float) -> float:
    """Return the z at which a standard normal Z has E[(Z - z)⁺] = target."""
    return optimize.brentq(
        lambda z: excess(z) - target, -2 * target - 1, 40, xtol=1e-15, maxiter=500
    )
