"""Sparse reconstructions: their totals, their links, and the fewest links by an integer program."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, milp

import sysrisk_cvx as sr
from sysrisk_cvx.networks import minimum_density, random_matrix

ASSETS, LIABILITIES = [7, 5, 3, 1, 3, 0, 1], [4, 5, 5, 0, 0, 2, 4]  # Anand, Craig and von Peter


def links(matrix, liabilities, assets):
    """Check that the matrix is one with these totals, and return its number of links."""
    values, floor = matrix.to_numpy(), 1e-12 * np.sum(assets)
    assert values.min() >= 0
    assert not values.diagonal().any()
    assert_allclose(values.sum(axis=1), liabilities, 1e-10, floor)
    assert_allclose(values.sum(axis=0), assets, 1e-10, floor)
    return np.count_nonzero(values)


def fewest_links(liabilities, assets):
    size = len(assets)
    sums = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    most = (np.minimum.outer(liabilities, assets) * (1 - np.eye(size))).ravel()
    totals, is_link = np.append(liabilities, assets), np.repeat([0, 1], size**2)
    constraints = [
        LinearConstraint(np.hstack([sums, 0 * sums]), totals, totals),
        LinearConstraint(np.hstack([np.eye(size**2), -np.diag(most)]), ub=0),
    ]
    return round(milp(is_link, constraints=constraints, integrality=is_link, bounds=Bounds(0)).fun)


def totals(kind, size, seed):
    rng = np.random.default_rng(seed)
    debts = {
        "spread": np.exp(3 * (rng.normal(size=(size, 1)) + rng.normal(size=size))),
        "whole": rng.integers(0, 4, (size, size)) * (rng.random((size, size)) < 0.5),
        "equal": np.ones((size, size)),
        "near a star": 1e-6 * rng.random((size, size)) + np.add.outer(*2 * [np.eye(size)[0]]),
    }[kind] * (1 - np.eye(size))
    return debts.sum(axis=1), debts.sum(axis=0)


def test_the_published_example_gets_its_minimum():
    found = links(minimum_density(LIABILITIES, ASSETS), LIABILITIES, ASSETS)
    assert found == fewest_links(LIABILITIES, ASSETS) == 7


@pytest.mark.parametrize("seed", range(5))
def test_small_systems_get_the_fewest_links(seed):
    given = totals("whole", 5, seed)
    assert links(minimum_density(*given), *given) == fewest_links(*given)


@pytest.mark.parametrize("kind", ["spread", "whole", "equal", "near a star"])
def test_the_totals_hold_with_the_links_that_were_asked_for(kind):
    given = totals(kind, 30, 0)
    assert links(minimum_density(*given), *given) < 60
    for seed, density in enumerate([0.07, 0.1, 0.4, 1]):
        assert links(random_matrix(*given, density, seed), *given) == round(density * 870)


def test_a_star_has_one_matrix_and_nothing_has_none():
    given = [3, 1, 1, 0], [2, 0, 1, 2]
    assert_allclose(minimum_density(*given), sr.networks.maximum_entropy(*given))
    with pytest.raises(sr.InputError, match="room for 4"):
        random_matrix(*given, 0.5)
    assert not minimum_density([0, 0], [0, 0]).to_numpy().any()


@pytest.mark.parametrize("build", [minimum_density, lambda *a, **k: random_matrix(*a, 0.3, **k)])
def test_seeds_and_labels(build):
    owes, owed = (pd.Series(side, list("ABCDEFGHIJ")) for side in totals("spread", 10, 1))
    first = build(owes, owed, seed=1)
    assert first.equals(build(owes, owed[::-1], seed=1))
    assert not first.equals(build(owes, owed, seed=2))
    assert list(first.index) == list(first.columns) == list(owes.index)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LIABILITIES, ASSETS, 0.1), "at least 0.2381, or use minimum_density"),
        ((LIABILITIES, ASSETS, 1), "room for 26"),
        ((LIABILITIES, ASSETS, 30), "from 0 to 1"),
        ((LIABILITIES, ASSETS, 0.5, -1), "seed"),
        (([1, 2], [1, 1], 0.5), "somebody's claim"),
        (([5, 1], [5, 1], 0.5), "self-loan"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sr.InputError, match=message):
        random_matrix(*arguments)
