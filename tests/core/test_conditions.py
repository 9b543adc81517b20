"""Several acceptance conditions at once, each with its own aggregation and shadow price."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.acceptance import EachInstitution, On
from tests import models

TABLE = models.table(rows=12)
X, P = TABLE.to_numpy()
SHORTFALL = risk.ExpectedShortfall(0.6)
BOUNDS = {"mean": 4.0, "tail": 0.05, "own": -0.8}


def three_conditions(allowed, moved=None, step=0.0):
    bounds = {name: bound + step * (name == moved) for name, bound in BOUNDS.items()}
    conditions = {
        "mean": risk.Expectation() <= bounds["mean"],
        "tail": On(agg.Shortfall(weights=[0, 0, 0, 1]), bounds["tail"] >= SHORTFALL),
        "own": EachInstitution({"A": risk.Entropic(1)}, bounds["own"]),
    }
    return sr.FirstInject(agg.Exponential([0.5, 1, 0.7, 0.3]), conditions, allowed)


@pytest.mark.parametrize(
    "allowed",
    [allocation.Deterministic(), allocation.Grouped(models.PAIRS)],
    ids=["fixed", "pairs"],
)
def test_prices_and_densities_against_re_solves(allowed, method):
    result, step = three_conditions(allowed).solve(TABLE, method), 1e-5

    def slope(moved=None, shock=0):
        up, down = (
            three_conditions(allowed, moved, h).solve(
                sr.Scenarios(TABLE.losses + h * shock, P), "conic"
            )
            for h in (step, -step)
        )
        return (up.risk - down.risk) / (2 * step)

    names = ["acceptance[mean]", "acceptance[tail]", "acceptance[own][A]"]
    prices = dict(zip(names, map(slope, BOUNDS), strict=True))
    assert max(prices.values()) < -0.01
    assert result.shadow_prices.to_dict() == pytest.approx(prices, abs=1e-5)
    shock = np.random.default_rng(0).normal(size=X.shape)
    assert np.sum(P @ (result.densities * shock)) == pytest.approx(slope(shock=shock), abs=1e-5)
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-6)


def test_each_institution_alone_pays_its_stand_alone_risk(method):
    measures = models.by_bank(SHORTFALL, risk.Entropic(2), risk.WorstCase(), risk.Expectile(0.9))
    bounds = models.by_bank(0, 0.5, 1, -1)
    result = sr.FirstInject(None, EachInstitution(measures, bounds)).solve(TABLE, method)
    expected = {bank: rho(TABLE.losses[bank], P) - bounds[bank] for bank, rho in measures.items()}
    assert result.allocation.to_dict() == pytest.approx(expected, abs=1e-6)
    assert result.shadow_prices.to_dict() == pytest.approx({f"acceptance[{b}]": -1 for b in "ABCD"})


def test_a_pool_of_institutions_with_one_coherent_measure_pays_for_the_sum(method):
    measure = sr.FirstInject(None, EachInstitution(SHORTFALL), allocation.ScenarioDependent())
    assert measure.solve(TABLE, method).risk == pytest.approx(SHORTFALL(X.sum(axis=1), P), abs=1e-6)


def test_an_idle_condition_changes_nothing_and_a_repeated_one_shares_its_price(method):
    binding = SHORTFALL <= 1
    one, three = (
        sr.FirstInject(agg.Shortfall(), acceptance).solve(TABLE, method)
        for acceptance in (binding, [binding, risk.WorstCase() <= 50, binding])
    )
    assert_allclose(three.allocation, one.allocation, atol=1e-6)
    assert_allclose(three.densities, one.densities, atol=1e-5)
    price = one.shadow_prices["acceptance"]
    assert_allclose(three.shadow_prices, [price / 2, 0, price / 2], atol=1e-6)


def test_conditions_in_very_different_units(method):
    def solve(unit):
        conditions = [SHORTFALL <= 1, On(agg.Sum([unit, 0, 0, 0]), risk.WorstCase() <= -unit)]
        return sr.FirstInject(agg.Shortfall(), conditions).solve(TABLE, method)

    for unit in (1e-9, 1e9):
        assert_allclose(solve(unit).allocation, solve(1).allocation, atol=1e-6)
        assert_allclose(solve(unit).shadow_prices * [1, unit], solve(1).shadow_prices, rtol=1e-6)


def test_the_condition_that_cannot_be_met_is_named(method):
    conditions = {"mean": risk.Expectation() <= 9, "own": EachInstitution(SHORTFALL)}
    measure = sr.FirstInject(agg.Shortfall(), conditions, allocation.Deterministic(upper={"C": 0}))
    with pytest.raises(sr.InfeasibleError, match=r"acceptance\[own\]\[C\] .*caps \(upper\) on 'C'"):
        measure.solve(TABLE, method)


def test_an_institution_without_a_condition_is_unbounded(method):
    measure = sr.FirstInject(None, EachInstitution(dict.fromkeys("ABC", SHORTFALL)))
    with pytest.raises(sr.UnboundedError, match=r"taken from .*'D'"):
        measure.solve(TABLE, method)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sr.FirstInject(agg.Sum(), []), "acceptance is empty"),
        (lambda: sr.FirstInject(None, [SHORTFALL <= 1]), "aggregation"),
        (lambda: sr.FirstInject(agg.Sum(), [SHORTFALL, 0.9]), "acceptance must be"),
        (lambda: sr.FirstInject(agg.Sum(), {1: SHORTFALL, "1": SHORTFALL}), "read the same"),
        (lambda: sr.FirstInject(None, On(agg.Quadratic(2), SHORTFALL)), "not convex"),
        (lambda: sr.FirstInject(None, EachInstitution(risk.ValueAtRisk(0.9))), "not convex"),
        (lambda: sr.FirstInject(None, EachInstitution(SHORTFALL <= 1)), "bound="),
        (lambda: sr.FirstInject(None, EachInstitution({"E": SHORTFALL})), "unknown label 'E'"),
        (lambda: sr.FirstInject(None, EachInstitution(SHORTFALL, {"A": 1})), "no value for 'B'"),
        (lambda: sr.FirstAggregate(agg.Sum(), [SHORTFALL, SHORTFALL]), "takes one condition"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(sr.InputError, match=message):
        build().check(TABLE)
