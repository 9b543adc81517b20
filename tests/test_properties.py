"""The laws of a systemic risk measure, on random combinations of blocks and small tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, loss, risk
from tests import models

ROWS, TOLERANCE = 10, 1e-6
seeded = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
UNLIMITED = ("deterministic", "grouped", "pool")
#: Decomposition solves a program in each pass for these, which is right but slow.
BY_PROGRAM = ("critical", "combination", "custom")
shocks = st.integers(0, 999).map(lambda seed: np.random.default_rng(seed).normal(size=(ROWS, 4)))
cash = st.lists(st.floats(-50, 50), min_size=4, max_size=4).map(np.array)


class Case(NamedTuple):
    names: tuple[str, str, str]
    seed: int
    ties: bool
    method: str

    @property
    def table(self):
        return models.table(self.seed, ROWS, self.ties)

    @property
    def has_one_density(self):
        """Whether the tie rule reaches the densities; docs/accuracy.md has the exception."""
        return not (self.ties and self.names[1] in ("distortion", "expectile"))

    def solve(self, shock=0, table=None, measure=None):
        table = self.table if table is None else table
        scenarios = sr.Scenarios(table.losses + shock, table.probabilities)
        return (measure or models.measure(*self.names, ROWS)).solve(scenarios, self.method)

    def solved(self):
        try:
            return self.solve()
        except sr.InfeasibleError:  # a cap can put the bound out of reach
            reject()

    def risk(self, shock):
        try:
            return self.solve(shock).risk
        except sr.InfeasibleError:
            return np.inf


@st.composite
def cases(draw, aggregations=models.AGGREGATIONS, risks=models.RISKS, sets=models.ALLOCATIONS):
    names = tuple(draw(st.sampled_from(list(names))) for names in (aggregations, risks, sets))
    methods = ["conic"] + ["decomposition"] * (names[0] not in BY_PROGRAM)
    seed, ties = draw(st.integers(0, 999)), draw(st.booleans())
    return Case(names, seed, ties, draw(st.sampled_from(methods)))


def assert_same(result, expected, case, unit=1.0):
    assert result.risk / unit == pytest.approx(expected.risk, abs=TOLERANCE)
    assert_allclose(result.budgets.reindex_like(expected.budgets) / unit, expected.budgets, 0, 1e-5)
    if case.has_one_density:
        assert_allclose(result.allocation[models.BANKS] / unit, expected.allocation, 0, 1e-5)


@seeded
@given(cases(), shocks)
def test_more_loss_never_lowers_the_risk(case, shock):
    assert case.solved().risk <= case.risk(np.maximum(shock, 0)) + TOLERANCE


@seeded
@given(cases(), shocks, st.floats(0.1, 0.9))
def test_a_mixture_of_tables_is_no_riskier_than_its_parts(case, shock, share):
    chord = (1 - share) * case.solved().risk + share * case.risk(shock)
    assert case.risk(share * shock) <= chord + TOLERANCE


@seeded
@given(cases(sets=UNLIMITED), cash)
def test_a_sure_loss_is_charged_to_its_owner(case, amounts):
    before, after = case.solved(), case.solve(amounts)
    assert after.risk == pytest.approx(before.risk + amounts.sum(), abs=TOLERANCE)
    assert_allclose(after.injections - amounts, before.injections, 0, 1e-5)


@seeded
@given(cases())
def test_the_allocation_is_full_and_within_the_limits(case):
    result, layout = case.solved(), models.measure(*case.names, ROWS).bind(case.table).layout
    assert result.allocation.sum() == pytest.approx(result.risk, abs=TOLERANCE)
    assert_allclose(result.allocation.to_numpy() @ layout.membership, result.budgets, 0, TOLERANCE)
    assert_allclose(result.allocation.clip(layout.lower, layout.upper), result.allocation, 0, 1e-9)


@seeded
@given(cases(), shocks, st.sampled_from([1e-3, 0.1, 1]))
def test_the_densities_are_a_subgradient(case, shock, size):
    result = case.solved()
    slope = case.table.probabilities @ (result.densities * shock).sum(axis=1)
    for step in (size, -size):
        assert case.risk(step * shock) >= result.risk + step * slope - TOLERANCE / 10


@seeded
@given(cases(), shocks)
def test_first_aggregate_is_monotone_convex_and_fully_allocated(case, shock):
    inject = models.measure(*case.names, ROWS)
    measure = sr.FirstAggregate(inject.aggregation, inject.acceptance)
    result, more, worse = (case.solve(s, measure=measure) for s in (0, shock, np.abs(shock)))
    slope = case.table.probabilities @ (result.densities * shock).sum(axis=1)
    assert worse.risk >= result.risk - TOLERANCE
    assert more.risk >= result.risk + slope - TOLERANCE
    assert result.allocation.sum() == pytest.approx(result.risk)


#: Blocks in the unit u. The others have no unit parameter, so their results depend on the unit.
AGGREGATIONS_IN = {
    "shortfall": lambda u: agg.Shortfall(0.2 * u, [1, 2, 1, 0.5]),
    "gain-loss": lambda u: agg.GainLoss(1, 0.5),
    "exponential": lambda u: agg.Exponential(np.array([0.5, 1, 0.7, 1.2]) / u, 0.2 * u),
    "mixed": lambda u: agg.Mixed(loss.Exponential(0.5 / u), 0.3),
}
RISKS_IN = {
    "expectation": lambda u: risk.Expectation(),
    "shortfall": lambda u: risk.ExpectedShortfall(0.75),
    "entropic": lambda u: risk.Entropic(0.7 / u),
    "expectile": lambda u: risk.Expectile(0.8),
    "utility": lambda u: risk.UtilityShortfall(loss.Linear(2), 0.2 * u),
}
SETS_IN = {
    "deterministic": lambda u: allocation.Deterministic(lower={"B": u}),
    "grouped": lambda u: allocation.Grouped(models.PAIRS),
    "pool": lambda u: allocation.ScenarioDependent(lower=-0.5 * u),
}


@seeded
@given(cases(AGGREGATIONS_IN, RISKS_IN, SETS_IN), st.floats(-9, 12))
def test_the_unit_does_not_matter(case, exponent):
    def in_unit(u):
        blocks = zip((AGGREGATIONS_IN, RISKS_IN, SETS_IN), case.names, strict=True)
        aggregation, rated, admissible = (table[name](u) for table, name in blocks)
        table = sr.Scenarios(case.table.losses * u, case.table.probabilities)
        return case.solve(0, table, sr.FirstInject(aggregation, rated <= 0.6 * u, admissible))

    assert_same(in_unit(10**exponent), in_unit(1.0), case, 10**exponent)


@seeded
@given(cases(), st.integers(0, 999))
def test_the_order_does_not_matter(case, seed):
    expected = case.solved()
    result = case.solve(table=models.shuffled(case.table, seed))
    assert_same(result, expected, case)
    assert_allclose(
        result.injections.reindex_like(expected.injections), expected.injections, 0, 1e-5
    )


@seeded
@given(
    cases(
        risks=[name for name, make in models.RISKS.items() if make(ROWS).law_invariant],
        sets=[name for name in models.ALLOCATIONS if name != "states"],
    ),
    st.integers(0, ROWS - 1),
    st.floats(0.05, 0.95),
)
def test_splitting_a_scenario_in_two_does_not_matter(case, row, share):
    expected, table = case.solved(), case.table
    p = np.append(table.probabilities, share * table.probabilities[row])
    p[row] -= p[-1]
    losses = pd.concat([table.losses, table.losses.iloc[[row]]], ignore_index=True)
    assert_same(case.solve(table=sr.Scenarios(losses, p)), expected, case)


@seeded
@given(
    cases(sets=["deterministic"]),
    st.sampled_from(
        [allocation.Grouped(models.PAIRS), allocation.StateContingent(np.arange(ROWS) % 3)]
    ),
)
def test_a_larger_allocation_set_never_costs_more(case, between):
    aggregation, bound = models.AGGREGATIONS[case.names[0]]
    acceptance = models.RISKS[case.names[1]](ROWS) <= bound
    nested = allocation.Deterministic(lower=0), allocation.Deterministic(), between
    risks = [
        case.solve(measure=sr.FirstInject(aggregation, acceptance, admissible)).risk
        for admissible in (*nested, allocation.ScenarioDependent())
    ]
    assert np.diff(risks).max() <= TOLERANCE


@seeded
@given(cases([name for name in models.AGGREGATIONS if name not in BY_PROGRAM]))
def test_the_engines_agree(case):
    conic, apart = (case._replace(method=name).solved() for name in ("conic", "decomposition"))
    assert apart.certificate.method == "decomposition"
    assert_same(apart, conic, case)
    assert_allclose(apart.injections, conic.injections, 0, 1e-5)
