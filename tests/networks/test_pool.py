"""Pools on a network: the pivots against HiGHS, and the tie rules against cone programs."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Contagion, EisenbergNoe
from sysrisk_cvx.engines.recourse import best_splits, is_quick, networked, pivoting, recourse_for
from tests.engines.compare import assert_same
from tests.networks import references as plain

LOSSES = {"continuous": lambda x: x, "rounded": np.round, "defaults": lambda x: 2.0 * (x > 1)}
SECTORS = [[0, 4, 8], [1, 2], [3, 5, 6, 7]]


def pooled(block, x, groups=None, **limits):
    limits = {"lower": 0} | limits
    pools = sr.allocation.ScenarioDependent(**limits)
    pools = sr.allocation.Grouped(groups, **limits) if groups else pools
    model = sr.FirstInject(block, sr.risk.Expectation() <= 1, pools).bind(x)
    return recourse_for(model.conditions[0].aggregation, model, 1.0)


def drawn(seed, losses, count=9, rows=8, groups=None, capped=False):
    """Return Q, losses and budgets. Debts of equal size make ties."""
    rng = np.random.default_rng(seed)
    debts = (rng.random((count, count)) < 0.3) * (1 - np.eye(count))
    debts *= rng.random(debts.shape) if seed % 2 else 1
    assets = 10 + debts.sum(axis=1) - debts.sum(axis=0) + rng.integers(0, 2, count)
    block = Contagion(debts / (1 + debts.sum(axis=1, keepdims=True)))
    block = EisenbergNoe(debts, assets, 10) if seed % 4 > 1 else block
    x = LOSSES[losses](2 * rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1)) + 1)
    lower = rng.choice([0, 0, -1, 0.5], count)
    upper = lower + np.append(0, rng.choice([1, 2, 2, 6], count - 1)) if capped else np.inf
    recourse = pooled(block, x, groups, lower=lower, upper=upper)
    needs = np.maximum(x - recourse.aggregation.buffers - lower, 0) @ recourse.layout.membership
    least, most = (
        side @ recourse.layout.membership for side in (lower, np.minimum(upper, lower + 99))
    )
    budgets = least + rng.uniform(0, 1.2, needs.shape) * needs + 0.001
    return recourse, x, np.minimum(budgets, most - 0.001)


def least_loss(recourse, x, budget):
    cascade, (buffers,), (weights,), _ = recourse.network
    shares = cascade.shares.stack.toarray()
    identity, none = np.eye(len(x)), 0 * weights
    layout = recourse.layout
    bounds = [(0, None)] * len(x) + list(zip(layout.lower, layout.upper, strict=True))
    covered = np.hstack([shares.T - identity, -identity])
    spent = np.hstack([0 * layout.membership.T, layout.membership.T])
    return linprog(np.append(weights, none), covered, buffers - x, spent, budget, bounds).fun


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limits", [{}, {"groups": SECTORS, "capped": True}])
def test_the_pivots_solve_the_program_and_keep_the_tie_rules(monkeypatch, seed, losses, limits):
    recourse, x, budgets = drawn(seed, losses, **limits)
    z, xi, nu = best_splits(recourse.aggregation, recourse.layout, 1.0, x, budgets, nearest=True)
    monkeypatch.delattr(networked.programs, "best_splits")
    response = recourse.respond_least(x, budgets)
    least = [least_loss(recourse, row, budget) for row, budget in zip(x, budgets, strict=True)]
    assert_allclose(response.system, least, 1e-10, 1e-10)
    assert_allclose(response.nu, nu, atol=1e-7)
    assert_allclose(response.xi, xi, atol=1e-7)
    assert_allclose(recourse.residuals(x, budgets), z, atol=1e-7)


def test_capital_stops_where_a_creditor_is_just_saved():
    shares = np.zeros((5, 5))
    shares[0, 1], shares[2, 3] = 0.75, 0.5
    x = np.array([[4.0, -1.5, 4, 0, -1]])
    recourse, budget = pooled(Contagion(shares), x), np.array([3.0])
    assert_allclose(x - recourse.residuals(x, budget), [[2, 0, 1, 0, 0]], atol=1e-14)
    system, xi, nu = recourse.respond_least(x, budget)
    assert_allclose([*system, *nu[0]], [6.5, 1.5])
    assert_allclose(xi, [[1.5, 2 / 3, 1.5, 1, 0]])


def test_an_empty_pool_leaves_the_plain_clearing_and_a_full_one_no_loss():
    recourse, x, _ = drawn(1, "rounded")
    lower = recourse.layout.lower
    values, slopes = recourse.aggregation.evaluate(x - lower)
    empty = recourse.respond_least(x, np.array([lower.sum()]))
    assert_allclose(empty.system, values, 1e-12)
    assert_allclose(empty.xi, slopes, 1e-10, 1e-10)
    assert_allclose(empty.nu[:, 0], slopes.max(axis=1))
    assert not any(part.any() for part in recourse.respond(x, np.array([1e3])))


def test_earlier_budgets_leave_no_trace():
    recourse, x, budgets = drawn(0, "rounded")
    for more in (0, 1e-6, 0, 1, 0.999, 0):
        fresh = drawn(0, "rounded")[0].respond_least(x, budgets + more)
        for found, expected in zip(recourse.respond_least(x, budgets + more), fresh, strict=True):
            assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("states", [None, np.arange(8) % 2])
def test_a_program_takes_over_the_scenarios_that_fail(monkeypatch, states):
    recourse, x, budgets = drawn(1, "continuous")
    if states is not None:
        shares = recourse.aggregation.relative_liabilities
        network = Contagion([shares, shares / 3], states=states)
        recourse = pooled(network, x, lower=recourse.layout.lower)
    response, z = recourse.respond_least(x, budgets), recourse.residuals(x, budgets)

    solve = pivoting.Simplex.solve

    def spoilt(*arguments):
        vertex = solve(*arguments)
        vertex.shortfalls[0], vertex.slopes[1], vertex.needs[2] = np.nan, 0.5, 0.1
        return vertex

    monkeypatch.setattr(pivoting.Simplex, "solve", spoilt)
    for found, expected in zip(recourse.respond_least(x, budgets), response, strict=True):
        assert_allclose(found, expected, atol=1e-7)
    assert_allclose(recourse.residuals(x, budgets), z, atol=1e-7)


@pytest.mark.parametrize(
    ("block", "limits"),
    [
        (Contagion(plain.CLOSED / 2), {"groups": [["A"], ["B", "C", "D"]]}),
        (Contagion(plain.CLOSED / 2), {"lower": -np.inf}),
        (Contagion(plain.CLOSED / 2, bailout_cost=1.2), {}),
        (Contagion(plain.CLOSED), {}),
        (EisenbergNoe(plain.DEBTS, plain.ASSETS, plain.OUTSIDE * [0, 1, 1, 1]), {}),
    ],
)
def test_other_pools_are_left_to_programs(block, limits):
    assert not pooled(block, plain.DEBTS, **limits).by_formula


@pytest.mark.parametrize("risk", [sr.risk.Expectation(), sr.risk.ExpectedShortfall(0.8)])
@pytest.mark.parametrize("losses", ["continuous", "rounded"])
def test_decomposition_agrees_with_one_cone_program(losses, risk):
    rng = np.random.default_rng(5)
    x = LOSSES[losses](2 * rng.normal(size=(80, 4)) + rng.normal(size=(80, 1)))
    pool = sr.allocation.ScenarioDependent(lower=0)
    measure = sr.FirstInject(Contagion(plain.CLOSED.to_numpy() / 2), risk <= 0.7, pool)
    cuts, whole = (measure.solve(x, method) for method in ("decomposition", "conic"))
    assert_allclose(cuts.risk, whole.risk, 1e-8)
    assert_allclose(cuts.allocation, whole.allocation, atol=1e-6)
    assert_allclose(cuts.densities, whole.densities, atol=1e-6)


@pytest.mark.parametrize("matrices", [3, 70])
def test_each_scenario_pivots_on_its_own_matrix(matrices):
    rng = np.random.default_rng(2)
    x = np.round(2 * rng.normal(size=(70, 4)) + rng.normal(size=(70, 1)))
    debts = rng.random((matrices, 4, 4)) * (rng.random((matrices, 4, 4)) < 0.6) * (1 - np.eye(4))
    states = np.arange(70) % matrices
    network = EisenbergNoe(debts, 21, 20, "all", states=states)
    pool = sr.allocation.ScenarioDependent(lower=0)
    measure = sr.FirstInject(network, sr.risk.Expectation() <= 0.5, pool)
    assert is_quick(measure._bind(x))
    cuts, whole = (measure.solve(x, method) for method in ("decomposition", "conic"))
    assert_allclose(cuts.risk, plain.least_capital(x, debts[states], 21, 20, 0.5), 1e-8)
    assert_allclose(cuts.injections, whole.injections, atol=1e-6)
    assert_allclose(cuts.densities, whole.densities, atol=1e-6)


def shares_of_the_pool(y):
    return [y <= 0.3 * cp.sum(y, axis=1, keepdims=True)]


@pytest.mark.parametrize(
    ("pools", "matrices"),
    [
        (sr.allocation.Grouped([[0, 2, 4], [1, 3, 5]], lower=0), 1),
        (sr.allocation.Grouped([[0, 2, 4], [1, 3, 5]], lower=0, upper=2.5), 2),
        (sr.allocation.ScenarioDependent(lower=0, constraints=shares_of_the_pool), 1),
    ],
)
def test_sectors_caps_and_shares_need_no_cone_program(monkeypatch, pools, matrices):
    rng = np.random.default_rng(3)
    x = np.round(2 * rng.normal(size=(70, 6)) + rng.normal(size=(70, 1)), 1)
    shares = 0.15 * rng.random((2, 6, 6)) * (1 - np.eye(6))
    network = Contagion(shares, states=np.arange(70) % 2) if matrices > 1 else Contagion(shares[0])
    measure = sr.FirstInject(network, sr.risk.Expectation() <= 2, pools)
    whole = measure.solve(x, "conic")
    monkeypatch.delattr(networked.programs, "best_splits")
    cuts = measure.solve(x)
    assert cuts.certificate.method == "decomposition"
    assert_same(cuts, whole, 1e-6)
