"""The optimal faces of a cone program, and the choice of a point on them.

Any optimal multipliers describe all optimal primal points: those for which each slack stays in the
face of its cone that the multiplier exposes. The same holds the other way round. Minimising a sum
of squares over such a face needs no "within ε of the optimum", which would cost √ε of accuracy.

Most of a face's variables cannot move at all. One projection on the null space of its equations
finds them, so a unique optimum costs one factorisation and no further program.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.polish import solve_accurately
from sysrisk_cvx.engines.cones.projection import independent, null_directions


@dataclass(frozen=True, eq=False)
class Face:
    """The vectors ``vector + basis @ move``, for the moves that keep it optimal.

    These have ``equations @ move = 0``, and ``slack - limits @ move`` non-negative or, in its last
    rows, within the `cones`. After `nearest`, the face has the `multipliers` of its limits.
    """

    vector: Array
    basis: sparse.csr_array
    equations: sparse.csr_array
    limits: sparse.csr_array
    slack: Array
    cones: tuple[Cone, ...]
    multipliers: Array | None = None

    @cached_property
    def moves(self) -> ConeData:
        """The moves, as a cone program without a cost."""
        zero, width = self.equations.shape
        matrix = sparse.vstack([self.equations, self.limits], format="csr")
        bounds = np.append(np.zeros(zero), self.slack)
        no_cost = diagonal(np.zeros(width)), np.zeros(width)
        return ConeData(*no_cost, matrix, bounds, zero, self._flat, self.cones)

    @property
    def _flat(self) -> int:
        return len(self.slack) - sum(cone.size for cone in self.cones)

    @property
    def movable(self) -> Mask:
        """Which entries of the vector take part in a move. On a `reduced` face they can move."""
        return np.diff(self.basis.indptr) > 0

    def reduced(self) -> Self:
        """Return the face without the moves that its equations hold at 0."""
        free = _not_held_alone(self.equations)
        if free.any():
            direction = null_directions(self.equations[:, free], 1)
            free[free] = np.abs(direction[:, 0]) > settings.NO_MOVE
        equations, limits = self.equations[:, free], self.limits[:, free]
        kept = np.diff(limits.indptr) > 0
        moving_cones = self.moves.per_cone(np.append(np.zeros(self.moves.zero), kept)) > 0
        kept[self._flat :] = moving_cones[self.moves.owner]
        return replace(
            self,
            basis=self.basis[:, free],
            equations=equations[np.diff(equations.indptr) > 0],
            limits=limits[kept],
            slack=self.slack[kept],
            cones=self.moves.chosen(moving_cones),
        )

    def holding(self, image: sparse.csr_array) -> Self:
        """Return the part of the face on which ``image @ vector`` stays as it is."""
        sizes = abs(image) @ np.ones(image.shape[1])
        held = diagonal(1 / np.where(sizes > 0, sizes, 1)) @ image @ self.basis
        equations = sparse.vstack([self.equations, held], format="csr")
        return replace(self, equations=equations)

    def limited(self, image: sparse.csr_array, most: Array | float) -> Self:
        """Return the part of the face on which no ``image @ vector`` rises by more than `most`."""
        limits = sparse.vstack([image @ self.basis, self.limits], format="csr")
        return replace(
            self, limits=limits, slack=np.append(np.full(image.shape[0], most), self.slack)
        )

    def nearest(self, image: sparse.csr_array, goal: Array | float, weights: Array) -> Self:
        """Return the face around the vector with the least ½ Σ weights (image @ v - goal)²."""
        moving = image @ self.basis
        used = np.diff(moving.indptr) > 0
        if not np.any(weights[used]):
            return self
        distance = (image @ self.vector - goal)[used]
        terms = moving[used], distance, weights[used]
        return trace.first_success((self._nearest, self._nearest_rescaled), lambda way: way(*terms))

    def _nearest_rescaled(self, moving: sparse.csr_array, distance: Array, weights: Array) -> Self:
        """Solve with one curvature for all moves, and without equations that repeat others.

        Institutions far apart in size spread the curvatures beyond what a solver evens out, and
        cuts that all but coincide leave it many copies of one equation.
        """
        curvatures = weights @ (moving * moving)
        least = curvatures[curvatures > 0].min()
        sizes = diagonal(np.sqrt(least / np.maximum(curvatures, least)))
        equations, limits = independent(self.equations) @ sizes, self.limits @ sizes
        divisors = _largest_entries(limits)
        divisors[self._flat :] = 1
        rescaled = replace(
            self,
            basis=self.basis @ sizes,
            equations=diagonal(1 / _largest_entries(equations)) @ equations,
            limits=diagonal(1 / divisors) @ limits,
            slack=self.slack / divisors,
        )._nearest(moving @ sizes, distance, weights)
        return replace(
            self,
            vector=rescaled.vector,
            slack=rescaled.slack * divisors,
            multipliers=np.asarray(rescaled.multipliers) / divisors,
        )

    def _nearest(self, moving: sparse.csr_array, distance: Array, weights: Array) -> Self:
        size = weights @ (moving * moving).sum(axis=1) / np.sqrt(len(weights))
        weighted = moving.T @ diagonal(weights / size)
        curvature, slope = sparse.csr_array(weighted @ moving), weighted @ distance
        # Short moves are magnified, so that the solver's tolerance is relative to them.
        zoom = np.clip(np.abs(slope).max() / curvature.diagonal().max(), settings.LEAST_ZOOM, 1)
        zoom = 1.0 if self.cones else zoom
        program = replace(self.moves, P=curvature, c=slope / zoom, b=self.moves.b / zoom)
        divisors = np.maximum(settings.REMOTE_LIMIT * program.b, 1)
        divisors[program.linear :] = 1
        guess = None  # a face that is searched again has hardly moved
        if self.multipliers is not None and len(self.multipliers) == len(self.slack):
            guess = self.multipliers * divisors[program.zero :] / (size * zoom)
        point = solve_accurately(program.rows_divided(divisors), guess=guess)
        if np.abs(point.z[: program.zero]).max(initial=0) > settings.STRAINED:
            # Equations that differ only by noise act as one more, with a huge multiplier.
            fewer = replace(self, equations=independent(self.equations))
            if fewer.equations.shape[0] < program.zero:
                return replace(fewer._nearest(moving, distance, weights), equations=self.equations)
        move, z = zoom * point.x, zoom * point.z / divisors
        slack = self.slack - self.limits @ move
        slack[: self._flat] = np.maximum(slack[: self._flat], 0)
        return replace(
            self,
            vector=self.vector + self.basis @ move,
            slack=slack,
            multipliers=size * z[program.zero :],
        )


def _largest_entries(matrix: sparse.csr_array) -> Array:
    """Return the size of each row's largest entry; 1 for an empty row."""
    sizes = np.zeros(matrix.shape[0])
    entries = matrix.tocoo()
    np.maximum.at(sizes, entries.row, np.abs(entries.data))
    return np.where(sizes > 0, sizes, 1)


def _not_held_alone(equations: sparse.csr_array) -> Mask:
    """Return the moves that are left when each equation with one entry has held that one at 0."""
    sizes = abs(equations)
    entries = (sizes > 0).astype(float)
    firm = (sizes > settings.FACE_ROUNDING).astype(float)
    free = np.ones(equations.shape[1], dtype=bool)
    while (held := free & ((entries @ free == 1) @ firm > 0)).any():
        free &= ~held
    return free


def primal_face(data: ConeData, point: Point, typical: Array | float) -> Face:
    """Return the optimal x around an optimal point.

    `typical` is the size of a row's multiplier where that row binds.
    """
    slack, count = data.slack(point), len(point.x)
    relative = point.z / typical
    inequalities = np.arange(data.zero, data.linear)
    binding = (relative > np.maximum(slack, settings.FACE_NOISE))[inequalities]
    rays = _binding_cones(data, slack, relative)
    length = np.sqrt(data.per_cone(slack**2))
    movable = rays & (length > settings.APEX)

    # The moves are Δx and, for each cone that must stay on its ray, the distance along it.
    along = data.by_cone(slack, movable).T @ diagonal(1 / length[movable])
    moves = sparse.hstack([data.A, along], format="csr")
    width = moves.shape[1]
    basis = selector(np.arange(count), width)
    held = np.concatenate([np.arange(data.zero), inequalities[binding], data.rows_of(rays)])
    # The rows imply that the objective stays, unless a multiplier was too small to be seen.
    objective = sparse.vstack([data.P, sparse.csr_array(data.c[None, :])]) @ basis
    equations = sparse.vstack([moves[held], objective], format="csr")

    loose, curved = inequalities[~binding], data.rows_of(~rays)
    to_apex = -selector(np.arange(count, width), width)
    limits = sparse.vstack([moves[loose], to_apex, moves[curved]], format="csr")
    slacks = np.concatenate([np.maximum(slack[loose], 0), length[movable], slack[curved]])
    return Face(point.x, basis, equations, limits, slacks, data.chosen(~rays))


def dual_face(data: ConeData, point: Point, typical: Array | float) -> Face:
    """Return the optimal z around an optimal point."""
    slack, z, count = data.slack(point), point.z, len(point.z)
    inequalities = np.arange(data.zero, data.linear)
    tight = inequalities[(slack < np.maximum(z / typical, settings.FACE_NOISE))[inequalities]]
    length, size = np.sqrt(data.per_cone(slack**2)), np.sqrt(data.per_cone(z**2))
    exp = data.of_kind("exp")
    apex = (exp | data.of_kind("soc")) & (length <= settings.APEX)
    # On the exponential cone's edge (x < 0, 0, 0) the last two multipliers are free.
    edge = exp & ~apex
    first = data.starts[edge]
    edge[edge] = np.abs(slack[first + 1]) + np.abs(slack[first + 2]) < settings.APEX
    rays = _binding_cones(data, slack, z / typical) & ~apex & ~edge
    signed = np.concatenate([tight, data.starts[edge] + 1, data.starts[edge] + 2])

    directions = [
        selector(np.append(np.arange(data.zero), signed), count),
        diagonal(1 / size[rays]) @ data.by_cone(z, rays),
        selector(data.rows_of(apex), count),
    ]
    basis = sparse.vstack(directions).T.tocsr()
    to_zero = np.concatenate([np.maximum(z[signed], 0), size[rays]])
    signs = selector(data.zero + np.arange(len(to_zero)), basis.shape[1])
    to_cone = _dual_to_primal_cone(data, apex)
    limits = -sparse.vstack([signs, to_cone @ basis], format="csr")
    slacks = np.append(to_zero, to_cone @ z)
    return Face(z, basis, sparse.csr_array(data.A.T @ basis), limits, slacks, data.chosen(apex))


def _binding_cones(data: ConeData, slack: Array, z: Array) -> Mask:
    """Return the curved cones whose multiplier exceeds their distance from the boundary."""
    size = np.sqrt(data.per_cone(z**2))
    return size**2 > np.maximum(data.per_cone(slack * z), settings.FACE_NOISE * size)


def _dual_to_primal_cone(data: ConeData, chosen: Mask) -> sparse.csr_array:
    """Return the map that takes the chosen cones' duals onto the cones themselves.

    A second-order cone is its own dual; (u, v, w) is in the dual exponential cone if and only if
    (u - v, -u, w) is in the cone.
    """
    count, u = len(data.b), data.starts[chosen & data.of_kind("exp")]
    entries = np.concatenate([u, u + 1, u + 1]), np.concatenate([u + 1, u, u + 1])
    change = sparse.csr_array((np.full(3 * len(u), -1.0), entries), (count, count))
    return (diagonal(np.ones(count)) + change)[data.rows_of(chosen)]
