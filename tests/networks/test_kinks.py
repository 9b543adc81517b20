"""Fixed capital on a network: the kinks of single banks against one cone program and HiGHS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.engines.benders import search
from sysrisk_cvx.engines.benders.defaults import DefaultKinks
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
