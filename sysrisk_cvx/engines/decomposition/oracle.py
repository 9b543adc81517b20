"""Passes over the table for one condition: its value, its slopes, and the rows near a kink."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.engines.decomposition.recourse import Recourse, Response
from sysrisk_cvx.engines.decomposition.space import Coordinates
from sysrisk_cvx.engines.model import Model


class View(NamedTuple):
    """A linear function ``mass · L - offset`` that is never above ρ(L) - bound."""

    mass: Array
    offset: float


class Survey(NamedTuple):
    """The first-order picture at a point.

    Attributes
    ----------
    slopes, exposures
        For each view, Σ mass · ν by coordinate, and Σ mass · ξ · X.
    steepness
        For each row, how much its system loss falls if every amount rises by its spread.
    kinks
        For each row, how much a kink between the point and a probe matters; 0 if there is none.
    """

    system: Array
    slopes: Array
    exposures: Array
    steepness: Array
    kinks: Array


class Visit(NamedTuple):
    """A condition at a point: the system losses, ρ - bound, and the view that is exact there."""

    system: Array
    excess: float
    view: View
    survey: Survey | None = None


@dataclass(frozen=True, eq=False)
class Oracle:
    """Evaluates one condition. Rows that no view counts are spared all but their value."""

    model: Model
    space: Coordinates
    recourse: Recourse

    @property
    def bend(self) -> float:
        """How many times Λ can grow by the factor e over a spread; at least 1."""
        return max(1.0, self.model.aggregation.growth_rate * self.space.spreads.max())

    def values(self, point: Array) -> Array:
        """Return the system loss of each scenario; 0 where the probability is 0."""
        recourse, space = self.recourse, self.space
        parts = self.model.scan(lambda x, rows: recourse.values(x, space.amounts(point, rows)))
        system = np.concatenate(parts)
        return system if isinstance(self.model.live, slice) else np.where(self.model.p, system, 0)

    def visit(self, point: Array, with_slopes: bool = False) -> Visit:
        """Evaluate the condition, in one pass if it can be done."""
        model, survey = self.model, None
        if with_slopes and model.risk.linear:
            mass = model.p * model.density(np.zeros(len(model.p)))
            survey = self.survey(point, [mass])
        system = self.values(point) if survey is None else survey.system
        excess = model.rate(system) - model.bound
        if not np.isfinite(excess):
            return Visit(system, np.inf, View(model.p, np.inf))
        if survey is None:
            mass = model.p * model.density(system)
            survey = self.survey(point, [mass]) if with_slopes else None
        return Visit(system, excess, View(mass, float(mass @ system) - excess), survey)

    def respond(self, x: Array, rows: Indices, point: Array) -> Response:
        """Return the response of some rows, whose losses are `x`."""
        return self.recourse.respond(x, self.space.amounts(point, rows))

    def resolution(self, distance: float) -> float:
        """Return the relative change of slope, over so many spreads, that is more than smooth."""
        aggregation = self.model.aggregation
        noise = 1e-10 if self.recourse.vectorised else 1e-5
        if aggregation.piecewise_linear:
            return noise
        return float(np.clip(10 * distance * self.bend, noise, 0.02))

    def survey(
        self,
        point: Array,
        masses: Sequence[Array],
        probes: Sequence[Array] = (),
        resolution: float | None = None,
    ) -> Survey:
        """Return the slopes under each of the `masses`, and look for kinks towards the probes."""
        recourse, space = self.recourse, self.space
        spreads, ones = space.spreads[: space.width], np.ones(space.width)
        resolutions = [resolution or self.resolution(space.length(q - point)) for q in probes]

        def block(x: Array, rows: slice) -> tuple[Array, Array, Array]:
            weights, by_row = np.array([mass[rows] for mass in masses]), np.zeros((3, len(x)))
            counted: slice | Indices = slice(None)
            where: slice | Indices = rows
            if not (used := weights.any(axis=0)).all():
                counted = np.flatnonzero(used)
                x, weights, where = x[counted], weights[:, counted], rows.start + counted
            if not len(x):
                return by_row, np.zeros((len(masses), space.size)), np.zeros(len(masses))
            system, xi, nu = recourse.respond(x, space.amounts(point, where))
            by_row[0, counted], by_row[1, counted] = system, nu @ spreads
            for probe, smooth in zip(probes, resolutions, strict=True):
                there = recourse.respond(x, space.amounts(probe, where))
                jumps = np.abs(there.nu - nu)
                found = np.flatnonzero(
                    jumps @ ones > smooth * np.maximum(nu @ ones, there.nu @ ones)
                )
                # The share of the way that lies beyond the kink ranks it, whatever its unit.
                move = np.broadcast_to(space.amounts(probe - point, where), nu.shape)[found]
                error = (there.system - system)[found] + np.sum(nu[found] * move, axis=1)
                beyond = np.clip(error / np.sum(jumps[found] * np.abs(move), axis=1), 1e-6, 1)
                score = (
                    weights[:, found].max(axis=0) * (jumps[found] @ ones) * np.nan_to_num(beyond)
                )
                by_row[2, found if isinstance(counted, slice) else counted[found]] += score
            return by_row, space.totals(weights, nu, where), weights @ np.einsum("si,si->s", xi, x)

        by_row, slopes, exposures = zip(*self.model.scan(block), strict=True)
        system, steepness, kinks = np.hstack(by_row)
        return Survey(system, np.sum(slopes, axis=0), np.sum(exposures, axis=0), steepness, kinks)
