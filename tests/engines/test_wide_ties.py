"""The tie rule on faces of many dimensions, against its own first-order condition."""

import cvxpy as cp
import numpy as np
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import risk
from sysrisk_cvx.acceptance import On


def losses(rows, sizes):
    rng = np.random.default_rng(1)
    return (0.6 * rng.standard_t(4, (rows, 1)) + rng.standard_t(4, (rows, len(sizes)))) * sizes


def shortfall(system, level):
    edge = cp.Variable()
    return edge + cp.mean(cp.pos(system - edge)) / (1 - level)


def assert_nearest_optimum(result, x, conditions):
    """The injection is the cheapest, and no other such lies towards the mean losses."""
    assert result.certificate.method == "decomposition"
    found, y = result.budgets.to_numpy(), cp.Variable(x.shape[1])
    limits = conditions(x - np.ones((len(x), 1)) @ y[None, :])
    with np.errstate(invalid="ignore"):  # cvxpy bounds the variables with 0 · ∞
        least = cp.Problem(cp.Minimize(cp.sum(y)), limits).solve("HIGHS")
        away = (found - x.mean(axis=0)) / np.linalg.norm(found - x.mean(axis=0))
        optimal = [*limits, cp.sum(y) <= least + 1e-11]
        nearer = -cp.Problem(cp.Minimize(away @ (y - found)), optimal).solve("HIGHS")
        further = cp.Problem(cp.Maximize(away @ (y - found)), optimal).solve("HIGHS")
    assert result.risk == pytest.approx(least, abs=1e-8)
    assert nearer < 1e-7 < 1e-4 < further


def test_a_tail_condition_on_institutions_of_many_sizes():
    x = losses(400, np.geomspace(1e-4, 1, 24))
    result = sr.FirstInject(agg.GainLoss(), risk.ExpectedShortfall(0.95) <= 0).solve(x)
    assert_nearest_optimum(
        result, x, lambda z: [shortfall(cp.sum(z + cp.pos(z), axis=1) / 2, 0.95) <= 0]
    )


def test_a_condition_without_a_price_ends_the_face():
    x = losses(400, np.geomspace(0.3, 3, 8))
    net = On(agg.Sum(), risk.ExpectedShortfall(0.9) <= 0)
    even = sr.FirstInject(None, [net]).solve(x).budgets.to_numpy()
    bound = 0.8 * np.maximum(x - even, 0).sum(axis=1).mean()
    gross = On(agg.Shortfall(), risk.Expectation() <= bound)
    result = sr.FirstInject(None, [net, gross]).solve(x)
    assert result.shadow_prices["acceptance[1]"] == 0
    assert_nearest_optimum(
        result,
        x,
        lambda z: [shortfall(cp.sum(z, axis=1), 0.9) <= 0, cp.sum(cp.pos(z)) / len(x) <= bound],
    )
