import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from tests import models

#: The worst total loss is 10, so `fund(b)` needs the capital 10 - b.
LOSSES = pd.DataFrame({"A": [4.0, 1], "B": [6.0, 2]})


def fund(bound=0.0):
    return sr.FirstAggregate(agg.Sum(), risk.WorstCase() <= bound)


def needing(capital, **options):
    """The family whose requirement at m is capital(m)."""
    return sr.QuasiConvex(lambda m: fund(10 - capital(m)), **options)


def entropic(bound):
    return sr.FirstInject(agg.Exponential(1), risk.Expectation() <= bound)


def test_a_constant_family_is_the_measure_itself():
    scenarios = models.table()
    measure = models.measure("shortfall", "shortfall", "grouped-floor")
    found, expected = sr.QuasiConvex(lambda m: measure).solve(scenarios), measure.solve(scenarios)
    for name in ("risk", "penalty", "allocation", "budgets", "shadow_prices"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)
    for name in ("densities", "injections", "budget_densities"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_exponential_capital_with_a_linear_bound_has_a_closed_form():
    # R_m = c - 4 log(bound), so with bound = m + 1 the root is Lambert's function.
    scenarios = models.table()
    x, p = scenarios.to_numpy()
    own = np.log(4 * p @ np.exp(x))
    bound = 4 * lambertw(math.exp((own.sum() + 1) / 4) / 4).real
    result = sr.QuasiConvex(lambda m: entropic(m + 1)).solve(scenarios)
    assert result.risk == pytest.approx(bound - 1, rel=1e-9)
    assert_allclose(result.allocation, own - math.log(bound), atol=1e-8)
    assert result.shadow_prices["acceptance"] == pytest.approx(-4 / (bound + 4), rel=1e-6)
    densities = np.exp(x) / (p @ np.exp(x)) * bound / (bound + 4)
    assert_allclose(result.densities, densities, rtol=1e-6)
    assert np.sum(p @ (result.densities * x)) - result.penalty == pytest.approx(result.risk)
    assert 0 < result.certificate.gap < 1e-9
    assert_allclose(pickle.loads(pickle.dumps(result)).densities, result.densities)


def test_a_risk_level_is_the_index_of_aumann_and_serrano():
    # The least m with E exp(L / m) <= 1. A loss of 1 or a gain of 2 gives the golden ratio.
    def family(m):
        return sr.FirstAggregate(agg.Sum(), risk.Entropic(1 / m))

    measure, x = sr.QuasiConvex(family, cash=False, lower=0.01), np.array([[3, -2], [0, -2.0]])
    result = measure.solve(x)
    assert result.risk == pytest.approx(1 / math.log((1 + math.sqrt(5)) / 2), rel=1e-9)
    assert result.allocation.sum() == pytest.approx(result.risk)
    shock = 1e-4 * np.array([[1, 0], [0, 0]])
    slope = (measure.solve(x + shock).risk - measure.solve(x - shock).risk) / 2e-4
    assert 0.5 * result.densities.iloc[0, 0] == pytest.approx(slope, rel=1e-5)


def test_the_measure_is_monotone_and_quasi_convex_but_not_convex_or_cash_additive():
    measure = sr.QuasiConvex(lambda m: fund(m * m), lower=0)

    def value(x):
        return measure.solve(x).risk

    assert value(0.6 * LOSSES) == pytest.approx(2)
    assert value(0.6 * LOSSES + 3) == pytest.approx(3)
    assert value(0.6 * LOSSES) > (value(0 * LOSSES) + value(1.2 * LOSSES)) / 2
    for one, two in 3 * np.random.default_rng(0).normal(size=(6, 2, 3, 2)):
        assert value((one + two) / 2) <= max(value(one), value(two)) + 1e-9
        assert value(one) <= value(np.maximum(one, two)) + 1e-9


@pytest.mark.parametrize(
    ("capital", "root", "response"),
    [
        (lambda m: 10 - m / 4, 8, 0.8),
        (lambda m: 10 + m / 2, 20, 2),  # prudence that rises, but more slowly than m
        (lambda m: 10 + 0.99 * m, 1000, 100),
        (lambda m: -6 - m, -3, 0.5),
        (lambda m: -m, 0, 0.5),
        (lambda m: 1e12 * (1 - m), 1, 1e-12),
        (lambda m: max(10 - m, 5), 5, 0.5),  # at a kink: the slope for less loss
        (lambda m: 10 if m < 7 else 3, 7, 0),
    ],
)
def test_the_root_and_its_response(capital, root, response):
    result = needing(capital).solve(LOSSES)
    assert result.risk == pytest.approx(root, rel=1e-9, abs=1e-12)
    assert result.allocation.sum() == pytest.approx(result.risk, abs=1e-9)
    assert result.shadow_prices["acceptance"] == pytest.approx(-response, rel=1e-6)


@pytest.mark.parametrize(
    ("capital", "response"),
    [
        (lambda m: 5 + 3 * max(4.9997 - m, 0), 1),
        (lambda m: 5 + 3 * max(4.99999 - m, 0), 1),
        (lambda m: 5 if m > 4.9999 else 9, 1),
        (lambda m: 1e6 - math.tanh(m - 1e6), 0.5),
    ],
)
def test_the_response_is_not_blended_with_a_bend_nearby(capital, response):
    result = needing(capital).solve(LOSSES)
    assert result.shadow_prices["acceptance"] == pytest.approx(-response, rel=1e-5)


def test_a_steep_family_is_no_jump():
    result = sr.QuasiConvex(lambda m: fund(10 + m - 1e6), cash=False).solve(LOSSES)
    assert result.shadow_prices["acceptance"] == pytest.approx(-1)


def test_an_acceptability_index_has_densities_though_risk_and_penalty_vanish():
    def family(m):
        return sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(1 - m))

    # The worst m of probability has mean 0 at m = 1/4 + (x_0 / 4) / -x_1.
    result = sr.QuasiConvex(family, cash=False, lower=0.01, upper=1).solve([[1], [-2], [-3], [-4]])
    assert result.risk == pytest.approx(3 / 8)
    assert_allclose(result.densities[0] / 4, [1 / 8, 1 / 16, 0, 0], rtol=1e-6)


@pytest.mark.parametrize("method", ["conic", "decomposition"])
def test_where_two_conditions_meet_the_prices_are_those_of_one(method):
    def family(m):  # they need 12 - 2m and 4
        conditions = {"falling": risk.WorstCase() <= 2 * m - 2, "fixed": risk.Expectation() <= 2.5}
        return sr.FirstInject(agg.Sum(), conditions)

    result = sr.QuasiConvex(family).solve(LOSSES, method)
    assert result.risk == pytest.approx(4)
    assert_allclose(result.shadow_prices, [-1 / 3, 0], atol=1e-6)
    assert_allclose(result.densities / 2, [[1 / 3, 1 / 3], [0, 0]], atol=1e-6)


@pytest.mark.parametrize("slack", [lambda t: t**3, np.cbrt])
def test_a_response_that_does_not_settle_is_refused(slack):
    with pytest.raises(sr.NumericalError, match=r"The least m is .* do not agree"):
        sr.QuasiConvex(lambda m: fund(10 + slack(m - 1)), cash=False).solve(LOSSES)


def test_a_stretch_of_solutions_gives_its_start():
    flat = sr.QuasiConvex(lambda m: fund(min(m, 10)), cash=False, upper=1000)
    assert flat.solve(LOSSES).risk == pytest.approx(10, rel=1e-9)


@pytest.mark.parametrize(
    ("capital", "options"),
    [
        (lambda m: 1 + 2 * m, {}),
        (lambda m: 2 * m - 5, {}),
        (lambda m: 10 if m < 10.1 else 10.5, {"lower": -50}),
        (lambda m: 3 if m < 2 else 10 if m < 10.01 else 10.02, {}),
        (lambda m: m - (m - 4) * (m - 5) * (m - 20) / 10, {"lower": 0, "upper": 100}),
    ],
)
def test_several_roots_give_an_error_or_the_least_and_never_another(capital, options):
    grid = np.arange(max(options.get("lower", -100), -100), 30, 0.005)
    least = next((m for m in grid if capital(m) <= m + 1e-9), None)
    try:
        found = needing(capital, **options).solve(LOSSES).risk
    except sr.InputError as error:
        found = str(error)
    assert "tightens faster" in found if isinstance(found, str) else abs(found - least) < 0.01


def test_a_narrow_window_below_the_bracketed_root_is_found_by_climbing():
    measure = needing(lambda m: 1 if m < 0.9 else 1.05 if m < 1.0501 else 1.1)
    with pytest.raises(sr.InputError, match=r"rises from .* at m = 1\.05 "):
        measure.solve(LOSSES)


def test_ends_of_the_range():
    at_floor = needing(lambda m: 10, lower=14).solve(LOSSES)
    assert at_floor.risk == 14
    assert_allclose(at_floor.allocation, [6, 8])
    assert not at_floor.densities.any(axis=None)
    with pytest.raises(sr.InfeasibleError, match=r"up to 9, .* missed by 1\. .* raise upper"):
        needing(lambda m: 10, upper=9).solve(LOSSES)
    with pytest.raises(sr.InfeasibleError, match="no injection meets"):
        sr.QuasiConvex(lambda m: entropic(-1)).solve(LOSSES)
    with pytest.raises(sr.UnboundedError, match="lower="):
        sr.QuasiConvex(lambda m: fund(11), cash=False).solve(LOSSES)


def test_a_standard_that_no_injection_meets_counts_as_failed():
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase(), allocation.Deterministic(lower=0))
    result = sr.QuasiConvex(measure, {"capital": [0, 12], "bound": [-6, 6]}).solve(LOSSES)
    assert result.risk == pytest.approx(8)


def test_steps_stop_exactly_at_a_tier_and_share_the_surplus_equally():
    measure = sr.FirstInject(agg.Shortfall(), risk.WorstCase())
    tiers = sr.QuasiConvex(measure, {"capital": [0, 7, 50], "bound": [0, 5, 9]}, steps=True)
    result, standard = tiers.solve(LOSSES), tiers.at(7).solve(LOSSES)
    assert result.risk == 7
    assert standard.risk == pytest.approx(5)
    assert_allclose(result.allocation, standard.allocation + 1)
    assert_allclose(result.injections, standard.injections)
    assert result.shadow_prices["acceptance"] == 0
    assert tiers.solve(LOSSES + 3).risk == pytest.approx(11)


def test_a_schedule_sets_any_number_of_the_measure():
    def measure(tail, level, mean, threshold):
        conditions = {
            "tail": risk.ExpectedShortfall(level) <= tail,
            "mean": risk.Expectation() <= mean,
        }
        return sr.FirstInject(agg.Shortfall(threshold), conditions)

    columns = {"tail.bound": [1, 3], "level": [1 - 1 / 8, 5 / 8], "threshold": [0, 1]}
    table = pd.DataFrame(columns, index=pd.Index([0, 10], name="capital"))
    family = sr.QuasiConvex(measure(0, 0.5, 7, 0), table)
    assert family.at(5) == measure(2, 0.75, 7, 0.5)
    assert family.at(-1) == measure(1, 7 / 8, 7, 0)
    assert family.at(99) == measure(3, 5 / 8, 7, 1)
    assert family == pickle.loads(pickle.dumps(family))
    with pytest.raises(sr.InputError, match=r"'acceptance\.tail\.bound', 'acceptance\.mean\."):
        sr.QuasiConvex(measure(0, 0.5, 7, 0), {"capital": [0], "bound": [1]})


def test_only_the_final_solve_may_warn():
    network = agg.EisenbergNoe([[0, 1], [1, 0]], 5, 4)

    def solve(most):
        floor = allocation.Deterministic(lower=0)
        measure = sr.FirstInject(network, risk.WorstCase(), floor)
        return sr.QuasiConvex(measure, {"capital": [0, 20], "bound": most}).solve(LOSSES)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert solve([0, 20]).risk == pytest.approx(4)  # at m = 20 nothing is injected
        assert not caught
        solve([20, 20])
        assert [warning.category for warning in caught] == [sr.SysRiskWarning]


REFUSED = {
    "schedule needs 'capital'": lambda: sr.QuasiConvex(fund()),
    "one number for each capital": lambda: sr.QuasiConvex(fund(), {"capital": [0, 1], "bound": 1}),
    "must rise": lambda: sr.QuasiConvex(fund(), {"capital": [1, 1], "bound": [1, 2]}),
    "Did you mean 'bound'": lambda: sr.QuasiConvex(fund(), {"capital": [1], "bounds": [1]}),
    "twice": lambda: sr.QuasiConvex(
        fund(), {"capital": [1], "bound": [1], "acceptance.bound": [1]}
    ),
    "weights must be at least 0": lambda: sr.QuasiConvex(fund(), {"capital": [1], "weights": [-1]}),
    "measure must be a function": lambda: sr.QuasiConvex(risk.Expectation()),
    "needs no schedule": lambda: sr.QuasiConvex(fund, {"capital": [1], "bound": [1]}),
    "must be below upper": lambda: sr.QuasiConvex(fund, lower=1, upper=0),
    "cash must be True or False": lambda: sr.QuasiConvex(fund, cash="no"),
    "must return a FirstInject": lambda: sr.QuasiConvex(lambda m: m).check(LOSSES),
    "no measure at m = 0.*lower=": lambda: sr.QuasiConvex(lambda m: fund(1 / m)).solve(LOSSES),
    "method 'fast'": lambda: sr.QuasiConvex(fund).solve(LOSSES, "fast"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(sr.InputError, match=message):
        REFUSED[message]()
