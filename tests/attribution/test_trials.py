"""The properties that `compare_rules` tries by changing a player's losses, against the theory."""

import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.attribution import attribute, compare_rules
from tests.attribution.cases import hedged, with_losses

TAIL = sr.risk.ExpectedShortfall(0.8)
TRIED = ["riskless_allocation", "causal_responsibility", "monotonicity"]


def test_without_perturb_nothing_is_added():
    comparison = compare_rules(TAIL, hedged(20, 3), ["euler"])
    assert comparison.trials is None
    assert not set(TRIED) & set(comparison.table)


def test_an_additive_risk_has_every_property_under_every_rule():
    rules = ["dual", "euler", "aumann-shapley", "shapley", "nucleolus"]
    checks = compare_rules(sr.risk.Expectation() <= 3, hedged(20, 3), rules, perturb=True).checks
    assert checks[TRIED].to_numpy().tolist() == [[True] * 3] * 5


def test_the_figures_are_those_of_separate_attributions():
    scenarios, groups = hedged(30, 4), {"pair": ["A", "B"]}
    comparison = compare_rules(
        TAIL, scenarios, ["shapley"], groups=groups, perturb=["pair"], shock=0.5
    )
    losses = scenarios.losses.copy()
    losses[["A", "B"]] += 0.5 * losses[["A", "B"]].clip(lower=0)
    before, after = (
        attribute(TAIL, s, groups=groups) for s in (scenarios, with_losses(scenarios, losses))
    )
    row = comparison.trials.set_index(["trial", "property"]).loc["larger losses", TRIED[1]]
    assert row["found"] == pytest.approx((after.allocation - before.allocation)["pair"])
    assert row["required"] == pytest.approx(after.risk - before.risk)
    assert comparison.checks.loc["shapley", TRIED].tolist() == [True, False, True]


def test_euler_rewards_a_smaller_gain_that_moves_the_tail_and_shapley_does_not():
    losses = pd.DataFrame({"A": [3, -10], "B": [2, 14.5]})
    comparison = compare_rules(sr.risk.WorstCase(), losses, ["euler", "shapley"], perturb=True)
    assert comparison.checks["monotonicity"].tolist() == [False, True]
    (row,) = comparison.trials.query("property == 'monotonicity' and holds == False").itertuples()
    assert (row.player, row.trial, row.found) == ("A", "smaller gains", pytest.approx(-12))


def test_a_shock_of_ones_own():
    losses = pd.DataFrame({"A": [3, 0], "B": [2, 4]})
    comparison = compare_rules(
        sr.risk.WorstCase(), losses, ["euler"], perturb=True, shock={"A": [0, 2]}
    )
    rows = comparison.trials.query("trial == 'given shock'")
    assert rows[["player", "found", "required"]].values.tolist() == [["A", -1, 1], ["A", -1, 0]]


def test_a_systemic_loss_function_has_neither_property_of_armenti_et_al():
    measure = sr.FirstInject(sr.aggregation.Quadratic(0.5), sr.risk.Expectation() <= 1)
    checks = compare_rules(measure, hedged(40, 3), ["dual"], perturb=["B"]).checks
    assert checks.loc["dual", TRIED[:2]].tolist() == [False, False]


def test_a_trial_without_an_answer_is_no_pass():
    losses = pd.DataFrame({"A": [10.0, 0], "B": [-8, -8]})  # with A at 5 the total is negative
    comparison = compare_rules(sr.risk.WorstCase(), losses, ["shapley/rescale"], perturb=["A"])
    assert comparison.checks["riskless_allocation"].tolist() == [None]
    assert "no answer in the trial 'certain loss' of 'A'" in comparison.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"perturb": "A"}, "list of labels"),
        ({"perturb": []}, "is empty"),
        ({"perturb": ["Z"]}, "unknown label 'Z'"),
        ({"shock": 0.2}, "perturb=True"),
        ({"perturb": True, "shock": 0}, "greater than 0"),
        ({"perturb": True, "shock": -np.ones((20, 3))}, "at least 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        compare_rules(TAIL, hedged(20, 3), ["euler"], **arguments)
