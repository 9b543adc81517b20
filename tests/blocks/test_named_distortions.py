"""The named distortions against closed forms, another package's values and a plain program."""

import itertools

import numpy as np
import pytest
from scipy import stats

import sysrisk_cvx as sr
from sysrisk_cvx.risk import DualPower, ProportionalHazard, Wang


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        (ProportionalHazard(0.5), [5.975858, 45.180142]),
        (Wang(0.5), [5.671742, 38.984139]),
        (DualPower(2), [5.984375, 39.609375]),
    ],
)
def test_the_euler_split_of_the_package_aggregate(risk, expected):
    p = [0.5, 0.25, 0.25]
    losses = list(itertools.product([0, 8, 10], [0, 1, 90]))
    scenarios = sr.Scenarios(losses, np.outer(p, p).ravel())
    split = sr.attribution.attribute(risk, scenarios, "euler").allocation
    assert split.tolist() == pytest.approx(expected, abs=1e-6)


def test_closed_forms():
    levels = (np.arange(100_000) + 0.5) / 100_000
    assert Wang(0.7)(stats.norm(1, 2).ppf(levels)) == pytest.approx(1 + 0.7 * 2, abs=1e-3)
    assert ProportionalHazard(0.8)(levels) == pytest.approx(1 / 1.8, abs=1e-6)
    draws = itertools.product([1, 2, 7], repeat=3)
    assert DualPower(3)([1, 2, 7]) == pytest.approx(np.mean([max(draw) for draw in draws]))
    for neutral in (Wang(0), ProportionalHazard(1), DualPower(1)):
        assert neutral([1, 2, 9]) == pytest.approx(4)


def test_a_very_rare_loss_keeps_its_weight():
    assert ProportionalHazard(0.1)([0, 1], [1, 1e-20]) == pytest.approx(0.01)


@pytest.mark.parametrize("method", ["conic", "decomposition"])
@pytest.mark.parametrize("risk", [Wang(0.5), ProportionalHazard(0.5), DualPower(3)])
def test_first_inject_agrees_with_the_same_mixture_of_shortfalls(risk, method):
    x = np.random.default_rng(0).normal(size=(12, 3))
    ranks = np.diff([risk(np.arange(12) >= k) for k in range(12, -1, -1)])[::-1]
    weights = np.diff(ranks, prepend=0) * np.arange(12, 0, -1)
    mixture = sr.risk.Spectral(np.arange(12) / 12, weights)
    ours, theirs = (sr.FirstInject(sr.aggregation.Shortfall(), r <= 0.4) for r in (risk, mixture))
    assert ours.solve(x, method).risk == pytest.approx(theirs.solve(x, "conic").risk, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        (Wang, -0.5, "at least 0"),
        (ProportionalHazard, 2, "write 0.5"),
        (ProportionalHazard, 0, "greater than 0"),
        (DualPower, 0.5, "at least 1"),
    ],
)
def test_a_parameter_that_would_discount_the_tail_is_refused(kind, value, message):
    with pytest.raises(sr.InputError, match=message):
        kind(value)
