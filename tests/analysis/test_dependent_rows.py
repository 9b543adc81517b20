import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import risk
from sysrisk_cvx.analysis import bootstrap, serial

MEAN = sr.FirstAggregate(agg.Sum(), risk.Expectation())
TAIL = sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(0.95))


def autoregression(phi, size, seed=0):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=size))


def dated(values):
    return pd.DataFrame({"A": values}, pd.date_range("2001-01-01", periods=len(values)))


@pytest.mark.parametrize("phi", [0.3, 0.7, 0.95])
def test_the_block_length_is_the_optimal_one_of_an_autoregression(phi):
    size = 200_000
    best = (1.5 * size * (2 * phi / (1 - phi**2)) ** 2) ** (1 / 3)
    assert serial.block_length(autoregression(phi, size)) == pytest.approx(best, rel=0.15)


def test_automatic_blocks_give_the_long_run_standard_error_in_any_order_of_dates():
    table = dated(autoregression(0.6, 5_000))
    found = bootstrap(MEAN, table, block="auto")
    assert found.risk["standard_error"] == pytest.approx(1 / 0.4 / np.sqrt(5_000), rel=0.15)
    assert f"blocks of {found.block}" in repr(found)
    shuffled = bootstrap(MEAN, table.sample(frac=1, random_state=0), block="auto")
    assert_allclose(shuffled.risk_draws, found.risk_draws, atol=1e-12)


def test_clusters_of_bad_days_warn_although_the_losses_are_uncorrelated():
    volatility = np.exp(0.15 * autoregression(0.98, 4_000))
    table = dated(volatility * np.random.default_rng(1).normal(size=4_000))
    assert abs(table["A"].autocorr()) < 0.06
    with pytest.warns(sr.SysRiskWarning, match='Set block = "auto"'):
        plain = bootstrap(TAIL, table, resamples=99)
    blocked = bootstrap(TAIL, table, resamples=99, block="auto")
    assert blocked.risk["standard_error"] > 1.5 * plain.risk["standard_error"]
    assert bootstrap(TAIL, table.to_numpy(), resamples=39).block == 1  # no dates, no warning


def test_independent_dated_rows_seldom_warn():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(60):
            table = dated(np.random.default_rng(seed).standard_t(3, 500))
            bootstrap(TAIL, table, resamples=3, level=0.5)
    assert len(caught) <= 2


@pytest.mark.parametrize("values", [[1.0], [1.0, 2.0], [3.0] * 40])
def test_a_series_without_information_gets_no_blocks(values):
    assert serial.block_length(np.array(values)) == 1
