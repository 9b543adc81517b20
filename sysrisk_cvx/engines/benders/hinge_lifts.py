"""Hinges in a master program, and the densities that their multipliers give.

Let an argument lie at the signed distance `gap` beyond its corner at the centre, and receive g · Δ
from a move Δ of the amounts. The system loss then exceeds its tangent by jump · u, with the lift

    u = max(0, sign(gap) · g · Δ - |gap|).

So a kink costs the master one variable and two rows, however wide the table is. Under a separable
Λ, arguments with the same g and gap share a lift, which makes rounded losses cheap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.arguments import Arguments, members_of
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.kinks import (
    Correction,
    Entries,
    Fields,
    Mixture,
    StatedKinks,
    in_xi_and_nu,
)
from sysrisk_cvx.engines.cones import Builder, diagonal
from sysrisk_cvx.engines.model import positions


class Hinged(NamedTuple):
    """Λ(x) = rest(x) + net · (Σ x_i)⁺, and the `corners` of the rest, by corner and institution."""

    rest: Aggregation
    corners: Array
    net: float


class StatedHinges(StatedKinks):
    """The hinges of one master. Scenarios of different densities are kept `apart` on request."""

    def __init__(
        self,
        arguments: Arguments,
        conditions: Sequence[Hinged],
        apart: bool,
        builder: Builder,
        moves: Indices,
        kinks: Indices,
        cells: Sequence[Cells],
        zoom: float,
    ) -> None:
        super().__init__(arguments.problem)
        model, first = arguments.problem.model, arguments.problem.first
        self._p, self._shape = model.p, model.scenarios.shape
        rows, columns = self._rows, self._columns = np.divmod(kinks, arguments.width)
        distinct, place = np.unique(rows, return_inverse=True)
        losses = model.take(distinct) - arguments.paid(cells[0].centre.point, distinct)
        residuals, inflows = arguments.of(losses), arguments.inflows(rows, columns)

        # Equal hinges form a group; for the tie rules, only those of equal density.
        mixture = inflows @ np.random.default_rng(0).uniform(1, 2, first.size)
        alike = _codes([columns, mixture, residuals[place, columns]])
        separable = all(each.rest.separable for each in conditions)
        free = np.isin(distinct, rows[columns == arguments.institutions])
        kinds = _kinds(cells, distinct, free) if separable else distinct
        if arguments.net:
            kinds = _codes([kinds, residuals[:, -1] > 0])
        self._groups = _codes([kinds[place], alike])
        affordable = self._groups.max() < settings.MOST_WHOLE_ENTRIES
        if separable and not (apart and affordable):
            self.blurs_densities = affordable and alike.max() < self._groups.max()
            self._groups = alike

        # One lift for each group and each corner at which its slope jumps.
        member = np.unique(self._groups, return_index=True)[1]
        inflows = inflows[member]
        scales = abs(inflows @ diagonal(first.scales)).max(axis=1).toarray().ravel()
        z, step = residuals[place[member]], settings.ON_A_LIMIT * scales
        found = [(k, *_jumps(own, z, columns[member], step)) for k, own in enumerate(conditions)]
        self._group, gap, jumps = (np.concatenate([each[j] for each in found]) for j in (1, 2, 3))
        condition_of = np.concatenate([np.full(len(group), k) for k, group, _, _ in found])
        self._sign, self._distance = np.where(gap > 0, 1.0, -1.0), np.abs(gap)
        self._moves, self._scales = moves, scales[self._group]
        self._towards = diagonal(self._sign) @ inflows[self._group]
        self._lifts = builder.variables(zoom * self._scales)
        self._crossing = builder.inequalities(self._distance)
        towards = self._towards.tocoo()
        builder.put(self._crossing[towards.row], moves[towards.col], towards.data)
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
        return self._towards @ values[self._moves] - self._distance

    def entries(self, field: str, count: int) -> Entries:
        shape = self._jumps[0].shape[0], count
        image = sparse.csr_array((-self._sign, (self._group, self._crossing)), shape)
        width = self._shape[1]
        whole = np.isin(self._rows, self._rows[self._columns == width])
        if not whole.any():
            return Entries(self._rows, self._columns, self._groups, image)
        # Each entry of a row with a hinge in its net loss is a group, to which both hinges add.
        rows, place = np.unique(self._rows[whole], return_inverse=True)
        spread = self._spread(place, self._columns[whole], len(rows))
        groups = np.append(self._groups[~whole], shape[0] + np.arange(len(rows) * width))
        return Entries(
            np.append(self._rows[~whole], np.repeat(rows, width)),
            np.append(self._columns[~whole], np.tile(np.arange(width), len(rows))),
            groups,
            sparse.vstack([image, spread @ image[self._groups[whole]]], format="csr"),
        )

    def _spread(self, rows: Indices, columns: Indices, count: int) -> sparse.csr_array:
        """Return the map from some arguments to the entries that they move, in `count` rows."""
        width = self._shape[1]
        argument, members = members_of(columns, width)
        places = rows[argument] * width + members, argument
        return sparse.csr_array((np.ones(len(argument)), places), (count * width, len(rows)))

    def rows_on_kinks(self, values: Array) -> Indices:
        groups = self._group[
            np.abs(self._beyond(values)) < settings.AT_A_CURVED_KINK * self._scales
        ]
        return self._rows[np.isin(self._groups, groups)]

    def binding(self, values: Array, masses: Sequence[Array]) -> tuple[Indices, Array]:
        rows = np.where(self._beyond(values) > 0, self._crossing, self._resting)
        return rows, self._prices(masses)

    def mixtures(
        self, values: Array, multipliers: Array, masses: Sequence[Array], fields: Fields
    ) -> Mixture:
        prices, pull = self._prices(masses), multipliers[self._crossing]
        crossed = self._beyond(values) > 0
        share = np.divide(pull, prices, out=np.zeros(len(pull)), where=prices > 0).clip(0, 1)
        # A multiplier within the solver's resolution of a whole share says less than the geometry.
        unresolved = np.abs(pull - crossed * prices) < settings.RESOLUTION * prices.max(initial=0)
        change = -self._sign * np.where(unresolved, crossed, share)
        rows, groups = self._rows, self._groups
        pairs = zip(masses, self._jumps, strict=True)
        mass = np.sum([m[rows] * (jumps @ change)[groups] for m, jumps in pairs], axis=0)
        argument, members = members_of(self._columns, self._shape[1])
        changes = (mass / self._p[rows])[argument]
        table = sparse.csr_array((changes, (rows[argument], members)), self._shape)
        table.eliminate_zeros()
        changed = np.flatnonzero(np.diff(table.indptr))
        table = table[changed]

        def mix(tables: Sequence[Array], block: Any) -> None:
            xi = tables[0]
            in_block, in_list = positions(changed, block, len(xi))
            if in_block.size:
                xi[in_block] = np.maximum(xi[in_block] + table[in_list].toarray(), 0)

        return mix

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        return in_xi_and_nu(self.mixtures(values, multipliers, masses, lambda own: [own.xi]))


def _jumps(hinged: Hinged, z: Array, columns: Indices, step: Array) -> tuple[Indices, Array, Array]:
    """Return the rows of z whose slope in a column jumps at a corner, the gaps, and the jumps."""
    width = hinged.corners.shape[1]
    net = np.flatnonzero((columns == width) & (hinged.net > 0))
    found = [(net, z[net, -1], np.full(len(net), hinged.net))]
    own = np.flatnonzero(columns < width)
    z, columns, step = z[own, :width], columns[own], step[own]
    entries = np.arange(len(z)), columns
    for number, corner in enumerate(hinged.corners[:, columns]):
        below, above = z.copy(), z.copy()
        below[entries] = corner
        above[entries] = np.maximum(corner + step, np.nextafter(corner, np.inf))
        left, right = (hinged.rest.subgradient(side)[entries] for side in (below, above))
        repeated = np.any(hinged.corners[:number, columns] == corner, axis=0)
        rows = np.flatnonzero((right - left > settings.LEAST_JUMP * right) & ~repeated)
        found.append((own[rows], (z[entries] - corner)[rows], (right - left)[rows]))
    rows, gaps, jumps = map(np.concatenate, zip(*found, strict=True))
    return rows, gaps, jumps


def _kinds(cells: Sequence[Cells], rows: Indices, free: Mask) -> Indices:
    """Return numbers that are equal for scenarios which have the same density in every cell.

    The `free` ones have a hinge in their net loss, and so densities of their own.
    """
    rng, p = np.random.default_rng(0), cells[0].centre.oracle.condition.p[rows]
    keys = [np.where(free, rows, -1)]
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
