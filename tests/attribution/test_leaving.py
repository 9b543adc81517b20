"""Absent banks that take their debts along, against networks that are built without them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.attribution import attribute, coalitions, compare_rules
from tests.attribution.cases import shapley_by_orders
from tests.networks.references import ASSETS, DEBTS, OUTSIDE

TAIL = sr.risk.ExpectedShortfall(0.7)
LOSSES = pd.DataFrame(np.random.default_rng(0).uniform(-1, 3, (30, 4)), columns=DEBTS.columns)
SHARES = sr.networks.relative_liabilities(DEBTS, 2)


def clearing_among(present, **options):
    """Claims on the absent are safe assets, and debts to them are owed to a bank that pays all."""
    names = DEBTS.index[present]
    debts = DEBTS.loc[names, names].assign(absent=DEBTS.loc[names, ~present].sum(axis=1))
    debts.loc["absent"] = 0.0
    assets = (ASSETS + DEBTS.loc[~present].sum())[names]
    network = EisenbergNoe(debts, [*assets, 0], [*OUTSIDE[names], 0], **options)
    return network(LOSSES[names].assign(absent=0.0))


def contagion_among(present, **options):
    return Contagion(SHARES.loc[present, present], **options)(LOSSES.loc[:, present])


@pytest.mark.parametrize(
    ("among", "options"),
    [
        (clearing_among, {}),
        (clearing_among, {"creditors": "all"}),
        (clearing_among, {"external_recovery": 0.8, "interbank_recovery": 0.8}),
        (contagion_among, {}),
        (contagion_among, {"bailout_cost": 1.6}),
    ],
)
def test_shapley_values_of_the_smaller_networks(among, options):
    def risk(levels):
        return (TAIL(among(levels > 0, **options)) if levels.any() else 0) - 1

    if among is clearing_among:
        network = EisenbergNoe(DEBTS, ASSETS, OUTSIDE, **options)
    else:
        network = Contagion(SHARES, **options)
    result = attribute(sr.FirstAggregate(network, TAIL <= 1), LOSSES, absent="leaves")
    assert_allclose(result.allocation, shapley_by_orders(risk, 4) - 0.25)


def test_a_bank_that_only_passes_a_loss_on_is_charged():
    # A fails to pay B 4. B has no loss of its own, and passes 3 on to its outside creditors.
    network = EisenbergNoe({"A": {"B": 8}}, {"A": 8, "B": 1}, {"A": 0, "B": 8})
    system = sr.FirstAggregate(network, sr.risk.Expectation()), {"A": [4], "B": [0]}
    assert attribute(*system).allocation.tolist() == [3, 0]
    assert coalitions(*system, absent="leaves").tolist() == [0, 0, 0, 3]
    for rule in ("shapley", "nucleolus"):
        assert attribute(*system, rule, absent="leaves").allocation.tolist() == [1.5, 1.5]


def test_sampling_groups_and_the_comparison():
    measure = sr.FirstAggregate(Contagion(SHARES), TAIL)
    exact = attribute(measure, LOSSES, absent="leaves").allocation
    sampled = attribute(measure, LOSSES, absent="leaves", samples=64)
    assert np.all(abs(sampled.allocation - exact) <= 4 * sampled.standard_error + 1e-12)
    grouped = coalitions(measure, LOSSES, groups={"AB": ["A", "B"]}, absent="leaves")
    assert grouped["AB"] == pytest.approx(TAIL(contagion_among(np.arange(4) < 2)))
    comparison = compare_rules(measure, LOSSES, absent="leaves", perturb=["A"])
    assert_allclose(comparison.allocations, np.tile(exact, (4, 1)).T)
    assert "no gradient" in comparison.failures["dual"]
    assert comparison.checks["monotonicity"].all()


@pytest.mark.parametrize(
    ("measure", "arguments", "message"),
    [
        (TAIL, {}, "needs a FirstAggregate whose aggregation"),
        (sr.FirstInject(Contagion(SHARES), TAIL <= 1), {}, "needs a FirstAggregate"),
        (sr.FirstAggregate(Contagion(SHARES), TAIL), {"rule": "euler"}, "no gradient"),
        (TAIL, {"absent": "leave"}, "Did you mean 'leaves'"),
    ],
)
def test_what_is_refused(measure, arguments, message):
    with pytest.raises(sr.InputError, match=message):
        attribute(measure, LOSSES, **{"absent": "leaves", **arguments})
