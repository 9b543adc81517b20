"""The kinks of a Λ whose slopes jump only where a single loss passes a corner, entry by entry.

Let an entry lie at the signed distance `gap` beyond its corner at the centre. After the move Δ of
its amount, the system loss exceeds its tangent by jump · u, with the lift

    u = max(0, sign(gap) · Δ - |gap|).

So a kink costs the master one variable and two rows, however wide the table is. Under a separable
Λ, entries with the same amount and loss share a lift, which makes rounded losses cheap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.kinks import Correction, Entries, SegmentKinks, StatedKinks
from sysrisk_cvx.engines.benders.problem import Iterate
from sysrisk_cvx.engines.cones import Builder
from sysrisk_cvx.engines.model import positions


@dataclass(frozen=True, eq=False)
class HingeKinks(SegmentKinks):
    """A kink's number is its entry's place in the table: row · institutions + column."""

    #: For each condition, the losses at which its Λ has corners, by corner and institution.
    corners: list[Array]
    #: Whether scenarios of different densities get lifts of their own, as the tie rules need.
    apart: bool = False

    def for_ties(self) -> "HingeKinks":
        return replace(self, apart=True)

    @property
    def budget(self) -> float:
        return settings.LEAST_HINGES + settings.HINGES_AN_AMOUNT * self.problem.first.size

    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Look further out while there is less than one kink an amount, as with default losses."""
        point, count, found = centre.point, self.problem.first.size, known[:0]
        for stretch in settings.HINGE_REACHES:
            ends = self.segment(point, stretch * radius)
            numbers, distances = self._entries(*ends, point, weights > 0)
            found = np.union1d(found, _nearest(numbers, distances, known, most))
            if len(pd.unique(distances)) >= count:
                break
            most = min(most, 2 * count)  # beyond the radius, one on each side will do
        return found

    def at(self, optimum: Iterate, radius: float, weights: Array, known: Indices) -> Indices:
        return super().near(optimum, radius, weights, known, np.inf)

    def between(
        self, start: Array, end: Array, anchor: Array, among: Mask, known: Indices, most: float
    ) -> Indices:
        return _nearest(*self._entries(start, end, anchor, among), known, most)

    def _entries(
        self, start: Array, end: Array, anchor: Array, among: Mask
    ) -> tuple[Indices, Array]:
        """Return all kinks between two points, and how far each is from the anchor."""
        first, count = self.problem.first, len(among)
        corners = np.unique(np.vstack(self.corners), axis=0)
        margin = settings.ON_A_LIMIT * first.scales
        low, high = np.minimum(start, end) - margin, np.maximum(start, end) + margin

        def block(x: Array, rows: Any) -> Array:
            numbers = np.arange(*rows.indices(count)) if isinstance(rows, slice) else rows
            bottom, top, middle = (first.amounts(each, rows) for each in (low, high, anchor))
            found = [np.zeros((2, 0))]
            for corner in corners:
                places = x - corner if corner.any() else x
                inside = np.flatnonzero((places >= bottom) & (places <= top))
                row, column = np.divmod(inside, len(corner))
                # No amount passes a corner at or below its floor.
                passable = x[row, column] - first.lower[column] > corner[column]
                row, column = row[passable], column[passable]
                at = (row, column) if bottom.ndim > 1 else column
                distance = np.abs(places[row, column] - middle[at]) / (top[at] - bottom[at])
                found.append(np.array([numbers[row] * len(corner) + column, distance]))
            return np.hstack(found)

        if not (among.any() and len(corners)):
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        numbers, distances = np.hstack(self.problem.model.scan_where(among, block))
        return numbers.astype(np.intp), distances

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        return _StatedHinges(self, builder, moves, kinks, cells, zoom)


def _nearest(numbers: Indices, distances: Array, known: Indices, most: float) -> Indices:
    new = ~np.isin(numbers, known)
    return np.unique(numbers[new][smallest(distances[new], most)])


class _StatedHinges(StatedKinks):
    def __init__(
        self,
        finder: HingeKinks,
        builder: Builder,
        moves: Indices,
        kinks: Indices,
        cells: Sequence[Cells],
        zoom: float,
    ) -> None:
        super().__init__(finder.problem)
        model, first = finder.problem.model, finder.problem.first
        self._p, self._shape = model.p, model.scenarios.shape
        rows, columns = self._rows, self._columns = np.divmod(kinks, first.width)
        distinct, place = np.unique(rows, return_inverse=True)
        residuals = model.take(distinct) - first.amounts(cells[0].centre.point, distinct)
        amounts = first.coordinates(distinct)[place, columns]
        separable = all(condition.aggregation.separable for condition in model.conditions)
        kinds = _kinds(cells, distinct)[place] if separable else rows
        alike = _codes([amounts, residuals[place, columns]])
        self._groups = _codes([kinds, alike])
        if separable and not finder.apart:
            self.blurs_densities, self._groups = alike.max() < self._groups.max(), alike

        # One lift for each group and each corner at which its slope jumps.
        member = np.unique(self._groups, return_index=True)[1]
        z, step = residuals[place[member]], settings.ON_A_LIMIT * first.scales[amounts[member]]
        found = [
            (k, *_jumps(condition.aggregation, corners, z, columns[member], step))
            for k, (condition, corners) in enumerate(
                zip(model.conditions, finder.corners, strict=True)
            )
        ]
        self._group, gap, jumps = (np.concatenate([each[j] for each in found]) for j in (1, 2, 3))
        condition_of = np.concatenate([np.full(len(group), k) for k, group, _, _ in found])
        self._sign, self._distance = np.where(gap > 0, 1.0, -1.0), np.abs(gap)
        amounts = amounts[member[self._group]]
        self._moves = moves[amounts]
        self._scales = first.scales[amounts]
        self._lifts = builder.variables(zoom * self._scales)
        self._crossing = builder.inequalities(self._distance)
        builder.put(self._crossing, self._moves, self._sign)
        builder.put(self._crossing, self._lifts, -1.0)
        self._resting = builder.inequalities(np.zeros(len(gap)))
        builder.put(self._resting, self._lifts, -1.0)

        places, shape = (self._group, np.arange(len(gap))), (len(member), len(gap))
        self._jumps = [
            sparse.csr_array((jumps * (condition_of == k), places), shape)
            for k in range(len(cells))
        ]
        shape = len(self._p), len(member)
        members = sparse.csr_array((np.ones(len(rows)), (rows, self._groups)), shape)
        self.lifts = [Lifts(members @ own, self._lifts) for own in self._jumps]

    def _prices(self, masses: Sequence[Array]) -> Array:
        """Return what a unit of each lift costs: the sum of the multipliers of its two rows."""
        return np.sum([m @ lifts.matrix for m, lifts in zip(masses, self.lifts, strict=True)], 0)

    def _beyond(self, values: Array) -> Array:
        return self._sign * values[self._moves] - self._distance

    def entries(self, field: str, count: int) -> Entries:
        shape = self._jumps[0].shape[0], count
        image = sparse.csr_array((-self._sign, (self._group, self._crossing)), shape)
        return Entries(self._rows, self._columns, self._groups, image)

    def rows_on_kinks(self, values: Array) -> Indices:
        groups = self._group[
            np.abs(self._beyond(values)) < settings.AT_A_CURVED_KINK * self._scales
        ]
        return self._rows[np.isin(self._groups, groups)]

    def binding(self, values: Array, masses: Sequence[Array]) -> tuple[Indices, Array]:
        rows = np.where(self._beyond(values) > 0, self._crossing, self._resting)
        return rows, self._prices(masses)

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        prices, pull = self._prices(masses), multipliers[self._crossing]
        crossed = self._beyond(values) > 0
        share = np.divide(pull, prices, out=np.zeros(len(pull)), where=prices > 0).clip(0, 1)
        # A multiplier within the solver's resolution of a whole share says less than the geometry.
        unresolved = np.abs(pull - crossed * prices) < settings.RESOLUTION * prices.max(initial=0)
        change = -self._sign * np.where(unresolved, crossed, share)
        rows, groups = self._rows, self._groups
        pairs = zip(masses, self._jumps, strict=True)
        mass = np.sum([m[rows] * (jumps @ change)[groups] for m, jumps in pairs], axis=0)
        table = sparse.csr_array((mass / self._p[rows], (rows, self._columns)), self._shape)
        table.eliminate_zeros()
        changed = np.flatnonzero(np.diff(table.indptr))
        table = table[changed]

        def correct(xi: Array, nu: Array, block: Any) -> None:
            in_block, in_list = positions(changed, block, len(xi))
            if in_block.size:
                xi[in_block] = nu[in_block] = np.maximum(xi[in_block] + table[in_list].toarray(), 0)

        return correct


def _jumps(
    aggregation: Aggregation, corners: Array, z: Array, columns: Indices, step: Array
) -> tuple[Indices, Array, Array]:
    """Return the rows of z whose slope in a column jumps at a corner, the gaps, and the jumps."""
    entries = np.arange(len(z)), columns
    found = [(columns[:0], np.zeros(0), np.zeros(0))]
    for number, corner in enumerate(corners[:, columns]):
        below, above = z.copy(), z.copy()
        below[entries] = corner
        above[entries] = np.maximum(corner + step, np.nextafter(corner, np.inf))
        left, right = (aggregation.subgradient(side)[entries] for side in (below, above))
        repeated = np.any(corners[:number, columns] == corner, axis=0)
        rows = np.flatnonzero((right - left > settings.LEAST_JUMP * right) & ~repeated)
        found.append((rows, (z[entries] - corner)[rows], (right - left)[rows]))
    rows, gaps, jumps = map(np.concatenate, zip(*found, strict=True))
    return rows, gaps, jumps


def _kinds(cells: Sequence[Cells], rows: Indices) -> Indices:
    """Return numbers that are equal for scenarios which have the same density in every cell."""
    rng, p = np.random.default_rng(0), cells[0].centre.oracle.condition.p[rows]
    keys = []
    for own in cells:
        mixture = rng.uniform(1, 2, own.lumps.shape[0]) @ own.lumps[:, rows] / p
        keys.append(mixture.astype(np.float32))  # which drops the rounding of the division
        keys.append(np.where(np.isin(rows, own.singles), rows, -1))
    return _codes(keys)


def _codes(keys: Sequence[Any]) -> Indices:
    """Return numbers from 0 that are equal where all the keys are."""
    codes = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        own, distinct = pd.factorize(key)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes
