"""Constraints on a pool that only limit single members, and sums that constraints broadcast."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.allocation import Grouped, ScenarioDependent
from sysrisk_cvx.allocation.rowwise import row_form
from sysrisk_cvx.engines import generation, settings
from sysrisk_cvx.engines.cones import StandardForm
from sysrisk_cvx.engines.generation.constraints import ScenarioConstraints
from tests.engines.compare import assert_same

RNG = np.random.default_rng(0)
X = RNG.standard_t(4, (90, 6)) + RNG.normal(size=(90, 1))
CAPS, SHARES = RNG.uniform(0.5, 2, X.shape), RNG.uniform(0.3, 0.5, (90, 1))
TAIL = sr.risk.ExpectedShortfall(0.8)


def total(y):
    return cp.sum(y, axis=1, keepdims=True)


def pool(constraints, lower=0):
    return ScenarioDependent(lower=lower, constraints=constraints)


LIMITS = {
    "a share": pool(lambda y: [y <= 0.3 * total(y)]),
    "shares that add up": pool(lambda y: [y <= total(y) / 2]),
    "no floors": pool(lambda y: [10 * y[:, 1] <= 2 * cp.sum(y, axis=1)], None),
    "tables": pool(lambda y: [y[:, :3] <= CAPS[:, :3], -2 * y[:, 4] <= -0.1, y[:, 0] <= 1]),
    "one cap, rounded in three ways": pool(
        lambda y: [y[:, 0] <= 0.3, 0.1 * y[:, 0] <= 0.1 * 0.3 + 1e-17, y[:, 0] / 3 <= 0.1]
    ),
    "sectors": Grouped(
        [[0, 1], [2, 3, 4, 5]],
        lower=0,
        constraints=lambda y: [
            y[:, :2] <= 0.7 * total(y[:, :2]),
            y[:, 2:] <= 0.4 * total(y[:, 2:]),
        ],
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_limits_on_single_members_need_no_compiling(name, monkeypatch):
    measure = sr.FirstInject(sr.aggregation.Shortfall(), TAIL <= 3.5, LIMITS[name])
    expected = measure.solve(X, method="conic")
    monkeypatch.delattr(generation, "solve")
    assert_same(measure.solve(X), expected, 1e-6)
    assert expected.shadow_prices["constraints[0]"] < -1e-3


@pytest.mark.parametrize(
    "block",
    [
        sr.aggregation.GainLoss([1, 2, 1.5, 1, 1.2, 3], [0.4, 0.4, 0, 1, 0.2, 0.4]),
        sr.aggregation.Exponential([0.2, 0.3, 0.2, 0.4, 0.25, 0.1]),
    ],
)
def test_a_share_where_the_nearest_split_would_reach_the_tail(block, monkeypatch):
    tail = sr.risk.ExpectedShortfall(0.8)
    bound = 0.7 * sr.FirstAggregate(block, tail).solve(X).risk
    measure = sr.FirstInject(block, tail <= bound, LIMITS["a share"])
    expected = measure.solve(X, method="conic")
    monkeypatch.delattr(generation, "solve")
    assert_same(measure.solve(X), expected, 1e-6)


def test_a_pool_that_is_not_needed(monkeypatch):
    measure = sr.FirstInject(sr.aggregation.Shortfall(), TAIL <= 99, LIMITS["a share"])
    expected = measure.solve(X, method="conic")
    monkeypatch.delattr(generation, "solve")
    assert_same(measure.solve(X), expected, 1e-6)


@pytest.mark.parametrize(
    "written",
    [
        lambda y: y - cp.multiply(SHARES, total(y)),
        lambda y: (
            y - cp.multiply(np.where(np.arange(90) == 77, 0.3 + 1e-9, 0.3)[:, None], total(y))
        ),
        lambda y: y - 1e-9 * y[::-1],
        lambda y: y - cp.mean(y, axis=0),
        lambda y: y[:89],
        lambda y: cp.pos(y),
        lambda y: y - cp.Variable(6),
    ],
)
def test_rows_that_differ_or_are_coupled_have_no_row_form(written):
    y = cp.Variable(X.shape)
    assert row_form(written(y), y) is None


def test_the_row_form_of_a_wide_table():
    y, matrix, offset = cp.Variable((2, 5)), RNG.normal(size=(5, 3)), 1e12 * CAPS[:2, :3]
    form = row_form(y @ matrix + offset, y)
    assert np.array_equal(form.matrix, matrix)
    assert np.array_equal(form.offset, offset)


def test_a_broadcast_sum_is_compiled_once_a_row():
    y = cp.Variable((100, 50))
    form = StandardForm(cp.Problem(cp.Minimize(0), [y <= 0.3 * total(y)]), [y])
    assert form.data.A.nnz == 3 * y.size + 100


def test_shares_that_differ_by_row_still_limit_the_sleepers(monkeypatch):
    monkeypatch.setattr(settings, "MOST_BROADCAST", 0)
    allowed = pool(lambda y: [y <= cp.multiply(SHARES, total(y)) + 0.1])
    model = sr.FirstInject(sr.aggregation.Shortfall(), TAIL <= 3.5, allowed).bind(X)
    caps = ScenarioConstraints(model, 2.0).limits(np.array([3.0]))[1]
    assert_allclose(caps, 3 * SHARES + np.full(6, 0.1))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda y: [y <= cp.multiply(SHARES, total(y))],
        lambda y: [cp.abs(y - total(y) / 6) <= 0.8, y[:, 0] <= 2 * cp.mean(y[:, 0])],
    ],
)
def test_a_variable_for_a_sum_changes_no_result(constraints, monkeypatch):
    measure = sr.FirstInject(sr.aggregation.Shortfall(), TAIL <= 3.5, pool(constraints))
    expected = measure.solve(X, method="conic")
    monkeypatch.setattr(settings, "MOST_BROADCAST", 0)
    assert_same(measure.solve(X), expected, 1e-6)
