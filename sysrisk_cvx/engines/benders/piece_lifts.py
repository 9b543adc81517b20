"""Pieces in a master program, and the densities that their multipliers give.

If a piece lies `gap` below Q at the centre, the system loss exceeds the centre's tangent by a lift

    u ≥ 0,    u ≥ (ν - ν_piece) · Δ - gap.

The multipliers of these rows add up to the scenario's mass. Its densities are the mixture of its
tangent's and its pieces' in those shares.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.bundle import Bundle, Pieces
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.kinks import (
    Correction,
    Entries,
    Fields,
    StatedKinks,
)
from sysrisk_cvx.engines.benders.problem import Problem
from sysrisk_cvx.engines.cones import Builder, diagonal, selector
from sysrisk_cvx.engines.model import positions


class Lifted(NamedTuple):
    """One condition's pieces in a master. Piece j bounds the lift of ``rows[owner[j]]``."""

    cells: Cells
    points: Array
    probes: Indices
    rows: Indices
    owner: Indices
    lifts: Indices
    crossing: Indices
    resting: Indices
    jumps: Array

    @classmethod
    def of(
        cls,
        builder: Builder,
        moves: Indices,
        bundle: Bundle,
        pieces: Pieces,
        cells: Cells,
        zoom: float,
    ) -> "Lifted":
        first = cells.centre.oracle.first
        gaps, jumps = bundle.kinks(pieces, cells.centre)
        real = jumps.any(axis=1)
        pieces, gaps, jumps = pieces.chosen(real), gaps[real], jumps[real]
        rows, owner = np.unique(pieces.rows, return_inverse=True)
        places, sizes = first.coordinates(pieces.rows), np.zeros(len(rows))
        np.maximum.at(sizes, owner, np.abs(jumps * first.scales[places]).max(axis=1))

        lifts = builder.variables(zoom * sizes)
        crossing, resting = builder.inequalities(gaps), builder.inequalities(np.zeros(len(rows)))
        piece, amount = np.nonzero(jumps)
        builder.put(crossing[piece], moves[places[piece, amount]], jumps[piece, amount])
        builder.put(crossing, lifts[owner], -1.0)
        builder.put(resting, lifts, -1.0)
        return cls(
            cells, bundle.points, pieces.probes, rows, owner, lifts, crossing, resting, jumps
        )

    def changes(self, problem: Problem, which: Indices, fields: Fields) -> list[Array]:
        """Return by how much some pieces' tables differ from those of the centre's tangents."""
        first, centre = problem.first, self.cells.centre
        rows, probes = self.rows[self.owner[which]], self.probes[which]
        distinct, place = np.unique(rows, return_inverse=True)
        x, recourse = problem.model.take(distinct), centre.oracle.recourse

        def tables(chosen: Indices, point: Array) -> Sequence[Array]:
            own = distinct[chosen]
            return fields(recourse.on(own).respond_least(x[chosen], first.amounts(point, own)))

        changes = [-table[place] for table in tables(np.arange(len(x)), centre.point)]
        for probe in np.unique(probes):
            own = np.flatnonzero(probes == probe)
            for change, table in zip(changes, tables(place[own], self.points[probe]), strict=True):
                change[own] += table
        return changes


class StatedPieces(StatedKinks):
    """The pieces of each condition in one master, beside the scenarios that it holds whole."""

    def __init__(self, problem: Problem, whole: StatedKinks, parts: list[Lifted]) -> None:
        self._problem, self._whole, self._parts = problem, whole, parts
        self.exact, self.residuals = whole.exact, whole.residuals
        self.residual_columns = whole.residual_columns
        self.lifts = []
        for lifts, part in zip(whole.lifts, parts, strict=True):
            own = selector(part.rows, len(problem.model.p)).T
            matrix = sparse.hstack([lifts.matrix, own], format="csr")
            self.lifts.append(Lifts(matrix, np.append(lifts.columns, part.lifts)))

    def entries(self, field: str, count: int) -> Entries:
        whole = self._whole.entries(field, count)
        found = [(np.zeros(0, dtype=np.intp),) * 3 + (np.zeros(0),)]
        for part in (each for each in self._parts if each.rows.size):
            every = np.arange(len(part.owner))
            (change,) = part.changes(self._problem, every, lambda own: [getattr(own, field)])
            piece, column = np.nonzero(np.abs(change) > settings.CANCELLATION * change.max())
            rows = part.rows[part.owner[piece]]
            found.append((rows, column, part.crossing[piece], change[piece, column]))
        rows, columns, multipliers, values = map(np.concatenate, zip(*found, strict=True))
        width = columns.max(initial=0) + 1
        places, group = np.unique(rows * width + columns, return_inverse=True)
        image = sparse.csr_array((values, (group, multipliers)), (len(places), count))
        return Entries(
            np.append(whole.rows, places // width),
            np.append(whole.columns, places % width),
            np.append(whole.groups, whole.image.shape[0] + np.arange(len(places))),
            sparse.vstack([whole.image, image], format="csr"),
        )

    def undecided(self, move: Callable[[], Array]) -> Indices:
        """On several kinks at once, a row can have densities that no mixture of its pieces has."""
        if all(len(part.owner) == len(part.rows) for part in self._parts):
            return self.exact[:0]  # no row has a second piece, so the move is not worth finding
        found, change = [self.exact[:0]], move()
        for part in self._parts:
            pulls = change[part.crossing]
            summed = selector(part.owner, len(part.rows)).T @ diagonal(pulls)
            net, gross = np.abs(summed @ part.jumps), abs(summed) @ np.abs(part.jumps)
            moves = net.sum(axis=1) > settings.FREE_DIRECTION * gross.sum(axis=1)
            several = np.bincount(part.owner, pulls != 0, len(part.rows)) > 1
            found.append(part.rows[moves & several])
        rows = np.unique(np.concatenate(found))
        entries = (len(rows) + len(self.exact)) * self.residuals.shape[1]
        return rows if entries <= settings.MOST_WHOLE_ENTRIES else rows[:0]

    def duals(self, multipliers: Array) -> Any:
        return self._whole.duals(multipliers)

    def binding(self, values: Array, masses: Sequence[Array]) -> tuple[Indices, Array]:
        pairs = list(zip(self._parts, masses, strict=True))
        rows = [np.append(part.crossing, part.resting) for part in self._parts]
        prices = [mass[np.append(part.rows[part.owner], part.rows)] for part, mass in pairs]
        return np.concatenate(rows), np.concatenate(prices)

    def mixtures(
        self, values: Array, multipliers: Array, masses: Sequence[Array], fields: Fields
    ) -> Any:
        found = []
        for part, mass in zip(self._parts, masses, strict=True):
            pulls = np.maximum(multipliers[part.crossing], 0)
            totals = np.bincount(part.owner, pulls) + np.maximum(multipliers[part.resting], 0)
            shares = np.nan_to_num(pulls / totals[part.owner]) * (mass[part.rows] > 0)[part.owner]
            used = np.flatnonzero(shares > settings.RESOLUTION)
            if not used.size:
                continue
            rows = part.rows[part.owner[used]]
            weights = shares[used] * mass[rows] / self._problem.model.p[rows]
            distinct, place = np.unique(rows, return_inverse=True)
            summed = sparse.csr_array((weights, (place, np.arange(len(used)))))
            changes = part.changes(self._problem, used, fields)
            found.append((distinct, [summed @ change for change in changes]))

        def mix(tables: Sequence[Array], block: Any) -> None:
            for rows, changes in found:
                in_block, in_list = positions(rows, block, len(tables[0]))
                # All sums come first, since ξ and ν can be one table.
                sums = [t[in_block] + c[in_list] for t, c in zip(tables, changes, strict=True)]
                for table, mixed in zip(tables, sums, strict=True):
                    table[in_block] = np.maximum(mixed, 0)

        return mix

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        whole = self._whole.correction(values, multipliers, masses)
        mix = self.mixtures(values, multipliers, masses, lambda response: response[1:3])

        def correct(xi: Array, nu: Array, rows: Any) -> None:
            whole(xi, nu, rows)
            mix([xi, nu], rows)

        return correct
