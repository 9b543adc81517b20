"""The nearest point of a small polyhedron, without a cone program."""

import numpy as np
from scipy.optimize import nnls

from sysrisk_cvx._util.checks import Array

_LEEWAY = 1e-13  # of the distance; rounding must not empty a polyhedron that is one point


def nearest_nonnegative(values: Array, moves: Array, goal: Array) -> Array:
    """Return the point ``values + moves · steps ≥ 0`` whose first entries are nearest to `goal`.

    Every move must change those entries. This is Lawson and Hanson's reduction of a least-distance
    program to non-negative least squares.
    """
    away = values[: len(goal)] - goal
    basis, triangle = np.linalg.qr(moves[: len(goal)])
    moves, unit = np.linalg.solve(triangle.T, moves.T).T, np.linalg.norm(away) or 1.0
    nearest = values - moves @ (basis.T @ away)
    system = np.vstack([moves.T, -nearest / unit - _LEEWAY])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target)[0] - target
    return nearest - unit * moves @ (residual[:-1] / residual[-1])
