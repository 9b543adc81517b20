"""Long tables are cleared by sweeps, and a single row by linear systems. Both must agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sysrisk_cvx.aggregation import Contagion
from sysrisk_cvx.aggregation.network import sweeps


def cleared(shares, x, states=None):
    block = Contagion(shares, states=states).bind_table(*pd.DataFrame(x).axes)
    return block.flows(x, slopes=True)


@pytest.mark.parametrize("most_sweeps", [3, 60])
@pytest.mark.parametrize(("density", "matrices"), [(0.08, 1), (1, 1), (0.2, 3)])
def test_sweeps_agree_with_linear_systems(monkeypatch, most_sweeps, density, matrices):
    monkeypatch.setattr(sweeps, "_MOST_SWEEPS", most_sweeps)
    rng = np.random.default_rng(0)
    debts = rng.random((matrices, 40, 40)) * (rng.random((matrices, 40, 40)) < density)
    debts *= 1 - np.eye(40)
    shares = 0.6 * debts / np.maximum(debts.sum(axis=2, keepdims=True), 1e-9)
    x = np.round(rng.normal(size=(600, 40)) + rng.normal(size=(600, 1)))
    states = np.arange(600) % matrices
    whole = cleared(shares, x, states)
    for row in range(0, 600, 20):
        alone = cleared(shares[states[row]], x[[row]])
        assert_allclose(whole.shortfalls[row], alone.shortfalls[0], 1e-14, 1e-15)
        assert_allclose(whole.slopes[row], alone.slopes[0], 1e-14)


def test_a_buffer_that_is_just_used_up_holds_in_a_long_table():
    shares = np.diag([0.1, 0.5], 1)
    assert 3 * 0.1 > 0.3
    flows = cleared(shares, np.tile([3, -0.3, 0], (1000, 1)))
    assert_array_equal(flows.shortfalls, [[3, 0, 0]] * 1000)
    assert_array_equal(flows.slopes, [[1, 0, 0]] * 1000)


def test_small_banks_beside_a_huge_one_keep_their_digits():
    shares = np.zeros((3, 3))
    shares[1, 2] = shares[2, 1] = 0.5
    flows = cleared(shares, np.tile([1e12, 3e-9, 0], (1000, 1)))
    assert_allclose(flows.shortfalls, [[1e12, 4e-9, 2e-9]] * 1000, 1e-15)


def test_a_matrix_with_most_scenarios_clears_as_it_does_alone():
    rng = np.random.default_rng(0)
    shares = 0.03 * rng.random((8, 30, 30)) * (1 - np.eye(30))
    x, states = rng.normal(size=(200, 30)), np.maximum(np.arange(200) - 192, 0)
    whole = cleared(shares, x, states)
    for state in (0, 7):
        alone = cleared(shares[state], x[states == state])
        assert_allclose(whole.shortfalls[states == state], alone.shortfalls, 1e-14, 1e-15)


def test_rough_clearing_is_a_little_below_the_truth():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(50, 30)) + 2)
    block = Contagion(0.03 * rng.random((30, 30)) * (1 - np.eye(30))).bind_table(*x.axes)
    shares = block._roughly().value(x.to_numpy()) / block.value(x.to_numpy())
    assert 0.99 < shares.min() <= shares.max() < 1
