"""A model of one condition around a point, which is never above it and knows the nearby kinks.

Most scenarios enter through one tangent for them all. The few that have a kink nearby, or lie near
the edge of a tail, form the core: each keeps its own tangents, so the model has the same corners as
the condition itself.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.decomposition.edges import Edge, PlacedTail, placed_tails
from sysrisk_cvx.engines.decomposition.oracle import Oracle, Survey, View, Visit
from sysrisk_cvx.engines.decomposition.tangents import Pieces, tangents


class Leads(NamedTuple):
    """Rows that mattered before, and for some the amounts at which a tangent did."""

    rows: Indices
    owners: Indices
    amounts: Array


class Bundle:
    """The model of a condition around `centre`.

    Attributes
    ----------
    views, survey
        The linear functions that stand in for ρ, and their slopes at the centre.
    rows, pieces, edges
        The core. The first piece of each row is its tangent at the centre.
    """

    def __init__(self, oracle: Oracle, centre: Array, visit: Visit, views: Sequence[View] = ()):
        self.oracle, self.centre, self.visit = oracle, centre, visit
        self.views = [visit.view]
        for view in views:
            self.add_view(view)
        known = visit.survey if len(self.views) == 1 else None
        self.survey: Survey = known or oracle.survey(centre, [view.mass for view in self.views])
        self._reconciled = (0, len(self.views))
        self.edges: list[Edge] = []
        self.rows = np.zeros(0, dtype=np.intp)
        self._x = np.zeros((0, oracle.model.scenarios.shape[1]))
        none = np.zeros((0, oracle.space.width))
        self.pieces = Pieces(self.rows, np.zeros(0), self._x, none, none)

    def explore(
        self,
        probes: Sequence[Array],
        most: int,
        trial: Visit | None = None,
        suspects: Mask | None = None,
    ) -> bool:
        """`widen`, and add the core's tangents at the probes; return whether anything is new."""
        wider = self.widen(probes, most, trial, suspects)
        return sum(map(self.touch, probes), wider) > 0

    def widen(
        self,
        probes: Sequence[Array],
        most: int,
        trial: Visit | None = None,
        suspects: Mask | None = None,
        resolution: float | None = None,
    ) -> bool:
        """Take in the rows and views with a kink before the probes; return whether any is new.

        At most about `most` rows join the core. `trial` is the visit to the first probe, if any.
        If `suspects` are given, no other row has a kink there.
        """
        before = len(self.rows), len(self.views)
        model = self.oracle.model
        # Far out on an exponential, a view's offset is lost in rounding.
        if trial and trial.excess < 1e4 * self.scale and not (self.tails or model.risk.linear):
            self.add_view(trial.view)
        masses = [view.mass for view in self.views]
        if len(self.survey.slopes) < len(masses):
            self.survey = self.oracle.survey(self.centre, masses)
        reach = max(self.oracle.space.length(probe - self.centre) for probe in probes)
        weights = np.max(masses, axis=0)
        among = weights > 0 if suspects is None else suspects
        kinks = weights * self.oracle.kinks(self.centre, probes, among, resolution)
        kinks[self.rows] = 0
        steepness, scores = self.survey.steepness, [kinks]
        for tail in self.tails:
            near = (
                tail.crossed(steepness, trial.system)
                if trial
                else tail.near(steepness, self.rows, reach)
            )
            scores.append(near)
        self.admit(np.concatenate([_largest(score, most) for score in scores]))
        return before != (len(self.rows), len(self.views))

    def add_view(self, view: View) -> bool:
        """Add a view, unless it is known; `explore` must follow."""
        # For a smooth ρ the curvature does the work of a nearby view, and does it better.
        near = 1e-12 if self.oracle.model.risk.piecewise_linear else 1e-3
        if any(np.abs(view.mass - known.mass).sum() < near for known in self.views):
            return False
        self.views = [*self.views, view]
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

    def leads(self, piece_weights: Array, shifted: Mask) -> Leads:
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

    def touch(
        self,
        point: Array,
        resolution: float | None = None,
        needed: int = 0,
        among: Mask | None = None,
    ) -> bool:
        """Add the tangent at a point of each core row `among` some; return whether any was new.

        With `needed`, only so many are added: those below which the model lies furthest there.
        """
        owners = np.arange(len(self.rows)) if among is None else np.flatnonzero(among[self.rows])
        offsets = self.oracle.space.amounts(point - self.centre, self.rows[owners])
        offsets = np.broadcast_to(offsets, (len(owners), self.oracle.space.width))
        return self._add(owners, offsets, resolution, needed)

    def _add(
        self, owners: Indices, offsets: Array, resolution: float | None = None, needed: int = 0
    ) -> bool:
        if not owners.size:
            return False
        oracle, rows, pieces = self.oracle, self.rows[owners], self.pieces
        space, ones = oracle.space, np.ones(oracle.space.width)
        here = self._x[owners], space.amounts(self.centre, rows), self.visit.system[rows]
        found, least = tangents(oracle, owners, *here, offsets, resolution)

        slot = np.full(len(self.rows), -1)
        slot[owners] = np.arange(len(owners))
        known = pieces.chosen(np.flatnonzero(slot[pieces.owner] >= 0))
        mine, nearest = slot[known.owner], np.full(len(owners), np.inf)
        np.minimum.at(nearest, mine, np.abs(known.nu - found.nu[mine]) @ ones)
        scores = (nearest > least * (found.nu @ ones)).astype(float)
        if needed:
            modelled = np.full(len(owners), -np.inf)
            np.maximum.at(modelled, mine, known.heights(found.offset[mine]))
            noise = oracle.noise * (found.nu @ space.spreads[: space.width])
            scores *= found.heights(found.offset) - modelled - noise
        new = _largest(scores, needed or len(owners))
        self._append(found.chosen(new))
        return bool(new.size)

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
        self.pieces = Pieces._make(map(np.concatenate, zip(self.pieces, pieces, strict=True)))

    def admit(self, rows: Indices) -> None:
        """Take rows into the core."""
        rows = np.setdiff1d(rows, self.rows)
        if rows.size:
            x = self.oracle.model.take(rows)
            space, nudged = self.oracle.space, self.oracle.space.nudged(self.centre)
            system, xi, nu = self.oracle.respond(x, rows, nudged)
            back = np.sum(nu * space.amounts(nudged - self.centre, rows), axis=1)
            gap = np.minimum(system + back - self.visit.system[rows], 0)
            owners = len(self.rows) + np.arange(len(rows))
            self._append(Pieces(owners, gap, xi, nu, np.zeros(nu.shape)))
            self.rows, self._x = np.append(self.rows, rows), np.vstack([self._x, x])
        if not self.oracle.recourse.vectorised:
            self._reconcile()
        self.edges = [tail.edge(self.survey.steepness, self.rows) for tail in self.tails]

    def _reconcile(self) -> None:
        """Make the survey use the core's own tangents: at a kink, each program picks another."""
        if self._reconciled == (state := (len(self.rows), len(self.views))):
            return
        masses, first = np.array([view.mass for view in self.views]), self.first_pieces
        core, masses[:, self.rows] = masses[:, self.rows], 0
        others = self.oracle.survey(self.centre, list(masses))
        self.survey, self._reconciled = (
            self.survey._replace(
                slopes=others.slopes
                + self.oracle.space.totals(core, self.pieces.nu[first], self.rows),
                exposures=others.exposures + core @ self.exposures[first],
            ),
            state,
        )

    @property
    def scale(self) -> float:
        """How much the condition moves with a spread of every amount, or less if it bends."""
        spreads = self.oracle.space.spreads
        slope = self.survey.slopes[0] @ spreads
        slope = slope or (self.pieces.nu @ spreads[: self.pieces.nu.shape[1]]).max(initial=0)
        return float(slope or spreads.sum()) / self.oracle.bend

    @property
    def noise(self) -> float:
        """The error of ρ - bound that rounding can explain."""
        return self.oracle.noise * self.scale + self.oracle.rounding

    @property
    def has_distant_tangents(self) -> bool:
        """Whether a tangent was carried back from so far that its error would show in a price."""
        spreads = self.oracle.space.spreads[: self.oracle.space.width]
        distant = np.abs(self.pieces.offset / spreads).max(axis=1) > 1e-4
        return self.has_curved_kinks and bool(np.any(distant & self.touching))

    @property
    def has_curved_kinks(self) -> bool:
        """Whether a row has several tangents of a Λ that bends."""
        curved = not self.oracle.model.aggregation.piecewise_linear
        return curved and len(self.pieces.owner) > len(self.rows)

    @property
    def first_pieces(self) -> Indices:
        """For each core row, the number of its tangent at the centre."""
        return np.unique(self.pieces.owner, return_index=True)[1]

    @property
    def exposures(self) -> Array:
        """ξ · X of each tangent."""
        return np.einsum("si,si->s", self.pieces.xi, self._x[self.pieces.owner])

    @property
    def excesses(self) -> Array:
        """The value of each view at the centre."""
        others = (mass @ self.visit.system - offset for mass, offset in self.views[1:])
        return np.array([self.visit.excess, *others])

    @cached_property
    def tails(self) -> list[PlacedTail]:
        """The tails of ρ at the centre."""
        return placed_tails(self.oracle.model, self.visit.system)

    def mixture(self, weights: Array) -> Array:
        """Return the mass of each scenario, given the weights of the first views."""
        mass = np.zeros(len(self.visit.system))
        for weight, view in zip(weights, self.views, strict=False):
            mass += weight * view.mass
        return mass


def _largest(scores: Array, count: int) -> Indices:
    """Return the places of the largest positive scores, at most `count` of them."""
    places = np.flatnonzero(scores > 0)
    return (
        places if len(places) <= count else places[np.argpartition(scores[places], -count)[-count:]]
    )
