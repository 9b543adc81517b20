"""Passes over the table for one condition: its value, its slopes, and the rows near a kink."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.decomposition.recourse import Recourse, Response
from sysrisk_cvx.engines.decomposition.space import Coordinates, sample_rows
from sysrisk_cvx.engines.model import Model

_MARGIN = 0.15  # spreads below the point, down to which a screen holds
_WORTH_SCREENING = 200_000  # entries
_FAINT = 1e-100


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
        It is 0 only where ξ is.
    """

    system: Array
    slopes: Array
    exposures: Array
    steepness: Array


class Visit(NamedTuple):
    """A condition at a point: the system losses, ρ - bound, and the view that is exact there."""

    system: Array
    excess: float
    view: View
    survey: Survey | None = None


class Screen(NamedTuple):
    """The system loss of each row that has no slope at `low`, and so none above it; else NaN."""

    low: Array
    floors: Array


@dataclass(frozen=True, eq=False)
class Oracle:
    """Evaluates one condition. Rows that no view counts are spared all but their value."""

    model: Model
    space: Coordinates
    recourse: Recourse
    least_noise: float = 0.0
    screen: Screen | None = None

    @cached_property
    def bend(self) -> float:
        """How many times Λ can grow by the factor e over a spread; at least 1."""
        space, groups = self.space, self.recourse.layout.groups
        rates = np.broadcast_to(
            self.model.aggregation.growth_rates, len(self.recourse.layout.lower)
        )
        if space.pooled:  # the least averse member takes most of a change
            rates = np.array([rates[group].min() for group in groups])
        return max(1.0, float(np.max(rates * space.spreads[: space.width])))

    @property
    def noise(self) -> float:
        """The error of a system loss, relative to how much it moves with a spread."""
        return max(self.least_noise, 1e-13 if self.recourse.vectorised else 1e-10)

    @property
    def rounding(self) -> float:
        """The error of ρ - bound that the size of the bound explains."""
        return 4e-15 * abs(self.model.bound)

    def screened(self, point: Array) -> "Oracle":
        """Return an oracle that skips the rows which are safe near this point, if most are."""
        model, space, recourse = self.model, self.space, self.recourse
        low = space.clip(point - _MARGIN * space.spreads)
        cheap = np.prod(model.scenarios.shape) < _WORTH_SCREENING and recourse.vectorised
        if cheap or (self.screen and np.all(self.screen.low <= (3 * point + low) / 4)):
            return self

        def floors(x: Array, rows: slice | Indices) -> Array:
            system, xi, _ = recourse.respond(x, space.amounts(low, rows))
            return np.where(xi @ np.ones(x.shape[1]) == 0, system, np.nan)

        sample = sample_rows(model.p, 200)[0]
        if np.isnan(floors(model.take(sample), sample)).mean() > 0.6:
            return self
        return replace(self, screen=Screen(low, np.concatenate(model.scan(floors))))

    def values(self, point: Array) -> Array:
        """Return the system loss of each scenario; 0 where the probability is 0."""
        recourse, space, p = self.recourse, self.space, self.model.p
        awake, system = self.awake(p > 0, [point])
        if awake.any():
            parts = self.model.scan_where(
                awake, lambda x, rows: recourse.values(x, space.amounts(point, rows))
            )
            system[awake] = np.concatenate(parts)
        return system

    def awake(self, rows: Mask, points: Sequence[Array]) -> tuple[Mask, Array]:
        """Return which of the rows must be evaluated at these points, and the others' losses."""
        if self.screen is None or not all(np.all(point >= self.screen.low) for point in points):
            return rows, np.zeros(len(rows))
        awake = np.isnan(self.screen.floors)
        return rows & awake, np.where(awake | ~rows, 0, self.screen.floors)

    def visit(self, point: Array, with_slopes: bool = False) -> Visit:
        """Evaluate the condition, in one pass if it can be done."""
        model, survey = self.model, None
        if model.risk.linear:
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

    def survey(self, point: Array, masses: Sequence[Array]) -> Survey:
        """Return the slopes under each of the `masses`."""
        recourse, space, nudged = self.recourse, self.space, self.space.nudged(point)
        nudge = nudged - point  # none at a cap
        capped = space.pooled and np.isfinite(recourse.layout.upper).any()

        def block(x: Array, rows: slice | Indices) -> tuple[Array, Array, Array]:
            weights = np.array([mass[rows] for mass in masses])
            system, xi, nu = recourse.respond(x, space.amounts(nudged, rows))
            steepness = nu @ space.spreads[: space.width]
            if capped:  # a member at its cap keeps a slope that no budget can use
                steepness = np.maximum(steepness, _FAINT * xi.any(axis=1))
            undone = nu @ nudge if space.count == 1 else (nu * space.amounts(nudge, rows)).sum(1)
            by_row = np.array([system + undone, steepness])
            return by_row, space.totals(weights, nu, rows), weights @ np.einsum("si,si->s", xi, x)

        counted, system = self.awake(np.any([mass != 0 for mass in masses], axis=0), [point])
        steepness = np.zeros(len(counted))
        if not counted.any():
            none = np.zeros((len(masses), space.size))
            return Survey(system, none, none[:, 0], steepness)
        by_row, slopes, exposures = zip(*self.model.scan_where(counted, block), strict=True)
        system[counted], steepness[counted] = np.hstack(by_row)
        return Survey(system, np.sum(slopes, axis=0), np.sum(exposures, axis=0), steepness)

    def kinks(
        self, point: Array, probes: Sequence[Array], among: Mask, resolution: float | None = None
    ) -> Array:
        """Return how much each row's slope jumps between the point and the probes; 0 if not.

        A jump counts by the share of the way that lies beyond it, so near ones rank first.
        """
        recourse, space, nudged = self.recourse, self.space, self.space.nudged(point)
        ones, scores = np.ones(space.width), np.zeros(len(among))
        resolutions = [resolution or self.resolution(space.length(q - point)) for q in probes]

        def block(x: Array, rows: slice | Indices) -> Array:
            system, _, nu = recourse.respond(x, space.amounts(nudged, rows))
            total, slope = np.zeros(len(x)), nu @ ones
            for probe, smooth in zip(probes, resolutions, strict=True):
                there = recourse.respond(x, space.amounts(probe, rows))
                jumps = np.abs(there.nu - nu)
                found = np.flatnonzero((jump := jumps @ ones) > smooth * slope)
                move = np.broadcast_to(space.amounts(probe - nudged, rows), nu.shape)[found]
                error = (there.system - system)[found] + (nu[found] * move) @ ones
                beyond = np.nan_to_num(error / ((jumps[found] * np.abs(move)) @ ones))
                total[found] += np.minimum(jump[found], 1e300) * np.clip(beyond, 1e-6, 1)
            return total

        if (among := self.awake(among, [point, *probes])[0]).any():
            scores[among] = np.concatenate(self.model.scan_where(among, block))
        return scores
