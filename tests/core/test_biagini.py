"""Biagini, Fouque, Frittelli and Meyer-Brandis (2019), with their gains turned into losses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from tests import models
from tests.core.four_banks import FOUR_BANKS

#: The groups of Table 7.1, with the total and the budgets that formula (7.4) gives.
TABLE_7_1 = {
    "ABCD": (-26.4030568, [-26.4030568]),
    "AC BD": (-15.8640996, [-27.5674302, 11.7033306]),
    "BC AD": (-5.13520723, [-41.838191, 36.7029837]),
    "CD AB": (68.3771908, [20.9449678, 47.432223]),
    "AC B D": (-5.13520723, [-27.5674302, 11.2161115, 11.2161115]),
    "BC A D": (5.594032, [-41.838191, 36.2161115, 11.2161115]),
    "BD A C": (63.7565347, [11.7033306, 36.2161115, 15.8370927]),
    "AD B C": (63.7561879, [36.7029837, 11.2161115, 15.8370927]),
    "CD A B": (68.3771908, [20.9449678, 36.2161115, 11.2161115]),
    "AB C D": (74.4854271, [47.432223, 15.8370927, 11.2161115]),
    "A B C D": (74.4854271, [36.2161115, 11.2161115, 15.8370927, 11.2161115]),
}


def exponential(alpha, gamma, groups):
    grouped = allocation.Grouped([list(group) for group in groups])
    return sr.FirstInject(agg.Exponential(alpha), risk.Expectation() <= gamma, grouped)


def formulas(x, p, alpha, gamma, group):
    """Return one group's budget (7.4), injections (7.5) and density (7.9)."""
    own, beta = alpha[group], np.sum(1 / alpha[group])
    offsets = np.log(own[0] / own) / own
    gains = offsets.sum() - x[:, group].sum(axis=1)
    tilt = np.exp(-gains / beta)
    budget = -beta * np.log(gamma / (np.sum(1 / alpha) * (p @ tilt) * own[0]))
    return (
        budget,
        x[:, group] + np.outer(gains + budget, 1 / (beta * own)) - offsets,
        tilt / (p @ tilt),
    )


@pytest.mark.parametrize("groups", TABLE_7_1)
def test_table_7_1(groups, method):
    total, budgets = TABLE_7_1[groups]
    result = exponential(0.3, 50, groups.split()).solve(FOUR_BANKS, method)
    assert result.risk == pytest.approx(total, rel=1e-6)
    assert_allclose(result.budgets, budgets, rtol=0, atol=1e-4)
    assert result.shadow_prices["acceptance"] == pytest.approx(-4 / 0.3 / 50, rel=1e-5)


@pytest.mark.parametrize(
    ("seed", "groups"),
    [
        (0, [range(5)]),
        (1, [[0, 3], [4, 1, 2]]),
        (2, [[1], [2, 0], [3, 4]]),
        (3, [[0], [1], [2], [3], [4]]),
    ],
)
def test_formulas_7_4_and_7_5_with_unequal_aversions(seed, groups, method):
    rng = np.random.default_rng(seed)
    x, p = 4 * rng.normal(size=(15, 5)), rng.dirichlet(np.ones(15))
    alpha, gamma = rng.uniform(0.1, 1.5, size=5), rng.uniform(1, 30)
    result = exponential(alpha, gamma, groups).solve(sr.Scenarios(x, p), method)
    for number, group in enumerate(map(list, groups)):
        budget, injections, density = formulas(x, p, alpha, gamma, group)
        assert result.budgets.iloc[number] == pytest.approx(budget, abs=1e-5)
        assert_allclose(result.injections[group], injections, atol=1e-5)
        assert_allclose(result.allocation[group], (p * density) @ injections, atol=1e-5)
        assert_allclose(result.budget_densities.iloc[:, number], density, 1e-5, 1e-6)
        assert_allclose(result.densities[group].T, [density] * len(group), 1e-5, 1e-6)


@pytest.mark.parametrize("alpha", [0.7, [0.5, 1, 0.2, 2]])
def test_no_bank_pays_more_in_a_pool_than_alone_7_12(alpha, method):
    scenarios = models.table(seed=3)
    pooled, alone = (
        exponential(alpha, 4, groups).solve(scenarios, method) for groups in (["ABCD"], "ABCD")
    )
    assert (pooled.allocation < alone.allocation - 1e-3).all()


@pytest.mark.parametrize("name", ["shortfall-weighted", "exponential-unequal", "quadratic"])
def test_one_pool_sees_only_the_summed_loss_proposition_5_2(name, method):
    scenarios, measure = models.table(), models.measure(name, "shortfall", "pool")
    in_one_bank = scenarios.losses * 0
    in_one_bank["B"] = scenarios.losses.sum(axis=1)
    moved = measure.solve(sr.Scenarios(in_one_bank, scenarios.probabilities), method)
    assert moved.risk == pytest.approx(measure.solve(scenarios, method).risk, rel=1e-6)


@pytest.mark.parametrize("acceptance", [risk.WorstCase(), risk.ExpectedShortfall(0.8)], ids=repr)
class TestProposition53AndEquations57And58:
    scenarios = models.table(seed=2)

    def test_fixed_amounts_cover_each_worst_case(self, acceptance, method):
        result = sr.FirstInject(agg.Shortfall(), acceptance).solve(self.scenarios, method)
        assert_allclose(result.allocation, self.scenarios.losses.max(), atol=1e-6)
        assert (
            result.risk > sr.FirstAggregate(agg.Shortfall(), acceptance).solve(self.scenarios).risk
        )

    @pytest.mark.parametrize("floor", [0, -0.2, [0, -np.inf, -0.1, -1], -np.inf], ids=str)
    def test_a_pool_covers_the_worst_sum_of_floored_losses(self, acceptance, floor, method):
        # The losses of two banks are reversed, so that floors bind in the worst scenario.
        x, p = self.scenarios.to_numpy()[0] * [1, -1, 1, -1], self.scenarios.to_numpy()[1]
        pool = allocation.ScenarioDependent(lower=floor)
        result = sr.FirstInject(agg.Shortfall(), acceptance, pool).solve(sr.Scenarios(x, p), method)
        assert result.risk == pytest.approx(np.maximum(x, floor).sum(axis=1).max(), rel=1e-6)


def test_without_cross_subsidy_the_two_worst_case_measures_agree(method):
    blocks, scenarios = (agg.Shortfall(), risk.WorstCase()), models.table()
    inject = sr.FirstInject(*blocks, allocation.ScenarioDependent(lower=0)).solve(scenarios, method)
    assert inject.risk == pytest.approx(sr.FirstAggregate(*blocks).solve(scenarios).risk, rel=1e-6)
