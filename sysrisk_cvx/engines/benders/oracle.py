"""Passes over the table for one condition g(d) = ρ(Q(d, X)) - bound.

With the masses m = p · (density of ρ) at a point, the subgradient of g there is -Σ_s m_s ν_s.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import FirstStage, Model
from sysrisk_cvx.engines.recourse import Recourse, Response


class Cut(NamedTuple):
    """A linear function ``mass · L - offset`` of the system losses, never above ρ(L) - bound.

    It is `shaken` if it only serves the tie rule, as one more order of scenarios that tie.
    """

    mass: Array
    offset: float
    shaken: bool = False


@dataclass(frozen=True, eq=False)
class Oracle:
    """Evaluates one condition. A row without mass is spared all but its value."""

    condition: Model
    first: FirstStage
    recourse: Recourse
    last_hessian: dict[str, Array] = field(default_factory=dict)
    #: The oracle for which this one is a `rough` stand-in, if it is.
    exact: "Oracle | None" = None

    @cached_property
    def rough(self) -> "Oracle":
        """A quicker oracle that is right to a few digits only, or else this one."""
        return self

    @cached_property
    def has_levels(self) -> bool:
        """Whether ρ has a few densities only, so that its own form serves on merged scenarios."""
        condition, risk = self.condition, self.condition.risk
        if self.has_curved_tail:
            return True
        if risk.linear or not risk.piecewise_linear or condition.needs_refining:
            return False
        if not risk.law_invariant:
            return not condition.watched[condition.live].all()
        return len(np.unique(self._typical_densities)) <= settings.MOST_LEVELS

    @cached_property
    def has_curved_tail(self) -> bool:
        """Whether ρ bends within a tail that is short enough to be all singles, and is 0 beyond."""
        condition, risk = self.condition, self.condition.risk
        if risk.piecewise_linear or condition.needs_refining or not risk._kinked:
            return False
        short = len(condition.p) <= settings.MOST_CURVED_ROWS
        return short and risk.law_invariant and not self._typical_densities.all()

    @property
    def _typical_densities(self) -> Array:
        ranks = np.arange(10.0 * settings.MOST_LEVELS)
        return self.condition.risk.density(ranks, np.full(len(ranks), 1 / len(ranks)))

    @cached_property
    def constant_mass(self) -> Array:
        """The masses of a linear ρ."""
        return self.condition.p * self.condition.density(np.zeros(len(self.condition.p)))

    def respond(self, x: Array, rows: Any, point: Array) -> Response:
        """Return Q and its slopes for some rows, whose losses are `x`."""
        return self.recourse.on(rows).respond(x, self.first.amounts(point, rows))

    def values(self, point: Array) -> Array:
        """Return the system loss of each scenario; 0 where ρ does not depend on it."""
        first, recourse, watched = self.first, self.recourse, self.condition.watched
        blocks = self.condition.scan_where(
            watched, lambda x, rows: recourse.on(rows).values(x, first.amounts(point, rows))
        )
        system = np.zeros(len(watched))
        system[watched] = np.concatenate(blocks)
        return system

    def survey(self, point: Array, weights: Array) -> tuple[Array, Array]:
        """Return Q of the rows that have a weight, and Σ_s w_s ν_s for each row w of `weights`."""
        first, used = self.first, np.asarray(weights.any(axis=0))

        def block(x: Array, rows: slice | Indices) -> tuple[Array, Array]:
            response = self.respond(x, rows, point)
            return response.system, first.totals(weights[:, rows], response.nu, rows)

        system, slopes = np.zeros(len(used)), np.zeros((len(weights), first.size))
        if used.any():
            values, totals = zip(*self.condition.scan_where(used, block), strict=True)
            system[used] = np.concatenate(values)
            slopes += np.sum(totals, axis=0)
        return system, slopes

    @cached_property
    def keeps_slopes(self) -> bool:
        """Whether a table of ν is small enough to keep, and costs more to compute than to read."""
        scenarios, aggregation = self.condition.scenarios, self.condition.aggregation
        costly = not aggregation.separable or aggregation._corners(scenarios.shape[1]) is None
        small = scenarios.shape[0] * self.first.width <= settings.MOST_GATHERED
        return small and scenarios.in_memory and (costly or self.first.pooled)

    def evaluate(self, point: Array) -> "Evaluation":
        """Evaluate the condition. Where every row has a mass, the same pass gives the slopes."""
        risk, slope, kept = self.condition.risk, None, None
        if self.keeps_slopes:
            kept = Kept(self, point)
        if kept and (risk.linear or risk.strictly_increasing):
            system = kept.fill(self.condition.watched)
        elif risk.linear:
            system, (slope,) = self.survey(point, self.constant_mass[None, :])
        else:
            system = self.values(point)
        return self.rated(point, system, slope, kept)

    def rated(
        self, point: Array, system: Array, slope: Array | None, kept: "Kept | None"
    ) -> "Evaluation":
        """Return the evaluation that has these system losses."""
        excess = self.condition.rate(system) - self.condition.bound
        excess = excess if np.isfinite(excess) else np.inf
        return Evaluation(self, point, system, excess, slope, kept)


class Kept:
    """The table `nu` at one point, filled in as its rows are needed."""

    def __init__(self, oracle: Oracle, point: Array) -> None:
        self._oracle, self._point = oracle, point
        self._filled = np.zeros(len(oracle.condition.p), dtype=bool)
        self.nu = np.zeros((len(self._filled), oracle.first.width))

    def fill(self, wanted: Mask) -> Array:
        """Fill in the wanted rows, and return Q of those that were missing."""
        missing, system = wanted & ~self._filled, np.zeros(len(wanted))

        def block(x: Array, rows: Any) -> None:
            response = self._oracle.respond(x, rows, self._point)
            system[rows], self.nu[rows] = response.system, response.nu

        if missing.any():
            self._oracle.condition.scan_where(missing, block)
            self._filled |= missing
        return system

    def sole_slopes(self, wanted: Mask) -> Array | None:
        """Return a table with ξ of the wanted rows, if it is kept and there is no other slope."""
        return None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A condition at a point: each scenario's system loss, and the excess ρ - bound."""

    oracle: Oracle
    point: Array
    system: Array
    excess: float
    _slope: Array | None
    kept: Kept | None

    @cached_property
    def density(self) -> Array:
        """The density of ρ."""
        return self.oracle.condition.density(self.system)

    @cached_property
    def cut(self) -> Cut:
        """The cut that is exact here."""
        condition = self.oracle.condition
        mass = self.oracle.constant_mass if condition.risk.linear else condition.p * self.density
        return Cut(mass, float(mass @ self.system) - self.excess)

    @cached_property
    def slope(self) -> Array:
        """How much the excess falls with a unit of each amount."""
        if self._slope is not None:
            return self._slope
        return self.sums(self.cut.mass[None, :])[0]

    def at(self, point: Array) -> "Evaluation":
        """Return the same system losses and masses, with the slopes of a point nearby."""
        return replace(self, point=point, kept=None)

    def sums(self, weights: Array) -> Array:
        """Return Σ_s w_s ν_s for each row w of `weights`."""
        used = np.asarray(weights.any(axis=0))
        if self.kept is None or not used.any():
            return self.oracle.survey(self.point, weights)[1]
        self.kept.fill(used)
        rows = slice(None) if used.all() else np.flatnonzero(used)
        return self.oracle.first.totals(weights[:, rows], self.kept.nu[rows], rows)

    def nu(self, rows: Indices) -> Array:
        """Return ν of some rows, which are in rising order."""
        if self.kept is not None:
            self.kept.fill(np.bincount(rows, minlength=len(self.system)) > 0)
            return self.kept.nu[rows]
        if not rows.size:
            return np.zeros((0, self.oracle.first.width))
        return self.oracle.respond(self.oracle.condition.take(rows), rows, self.point).nu

    def sole_slopes(self, weights: Array) -> Array | None:
        """Return the `Kept.sole_slopes` of the rows that have a weight."""
        return self.kept.sole_slopes(weights != 0) if self.kept else None

    def about(self, point: Array) -> Array:
        """Return the system losses at another point; if it is not close, only roughly."""
        oracle = self.oracle
        if oracle.first.length(point - self.point) < settings.ROUGH_MOVE:
            return oracle.values(point)
        if oracle.recourse.by_simplex:
            return self.tangents(point, oracle.condition.watched)
        return oracle.rough.values(point)

    def tangents(self, point: Array, among: Mask) -> Array:
        """Return the system losses that the tangents of some rows foresee at another point."""
        rows, system = np.flatnonzero(among), self.system.copy()
        nu, moves = self.nu(rows), self.oracle.first.amounts(point - self.point, rows)
        system[rows] -= np.einsum("si,si->s", nu, np.broadcast_to(moves, nu.shape))
        return system

    @cached_property
    def scale(self) -> float:
        """How much the excess moves with a scale of every amount."""
        scales = self.oracle.first.scales
        return float(self.slope @ scales or scales.sum())

    @property
    def rounding(self) -> float:
        """The error of the excess that floating-point arithmetic explains."""
        noise = settings.PASS_NOISE if self.oracle.recourse.by_formula else settings.RESOLUTION
        return noise * self.scale + settings.ROUNDING * abs(self.oracle.condition.bound)
