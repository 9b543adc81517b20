"""Densities against finite differences of the risk, and shadow prices against re-solves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from tests import models

SCENARIOS = models.table(rows=12)
X, P = SCENARIOS.to_numpy()
SHOCK = np.random.default_rng(1).normal(size=X.shape)
STEP = 1e-5

# Every limit binds in at least one of the two models.
ALLOCATIONS = {
    "deterministic": allocation.Deterministic(),
    "deterministic-limited": allocation.Deterministic(lower={"B": 1.7}, upper={"A": 0.1}),
    "grouped": allocation.Grouped(models.PAIRS),
    "grouped-floor": allocation.Grouped([["A", "B", "D"]], lower={"A": 0.1, "B": 0}),
    "grouped-priced": allocation.Grouped(models.PAIRS, cost={"one": 1.2, "two": 0.9}),
    "pool": allocation.ScenarioDependent(),
    "pool-limited": allocation.ScenarioDependent(lower={"A": 0.1}, upper={"D": 1.6}),
    "states": allocation.StateContingent(np.arange(12) % 3, lower={"B": 0.9}),
}
BLOCKS = {
    "smooth": (agg.Exponential([0.5, 1, 0.7, 1.2]), risk.Entropic(0.3) <= 4),
    "linear": (agg.Shortfall(weights=[1, 2, 1.3, 0.7]), risk.ExpectedShortfall(0.6) <= 0.9),
}
MEASURES = {
    f"{kind}-{name}": sr.FirstInject(*blocks, allowed)
    for kind, blocks in BLOCKS.items()
    for name, allowed in ALLOCATIONS.items()
}
each = pytest.mark.parametrize("name", MEASURES)


@cache
def solved(name, method):
    return MEASURES[name].solve(SCENARIOS, method)


def slope(risk_at):
    return (risk_at(STEP) - risk_at(-STEP)) / (2 * STEP)


def shocked_slope(measure, shock, method):
    return slope(
        lambda h: measure.solve(sr.Scenarios(SCENARIOS.losses + h * shock, P), method).risk
    )


@cache
def resolved_slope(name):
    return shocked_slope(MEASURES[name], SHOCK, "conic")


@cache
def resolved_prices(name):
    measure = MEASURES[name]

    def bound(h):
        acceptance = replace(measure.acceptance, bound=measure.acceptance.bound + h)
        return replace(measure, acceptance=acceptance).solve(SCENARIOS, "conic").risk

    prices = {"acceptance": slope(bound)}
    for side in ("lower", "upper"):
        limits = getattr(measure.allocation, side) or {}
        for bank in limits:

            def limit(h, side=side, limits=limits, bank=bank):
                moved = replace(measure.allocation, **{side: limits | {bank: limits[bank] + h}})
                return replace(measure, allocation=moved).solve(SCENARIOS, "conic").risk

            prices[f"{side}[{bank}]"] = slope(limit)
    return prices


@each
def test_densities_give_the_change_in_risk_under_a_shock(name, method):
    predicted = np.sum(P @ (solved(name, method).densities * SHOCK))
    assert predicted == pytest.approx(resolved_slope(name), abs=1e-5)


@each
def test_shadow_prices_give_the_change_in_risk_when_a_limit_moves(name, method):
    prices = solved(name, method).shadow_prices.to_dict()
    assert prices == pytest.approx(resolved_prices(name), abs=1e-5)


@pytest.mark.parametrize("name", ALLOCATIONS)
def test_the_limits_of_these_models_bind(name):
    prices = pd.DataFrame([resolved_prices(f"{kind}-{name}") for kind in BLOCKS])
    assert (prices.abs().max() > 1e-3).all()


@each
def test_the_fields_of_a_result_fit_together(name, method):
    measure, result = MEASURES[name], solved(name, method)
    y, xi, nu = result.injections, result.densities, result.budget_densities
    system = measure.aggregation(SCENARIOS.losses - y)
    assert measure.acceptance.measure(system, P) == pytest.approx(measure.acceptance.bound, 1e-6)
    assert np.sum(P @ (xi * X)) - result.penalty == pytest.approx(result.risk, abs=1e-9)
    assert result.budgets @ pd.Series(measure.allocation.cost or 1, nu.columns) == pytest.approx(
        result.risk
    )
    assert_allclose(P @ nu, 1)
    assert min(xi.min(axis=None), nu.min(axis=None)) >= 0
    for group, members in measure.allocation.partition(SCENARIOS.institutions).items():
        shares = result.allocation.iloc[members]
        assert_allclose(shares, (P * nu[group]) @ y.iloc[:, members], atol=1e-9)
        assert shares.sum() == pytest.approx(result.budgets[group], abs=1e-6)


@pytest.mark.parametrize("name", ["smooth-pool-limited", "linear-pool-limited"])
def test_the_penalty_makes_a_lower_bound_for_other_losses(name, method):
    result = solved(name, method)
    other = sr.Scenarios(SCENARIOS.losses + 0.3 * SHOCK, P)
    tangent = np.sum(P @ (result.densities * other.losses)) - result.penalty
    assert MEASURES[name].solve(other, method).risk >= tangent - 1e-6


def test_with_a_floor_only_the_budget_density_gives_shares_that_sum_to_the_risk(method):
    pool = allocation.ScenarioDependent(lower=-0.2)
    result = sr.FirstInject(*BLOCKS["smooth"], pool).solve(SCENARIOS, method)
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-6)
    assert result.allocation.min() >= -0.2
    assert np.sum(P @ (result.densities * result.injections)) > result.risk + 1e-3
    assert (P @ result.densities).min() < 0.99


@pytest.mark.parametrize(
    ("aggregation", "acceptance"),
    [
        *BLOCKS.values(),
        (agg.Quadratic(2), risk.ValueAtRisk(0.7)),
        (agg.GainLoss(gain_threshold=0.3), risk.MeanStd(2) <= 1),
    ],
    ids=repr,
)
def test_first_aggregate_densities_entry_by_entry(aggregation, acceptance):
    measure = sr.FirstAggregate(aggregation, acceptance)
    entries = np.eye(X.size).reshape(-1, *X.shape)
    slopes = np.reshape([shocked_slope(measure, entry, "auto") for entry in entries], X.shape)
    result = measure.solve(SCENARIOS)
    assert_allclose(P[:, None] * result.densities, slopes, 1e-6, 1e-8)
    assert result.allocation.sum() == pytest.approx(result.risk)
    assert result.shadow_prices.to_dict() == {"acceptance": -1}


@pytest.mark.parametrize(
    ("aggregation", "weights", "shares"),
    [
        (agg.Exponential([1, 0.5, 0.5, 0.2]), None, [0.1, 0.2, 0.2, 0.5]),
        (agg.Quadratic(1), None, [0.25] * 4),
        (agg.Quadratic(1), {"D": 0.7, "C": 0, "B": 0, "A": 0.3}, [0.3, 0, 0, 0.7]),
    ],
)
def test_the_first_aggregate_penalty_is_shared_by_the_weights(aggregation, weights, shares):
    result = sr.FirstAggregate(aggregation, risk.Entropic(0.3) <= 2, weights).solve(SCENARIOS)
    expected = P @ (result.densities * X) - result.penalty * np.array(shares)
    assert abs(result.penalty) > 0.1
    assert_allclose(result.allocation, expected)
