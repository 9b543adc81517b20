"""The axioms of cost sharing, and Staum's (2015) Propositions 2 to 7, on small random tables."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import sysrisk_cvx as sr
from sysrisk_cvx import risk
from sysrisk_cvx.aggregation import Quadratic, Shortfall, Sum
from sysrisk_cvx.attribution import attribute
from sysrisk_cvx.attribution.options import NON_NEGATIVE

TAIL, CRISIS = risk.ExpectedShortfall(0.6), risk.CrisisProbability(-2, 0.5)
RULES = ("shapley", "aumann-shapley")
STAUM = ("overall", "scenario-wise")

# Small whole numbers make ties and kinks common.
tables = arrays(float, (4, 3), elements=st.integers(-4, 6), fill=st.nothing())
few = settings(max_examples=15, deadline=None, derandomize=True, database=None)
measures = st.sampled_from(
    [
        sr.FirstAggregate(Sum(), TAIL),
        sr.FirstAggregate(Sum(), risk.Entropic(0.5)),
        sr.FirstAggregate(Shortfall(1), TAIL),
        sr.FirstAggregate(Quadratic(0.5), risk.Expectation()),
    ]
)


def components(measure, x, rule, method):
    assume(method is None or measure.solve(x).risk >= 0)
    result = attribute(measure, x, rule, method)
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-9)
    assert method is None or result.allocation.min() >= 0
    return result.allocation.to_numpy()


@pytest.mark.parametrize("method", [None, *NON_NEGATIVE])
@pytest.mark.parametrize("rule", RULES)
@few
@given(x=tables, measure=measures)
def test_twins_pay_the_same_and_a_dummy_pays_nothing(x, measure, rule, method):
    mirrored = np.vstack([x, x[:, [1, 0, 2]]])
    first, second, _, dummy = components(measure, np.pad(mirrored, ((0, 0), (0, 1))), rule, method)
    assert first == pytest.approx(second, abs=1e-6)
    assert dummy == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("rule", ["dual", "euler", *RULES])
@few
@given(x=tables, order=st.permutations(range(3)))
def test_the_order_of_the_columns_does_not_matter(x, order, rule):
    measure = sr.FirstAggregate(Shortfall(), TAIL <= 1)
    expected = components(measure, x, rule, None)[order]
    np.testing.assert_allclose(components(measure, x[:, order], rule, None), expected, atol=1e-9)


@pytest.mark.parametrize("method", STAUM)
@pytest.mark.parametrize("rule", RULES)
@settings(few, max_examples=4)
@given(x=arrays(float, (4, 2), elements=st.integers(-4, 6), fill=st.nothing()))
def test_partial_separability(x, rule, method):
    # The last bank has its losses in scenarios of its own, and the risk is never negative.
    table = np.zeros((4, 3))
    table[:2, :2], table[2:, 2] = x[:2], x[2:, 0]
    found = components(sr.FirstAggregate(Sum(), CRISIS), table, rule, method)
    assert found[2] == pytest.approx(CRISIS(table[:, 2]), abs=1e-6)


@pytest.mark.parametrize("rule", RULES)
@few
@given(x=tables)
def test_diversification_of_the_overall_method(x, rule):
    # A non-negative component cannot stay below a negative stand-alone risk, hence the 0.
    alone = np.maximum([TAIL(column) for column in x.T], 0)
    assert np.all(components(sr.FirstAggregate(Sum(), TAIL), x, rule, "overall") <= alone + 1e-7)


@pytest.mark.parametrize("rule", RULES)
@few
@given(x=tables)
def test_diversification_of_the_scenario_wise_method(x, rule):
    # With a scenario of no loss, the worst case is convex, homogeneous and blind to gains.
    x, worst = np.vstack([x, np.zeros(3)]), sr.FirstAggregate(Sum(), risk.WorstCase())
    assert np.all(components(worst, x, rule, "scenario-wise") <= x.max(axis=0) + 1e-7)


@settings(few, max_examples=60)
@given(x=tables, more=tables, measure=st.sampled_from([TAIL, CRISIS, risk.ValueAtRisk(0.6)]))
def test_monotonicity_of_the_overall_shapley_value(x, more, measure):
    measure, worse = sr.FirstAggregate(Sum(), measure), x + np.abs(more) * [1, 0, 0]
    before, after = (components(measure, table, "shapley", "overall")[0] for table in (x, worse))
    assert after >= before - 1e-12


@settings(few, max_examples=60)
@given(x=tables, more=tables, measure=st.sampled_from([TAIL, CRISIS, risk.ValueAtRisk(0.6)]))
def test_monotonicity_of_the_scenario_wise_shapley_value(x, more, measure):
    measure, worse = sr.FirstAggregate(Sum(), measure), x + np.abs(more) * [1, 0, 0] * (x >= 0)
    before, after = (components(measure, t, "shapley", "scenario-wise")[0] for t in (x, worse))
    assert after >= before - 1e-12


def test_a_smaller_gain_can_lower_a_scenario_wise_shapley_value():
    # Against Proposition 6: the gain stays when its owner leaves, so its size moves r({B}) from 2
    # to 4, while r({A}) = 4 and r({A, B}) = 5 stay.
    for gain, expected in {-4: (4 + 5 - 2) / 2, -2: (4 + 5 - 4) / 2}.items():
        result = attribute(risk.WorstCase(), [[gain, 6], [4, 1]], "shapley", "scenario-wise")
        assert result.allocation[0] == expected
