import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import explain
from tests import models

LOSSES = pd.DataFrame({"A": [8, -2, 1, -3], "B": [-1, 6, 2, -2], "C": [3, 1, -4, 0]}, list("wxyz"))
SMALL = sr.Scenarios(LOSSES, [0.1, 0.2, 0.3, 0.4])


def shares(explanation, institution):
    causes = explanation.causes[explanation.causes["institution"] == institution]
    return dict(zip(causes["cause"], causes["share"], strict=True))


def test_a_pool_charges_what_each_draws_where_money_is_scarce():
    # The pool of 6.6 is short in w and x, which weigh 0.4 and 0.6. It pays 5.8 and 0.8 in each.
    pool = allocation.ScenarioDependent(lower=0)
    found = explain(sr.FirstInject(agg.Shortfall(), risk.ExpectedShortfall(0.75) <= 2, pool), SMALL)
    assert_allclose(
        found.contributions.loc[["w", "x"]], [[2.32, 0, 0.32], [0, 3.48, 0.48]], atol=1e-6
    )
    assert shares(found, "C") == pytest.approx({"x": 0.6, "w": 0.4})
    assert found.table["main_cause"].tolist() == ["w", "x", "x"]
    assert found.scenarios["weight"].to_dict() == pytest.approx({"x": 0.6, "w": 0.4})
    assert found.scenarios["hardest_hit"].tolist() == ["B", "A"]


@pytest.mark.parametrize(
    ("limits", "name"),
    [
        ({"lower": {"B": 3}}, "lower[B]"),
        ({"lower": {"B": 3}, "cost": 2}, "lower[B]"),
        ({"constraints": lambda y: [y[1] >= 3]}, "constraints[0]"),
    ],
)
def test_a_floor_has_the_share_that_the_scenarios_leave(limits, name):
    # A unit lowers the mean by 0.1 at A (in w), and by 0.2 / 4 at B (in x). So the scenarios are
    # half of the reason for the last unit of B.
    measure = sr.FirstInject(
        agg.Shortfall(weights=[1, 0.25]),
        risk.Expectation() <= 0.3,
        allocation.Deterministic(**limits),
    )
    found = explain(measure, sr.Scenarios(LOSSES[["A", "B"]], SMALL.probabilities))
    assert found.table["charge"].tolist() == pytest.approx([6.5, 3])
    assert shares(found, "A") == pytest.approx({"w": 1})
    assert shares(found, "B") == pytest.approx({"x": 0.5, name: 0.5})
    assert found.table["from_limits"].tolist() == pytest.approx([0, 1.5])


def test_a_charge_of_zero_is_put_down_to_its_floor():
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase(), allocation.Deterministic(lower=0))
    assert shares(explain(measure, {"A": [1, 2], "B": [-1, -2]}), "B") == {"lower[B]": 1}


def test_a_rescue_fund_is_the_mean_loss_in_the_tail_less_the_bound():
    x = models.table(rows=40).losses
    found = explain(sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(0.9) <= 2), x, top=3)
    worst = x.sum(axis=1).nlargest(4).index
    assert_allclose(found.contributions.loc[worst], x.loc[worst] / 4)
    assert_allclose(found.table["from_limits"], -0.5)
    assert list(found.scenarios.index) == list(worst[:3])


def test_scenarios_that_count_the_same_are_listed_by_their_loss():
    x = pd.DataFrame({"A": np.random.default_rng(0).permutation(100)})
    found = explain(sr.FirstInject(agg.Sum(), risk.ExpectedShortfall(0.9)), x, top=2)
    assert found.causes["cause"].tolist() == [*x["A"].nlargest(2).index, None]
    assert found.causes["share"].tolist() == pytest.approx([0.1, 0.1, 0.8])
    assert found.table.loc["A", "effective_scenarios"] == pytest.approx(10)


@pytest.mark.parametrize("regime", models.ALLOCATIONS)
@pytest.mark.parametrize("blocks", [("gain-loss", "shortfall"), ("exponential", "expectation")])
def test_the_causes_add_up_to_each_charge(blocks, regime):
    measure, table = models.measure(*blocks, regime), models.table()
    found, charges = explain(measure, table, top=2), measure.solve(table).allocation
    assert_allclose(found.causes.groupby("institution")["amount"].sum(), charges, atol=1e-9)
    assert_allclose(found.contributions.sum() + found.table["from_limits"], charges, atol=1e-9)


def test_what_a_cost_hides_is_said():
    limited = allocation.Deterministic(cost=cp.sum_squares, constraints=lambda y: [y[0] <= 0.2])
    found = explain(sr.FirstInject(agg.Shortfall(), risk.Expectation() <= 1.2, limited), SMALL)
    assert "With a cost" in repr(found)
