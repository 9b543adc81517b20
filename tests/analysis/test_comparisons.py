import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import check_allocation, compare_regimes, diversification
from tests import models

TABLE = models.table()
TAIL = risk.ExpectedShortfall(0.75)
OWN_TAILS = np.array([TAIL(TABLE.losses[bank], TABLE.probabilities) for bank in models.BANKS])
X = {"A": [4, -2], "B": [-1, 2]}
WORST = sr.FirstInject(agg.Shortfall(), risk.WorstCase())


@pytest.mark.parametrize("kind", [sr.FirstAggregate, sr.FirstInject])
def test_a_sum_gives_the_textbook_benefit(kind):
    found = diversification(kind(agg.Sum(), TAIL <= 2), TABLE, shares=[1, 1, 2, 4])
    assert_allclose(found.stand_alone, OWN_TAILS - [0.25, 0.25, 0.5, 1], atol=1e-9)
    together = TAIL(TABLE.losses.sum(axis=1), TABLE.probabilities)
    assert found.benefit == pytest.approx(OWN_TAILS.sum() - together)


def test_exponential_figures_are_entropic_risks():
    alpha, weights = np.array([0.5, 1, 0.7, 1.2]), np.array([2, 1, 1, 0.1])
    measure = sr.FirstInject(agg.Exponential(alpha, weights), risk.Expectation() <= 0.2)
    x, p = TABLE.to_numpy()
    expected = np.log(weights * (p @ np.exp(alpha * x)) / 0.05) / alpha
    assert_allclose(diversification(measure, TABLE).stand_alone, expected, atol=1e-9)


def test_a_product_of_acceptance_sets_has_no_benefit():
    found = diversification(sr.FirstInject(None, sr.acceptance.EachInstitution(TAIL, 0.5)), TABLE)
    assert_allclose(found.stand_alone, OWN_TAILS - 0.5, atol=1e-9)
    assert_allclose(found.table["benefit"], 0, atol=1e-7)


def test_the_strictest_condition_or_the_floor_decides():
    conditions = [
        risk.WorstCase() <= 2,
        sr.acceptance.EachInstitution({"B": risk.WorstCase()}, 0.5),
    ]
    measure = sr.FirstInject(agg.Shortfall(), conditions)
    assert_allclose(diversification(measure, X).stand_alone, [3, 1.5])
    floored = sr.FirstInject(agg.Shortfall(), conditions, allocation.Deterministic(lower=2))
    assert_allclose(diversification(floored, X).stand_alone, [3, 2])


@pytest.mark.parametrize("aggregation", ["shortfall-weighted", "gain-loss", "exponential-unequal"])
def test_separable_stand_alone_capital_is_acceptable_together(aggregation):
    measure = models.measure(aggregation, "shortfall", "deterministic")
    found = diversification(measure, TABLE)
    assert check_allocation(measure, TABLE, found.stand_alone)
    assert found.benefit > 0


def test_punishing_joint_losses_makes_the_benefit_negative():
    twins = np.repeat(TABLE.losses[["A"]].to_numpy(), 2, axis=1)
    benefits = [
        diversification(
            sr.FirstInject(agg.Quadratic(alpha), risk.Expectation() <= 1), twins
        ).benefit
        for alpha in (0, 1)
    ]
    assert benefits[0] == pytest.approx(0, abs=1e-7)
    assert benefits[1] < -0.01


def test_bad_shares_are_named():
    with pytest.raises(sr.InputError, match="shares must be greater than 0"):
        diversification(WORST, X, shares=[1, 0])


def test_the_default_regimes_by_hand():
    # The worst net loss is 3, the worst sum of losses 4, and the sum of worst losses 6.
    found = compare_regimes(WORST, X)
    assert list(found.table.index) == ["one pool", "no cross-subsidy", "deterministic"]
    assert_allclose(found.table, [[3, 0, 0], [4, 1, 1 / 3], [6, 3, 1]], atol=1e-8)
    assert_allclose(found.allocations["deterministic"], [4, 2])
    assert found.results[found.baseline].risk == pytest.approx(3)


def test_a_rescue_fund_is_compared_with_injections():
    found = compare_regimes(
        sr.FirstAggregate(agg.Shortfall(), risk.WorstCase()), X, baseline="as given"
    )
    assert_allclose(found.table["cost"], [-1, 0, 2, 0], atol=1e-8)


def test_a_regime_without_a_solution_is_kept_with_its_reason():
    regimes = {
        "capped": allocation.Deterministic(upper=1),
        "free": allocation.Deterministic(),
        "leaky": sr.FirstInject(agg.Sum([1, 2]), risk.WorstCase()),
    }
    found = compare_regimes(WORST, X, regimes)
    assert_allclose(found.table["risk"], [np.inf, 6, -np.inf])
    assert (found.baseline, list(found.results)) == ("free", ["free"])
    assert "caps" in found.failures["capped"]
    assert found.allocations["capped"].isna().all()
    with pytest.raises(sr.InfeasibleError, match="baseline 'capped' has no solution"):
        compare_regimes(WORST, X, regimes, baseline="capped")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regimes": [allocation.Deterministic()]}, "regimes must be a dict"),
        ({"regimes": {"pool": "all"}}, "Regime 'pool' must be an allocation set"),
        ({"regimes": {"pool": allocation.Grouped([["A", "Z"]])}}, "Regime 'pool': .*'Z'"),
        ({"baseline": "one-pool"}, "Did you mean 'one pool'"),
    ],
)
def test_bad_regimes_are_named(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        compare_regimes(WORST, X, **arguments)
