"""Newton steps on the KKT conditions, which take a solver's point to full accuracy.

A gap of 1e-10 on a curved cone leaves the point itself uncertain in the fifth digit. Each step here
replaces such cones by their tangents and moves their curvature into the objective. The quadratic
program that results has only flat cones, which Clarabel solves to rounding, unless a slack and its
multiplier both vanish: then each is left at the root of the gap. A last step therefore takes the
active inequalities as equations.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.cones.data import ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.interior import interior_point, is_dense
from sysrisk_cvx.engines.cones.solvers import clarabel_solve, solve_at_cost
from sysrisk_cvx.errors import NumericalError


class _Tangents(NamedTuple):
    """The smooth cones, each written as f(s) ≤ 0 in its slacks s."""

    smooth: Mask
    values: Array
    normals: sparse.csr_array
    weights: Array
    curvature: sparse.csr_array


def solve_accurately(
    data: ConeData,
    accuracy: float = settings.USABLE_ERROR,
    explain: Callable[[Point], None] | None = None,
    relaxed: bool = False,
    enough: Callable[[Point], float] | None = None,
    guess: Array | None = None,
) -> Point:
    """Return a polished solution, from the first of Clarabel's settings that gives one.

    `explain` gets each proof that there is no solution, and may raise an error for it. On a large
    program, `enough` gives the error at which the caller can use a point without more polishing.
    A `guess` is one for `interior_point`.
    """

    def run(options: Mapping[str, Any]) -> Point:
        point = None if options or relaxed else interior_point(data, guess)
        point = point or (_first_solve if relaxed else clarabel_solve)(data, options)
        if explain and point.status in ("infeasible", "unbounded"):
            explain(point)
        goal = min(enough(point), accuracy) if enough and _is_large(data) else 0.0
        point, error = polish(data, point, relaxed, goal)
        if not (error <= accuracy or _backward_error(data, point) <= accuracy):
            raise NumericalError(f"a program was solved only to {error:.0e}")
        return point

    return trace.first_success(settings.SOLVER_OPTIONS["CLARABEL"], run)


def _is_large(data: ConeData) -> bool:
    return len(data.b) >= settings.LARGE_PROGRAM or data.A.nnz >= settings.LARGE_MASTER


def _first_solve(data: ConeData, options: Mapping[str, Any]) -> Point:
    """Solve a large, well-scaled program with a cost at which its many multipliers are not tiny."""
    dense = is_dense(data) and not options
    if dense and (point := interior_point(data, cost=np.abs(data.c).sum())):
        return point
    if options or not _is_large(data):
        return clarabel_solve(data, options)
    return solve_at_cost(data, settings.LARGE_COST, None if data.cones else settings.AS_SCALED)


def polish(
    data: ConeData, point: Point, relaxed: bool = False, goal: float = 0.0
) -> tuple[Point, float]:
    """Return the most accurate point that Newton steps reach, with its KKT error.

    A `relaxed` point may lie outside a cone that has next to no multiplier, and is not sharpened.
    That serves a caller who needs a lower bound, and checks feasibility itself.
    """
    if not (np.isfinite(point.x).all() and np.isfinite(point.z).all()):
        return point, np.inf
    tangents = _tangents(data, point)
    best, least = point, _error(data, point, tangents, relaxed)
    stalls = 0
    for step in range(settings.POLISH_STEPS):
        patience = 2 if least > settings.USABLE_ERROR else 1
        if least < max(goal, _full_accuracy(data)) or stalls > patience:
            break
        if not np.isfinite(tangents.values).all():
            break
        options = settings.LESS_REGULARISATION if stalls else settings.REFINED if step else None
        point = _step(data, point, tangents, sharp=False, options=options)
        if point.status in ("infeasible", "unbounded") or not np.isfinite(point.x).all():
            break
        tangents = _tangents(data, point)
        error = _error(data, point, tangents, relaxed)
        stalls += not error < least / 2
        if error < least:
            best, least = point, error
    return (best, least) if relaxed else sharpened(data, best)


def sharpened(data: ConeData, start: Point, relaxed: bool = False) -> tuple[Point, float]:
    """Return a point where each inequality's slack or multiplier is 0, if one is as accurate."""
    point, tangents = start, _tangents(data, start)
    error = _error(data, point, tangents, relaxed)
    slack, z = (side[data.zero : data.linear] for side in (data.slack(start), start.z))
    blurred = np.minimum(slack, z) > _full_accuracy(data)
    if data.P.nnz:  # a faint quadratic term leaves the blur in the slack alone
        blurred |= (slack > settings.FULL_ACCURACY) & (slack < settings.BLURRED_SLACK)
    if error >= settings.USABLE_ERROR or not blurred.any():
        return start, error
    for _ in range(settings.ACTIVE_SET_STEPS):
        step = _step(data, point, tangents, sharp=True)
        if step.status != "solved":  # too many rows were held, so the doubtful ones go free
            z = point.z.copy()
            z[data.zero : data.linear][blurred & (slack > settings.FULL_ACCURACY)] = 0
            step = _step(data, point._replace(z=z), tangents, sharp=True)
        if step.status != "solved":
            break
        point, tangents = step, _tangents(data, step)
        sharper = _error(data, point, tangents, relaxed)
        if sharper < max(error, settings.FULL_ACCURACY):
            return point, sharper
        if sharper > settings.WRONG_ACTIVE_SET and len(data.b) > settings.LARGE_PROGRAM:
            break
    return start, error


def _full_accuracy(data: ConeData) -> float:
    length = max(1, len(data.b) / settings.ROWS_AT_FULL_ACCURACY)
    return min(settings.FULL_ACCURACY * length, settings.USABLE_ERROR / 2)


def _step(
    data: ConeData,
    point: Point,
    tangents: _Tangents,
    sharp: bool,
    options: Mapping[str, Any] | None = None,
) -> Point:
    damping = diagonal(settings.NEWTON_DAMPING / np.maximum(1, point.x**2) / np.sqrt(len(point.x)))
    if not data.cones:  # the same step, without the cost of building empty matrices
        slope, slack = data.c + data.P @ point.x, data.b - data.A @ point.x
        program = replace(data, P=data.P + damping, c=slope, b=slack)
        step = _on_active_set(program, point.z) if sharp else clarabel_solve(program, options)
        return step._replace(x=point.x + step.x)
    kept, count = ~tangents.smooth, len(data.b)
    rows = sparse.vstack(
        [
            selector(np.arange(data.linear), count),
            -tangents.normals,
            selector(data.rows_of(kept), count),
        ],
        format="csr",
    )
    slack = rows @ (data.b - data.A @ point.x)
    hessian = data.P + data.A.T @ tangents.curvature @ data.A
    program = ConeData(
        hessian + damping,
        data.c + data.P @ point.x,
        rows @ data.A,
        slack,  # f is positively homogeneous, so its tangent passes through the apex
        data.zero,
        data.nonnegative + len(tangents.values),
        data.chosen(kept),
    )
    if sharp:
        step = _on_active_set(program, np.append(point.z[: data.linear], tangents.weights))
    else:
        step = clarabel_solve(program, options)
    turn = tangents.curvature @ (data.A @ step.x)  # the normals turn as the point moves
    return Point(point.x + step.x, rows.T @ step.z + turn, step.status)


def _on_active_set(program: ConeData, z: Array) -> Point:
    """Solve with the flat rows that z presses on as equations, and their multipliers near z."""
    flat = np.arange(program.linear)
    active = np.flatnonzero((flat < program.zero) | (z > program.b[flat]))
    rows = np.append(active, np.arange(program.linear, len(program.b)))
    # Equations may repeat each other. Solving for the change of z then keeps its signs.
    start = np.zeros(len(program.b))
    start[active] = z[active]
    gradient = program.c + program.A.T @ start
    held = replace(program, c=gradient, A=program.A[rows], b=program.b[rows])
    options = settings.REFINED if program.cones else settings.ONLY_EQUATIONS
    held = replace(held, zero=len(active), nonnegative=0)
    step = interior_point(held) or clarabel_solve(held, options)
    start[rows] += step.z
    return step._replace(z=start)


def _error(data: ConeData, point: Point, tangents: _Tangents, relaxed: bool = False) -> float:
    """Return the largest error in the KKT conditions, each of first order in the point."""
    slack, z = data.slack(point), point.z.copy()
    if data.cones:
        z[data.rows_of(tangents.smooth)] = 0
        z -= tangents.weights @ tangents.normals
    breach = -(slack / np.maximum(1, abs(data.A) @ np.abs(point.x)))[: data.linear]
    breach[: data.zero] = np.abs(breach[: data.zero])
    outside = tangents.values / np.maximum(1, abs(tangents.normals) @ np.abs(slack))
    if relaxed:
        outside = outside * tangents.weights
    gap = np.abs(slack * z)[data.zero : data.linear].sum() + np.abs(data.per_cone(slack * z)).sum()
    dual = np.array([gap, data.dual_error(Point(point.x, z))]) / max(1, abs(data.c @ point.x))
    error = np.concatenate([breach, outside, dual]).max()
    return float(error) if np.isfinite(error) else np.inf


def _backward_error(data: ConeData, point: Point) -> float:
    """Return the error of a point as the solution for right sides that differ by rounding.

    A feasible set with next to no width has huge multipliers, which magnify that rounding.
    """
    slack, rounding = data.slack(point), settings.FACE_ROUNDING
    breach = np.append(np.abs(slack[: data.zero]), -slack[data.zero :]).max(initial=0)
    if data.cones or not breach <= rounding or point.z[data.zero :].min(initial=0) < -rounding:
        return np.inf
    explained = settings.CANCELLATION * (np.abs(point.z) @ abs(data.A))
    unexplained = np.maximum(np.abs(data.dual_residual(point)) - explained, 0)
    return float(unexplained.sum() + np.maximum(slack - rounding, 0) @ np.abs(point.z))


def _tangents(data: ConeData, point: Point) -> _Tangents:
    if not data.cones:
        none = np.zeros(0)
        return _Tangents(none > 0, none, np.zeros((0, len(data.b))), none, None)
    slack, z, first = data.b - data.A @ point.x, point.z, data.starts
    normal, bend, plain = np.zeros((3, len(slack)))
    weights, strength = np.zeros((2, len(data.cones)))

    # y exp(x / y) - z ≤ 0
    exp = data.of_kind("exp")
    exp[exp] = slack[first[exp] + 1] > settings.EXP_CONE_EDGE * np.maximum(
        1, np.abs(slack[first[exp]])
    )
    at = first[exp]
    ratio = slack[at] / slack[at + 1]
    growth = np.exp(ratio)
    normal[at], normal[at + 1], normal[at + 2] = growth, growth * (1 - ratio), -1
    bend[at], bend[at + 1] = 1, -ratio
    weights[exp] = np.maximum(z[at + 2], 0)
    strength[exp] = weights[exp] * growth / slack[at + 1]

    # ‖u‖ - t ≤ 0
    tails = slack.copy()
    tails[first] = 0
    length = np.sqrt(data.per_cone(tails**2))
    soc = (
        data.of_kind("soc")
        & (data.sizes <= settings.WIDEST_POLISHED_CONE)
        & (length > settings.APEX)
    )
    rows, at = data.rows_of(soc), first[soc]
    owner = data.owner[rows - data.linear]
    weights[soc] = np.maximum(z[at], 0)
    strength[soc] = -weights[soc] / length[soc]
    normal[rows] = bend[rows] = tails[rows] / length[owner]
    plain[rows] = -strength[owner]
    normal[at], plain[at] = -1, 0

    smooth = exp | soc
    normals, bends = data.by_cone(normal, smooth), data.by_cone(bend, smooth)
    curvature = diagonal(plain) + bends.T @ diagonal(strength[smooth]) @ bends
    return _Tangents(smooth, normals @ slack, normals, weights[smooth], curvature)
