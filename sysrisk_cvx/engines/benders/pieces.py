"""The kinks of a piecewise-linear Q, as the affine pieces that a search has met.

A piece is a scenario's tangent at some other point. It costs the master one row, where a whole
scenario would cost several for each institution. This is the multicut method of Birge and Louveaux
(1988), for the scenarios near a kink only.

A scenario on many kinks would need many pieces. While those are few, they are stated whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.bundle import Bundle
from sysrisk_cvx.engines.benders.cells import Cells
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.kinks import (
    Kinks,
    SegmentKinks,
    StatedKinks,
)
from sysrisk_cvx.engines.benders.piece_lifts import Lifted, StatedPieces
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import Builder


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
        # An amount at a limit moves one way only, and would hide the other side of a kink. So it
        # takes a full step only in every other probe.
        steps = radius * first.scales
        ways *= steps
        ways[::2, room <= steps] *= settings.ONE_SIDED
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
            parts.append(Lifted.of(builder, moves, bundle, pieces, own, zoom))
        return StatedPieces(self.problem, whole, parts)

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
