"""The optimal amounts: the master's face, and the point on it that is nearest to the losses.

The master is a relaxation, so its optimal face holds the true one. The nearest point on it is
therefore the answer if it is truly optimal. If it is not, a kink or a bend lay on the way. A kink
joins the core. A bend is followed by Newton steps: each adds the breached condition's tangent
plane to the face, and its curvature, times the planes' multipliers, to the distance.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings, ties
from sysrisk_cvx.engines.benders.core import Plane
from sysrisk_cvx.engines.benders.curvature import smooth_hessian
from sysrisk_cvx.engines.benders.kinks import StatedKinks
from sysrisk_cvx.engines.benders.master import Solution
from sysrisk_cvx.engines.benders.oracle import Oracle
from sysrisk_cvx.engines.benders.problem import Iterate
from sysrisk_cvx.engines.benders.search import Search
from sysrisk_cvx.engines.cones import Face, diagonal, null_directions, primal_face, selector
from sysrisk_cvx.errors import NumericalError


def optimal_moves(solution: Solution) -> Face | None:
    """Return the master's optimal face; None if the amounts cannot move on it."""
    master, problem = solution.master, solution.master.problem
    if problem.first.size == 1 and not callable(problem.model.layout.cost):
        return None
    # A flat stretch begins where a quadratic ends, and the search stops just short of that point.
    shift = settings.BEYOND_A_BEND * problem.first.widest * (problem.first.rates == 0)
    shift += solution.amounts - master.centre.point  # the centre may lie on other kinks
    # A scenario on a kink may bend on one side of it and be flat on the other.
    on_kinks = master.kinks.rows_on_kinks(master.relaxation.values(solution.point))
    columns, hessian = smooth_hessian(
        problem,
        master.centre,
        solution.masses,
        master.kinks,
        master.moves,
        master.relaxation.column_sizes,
        shift,
        on_kinks,
    )
    # In these units, an amount whose slope changes by its price over a scale has the curvature 1.
    costs = problem.limits.prices * problem.first.scales
    roots = np.sqrt(np.append(costs, np.full(len(columns), costs.max()))[: len(columns)])
    sizes = master.relaxation.column_sizes[columns] / master.zoom / roots
    hessian = hessian * np.outer(sizes, sizes)
    if len(columns) == len(costs) and np.linalg.eigvalsh(hessian)[0] > settings.CLEARLY_BENT:
        return None
    face = primal_face(master.relaxation.data, solution.point, solution.typical).reduced()
    if hessian.any() and face.movable[master.moves].any():
        noise = settings.FLAT if problem.oracles[0].recourse.by_formula else settings.PROGRAM_FLAT
        face = _without_bends(face, columns, hessian, roots, noise)
    return face if face.movable[master.moves].any() else None


def _without_bends(
    face: Face, columns: Indices, hessian: Array, roots: Array, noise: float
) -> Face:
    """Of the directions that the kinks leave free, bar those in which the Hessian is not 0.

    The Hessian is in these columns, each multiplied by its entry of `roots`.
    """
    picked = selector(columns, len(face.vector))
    count = min(len(columns), face.basis.shape[1])
    directions = picked @ face.basis @ null_directions(face.equations, count + settings.SPARE_DRAWS)
    free, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    free = np.linalg.qr(roots[:, None] * free[:, lengths > settings.FREE_DIRECTION])[0]
    values, vectors = np.linalg.eigh(free.T @ hessian @ free)
    bent = values > noise * max(1, hessian.diagonal().max())
    if bent.all():
        return face.holding(picked).reduced()
    bends = np.linalg.qr(roots[:, None] * (free @ vectors[:, bent]))[0].T
    bends[np.abs(bends) < settings.FREE_DIRECTION] = 0  # or rounding would tie in other amounts
    return face.holding(sparse.csr_array(bends) @ picked).reduced()


def nearest_optimum(
    search: Search, solution: Solution, face: Face, terms: ties.Terms
) -> tuple[Iterate, Face] | None:
    """Return the nearest truly optimal point, with the face around it; None if the core grew."""
    master, problem = solution.master, search.problem
    moves = selector(master.moves, len(face.vector)) * master.zoom
    # A limit keeps the program well scaled where a small institution takes a large share.
    face = face.limited(sparse.vstack([moves, -moves], format="csr"), search.farthest)
    bend, last, length = None, solution.amounts, np.inf
    near_enough, start = None, face
    if terms.others and not search.planes and all(map(_has_finite_core, problem.oracles)):
        if (scouted := _scouted(search, solution, face, terms)) is None:
            return None
        start = scouted
    for step in range(1, settings.MOST_PLANES):
        within = _within(face, search.planes, solution) if search.planes else start
        try:
            nearest = ties.nearest_optimum(within, terms if bend is None else terms.plus(bend))
        except NumericalError:
            if near_enough is None:
                raise
            return near_enough  # the planes have closed in on a set without an interior
        final = problem.evaluate(master.amounts(nearest.vector))
        way = (final.point - solution.amounts) / problem.first.scales
        far = np.where(problem.first.rates > 0, way, np.abs(way)) > search.farthest / 2
        if search.widen(far):
            return None
        before, length = length, problem.first.length(final.point - last)
        is_noise = before < length < settings.EDGE_NOISE
        if is_noise and near_enough is not None:
            return near_enough  # a step that has stopped shrinking is the solver's error
        is_still = length < settings.EDGE_STEP or is_noise
        is_optimal = search.meets_conditions(final, solution)
        if is_optimal and (is_still or not search.planes):
            return final, nearest
        near_enough = (final, nearest) if is_optimal and length < settings.EDGE_NOISE else None
        kinked = any(
            _has_finite_core(each.oracle)
            for each in final.evaluations
            if each.excess > each.rounding
        )
        if (
            (kinked or step % settings.PLANES_A_LOOK == 0)
            and final.finite
            and search.learn_way(final)
        ):
            return None
        last, near = final.point, _drawn_in(search, solution, final)
        bend = _bend(solution, near, search.planes, nearest.multipliers) if near is final else None
        for k, each in enumerate(near.evaluations):
            if each.rounding < each.excess < np.inf:
                search.planes.append(Plane(k, each.point, each.excess, each.slope, each.scale))
    raise NumericalError("the tie rule could not be met")


def _scouted(search: Search, solution: Solution, face: Face, terms: ties.Terms) -> Face | None:
    """Return the face around about the nearest point; None if kinks lay on the way there.

    The distance costs passes, so one quadratic stands in for it until the core has all those kinks.
    """
    search.quadratic = search.quadratic or ties.quadratic(terms.others, solution.amounts)
    nearest = ties.nearest_optimum(face, terms._replace(others=[search.quadratic]))
    point = search.problem.evaluate(solution.master.amounts(nearest.vector))
    fails = point.finite and not search.meets_conditions(point, solution)
    return None if fails and search.learn_way(point) else nearest


def stays_near(search: Search, trial: Iterate, final: Iterate) -> bool:
    """Return whether the tie rule's point is within reach; if not, centre the search on it."""
    first = search.problem.first
    at_limit = first.length(final.point - trial.point) > search.farthest / 2
    if first.suits(final.point) and not at_limit:
        return True
    search.farthest *= 10 if first.suits(final.point) else 1
    search.move_to(final)
    return False


def _has_finite_core(oracle: Oracle) -> bool:
    """Return whether a core can state a condition exactly, so that no planes are needed."""
    risk = oracle.condition.risk
    by_levels = risk.linear or (risk.piecewise_linear and oracle.has_levels)
    return oracle.condition.aggregation.piecewise_linear and by_levels


def _within(face: Face, planes: list[Plane], solution: Solution) -> Face:
    """Return the part of a face on which no plane shows an excess. They are its first limits."""
    normals = np.array([-plane.slope / plane.scale for plane in planes])
    slacks = [
        (plane.slope @ (solution.amounts - plane.point) - plane.excess) / plane.scale
        for plane in planes
    ]
    values = diagonal(solution.master.relaxation.column_sizes)[solution.master.moves]
    return face.limited(sparse.csr_array(normals) @ values, np.maximum(slacks, 0))


def _drawn_in(search: Search, solution: Solution, point: Iterate) -> Iterate:
    """Return a point that fails, but not by far: this one, or one on the way from the solution.

    A tangent from far out on an exponential would cut off next to nothing.
    """
    inside = solution.amounts
    for _ in range(settings.BISECTIONS):
        if np.all(point.excesses <= settings.FARTHEST_PLANE * search.centre.scales):
            break
        middle = search.problem.evaluate((inside + point.point) / 2)
        if np.any(middle.excesses > settings.STRAIGHT * search.centre.scales):
            point = middle
        else:
            inside = middle.point
    return point


def _bend(
    solution: Solution, point: Iterate, planes: list[Plane], pulls: Array | None
) -> ties.Affine | None:
    """Return terms whose squares sum to the priced curvature of the conditions around a point."""
    master, problem = solution.master, solution.master.problem
    if not planes or pulls is None:
        return None
    multipliers = np.zeros(len(point.evaluations))
    for plane, pull in zip(planes, pulls, strict=False):
        multipliers[plane.condition] += max(pull, 0) / plane.scale
    masses = [m * each.cut.mass for m, each in zip(multipliers, point.evaluations, strict=True)]
    sizes, scales = master.relaxation.column_sizes, problem.first.scales
    hessian = smooth_hessian(problem, point, masses, StatedKinks(problem), master.moves, sizes)[1]
    if not hessian.any():
        return None
    values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
    roots = (vectors * np.sqrt(np.maximum(values, 0))).T / scales
    image = sparse.csr_array(roots) @ diagonal(sizes)[master.moves]
    return ties.Affine(image, roots @ (master.centre.point - point.point))


def distance_terms(solution: Solution, distance: Callable[[Mask], ties.Distance]) -> ties.Terms:
    """Return E‖X - Y‖² in a master's variables, given the distance of any rows that it lacks."""
    master = solution.master
    model, first, kinks = master.problem.model, master.problem.first, master.kinks
    values = diagonal(master.relaxation.column_sizes)
    amounts = ties.Affine(values[master.moves], master.centre.point)
    if not first.pooled:
        none = ties.Affine(amounts.image[:0], amounts.offset[:0])
        residuals = amounts._replace(offset=amounts.offset - model.state_losses.ravel())
        return ties.Terms(residuals, np.repeat(model.state_weights, first.width), none)
    stated = np.ones(len(model.p), dtype=bool) if model.hidden is None else ~model.hidden.rows
    own = stated[kinks.exact]
    residuals = ties.Affine(
        values[kinks.residual_columns[own].ravel()], kinks.residuals[own].ravel()
    )
    p = np.repeat(model.p[kinks.exact[own]], model.scenarios.shape[1])
    stated[kinks.exact] = False
    others = [distance(stated)] + ([model.hidden.distance] if model.hidden else [])
    return ties.Terms(residuals, p, amounts, others)
