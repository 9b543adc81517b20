import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sysrisk_cvx as sr
from sysrisk_cvx.dependence import Elliptical, correlation_sum, simple_sum, stress_capitals

NAMES = ["rates", "equity", "credit"]
RHO = pd.DataFrame([[1, 0.25, -0.2], [0.25, 1, 0.5], [-0.2, 0.5, 1]], NAMES, NAMES)
SCALE, MEAN, WEIGHTS = np.array([1, 2, 0.5]), np.array([0.1, -0.3, 0]), np.array([3, -1, 2.0])
SIGMA = RHO * np.outer(SCALE, SCALE)


def test_sums_by_hand():
    assert simple_sum({"a": 3, "b": 4}).risk == correlation_sum([3, 4], 1).risk == 7
    result = correlation_sum({"a": 3, "b": 4}, np.eye(2))
    assert (result.risk, result.benefit) == (5, 2)
    assert result.allocation.to_dict() == pytest.approx({"a": 1.8, "b": 3.2})
    assert list(correlation_sum([2, 2], -1).allocation) == [0, 0]


def test_capitals_are_aligned_by_label():
    shuffled = correlation_sum({"credit": 3, "rates": 1, "equity": 2}, RHO.iloc[::-1])
    assert shuffled.allocation.equals(correlation_sum([1, 2, 3], RHO).allocation)


@pytest.mark.parametrize("df", [None, 4])
def test_elliptical_risk_against_the_law_of_the_portfolio(df):
    place = {"loc": WEIGHTS @ MEAN, "scale": np.sqrt(WEIGHTS @ SIGMA @ WEIGHTS)}
    law = stats.norm(**place) if df is None else stats.t(df, **place)
    model = Elliptical(SIGMA, MEAN, df)
    assert model.value_at_risk(0.99, WEIGHTS).risk == pytest.approx(law.ppf(0.99))
    tail_mean = law.expect(lb=law.ppf(0.99), conditional=True)
    assert model.expected_shortfall(0.99, WEIGHTS).risk == pytest.approx(tail_mean)


@pytest.mark.parametrize("measure", [Elliptical.value_at_risk, Elliptical.expected_shortfall])
def test_the_split_is_eulers(measure):
    model = Elliptical(SIGMA, MEAN, df=5)
    up, down = (
        np.array([measure(model, 0.95, WEIGHTS * (1 + h * e)).risk for e in np.eye(3)])
        for h in (1e-5, -1e-5)
    )
    result = measure(model, 0.95, WEIGHTS)
    assert_allclose(result.allocation, (up - down) / 2e-5, rtol=1e-6)
    alone = [measure(model, 0.95, {k: w}).risk for k, w in zip(NAMES, WEIGHTS, strict=True)]
    assert_allclose(result.stand_alone, alone)


@pytest.mark.parametrize("loss", [WEIGHTS, lambda x: 7 + WEIGHTS @ x[NAMES]])
def test_single_factor_stresses_add_up_to_the_elliptical_capital(loss):
    stresses = pd.Series(MEAN + SCALE * stats.t.ppf(0.995, 4), NAMES)
    total = correlation_sum(stress_capitals(loss, stresses, MEAN), RHO).risk
    exact = Elliptical(SIGMA, MEAN, 4).value_at_risk(0.995, WEIGHTS).risk
    assert total == pytest.approx(exact - WEIGHTS @ MEAN)


def test_the_worst_scenario_of_the_stress_set_loses_the_risk():
    model = Elliptical(SIGMA, MEAN, df=4)
    region = model.stress_set(0.975, "es")
    worst = region.worst_scenario(WEIGHTS)
    assert WEIGHTS @ worst == pytest.approx(model.expected_shortfall(0.975, WEIGHTS).risk)
    assert worst in region
    assert MEAN + 1.001 * (worst - MEAN) not in region
    sphere = stats.uniform_direction(3).rvs(5000, random_state=0)
    rim = MEAN + region.radius * sphere @ np.linalg.cholesky(SIGMA).T
    assert 0.99 < (rim @ WEIGHTS).max() / (WEIGHTS @ worst) <= 1


def test_a_singular_stress_set_is_flat():
    region = Elliptical(np.ones((2, 2))).stress_set(0.99)
    assert region.distance([2, 2]) == pytest.approx(2)
    assert region.distance([0.1, -0.1]) == math.inf


def test_cauchy_factors_have_an_infinite_es():
    model = Elliptical(SIGMA, df=1)
    assert model.expected_shortfall(0.9).risk == math.inf
    assert model.expected_shortfall(0.9, weights=0).risk == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correlation_sum([1, 1, 1], -0.9), "smallest eigenvalue is -0.8"),
        (lambda: correlation_sum([1, 2, 3], SIGMA), "diagonal"),
        (lambda: correlation_sum([1, 2], np.eye(3)), "3 rows where 2"),
        (lambda: correlation_sum({"rate": 1}, RHO), "Did you mean 'rates'"),
        (lambda: simple_sum([1, np.nan]), "finite"),
        (lambda: simple_sum([]), "at least one"),
        (lambda: stress_capitals(lambda x: x, [1, 2]), "value of loss"),
        (lambda: Elliptical([[1, 2], [2, 1]]), "smallest eigenvalue is -1"),
        (lambda: Elliptical([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Elliptical([1, 2]), "square"),
        (lambda: Elliptical(SIGMA).stress_set(0.3), "at least 0.5"),
        (lambda: Elliptical(SIGMA).stress_set(0.9, "cvar"), "measure"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sr.InputError, match=message):
        call()
