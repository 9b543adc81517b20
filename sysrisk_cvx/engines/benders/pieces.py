"""The kinks of a piecewise-linear Q, as the affine pieces that a search has met.

A piece is a scenario's tangent at some other point. If it lies `gap` below Q at the centre, the
system loss exceeds the centre's tangent by a lift u with

    u ≥ 0,    u ≥ (ν - ν_piece) · Δ - gap.

So a kink costs the master one row, where a whole scenario would cost several for each institution.
This is the multicut method of Birge and Louveaux (1988), for the scenarios near a kink only.

A scenario's densities are a mixture of its pieces'. Where a tie rule needs all of its densities,
the scenario is stated whole after all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.bundle import Bundle, Pieces
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.kinks import (
    Correction,
    Entries,
    Fields,
    Kinks,
    SegmentKinks,
    StatedKinks,
)
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import Builder, selector
from sysrisk_cvx.engines.model import positions


@dataclass(frozen=True, eq=False)
class PieceKinks(Kinks):
    """A kink's number is a piece's, or the row of a scenario that is stated `whole`."""

    whole: SegmentKinks
    bundles: list[Bundle]

    complete = False

    @classmethod
    def of(cls, whole: SegmentKinks) -> "PieceKinks":
        """Return the kinks with no piece yet."""
        problem = whole.problem
        firsts = settings.MOST_PIECES * np.arange(len(problem.oracles)) + len(problem.model.p)
        return cls(problem, whole, [Bundle(problem.first, number) for number in firsts.tolist()])

    def on(self, problem: Problem) -> "PieceKinks":
        return PieceKinks(problem, self.whole.on(problem), self.bundles)

    @property
    def budget(self) -> float:
        return settings.LEAST_PIECES + settings.PIECES_AN_AMOUNT * self.problem.first.size

    def compiles(self, kinks: Indices) -> bool:
        return bool(self._whole_rows(kinks).size)

    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return the nearest of the pieces met so far, and forget those that are far behind."""
        first, found = self.problem.first, [known[:0]]
        for bundle, here in zip(self.bundles, centre.evaluations, strict=True):
            pieces = bundle.pieces
            gaps, jumps = bundle.kinks(pieces, here)
            steepness = np.linalg.norm(jumps * first.scales[first.coordinates(pieces.rows)], axis=1)
            real = np.flatnonzero((steepness > 0) & (weights[pieces.rows] > 0))
            order = real[np.argsort(gaps[real] / steepness[real], kind="stable")]
            nearest = order[: int(most)]
            own = (steepness == 0) & np.isin(pieces.rows, pieces.rows[nearest])
            found += [pieces.numbers[nearest], pieces.numbers[own]]
            kept = own | np.isin(pieces.numbers, known)
            kept[order[: settings.BUNDLE_MEMORY * int(most)]] = True
            bundle.pieces = pieces.chosen(kept)
        return np.setdiff1d(np.concatenate([*found, self._crowded(centre)]), known)

    def crossed(
        self, centre: Iterate, trial: Iterate, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return the tangents at both ends, for the rows that the core underrates most."""
        found, weights = [known[:0]], weights.copy()
        weights[self._whole_rows(known)] = 0
        ends = zip(self.bundles, centre.evaluations, trial.evaluations, strict=True)
        for bundle, here, there in ends:
            among = (weights > 0) & here.oracle.condition.watched & np.isfinite(there.system)
            foreseen = here.tangents(there.point, among)
            pieces = bundle.numbered(known)
            np.maximum.at(foreseen, pieces.rows, bundle.values(pieces, there.point))
            missed = np.where(among, there.system - foreseen, 0)
            rows = np.flatnonzero(missed > settings.ROUNDING * np.abs(there.system))
            rows = rows[smallest(-(weights * missed)[rows], most)]
            before, after = here.nu(rows), there.nu(rows)
            kinked = _differ(before, after)
            for end, nu in ((here, before), (there, after)):
                own = rows[kinked]
                found.append(bundle.add(end.point, own, end.system[own], nu[kinked]))
        return np.setdiff1d(np.concatenate([*found, self._crowded(centre)]), known)

    def at(self, optimum: Iterate, radius: float, weights: Array, known: Indices) -> Indices:
        """Return the pieces that probes around an optimum find; on few rows, the whole rows."""
        first, model = self.problem.first, self.problem.model
        ways = np.random.default_rng(0).normal(size=(settings.PIECE_PROBES, first.size))
        room = np.minimum(optimum.point - first.lower, first.upper - optimum.point)
        # An amount at a limit moves one way only, so it must not outweigh those that move both.
        steps = radius * first.scales
        ways *= np.where(room > steps, steps, settings.ONE_SIDED * steps)
        probes = [first.clip(optimum.point + sign * way) for way in ways for sign in (1, -1)]
        among = weights > 0
        among[self._whole_rows(known)] = False
        rows = self.whole.between(probes[0], probes[1], optimum.point, among, known[:0], np.inf)
        if len(rows) * model.scenarios.shape[1] <= settings.FEW_WHOLE_ENTRIES:
            return rows
        found, x = [known[:0]], model.take(rows)
        for bundle, oracle in zip(self.bundles, self.problem.oracles, strict=True):
            watched = oracle.condition.watched[rows]
            for probe in probes:
                response = oracle.respond(x[watched], rows[watched], probe)
                found.append(bundle.add(probe, rows[watched], response.system, response.nu))
        return np.setdiff1d(np.concatenate(found), known)

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        rows, whole = self._whole_rows(kinks), StatedKinks(self.problem)
        if rows.size:
            whole = self.whole.state(builder, moves, rows, cells, zoom)
        parts = []
        for bundle, own in zip(self.bundles, cells, strict=True):
            pieces = bundle.numbered(kinks)
            pieces = pieces.chosen(~np.isin(pieces.rows, rows))
            parts.append(_Stated.of(builder, moves, bundle, pieces, own, zoom))
        return _StatedPieces(self.problem, whole, parts)

    def _crowded(self, centre: Iterate) -> Indices:
        """Return the rows with most pieces, if so few have a mass that each has many kinks."""
        model = self.problem.model
        most = settings.MOST_WHOLE_ENTRIES // model.scenarios.shape[1]
        counted = np.count_nonzero(np.any([each.cut.mass for each in centre.evaluations], axis=0))
        owners = np.concatenate([bundle.pieces.rows for bundle in self.bundles])
        rows, counts = np.unique(owners, return_counts=True)
        # Any other Λ, such as a network, fills in the master's factors when it is stated whole.
        separable = all(condition.aggregation.separable for condition in model.conditions)
        if counted > min(self.problem.first.size, most) or not separable:
            return rows[:0]
        fullest = np.argsort(-counts, kind="stable")[:most]
        return rows[fullest[counts[fullest] >= settings.CROWDED]]

    def _whole_rows(self, kinks: Indices) -> Indices:
        return kinks[kinks < len(self.problem.model.p)]


def _differ(before: Array, after: Array) -> Mask:
    """Return the rows whose slopes differ by more than rounding."""
    return np.abs(after - before).sum(axis=1) > settings.CANCELLATION * np.abs(before).sum(axis=1)


class _Stated(NamedTuple):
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
    ) -> "_Stated":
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


class _StatedPieces(StatedKinks):
    def __init__(self, problem: Problem, whole: StatedKinks, parts: list[_Stated]) -> None:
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
        found, change = [self.exact[:0]], move()
        for part in self._parts:
            pulls = change[part.crossing]
            summed = sparse.csr_array(
                (pulls, (part.owner, np.arange(len(pulls)))), (len(part.rows), len(pulls))
            )
            net, gross = (np.abs(summed @ part.jumps), abs(summed) @ np.abs(part.jumps))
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

    def mixtures(self, multipliers: Array, masses: Sequence[Array], fields: Fields) -> Any:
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
        mix = self.mixtures(multipliers, masses, lambda response: response[1:3])

        def correct(xi: Array, nu: Array, rows: Any) -> None:
            whole(xi, nu, rows)
            mix([xi, nu], rows)

        return correct
