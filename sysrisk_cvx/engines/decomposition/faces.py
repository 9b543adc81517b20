"""Whether the master's solution is the only one, and if not, which moves keep it optimal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.cones import ConeData, Point, dual_face, primal_face
from sysrisk_cvx.engines.cones.data import selector
from sysrisk_cvx.engines.decomposition.master import embedded
from sysrisk_cvx.engines.decomposition.search import Search
from sysrisk_cvx.engines.decomposition.solution import Solution

_FLAT = 1e-7  # a curvature below this, in prices per spread, is no curvature
_DEPENDENT = 1e-6  # slopes come from probes, so equations this close to others repeat them
_MOST_DENSE = 1_500


class _Reduced(NamedTuple):
    """Equations: the `independent` rows say all, and leave the `null` moves of `columns`."""

    independent: Indices
    columns: Indices
    null: Array


def optimal_moves(search: Search, solution: Solution) -> ConeData | None:
    """Return the moves of the master's x that keep it optimal; None if the point cannot move."""
    limits, (master, point) = search.limits, solution
    if search.space.size == 1 and not callable(limits.model.layout.cost):
        return None
    own = limits.form.data.P  # the proximal term is no part of the cost
    data = replace(master.data, P=embedded(own.toarray(), np.arange(own.shape[0]), len(point.x)))
    moves = primal_face(data, _with_firm_tangents(search, solution), search.spread).moves
    equations = sparse.csr_array(moves.A[: moves.zero])
    if (reduced := _reduce(equations, limits.columns)) is None:
        return moves

    # Of the directions that the kinks leave free, bar those in which the smooth part bends.
    pick = selector(reduced.columns, len(moves.c))
    sizes = np.sqrt(search.space.spreads * limits.prices)
    sizes /= sizes.max()
    free, lengths, _ = np.linalg.svd((pick.T @ reduced.null)[limits.columns], full_matrices=False)
    free = np.linalg.qr(sizes[:, None] * free[:, lengths > _DEPENDENT])[0]
    to_units = np.sqrt(search.space.spreads / limits.prices)
    values, vectors = np.linalg.eigh(free.T @ (search.smooth * np.outer(to_units, to_units)) @ free)
    noise = _FLAT if all(oracle.recourse.vectorised for oracle in search.oracles) else 1e-4
    bent = values > noise * max(1, np.max(np.diag(search.smooth) * to_units**2))
    if bent.all():
        return None
    bends = np.linalg.qr(sizes[:, None] * (free @ vectors[:, bent]))[0].T
    barred = [
        equations[reduced.independent],
        sparse.csr_array(bends) @ selector(limits.columns, len(moves.c)),
    ]
    zero = sum(part.shape[0] for part in barred)
    matrix = sparse.vstack([*barred, moves.A[moves.zero :]], format="csr")
    return replace(moves, A=matrix, b=np.append(np.zeros(zero), moves.b[moves.zero :]), zero=zero)


def _with_firm_tangents(search: Search, solution: Solution) -> Point:
    """Return the point with a large multiplier on each tangent that carries its row's mass.

    For an institution a million times smaller than the rest, the true one is below resolution.
    """
    master, point = solution
    z, slack = point.z.copy(), (master.data.b - master.data.A @ point.x) * master.row_sizes
    for bundle, places, pressure in zip(
        master.bundles, master.places, master.pressures(z), strict=True
    ):
        owner, rows = bundle.pieces.owner, places.pieces
        weights, mass = (
            master.multipliers(point.z, rows),
            pressure * bundle.visit.view.mass[bundle.rows],
        )
        totals, least = np.bincount(owner, weights, len(mass)), np.full(len(mass), np.inf)
        np.minimum.at(least, owner, slack[rows])
        counts = (totals > mass / 2) & (mass > 0) & (pressure * bundle.scale > 1e-7 * search.size)
        highest = slack[rows] - least[owner] < 1e-6 * master.row_sizes[rows]
        z[rows[counts[owner] & highest & (weights > 1e-2 * totals[owner])]] = 1e3
    return point._replace(z=z)


def has_one_multiplier(search: Search, solution: Solution) -> bool:
    """Return whether the master has only one optimal z."""
    moves = dual_face(solution.master.data, solution.point, search.spread).moves
    reduced = _reduce(sparse.csr_array(moves.A[: moves.zero]), np.arange(len(moves.c)))
    return reduced is not None and not reduced.null.size


def _reduce(equations: sparse.csr_array, watched: Indices) -> _Reduced | None:
    """Find the moves of the `watched` columns that equations allow; None if that is too costly."""
    pattern = (abs(equations) > 0).astype(float)
    rows, free = np.ones(pattern.shape[0], dtype=bool), np.ones(pattern.shape[1], dtype=bool)
    plain, spare = ~rows, free.copy()
    spare[watched] = False
    while True:
        # An equation with one free entry fixes it. One with an entry of its own is always met.
        fixing = rows & (pattern @ free == 1)
        own = rows & (pattern @ (spare & free & (pattern.T @ rows == 1)) > 0)
        if not (fixing.any() or own.any()):
            break
        free &= pattern.T @ fixing == 0
        rows, plain = rows & ~fixing & ~own, plain | fixing | own
    columns = np.flatnonzero(free & (~spare | (pattern.T @ rows > 0)))
    if len(columns) > _MOST_DENSE:
        return None
    rest = equations[rows][:, columns].toarray()
    sizes = np.abs(rest).max(axis=0, initial=0)
    sizes[sizes == 0] = 1
    rest /= sizes
    rest /= np.abs(rest).max(axis=1, keepdims=True, initial=1e-300)
    _, values, vectors = np.linalg.svd(np.linalg.qr(rest, mode="r"))
    rank = np.count_nonzero(values > _DEPENDENT)
    null = np.linalg.qr((vectors[rank:] / sizes).T)[0]
    if rank:
        plain[np.flatnonzero(rows)[qr(rest.T, mode="r", pivoting=True)[1][:rank]]] = True
    return _Reduced(np.flatnonzero(plain), columns, null)
