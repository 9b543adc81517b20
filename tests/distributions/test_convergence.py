"""The scenario engine against the answers that need no scenarios."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from examples import default_fund
from sysrisk_cvx import distributions as dist
from tests.distributions.tables import SAMPLING_ERRORS


@pytest.mark.parametrize("row", SAMPLING_ERRORS)
def test_more_scenarios_come_nearer_to_the_tables(row):
    coarse, fine = (SAMPLING_ERRORS[row](size).abs().max() for size in (2**5, 2**11))
    assert fine < min(coarse / 4, 0.01)


def test_scenarios_approach_the_exponential_closed_form():
    covariance, aggregation = [[0.25, -0.1], [-0.1, 0.16]], sr.aggregation.CoupledExponential(1)
    scenarios = dist.gaussian(covariance, size=2**10, sampling="sobol")
    result = sr.FirstInject(aggregation, sr.risk.Expectation() <= 1).solve(scenarios)
    exact = dist.gaussian_exponential(covariance, 1, 1)
    assert_allclose(result.allocation, exact.allocation, atol=2e-3)


def test_chebyshev_and_the_engine_agree_on_a_weighted_sample():
    losses = dist.student([[1, 0.4], [0.4, 2]], df=6, size=400).losses
    weights = pd.Series(range(400))
    scenarios = sr.Scenarios(losses, weights / weights.sum())
    measure = sr.FirstInject(sr.aggregation.Quadratic(0.5), sr.risk.Expectation() <= 1)
    assert dist.chebyshev(scenarios, 0.5, 1).risk == pytest.approx(
        measure.solve(scenarios).risk, abs=3e-7
    )


def test_the_clearing_house_has_its_published_margins(data):
    folder = data / "clearing_house"
    losses = default_fund.member_losses(folder, 10_000).losses
    published = pd.read_csv(folder / "IM_nu_eq_6.csv", index_col=0)["99.0"]
    # A quantile from 100 draws in a tail of index 3 has a standard error of 1 / (3 √100).
    assert_allclose(losses.quantile(0.99), published[losses.columns], rtol=4 / 30)
