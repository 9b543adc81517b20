"""The answer does not depend on the unit, the solver, or the order of rows and columns."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, loss, risk
from tests import models
from tests.core.four_banks import FOUR_BANKS

TABLE, TIED = models.table(), models.table(ties=True)

#: A table and its measure in the unit u.
IN_UNITS = {
    "four-banks": lambda u: (
        FOUR_BANKS,
        sr.FirstInject(
            agg.Exponential(0.3 / u, weights=u),
            risk.Expectation() <= 50 * u,
            allocation.Grouped(models.PAIRS),
        ),
    ),
    "floored-pool": lambda u: (
        TABLE,
        sr.FirstInject(
            agg.Shortfall(0.1 * u),
            risk.ExpectedShortfall(0.75) <= 0.6 * u,
            allocation.ScenarioDependent(lower=-0.2 * u, upper={"D": 1.5 * u}),
        ),
    ),
    "entropic": lambda u: (
        TABLE,
        sr.FirstInject(agg.Mixed(loss.Exponential(0.5 / u), 0.3), risk.Entropic(0.7 / u) <= u),
    ),
    "first-aggregate": lambda u: (
        FOUR_BANKS,
        sr.FirstAggregate(agg.Shortfall(), risk.Entropic(0.075 / u) <= 3 * u),
    ),
}

#: Models with many optimal injections or multipliers, and some with one.
CASES = [
    ("shortfall", "worst", "pool"),
    ("shortfall", "shortfall", "pool-limited"),
    ("shortfall", "shortfall", "deterministic"),
    ("shortfall", "shortfall", "grouped-floor"),
    ("shortfall-weighted", "spectral", "states"),
    ("gain-loss", "expectation", "grouped"),
    ("sum", "stress", "deterministic-limited"),
    ("exponential-unequal", "shortfall", "pool"),
    ("quadratic", "entropic", "grouped-floor"),
]
each_case = pytest.mark.parametrize("case", CASES, ids="/".join)


def assert_same(found, expected, unit=1.0, size=1.0):
    """Compare by label: risk to 1e-6 and the rest to 1e-5 of the size of the losses."""
    assert found.risk / unit == pytest.approx(expected.risk, abs=1e-6 * size)
    for name in ("allocation", "injections", "densities", "shadow_prices"):
        if (wanted := getattr(expected, name)) is not None:
            money = name in ("allocation", "injections")
            values = getattr(found, name).reindex_like(wanted) / (unit if money else 1)
            assert_allclose(
                values, wanted, 1e-5 * (not money), 1e-5 * (size if money else 1), err_msg=name
            )


@cache
def in_unit(name, unit, method):
    scenarios, measure = IN_UNITS[name](unit)
    return measure.solve(sr.Scenarios(scenarios.losses * unit, scenarios.probabilities), method)


@cache
def on_ties(case, method):
    return models.measure(*case).solve(TIED, method)


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e6, 1e12])
@pytest.mark.parametrize("name", IN_UNITS)
def test_the_unit(name, unit, method):
    assert_same(in_unit(name, unit, method), in_unit(name, 1.0, method), unit)


@each_case
def test_the_solver(case):
    result = models.measure(*case).solve(TIED, solver="SCS")
    assert (result.certificate.solver, result.certificate.method) == ("SCS", "conic")
    assert on_ties(case, "conic").certificate.solver == "CLARABEL"
    assert_same(result, on_ties(case, "conic"))


@each_case
def test_the_order_of_rows_and_columns(case, method):
    assert_same(models.measure(*case).solve(models.shuffled(TIED), method), on_ties(case, method))


@pytest.mark.parametrize("case", [c for c in CASES if c[2] in ("deterministic", "grouped", "pool")])
@pytest.mark.parametrize("size", [1, 1e6])
def test_a_sure_loss_is_charged_to_its_owner(case, size, method):
    cash, before = size * np.array([3, 0, -2, 0.5]), on_ties(case, method)
    after = models.measure(*case).solve(TIED.losses + cash, method)
    assert_allclose(after.allocation - cash, before.allocation, rtol=0, atol=1e-5)
    assert_allclose(after.injections - cash, before.injections, rtol=0, atol=1e-5)


@pytest.mark.parametrize("case", [CASES[2], CASES[3], CASES[7]], ids="/".join)
def test_splitting_a_scenario_in_two(case, method):
    rows = [*range(24), *range(12)]
    p = np.array([1] * 12 + [4] * 12 + [3] * 12) / 96
    split = sr.Scenarios(TIED.losses.iloc[rows].reset_index(drop=True), p)
    assert_same(models.measure(*case).solve(split, method), on_ties(case, method))


def test_the_order_where_only_the_multipliers_tie(method):
    scenarios = models.table(seed=30, ties=True)
    measure = models.measure("combination", "distortion", "grouped")
    assert_same(measure.solve(models.shuffled(scenarios), method), measure.solve(scenarios, method))


@pytest.mark.parametrize(
    ("case", "seed", "ties"),
    [
        (("shortfall-weighted", "expectation", "grouped"), 41, False),
        (("shortfall", "worst", "pool"), 18, True),
        (("sum", "distortion", "deterministic-limited"), 40, False),
    ],
)
def test_the_order_with_scenarios_of_almost_no_probability(case, seed, ties, method):
    table, measure = models.table(seed, ties=ties), models.measure(*case)
    p = table.probabilities.copy()
    p[[2, 9]] = 1e-9, 1e-12
    scenarios = sr.Scenarios(table.losses, p / p.sum())
    assert_same(measure.solve(models.shuffled(scenarios), method), measure.solve(scenarios, method))
