"""Which of many optimal injections and multipliers a result reports.

    injections:   the least E‖X - Y‖² on the primal face
    multipliers:  on the dual face, the least Σ_g E[ν_g²], then the least E‖ξ‖² of those who share
                  a budget, then the least sum of squared prices

An even density has the least norm, so scenarios that tie share alike wherever they can. An engine
says only where these quantities stand in its program. A stage whose terms cannot move is skipped.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import ConeData, Face, Point, dual_face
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


def nearest_optimum(
    face: Face, residuals: Affine, p: Array, budgets: Affine, others: Sequence[Distance]
) -> Face:
    """Return a reduced primal face around the least ½ Σ p · residuals² + Σ others(budgets).

    Residuals of negligible probability barely show in that sum, so they get a second round.
    """
    if not others or not (budgets.image @ face.basis).nnz:
        face = face.nearest(residuals.image, -residuals.offset, p)
    else:
        face = _by_newton_steps(face, residuals, p, budgets, others)
    light = p <= settings.LIGHT_STATE * p.max(initial=0)
    if not (residuals.image[light] @ face.basis).nnz:
        return face
    held = sparse.vstack([residuals.image[~light], budgets.image], format="csr")
    weights = np.maximum(p[light] / (p[light].max() or 1), settings.LIGHT_STATE)
    rest = face.holding(held).reduced()
    rest = rest.nearest(residuals.image[light], -residuals.offset[light], weights)
    return replace(face, vector=rest.vector)


def _by_newton_steps(
    face: Face, residuals: Affine, p: Array, budgets: Affine, others: Sequence[Distance]
) -> Face:
    """Minimise with the other scenarios' distance replaced by its quadratic, until that holds."""
    image = sparse.vstack([residuals.image, budgets.image], format="csr")
    here, last, steepest = budgets.at(face.vector), None, np.zeros(len(budgets.offset))
    for _ in range(settings.MOST_TIE_STEPS):
        gradient, hessian = np.sum([distance(here) for distance in others], axis=0)
        if last is not None:  # across a kink, the secant is steeper than the Hessian
            secant = np.nan_to_num((gradient - last[1]) / (here - last[0]), posinf=0, neginf=0)
            steepest = np.maximum(
                settings.SECANT_MEMORY * steepest, secant * (secant > 2 * hessian)
            )
        hessian = np.maximum(hessian, steepest)
        newton = np.divide(gradient, hessian, out=np.zeros(len(here)), where=hessian > 0)
        goals = np.append(-residuals.offset, here - newton - budgets.offset)
        face = face.nearest(image, goals, np.append(p, hessian))
        last, here = (here, gradient), budgets.at(face.vector)
        size = np.abs(newton).max() + np.abs(budgets.image.data).max()
        if np.abs(here - last[0]).max() <= settings.TIE_STEP * size:
            return face
    raise NumericalError("the tie rule could not be met")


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
