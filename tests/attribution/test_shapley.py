import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Exponential, GainLoss, Quadratic, Shortfall, Sum
from sysrisk_cvx.attribution import attribute, attribute_function
from sysrisk_cvx.risk import Entropic, Expectation, ExpectedShortfall, Spectral, ValueAtRisk
from tests.attribution.cases import hedged, risk_function, shapley_by_orders, with_losses

TAIL = ExpectedShortfall(0.8)
POOLS = sr.allocation.Grouped([["A", "B"]], cost={"A+B": 1.5, "C": 1})
MEASURES = [
    sr.FirstAggregate(Sum([1, 2, 0.5]), TAIL),
    sr.FirstAggregate(Shortfall(0.3), TAIL <= 1),
    sr.FirstAggregate(GainLoss(gain_threshold=0.2), ValueAtRisk(0.7)),
    sr.FirstAggregate(Quadratic(0.5), Entropic(0.3)),
    sr.FirstAggregate(Exponential([0.2, 0.5, 1]), Expectation()),
    sr.FirstInject(Shortfall(), TAIL <= 1, sr.allocation.ScenarioDependent(lower=0)),
    sr.FirstInject(Exponential([0.2, 0.5, 1], [1, 2, 3]), Expectation() <= 4, POOLS),
    sr.FirstInject(
        Exponential(0.5), Expectation() <= 2, sr.allocation.Deterministic(upper=[9, 1, 9])
    ),
]


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_enumeration_is_the_mean_over_all_orders(measure):
    scenarios = hedged(12, 3)
    function = risk_function(measure, scenarios)
    result = attribute(measure, scenarios, "shapley")
    own = result.allocation - result.baseline_shares
    np.testing.assert_allclose(own, shapley_by_orders(function, 3), atol=1e-6)
    assert result.baseline == pytest.approx(function(np.zeros(3)), abs=1e-6)
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-7)
    assert not result.standard_error.any()


@pytest.mark.parametrize("equal", [True, False])
@pytest.mark.parametrize(
    "risk",
    [*map(ExpectedShortfall, [0, 0.5, 0.93, 0.999]), Spectral([0, 0.9], [0.5, 0.5]), Expectation()],
)
def test_rating_many_loss_vectors_at_once_changes_nothing(risk, equal):
    rng = np.random.default_rng(0)
    losses = rng.integers(-9, 9, size=(20, 40)).astype(float)
    p = np.full(40, 1 / 40) if equal else rng.dirichlet(np.full(40, 0.3))
    np.testing.assert_allclose(risk.values(losses, p), [risk(row, p) for row in losses], atol=1e-9)


def test_groups_play_like_their_summed_columns():
    scenarios = hedged(50, 5)
    x = scenarios.losses
    summed = pd.DataFrame({"left": x.A + x.D, "B": x.B, "C": x.C, "E": x.E})
    for method in (None, "overall", "scenario-wise"):
        grouped = attribute(TAIL, scenarios, "shapley", method, groups={"left": ["A", "D"]})
        plain = attribute(TAIL, sr.Scenarios(summed, scenarios.probabilities), "shapley", method)
        pd.testing.assert_series_equal(grouped.allocation, plain.allocation)


def test_a_group_of_a_nonlinear_system_joins_and_leaves_as_one():
    scenarios, measure = hedged(20, 4), sr.FirstAggregate(Quadratic(0.5), TAIL)
    function = risk_function(measure, scenarios)
    expected = shapley_by_orders(lambda levels: function(levels[[0, 1, 0, 2]]), 3)
    result = attribute(measure, scenarios, groups=[["A", "C"]])
    assert result.allocation.to_dict() == pytest.approx(
        dict(zip(["A+C", "B", "D"], expected, strict=True))
    )


def test_scenarios_of_probability_zero_do_not_count():
    scenarios = hedged(10, 3)
    x, p = scenarios.to_numpy()
    padded = sr.Scenarios(np.vstack([np.full(3, 1e4), x]), np.append(0, p))
    for measure in (MEASURES[0], MEASURES[4]):
        for rule in ("shapley", "aumann-shapley"):
            expected = attribute(measure, scenarios, rule).allocation
            np.testing.assert_allclose(attribute(measure, padded, rule).allocation, expected)


@pytest.mark.parametrize("non_negative", [None, "rescale", "scenario-wise"])
def test_standard_errors_match_the_true_errors(non_negative):
    scenarios = hedged(40, 9)
    exact = attribute(TAIL, scenarios, "shapley", non_negative).allocation
    runs = [
        attribute(TAIL, scenarios, "shapley", non_negative, samples=128, seed=k) for k in range(12)
    ]
    errors = np.array([run.allocation - exact for run in runs])
    stated = np.array([run.standard_error for run in runs])
    assert np.sqrt(np.mean(errors**2) / np.mean(stated**2)) == pytest.approx(1, abs=0.25)
    assert all(run.allocation.sum() == pytest.approx(run.risk) for run in runs)


def test_sampling_needs_less_than_half_as_many_orders_as_independent_draws():
    scenarios, rng = hedged(40, 30), np.random.default_rng(0)
    x, p = scenarios.to_numpy()
    increments = []
    for rank in rng.permuted(np.tile(np.arange(30), (512, 1)), axis=1):
        chain = TAIL.values((rank < np.arange(31)[:, None]) @ x.T, p)
        increments.append(np.diff(chain)[rank])
    reduced = attribute(TAIL, scenarios, samples=512).standard_error
    assert (reduced**2).sum() < 0.5 * np.var(increments, axis=0).sum() / 512


def test_a_seed_fixes_the_sample():
    first, again, other = (attribute(TAIL, hedged(30, 6), samples=64, seed=k) for k in (1, 1, 2))
    assert first.allocation.equals(again.allocation)
    assert not first.allocation.equals(other.allocation)


def test_many_players_are_sampled_to_the_tolerance():
    # In the airport game each stretch of runway is shared by those who need it.
    lengths = np.arange(1.0, 41)
    expected = np.cumsum(1 / np.arange(40, 0, -1))
    result = attribute_function(
        lambda x: (x * lengths).max(axis=1), 40, vectorized=True, tolerance=4e-3
    )
    assert "sampled" in result.method
    assert 0 < result.standard_error.max() <= 4e-3 * 40
    assert np.all(np.abs(result.allocation - expected) <= 5 * result.standard_error + 0.03)


def test_a_tolerance_that_the_samples_miss_is_an_error():
    with pytest.raises(sr.NumericalError, match="misses the tolerance"):
        attribute(TAIL, hedged(30, 6), samples=64, tolerance=1e-7)


def test_a_sampled_dummy_gets_exactly_nothing():
    scenarios = hedged(30, 6)
    scenarios = with_losses(scenarios, scenarios.losses.assign(C=0.0))
    result = attribute(TAIL, scenarios, samples=64)
    assert result.allocation["C"] == result.standard_error["C"] == 0


def test_one_player_gets_everything():
    for options in ({}, {"method": "sampling"}):
        assert attribute(TAIL, [1.0, 2, 3, 4, 5], **options).allocation.tolist() == pytest.approx(
            [5]
        )


def test_exact_and_sampled_values_agree_on_us_financials(data):
    firms = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col=0).iloc[:, :13]
    exact = attribute(ExpectedShortfall(0.975), firms)
    sampled = attribute(ExpectedShortfall(0.975), firms, samples=256)
    assert exact.method == "all 8,192 coalitions"
    assert np.all(np.abs(exact.allocation - sampled.allocation) < 4 * sampled.standard_error)


def test_scenarios_that_no_coalition_can_change_are_still_counted():
    scenarios = hedged(60, 4)  # most rows stay within the margins
    cover = sr.aggregation.LargestLosses(2, threshold=[1.5, 1.5, 1.5, 2])
    measure = sr.FirstAggregate(cover, sr.risk.Entropic(1))
    expected = shapley_by_orders(risk_function(measure, scenarios), 4)
    assert attribute(measure, scenarios).allocation.tolist() == pytest.approx(expected, abs=1e-12)
