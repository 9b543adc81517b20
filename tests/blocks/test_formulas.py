"""The blocks' values against their definitions, written out plainly."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import loss, risk

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20, 3))
L, P = np.round(4 * RNG.normal(size=20)) / 2, RNG.dirichlet(np.ones(20))


def pos(x):
    return np.maximum(x, 0)


def pairs(x):
    return sum(a * b for a, b in itertools.combinations(x, 2))


@pytest.mark.parametrize(
    ("block", "formula"),
    [
        (agg.Sum([1, 2, 3]), lambda x: x[0] + 2 * x[1] + 3 * x[2]),
        (agg.Shortfall([0, 1, -1], 2), lambda x: 2 * sum(pos(x - [0, 1, -1]))),
        (agg.GainLoss(2, 0.3, 0.5), lambda x: sum(2 * pos(x) - 0.3 * pos(-x - 0.5))),
        (agg.Exponential([1, 2, 3], 0.5), lambda x: sum(0.5 * np.exp(x * [1, 2, 3]))),
        (agg.Quadratic(0.3), lambda x: sum(x + pos(x) ** 2 / 2) + 0.3 * pairs(pos(x))),
        (agg.Mixed(loss.Linear(2), 0.3), lambda x: 0.6 * pos(sum(x)) + 1.4 * sum(pos(x))),
        (agg.Mixed(loss.Quadratic(), 1), lambda x: sum(x) + pos(sum(x)) ** 2 / 2),
        (agg.Mixed(loss.Exponential(2), 0), lambda x: sum((np.exp(2 * x) - 1) / 2)),
        (
            agg.CoupledExponential(3),
            lambda x: (sum(np.exp(2 * x)) / 2 + 3 * pairs(np.exp(x))) / 4 - 1,
        ),
        (agg.CriticalNodes([2, 0], 0.7), lambda x: np.exp(0.7 * sum(pos(x[::2]))) - 1 + pos(x[1])),
        (sum([agg.Sum() / 4, np.float64(3) * agg.Shortfall()]), lambda x: sum(x / 4 + 3 * pos(x))),
    ],
    ids=lambda value: "" if not isinstance(value, agg.Aggregation) else repr(value),
)
def test_aggregations(block, formula):
    assert_allclose(block(X), [formula(row) for row in X], atol=1e-12)


@pytest.mark.parametrize("weights", [[1, 10], {"B": 10, "A": 1}, pd.Series({"B": 10, "A": 1})])
def test_a_parameter_follows_labels_or_else_the_order_of_columns(weights):
    assert agg.Sum(weights)({"A": [2], "B": [3]}).item() == 32


def var(level):
    return min(x for x in L if P[x >= L].sum() >= level)


def shortfall(level):
    return min(t + P @ pos(L - t) / (1 - level) for t in L)


def entropic(theta):
    return math.log(P @ np.exp(theta * L)) / theta


def entropic_var(level):
    def bound(theta):
        return entropic(theta) - math.log(1 - level) / theta

    return optimize.minimize_scalar(bound, bounds=(0.01, 20), options={"xatol": 1e-9}).fun


def root(function):
    return optimize.brentq(function, -30, 30)


def choquet(distortion):
    low, high = L.min(), L.max()
    return low + integrate.quad(lambda t: 1 - distortion(P[t >= L].sum()), low, high, points=L)[0]


DEVIATION = math.sqrt(P @ L**2 - (P @ L) ** 2)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (risk.Expectation(), P @ L),
        (risk.WorstCase(), L.max()),
        *((risk.ValueAtRisk(level), var(level)) for level in (0.01, 0.5, 0.9, 0.9999)),
        *((risk.ExpectedShortfall(level), shortfall(level)) for level in (0, 0.5, 0.9, 0.9999)),
        (risk.Spectral([0.9, 0.3], [0.25, 0.75]), shortfall(0.9) / 4 + 0.75 * shortfall(0.3)),
        (risk.Entropic(0.8), entropic(0.8)),
        (risk.EntropicValueAtRisk(0.6), entropic_var(0.6)),
        (risk.EntropicValueAtRisk(0.9999), L.max()),
        *((risk.Expectile(level), stats.expectile(L, level, weights=P)) for level in (0.2, 0.99)),
        (risk.Distortion(lambda u: u**3), choquet(lambda u: u**3)),
        (risk.Distortion(math.sqrt), choquet(math.sqrt)),
        (risk.Distortion(lambda u: max(u - 0.9, 0) / 0.1), shortfall(0.9)),
        (risk.UtilityShortfall(loss.Exponential(0.8), 0), entropic(0.8)),
        (risk.UtilityShortfall(loss.Linear(2), 0.3), root(lambda m: 2 * P @ pos(L - m) - 0.3)),
        (risk.StressTest([3, 5]), max(L[3], L[5])),
        (risk.GeneralizedScenario([P, np.eye(20)[L.argmax()]], [0, 1]), L.max() - 1),
        (risk.StandardDeviation(), DEVIATION),
        (risk.MeanStd(2), P @ L + 2 * DEVIATION),
        (risk.CrisisProbability(-2, 0.5), P @ stats.norm.cdf(pos(L) / 2 - 2) - stats.norm.cdf(-2)),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, risk.RiskMeasure) else "",
)
def test_risk_measures(block, expected):
    assert block(L, P) == pytest.approx(expected, abs=1e-9)


def test_a_level_that_the_probabilities_hit_exactly_gives_the_lower_quantile():
    losses = np.arange(1, 101)
    assert [risk.ValueAtRisk(k / 100)(losses) for k in range(1, 100)] == [*range(1, 100)]


def test_the_entropic_risk_keeps_its_digits_at_both_extremes():
    assert risk.Entropic(1e-9)(L, P) == pytest.approx(P @ L + 1e-9 * DEVIATION**2 / 2, abs=1e-14)
    assert risk.Entropic(1)([0, 1e6]) == pytest.approx(1e6 - math.log(2), abs=1e-9)


def test_a_distortion_that_is_concave_only_far_in_the_tail_is_not_convex():
    assert not risk.Distortion(lambda u: np.clip((u - 0.9996) / 0.0003, 0, 1)).convex
