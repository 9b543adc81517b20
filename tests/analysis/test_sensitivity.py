import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from benchmarks.analysis import MARGINALS, draw
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import sensitivity
from tests import models

TABLE = models.table()
SHOCK = pd.DataFrame(np.random.default_rng(1).normal(size=TABLE.shape), columns=models.BANKS)
EXPONENTIAL = sr.FirstInject(agg.Exponential(0.8), risk.Expectation() <= 4)
WORST = sr.FirstInject(agg.Shortfall(), risk.WorstCase())


def tilted_means(x, p, y, alpha):
    """m_i is the entropic risk of X_i plus a constant, so its derivative is a tilted mean."""
    weights = p[:, None] * np.exp(alpha * (x - x.max(axis=0)))
    return (weights * y).sum(axis=0) / weights.sum(axis=0)


@pytest.mark.parametrize(("unit", "size"), [(1, 1), (1e6, 1e-3), (1e-4, 1e5)])
def test_exponential_marginals_have_a_closed_form_in_any_unit(unit, size):
    x, p = TABLE.to_numpy()
    measure = sr.FirstInject(agg.Exponential(0.8 / unit), risk.Expectation() <= 4)
    found = sensitivity(measure, sr.Scenarios(unit * x, p), size * SHOCK.to_numpy())
    exact = tilted_means(x, p, SHOCK.to_numpy(), 0.8)
    assert_allclose(found.allocation / size, exact, atol=1e-5)
    assert found.risk / size == pytest.approx(exact.sum(), abs=1e-7)
    assert (found.kink, found.step, found.notes) == (False, 0, ())


def test_a_large_smooth_sample_keeps_its_exact_derivatives():
    x = draw([[1, 0.5], [0.5, 2]], 12_000, 0)
    found = sensitivity(EXPONENTIAL, x, x**2)
    assert found.step == 0
    assert_allclose(found.allocation, tilted_means(x, np.ones(len(x)), x**2, 0.8), atol=1e-4)


SMOOTH = {
    "pools": models.measure("exponential-unequal", "entropic", "grouped"),
    "cost": sr.FirstInject(
        agg.CoupledExponential(1),
        risk.Expectation() <= 1,
        allocation.Deterministic(cost=[1, 2, 3, 4]),
    ),
    "conditions": sr.FirstInject(
        agg.Exponential(0.8),
        [risk.Expectation() <= 4, sr.acceptance.EachInstitution({"A": risk.Entropic(3)}, -0.2)],
    ),
    "first-aggregate": sr.FirstAggregate(agg.Exponential(0.5), risk.Entropic(0.2) <= 1),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_marginals_match_a_re_solve(name):
    measure, step = SMOOTH[name], 1e-4
    down, up = (
        measure.solve(sr.Scenarios(TABLE.losses + t * SHOCK, TABLE.probabilities))
        for t in (-step, step)
    )
    found = sensitivity(measure, TABLE, SHOCK)
    assert found.risk == pytest.approx((up.risk - down.risk) / (2 * step), abs=1e-5)
    assert_allclose(found.allocation, (up.allocation - down.allocation) / (2 * step), atol=1e-4)
    assert not found.kink


def test_a_sample_gives_the_marginals_of_its_distribution():
    # The table's own slopes are near the printed 0.516 and -0.035, which omit the jump term.
    alpha, covariance, exact = MARGINALS[1]
    x = draw(covariance, 100_000, 0)
    found = sensitivity(
        sr.FirstInject(agg.Quadratic(alpha), risk.Expectation() <= 1), x, x * [1, 0]
    )
    assert_allclose([found.risk, *found.allocation], exact, atol=0.01 * np.sqrt(10))
    assert found.allocation.sum() == pytest.approx(found.risk, abs=1e-12)
    assert found.step > 0
    assert "central differences" in " ".join(found.notes)


def test_a_piecewise_linear_sample_gives_the_gaussian_derivative():
    covariance = [[1, 0.5], [0.5, 4]]
    x = draw(covariance, 50_000, 0)
    found = sensitivity(sr.FirstInject(agg.Shortfall(), risk.Expectation() <= 0.5), x, x * [1, 0])
    exact = sr.distributions.gaussian_shortfall(covariance, 0.5).by_std[0]
    assert_allclose(found.allocation, exact, atol=0.01 * np.sqrt(20))


def test_cash_goes_to_whoever_loses_it():
    found = sensitivity(models.measure("shortfall", "shortfall", "grouped"), TABLE, {"B": 2})
    assert_allclose(found.allocation, [0, 2, 0, 0], atol=1e-6)
    assert not found.kink


def test_a_kink_is_named_and_has_two_sides():
    # m_0 = max(1 + 3t, 1 - t) and m_1 = 2 + t.
    found = sensitivity(WORST, [[1, 2], [1, 0]], [[3, 1], [-1, 5]])
    assert found.kink
    assert "risk has a kink" in repr(found)
    assert_allclose([found.risk, found.left_risk], [4, 0], atol=1e-6)
    assert_allclose(found.table, [[3, -1, 0], [1, 1, 0]], atol=1e-6)


def test_a_kink_close_by_is_not_mistaken_for_one_here():
    found = sensitivity(WORST, [[1, 2], [1 - 1e-4, 0]], [[0, 0], [1, 0]])
    assert not found.kink
    assert_allclose([found.risk, *found.allocation], 0, atol=1e-6)


def test_a_kink_in_a_large_table_is_not_smoothed_away():
    x = draw(np.eye(2), 12_000, 0)
    x[:6_000, 0] = 0
    found = sensitivity(sr.FirstAggregate(agg.Shortfall(), risk.Expectation()), x, [1, 0])
    assert (found.kink, found.step) == (True, 0)
    assert found.risk - found.left_risk == pytest.approx(0.5, abs=1e-3)


def test_the_allocation_can_kink_where_the_risk_does_not():
    free = EXPONENTIAL.solve(TABLE).allocation
    floor = allocation.Deterministic(lower={"A": free["A"]})
    found = sensitivity(
        sr.FirstInject(EXPONENTIAL.aggregation, EXPONENTIAL.acceptance, floor), TABLE, {"A": 1}
    )
    assert "allocation has a kink" in " ".join(found.notes)
    assert_allclose(found.allocation, [1, 0, 0, 0], atol=1e-4)
    assert_allclose(found.left_allocation, [0, 1 / 3, 1 / 3, 1 / 3], atol=1e-4)


def test_breaking_a_tie_makes_the_allocation_jump():
    measure = sr.FirstAggregate(agg.Sum(), risk.WorstCase())
    found = sensitivity(measure, [[4, 0], [0, 4]], [[1, 0], [0, 0]])
    assert_allclose(found.jump, [2, -2], atol=1e-9)
    assert_allclose([found.risk, *found.allocation], [1, 1, 0], atol=1e-9)
    assert "breaks a tie" in " ".join(found.notes)


def test_a_shock_beyond_a_cap_has_an_infinite_marginal_risk():
    capped = sr.FirstInject(agg.Shortfall(), risk.WorstCase(), allocation.Deterministic(upper=2))
    found = sensitivity(capped, [[1, 2], [0, 0]], [0, 1])
    assert (found.risk, found.left_risk) == (np.inf, pytest.approx(1))
    assert found.allocation.isna().all()
    assert "infeasible" in " ".join(found.notes)
    with pytest.raises(sr.InputError, match="is too long"):
        sensitivity(capped, [[1, 2], [0, 0]], [0, 1], step=0.5)


def test_a_given_step_is_a_central_difference_that_admits_a_kink():
    found = sensitivity(WORST, [[1, 2], [1, 0]], [[3, 1], [-1, 5]], step=0.1)
    assert_allclose([found.risk, *found.allocation], [2, 1, 1], atol=1e-7)
    assert found.kink
    assert "average over a kink" in " ".join(found.notes)


def test_a_shock_is_aligned_by_label():
    measure = SMOOTH["first-aggregate"]
    expected = sensitivity(measure, TABLE, (SHOCK * [0, 1, 0, 0]).to_numpy()).allocation
    for shock in ((SHOCK * [0, 1, 0, 0]).iloc[::-1, ::-1], {"B": SHOCK["B"][::-1]}):
        found = pickle.loads(pickle.dumps(sensitivity(measure, TABLE, shock)))
        pd.testing.assert_series_equal(found.allocation, expected)
    assert not sensitivity(measure, TABLE, 0).table.any(axis=None)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        (np.ones((3, 4)), "shape"),
        ([1, 2], "2 values where 4"),
        ({"a": 1}, "Did you mean 'A'"),
        (SHOCK.drop(columns="D"), "no value for 'D'"),
        (SHOCK.iloc[1:], "no value for 0"),
        (SHOCK.mask(SHOCK > 1), "shock is nan in row"),
        ("up", "real numbers"),
    ],
)
def test_a_bad_shock_is_named(shock, message):
    with pytest.raises(sr.InputError, match=message):
        sensitivity(EXPONENTIAL, TABLE, shock)


def test_other_bad_arguments_are_named():
    with pytest.raises(sr.InputError, match="measure must be"):
        sensitivity(risk.Expectation(), TABLE, SHOCK)
    with pytest.raises(sr.InputError, match="step must be at least 0"):
        sensitivity(EXPONENTIAL, TABLE, SHOCK, step=-1)


def test_a_series_may_leave_institutions_out_like_a_dict():
    found = sensitivity(EXPONENTIAL, TABLE, pd.Series({"B": 2.0}))
    assert_allclose(found.allocation, [0, 2, 0, 0], atol=1e-6)


def test_marginal_capital_is_not_scaled_to_its_cost_where_both_start_at_zero():
    regime = allocation.Deterministic(lower=0, cost=1.5)
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase(), regime)
    found = sensitivity(measure, {"A": [0, -1], "B": [0, -2]}, {"A": 1})
    assert_allclose([found.risk, *found.allocation], [1.5, 1, 0], atol=1e-6)
