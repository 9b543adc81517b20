"""Networks and quasi-convex measures, which the analyses know only through their contracts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import analysis, risk

X = [[4.0, -1.0], [1.0, 2.0]]


def test_stand_alone_capital_counts_the_contagion_that_an_institution_starts():
    # A shortfall of the first bank costs the system 1.5 times as much.
    measure = sr.FirstInject(agg.Contagion([[0, 0.5], [0, 0]]), risk.WorstCase() <= 3)
    assert_allclose(analysis.diversification(measure, X).stand_alone, [3, 0.5], atol=1e-9)


def test_a_proposal_beyond_the_range_of_the_aggregation_warns():
    network = agg.EisenbergNoe([[0, 4], [0, 0]], [9, 3], [4, 6])
    with pytest.warns(sr.SysRiskWarning):
        analysis.check_allocation(sr.FirstInject(network, risk.WorstCase() <= 3), X, [-10, 0])


def test_a_quasi_convex_measure_has_marginals():
    # The risk solves m = E[S] - m, so half of a shock is passed on.
    measure = sr.QuasiConvex(
        sr.FirstAggregate(agg.Sum(), risk.Expectation()), {"capital": [0, 10], "bound": [0, 10]}
    )
    found = analysis.sensitivity(measure, X, np.ones((2, 2)))
    assert found.risk == pytest.approx(1, abs=1e-4)
    assert not found.kink


@pytest.mark.parametrize("function", [analysis.diversification, sr.attribution.attribute])
def test_a_family_is_refused_with_the_way_to_its_member(function):
    fund = sr.FirstAggregate(agg.Sum(), risk.Expectation())
    family = sr.QuasiConvex(fund, {"capital": [0, 10], "bound": [0, 10]})
    with pytest.raises(sr.InputError, match=r"measure\.at\(result\.risk\)"):
        function(family, X)
    assert function(family.at(1.5), X).risk == pytest.approx(1.5)
