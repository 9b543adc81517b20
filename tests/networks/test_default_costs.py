"""All unpaid debts, and default costs, against a plain fixed point and published cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import EisenbergNoe
from tests.attribution.cases import risk_function, shapley_by_orders
from tests.networks.references import fixed_point_payments, outside_loss, random_shares

CHAIN = {"A": {"B": 4}, "B": {"C": 3}}, {"A": 9, "B": 6, "C": 5}, {"A": 4, "B": 6, "C": 7.5}
COSTLY = EisenbergNoe(*CHAIN, external_recovery=0.5, interbank_recovery=0.7)
LOSSES = pd.DataFrame([[3, 0, 0], [0, 0, 0], [0.5, 2, 0], [0, 0, 1]], columns=list("ABC"))
WORST = sr.risk.WorstCase()


@pytest.mark.parametrize("seed", range(25))
def test_against_a_plain_fixed_point(seed):
    rng = np.random.default_rng(seed)
    debts = 5 * random_shares(rng, 6)
    outside = rng.uniform(0, 4, 6) * (seed % 3 > 0)
    assets = np.maximum(outside + debts.sum(axis=1) - debts.sum(axis=0), 0) + rng.uniform(0, 1, 6)
    x = assets * rng.uniform(-0.2, 1, (40, 6)) * (rng.random((40, 6)) < 0.4)
    recoveries = [(1, 1), (0.6, 1), (1, 0.5), (0, 0), rng.random((2, 6))][seed % 5]
    payments = fixed_point_payments(x, debts, assets, outside, *recoveries)
    counted = {
        "outside": outside_loss(payments, debts, outside),
        "all": (debts.sum(axis=1) + outside - payments).sum(axis=1),
    }
    for creditors, expected in counted.items():
        cleared = sr.networks.clear(EisenbergNoe(debts, assets, outside, creditors, *recoveries), x)
        assert_allclose(cleared.payments, payments, atol=1e-10)
        assert_allclose(cleared.system_loss, expected, atol=1e-10)


def test_the_chain_that_neva_clears():
    cleared = sr.networks.clear(COSTLY, LOSSES)
    assert_allclose(cleared.payments.loc[0], [3, 4.05, 3.445])
    assert cleared.contagious.loc[0].tolist() == [False, True, True]


def test_slopes_between_the_jumps():
    bound, x = COSTLY.bind(LOSSES.columns), np.array([[3, 0.1, 0.1], [9.5, 0, 0]])
    differences = [(bound.value(x + h) - bound.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(bound.subgradient(x), np.transpose(differences), atol=1e-7)


def test_rounding_sets_off_no_costs():
    network = EisenbergNoe([[0]], 0.3, 0.1, external_recovery=0)
    assert network([[0.2], [0.2 + 1e-9]]).tolist() == pytest.approx([0, 0.1])  # 0.3 - 0.1 < 0.2


def test_the_networks_of_gonon_meyer_brandis_and_weber_need_fixed_capital_of_90():
    chain, star = 10 * np.eye(10, k=1), np.outer(np.arange(10) > 0, 2 * np.eye(10)[0])
    conditions = [
        sr.acceptance.On(EisenbergNoe(np.roll(debts, k, (0, 1)), 1, 0, "all"), WORST <= 0)
        for debts in (chain, star)
        for k in range(10)
    ]
    measure = sr.FirstInject(None, conditions, sr.allocation.Deterministic(lower=0))
    assert measure.solve(np.zeros((1, 10))).risk == pytest.approx(90)


@pytest.mark.parametrize("method", ["conic", "decomposition"])
def test_capital_against_all_unpaid_debts_in_a_closed_ring(method):
    # A is 1 short, which takes the ring's last asset. Left 0.55 short, it leaves B 0.05 short.
    ring = EisenbergNoe(4 * np.roll(np.eye(3), 1, axis=1), [2, 0.5, 0.5], 0, "all")
    losses = [[3, 0, 0], [0, 0, 0]]
    measure = sr.FirstInject(ring, WORST <= 0.6, sr.allocation.Deterministic(lower=0))
    with pytest.warns(sr.SysRiskWarning, match="external assets"):
        assert measure.solve(losses, method).risk == pytest.approx(1 - 0.55, abs=1e-6)


def test_first_inject_says_why_it_refuses_and_capital_can_be_tested():
    measure = sr.FirstInject(COSTLY, WORST <= 0, sr.allocation.Deterministic(lower=0))
    with pytest.raises(sr.InputError, match=r"not convex.*jump at each default.*check_allocation"):
        measure.solve(LOSSES)
    assert sr.analysis.check_allocation(measure, LOSSES, [2, 1, 0.5])
    verdict = sr.analysis.check_allocation(measure, LOSSES, [1.9, 1, 0.5])
    assert not verdict.acceptable
    assert verdict.top_up == pytest.approx(0.1)
    paid = fixed_point_payments(
        LOSSES.to_numpy() - [1.9, 1, 0.5],
        debts := np.diag([4, 3], 1),
        np.array([9, 6, 5]),
        outside := np.array([4, 6, 7.5]),
        0.5,
        0.7,
    )
    assert verdict.slack.tolist() == pytest.approx([-outside_loss(paid, debts, outside).max()])


def test_attribution_sees_the_jumps_or_says_that_it_cannot():
    measure = sr.FirstAggregate(COSTLY, sr.risk.Expectation())
    expected = shapley_by_orders(risk_function(measure, sr.Scenarios(LOSSES)), 3)
    assert_allclose(sr.attribution.attribute(measure, LOSSES).allocation, expected)
    assert "jumps" in sr.attribution.attribute(measure, LOSSES, "dual").notes[0]
    scaled = sr.FirstAggregate(2 * COSTLY + sr.aggregation.Sum(), WORST)
    for arguments in ({"rule": "aumann-shapley"}, {"rule": "dual", "weights": "aumann-shapley"}):
        with pytest.raises(sr.InputError, match="miss the jumps"):
            sr.attribution.attribute(scaled, LOSSES, **arguments)


def test_the_defaults_leave_the_description_of_a_model_as_it_was():
    assert "creditors" not in repr(EisenbergNoe(*CHAIN, "outside", 1, 1))
    assert "recovery" not in repr(EisenbergNoe(*CHAIN, "outside", 1, 1))
    assert "creditors='all'" in repr(EisenbergNoe(np.zeros((9, 9)), 1, 1, "all"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"creditors": "inside"}, "creditors 'inside' is unknown"),
        ({"external_recovery": 60}, "like 0.6, not 60"),
        ({"interbank_recovery": {"A": 1, "B": -0.1, "C": 1}}, "-0.1 for 'B'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        EisenbergNoe(*CHAIN, **arguments)
