from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import allocation_range
from tests import models

ENDS = ["low", "high"]
RANDOM = np.random.default_rng(3).normal(size=(24, 4))
EVEN = sr.Scenarios(dict(zip(models.BANKS, RANDOM.T, strict=True)))


def by_linear_programs(measure, scenarios):
    """The ends of E[ν Y_i] at the result's ν, from the public program and a simplex solver."""
    result, program = measure.solve(scenarios), measure.program(scenarios)
    optimal = [*program.problem.constraints, program.problem.objective.expr <= result.risk + 1e-9]
    nu = result.budget_densities.to_numpy()[:, measure.bind(scenarios).layout.group_of]
    mass, y = scenarios.to_numpy()[1][:, None] * nu, program.variables["injections"]
    return [
        [
            cp.Problem(aim(mass[:, i] @ y[:, i]), optimal).solve("HIGHS")
            for aim in (cp.Minimize, cp.Maximize)
        ]
        for i in range(scenarios.shape[1])
    ]


LINEAR = {
    "deterministic": models.measure("shortfall", "expectation", "deterministic"),
    "tail": models.measure("shortfall", "shortfall", "deterministic"),
    "limits": models.measure("shortfall", "expectation", "deterministic-limited"),
    "prices": sr.FirstInject(
        agg.Shortfall(weights=[1, 2, 1, 2]),
        risk.Expectation() <= 0.6,
        allocation.Deterministic(cost=[1, 2, 1, 2]),
    ),
    "conditions": sr.FirstInject(
        agg.Sum(), [risk.ExpectedShortfall(0.75), sr.acceptance.EachInstitution(risk.Expectation())]
    ),
    "pool": sr.FirstInject(
        agg.Shortfall(), risk.ExpectedShortfall(0.8) <= 0.6, allocation.ScenarioDependent(lower=0)
    ),
    "groups": sr.FirstInject(
        agg.Shortfall(), risk.Expectation() <= 0.6, allocation.Grouped(models.PAIRS, lower=-1)
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_ends_are_those_of_linear_programs(name):
    found = allocation_range(LINEAR[name], EVEN)
    assert_allclose(found[ENDS], by_linear_programs(LINEAR[name], EVEN), atol=2e-5)
    assert (found.high - found.low).max() > 0.01
    assert found.exact.all()


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_range_scales_with_the_unit(unit):
    measure = LINEAR["deterministic"]
    scaled = replace(measure, acceptance=risk.Expectation() <= 0.6 * unit)
    expected = allocation_range(measure, EVEN)[ENDS]
    assert_allclose(allocation_range(scaled, unit * EVEN.losses)[ENDS] / unit, expected, atol=1e-7)


def test_a_large_table_has_the_gaps_between_order_statistics():
    # Every optimum leaves the same number of scenarios above each institution's capital.
    x = np.sort(np.random.default_rng(0).standard_t(3, size=(5_000, 12)), axis=0)
    middle = (x[-21] + x[-20]) / 2
    bound = np.maximum(x - middle, 0).mean(axis=0).sum()
    found = allocation_range(sr.FirstInject(agg.Shortfall(), risk.Expectation() <= bound), x)
    assert_allclose(found[ENDS].T, x[[-21, -20]], atol=2e-5)


@pytest.mark.parametrize("regime", ["deterministic", "grouped"])
@pytest.mark.parametrize("acceptance", ["expectation", "entropic"])
def test_a_strictly_convex_model_has_no_range(acceptance, regime):
    found = allocation_range(models.measure("exponential", acceptance, regime), models.table())
    assert_allclose(found.low, found.high, rtol=0, atol=0)


def test_a_curved_model_can_have_a_flat_optimum():
    # Only the total matters, so each floor is reached and the others' floors set the cap.
    measure = sr.FirstInject(
        agg.Mixed(sr.loss.Exponential(0.5), 1),
        risk.Expectation(),
        allocation.Deterministic(lower=-1),
    )
    expected = [[-1, measure.solve(EVEN).risk + 3]] * 4
    assert_allclose(allocation_range(measure, EVEN)[ENDS], expected, atol=1e-6)


@pytest.mark.parametrize("constraints", [None, lambda y: [cp.sum(y) <= 100]])
def test_an_end_can_be_infinite(constraints):
    regime = allocation.Deterministic(lower={"A": 0}, constraints=constraints)
    found = allocation_range(sr.FirstInject(agg.Sum(), risk.WorstCase(), regime), EVEN)
    assert_allclose(found[ENDS], [[0, np.inf]] + [[-np.inf, np.inf]] * 3, atol=1e-6)


def test_a_constraint_of_the_user_narrows_the_range():
    regime = allocation.Deterministic(constraints=lambda y: [cp.norm(y) <= 2])
    found = allocation_range(sr.FirstInject(agg.Sum(), risk.WorstCase(), regime), [[1, 1], [0, 0]])
    assert_allclose(found[ENDS], [[0, 2], [0, 2]], atol=1e-6)


@pytest.mark.parametrize(
    ("measure", "ends"), [(risk.WorstCase(), [0, 4]), (risk.Distortion(lambda u: u**2), [1, 3])]
)
@pytest.mark.parametrize("pooled", [False, True])
def test_tied_scenarios_give_a_range_through_the_densities(measure, ends, pooled):
    x = [[4, 0], [0, 4]]
    if pooled:
        regime = allocation.ScenarioDependent()
        found = allocation_range(sr.FirstInject(agg.Exponential(1), measure <= 2, regime), x)
    else:
        found = allocation_range(sr.FirstAggregate(agg.Sum(), measure), x)
    assert_allclose(found[ENDS], [ends, ends], atol=1e-6)
    assert_allclose(found.allocation, 2, atol=1e-6)
    assert found.exact.all()


def test_ties_in_both_injections_and_densities_are_flagged():
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase() <= 1, allocation.ScenarioDependent())
    found = allocation_range(measure, [[4, 0], [0, 4]])
    assert_allclose(found[ENDS], [[-1, 4], [-1, 4]], atol=1e-6)
    assert not found.exact.any()


def test_a_smooth_first_aggregate_measure_has_no_range():
    found = allocation_range(sr.FirstAggregate(agg.Exponential(2), risk.Entropic(0.1)), EVEN)
    assert_allclose(found.low, found.high, rtol=0, atol=0)


def test_cuts_agree_with_faces_where_flat_and_curved_directions_mix():
    # B and C can trade capital freely, while D is held only by the exponential's curvature.
    measure = models.measure("critical", "shortfall", "deterministic-limited", rows=110)
    table = models.table(24, rows=110, ties=True)
    idle = replace(measure.allocation, constraints=lambda y: [y <= 100])
    expected = allocation_range(replace(measure, allocation=idle), table)
    assert_allclose(allocation_range(measure, table)[ENDS], expected[ENDS], atol=2e-5)
    assert (expected.high > expected.low).tolist() == [False, True, True, False]
