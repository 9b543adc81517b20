"""Euler and Aumann-Shapley."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad_vec

import sysrisk_cvx as sr
from sysrisk_cvx import risk
from sysrisk_cvx.aggregation import Exponential, GainLoss, Quadratic, Shortfall, Sum
from sysrisk_cvx.attribution import attribute, attribute_function
from tests.attribution.cases import hedged, risk_function, with_losses

COVARIANCE = np.array([[1, 0.5, -0.3], [0.5, 4, 0.2], [-0.3, 0.2, 0.5]])


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in steps]) / (2 * step)


@pytest.mark.parametrize("aggregation", [Sum(), GainLoss()], ids=repr)
@pytest.mark.parametrize(
    "measure",
    [
        risk.ExpectedShortfall(0.9),
        risk.StandardDeviation(),
        risk.MeanStd(2),
        risk.Distortion(np.square),
        risk.Distortion(np.sqrt),
        risk.Expectile(0.9),
        risk.EntropicValueAtRisk(0.8),
        risk.ValueAtRisk(0.9),
    ],
    ids=repr,
)
def test_euler_contributions_are_derivatives(measure, aggregation):
    scenarios, measure = hedged(60, 3), sr.FirstAggregate(aggregation, measure)
    expected = differences(risk_function(measure, scenarios), np.ones(3))
    for rule in ("euler", "aumann-shapley"):
        result = attribute(measure, scenarios, rule, bandwidth=0)
        np.testing.assert_allclose(result.allocation, expected, atol=1e-7)


def test_the_covariance_principle():
    x, p = hedged(60, 3).to_numpy()
    covariance = np.cov(x.T, aweights=p, bias=True)
    result = attribute(risk.StandardDeviation(), sr.Scenarios(x, p), "euler")
    np.testing.assert_allclose(
        result.allocation, covariance.sum(axis=1) / np.sqrt(covariance.sum())
    )


def test_var_contributions_of_a_normal_law_come_with_honest_errors():
    errors, stated, raw = [], [], []
    for seed in range(40):
        x = np.random.default_rng(seed).multivariate_normal(np.zeros(3), COVARIANCE, 5000)
        result = attribute(risk.ValueAtRisk(0.98), x, "euler")
        assert result.allocation.sum() == pytest.approx(result.risk, rel=1e-12)
        exact = result.risk * COVARIANCE.sum(axis=1) / COVARIANCE.sum()
        errors.append(result.allocation - exact)
        stated.append(result.standard_error)
        raw.append(attribute(risk.ValueAtRisk(0.98), x, "euler", bandwidth=0).allocation - exact)
    assert stats.ttest_1samp(errors, 0).pvalue.min() > 0.01
    assert np.std(errors) == pytest.approx(np.mean(stated), rel=0.25)
    assert np.std(errors) < np.std(raw) / 8
    assert "smoothed over" in result.notes[0]


def test_an_atom_at_the_quantile_is_not_smoothed():
    defaults = np.random.default_rng(0).random((4000, 3)) < [0.05, 0.1, 0.02]
    result = attribute(risk.ValueAtRisk(0.9), 1.0 * defaults, "euler")
    np.testing.assert_allclose(result.allocation, defaults[defaults.sum(axis=1) == 1].mean(axis=0))
    assert "not smoothed" in result.notes[0]


@pytest.mark.parametrize(
    "measure",
    [
        risk.Entropic(0.5),
        risk.CrisisProbability(-2, 0.5),
        sr.FirstAggregate(Shortfall(0.5), risk.ExpectedShortfall(0.8)),
        sr.FirstInject(Shortfall(), risk.Expectation() <= 0.3),
    ],
    ids=repr,
)
def test_euler_refuses_what_does_not_add_up(measure):
    with pytest.raises(sr.InputError, match=r"not positively homogeneous.*'aumann-shapley'"):
        attribute(measure, hedged(20, 3), "euler")


def test_euler_of_a_homogeneous_first_inject_measure():
    scenarios = hedged(20, 3)
    measure = sr.FirstInject(GainLoss(), risk.Expectation())
    expected = differences(risk_function(measure, scenarios), np.ones(3), step=1e-4)
    np.testing.assert_allclose(
        attribute(measure, scenarios, "euler").allocation, expected, atol=1e-4
    )


@pytest.mark.parametrize(
    "measure",
    [
        sr.FirstAggregate(Sum(), risk.Entropic(20)),
        sr.FirstAggregate(Quadratic(0.5), risk.Entropic(0.2)),
        sr.FirstAggregate(Exponential([0.2, 0.5, 1]), risk.Expectation() <= 1),
        sr.FirstAggregate(Sum(), risk.CrisisProbability(-2, 0.5)),
    ],
    ids=repr,
)
def test_aumann_shapley_of_smooth_measures(measure):
    scenarios = hedged(15, 3)
    x, p = scenarios.to_numpy()

    def gradient(level):
        return p @ (measure.solve(with_losses(scenarios, level * x)).densities.to_numpy() * x)

    result = attribute(measure, scenarios, "aumann-shapley")
    expected = quad_vec(gradient, 0, 1, epsabs=1e-9)[0]
    np.testing.assert_allclose(result.allocation - result.baseline_shares, expected, atol=1e-7)


@pytest.mark.parametrize(("rows", "tolerance"), [(8, None), (300, None), (300, 1e-3)])
def test_kinks_of_a_polygon_are_integrated_within_the_stated_error(rows, tolerance):
    # Under an expectation each institution gets its own shortfall, whatever the kinks.
    scenarios, measure = hedged(rows, 4), sr.FirstAggregate(Shortfall(0.4), risk.Expectation())
    x, p = scenarios.to_numpy()
    result = attribute(measure, scenarios, "aumann-shapley", tolerance=tolerance)
    assert result.error <= (tolerance or 1e-6) * result.risk
    assert np.abs(result.allocation - p @ np.maximum(x - 0.4, 0)).max() <= result.error + 1e-14


@pytest.mark.parametrize("kink", [1e-3, 0.3, 0.5, 0.9991])
def test_a_jump_is_found_even_beyond_the_outermost_node(kink):
    def function(x):
        return np.sin(3 * x[0]) + 5 * max(x[1] - kink, 0) - 2 * max(x[2] - 0.71, 0)

    result = attribute_function(function, 3, "aumann-shapley")
    np.testing.assert_allclose(
        result.allocation, [np.sin(3), 5 * (1 - kink), -0.58], rtol=0, atol=result.error + 1e-8
    )
    assert result.error <= 1e-6 * abs(result.risk)


def test_a_wrong_gradient_is_caught():
    with pytest.raises(sr.NumericalError, match="gradient is wrong"):
        attribute_function(lambda x: x @ x, 2, "aumann-shapley", gradient=lambda x: x)


def test_aumann_shapley_of_a_first_inject_polygon():
    # Each institution must meet its own condition, so the risk is a sum of their capitals.
    scenarios, condition = hedged(6, 2), risk.Expectation() <= 0.3
    alone = [
        sr.FirstInject(Shortfall(), condition)
        .solve(sr.Scenarios(scenarios.losses[name], scenarios.probabilities))
        .risk
        for name in "AB"
    ]
    conditions = [sr.acceptance.On(Shortfall(weights=w), condition) for w in np.eye(2)]
    result = attribute(sr.FirstInject(None, conditions), scenarios, "aumann-shapley")
    assert result.baseline == pytest.approx(-0.6)
    np.testing.assert_allclose(result.allocation, alone, atol=1e-6)


@pytest.mark.parametrize("non_negative", [None, "scenario-wise"])
def test_the_entropic_shortcut_agrees_with_solves(non_negative):
    scenarios, aggregation = hedged(8, 3), Exponential([0.2, 0.5, 1], [1, 2, 3])
    results = [
        attribute(
            sr.FirstInject(
                aggregation, risk.Expectation() <= 2, sr.allocation.Grouped([["A", "B"]], upper=cap)
            ),
            scenarios,
            "aumann-shapley",
            non_negative,
        )
        for cap in (None, 100)  # a cap that never binds rules the shortcut out
    ]
    np.testing.assert_allclose(results[0].allocation, results[1].allocation, atol=1e-6)


def test_the_variant_scales_the_system_loss():
    scenarios, measure = hedged(15, 3), sr.FirstAggregate(Shortfall(0.4), risk.Entropic(0.8))
    x, p = scenarios.to_numpy()
    parts = np.maximum(x - 0.4, 0)

    def tilted(level):
        mass = p * np.exp(0.8 * level * parts.sum(axis=1))
        return mass @ parts / mass.sum()

    result = attribute(measure, scenarios, "aumann-shapley", path="system-loss")
    np.testing.assert_allclose(result.allocation, quad_vec(tilted, 0, 1)[0], rtol=1e-8)
    assert (
        np.abs(result.allocation - attribute(measure, scenarios, "aumann-shapley").allocation).max()
        > 1e-3
    )


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (sr.FirstAggregate(Quadratic(0.5), risk.Expectation()), "would not add up"),
        (sr.FirstInject(Shortfall(), risk.Expectation() <= 1), "needs a first-aggregate"),
    ],
)
def test_the_variant_refuses_what_it_cannot_split(measure, message):
    with pytest.raises(sr.InputError, match=message):
        attribute(measure, hedged(10, 3), "aumann-shapley", path="system-loss")
