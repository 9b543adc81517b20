"""Where the densities and prices of the tie rule stand in a master's multipliers y.

A scenario's mass of ξ is Σ_k (W_kᵀ y_k)_s ξ_ks with the tangents' slopes, plus what its kinks add.
Singles and kinks give terms of their own. All other scenarios together give a quadratic in the
lumps' multipliers, whose Gram matrix takes one pass, and only if those multipliers can move.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings, ties
from sysrisk_cvx.engines.benders.master import Master, Solution
from sysrisk_cvx.engines.cones import Face, diagonal, selector
from sysrisk_cvx.engines.model import weighted


def least_multipliers(solution: Solution) -> Solution:
    """Return the solution whose multipliers the tie rule picks."""
    master = solution.master
    first, layout = master.problem.first, master.problem.model.layout
    shared = layout.shares_budget
    if first.pooled:  # a budget at the end of its range has a ν that its own limit evens out
        inside = (solution.amounts > first.lower) & (solution.amounts < first.upper)
        stages = [partial(masses, master, "nu", inside | (layout.sizes == 1))]
    elif layout.deterministic:
        stages = [partial(masses, master, "xi", ~shared)]
    else:
        stages = [partial(_of_states, master)]
    if shared.any():
        stages.append(partial(masses, master, "xi", shared))
    return settled(solution, stages)


def settled(solution: Solution, stages: Sequence[Callable[[Face], ties.Masses]]) -> Solution:
    """Return the solution with the least of these densities in turn, and then the least prices."""
    master, built = solution.master, solution.master.relaxation
    prices = partial(_prices, master)
    z = ties.least_multipliers(built.data, solution.point, solution.typical, stages, prices)
    if z is solution.point.z:
        return solution
    return Solution(master, solution.point._replace(z=z)).cleared()


def _prices(master: Master) -> list[sparse.csr_array]:
    """Return the maps to the prices of the conditions, and to those of the limits."""

    def priced(rows: Indices, factors: Array | float = 1.0) -> sparse.csr_array:
        return diagonal(np.ravel(factors + 0.0 * rows)) @ _duals(master, rows)

    conditions = [
        sparse.csr_array(priced(rows.bound, rows.factor * scale).sum(axis=0)[None, :])
        for rows, scale in zip(master.rows, master.centre.scales, strict=True)
    ]
    limits = [priced(master.limits.lower), priced(master.limits.upper)]
    limits += [priced(*own) for own in master.limits.constraints]
    return [sparse.vstack(part, format="csr") for part in (conditions, limits)]


def _duals(master: Master, rows: Indices) -> sparse.csr_array:
    """Return the map from the solver's z to the multipliers of some of the builder's rows."""
    built, rows = master.relaxation, rows.ravel()
    return diagonal(built.multiplier_sizes[rows]) @ selector(built.places[rows], len(built.places))


def _of_states(master: Master, face: Face) -> ties.Masses:
    """Return the pools' ν by state, and the ξ of the institutions that stand alone."""
    model = master.problem.model
    rows, alone = master.limits.budget[:, model.layout.sizes > 1], ~model.layout.shares_budget
    image, offset = _duals(master, rows), np.zeros(rows.size)
    p = np.repeat(model.state_weights, rows.shape[1])
    if alone.any():
        own, own_p = masses(master, "xi", alone, face)
        image = sparse.vstack([image, own.image], format="csr")
        offset, p = np.append(offset, own.offset), np.append(p, own_p)
    return ties.Masses(ties.Affine(image, offset), p)


def masses(master: Master, field: str, columns: Mask, face: Face) -> ties.Masses:
    """Return terms whose squares, each over its probability, sum to E‖ν‖² or E‖ξ‖²."""
    model, count = master.problem.model, len(master.relaxation.places)
    stated = master.kinks.entries(field, count)
    singles = np.unique(np.concatenate([cells.singles for cells in master.cells]))
    width = len(columns)
    plain = (singles[:, None] * width + np.flatnonzero(columns)).ravel()
    plain = np.setdiff1d(plain, stated.rows * width + stated.columns)
    rows = np.append(stated.rows, plain // width)
    places = np.append(stated.columns, plain % width)
    groups = np.append(stated.groups, stated.image.shape[0] + np.arange(len(plain)))

    shape = stated.image.shape[0] + len(plain), len(rows)
    summed = sparse.csr_array((1.0 * columns[places], (groups, np.arange(len(rows)))), shape)
    p = summed @ model.p[rows]
    image = sparse.vstack([stated.image, sparse.csr_array((len(plain), count))], format="csr")
    image += summed @ _tangent_masses(master, field, rows, places)
    image = (image @ _duals(master, np.arange(count)))[p > 0]

    left_out = sparse.csr_array((np.ones(len(rows)), (rows, places)), (len(model.p), width))
    rest = _of_lumps(master, field, columns, left_out, face)
    weight = p.max(initial=model.p.max())
    image = sparse.vstack([image, np.sqrt(weight) * rest.image], format="csr")
    offset = np.append(np.zeros(np.count_nonzero(p)), np.sqrt(weight) * rest.offset)
    p = np.append(p[p > 0], np.full(len(rest.offset), weight))
    return ties.Masses(ties.Affine(image, offset), p)


def _tangent_masses(master: Master, field: str, rows: Indices, columns: Indices) -> Any:
    """Return the map from the multipliers to the mass that the tangents give to some entries."""
    count, model = len(master.relaxation.places), master.problem.model
    total = sparse.csr_array((len(rows), count))
    distinct, place = np.unique(rows, return_inverse=True)
    has_tangent = ~np.isin(distinct, master.kinks.exact)
    if not has_tangent.any():
        return total
    x, amounts = model.take(distinct), master.problem.first.amounts(master.centre.point, distinct)
    for cells, own in zip(master.cells, master.rows, strict=True):
        oracle = cells.centre.oracle
        slopes = getattr(oracle.recourse.on(distinct).respond_least(x, amounts), field)
        slopes = weighted((has_tangent & oracle.condition.watched[distinct]).astype(float), slopes)
        weights = cells.weights_of(distinct) @ selector(own.cells, count)
        total += diagonal(slopes[place, columns]) @ weights[place]
    return total


def _of_lumps(
    master: Master, field: str, columns: Mask, left_out: sparse.csr_array, face: Face
) -> ties.Affine:
    """Return terms whose squares sum to the norm of all other entries, but for a constant."""
    model, first, point = master.problem.model, master.problem.first, master.centre.point
    lumps = [
        own.cells[: c.lumps.shape[0]] for c, own in zip(master.cells, master.rows, strict=True)
    ]
    duals = _duals(master, np.concatenate(lumps))
    free = np.diff((duals @ face.basis).indptr) > 0
    if not free.any():
        return ties.Affine(duals[free], np.zeros(0))

    # For each condition: the masses of each free lump by itself, and then of the fixed together.
    together = np.vstack([np.eye(len(free))[free], (duals @ face.vector) * ~free])
    mixtures = np.split(together, np.cumsum([len(own) for own in lumps])[:-1], axis=1)
    factors = np.maximum(model.p, settings.RARE_SCENARIO * model.p.max()) ** -0.5
    parts = [
        (cells.centre.oracle.recourse, mixture @ cells.lumps * factors)
        for cells, mixture in zip(master.cells, mixtures, strict=True)
    ]
    used = np.any([own.any(axis=0) for _, own in parts], axis=0)
    used[master.kinks.exact] = False

    def gram(x: Array, rows: Any) -> Array:
        kept = columns & (left_out[rows].toarray() == 0)
        terms = np.zeros((len(parts[0][1]), kept.size))
        for recourse, own in parts:
            slopes = getattr(recourse.on(rows).respond_least(x, first.amounts(point, rows)), field)
            slopes = np.nan_to_num(slopes, posinf=0) * kept
            active = np.flatnonzero(own[:, rows].any(axis=1))
            terms[active] += (own[active][:, rows, None] * slopes).reshape(-1, kept.size)
        return terms @ terms.T

    size = len(parts[0][1])
    total = sum(model.scan_where(used, gram) if used.any() else [], np.zeros((size, size)))
    values, vectors = np.linalg.eigh(total[:-1, :-1])
    real = values > settings.GRAM_NOISE * values[-1]
    roots, vectors = np.sqrt(values[real]), vectors[:, real]
    image = sparse.csr_array((vectors * roots).T) @ duals[free]
    return ties.Affine(image, total[-1, :-1] @ vectors / roots)
