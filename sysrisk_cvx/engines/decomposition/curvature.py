"""Second derivatives of a condition, by differences on the scenarios that matter most."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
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

    def side(skipped: Array, step: Array, j: Any) -> tuple[Array, Array]:
        """Return how the slopes change with the amounts j, over a step after a `skipped` way."""
        near, far = space.clip(point + skipped), space.clip(point + skipped + step)
        first = slopes_at(near) if skipped.any() else base
        first = np.where(np.abs(first - base) > _JUMP * base, base, first)  # a kink is not skipped
        return slopes_at(far) - first, space.amounts(near - far, rows)[..., j]

    # The optimum is known to some steps, but a small institution's only to a share of the largest.
    blur = np.maximum(10 * steps, 1e-5 * space.spreads.max())
    skips = [10 * steps, blur] if turns else [0 * steps]
    if bent_rows:
        # A scenario feels one state only, so all states move at once. If Λ is separable, each
        # amount has a slope of its own, so all amounts do.
        places, base = np.arange(space.size), slopes_at(point) if turns else here.nu
        for j in [slice(None)] if aggregation.separable else np.arange(space.width)[:, None]:
            moved = np.isin(places % space.width, np.arange(space.width)[j])
            sides = [
                side(s * skip, s * steps, j) for skip in skips for s in (moved * 1, moved * -1)
            ]
            change = _across(*sides) if wide else _beside(sides, not aggregation.separable)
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


def _beside(sides: list[tuple[Array, Array]], by_row: bool) -> Array:
    """Return the gentlest one-sided difference: a kink lies on one side at most."""
    rates = np.array([change / np.where(way != 0, way, np.nan) for change, way in sides])
    sizes = np.einsum("ksi,ksi->ks", rates, rates)[..., None] if by_row else np.abs(rates)
    gentlest = np.argmin(np.where(np.isnan(sizes), np.inf, sizes), axis=0)
    return np.take_along_axis(rates, gentlest[None], axis=0)[0]


def _convex_part(matrix: Array, scales: Array) -> Array:
    if not np.isfinite(matrix).all():
        raise NumericalError("the system loss overflows")
    sizes = np.outer(scales, scales)
    values, vectors = np.linalg.eigh((matrix + matrix.T) * sizes / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T / sizes
