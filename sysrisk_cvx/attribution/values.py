"""The values of a game under the rules that need nothing else, plain or made non-negative."""

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.attribution import shapley
from sysrisk_cvx.attribution.box import ConvexBox, LocalBox
from sysrisk_cvx.attribution.estimate import Estimate
from sysrisk_cvx.attribution.games import Floor, Game, least_over_supersets
from sysrisk_cvx.attribution.nucleolus import nucleolus
from sysrisk_cvx.attribution.options import Options
from sysrisk_cvx.attribution.quadrature import aumann_shapley
from sysrisk_cvx.errors import InputError


def value(game: Game, rule: str, options: Options) -> Estimate:
    """Return the Shapley value, the Aumann-Shapley value or the nucleolus."""
    if (rule, options) not in game.estimates:
        game.estimates[rule, options] = _computed(game, rule, options)
    return game.estimates[rule, options]


def _computed(game: Game, rule: str, options: Options) -> Estimate:
    if rule == "aumann-shapley":
        return aumann_shapley(game, options.tolerance)
    if rule == "nucleolus":
        return nucleolus(game, insist=options.method == "exact")
    if _enumerates(game, options):
        return shapley.exact(game.table)
    return shapley.sampled(game, options.samples, options.seed, options.tolerance)


def overall(game: Game, rule: str, options: Options) -> tuple[Estimate, str]:
    """Return the value of Staum's r↑, and what its minimum runs over."""
    listed = rule == "shapley" and _enumerates(game, options)
    minimum = options.minimum or ("supersets" if listed else "box")
    if minimum == "supersets" and listed:
        note = "The overall method's minimum runs over the supersets of each coalition."
        return shapley.exact(overall_table(game, minimum))._replace(notes=(note,)), minimum
    if minimum == "supersets" and (rule != "shapley" or not game.increasing):
        raise InputError(
            "minimum='supersets' needs every coalition, so it goes with rule='shapley' and "
            "method='exact' only. Use minimum='box', or fewer players through `groups`."
        )
    estimate = value(_over_box(game), rule, options)
    note = "The overall method's minimum runs over the box of all larger participations."
    if game.increasing:
        note = "More participation never lowers this risk, so supersets and box agree."
    elif not game.convex:
        note += (
            " The risk is not known to be convex, so the minimum is the best of several local "
            "searches: the components are non-negative and add up, but a lower minimum may exist."
        )
    return estimate._replace(notes=(note, *estimate.notes)), minimum


def overall_table(game: Game, minimum: str) -> Array:
    """Return r↑ of every coalition."""
    if minimum == "box":
        return _over_box(game).table
    return np.maximum(least_over_supersets(game.table), 0)


def rescaled(
    allocation: Array, covariance: Array | None, total: float
) -> tuple[Array, Array | None]:
    """Return the positive parts scaled to the total, with their covariance to first order."""
    positive = np.maximum(allocation, 0)
    if not positive.any():
        return positive, covariance
    factor = max(total, 0) / positive.sum()
    if covariance is not None:
        # A component that is within its error of 0 may well be positive.
        kept = allocation > -2 * np.sqrt(covariance.diagonal())
        slopes = factor * (np.eye(len(kept)) - positive[:, None] / positive.sum()) * kept
        covariance = slopes @ covariance @ slopes.T
    return factor * positive, covariance


def _over_box(game: Game) -> Game:
    return Floor(game if game.increasing else ConvexBox(game) if game.convex else LocalBox(game))


def _enumerates(game: Game, options: Options) -> bool:
    if options.method == "auto":
        return options.samples is None and shapley.affordable(game)
    return options.method == "exact"
