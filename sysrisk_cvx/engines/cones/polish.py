"""Newton steps that take a solver's point to full accuracy.

A gap of 1e-10 on a curved cone leaves the point itself uncertain in the fifth digit. Each step here
replaces such cones by their tangents and moves their curvature into the objective. The quadratic
program that results has only flat cones, which Clarabel solves to rounding, unless a slack and its
multiplier both vanish: then each is left at the root of the gap. A last step therefore takes the
active inequalities as equations.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines.cones.data import ConeData, Point, diagonal, selector
from sysrisk_cvx.engines.cones.solvers import clarabel_solve

#: Nearer than this to its apex, a cone has no tangent and stays as it is.
APEX = 1e-6
_DAMPING = 1e-7  # keeps a step short in directions that nothing else decides
_WIDEST = 64  # rows of a second-order cone whose dense curvature is still affordable
_ACCURATE = 1e-10
#: The solver's regularisation, times a large multiplier, is an error that steps cannot remove.
_EXACT = {"static_regularization_constant": 1e-12}
_NEAR = 1e-7  # the largest error at which the active inequalities can be told from the others


class _Tangents(NamedTuple):
    """The smooth cones, each written as f(s) ≤ 0 in its slacks s."""

    smooth: Mask
    values: Array
    normals: sparse.csr_array
    weights: Array
    curvature: sparse.csr_array


def polish(data: ConeData, point: Point, steps: int = 8) -> tuple[Point, float]:
    """Return the most accurate point that Newton steps reach, with its optimality error."""
    if not (np.isfinite(point.x).all() and np.isfinite(point.z).all()):
        return point, np.inf
    tangents = _tangents(data, point)
    best, least, stalls = point, _error(data, point, tangents), 0
    for _ in range(steps):
        if (
            least < _ACCURATE
            or stalls > 1 + (least > _NEAR)
            or not np.isfinite(tangents.values).all()
        ):
            break
        point = _step(data, point, tangents, sharp=False, settings=_EXACT if stalls else None)
        if point.status in ("infeasible", "unbounded") or not np.isfinite(point.x).all():
            break
        tangents = _tangents(data, point)
        error = _error(data, point, tangents)
        stalls += not error < least / 2
        if error < least:
            best, least = point, error
    return _sharpened(data, best, least)


def _sharpened(data: ConeData, start: Point, error: float) -> tuple[Point, float]:
    """Return a point where each inequality's slack or multiplier is 0, if one is as accurate."""
    blur = np.minimum(data.b - data.A @ start.x, start.z)[data.zero : data.linear]
    if error < _NEAR and blur.max(initial=0) > _ACCURATE:
        point, tangents = start, _tangents(data, start)
        for _ in range(4):  # a row that was misjudged changes sides in the next step
            point = _step(data, point, tangents, sharp=True)
            if point.status != "solved":
                break
            tangents = _tangents(data, point)
            if (sharper := _error(data, point, tangents)) < max(error, _ACCURATE):
                return point, sharper
    return start, error


def unblurred(data: ConeData, point: Point) -> Point:
    """Return the point with the multipliers of its linear rows that best show x = 0 optimal.

    On a flat face, an interior point is pushed away from each inequality. A quadratic term pushes
    back, and so leaves a slope that is none of the linear program's.
    """
    give = np.maximum((data.b - data.A @ point.x) / np.maximum(point.z, 1e-200), 1e-13)
    give[: data.zero] = 1e-13
    flat = np.arange(len(give)) < data.linear
    # A row that looks slack starts from 0, but may take back what a tiny column needs.
    z, active = np.where(flat & (give > 1e3), 0, point.z), flat & (give < 1e8)
    rows, damping = data.A[active], diagonal(np.full(len(data.c), 1e-13))
    system = sparse.block_array([[data.P + damping, rows.T], [rows, diagonal(-give[active])]])
    right = np.append(-data.c - data.A.T @ z, np.zeros(rows.shape[0]))
    z[active] += splu(system.tocsc(), "MMD_AT_PLUS_A", 1e-3).solve(right)[len(data.c) :]
    z[data.zero : data.linear] = np.maximum(z[data.zero : data.linear], 0)
    others = np.abs(data.c + data.A.T @ z).max() - np.abs(data.c + data.A.T @ point.z).max()
    return point._replace(z=z) if others < 1e-12 else point


def _step(
    data: ConeData,
    point: Point,
    tangents: _Tangents,
    sharp: bool,
    settings: Mapping[str, Any] | None = None,
) -> Point:
    damping = diagonal(_DAMPING / np.maximum(1, point.x**2) / np.sqrt(len(point.x)))
    if not data.cones:  # the same step, without the cost of building empty matrices
        slope, slack = data.c + data.P @ point.x, data.b - data.A @ point.x
        program = replace(data, P=data.P + damping, c=slope, b=slack)
        step = _on_active_set(program, point.z) if sharp else clarabel_solve(program, settings)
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
        step = clarabel_solve(program, settings)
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
    step = clarabel_solve(
        ConeData(
            program.P, gradient, program.A[rows], program.b[rows], len(active), 0, program.cones
        )
    )
    start[rows] += step.z
    return step._replace(z=start)


def _error(data: ConeData, point: Point, tangents: _Tangents) -> float:
    """Return the largest error in the optimality conditions, each of first order in the point."""
    slack, z = data.b - data.A @ point.x, point.z.copy()
    z[data.rows_of(tangents.smooth)] = 0
    z -= tangents.normals.T @ tangents.weights
    size = np.maximum(1, abs(data.A) @ np.abs(point.x))
    inequalities = slice(data.zero, data.linear)
    errors = [
        np.abs(slack / size)[: data.zero].max(initial=0),
        -(slack / size)[inequalities].min(initial=0),
        (tangents.values / np.maximum(1, abs(tangents.normals) @ np.abs(slack))).max(initial=0),
        np.abs(slack * z)[inequalities].sum() + np.abs(data.per_cone(slack * z)).sum(),
        data.dual_doubt(Point(point.x, z)),
    ]
    magnitude = max(1.0, abs(float(data.c @ point.x)))
    error = np.max([*errors[:3], errors[3] / magnitude, errors[4] / magnitude])
    return float(error) if np.isfinite(error) else np.inf


def _tangents(data: ConeData, point: Point) -> _Tangents:
    if not data.cones:
        none = np.zeros(0)
        return _Tangents(none > 0, none, np.zeros((0, len(data.b))), none, None)
    slack, z, first = data.b - data.A @ point.x, point.z, data.starts
    normal, bend, plain = np.zeros((3, len(slack)))
    weights, strength = np.zeros((2, len(data.cones)))

    # y exp(x / y) - z ≤ 0
    exp = data.of_kind("exp")
    exp[exp] = slack[first[exp] + 1] > APEX * np.maximum(1e-3, np.abs(slack[first[exp]]) * 1e-3)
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
    soc = data.of_kind("soc") & (data.sizes <= _WIDEST) & (length > APEX)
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
