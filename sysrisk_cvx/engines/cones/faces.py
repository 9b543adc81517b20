"""A choice among optimal points that does not depend on the solver.

Any optimal multipliers describe all optimal primal points: those for which each slack stays in the
face of its cone that the multiplier exposes. The same holds the other way round. Minimising a sum
of squares over such a face needs no "within ε of the optimum", which would cost √ε of accuracy.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.polish import APEX, polish
from sysrisk_cvx.engines.cones.solvers import attempts
from sysrisk_cvx.errors import NumericalError

_NOISE = 1e-8  # a slack or a scaled multiplier below this counts as 0
_ROUNDING = 1e-9  # of a face's equations
_USABLE = 1e-7  # the largest optimality error of a choice


class Target(NamedTuple):
    """Minimise Σ weights · (v[entries] - goal)², then hold the entries in `hold` (default: all)."""

    entries: Indices
    goal: Array | float
    weights: Array
    hold: Mask | None = None


class Face(NamedTuple):
    """The optimal vectors: a given one plus ``basis @ move``, for each feasible move of `moves`."""

    moves: ConeData
    basis: sparse.csr_array


def settle_primal(data: ConeData, point: Point, targets: Sequence[Target], spread: float) -> Point:
    """Return the optimal x that meets the targets best, one after another."""
    return point._replace(x=_settle(*primal_face(data, point, spread), point.x, targets))


def settle_dual(data: ConeData, point: Point, targets: Sequence[Target], spread: float) -> Point:
    """Return the optimal z that meets the targets best, one after another."""
    (face, basis), slack = dual_face(data, point, spread), data.b - data.A @ point.x
    z = _settle(face, basis, point.z, targets)
    if data.cones and slack @ (z - point.z) > _USABLE:  # a cone only seemed to be at its apex
        limits = sparse.vstack([sparse.csr_array(slack[None, :]) @ basis, face.A[face.zero :]])
        room = np.append(_NOISE, face.b[face.zero :])
        z = _settle(_face(face.A[: face.zero], limits, room, face.cones), basis, point.z, targets)
    return point._replace(z=z)


def primal_face(data: ConeData, point: Point, spread: float) -> Face:
    """Return the optimal x around an optimal point.

    `spread` is the number of rows over which a multiplier of size 1 is typically shared.
    """
    slack, count = data.b - data.A @ point.x, len(point.x)
    inequalities = np.arange(data.zero, data.linear)
    pressed = spread * point.z[inequalities] > np.maximum(slack[inequalities], _NOISE)
    rays = _pressed_cones(data, slack, point.z, spread)
    length = np.sqrt(data.per_cone(slack**2))
    movable = rays & (length > APEX)

    # The moves are Δx and, for each cone that must stay on its ray, the distance along it.
    along = data.by_cone(slack, movable).T @ diagonal(1 / length[movable])
    moves = sparse.hstack([data.A, along], format="csr")
    width = moves.shape[1]
    held = np.concatenate([np.arange(data.zero), inequalities[pressed], data.rows_of(rays)])
    loose, curved = inequalities[~pressed], data.rows_of(~rays)
    basis = selector(np.arange(count), width)
    # The rows imply that the objective stays, unless a multiplier was too small to be seen.
    objective = sparse.vstack([data.P, sparse.csr_array(data.c[None, :])]) @ basis
    face = _face(
        sparse.vstack([moves[held], objective]),
        sparse.vstack([moves[loose], -selector(np.arange(count, width), width), moves[curved]]),
        np.concatenate([np.maximum(slack[loose], 0), length[movable], slack[curved]]),
        data.chosen(~rays),
    )
    return Face(face, basis)


def dual_face(data: ConeData, point: Point, spread: float) -> Face:
    """Return the optimal z around an optimal point."""
    slack, z, count = data.b - data.A @ point.x, point.z, len(point.z)
    inequalities = np.arange(data.zero, data.linear)
    tight = inequalities[slack[inequalities] < np.maximum(spread * z[inequalities], _NOISE)]
    length, size = np.sqrt(data.per_cone(slack**2)), np.sqrt(data.per_cone(z**2))
    exp = data.of_kind("exp")
    apex = (exp | data.of_kind("soc")) & (length <= APEX)
    # On the exponential cone's edge (x < 0, 0, 0) the last two multipliers are free.
    edge = exp & ~apex
    edge[edge] = np.abs(slack[data.starts[edge] + 1]) + np.abs(slack[data.starts[edge] + 2]) < APEX
    rays = _pressed_cones(data, slack, z, spread) & ~apex & ~edge
    signed = np.concatenate([tight, data.starts[edge] + 1, data.starts[edge] + 2])

    basis = sparse.vstack(
        [
            selector(np.arange(data.zero), count),
            selector(signed, count),
            diagonal(1 / size[rays]) @ data.by_cone(z, rays),
            selector(data.rows_of(apex), count),
        ]
    ).T.tocsr()
    room = np.concatenate([np.maximum(z[signed], 0), size[rays]])
    to_cone = _dual_to_primal_cone(data, apex)
    face = _face(
        data.A.T @ basis,
        -sparse.vstack(
            [selector(data.zero + np.arange(len(room)), basis.shape[1]), to_cone @ basis]
        ),
        np.concatenate([room, to_cone @ z]),
        data.chosen(apex),
    )
    return Face(face, basis)


def _pressed_cones(data: ConeData, slack: Array, z: Array, spread: float) -> Mask:
    """Return the curved cones whose multiplier exceeds their distance from the boundary."""
    size = np.sqrt(data.per_cone(z**2))
    return spread * size**2 > np.maximum(data.per_cone(slack * z), _NOISE * size)


def _dual_to_primal_cone(data: ConeData, chosen: Mask) -> sparse.csr_array:
    """Return the map that takes the chosen cones' duals onto the cones themselves.

    A second-order cone is its own dual; (u, v, w) is in the dual exponential cone if and only if
    (u - v, -u, w) is in the cone.
    """
    count, u = len(data.b), data.starts[chosen & data.of_kind("exp")]
    entries = np.concatenate([u, u + 1, u + 1]), np.concatenate([u + 1, u, u + 1])
    change = sparse.csr_array((np.full(3 * len(u), -1.0), entries), (count, count))
    return (diagonal(np.ones(count)) + change)[data.rows_of(chosen)]


def _face(
    equations: sparse.csr_array, limits: sparse.csr_array, room: Array, cones: tuple[Cone, ...]
) -> ConeData:
    """Return the moves with ``equations @ move = 0`` and ``room - limits @ move`` in its cones."""
    equations = sparse.csr_array(equations)
    equations = equations[np.diff(equations.indptr) > 0]
    zero, width = equations.shape
    return ConeData(
        diagonal(np.zeros(width)),
        np.zeros(width),
        sparse.vstack([equations, limits], format="csr"),
        np.append(np.zeros(zero), room),
        zero,
        len(room) - sum(cone.size for cone in cones),
        cones,
    )


def _settle(
    face: ConeData, basis: sparse.csr_array, vector: Array, targets: Sequence[Target]
) -> Array:
    for entries, goal, weights, hold in targets:
        face, free = _reduced(face)
        basis = basis[:, free]
        image = basis[entries]
        if not image.nnz:
            continue
        pull = image.T @ diagonal(weights / weights.sum() * np.sqrt(len(weights)))
        move = best_move(face, pull @ image, pull @ (vector[entries] - goal)).x
        vector = vector + basis @ move
        face = narrowed(face, move, image if hold is None else image[hold])
    return vector


def _reduced(face: ConeData) -> tuple[ConeData, Mask]:
    """Return a face without the moves that an equation holds at 0, and which moves are left.

    After a few targets there are more equations than moves, which no solver takes kindly to.
    """
    sizes = abs(face.A[: face.zero])
    entries, firm = (sizes > 0).astype(float), (sizes > _ROUNDING).astype(float)
    free = np.ones(len(face.c), dtype=bool)
    while (held := free & (firm.T @ (entries @ free == 1) > 0)).any():
        free &= ~held
    matrix, limits = face.A[:, free], np.arange(face.zero, len(face.b))
    limits = limits[(np.diff(matrix.indptr)[limits] > 0) | (limits >= face.linear)]
    return _face(matrix[: face.zero], matrix[limits], face.b[limits], face.cones), free


def narrowed(face: ConeData, move: Array, held: sparse.csr_array) -> ConeData:
    """Return the moves that remain after one, if ``held @ move`` must stay as it is."""
    room = (face.b - face.A @ move)[face.zero :]
    room[: face.nonnegative] = np.maximum(room[: face.nonnegative], 0)
    return _face(sparse.vstack([face.A[: face.zero], held]), face.A[face.zero :], room, face.cones)


def best_move(face: ConeData, curvature: sparse.csr_array, slope: Array) -> Point:
    """Return the move on a face that minimises a quadratic, with its multipliers."""
    program, best, least = replace(face, P=curvature, c=slope), None, np.inf
    for attempt in attempts(None):
        if least <= _USABLE or attempt.solver != "CLARABEL":
            break
        point, error = polish(program, attempt.solve(program))
        error = min(error, _backward_error(program, point))
        if error < least:
            best, least = point, error
    if best is None or least > _USABLE:
        raise NumericalError(f"the tie rule was met only to {least:.0e}")
    return best


def _backward_error(program: ConeData, point: Point) -> float:
    """Return the error of a point as the solution for right sides that differ by rounding.

    A face with next to no width has huge multipliers, which magnify that rounding.
    """
    slack, z = program.b - program.A @ point.x, point.z
    breach = np.append(np.abs(slack[: program.zero]), -slack[program.zero :]).max(initial=0)
    if program.cones or not breach <= _ROUNDING or z[program.zero :].min(initial=0) < -_ROUNDING:
        return np.inf
    residual = np.abs(program.P @ point.x + program.c + program.A.T @ z)
    unexplained = np.maximum(residual - 1e-12 * (abs(program.A).T @ np.abs(z)), 0)
    return float(unexplained.sum() + np.maximum(slack - _ROUNDING, 0) @ np.abs(z))
