"""The interior-point method for tables, against dense algebra and Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import ConeData, diagonal
from sysrisk_cvx.engines.cones.elimination import NewtonSystem
from sysrisk_cvx.engines.cones.interior import interior_point
from sysrisk_cvx.engines.cones.solvers import clarabel_solve


@pytest.fixture(autouse=True)
def on_small_programs(monkeypatch):
    monkeypatch.setattr(settings, "LEAST_TABULAR", 0)


def transport(rows, columns=8, seed=0):
    """Return the least Σ w (x - y)⁺ over y ≥ 0, with given row sums and capped column means."""
    rng, count = np.random.default_rng(seed), rows * columns
    x, eye = rng.exponential(size=count), sparse.eye_array(count)
    by_row = sparse.kron(sparse.eye_array(rows), np.ones((1, columns)))
    by_column = sparse.kron(np.ones((1, rows)) / rows, sparse.eye_array(columns))
    blocks = [[by_row, None], [by_column, None], [-eye, -eye], [-eye, None], [None, -eye]]
    bounds = np.concatenate([np.full(rows, 3.0), np.full(columns, 0.4), -x, np.zeros(2 * count)])
    cost = np.append(np.zeros(count), np.tile(rng.uniform(1, 2, columns), rows)) / rows
    matrix = sparse.csr_array(sparse.bmat(blocks))
    return ConeData(diagonal(0 * cost), cost, matrix, bounds, rows, len(bounds) - rows)


def test_elimination_solves_newtons_equations():
    data, rng = transport(12), np.random.default_rng(1)
    (height, width), matrix = data.A.shape, data.A.toarray()
    root = sparse.csr_array(rng.normal(size=(20, width)) * (rng.random((20, width)) < 0.02))
    data, h = replace(data, P=root.T @ root), rng.uniform(0.01, 10, height)
    whole = np.block([[data.P.toarray() + 0.1 * np.eye(width), matrix.T], [matrix, -np.diag(h)]])
    system, right = NewtonSystem(data.A, data.P), rng.normal(size=width + height)
    for scale in (2, 1):  # the second factorisation reuses the first one's order
        system.factorise(scale * h, 0.1)
    found = np.concatenate(system.solve(right[:width], right[width:]))
    assert_allclose(found, np.linalg.solve(whole, right), atol=1e-10)


@pytest.mark.parametrize("curvature", [0, 0.01])
def test_it_finds_clarabels_optimum(curvature):
    data = transport(150)
    data = replace(data, P=diagonal(np.full(len(data.c), curvature)) if curvature else data.P)
    point, other = interior_point(data), clarabel_solve(data)
    assert_allclose(data.dual_value(point), data.dual_value(other), rtol=1e-9)
    assert data.dual_error(point) < 1e-9
    assert data.slack(point).min() > -1e-9
    assert np.abs(data.slack(point) * point.z).sum() < 1e-9


@pytest.mark.parametrize("fault", ["infeasible", "unbounded"])
def test_it_gives_up_where_there_is_no_optimum(fault):
    data = transport(150)
    bounds = np.where(data.b == 0.4, 0.37, data.b)  # eight such caps hold less than 3
    data = replace(data, b=bounds) if fault == "infeasible" else replace(data, c=-data.c)
    assert interior_point(data) is None


def test_a_dense_quadratic_term_over_a_box():
    rng, count = np.random.default_rng(0), 150
    root, eye = rng.normal(size=(count, count)), sparse.eye_array(count)
    box, cost = sparse.csr_array(sparse.vstack([eye, -eye])), 50 * rng.normal(size=count)
    data = ConeData(sparse.csr_array(root.T @ root), cost, box, np.ones(2 * count), 0, 2 * count)
    assert_allclose(interior_point(data).x, clarabel_solve(data).x, atol=1e-6)
