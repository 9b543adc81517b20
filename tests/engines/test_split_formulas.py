"""The split of a pool with critical nodes, against a conic program for each scenario."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.engines.recourse import best_splits, recourse_for
from tests import models

LIMITS = [{}, {"lower": 0}, {"lower": {"A": -0.5, "B": 0}, "upper": {"C": 0.3, "D": 0.8}}]


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("gamma", [0.5, 1.3])
@pytest.mark.parametrize("budget", [0.3, 2.1])
def test_critical_nodes(budget, gamma, limits):
    block, pool = sr.aggregation.CriticalNodes(["A", "D"], gamma), sr.allocation.ScenarioDependent
    model = sr.FirstInject(block, sr.risk.Expectation() <= 1, pool(**limits)).bind(models.table())
    aggregation, x, budgets = model.conditions[0].aggregation, 1.5 * model.x, np.array([budget])
    recourse = recourse_for(aggregation, model, 1.0)
    assert recourse.by_formula
    z, xi, nu = best_splits(aggregation, model.layout, 1.0, x, budgets, nearest=True)
    assert_allclose(recourse.residuals(x, budgets), z, atol=1e-6)
    assert_allclose(recourse.respond(x, budgets).xi, xi, rtol=1e-6, atol=1e-6)
    assert_allclose(recourse.respond(x, budgets).nu, nu, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "block",
    [
        sr.aggregation.Shortfall(weights=[1, 3, 2, 0.5]),
        sr.aggregation.Exponential([0.2, 0.5, 0.3, 0.9]),
        sr.aggregation.Shortfall(),
    ],
)
def test_the_order_in_which_a_lone_group_names_its_members(block):
    limits, budgets = {"lower": 0, "upper": {"A": 0.2}}, np.array([1.5])
    pools = (
        sr.allocation.Grouped([list("DACB")], **limits),
        sr.allocation.ScenarioDependent(**limits),
    )
    splits = []
    for pool in pools:
        model = sr.FirstInject(block, sr.risk.Expectation() <= 9, pool).bind(models.table())
        recourse = recourse_for(model.conditions[0].aggregation, model, 1.0)
        splits.append(recourse.residuals(model.x, budgets))
    assert_allclose(*splits)
