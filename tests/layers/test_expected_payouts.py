"""Limits on expected payouts: the sleepers' tolls, the rehearsal, and limits that are slack."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.layers import solved
from sysrisk_cvx.engines.model import FirstStage
from sysrisk_cvx.engines.recourse import Rationing

A, R, C, L = sr.aggregation, sr.risk, sr.allocation, sr.limits
RNG = np.random.default_rng(3)
X = (RNG.standard_t(4, size=(400, 4)) + RNG.normal(size=(400, 1))) * [1, 2, 1, 0.5]


def measure(*limits, aggregation=None, **options):
    layers = C.Deterministic(lower=0) + C.Fund(cost=1.1, limits=limits, **options)
    return sr.FirstInject(aggregation or A.Shortfall(), R.ExpectedShortfall(0.9) <= 4, layers)


@pytest.fixture
def programs(monkeypatch):
    """The number of scenarios in each cone program."""
    sizes, optimise = [], solved.optimise

    def counting(part, *others):
        sizes.append(len(part.rows))
        return optimise(part, *others)

    monkeypatch.setattr(solved, "optimise", counting)
    return sizes


@pytest.mark.parametrize("limits", [[], [L.ShareOfFund(0.6)]], ids=["plain", "shares"])
def test_the_tolls_meet_the_allowances_and_give_the_slopes_of_the_distance(limits):
    model = measure(L.ExpectedPayout(1), *limits)._bind(X)
    with np.errstate(all="ignore"):
        first = FirstStage.sampled(model)[0]
    rationing = Rationing(model, first, np.ones(len(X), dtype=bool), np.zeros(4))
    amounts, allowed = np.array([0.2, 0.1, 0.3, 0.1, 2.0]), np.array([0.1, 0.3, 5, 0.02])

    def paid(point):
        return rationing.payouts(point)(X, slice(None), point[:5])

    def distance(point):
        return np.sum((X - paid(point)) ** 2) / 2 / len(X)

    point = np.append(amounts, allowed)
    used = paid(point).mean(axis=0) - amounts[:4]
    assert_allclose(used[[0, 1, 3]], allowed[[0, 1, 3]], atol=1e-11)
    assert rationing.tolls[2] == 0
    gradient, *hessian = rationing.distance(point)
    for step, slope, bend in zip(1e-6 * np.eye(9), gradient, hessian, strict=True):
        assert_allclose((distance(point + step) - distance(point - step)) / 2e-6, slope, atol=1e-4)
        change = rationing.distance(point + step)[0] - rationing.distance(point - step)[0]
        assert_allclose(change / 2e-6, bend, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("aggregation", [A.Shortfall(), A.LargestLosses(2, [0, 1, 0.5, 0])])
def test_after_a_rehearsal_the_answer_is_that_of_the_whole_program(
    aggregation, programs, monkeypatch
):
    monkeypatch.setattr(settings, "REHEARSAL_ENTRIES", 0)
    model = measure(L.ExpectedPayout(0.08), aggregation=aggregation, upper=3 * np.abs(X))
    found = model.solve(X)
    assert programs[0] <= settings.LEAST_REHEARSAL
    assert max(programs) < len(X) / 2
    whole = model.solve(X, solver="CLARABEL", method="conic")
    assert found.shadow_prices.filter(like="ExpectedPayout").min() < -0.1
    assert_allclose(found.risk, whole.risk, rtol=1e-9)
    assert_allclose(found.layers, whole.layers, atol=1e-6)
    assert_allclose(found.injections, whole.injections, atol=1e-5)


def test_slack_limits_need_no_cone_program(programs):
    model = measure(L.ExpectedPayout(2))
    found = model.solve(X)
    assert not programs
    whole = model.solve(X, "conic")
    assert_allclose(found.injections, whole.injections, atol=1e-6)
    assert_allclose(found.shadow_prices, whole.shadow_prices, atol=1e-7)


def test_a_limit_that_is_slack_only_on_a_sample_is_still_met(monkeypatch):
    monkeypatch.setattr(settings, "START_ROWS", 100)
    monkeypatch.setattr(settings, "START_ENTRIES", 0)
    most = measure().solve(X).payouts("fund").mean()
    for member, cap in enumerate(0.999 * most):
        paid = measure(L.ExpectedPayout({member: cap})).solve(X).payouts("fund").mean()
        assert_allclose(paid[member], cap, rtol=1e-9)


def test_the_model_without_its_limits_gives_no_upper_bound(monkeypatch):
    seen, iteration = [], trace.Trace.iteration

    def noting(self, *line):
        seen.append(self.upper)
        iteration(self, *line)

    monkeypatch.setattr(trace.Trace, "iteration", noting)
    risk = measure(L.ExpectedPayout(0.08)).solve(X).risk
    assert measure().solve(X).risk < risk - 0.1
    seen.clear()
    measure(L.ExpectedPayout(0.08)).solve(X)
    assert min(seen) >= risk
