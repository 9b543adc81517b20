"""Baselines, RORAC, the table of all rules, and bad input."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import risk
from sysrisk_cvx.aggregation import Exponential, Shortfall
from sysrisk_cvx.attribution import attribute, attribute_function, coalitions, compare_rules
from sysrisk_cvx.attribution.options import RULES
from tests.attribution.cases import hedged, with_losses

TAIL, SCENARIOS = risk.ExpectedShortfall(0.8), hedged(20, 3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("weights", [None, [0.5, 0.5, 0]])
def test_a_bound_is_a_baseline_that_the_weights_share(rule, weights):
    plain = attribute(TAIL, SCENARIOS, rule)
    result = attribute(TAIL <= 0.6, SCENARIOS, rule, weights=weights)
    assert (plain.baseline, result.baseline) == (0, -0.6)
    np.testing.assert_allclose(result.baseline_shares, [-0.3, -0.3, 0] if weights else -0.2)
    np.testing.assert_allclose(result.allocation - result.baseline_shares, plain.allocation)
    assert result.allocation.sum() == pytest.approx(result.risk)
    assert "-0.6, is shared" in result.notes[-1]


def test_an_exponential_measure_shares_its_baseline_by_risk_tolerance():
    measure = sr.FirstAggregate(Exponential([1, 1, 0.5]), risk.Expectation())
    np.testing.assert_allclose(attribute(measure, SCENARIOS).baseline_shares, [0.75, 0.75, 1.5])


def test_a_coalition_without_a_risk_is_named():
    # Only B's sure gain makes the system acceptable.
    caps = sr.allocation.Deterministic(upper=0)
    measure = sr.FirstInject(sr.aggregation.Sum(), risk.Expectation() <= -1, caps)
    losses = {"A": [1, 2], "B": [-9, -9]}
    with pytest.raises(sr.InfeasibleError, match=r"participation {'A': 0\.0, 'B': 0\.0}"):
        attribute(measure, losses, "shapley")
    table = compare_rules(measure, losses)
    assert list(table.results) == ["dual"]
    assert np.isnan(table.results["dual"].baseline)
    assert table.checks.no_undercut["dual"] is None


def test_an_overflow_in_a_coalition_is_an_error():
    measure = sr.FirstAggregate(sr.aggregation.Mixed(sr.loss.Exponential(), 1), risk.Expectation())
    with pytest.raises(sr.InputError, match="infinite when some institutions"):
        attribute(measure, [[500, 500, -999], [0, 0, 0]])


def test_rorac_states_its_sign():
    result = attribute(TAIL, SCENARIOS, "euler")
    mean = SCENARIOS.probabilities @ SCENARIOS.losses
    profit, loss = result.rorac(), result.rorac("loss")
    np.testing.assert_allclose(profit.units, -mean / result.allocation)
    assert (profit.convention, profit.system) == (
        "profit",
        pytest.approx(-mean.sum() / result.risk),
    )
    assert (loss.convention, loss.system) == ("loss", -profit.system)
    assert np.isnan(attribute(TAIL, SCENARIOS, "euler", "rescale").rorac().units["A"])


def test_growing_the_unit_with_the_better_euler_rorac_raises_the_systems():
    gains = with_losses(SCENARIOS, SCENARIOS.losses - [0.1, 0.5, 0.1])
    before = attribute(TAIL, gains, "euler").rorac()
    for name in "BC":
        grown = gains.losses.assign(**{name: 1.0001 * gains.losses[name]})
        after = attribute(TAIL, with_losses(gains, grown), "euler").rorac().system
        assert (after > before.system) == (before.units[name] > before.system)


def test_the_table_checks_each_rule_against_all_coalitions():
    measure, scenarios = sr.FirstAggregate(sr.aggregation.Sum(), TAIL), hedged(20, 4)
    table, risks = compare_rules(measure, scenarios), coalitions(measure, scenarios)
    assert len(table.results) == 10
    assert table.stand_alone.to_dict() == pytest.approx({k: risks[k] for k in "ABCD"})
    for name, allocation in table.allocations.items():
        rule, _, method = name.partition("/")
        np.testing.assert_allclose(
            allocation, attribute(measure, scenarios, rule, method or None).allocation
        )
        excess = pd.Series({k: allocation[k.split("+")].sum() - r for k, r in risks[1:].items()})
        row = table.table.loc[name]
        assert row.full_allocation
        assert row.non_negative == (allocation.min() >= 0)
        assert row.no_undercut == (excess.max() < 1e-9)
        assert row.largest_undercut == pytest.approx(excess.max(), abs=1e-9)
        assert row.undercut_by == ("" if row.no_undercut else excess.idxmax())
    assert table.checks.no_undercut["euler"]
    assert not table.checks.no_undercut.all()
    assert not table.checks.non_negative.all()


def test_the_table_says_what_it_skipped_and_what_it_checked():
    table = compare_rules(risk.Entropic(0.5) <= 99, SCENARIOS)
    assert list(table.results) == ["dual", "aumann-shapley", "shapley"]
    assert "homogeneous" in table.failures["euler"]
    assert "negative" in table.failures["shapley/overall"]
    assert "No euler" in repr(table)
    with pytest.raises(sr.InputError, match="homogeneous"):
        compare_rules(risk.Entropic(0.5), SCENARIOS, ["euler"])
    scenarios = hedged(10, 26)
    wide = compare_rules(TAIL <= 1, scenarios, ["euler"])
    assert "each player" in wide.notes[0]
    assert wide.checks.no_undercut["euler"]
    assert wide.stand_alone["Z"] == pytest.approx(
        TAIL(scenarios.losses.Z, scenarios.probabilities) - 1 / 26
    )


def test_results_are_immutable_and_picklable():
    measure = sr.FirstAggregate(Shortfall(), risk.Distortion(lambda u: u**2))
    table = pickle.loads(pickle.dumps(compare_rules(measure, SCENARIOS, ["shapley"])))
    result = table.results.pop("shapley")
    allocation, expected = result.allocation, result.allocation.tolist()
    allocation[:] = 0
    assert table.results["shapley"].allocation.tolist() == expected
    assert result.table.share.sum() == pytest.approx(1)
    assert result.rorac().units.index.tolist() == ["A", "B", "C"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.risk = 0


def test_a_function_with_labels_groups_and_a_baseline():
    result = attribute_function(
        lambda x: 6 + x[0] * x[1] * x[2], list("abc"), groups={"pair": ["a", "c"]}
    )
    assert result.allocation.to_dict() == {"pair": 4.5, "b": 2.5}
    assert result.rorac(expected_loss=[-9, -5]).units.tolist() == [2, 2]
    with pytest.raises(sr.InputError, match="expected_loss"):
        result.rorac()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "shapely"}, "Did you mean 'shapley'"),
        ({"non_negative": True}, "non_negative True is unknown"),
        ({"method": "fast"}, "method 'fast'"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"samples": 64, "method": "exact"}, "draws no samples"),
        ({"seed": -1}, "seed"),
        ({"tolerance": 0}, "tolerance"),
        ({"bandwidth": -1}, "bandwidth"),
        ({"weights": [1, 1, 1]}, "must sum to 1"),
        ({"weights": "standalone"}, "Did you mean 'stand-alone'"),
        ({"groups": [["A", "Q"]]}, "unknown label 'Q'"),
        ({"measure": np.sum}, "attribute_function"),
        ({"scenarios": np.ones((2, 26)), "method": "exact"}, "too many coalitions"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sr.InputError, match=message):
        attribute(**{"measure": TAIL, "scenarios": SCENARIOS} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": 3}, "must be callable"),
        ({"function": lambda x: x}, "one number"),
        ({"function": lambda x: np.nan}, "not finite"),
        ({"vectorized": True}, r"the shape \(2,\)"),
        ({"players": 0}, "players is empty"),
        ({"players": ["a", "a"]}, "duplicate"),
        ({"non_negative": "scenario-wise"}, "no densities or scenarios"),
        ({"sample": 8}, "Did you mean 'samples'"),
    ],
)
def test_bad_functions(options, message):
    with pytest.raises(sr.InputError, match=message):
        attribute_function(**{"function": np.sum, "players": 2} | options)
