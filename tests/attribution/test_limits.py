"""Charges within floors and caps, against a plain quadratic program."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx.attribution import attribute, coalitions, nearest_charges
from tests.attribution.cases import hedged

TAIL = sr.risk.ExpectedShortfall(0.8)


def plain(charges, lower, upper, scale=1.0):
    x = cp.Variable(len(charges))
    limits = [
        cp.sum(x) == np.sum(charges),
        x >= np.clip(lower, -99, 99),
        x <= np.clip(upper, -99, 99),
    ]
    distance = cp.sum_squares((x - np.asarray(charges)) / np.sqrt(scale))
    cp.Problem(cp.Minimize(distance), limits).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    return x.value


@pytest.mark.parametrize("seed", range(12))
def test_any_charges(seed):
    rng = np.random.default_rng(seed)
    charges, inside = rng.normal(size=(2, 8))
    inside += (charges - inside).mean()
    lower, upper = (inside + sign * rng.choice([0, 0.3, 1, np.inf], 8) for sign in (-1, 1))
    scale = rng.uniform(0.1, 5, 8)
    nearest = nearest_charges(charges, lower, upper, scale=scale)
    assert_allclose(nearest, plain(charges, lower, upper, scale), atol=1e-7)
    assert np.all((lower <= nearest) & (nearest <= upper))


@pytest.mark.parametrize("rule", ["dual", "euler", "shapley", "nucleolus"])
def test_a_rule_within_a_floor_and_a_cap(rule):
    scenarios = hedged(50, 5)
    free = attribute(TAIL, scenarios, rule).allocation
    result = attribute(TAIL, scenarios, rule, lower=0.1, upper={"C": 0.5})
    assert_allclose(result.allocation, plain(free, 0.1, [99, 99, 0.5, 99, 99]), atol=1e-7)
    assert "At the floor: 'A'. At the cap: 'C'." in result.notes[0]


def test_stand_alone_and_incremental_limits_carry_the_baseline():
    measure, scenarios = sr.risk.ValueAtRisk(0.8) <= 1, hedged(25, 4, seed=2)
    risks, singles = coalitions(measure, scenarios).to_numpy(), 2 ** np.arange(4)
    free = attribute(measure, scenarios, "dual").allocation
    caps = risks[singles] - 0.75 * risks[0]
    capped = attribute(measure, scenarios, "dual", upper="stand-alone").allocation
    assert (free > caps).any()
    assert_allclose(capped, plain(free, -99, caps), atol=1e-7)
    floors = risks[-1] - risks[15 - singles] + 0.25 * risks[0]
    floored = attribute(measure, scenarios, "dual", lower="incremental").allocation
    assert (free < floors).any()
    assert_allclose(floored, plain(free, floors, 99), atol=1e-7)


def test_limits_that_leave_no_room_but_for_rounding():
    scenarios = hedged(50, 6)
    result = attribute(sr.risk.Expectation(), scenarios, lower="incremental", upper="stand-alone")
    assert_allclose(result.allocation, scenarios.probabilities @ scenarios.losses, atol=1e-12)


def test_a_floor_for_one_takes_no_other_below_zero_if_that_was_asked():
    result = attribute(TAIL, hedged(50, 4), "euler", "rescale", lower={"B": 2})
    assert result.allocation.min() == 0


def test_a_charge_at_its_limit_has_no_sampling_error():
    result = attribute(TAIL, hedged(50, 6), samples=64, lower={"A": 1})
    assert result.standard_error["A"] == 0 < result.standard_error["B"]


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({"upper": 0.1}, sr.InfeasibleError, "upper to 0.3"),
        ({"lower": 9}, sr.InfeasibleError, "lower sums to 27"),
        ({"lower": {"B": 1}, "upper": {"B": 0}}, sr.InfeasibleError, "No charge for 'B'"),
        ({"upper": "standalone"}, sr.InputError, "Did you mean 'stand-alone'"),
        ({"upper": {"Z": 1}}, sr.InputError, "unknown label 'Z'"),
        ({"lower": np.nan}, sr.InputError, "lower is nan"),
    ],
)
def test_bad_limits(limits, error, message):
    with pytest.raises(error, match=message):
        attribute(TAIL, hedged(20, 3), **limits)
