"""Tangents of single scenarios' system losses, taken near a centre."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.decomposition.oracle import Oracle


class Pieces(NamedTuple):
    """Tangents ``L + gap - nu · move`` of the `owner` rows, each taken at its `offset`."""

    owner: Indices
    gap: Array
    xi: Array
    nu: Array
    offset: Array

    def chosen(self, places: Indices) -> "Pieces":
        """Return some of the tangents."""
        return Pieces._make(table[places] for table in self)

    def heights(self, moves: Array) -> Array:
        """Return each tangent's value after its move, less the system loss at the centre."""
        return self.gap - np.einsum("si,si->s", self.nu, moves)


def tangents(
    oracle: Oracle,
    owners: Indices,
    x: Array,
    amounts: Array,
    system: Array,
    offsets: Array,
    resolution: float | None,
) -> tuple[Pieces, Array]:
    """Return a tangent for each row, and the relative change of slope that would make it news.

    `amounts` and `system` are those at the centre. With a `resolution` the tangents are plain.
    """
    aggregation, space = oracle.model.aggregation, oracle.space
    ones, distance = np.ones(space.width), np.abs(offsets / space.spreads[: space.width]).max()
    if aggregation.growth_rate and distance * oracle.bend > 2 and resolution is None:
        offsets, distance = offsets * (2 / oracle.bend / distance), 2 / oracle.bend
    there, xi, nu = oracle.recourse.respond(x, amounts + offsets)
    gap = there - system + (nu * offsets) @ ones
    least = np.full(len(owners), resolution or oracle.resolution(distance))
    if not aggregation.piecewise_linear and resolution is None:
        # Carry the tangent back to the centre along its own smooth branch, whose curvature the
        # master has already. Otherwise the kinks would be misplaced by that curvature.
        halfway = oracle.recourse.respond(x, amounts + offsets / 2)
        change = halfway.nu - nu
        smooth = np.abs(change) @ ones <= least * (nu @ ones)
        gap += np.where(smooth, (change * offsets) @ ones, 0)
        xi = np.where(smooth[:, None], np.maximum(2 * halfway.xi - xi, 0), xi)
        nu = np.where(smooth[:, None], np.maximum(2 * halfway.nu - nu, 0), nu)
        least[smooth] = np.maximum(least[smooth] ** 2, 10 * oracle.resolution(0))
    least[~np.isfinite(there)] = np.inf
    if not oracle.recourse.vectorised:  # a program's error would keep a tangent out of a tie
        gap[gap > -oracle.noise * (nu @ space.spreads[: space.width])] = 0
    return Pieces(owners, np.minimum(gap, 0), xi, nu, offsets), least
