"""Least-norm solutions of sparse linear equations, some of which may repeat others.

    minimise ‖u‖²  subject to  E u = r,    from the factors of  [ I  Eᵀ ; E  -ε I ].

The small ε makes the matrix quasi-definite, so that it has factors without pivoting. Solving again
for what is left of r removes its effect on each independent equation.
"""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.cones.data import ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.elimination import NewtonSystem, is_tabular
from sysrisk_cvx.errors import NumericalError


def null_directions(equations: sparse.csr_array, count: int) -> Array:
    """Return random directions, one a column, along which the equations hold."""
    directions = np.random.default_rng(0).normal(size=(count, equations.shape[1]))
    if not equations.nnz:
        return directions.T
    project = _projection(equations)
    return np.column_stack([project(direction, 0.0) for direction in directions])


def independent(equations: sparse.csr_array) -> sparse.csr_array:
    """Return equations with the same solutions, none of which repeats others, if that is cheap.

    One with a variable of its own is independent. The rest give way to an orthonormal basis.
    """
    sizes = abs(equations)
    entries, firm = (sizes > 0).astype(float), (sizes > settings.OWN_VARIABLE).astype(float)
    rest = np.ones(equations.shape[0], dtype=bool)
    while (own := rest & (firm @ (rest @ entries == 1) > 0)).any():
        rest &= ~own
    columns = np.flatnonzero(rest @ entries)
    if not 0 < np.count_nonzero(rest) * len(columns) <= settings.MOST_DENSE_EQUATIONS:
        return equations
    _, lengths, basis = np.linalg.svd(equations[rest][:, columns].toarray(), full_matrices=False)
    basis = sparse.csr_array(basis[lengths > settings.FACE_ROUNDING])
    placed = basis @ selector(columns, equations.shape[1])
    return sparse.vstack([equations[~rest], placed], format="csr")


def dual_feasible(data: ConeData, point: Point) -> Point:
    """Return the point with the least relative change of z that leaves no dual residual.

    A solver's residual is small beside the largest cost. This makes it small beside each column's
    own terms, which an institution a millionth the size of the others needs.
    """
    flat, count = np.arange(data.linear), len(point.z)
    by_row = diagonal(point.z[flat]) @ selector(flat, count)
    by_cone = data.by_cone(point.z, np.ones(len(data.cones), dtype=bool))
    basis = sparse.vstack([by_row, by_cone], format="csr")
    equations = sparse.csr_array((basis @ data.A).T)
    sizes = abs(equations) @ np.ones(basis.shape[0]) + settings.PASS_NOISE
    project = _projection(diagonal(1 / sizes) @ equations)
    change = project(np.zeros(basis.shape[0]), -data.dual_residual(point) / sizes)
    change[data.zero :] = np.maximum(change[data.zero :], -1)
    return point._replace(z=point.z + change @ basis)


def _projection(equations: sparse.csr_array) -> Callable[[Array, Array | float], Array]:
    """Return the function that takes u to the nearest solution for a right side."""
    factorise = _by_elimination if is_tabular(equations) else _by_ldl

    def factorised(epsilon: float) -> Callable[[Array], Array]:
        try:
            return factorise(equations, epsilon)
        except RuntimeError as error:  # rounding has cancelled a pivot
            raise NumericalError("a projection could not be factorised") from error

    least_move = trace.first_success(settings.DEPENDENT, factorised)

    def project(u: Array, right: Array | float) -> Array:
        for _ in range(settings.PROJECTION_STEPS):
            u = u - least_move(equations @ u - right)
        return u

    return project


def _by_ldl(equations: sparse.csr_array, epsilon: float) -> Callable[[Array], Array]:
    height, width = equations.shape
    entries, size = equations.tocoo(), width + height
    rows = np.append(np.arange(size), entries.col)
    columns = np.append(np.arange(size), width + entries.row)
    values = np.concatenate([np.ones(width), np.full(height, -epsilon), entries.data])
    factors = qdldl.Solver(sparse.csc_matrix((values, (rows, columns)), (size, size)), upper=True)
    return lambda right: factors.solve(np.append(np.zeros(width), right))[:width]


def _by_elimination(equations: sparse.csr_array, epsilon: float) -> Callable[[Array], Array]:
    height, width = equations.shape
    system = NewtonSystem(equations, sparse.csr_array((width, width)))
    system.factorise(np.full(height, epsilon), 1.0)
    return lambda right: system.solve(np.zeros(width), right)[0]
