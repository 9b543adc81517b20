"""The limit ρ_q(L) ≥ level on the probabilities q, for fixed losses L, as linear cuts.

Each function returns a g such that ρ ≥ level implies E[g] ≥ 0 under any probabilities, while
E_q[g] < 0 if ρ_q < level. Where g does not depend on q, the one cut is the whole limit.
"""

from functools import singledispatch

import numpy as np

from sysrisk_cvx import risk
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk.tail import quantile

#: A value at risk jumps to the level only once the tail has more than its share of probability.
#: This relative excess is well above the tolerance of a tilt.
QUANTILE_MARGIN = 1e-8
#: The step of a distortion's difference quotient, relative to the probability of the tail; near
#: the cube root of the rounding unit, where its two errors balance.
_DIFFERENCE_STEP = 1e-5
#: The least such step, and the least density whose logarithm is taken: both clear of rounding.
_LEAST_STEP, _LEAST_DENSITY = 1e-12, 1e-250


@singledispatch
def cut(measure: risk.RiskMeasure, losses: Array, q: Array, level: float) -> Array:
    """Return the cut at q."""
    raise InputError(
        f"{measure!r} cannot be steered by reweighting: it ignores the probabilities, or the "
        "least change that raises it is not known. Use an expectation, a value at risk, an "
        "expected shortfall, or a spectral, distortion, entropic, expectile or utility measure."
    )


@cut.register
def _expectation(measure: risk.Expectation, losses: Array, q: Array, level: float) -> Array:
    return losses - level


@cut.register
def _value_at_risk(measure: risk.ValueAtRisk, losses: Array, q: Array, level: float) -> Array:
    return (losses >= level).astype(float) - (1 - measure.level) * (1 + QUANTILE_MARGIN)


@cut.register
def _entropic(measure: risk.Entropic, losses: Array, q: Array, level: float) -> Array:
    return np.expm1(measure.theta * (losses - level))


@cut.register
def _expectile(measure: risk.Expectile, losses: Array, q: Array, level: float) -> Array:
    return np.where(losses > level, measure.level, 1 - measure.level) * (losses - level)


@cut.register
def _utility(measure: risk.UtilityShortfall, losses: Array, q: Array, level: float) -> Array:
    if measure.bound == measure.loss.infimum:  # the worst case, under another name
        return cut.dispatch(risk.RiskMeasure)(measure, losses, q, level)
    return measure.loss.value(losses - level) - measure.bound


@cut.register
def _shortfall(measure: risk.ExpectedShortfall, losses: Array, q: Array, level: float) -> Array:
    """ES is the least t + E[(L - t)⁺] / (1 - α) over t, so each t gives a cut."""
    edge = quantile(losses, q, measure.level) if measure.level else losses.min()
    return edge + np.maximum(losses - edge, 0) / (1 - measure.level) - level


@cut.register
def _spectral(measure: risk.Spectral, losses: Array, q: Array, level: float) -> Array:
    tails = zip(measure.weights, map(risk.ExpectedShortfall, measure.levels), strict=True)
    return sum((w * cut(tail, losses, q, level) for w, tail in tails), np.zeros(len(losses)))


@cut.register
def _entropic_var(
    measure: risk.EntropicValueAtRisk, losses: Array, q: Array, level: float
) -> Array:
    """EVaR ≥ level means E[exp(θ(L - level))] ≥ 1 - α for all θ. The density shows q's own θ."""
    live = losses[q > 0]
    density = measure.density(live, q[q > 0])
    seen = density > _LEAST_DENSITY
    if not np.ptp(live[seen]):  # θ is infinite, and the measure is the worst case
        return (losses >= level).astype(float) - (1 - measure.level)
    theta = np.ptp(np.log(density[seen])) / np.ptp(live[seen])
    return np.exp(theta * (losses - level)) - (1 - measure.level)


@cut.register
def _distortion(measure: risk.Distortion, losses: Array, q: Array, level: float) -> Array:
    """ρ = max L - ∫ D(F(l)) dl is concave in the probabilities, so its tangent is a cut."""
    if not measure.convex:
        return cut.dispatch(risk.RiskMeasure)(measure, losses, q, level)
    values, ranks = np.unique(losses, return_inverse=True)
    below = np.minimum(np.cumsum(np.bincount(ranks, q))[:-1], 1)
    step = _DIFFERENCE_STEP * (1 - below) + _LEAST_STEP
    left, right = np.maximum(below - step, 0), np.minimum(below + step, 1)
    slopes = (measure._distort(right) - measure._distort(left)) / (right - left)
    influence = np.append(0, np.cumsum(slopes * np.diff(values)))[ranks]
    return measure(losses, q) + influence - q @ influence - level
