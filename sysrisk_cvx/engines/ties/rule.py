"""Which of many optimal injections and multipliers a result reports.

    injections:   the least E‖X - Y‖² on the primal face
    multipliers:  on the dual face, the least Σ_g E[ν_g²], then the least E‖ξ‖² of those who share
                  a budget, then the least sum of squared prices

An even density has the least norm, so scenarios that tie share alike wherever they can. An engine
says only where these quantities stand in its program. A stage whose terms cannot move is skipped.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import ConeData, Face, Point, diagonal, dual_face
from sysrisk_cvx.engines.ties.distance import Distance
from sysrisk_cvx.errors import NumericalError


class Affine(NamedTuple):
    """The quantities ``image @ vector + offset``."""

    image: sparse.csr_array
    offset: Array

    def at(self, vector: Array) -> Array:
        """Return their values."""
        return self.image @ vector + self.offset


class Masses(NamedTuple):
    """Densities times their probabilities `p`, as affine functions of the multipliers."""

    masses: Affine
    p: Array


class Terms(NamedTuple):
    """The distance ½ Σ p · residuals² + Σ others(amounts), in the variables of a face."""

    residuals: Affine
    p: Array
    amounts: Affine
    others: Sequence[Distance] = ()

    def plus(self, squares: Affine) -> "Terms":
        """Return the distance with half the sum of these squares added."""
        weight = self.p.max(initial=0) or 1.0
        image = sparse.vstack([self.residuals.image, squares.image / np.sqrt(weight)], format="csr")
        offset = np.append(self.residuals.offset, squares.offset / np.sqrt(weight))
        p = np.append(self.p, np.full(len(squares.offset), weight))
        return self._replace(residuals=Affine(image, offset), p=p)

    def slopes(self, amounts: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the others."""
        total = np.sum([distance(amounts) for distance in self.others], axis=0)
        return total[0], total[1:]


def nearest_optimum(face: Face, terms: Terms) -> Face:
    """Return a reduced primal face around the least distance.

    Residuals of negligible probability barely show in that sum, so they get a second round.
    """
    residuals, p, amounts, others = terms
    if not others or not (amounts.image @ face.basis).nnz:
        face = face.nearest(residuals.image, -residuals.offset, p)
    else:
        face = _by_newton_steps(face, terms)
    light = p <= settings.LIGHT_STATE * p.max(initial=0)
    if not (residuals.image[light] @ face.basis).nnz:
        return face
    held = sparse.vstack([residuals.image[~light], *[amounts.image] * bool(others)], format="csr")
    weights = np.maximum(p[light] / (p[light].max() or 1), settings.LIGHT_STATE)
    rest = face.holding(held).reduced()
    rest = rest.nearest(residuals.image[light], -residuals.offset[light], weights)
    return replace(rest, multipliers=face.multipliers)


def _by_newton_steps(face: Face, terms: Terms) -> Face:
    """Minimise with the other scenarios' distance replaced by its quadratic, until that holds."""
    residuals, p, amounts, _ = terms
    here, last, steepest = amounts.at(face.vector), None, np.zeros(1)
    unit = np.abs(amounts.image.data).max()
    for _ in range(settings.MOST_TIE_STEPS):
        gradient, hessian = terms.slopes(here)
        if last is not None:
            move, change = here - last[0], gradient - last[1]
            # Layers can be flat, and then only the gradient shows that the quadratic has held.
            if (
                len(hessian) > 1
                and np.abs(change - last[2] @ move).max() <= settings.TIE_SLOPE * unit
            ):
                return face
            steepest = _steeper(steepest, hessian, move, change, last[2])
        axes, curvatures = _axes(hessian, steepest)
        newton = np.divide(
            axes @ gradient, curvatures, out=np.zeros(len(here)), where=curvatures > 0
        )
        image = sparse.vstack([residuals.image, axes @ amounts.image], format="csr")
        goals = np.append(-residuals.offset, axes @ (here - amounts.offset) - newton)
        face = face.nearest(image, goals, np.append(p, curvatures))
        last, here = (here, gradient, hessian + steepest), amounts.at(face.vector)
        size = unit + np.abs(newton).max() * (len(hessian) == 1)
        if np.abs(here - last[0]).max() <= settings.TIE_STEP * size:
            return face
    raise NumericalError("the tie rule could not be met")


def _steeper(known: Any, hessian: Array, move: Array, change: Array, last: Array) -> Array:
    """Return the curvature that kinks have shown: across one, the secant exceeds the Hessian."""
    known = settings.SECANT_MEMORY * known + 0 * hessian
    if len(hessian) == 1:
        secant = np.nan_to_num(change / move, posinf=0, neginf=0)
        return np.maximum(known, secant * (secant > 2 * hessian))
    jump = change - (hessian + known) @ move
    overshot = change @ move > move @ last @ move  # or the curvature only falls along the way
    if overshot and jump @ move > move @ hessian @ move:
        return known + np.outer(jump, jump) / (jump @ move)
    return known


def _axes(hessian: Array, steepest: Any) -> tuple[sparse.csr_array, Array]:
    """Return the axes of a Hessian, as rows, with the curvature along each."""
    if len(hessian) == 1:
        return diagonal(np.ones(hessian.size)), np.maximum(hessian, steepest)[0]
    curvatures, vectors = np.linalg.eigh(hessian + steepest)
    least = settings.LEAST_TIE_CURVATURE * curvatures[-1]
    return sparse.csr_array(vectors.T), np.maximum(curvatures, least)


def same_distance(face: Face, terms: Terms) -> Face:
    """Return the part of a face on which no scenario's total Y changes."""
    face = face.holding(terms.residuals.image).reduced()
    if not terms.others or not (terms.amounts.image @ face.basis).nnz:
        return face
    axes, curvatures = _axes(terms.slopes(terms.amounts.at(face.vector))[1], 0.0)
    bent = axes[curvatures > settings.LEAST_TIE_CURVATURE * curvatures.max()].toarray()
    bent[np.abs(bent) < settings.FACE_ROUNDING] = 0  # or rounding would tie in other amounts
    return face.holding(sparse.csr_array(bent) @ terms.amounts.image).reduced()


def free_amounts(face: Face, terms: Terms, scales: Array) -> Indices:
    """Return the amounts that can move while no total Y does: pull both ways, and see."""
    face, (image, _) = same_distance(face, terms), terms.amounts
    if not (image @ face.basis).nnz:
        return np.zeros(0, dtype=np.intp)
    here, pull = image @ face.vector, np.random.default_rng(0).normal(size=len(scales)) * scales
    ends = [image @ face.nearest(image, here + way, scales**-2.0).vector for way in (pull, -pull)]
    return np.flatnonzero(np.abs(ends[0] - ends[1]) > settings.EDGE_STEP * scales)


def least_multipliers(
    data: ConeData,
    point: Point,
    typical: Array | float,
    densities: Sequence[Callable[[Face], Masses]],
    prices: Callable[[], list[sparse.csr_array]],
) -> Array:
    """Return the optimal z with the least `densities` in turn, and then the least `prices`."""
    face, slack = dual_face(data, point, typical), data.slack(point)
    z = _settled(face, densities, prices)
    if data.cones and slack @ (z - point.z) > settings.USABLE_ERROR:
        # A cone only seemed to be at its apex, so complementarity has to be asked for.
        z = _settled(
            face.limited(sparse.csr_array(slack[None, :]), settings.FACE_NOISE), densities, prices
        )
    return z


def _settled(
    face: Face,
    densities: Sequence[Callable[[Face], Masses]],
    prices: Callable[[], list[sparse.csr_array]],
) -> Array:
    def least(face: Face, image: sparse.csr_array, offset: Array | float, weights: Array) -> Face:
        if not (image @ face.basis).nnz:
            return face
        return face.nearest(image, -offset, weights).holding(image).reduced()

    face = face.reduced()
    for stage in densities:
        if not face.movable.any():
            return face.vector
        (image, offset), p = stage(face)
        # A density on a probability near 0 would drown out all others, so it is settled first.
        rare = p < settings.RARE_SCENARIO * p.max(initial=0)
        floor = settings.RARE_SCENARIO * p[rare].max(initial=0) or 1.0
        face = least(face, image[rare], offset[rare], 1 / np.maximum(p[rare], floor))
        face = least(face, image[~rare], offset[~rare], 1 / p[~rare])
    for image in prices() if face.movable.any() else ():
        face = least(face, image, 0.0, np.ones(image.shape[0]))
    return face.vector
