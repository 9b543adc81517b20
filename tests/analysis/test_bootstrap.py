from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from benchmarks.analysis import COVARIANCE, covered, draw, known_cases
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import bootstrap

MEAN = sr.FirstAggregate(agg.Sum(), risk.Expectation())
SAMPLE = draw(COVARIANCE, 500, 0)


def test_intervals_cover_the_gaussian_answer_as_often_as_they_claim():
    # At level 0.6 intervals that are too wide fail as surely as those that are too narrow.
    shares = covered(*known_cases()["first-aggregate"], 1_000, samples=300, resamples=4, level=0.6)
    assert_allclose(shares, 0.6, atol=3 * np.sqrt(0.6 * 0.4 / 300))


def test_the_first_inject_standard_error_is_that_of_the_delta_method():
    measure = known_cases()["first-inject"][0]
    result = measure.solve(SAMPLE)
    shortfalls = np.maximum(SAMPLE - result.allocation.to_numpy(), 0).sum(axis=1)
    expected = -result.shadow_prices["acceptance"] * shortfalls.std() / np.sqrt(len(SAMPLE))
    found = bootstrap(measure, SAMPLE, resamples=59)
    assert found.risk["standard_error"] == pytest.approx(expected, rel=0.25)
    assert found.risk["low"] < found.risk["estimate"] == result.risk < found.risk["high"]
    assert_allclose(found.allocation_draws.sum(axis=1), found.risk_draws)


def test_blocks_allow_for_serial_dependence():
    repeated = np.repeat(SAMPLE, 4, axis=0)
    errors = [bootstrap(MEAN, repeated, block=block).risk["standard_error"] for block in (1, 40)]
    true = np.sqrt(COVARIANCE.sum() / len(SAMPLE))
    assert_allclose(errors, [true / 2, true], rtol=0.2)


def test_probabilities_are_importance_weights():
    p = np.random.default_rng(1).dirichlet(np.full(len(SAMPLE), 0.5))
    deviations = SAMPLE - p @ SAMPLE
    found = bootstrap(MEAN, sr.Scenarios(SAMPLE, p)).allocation
    assert_allclose(found["standard_error"], np.sqrt(p**2 @ deviations**2), rtol=0.15)


def test_the_seed_decides_with_or_without_an_executor():
    first = bootstrap(MEAN, SAMPLE, resamples=39, seed=5)
    with ThreadPoolExecutor(2) as pool:
        again = bootstrap(MEAN, SAMPLE, resamples=39, seed=5, executor=pool)
    pd.testing.assert_frame_equal(first.table, again.table, check_exact=True)
    assert not first.table.equals(bootstrap(MEAN, SAMPLE, resamples=39, seed=6).table)


def test_stress_scenarios_and_states_survive_resampling():
    conditions = [risk.Expectation() <= 0.5, risk.StressTest([0, 1]) <= 5]
    measure = sr.FirstInject(agg.Shortfall(), conditions, allocation.StateContingent([0, 1] * 50))
    assert bootstrap(measure, SAMPLE[:100], resamples=3, level=0.5).risk["standard_error"] > 0


def test_a_risk_that_rests_on_few_scenarios_warns():
    with pytest.warns(sr.SysRiskWarning, match="about 1 of the scenarios"):
        bootstrap(sr.FirstAggregate(agg.Sum(), risk.WorstCase()), SAMPLE, resamples=39)


def test_infeasible_resamples_count_as_infinite_risk():
    x = SAMPLE[:50, :1]
    measure = sr.FirstInject(
        agg.Sum(), risk.Expectation(), allocation.Deterministic(upper=x.mean() + 0.01)
    )
    with pytest.warns(sr.SysRiskWarning, match="of 19 resamples are infeasible"):
        found = bootstrap(measure, x, resamples=19, level=0.9)
    assert found.risk["low"] < x.mean() < found.risk["high"] == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resamples": 38}, "resamples must be a whole number of at least 39"),
        ({"level": 95}, "write 0.95"),
        ({"seed": None}, "seed must be"),
        ({"block": 300}, "at most 250"),
        ({"block": "Auto"}, "Did you mean 'auto'"),
        ({"regimes": []}, "regimes must be a dict"),
        ({"executor": 4}, "executor must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        bootstrap(MEAN, SAMPLE, **arguments)


def test_savings_are_measured_on_common_resamples():
    # The second regime leaves out the second institution, so it saves that one's mean loss.
    first_only = sr.FirstAggregate(agg.Sum([1, 0]), risk.Expectation())
    x = SAMPLE * [50, 1] + 100
    found = bootstrap(MEAN, x, regimes={"same": MEAN, "less": first_only})
    saving = found.savings.loc["less"]
    assert saving["estimate"] == pytest.approx(x[:, 1].mean())
    assert saving["standard_error"] == pytest.approx(x[:, 1].std() / np.sqrt(len(x)), rel=0.15)
    assert not found.savings.loc["same"].any()
    shares = np.sort(found.saving_draws["less"] / found.risk_draws)
    assert found.relative_savings.loc["less", ["low", "high"]].tolist() == [shares[4], shares[-5]]
    assert found.risk_draws.equals(bootstrap(MEAN, x).risk_draws)


def test_a_regime_may_be_an_allocation_set():
    measure, pool = known_cases()["first-inject"][0], allocation.ScenarioDependent()
    found = bootstrap(measure, SAMPLE[:100], resamples=3, level=0.5, regimes={"pool": pool})
    costs = sr.analysis.compare_regimes(measure, SAMPLE[:100], {"own": measure, "pool": pool})
    assert found.savings.loc["pool", "estimate"] == pytest.approx(costs.table.loc["own", "cost"])
    assert found.savings.loc["pool", "low"] > 0


def test_a_regime_that_is_infeasible_in_some_resamples_may_save_nothing_at_all():
    x = SAMPLE[:50, :1]
    regimes = {"capped": allocation.Deterministic(upper=x.mean() + 0.01)}
    with pytest.warns(sr.SysRiskWarning, match="a regime is infeasible"):
        found = bootstrap(MEAN, x, resamples=9, level=0.8, regimes=regimes)
    assert found.savings.loc["capped", "low"] == -np.inf


def test_a_result_knows_how_many_scenarios_carry_it():
    tail = sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(0.95))
    assert tail.solve(SAMPLE).effective_scenarios == pytest.approx(25)
    weighted = sr.Scenarios([1, 2, 3], [0.5, 0.25, 0.25])
    assert MEAN.solve(weighted).effective_scenarios == pytest.approx(8 / 3)
