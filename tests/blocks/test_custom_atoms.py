"""Custom aggregations that cvxpy cannot differentiate, against slopes and programs by hand."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from tests import models

X, P = models.table(rows=30).to_numpy()
ATOMS = {
    "cube": (lambda z: cp.sum(cp.pos(z) ** 3, axis=1), lambda x: 3 * x.clip(0) ** 2),
    "power 1.5": (lambda z: cp.sum(cp.pos(z) ** 1.5, axis=1), lambda x: 1.5 * x.clip(0) ** 0.5),
    "squares": (lambda z: cp.sum_squares(cp.pos(z), axis=1), lambda x: 2 * x.clip(0)),
    "largest": (
        lambda z: cp.norm(cp.pos(z), "inf", axis=1),
        lambda x: 1.0 * (x == x.max(axis=1, keepdims=True)) * (x > 0),
    ),
}


@pytest.mark.parametrize("name", ATOMS)
def test_slopes(name):
    expression, slopes = ATOMS[name]
    result = sr.FirstAggregate(sr.aggregation.Custom(expression), sr.risk.Expectation()).solve(X)
    assert_allclose(result.densities, slopes(X), atol=1e-7)


def test_institutions_that_tie_share_the_slope():
    block = sr.aggregation.Custom(ATOMS["largest"][0])
    result = sr.FirstAggregate(block, sr.risk.Expectation()).solve([[2, 2, 2, 1], [0, 0, -1, 0]])
    assert_allclose(result.densities, [[1 / 3, 1 / 3, 1 / 3, 0], [0] * 4], atol=1e-6)


@pytest.mark.parametrize("name", ATOMS)
def test_the_least_capital(name):
    expression, capital = ATOMS[name][0], cp.Variable((1, 4))
    accepted = P @ expression(X - np.ones((len(X), 1)) @ capital) <= 0.5
    expected = cp.Problem(cp.Minimize(cp.sum(capital)), [accepted]).solve("CLARABEL")
    measure = sr.FirstInject(sr.aggregation.Custom(expression), sr.risk.Expectation() <= 0.5)
    assert measure.solve(sr.Scenarios(X, P)).risk == pytest.approx(expected, abs=1e-6)


def test_a_variable_of_its_own_is_refused():
    block = sr.aggregation.Custom(lambda z: cp.max(z, axis=1) + cp.Variable())
    with pytest.raises(sr.InputError, match="Variable of its own"):
        sr.FirstInject(block, sr.risk.Expectation() <= 1).solve(X)


@pytest.mark.parametrize("method", ["conic", "decomposition"])
def test_a_cone_of_non_negative_numbers_is_an_inequality(method):
    def solve(constraints):
        allowed = sr.allocation.Deterministic(constraints=constraints)
        measure = sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.Expectation() <= 1, allowed)
        return measure.solve(X, method).shadow_prices

    assert_allclose(solve(lambda y: [cp.NonNeg(y[0] - 2)]), solve(lambda y: [y[0] >= 2]))
