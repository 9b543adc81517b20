"""A layer or a budget that costs a billion times as much as the others."""

import numpy as np
import pytest

import sysrisk_cvx as sr
from tests.layers.plain import A, C, L, R

X = np.random.default_rng(0).normal(0.3, 1, (30, 4)) * [1, 2, 0.5, 0.1]
TAIL, OWN = R.ExpectedShortfall(0.8), C.Deterministic(lower=0)
DEAR = {
    "assets": C.Assets(X[:, 0].clip(min=0) / 1e9, 1.0),
    "fund": C.Fund(cost=1e9),
    "rescue": C.Rescue(1e9),
    "capital": C.Deterministic(lower=0, cost=1e9, name="dear"),
}
MEASURES = {
    "least capital": lambda layers: sr.FirstInject(A.Shortfall(), TAIL <= 1, layers),
    "fixed budget": lambda layers: sr.FixedBudget(A.Shortfall(), TAIL, layers, 3.0),
}


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
@pytest.mark.parametrize("dear", DEAR.values(), ids=DEAR)
def test_a_dear_layer_that_is_not_needed_changes_nothing(measure, dear):
    assert measure(OWN + dear).solve(X).risk == pytest.approx(measure(OWN).solve(X).risk, rel=1e-8)


def test_decomposition_spares_a_dear_layer_too():
    capital = MEASURES["least capital"]
    result = capital(OWN + DEAR["rescue"]).solve(X, "decomposition")
    assert result.certificate.method == "decomposition"
    assert result.risk == pytest.approx(capital(OWN).solve(X).risk, rel=1e-8)


@pytest.mark.parametrize("limit", [{"size": (0, 1)}, {"limits": [L.ExpectedPayout(0.05)]}])
def test_a_dear_rescue_takes_what_a_limited_fund_must_leave(limit):
    fund = C.Fund(**limit)
    left = sr.FixedBudget(A.Shortfall(), TAIL, fund, 100.0).solve(X).risk
    result = MEASURES["least capital"](fund + DEAR["rescue"]).solve(X)
    assert result.budgets["rescue"] == pytest.approx(left - 1, rel=1e-6)


def test_a_dear_budget_does_not_widen_the_certificate():
    def risk(**price):
        return MEASURES["least capital"](C.Deterministic(lower=0, **price)).solve(X).risk

    assert risk(cost=[1, 1, 1, 1e9]) == pytest.approx(risk(upper={3: 0}), rel=1e-6)


@pytest.mark.parametrize("price", [1e7, 1e8])
def test_a_majority_of_dear_amounts_does_not_widen_the_certificate(price):
    rng = np.random.default_rng(1)
    x = 2 * rng.normal(size=(40, 5)) + rng.normal(size=(40, 1))
    block, mean = A.GainLoss(1, 0.3), R.Expectation()
    bound = 0.75 * sr.FirstAggregate(block, mean).solve(x).risk
    funds = C.Fund([0, 1, 2], "a") + C.Fund([2, 3, 4], "b")
    found, expected = (
        sr.FirstInject(block, mean <= bound, layers).solve(x)
        for layers in (funds + C.Deterministic(lower=0, cost=price), funds)
    )
    np.testing.assert_allclose(found.densities, expected.densities, atol=1e-5)
    np.testing.assert_allclose(found.allocation, expected.allocation, atol=1e-5)
