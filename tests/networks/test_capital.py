import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from tests import models
from tests.networks.references import ASSETS, BANKS, CLOSED, DEBTS, OUTSIDE

NETWORKS = {
    "open": Contagion(0.7 * CLOSED),
    "bail-outs": Contagion(0.7 * CLOSED, 1.6),
    "closed with bail-outs": Contagion(CLOSED, 3),
    "closed": Contagion(CLOSED),
    "eisenberg-noe": EisenbergNoe(DEBTS, ASSETS, OUTSIDE),
}
METHODS = ["conic", "decomposition"]
LEVEL, BOUND = 0.75, 2.0


def linear_program(network, scenarios, layout):
    """The whole problem as one LP for HiGHS; Eisenberg-Noe in terms of the payments."""
    x, p = scenarios.to_numpy()
    ones = np.ones((len(x), 1))
    y, budgets, edge = cp.Variable(x.shape), cp.Variable((1, len(layout.groups))), cp.Variable()
    rules = [y @ layout.membership == ones @ budgets]
    rules += [y >= ones * layout.lower.clip(-1e3), y <= ones * layout.upper.clip(max=1e3)]
    if layout.states is not None:
        rules.append(y == y[np.unique(layout.states, return_index=True)[1][layout.states]])
    if isinstance(network, Contagion):
        unpaid, rescued = cp.Variable(x.shape, nonneg=True), cp.Variable(x.shape, nonneg=True)
        rules.append(unpaid + rescued >= x - y + unpaid @ network.relative_liabilities.values)
        rules += [rescued == 0] * (network.bailout_cost == np.inf)
        system = cp.sum(unpaid + min(network.bailout_cost, 1e3) * rescued, axis=1)
    else:
        part, debts = cp.Variable(x.shape), np.diag(DEBTS.sum(axis=1) + OUTSIDE)
        rules += [part <= 1, part @ debts <= ASSETS.values - x + y + part @ DEBTS.values]
        system = (1 - part) @ OUTSIDE.values
    tail = cp.Variable(len(x), nonneg=True)
    rules += [tail >= system - edge, edge + p @ tail / (1 - LEVEL) <= BOUND]
    return cp.Problem(cp.Minimize(cp.sum(budgets)), rules).solve(cp.SCIPY)


@pytest.mark.parametrize("allocation", models.ALLOCATIONS)
@pytest.mark.parametrize("name", NETWORKS)
def test_both_engines_match_one_big_linear_program(name, allocation):
    scenarios, admissible = models.table(), models.ALLOCATIONS[allocation](24)
    measure = sr.FirstInject(NETWORKS[name], sr.risk.ExpectedShortfall(LEVEL) <= BOUND, admissible)
    layout = admissible.bind(scenarios.index, scenarios.institutions)
    expected = linear_program(NETWORKS[name], scenarios, layout)
    first, second = (measure.solve(scenarios, method) for method in METHODS)
    if layout.states is not None and name != "closed":  # elsewhere a conic retry may step in
        assert second.certificate.method == "decomposition"
    assert_allclose([first.risk, second.risk], expected, rtol=1e-7)
    assert_allclose(first.allocation, second.allocation, atol=1e-5)
    after = sr.networks.clear(NETWORKS[name], scenarios, second).system_loss
    assert sr.risk.ExpectedShortfall(LEVEL)(after, scenarios.probabilities) <= BOUND + 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_and_the_order_do_not_matter(unit, method):
    def solve(unit, scenarios):
        network = EisenbergNoe(unit * DEBTS, unit * ASSETS, unit * OUTSIDE)
        losses = sr.Scenarios(unit * scenarios.losses, scenarios.probabilities)
        return sr.FirstInject(network, sr.risk.Expectation() <= 0.2 * unit).solve(losses, method)

    expected, found = solve(1, models.table()), solve(unit, models.shuffled(models.table()))
    assert_allclose(found.allocation[BANKS] / unit, expected.allocation, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in NETWORKS if name != "closed"])
def test_a_rescue_fund_is_certified_by_the_conic_form(name):
    fund = sr.FirstAggregate(NETWORKS[name], sr.risk.ExpectedShortfall(LEVEL))
    assert fund.solve(models.table(), "conic").certificate.gap < 1e-8


def test_without_links_both_are_the_plain_shortfall():
    none, scenarios = np.zeros((4, 4)), models.table()
    blocks = Contagion(none), EisenbergNoe(none, 9, 9), sr.aggregation.Shortfall()
    results = [sr.FirstInject(b, sr.risk.Expectation() <= 0.3).solve(scenarios) for b in blocks]
    assert_allclose([r.allocation for r in results[:2]], [results[2].allocation] * 2, atol=1e-7)


def test_the_user_is_told_only_if_the_solution_has_negative_external_assets():
    network = EisenbergNoe(DEBTS, ASSETS, OUTSIDE)
    losses = pd.DataFrame([[12, 0, 0, 0], [0, 1, 0, 0.0]], columns=BANKS)
    floor = sr.allocation.Deterministic(lower=0)
    with pytest.warns(sr.SysRiskWarning, match="external assets of 'A'"):
        sr.FirstAggregate(network, sr.risk.WorstCase()).solve(losses)
    with pytest.warns(sr.SysRiskWarning, match="external assets of 'A'"):
        sr.FirstInject(network, sr.risk.WorstCase() <= 10, floor).solve(losses)
    safe = sr.FirstInject(network, sr.risk.WorstCase() <= 0, floor).solve(losses)
    assert safe.risk == pytest.approx(11)  # A's loss of 12, less its equity of 1
    sr.FirstAggregate(network, sr.risk.WorstCase()).solve(sr.Scenarios(losses, [0, 1]))


def test_a_bank_whose_debts_reach_no_outside_creditor_needs_no_capital():
    network = EisenbergNoe({"A": {"B": 1}, "B": {"A": 1}, "C": {"A": 1}}, 5, [0, 0, 4])
    losses, acceptance = pd.DataFrame({"A": [3], "B": [3], "C": [2]}), sr.risk.WorstCase() <= 0.8
    result = sr.FirstInject(network, acceptance, sr.allocation.Deterministic(lower=0)).solve(losses)
    assert_allclose(result.allocation, [0, 0, 1], atol=1e-8)
    with pytest.raises(sr.UnboundedError, match="lower="):
        sr.FirstInject(network, acceptance).solve(losses)


def test_an_even_network_is_symmetric_and_a_ring_is_not():
    even, ring = (1 - np.eye(4)) / 4, np.roll(np.eye(4), 1, axis=1) / 2
    index, everyone = pd.RangeIndex(4), np.arange(4)
    assert Contagion(even).bind(index).symmetric(everyone)
    assert not Contagion(ring).bind(index).symmetric(everyone)
    unequal = EisenbergNoe(even, [1, 1, 1, 2], 1).bind(index)
    assert unequal.symmetric(everyone[:3])
    assert not unequal.symmetric(everyone)


def test_networks_are_values():
    debts = DEBTS.copy()
    network = EisenbergNoe(debts, ASSETS, OUTSIDE)
    debts.loc["A", "B"] = 7
    assert pickle.loads(pickle.dumps(network)) == network == NETWORKS["eisenberg-noe"]
    assert network != EisenbergNoe(debts, ASSETS, OUTSIDE)
    assert eval(repr(network)) == network
    assert repr(Contagion(np.zeros((30, 30)), 2)) == (
        "Contagion(relative_liabilities=<30 institutions>, bailout_cost=2.0)"
    )


def test_a_larger_closed_network_covers_its_worst_net_loss():
    scenarios = models.table(rows=120)
    result = sr.FirstInject(NETWORKS["closed"], sr.risk.Expectation() <= 100).solve(scenarios)
    assert result.risk == pytest.approx(scenarios.losses.sum(axis=1).max(), rel=1e-8)


def test_a_pool_is_not_cleared_on_other_losses():
    losses = np.array([[4.0, -1], [1, 3], [0, 0]])
    network = sr.aggregation.Contagion([[0, 0.5], [0, 0]])
    pool = sr.allocation.ScenarioDependent(lower=0)
    result = sr.FirstInject(network, sr.risk.WorstCase() <= 1, pool).solve(losses)
    with pytest.raises(sr.InputError, match="other losses"):
        sr.networks.clear(network, losses[::-1], result)
