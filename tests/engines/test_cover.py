"""A cover rule with thresholds: its splits against plain cvxpy, and its solves against cones."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.allocation import Deterministic, Fund, Grouped
from sysrisk_cvx.engines import choice, settings
from sysrisk_cvx.engines.recourse import best_splits, recourse_for
from tests.engines.compare import assert_same

MARGINS = np.array([0.0, 1.5, 0.5, 2.0, 1.0])
COVER = sr.aggregation.LargestLosses(2, MARGINS)
SECTORS = [[0, 1], [2, 3, 4]]
FUNDS = Fund(members=SECTORS[0], name="a") + Fund(members=SECTORS[1], name="b")


def losses(rows, seed=0):
    rng = np.random.default_rng(seed)
    return 1 + rng.standard_t(4, (rows, 5)) * [1, 2, 1, 1.5, 0.7] + rng.normal(size=(rows, 1))


def recourse_of(allocation, x):
    model = sr.FirstInject(COVER, sr.risk.Expectation() <= 1, allocation).bind(x)
    return recourse_for(model.conditions[0].aggregation, model, 1.0)


def nearest_by_cvxpy(x, budgets, ceilings):
    """Two sector funds and a backstop that pays no member more than 0.4."""
    own, backstop = cp.Variable(x.shape, nonneg=True), cp.Variable(x.shape, nonneg=True)
    z = x - own - backstop
    limits = [cp.sum(own[:, g], axis=1) <= d for g, d in zip(SECTORS, budgets, strict=False)]
    limits += [cp.sum(backstop, axis=1) <= budgets[2], backstop <= 0.4]
    systems = cp.hstack([cp.sum_largest(cp.pos(row - MARGINS), 2) for row in z])
    accurate = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(cp.sum(systems)), limits).solve(**accurate)
    least = systems.value
    limits.append(systems <= np.maximum(least + 1e-8, ceilings))
    cp.Problem(cp.Minimize(cp.sum_squares(z)), limits).solve(**accurate)
    return least, z.value


@pytest.mark.parametrize("rounded", [False, True])
def test_the_nearest_best_split(rounded):
    x, budgets = losses(25).round(0 if rounded else 9), np.array([1.0, 1.5, 0.7])
    recourse = recourse_of(FUNDS + Fund(upper=0.4), x)
    least, nearest = nearest_by_cvxpy(x, budgets, 0)
    assert_allclose(recourse.values(x, budgets), least, atol=1e-8)
    assert_allclose(recourse.residuals(x, budgets), nearest, atol=1e-5)
    assert np.abs(recourse.some_best(x, budgets) - nearest).max() > 0.1


def test_the_nearest_split_below_a_ceiling():
    x, budgets = losses(200), np.array([1.0, 1.5, 0.7])
    recourse = recourse_of(FUNDS + Fund(upper=0.4), x)
    x = x[np.abs(recourse.values(x, budgets) - 1) < 0.49]
    below = nearest_by_cvxpy(x, budgets, 1.5)[1]
    crowded = COVER(below).to_numpy() > 1.5 - 1e-7
    assert crowded.sum() > 5
    assert_allclose(recourse.nearest_below(x[crowded], budgets, 1.5), below[crowded], atol=1e-5)


@pytest.mark.parametrize("backstop", [Fund(), Fund(limits=[sr.limits.ShareOfFund(0.4)])])
def test_slopes_are_those_of_the_values(backstop):
    x = losses(200)
    recourse = recourse_of(Deterministic() + FUNDS + backstop, x)
    amounts = np.random.default_rng(1).uniform(0.2, 1.5, 8)

    def falls(function):
        pairs = ((amounts - step, amounts + step) for step in 1e-6 * np.eye(8))
        return np.transpose([(function(less) - function(more)) / 2e-6 for less, more in pairs])

    assert_allclose(
        recourse.respond(x, amounts).nu, falls(lambda d: recourse.values(x, d)), atol=1e-7
    )
    assert_allclose(
        recourse.scheme.marginals(recourse.distance_slopes(x, amounts)),
        falls(lambda d: (recourse.residuals(x, d) ** 2).sum(axis=1) / 2),
        atol=1e-5,
    )


@pytest.mark.parametrize("limits", [{}, {"lower": 0, "upper": 1.2}])
def test_plain_pools_against_a_program_for_each_scenario(limits):
    x, budgets = losses(40), np.array([1.0, 1.5])
    recourse = recourse_of(Grouped(SECTORS, **limits), x)
    z, xi, nu = best_splits(recourse.aggregation, recourse.layout, 1.0, x, budgets, nearest=True)
    assert recourse.by_formula
    assert_allclose(recourse.residuals(x, budgets), z, atol=1e-6)
    assert_allclose(recourse.respond(x, budgets).xi, xi, atol=1e-6)
    assert_allclose(recourse.respond(x, budgets).nu, nu, atol=1e-6)


@pytest.mark.parametrize(
    "risk", [sr.risk.Expectation() <= 0.5, sr.risk.ExpectedShortfall(0.8) <= 3]
)
@pytest.mark.parametrize(
    "allocation",
    [
        Grouped(SECTORS, lower=0),
        Deterministic(lower=0) + Fund(cost=2, limits=[sr.limits.OwnLoss()]),
        FUNDS,
    ],
)
def test_decomposition_needs_no_other_engine(allocation, risk, monkeypatch):
    measure, x = sr.FirstInject(COVER, risk, allocation), losses(80)
    expected = measure.solve(x, method="conic")
    for name in ("plans", "_layered_plans"):
        plans = getattr(choice, name)
        monkeypatch.setattr(choice, name, lambda *given, plans=plans: plans(*given)[:1])
    monkeypatch.setattr(settings, "SCREENED_ENTRIES", 0)
    assert_same(measure.solve(x, method="decomposition"), expected, 1e-6)
