"""The blocks of the stress run, each beside its formula, written anew from the definition."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import logsumexp, ndtr, ndtri

from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import loss, risk

CLEARED = 1e-15  # a round of clearing that adds less than this share is rounding


class Pair(NamedTuple):
    """A block of the package, and a function that should have the same values."""

    block: Any
    formula: Callable


def plus(x):
    return np.maximum(x, 0)


def aggregation(kind, share, weights, buffers, rates, rate, count=2, network=None):
    """Return an aggregation, which takes what it needs of these parameters."""
    if network is not None:
        return _network(**network)
    n = len(weights)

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

    def largest(z):
        return np.sort(plus(z - plus(buffers)), axis=1)[:, -count:].sum(axis=1)

    match kind:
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
        case "largest":
            return Pair(agg.LargestLosses(count, plus(buffers)), largest)
    raise ValueError(f"No aggregation is called {kind!r}.")


def _network(shares=None, debts=None, assets=None, liabilities=None, states=None):
    """Return `Contagion` on shares or `EisenbergNoe` on debts: one matrix, or one a state."""
    if debts is None:
        block = agg.Contagion(shares, states=states)
        shares = shares.reshape(-1, *shares.shape[-2:])
        equity, outside = np.zeros(shares.shape[:2]), np.ones(shares.shape[:2])
    else:
        block = agg.EisenbergNoe(debts, assets, liabilities, states=states)
        debts = debts.reshape(-1, *debts.shape[-2:])
        owed = debts.sum(axis=2) + liabilities
        shares, outside = debts / owed[:, :, None], liabilities / owed
        equity = assets + debts.sum(axis=1) - owed

    def formula(z):
        system = np.zeros(len(z))
        for k, matrix in enumerate(shares):
            rows = slice(None) if states is None else states == k
            system[rows] = _unpaid(z[rows] - equity[k], matrix) @ outside[k]
        return system

    return Pair(block, formula)


def _unpaid(deficits, shares):
    """Return the least u = (deficits + u Π)⁺, by passing losses on until nothing changes."""
    unpaid = plus(deficits)
    rows = np.flatnonzero(unpaid.any(axis=1))
    while rows.size:
        before = unpaid[rows]
        unpaid[rows] = after = plus(deficits[rows] + before @ shares)
        rows = rows[(after - before).sum(axis=1) > CLEARED * after.sum(axis=1)]
    return unpaid


def risk_measure(p, kind, level, theta, spread, radius=None, chosen=None, views=None, penalties=0):
    """Return a risk measure under the probabilities p, for system losses of this spread."""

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

    def robust_mean(system):
        return _worst_mean(system, p, radius)

    def robust_shortfall(system):
        return _worst_shortfall(system, p, radius, level)

    def cash_for(balance):
        def formula(system):
            room = spread + np.ptp(system) + 1e-9 * np.abs(system).max()  # survives rounding
            low, high = system.min() - room, system.max() + room
            return brentq(
                lambda m: p @ balance(system - m), low, high, xtol=1e-16 * spread, maxiter=999
            )

        return formula

    match kind:
        case "expectation":
            return Pair(risk.Expectation(), lambda system: p @ system)
        case "worst":
            return Pair(risk.WorstCase(), np.max)
        case "shortfall":
            return Pair(risk.ExpectedShortfall(level), distorted(tail(level)))
        case "entropic":
            return Pair(risk.Entropic(theta), entropic)
        case "evar":
            return Pair(
                risk.EntropicValueAtRisk(level), lambda s: _worst_mean(s, p, -np.log1p(-level))
            )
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
        case "views":
            block = risk.GeneralizedScenario(views, penalties)
            return Pair(block, lambda system: np.max(views @ system - penalties))
        case "wang":
            return Pair(risk.Wang(level), distorted(lambda beyond: ndtr(ndtri(beyond) + level)))
        case "hazard":
            return Pair(risk.ProportionalHazard(0.5), distorted(np.sqrt))
        case "dual-power":
            return Pair(risk.DualPower(5), distorted(lambda beyond: 1 - (1 - beyond) ** 5))
        case "robust-mean":
            return Pair(risk.Robust(risk.Expectation(), radius), robust_mean)
        case "robust-shortfall":
            return Pair(risk.Robust(risk.ExpectedShortfall(level), radius), robust_shortfall)
    raise ValueError(f"No risk measure is called {kind!r}.")


def _worst_mean(losses, p, radius):
    """Return the largest mean within a relative entropy: min_t t (log E exp(L / t) + radius)."""
    width = np.ptp(losses)
    below = (losses - losses.max()) / (width or 1)

    def bound(log_t):
        return np.exp(log_t) * (np.log(p @ np.exp(below / np.exp(log_t))) + radius)

    best = minimize_scalar(bound, bounds=(-40, 8), method="bounded", options={"xatol": 1e-7})
    return losses.max() + width * min(best.fun, 0)


def _worst_shortfall(losses, p, radius, level):
    """Return the same for an expected shortfall: min_t t + worst mean of (L - t)⁺ / (1 - level)."""
    # The best t is at least the value at risk, so all that lies below can be one scenario.
    order = np.argsort(-losses)
    last = min(np.searchsorted(np.cumsum(p[order]), 1 - level), len(p) - 1)
    tail, masses = losses[order[: last + 1]], np.append(p[order[:last]], p[order[last:]].sum())

    def bound(t):
        return t + _worst_mean(plus(tail - t), masses, radius) / (1 - level)

    def between(share):
        return bound(tail[-1] + share * np.ptp(tail))

    best = minimize_scalar(between, bounds=(0, 1), method="bounded", options={"xatol": 1e-9})
    kink = tail[np.argmin(np.abs(tail[-1] + best.x * np.ptp(tail) - tail))]
    return min(best.fun, bound(kink))
