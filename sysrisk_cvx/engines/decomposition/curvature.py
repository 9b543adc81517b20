"""Second derivatives of a condition, by differences on the scenarios that matter most."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.engines.decomposition.oracle import Oracle
from sysrisk_cvx.engines.decomposition.space import sample_rows
from sysrisk_cvx.errors import NumericalError

_JUMP = 1e-2  # a density or a slope that moves this much in one short step has crossed a kink


#: For some scenarios and each amount, the sign of the optimal slope less the slope at the point.
Turns = Callable[[Indices], Array]


class Curvature(NamedTuple):
    """A matrix of second derivatives, and whether every scenario went into it."""

    matrix: Array
    complete: bool


def curvature(
    oracle: Oracle,
    point: Array,
    mass: Array,
    steepness: Array,
    wide: bool,
    turns: Turns | None = None,
) -> Curvature:
    """Return the curvature of ρ(L(point)), times the total of `mass`, which weighs the rows.

    With `wide`, kinks count as the curvature that they add up to over a fifth of a spread.
    Otherwise they are left out, and the result is the curvature of the smooth part alone.
    With `turns` it is that which an optimal face meets: at a kink, on the side that carries the
    multiplier, and without a bend that ends right beside the point.
    """
    model, space = oracle.model, oracle.space
    aggregation, risk = model.aggregation, model.risk
    bent_rows = wide or not aggregation.piecewise_linear
    bent_risk = not risk.linear and (wide or not risk.piecewise_linear)
    matrix = np.zeros((space.size, space.size))
    if not (bent_rows or bent_risk) or not mass.any():
        return Curvature(matrix, True)

    pressure, importance = mass.sum(), mass * steepness
    importance = mass / pressure + importance / (importance.sum() or 1)
    weights = importance + model.p if bent_risk else importance
    rows, factors = sample_rows(weights, min((100 if wide else 300) * space.size + 500, 10_000))
    complete = bool(np.all(factors == 1))
    x, mass = model.take(rows), mass[rows] * factors
    here = oracle.respond(x, rows, point)

    steps = (
        (0.2 if wide else 1e-6 if oracle.recourse.vectorised else 1e-4)
        * space.spreads
        / oracle.bend
    )
    shift = -30 * turns(rows) * steps[: space.width] if turns else 0.0

    def slopes_at(probe: Array) -> Array:
        return oracle.recourse.respond(x, space.amounts(probe, rows) + shift).nu

    def side(step: Array, j: Any) -> tuple[Array, Array]:
        """Return the change of the slopes over a step, and its length in the amounts j."""
        near, far = (space.clip(point + k * step) for k in ((10, 11) if turns else (0, 1)))
        first = slopes_at(near) if turns else base
        first = np.where(np.abs(first - base) > _JUMP * base, base, first)  # a kink is not skipped
        return slopes_at(far) - first, space.amounts(near - far, rows)[..., j]

    if bent_rows:
        # A scenario feels one state only, so all states move at once. If Λ is separable, each
        # amount has a slope of its own, so all amounts do.
        places, base = np.arange(space.size), slopes_at(point) if turns else here.nu
        for j in [slice(None)] if aggregation.separable else np.arange(space.width)[:, None]:
            moved = np.isin(places % space.width, np.arange(space.width)[j])
            up, down = side(steps * moved, j), side(-steps * moved, j)
            change = _across(up, down) if wide else _beside(up, down, not aggregation.separable)
            change[~np.isfinite(change)] = 0
            cause = places if aggregation.separable else places - places % space.width + j
            matrix[places, cause] = space.totals(mass[None, :], change, rows)[0]
    if bent_risk and (risk.law_invariant or complete):
        p = model.p[rows] * factors / (model.p[rows] @ factors)
        slopes = np.zeros((len(rows), space.size))
        np.put_along_axis(slopes, space.columns(rows), here.nu, axis=1)
        for j, step in enumerate(steps):
            more, less = (risk.density(here.system + s * slopes[:, j], p) for s in (step, -step))
            if wide or p @ np.abs(more - less) < _JUMP:
                matrix[:, j] += pressure * (p * (more - less)) @ slopes / (2 * step)
    return Curvature(_convex_part(matrix, np.sqrt(space.spreads)), complete)


def _across(up: tuple[Array, Array], down: tuple[Array, Array]) -> Array:
    way = up[1] - down[1]
    return (up[0] - down[0]) / np.where(way != 0, way, np.inf)


def _beside(up: tuple[Array, Array], down: tuple[Array, Array], by_row: bool) -> Array:
    """Return the gentler one-sided difference: a kink lies on one side at most."""
    first, second = (change / np.where(way != 0, way, np.nan) for change, way in (up, down))
    sizes = [np.einsum("si,si->s", s, s)[:, None] if by_row else np.abs(s) for s in (first, second)]
    return np.where((sizes[0] <= sizes[1]) | np.isnan(sizes[1]), first, second)


def _convex_part(matrix: Array, scales: Array) -> Array:
    if not np.isfinite(matrix).all():
        raise NumericalError("the system loss overflows")
    sizes = np.outer(scales, scales)
    values, vectors = np.linalg.eigh((matrix + matrix.T) * sizes / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T / sizes
