"""Among optimal injections a result has the least E‖X - Y‖², and what ties is treated alike."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from tests import models


def test_a_plain_sum_gives_each_its_mean_and_an_equal_share_of_the_rest(method):
    scenarios, shortfall = models.table(), risk.ExpectedShortfall(0.75)
    x, p = scenarios.to_numpy()
    result = sr.FirstInject(agg.Sum(), shortfall).solve(scenarios, method)
    rest = shortfall(x.sum(axis=1), p) - p @ x.sum(axis=1)
    assert_allclose(result.allocation, p @ x + rest / 4, atol=1e-6)


def test_a_surplus_is_spread_evenly_over_those_above_the_floor(method):
    pool = allocation.ScenarioDependent(lower=0)
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase(), pool)
    result = measure.solve([[4, 2, -1], [1, 1, 1], [3, -5, 1]], method)
    assert_allclose(result.injections, [[4, 2, 0], [2, 2, 2], [4, 0, 2]], atol=1e-6)
    assert_allclose(result.allocation, [4, 2, 0], atol=1e-6)


@pytest.mark.parametrize(
    "groups", [[[0], [1], [2], [3]], [[0, 2], [1, 3]], [[0, 1, 2, 3]]], ids=str
)
@pytest.mark.parametrize("ties", [False, True])
def test_no_optimal_injection_is_nearer_to_the_losses(groups, ties, method):
    x, p = models.table(seed=4, rows=12, ties=ties).to_numpy()
    weights, level, bound = np.array([1, 1, 2, 1]), 0.5, 0.7
    result = sr.FirstInject(
        agg.Shortfall(weights=weights),
        risk.ExpectedShortfall(level) <= bound,
        allocation.Grouped(groups, lower=-0.25),
    ).solve(sr.Scenarios(x, p), method)

    y, budgets, edge = cp.Variable(x.shape), cp.Variable(len(groups)), cp.Variable()
    unpaid, excess = cp.Variable(x.shape, nonneg=True), cp.Variable(len(p), nonneg=True)
    admissible = [
        y >= -0.25,
        unpaid >= x - y,
        excess >= unpaid @ weights - edge,
        edge + p @ excess / (1 - level) <= bound,
        *(cp.sum(y[:, group], axis=1) == budgets[k] for k, group in enumerate(groups)),
    ]
    least = cp.Problem(cp.Minimize(cp.sum(budgets)), admissible).solve("SCIPY")
    assert result.risk == pytest.approx(least, abs=1e-6)
    # A point is the projection of x on a convex set if no move within the set leads towards x.
    found = result.injections.to_numpy()
    towards = cp.Maximize(cp.sum(p @ cp.multiply(x - found, y - found)))
    assert cp.Problem(towards, [*admissible, cp.sum(budgets) <= least + 1e-9]).solve("SCIPY") < 1e-6


@pytest.mark.parametrize("kind", ["deterministic", "pool", "states"])
def test_twins_pay_the_same(kind, method):
    losses = models.table(ties=True).losses.assign(D=lambda table: table["A"])
    result = models.measure("shortfall", "shortfall", kind).solve(losses, method)
    assert result.allocation["A"] == pytest.approx(result.allocation["D"], abs=1e-6)
    assert_allclose(result.densities["A"], result.densities["D"], atol=1e-5)


@pytest.mark.parametrize("kind", [sr.FirstAggregate, sr.FirstInject])
def test_scenarios_tied_at_the_edge_of_the_tail_share_its_weight(kind, method):
    # The last sum is 0.3 only up to rounding.
    scenarios = sr.Scenarios([[5, 4], [0.3, 0], [-1, 0], [0.1, 0.2]], [0.1, 0.1, 0.5, 0.3])
    result = kind(agg.Sum(), risk.ExpectedShortfall(0.8)).solve(scenarios, method)
    assert_allclose(result.densities.T, [[5, 1.25, 0, 1.25]] * 2, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "conic"])
def test_a_kink_has_the_slope_for_slightly_less_loss(method):
    result = sr.FirstAggregate(agg.GainLoss(), risk.Expectation()).solve([[1, 0, -1]], method)
    assert result.densities.iloc[0].tolist() == [1, 0.5, 0.5]


def test_at_a_kink_of_the_risk_the_price_is_that_of_loosening(method):
    # With a bound of 0, each unit of it saves 1 / P(worst scenario) of capital.
    scenarios = sr.Scenarios([[3, 1], [1, 2], [0, 0]], [0.2, 0.4, 0.4])
    result = sr.FirstInject(agg.Shortfall(), risk.Expectation()).solve(scenarios, method)
    assert result.shadow_prices["acceptance"] == pytest.approx(-5)
