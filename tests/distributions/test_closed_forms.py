import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sysrisk_cvx as sr
from sysrisk_cvx import distributions as dist
from tests.distributions.tables import DETERMINISTIC, TWO_STATE, bivariate

THREE = np.array([[1, -0.6, 0.2], [-0.6, 4, 0.5], [0.2, 0.5, 0.5]])


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize(("second", "injections"), DETERMINISTIC)
def test_biagini_deterministic_rows(second, injections):
    result = dist.gaussian_shortfall(bivariate(second, -0.5), 0.7)
    assert_allclose(result.allocation, injections, rtol=1e-8)


@pytest.mark.parametrize(("second", "correlation", "crisis", "transfer"), TWO_STATE)
def test_biagini_two_state_rows(second, correlation, crisis, transfer):
    result = dist.gaussian_two_state(bivariate(second, correlation), 0.7, trigger=-2)
    assert_allclose(result.injections.loc["crisis"], crisis, rtol=0, atol=1e-7)
    assert_allclose(result.transfer, [transfer, -transfer], rtol=0, atol=1e-7)
    assert result.risk == pytest.approx(sum(crisis), abs=1e-7)


def test_shortfall_sensitivities_match_differences():
    std, mean, eye = np.array([1, 2, 0.5]), np.array([0.1, -1, 3]), np.eye(3)

    def solve(std=std, mean=mean, bound=0.3):
        return dist.gaussian_shortfall(np.diag(std**2), bound, mean=mean, threshold=0.2)

    result = solve()
    for j in range(3):
        assert_allclose(result.by_std[j], slope(lambda h, j=j: solve(std + h * eye[j]).allocation))
        by_mean = slope(lambda h, j=j: solve(mean=mean + h * eye[j]).allocation)
        assert_allclose(result.by_mean[j], by_mean)
    assert_allclose(result.by_bound, slope(lambda h: solve(bound=0.3 + h).allocation))
    assert result.shadow_price == pytest.approx(slope(lambda h: solve(bound=0.3 + h).risk))


@pytest.mark.parametrize(
    ("covariance", "trigger"),
    [(THREE, 4), (THREE, -9), (THREE, 25), (bivariate(3, 0.95), -2), (bivariate(10, -0.5), -2)],
)
def test_two_state_meets_its_first_order_conditions(covariance, trigger):
    covariance, mean, threshold = np.array(covariance), 0.1, 0.3
    result = dist.gaussian_two_state(covariance, 0.4, trigger, mean=mean, threshold=threshold)

    def moment(i, capital, sign, power):
        beta = covariance[i].sum() / covariance[i, i]
        rest, std = np.sqrt(covariance.sum() - beta * covariance[i].sum()), covariance[i, i] ** 0.5
        start, centre = capital + threshold - mean, mean * len(covariance) - trigger
        x = np.linspace(start, start + 14 * std, 40_001)
        density = stats.norm.pdf(x, scale=std) * stats.norm.cdf(sign * (centre + beta * x) / rest)
        return integrate.simpson((x - start) ** power * density, x=x)

    shortfall = 0
    for sign, injections in zip((1, -1), result.injections.to_numpy(), strict=True):
        tails = [moment(i, y, sign, 0) for i, y in enumerate(injections)]
        assert_allclose(tails, tails[0], rtol=1e-6)
        assert injections.sum() == pytest.approx(result.risk)
        shortfall += sum(moment(i, y, sign, 1) for i, y in enumerate(injections))
    assert shortfall == pytest.approx(0.4)


def test_two_state_allocation_moves_with_cash_and_scales():
    frame = pd.DataFrame(THREE, list("abc"), list("abc"))
    base = dist.gaussian_two_state(frame, 0.4, 2)
    moved = dist.gaussian_two_state(frame * 1e18, 0.4e9, 3e9, mean={"c": 1e9, "a": 0, "b": 0})
    assert_allclose(moved.allocation / 1e9, base.allocation.to_numpy() + np.array([0, 0, 1]))
    price = slope(lambda h: dist.gaussian_two_state(frame, 0.4 + h, 2).risk)
    assert base.shadow_price == pytest.approx(price)
    assert pickle.loads(pickle.dumps(base)).transfer.equals(base.transfer)


@pytest.mark.parametrize(
    ("covariance", "alpha", "bound", "injections"),
    [
        ([[1, 0.5], [0.5, 1]], 1, 1, [0.543891312, 0.543891312]),
        ([[0.25, -0.25], [-0.25, 1]], 1, 1, [-0.26892489, 0.48107511]),
        ([[1.44, 0.756], [0.756, 0.49]], 0.5, 0.3, [1.27635217, 0.326352166]),
    ],
)
def test_armenti_exponential_closed_form(covariance, alpha, bound, injections):
    result = dist.gaussian_exponential(covariance, alpha, bound)
    assert_allclose(result.allocation, injections, rtol=1e-8)
    assert_allclose(result.systemic_contribution, injections - np.diag(covariance), rtol=1e-7)


def test_systemic_contribution_sensitivities_match_differences():
    def solve(first=1.2, second=0.7, rho=0.4, bound=0.3):
        joint = rho * first * second
        return dist.gaussian_exponential([[first**2, joint], [joint, second**2]], 0.5, bound)

    result = solve()
    by_std = [
        slope(lambda h: solve(first=1.2 + h).systemic_contribution),
        slope(lambda h: solve(second=0.7 + h).systemic_contribution),
    ]
    assert_allclose(result.contribution_by_std, by_std)
    by_rho = slope(lambda h: solve(rho=0.4 + h).systemic_contribution)
    assert result.contribution_by_correlation == pytest.approx(by_rho)
    assert result.shadow_price == pytest.approx(slope(lambda h: solve(bound=0.3 + h).risk))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: dist.gaussian_shortfall(THREE, 0), sr.InfeasibleError, "greater than 0"),
        (lambda: dist.gaussian_shortfall([[0]], 1), sr.InputError, "covariance is 0"),
        (lambda: dist.gaussian_exponential(THREE, 1, 1), sr.InputError, "holds for 2"),
        (lambda: dist.gaussian_exponential(np.eye(2), 1, -1), sr.InfeasibleError, "exceeds -1"),
        (lambda: dist.gaussian_two_state(bivariate(3, 1), 1, 0), sr.InputError, "unique"),
        (lambda: dist.gaussian_two_state(bivariate(1, -1), 1, 0), sr.InputError, "total loss"),
        (lambda: dist.gaussian_two_state(THREE, 1, 1e6), sr.InputError, "never occurs"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
