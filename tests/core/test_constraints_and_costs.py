"""The user's own cvxpy constraints and costs, and the program as an object of its own."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from tests import models

SCENARIOS = models.table(rows=12)
X, P = SCENARIOS.to_numpy()
BOUND = 4.0
MOMENTS = P @ np.exp(X)


def measure(allowed):
    return sr.FirstInject(agg.Exponential(1), risk.Expectation() <= BOUND, allowed)


def solve(allowed, method="auto"):
    return measure(allowed).solve(SCENARIOS, method)


def test_unit_prices_against_the_closed_form(method):
    prices = np.array([1, 2, 0.5, 3])
    result = solve(allocation.Deterministic(cost=prices), method)
    amounts = np.log(MOMENTS * prices.sum() / (prices * BOUND))
    assert_allclose(result.allocation, amounts, atol=1e-6)
    assert result.risk == pytest.approx(prices @ amounts, abs=1e-6)
    assert_allclose(P @ result.densities, prices, rtol=1e-6)


def test_a_convex_cost_against_the_closed_form():
    # Minimising Σ exp(m_i) subject to Σ c_i exp(-m_i) = bound gives exp(m_i) ∝ √c_i.
    result = solve(allocation.Deterministic(cost=lambda budgets: cp.sum(cp.exp(budgets))))
    roots = np.sqrt(MOMENTS)
    assert result.risk == pytest.approx(roots.sum() ** 2 / BOUND, rel=1e-6)
    assert_allclose(result.allocation, np.log(roots * roots.sum() / BOUND), atol=1e-6)
    assert result.shadow_prices["acceptance"] == pytest.approx(-result.risk / BOUND, rel=1e-6)


def test_a_cost_whose_minimum_is_acceptable_leaves_the_bound_idle():
    result = solve(allocation.Grouped(models.PAIRS, cost=lambda d: cp.sum_squares(d - 9) + 1))
    assert result.risk == pytest.approx(1)
    assert_allclose(result.budgets, 9, atol=1e-6)
    assert result.allocation.sum() == pytest.approx(18)
    assert result.shadow_prices["acceptance"] == 0


def test_equal_amounts_against_the_closed_form():
    result = solve(allocation.Deterministic(constraints=lambda y: [y[1:] == y[:-1]]))
    assert_allclose(result.allocation, np.log(MOMENTS.sum() / BOUND), atol=1e-6)


@pytest.mark.parametrize("kind", [allocation.Deterministic, allocation.ScenarioDependent])
def test_a_floor_written_as_a_constraint_is_a_floor(kind):
    own = solve(kind(constraints=lambda y: [y[:, 1] >= 0.9]))
    built_in = solve(kind(lower={"B": 0.9}))
    assert_allclose(own.allocation, built_in.allocation, atol=1e-6)
    assert_allclose(own.injections, built_in.injections, atol=1e-6)
    assert built_in.shadow_prices["lower[B]"] > 0.01
    assert own.shadow_prices["constraints[0]"] == pytest.approx(-built_in.shadow_prices["lower[B]"])


def test_constraints_that_forbid_any_variation_make_a_pool_deterministic():
    fixed = solve(allocation.ScenarioDependent(constraints=lambda y: [y[1:] == y[:-1]]))
    assert_allclose(fixed.allocation, np.log(4 * MOMENTS / BOUND), atol=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda y, h: y[:, 0] + y[:, 1] <= -0.5 + h,
        lambda y, h: P @ y[:, 2] >= 1.5 - h,
        lambda y, h: y[:, 0] - y[:, 3] == 1 + h,
        lambda y, h: y[:, 3] - y[:, 0] == -1 + h,
        lambda y, h: cp.norm(y[:, :2], axis=1) <= 0.5 + h,
    ],
    ids=["cap", "mean", "equation", "reversed equation", "norm"],
)
def test_the_price_of_a_constraint_against_a_re_solve(constraint):
    def at(h):
        return solve(allocation.Grouped(models.PAIRS, constraints=lambda y: [constraint(y, h)]))

    result, slope = at(0), (at(1e-4).risk - at(-1e-4).risk) / 2e-4
    assert abs(slope) > 0.01
    assert result.shadow_prices["constraints[0]"] == pytest.approx(slope, abs=1e-5)
    assert np.max(constraint(cp.Constant(result.injections.to_numpy()), 0).violation()) < 1e-6
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-6)


def test_a_constraint_may_bring_a_variable_of_its_own():
    def within_a_band(y):
        low = cp.Variable()
        return [y >= low, y <= low + 0.1]

    own = solve(allocation.Deterministic(constraints=within_a_band))
    plain = solve(allocation.Deterministic(constraints=lambda y: [cp.ptp(y) <= 0.1]))
    assert np.ptp(own.allocation) == pytest.approx(0.1)
    assert_allclose(own.allocation, plain.allocation, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_constraints_and_costs_are_in_the_unit_of_the_losses(unit):
    def at(u):
        allowed = allocation.Deterministic(
            constraints=lambda y: [y[0] + y[1] <= 0.5 * u], cost=lambda d: cp.sum(d) + cp.max(d)
        )
        inject = sr.FirstInject(agg.Shortfall(), risk.Expectation() <= u, allowed)
        return inject.solve(sr.Scenarios(X * u, P))

    assert at(unit).risk / unit == pytest.approx(at(1).risk, abs=1e-6)
    assert_allclose(at(unit).allocation / unit, at(1).allocation, atol=1e-5)


def test_plain_cvxpy_solves_the_program_and_its_multipliers_are_the_densities():
    inject = measure(allocation.Grouped(models.PAIRS, lower=-0.2))
    program, result = inject.program(SCENARIOS), inject.solve(SCENARIOS)
    assert program.problem.is_dcp()
    assert program.problem.solve("CLARABEL") == pytest.approx(result.risk, abs=1e-6)
    named = program.constraints
    assert_allclose(program.variables["injections"].value, result.injections, atol=1e-3)
    assert_allclose(program.variables["budgets"].value, result.budgets, atol=1e-3)
    assert_allclose(named["residual"].dual_value, P[:, None] * result.densities, atol=1e-4)
    assert_allclose(named["budget"].dual_value, P[:, None] * result.budget_densities, atol=1e-4)
    assert -named["acceptance"].dual_value == pytest.approx(
        result.shadow_prices["acceptance"], 1e-4
    )


def test_the_program_can_be_extended():
    program = measure(allocation.ScenarioDependent()).program(SCENARIOS)
    extra = [program.variables["injections"] >= 0]
    extended = cp.Problem(program.problem.objective, program.problem.constraints + extra)
    expected = solve(allocation.ScenarioDependent(lower=0)).risk
    assert extended.solve("CLARABEL") == pytest.approx(expected, abs=1e-6)


def test_the_program_is_vectorised():
    def count(rows):
        inject = models.measure("combination", "spectral", "states", rows)
        return len(inject.program(models.table(rows=rows)).problem.constraints)

    assert count(12) == count(120)


def test_fixed_amounts_may_be_compared_with_the_table_of_losses():
    result = solve(allocation.Deterministic(constraints=lambda y: [y >= X]))
    assert_allclose(result.allocation, X.max(axis=0), atol=1e-6)
