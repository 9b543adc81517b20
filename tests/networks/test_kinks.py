"""Fixed capital on a network: the kinks of single banks against one cone program and HiGHS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.engines.benders import search
from sysrisk_cvx.engines.benders.defaults import DefaultKinks
from sysrisk_cvx.engines.benders.problem import Problem
from sysrisk_cvx.engines.model import FirstStage
from tests.engines.compare import assert_same
from tests.networks import references as plain

LOSSES = {"continuous": lambda x: x, "rounded": np.round, "defaults": lambda x: 2.0 * (x > 1)}


def drawn(losses, rows=120, count=12, matrices=1):
    rng = np.random.default_rng(0)
    debts = (rng.random((matrices, count, count)) < 0.3) * (1 - np.eye(count))
    return debts, LOSSES[losses](rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1)))


@pytest.fixture
def kinks(monkeypatch):
    """The kinds of kinks that searches have used."""
    used, choose = [], search.kinks_of
    monkeypatch.setattr(search, "kinks_of", lambda own: used.append(choose(own)) or used[-1])
    return used


@pytest.mark.parametrize(
    ("losses", "matrices", "by_state"),
    [("continuous", 1, True), ("rounded", 1, False), ("defaults", 1, False), ("rounded", 3, True)],
)
def test_the_tie_rules_hold_as_in_one_cone_program(kinks, losses, matrices, by_state):
    debts, x = drawn(losses, matrices=matrices)
    shares, rows = debts / (4 + debts.sum(axis=2, keepdims=True)), np.arange(len(x))
    block = Contagion(shares, states=rows % 3) if matrices > 1 else Contagion(shares[0])
    allocation = sr.allocation.Deterministic(lower=0)
    if by_state:
        allocation = sr.allocation.StateContingent(x[:, 0] > 0, lower=0)
    measure = sr.FirstInject(block, sr.risk.ExpectedShortfall(0.8) <= 6, allocation)
    result = measure.solve(x, "decomposition")
    assert len(result.stats.attempts) == 1
    assert {type(each) for each in kinks} == {DefaultKinks}
    assert_same(result, measure.solve(x, "conic"), 1e-6)


def test_the_least_capital_is_that_of_a_plain_program(kinks):
    (debts,), x = drawn("continuous", rows=100)
    assets = 20.5 + debts.sum(axis=1) - debts.sum(axis=0)
    block, fixed = EisenbergNoe(debts, assets, 20, "all"), sr.allocation.Deterministic(lower=0)
    result = sr.FirstInject(block, sr.risk.Expectation() <= 2, fixed).solve(x)
    assert {type(each) for each in kinks} == {DefaultKinks}
    least = plain.least_capital(x, [debts] * len(x), assets, 20, 2, pooled=False)
    assert_allclose(result.risk, least, 1e-9)


@pytest.mark.parametrize("matrices", [1, 3])
def test_scenarios_within_their_leeway_have_the_values_and_slopes_of_a_fresh_clearing(matrices):
    debts, x = drawn("continuous", matrices=3)
    shares, states = debts / (4 + debts.sum(axis=2, keepdims=True)), np.arange(len(x)) % 3
    block = Contagion(shares, states=states) if matrices > 1 else Contagion(shares[0])
    fixed = sr.allocation.Deterministic(lower=0)
    model = sr.FirstInject(block, sr.risk.Expectation() <= 1, fixed)._bind(x)
    point, rng, spared = np.full(12, 0.5), np.random.default_rng(1), 0
    with np.errstate(divide="ignore"):  # as in a solve
        (oracle,) = Problem.of(model, FirstStage.sampled(model)[0], point).oracles
    for _ in range(20):
        point = point + 0.02 * rng.choice([-1, 1])
        here = oracle.evaluate(point)
        spared += np.count_nonzero(here.kept.leeway)
        values, slopes = model.conditions[0].aggregation.evaluate(x - point)
        assert_allclose(here.system, values, 1e-13, 1e-13)
        assert_allclose(here.nu(np.arange(len(x))), slopes, 1e-13)
    assert spared > 5 * len(x)
