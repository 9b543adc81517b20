"""Random blocks for the stress run, each beside its formula, written anew from the definition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import logsumexp

from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import loss, risk

#: These have no unit parameter, so their losses are drawn near 1.
UNIT_BOUND = ("quadratic", "mixed-quadratic", "coupled", "combination")
AGGREGATIONS = (
    *("sum", "shortfall", "shortfall", "shortfall-weighted", "shortfall-weighted", "gain-loss"),
    *("exponential", "exponential-own", "mixed-linear", "mixed-exponential", "critical"),
    *("custom", "contagion", *UNIT_BOUND),
)
RISKS = (
    *("expectation", "expectation", "worst", "shortfall", "shortfall", "shortfall", "entropic"),
    *("evar", "expectile", "spectral", "distortion", "utility", "stress", "views"),
)


class Pair(NamedTuple):
    """A block of the package, and a function that should have the same values."""

    block: Any
    formula: Callable


def plus(x):
    return np.maximum(x, 0)


def aggregation(name, rng, x, sizes):
    """Return an aggregation that suits losses x, whose columns have these sizes."""
    n, share = len(sizes), rng.choice([0, 0.3, 0.7, 1])
    weights, buffers = rng.uniform(0.5, 2, n), rng.uniform(-0.5, 1, n) * sizes
    # Exponents reach 20 in the worst scenario, at most.
    rates = np.minimum(rng.uniform(0.3, 2, n) / sizes, 20 / np.maximum(np.abs(x).max(0), sizes))
    rate = min(rates.min(), 20 / max(np.abs(x).sum(axis=1).max(), sizes.max()))

    def mixed(block, h):
        def formula(z):
            return share * h(z.sum(axis=1)) + (1 - share) * h(z).sum(axis=1)

        return Pair(agg.Mixed(block, share), formula)

    def over_pairs(terms):
        first, second = np.triu_indices(n, 1)
        return (terms[:, first] * terms[:, second]).sum(axis=1)

    def quadratic(z):
        return (z + plus(z) ** 2 / 2).sum(axis=1) + share * over_pairs(plus(z))

    def coupled(z):
        return (np.exp(2 * z).sum(axis=1) / 2 + share * over_pairs(np.exp(z))) / (1 + share) - 1

    def critical(z):
        return np.expm1(rate * plus(z[:, :2]).sum(axis=1)) + plus(z[:, 2:]).sum(axis=1)

    shares = rng.dirichlet(np.ones(n), n) * (1 - np.eye(n)) * 0.5

    def contagion(z):
        unpaid = plus(z)
        for _ in range(55):  # each round at least halves the error
            unpaid = plus(z + unpaid @ shares)
        return unpaid.sum(axis=1)

    match name:
        case "sum":
            return Pair(agg.Sum(), lambda z: z.sum(axis=1))
        case "sum-weighted":
            return Pair(agg.Sum(weights), lambda z: z @ weights)
        case "shortfall":
            return Pair(agg.Shortfall(), lambda z: plus(z).sum(axis=1))
        case "shortfall-weighted":
            return Pair(agg.Shortfall(buffers, weights), lambda z: plus(z - buffers) @ weights)
        case "gain-loss":
            return Pair(
                agg.GainLoss(weights, 0.4), lambda z: (plus(z) * weights - 0.4 * plus(-z)).sum(1)
            )
        case "exponential":
            return Pair(agg.Exponential(rates.min()), lambda z: np.exp(rates.min() * z).sum(axis=1))
        case "exponential-own":
            return Pair(
                agg.Exponential(rates, 1 / rates), lambda z: np.exp(rates * z) @ (1 / rates)
            )
        case "mixed-linear":
            return mixed(loss.Linear(2), lambda z: 2 * plus(z))
        case "mixed-quadratic":
            return mixed(loss.Quadratic(), lambda z: z + plus(z) ** 2 / 2)
        case "mixed-exponential":
            return mixed(loss.Exponential(rate), lambda z: np.expm1(rate * z) / rate)
        case "quadratic":
            return Pair(agg.Quadratic(share), quadratic)
        case "coupled":
            return Pair(agg.CoupledExponential(share), coupled)
        case "critical":
            return Pair(agg.CriticalNodes([0, 1], rate), critical)
        case "combination":
            block = agg.Shortfall(weights=weights) + 0.5 * agg.Quadratic(share)
            return Pair(block, lambda z: plus(z) @ weights + 0.5 * quadratic(z))
        case "custom":
            block = agg.Custom(lambda z: cp.max(z, axis=1) + 0.2 * cp.sum(z, axis=1))
            return Pair(block, lambda z: z.max(axis=1) + 0.2 * z.sum(axis=1))
    return Pair(agg.Contagion(shares), contagion)


def risk_measure(name, rng, p, spread):
    """Return a risk measure for system losses of this spread, with the probabilities p."""
    level, theta = rng.choice([0.5, 0.75, 0.9, 0.975, 0.999]), rng.uniform(0.2, 2) / spread
    chosen = rng.choice(len(p), min(len(p), 5), replace=False)
    views, penalties = rng.dirichlet(np.ones(len(p)), 3), rng.uniform(0, 0.2, 3) * spread

    def distorted(function):
        def formula(system):
            order = np.argsort(-system)
            beyond = np.minimum(np.cumsum(p[order]), 1)
            beyond[-1] = 1
            return system[order] @ np.diff(function(beyond), prepend=0)

        return formula

    def tail(level):
        return lambda beyond: np.minimum(beyond / (1 - level), 1)

    def entropic(system, theta=theta):
        return system.max() + logsumexp(theta * (system - system.max()), b=p) / theta

    def evar(system):
        width = np.ptp(system)
        below = (system - system.max()) / (width or 1)

        def bound(log_t):
            return np.exp(log_t) * np.log(p @ np.exp(below / np.exp(log_t)) / (1 - level))

        best = minimize_scalar(bound, bounds=(-40, 5), method="bounded", options={"xatol": 1e-7})
        return system.max() + width * min(best.fun, 0)

    def cash_for(balance):
        def formula(system):
            room = spread + np.ptp(system)
            low, high = system.min() - room, system.max() + room
            return brentq(
                lambda m: p @ balance(system - m), low, high, xtol=1e-16 * spread, maxiter=999
            )

        return formula

    match name:
        case "expectation":
            return Pair(risk.Expectation(), lambda system: p @ system)
        case "worst":
            return Pair(risk.WorstCase(), np.max)
        case "shortfall":
            return Pair(risk.ExpectedShortfall(level), distorted(tail(level)))
        case "entropic":
            return Pair(risk.Entropic(theta), entropic)
        case "evar":
            return Pair(risk.EntropicValueAtRisk(level), evar)
        case "expectile":
            formula = cash_for(lambda over: level * plus(over) - (1 - level) * plus(-over))
            return Pair(risk.Expectile(level), formula)
        case "spectral":
            formula = distorted(lambda beyond: 0.6 * tail(0.5)(beyond) + 0.4 * tail(level)(beyond))
            return Pair(risk.Spectral([0.5, level], [0.6, 0.4]), formula)
        case "distortion":
            return Pair(risk.Distortion(lambda u: u**3), distorted(lambda s: 1 - (1 - s) ** 3))
        case "utility":
            formula = cash_for(lambda over: 2 * plus(over) - 0.1 * spread)
            return Pair(risk.UtilityShortfall(loss.Linear(2), 0.1 * spread), formula)
        case "stress":
            return Pair(risk.StressTest(chosen.tolist()), lambda system: system[chosen].max())
    block = risk.GeneralizedScenario(views, penalties)
    return Pair(block, lambda system: np.max(views @ system - penalties))
