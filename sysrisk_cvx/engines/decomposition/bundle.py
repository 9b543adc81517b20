"""A model of one condition around a point, which is never above it and knows the nearby kinks.

Most scenarios enter through one tangent for them all. The few that have a kink nearby, or lie near
the edge of a tail, form the core: each keeps its own tangents, so the model has the same corners as
the condition itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysrisk_cvx.checks import Array, Indices, Mask
from sysrisk_cvx.engines.decomposition.oracle import Oracle, Survey, View, Visit


class Pieces(NamedTuple):
    """Tangents of the core rows' system losses; the first of each row is that at the centre.

    A tangent is ``L + gap - nu · move``, and touches at the `offset` from the centre.
    """

    owner: Indices
    gap: Array
    xi: Array
    nu: Array
    offset: Array


class Edge(NamedTuple):
    """The core rows among which a tail may shift its mass, with their losses above its edge.

    Rows whose loss is flat at its least value are not in the core; they count as one `idle` row,
    whose height, mass and cap come last.
    """

    members: Indices
    heights: Array
    masses: Array
    caps: Array


class Leads(NamedTuple):
    """Rows that mattered before, and for some the amounts at which a tangent did."""

    rows: Indices
    owners: Indices
    amounts: Array


class Bundle:
    """The model of a condition around `centre`.

    Attributes
    ----------
    views, excesses, survey
        The linear functions that stand in for ρ, their values at the centre, and their slopes.
    rows, pieces, edges
        The core.
    """

    def __init__(self, oracle: Oracle, centre: Array, visit: Visit, views: Sequence[View] = ()):
        self.oracle, self.centre, self.visit = oracle, centre, visit
        self.views = [visit.view, *views]
        self.survey: Survey = visit.survey  # type: ignore[assignment]
        self.excesses = np.array([visit.excess])
        self.edges: list[Edge] = []
        self.rows = np.zeros(0, dtype=np.intp)
        self._x = np.zeros((0, oracle.model.scenarios.shape[1]))
        none = np.zeros((0, oracle.space.width))
        self.pieces = Pieces(self.rows, np.zeros(0), self._x, none, none)
        self.tails = None

    def explore(
        self,
        probes: Sequence[Array],
        most: int,
        trial: Visit | None = None,
        resolution: float | None = None,
        suspects: Mask | None = None,
    ) -> bool:
        """Take in the kinks between the centre and the probes; return whether anything is new.

        At most about `most` rows join the core. `trial` is the visit to the first probe, if any.
        If `suspects` are given, no other row has a kink there.
        """
        before = len(self.pieces.owner), len(self.views)
        model = self.oracle.model
        if self.tails is None:
            self.tails = self._all_tails()
        if trial is not None and not (self.tails or model.risk.linear):
            self.add_view(trial.view)
        masses = [view.mass for view in self.views]
        if self.survey is None or len(self.survey.slopes) < len(masses):
            self.survey = self.oracle.survey(self.centre, masses)
        others = (mass @ self.visit.system - offset for mass, offset in self.views[1:])
        self.excesses = np.array([self.visit.excess, *others])

        reach = max(self.oracle.space.length(probe - self.centre) for probe in probes)
        weights = np.max(masses, axis=0)
        among = weights > 0 if suspects is None else suspects
        kinks = weights * self.oracle.kinks(self.centre, probes, among, resolution)
        kinks[self.rows] = 0
        chosen = [_largest(kinks, most)] + [
            rows for tail in self.tails for rows in self._near_edge(*tail, reach, most, trial)
        ]
        self.admit(np.concatenate(chosen))
        for probe in probes:
            self.touch(probe, resolution)
        return before != (len(self.pieces.owner), len(self.views))

    def add_view(self, view: View) -> bool:
        """Add a view, unless it is known; `explore` must follow."""
        # For a smooth ρ the curvature does the work of a nearby view, and does it better.
        near = 1e-12 if self.oracle.model.risk.piecewise_linear else 1e-3
        if any(np.abs(view.mass - known.mass).sum() < near for known in self.views):
            return False
        self.views.append(view)
        return True

    def follow(self, leads: Leads, radius: float) -> None:
        """Take over the rows and tangents that mattered at the last centre."""
        space = self.oracle.space
        self.admit(leads.rows)
        order = np.argsort(self.rows)
        owners = order[np.searchsorted(self.rows, leads.owners, sorter=order)]
        offsets = leads.amounts - space.amounts(self.centre, leads.owners)
        if not self.oracle.model.aggregation.piecewise_linear:  # a distant tangent is a poor one
            lengths = np.abs(offsets / space.spreads[: space.width]).max(axis=1, initial=0)
            offsets *= (radius / np.maximum(lengths, radius))[:, None]
        while owners.size:  # one tangent a row at a time
            first = np.unique(owners, return_index=True)[1]
            self._add(owners[first], offsets[first])
            owners, offsets = np.delete(owners, first), np.delete(offsets, first, axis=0)

    def leads(self, piece_weights: Array, shifted: Indices) -> Leads:
        """Return what to remember, given the tangents' multipliers and the rows at an edge."""
        owner = self.pieces.owner
        totals = np.bincount(owner, piece_weights, len(self.rows))
        used = (piece_weights > 1e-6 * totals[owner]) & (totals > 1e-9 * totals.max(initial=0))[
            owner
        ]
        kinked = np.bincount(owner[used], minlength=len(self.rows)) > 1
        kept = used & kinked[owner]
        owners = self.rows[owner[kept]]
        amounts = self.oracle.space.amounts(self.centre, owners) + self.pieces.offset[kept]
        return Leads(np.union1d(self.rows[kinked], self.rows[shifted]), owners, amounts)

    def touch(self, point: Array, resolution: float | None = None, needed: bool = False) -> bool:
        """Add each core row's tangent at a point, and return whether any was new.

        With `needed`, a tangent is added only if the model lies below it there.
        """
        offsets = self.oracle.space.amounts(point - self.centre, self.rows)
        offsets = np.broadcast_to(offsets, (len(self.rows), self.oracle.space.width))
        return self._add(np.arange(len(self.rows)), offsets, resolution, needed)

    def _add(
        self, owners: Indices, offsets: Array, resolution: float | None = None, needed: bool = False
    ) -> bool:
        if not owners.size:
            return False
        oracle, rows, pieces = self.oracle, self.rows[owners], self.pieces
        space, x = oracle.space, self._x[owners]
        spreads, ones = space.spreads[: space.width], np.ones(space.width)
        curved, distance = (
            not oracle.model.aggregation.piecewise_linear,
            np.abs(offsets / spreads).max(),
        )
        if oracle.model.aggregation.growth_rate and distance * oracle.bend > 2:
            offsets, distance = offsets * (2 / oracle.bend / distance), 2 / oracle.bend
        here = space.amounts(self.centre, rows)
        system, xi, nu = oracle.recourse.respond(x, here + offsets)
        gap = system - self.visit.system[rows] + (nu * offsets) @ ones
        least = np.full(len(owners), resolution or oracle.resolution(distance))
        if curved and resolution is None:
            # Carry the tangent back to the centre along its own smooth branch, whose curvature the
            # master has already. Otherwise the kinks would be misplaced by that curvature.
            halfway = oracle.recourse.respond(x, here + offsets / 2)
            change = halfway.nu - nu
            smooth = np.abs(change) @ ones <= least * (nu @ ones)
            gap += np.where(smooth, (change * offsets) @ ones, 0)
            xi = np.where(smooth[:, None], np.maximum(2 * halfway.xi - xi, 0), xi)
            nu = np.where(smooth[:, None], np.maximum(2 * halfway.nu - nu, 0), nu)
            least[smooth] = np.maximum(least[smooth] ** 2, 10 * oracle.resolution(0))
        gap = np.minimum(gap, 0)

        slot = np.full(len(self.rows), -1)
        slot[owners] = np.arange(len(owners))
        known = np.flatnonzero(slot[pieces.owner] >= 0)
        mine, nearest = slot[pieces.owner[known]], np.full(len(owners), np.inf)
        np.minimum.at(nearest, mine, np.abs(pieces.nu[known] - nu[mine]) @ ones)
        new = (nearest > least * (nu @ ones)) & np.isfinite(system)
        if needed:
            modelled = np.full(len(owners), -np.inf)
            heights = pieces.gap[known] - (pieces.nu[known] * offsets[mine]) @ ones
            np.maximum.at(modelled, mine, heights)
            new &= gap - (nu * offsets) @ ones - modelled > oracle.noise * (nu @ spreads)
        self._append(Pieces(owners[new], gap[new], xi[new], nu[new], offsets[new]))
        return bool(new.any())

    def lessen(self) -> None:
        """Give each tangent that touches at the centre the least ξ for its ν."""
        pieces, rows = self.pieces, self.rows[self.pieces.owner]
        if rows.size:
            amounts = self.oracle.space.amounts(self.centre, rows)
            least = self.oracle.recourse.least_slopes(
                self._x[pieces.owner], amounts, pieces.xi, pieces.nu
            )
            self.pieces = pieces._replace(xi=np.where(self.touching[:, None], least, pieces.xi))

    @property
    def touching(self) -> Mask:
        """Which tangents touch at the centre."""
        space, pieces = self.oracle.space, self.pieces
        reach = np.bincount(pieces.owner, pieces.nu @ space.spreads[: space.width], len(self.rows))
        return pieces.gap >= -1e-8 * reach[pieces.owner]

    def _append(self, pieces: Pieces) -> None:
        self.pieces = Pieces(*map(np.concatenate, zip(self.pieces, pieces, strict=True)))

    def admit(self, rows: Indices) -> None:
        """Take rows into the core."""
        rows = np.setdiff1d(rows, self.rows)
        if rows.size:
            x = self.oracle.model.take(rows)
            _, xi, nu = self.oracle.respond(x, rows, self.oracle.space.nudged(self.centre))
            owners = len(self.rows) + np.arange(len(rows))
            self._append(Pieces(owners, np.zeros(len(rows)), xi, nu, np.zeros(nu.shape)))
            self.rows, self._x = np.append(self.rows, rows), np.vstack([self._x, x])
        self.edges = [self._edge(*tail) for tail in self.tails or ()]

    @property
    def scale(self) -> float:
        """How much the condition moves with a spread of every amount, or less if it bends."""
        spreads = self.oracle.space.spreads
        slope = self.survey.slopes[0] @ spreads
        slope = slope or (self.pieces.nu @ spreads[: self.pieces.nu.shape[1]]).max(initial=0)
        return float(slope or spreads.sum()) / self.oracle.bend

    @property
    def first_pieces(self) -> Indices:
        """For each core row, the number of its tangent at the centre."""
        return np.unique(self.pieces.owner, return_index=True)[1]

    @property
    def exposures(self) -> Array:
        """ξ · X of each tangent."""
        return np.einsum("si,si->s", self.pieces.xi, self._x[self.pieces.owner])

    def _all_tails(self) -> list[tuple[Array, Array, float]]:
        """Return the caps, the masses and the edge of each of ρ's tails."""
        model, system, found = self.oracle.model, self.visit.system, []
        for tail, masses in model.risk.tails(system[model.live], model.p[model.live]):
            caps, mass = np.zeros((2, len(system)))
            caps[model.live], mass[model.live] = tail.caps, masses
            if caps.sum() > tail.total * (1 + 1e-9):  # or else it is an expectation
                found.append((caps, mass, float(system[mass > 0].min())))
        return found

    def _idle(self, caps: Array, mass: Array) -> tuple[Array, float]:
        """Return which rows hold mass at the tail's edge with no slope, and their loss."""
        system = self.visit.system
        level = system[mass > 0].min()
        idle = (system == level) & (mass > 0) & (self.survey.steepness == 0)
        idle[self.rows] = False
        return idle, level

    def _near_edge(
        self, caps: Array, mass: Array, edge: float, reach: float, most: int, trial: Visit | None
    ) -> list[Indices]:
        open_rows = (caps > 0) & ~self._idle(caps, mass)[0]
        open_rows[self.rows] = False
        if trial is not None:  # the rows that the trial took furthest across the edge
            edge += mass @ (trial.system - self.visit.system) / mass.sum()
            crossing = np.where(mass > 0, edge - trial.system, trial.system - edge)
            risen = (self.survey.steepness == 0) & (trial.system > self.visit.system)
            crossing = np.where(
                risen, trial.system - np.minimum(edge, trial.system.min()), crossing
            )
            return [_largest(np.where(caps > 0, crossing, 0), most)]
        steepness = self.survey.steepness
        width = 2 * reach * (mass @ steepness / mass.sum() or steepness.max()) + 1e-12 * abs(edge)
        return [_largest(np.where(open_rows, width - np.abs(self.visit.system - edge), 0), most)]

    def _edge(self, caps: Array, mass: Array, edge: float) -> Edge:
        members = np.flatnonzero(caps[self.rows] > 0)
        rows, (idle, level) = self.rows[members], self._idle(caps, mass)
        return Edge(
            members,
            np.append(self.visit.system[rows], level) - edge,
            np.append(mass[rows], mass[idle].sum()),
            np.append(caps[rows], min(caps[idle].sum(), mass.sum())),
        )


def _largest(scores: Array, count: int) -> Indices:
    """Return the places of the largest positive scores, at most `count` of them."""
    places = np.flatnonzero(scores > 0)
    return (
        places if len(places) <= count else places[np.argpartition(scores[places], -count)[-count:]]
    )
