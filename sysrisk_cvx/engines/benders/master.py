"""The master program, in the move Δ from a centre.

    minimise    cost(centre + Δ) + ½ Δᵀ H Δ + ½ vᵀ M v
    subject to  the limits,  each condition on its cells,  the kinks of the core,
                |Δ - v| ≤ radius.

The constraints are a relaxation of the true problem. H is the smooth curvature. The proximal term
stands for the kinks that the core lacks: it is 0 within the radius, where the core has them all.
If neither quadratic term has a slope at the solution, the multipliers give a true lower bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Cells
from sysrisk_cvx.engines.benders.curvature import Metric, smooth_hessian
from sysrisk_cvx.engines.benders.kinks import Kinks, StatedKinks
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import (
    Builder,
    Point,
    dual_face,
    dual_feasible,
    null_directions,
    sharpened,
    solve_accurately,
)
from sysrisk_cvx.engines.model import diagnosis, snapped
from sysrisk_cvx.errors import NumericalError


class Proximal(NamedTuple):
    """The metric M, the radius in scales, and the length of the step that is expected."""

    metric: Metric
    radius: float
    step: float


class Master:
    """A master program. With the scenarios' `masses` it has the curvature H, else none.

    Attributes
    ----------
    relaxation
        The program without its two quadratic terms.
    """

    def __init__(
        self,
        problem: Problem,
        centre: Iterate,
        cells: Sequence[Cells],
        proximal: Proximal,
        core: tuple[Kinks, Indices] | None = None,
        masses: Sequence[Array] | None = None,
    ) -> None:
        self.problem, self.centre, self.cells = problem, centre, cells
        scales = problem.first.scales
        core = core if core and core[1].size else None
        compiled = problem.limits.compiled or (core and core[0].compiles(core[1]))
        compiled = compiled or any(own.offsets is None for own in cells)
        # Small moves are magnified, so that the solver's tolerance is relative to them.
        self.zoom = max(proximal.step, proximal.radius, 1.0 if compiled else settings.LEAST_ZOOM)

        builder = Builder()
        self.moves = builder.variables(self.zoom * scales)
        self.limits = problem.limits.state(builder, self.moves, centre.point, self.zoom)
        self.kinks = StatedKinks(problem)
        if core:
            self.kinks = core[0].state(builder, self.moves, core[1], cells, self.zoom)
        self.slopes = [own.slopes(self.kinks.exact) for own in cells]
        parts = zip(cells, self.slopes, self.kinks.lifts, strict=True)
        self.rows = [
            own.state(builder, self.moves, slopes, lifts, self.zoom) for own, slopes, lifts in parts
        ]
        self.excursions = self._state_radius(builder, proximal.radius * scales)
        self.relaxation = builder.build(self.zoom * np.max(problem.limits.prices * scales))

        quadratic = self.relaxation.data.P + self._scaled(self.excursions, proximal.metric)
        self.hessian = None
        if masses is not None:
            sizes = self.relaxation.column_sizes
            curvature = smooth_hessian(problem, centre, masses, self.kinks, self.moves, sizes)
            self.hessian = self._scaled(*curvature)
            quadratic += self.hessian
        self.data = replace(self.relaxation.data, P=quadratic)

    def _scaled(self, columns: Indices, matrix: Metric) -> sparse.csr_array:
        """Return a quadratic term in these columns, as the solver gets it."""
        sizes, count = self.relaxation.column_sizes[columns], len(self.relaxation.column_sizes)
        first, second = matrix.nonzero()
        entries = matrix[first, second] if first.size else np.zeros(0)
        values = entries * sizes[first] * sizes[second] / self.relaxation.cost_size
        return sparse.csr_array((values, (columns[first], columns[second])), (count, count))

    def solve(self) -> "Solution":
        """Return the solution. If the relaxation has none, then the user's limits conflict."""

        def enough(point: Point) -> float:
            return settings.ROUGH_MASTER * Solution(self, point).dual_residual ** 2

        try:
            point = solve_accurately(self.data, settings.MASTER_ERROR, relaxed=True, enough=enough)
            return Solution(self, point)
        except NumericalError:
            first = self.problem.first
            # A solver's proof of infeasibility reaches only so far from the centre.
            near = first.length(self.centre.point - first.typical) < settings.DIVERGED
            if self.problem.limits.compiled and self._is_relaxation and near:
                self._refuse_conflict()
            raise

    def amounts(self, x: Array) -> Array:
        """Return the point of a scaled x, with amounts that are at a limit exactly on it."""
        first = self.problem.first
        point = self.centre.point + self.zoom * first.scales * x[self.moves]
        near = settings.AT_A_LIMIT * min(self.zoom, 1) * first.scales
        return snapped(point, first.lower, first.upper, near)

    @property
    def _is_relaxation(self) -> bool:
        """Whether the model is below the truth everywhere; hinges of a curved Λ need not be."""
        straight = all(c.aggregation.piecewise_linear for c in self.problem.model.conditions)
        return straight or self.kinks.exact.size > 0 or not self.kinks.lifts[0].columns.size

    def _state_radius(self, builder: Builder, radii: Array) -> Indices:
        """Return the columns of v."""
        if not radii.any():
            return self.moves
        excursions = builder.variables(self.zoom * self.problem.first.scales)
        for sign in (1.0, -1.0):
            rows = builder.inequalities(radii)
            builder.put(rows, self.moves, sign)
            builder.put(rows, excursions, -sign)
        return excursions

    def _refuse_conflict(self) -> None:
        built, limits = self.relaxation, self.limits
        rises, named = np.zeros(len(built.places)), {}
        conditions = zip(self.problem.model.conditions, self.rows, self.centre.scales, strict=True)
        for condition, rows, scale in conditions:
            named[condition.name] = built.places[rows.bound]
            sizes = built.multiplier_sizes[rows.bound] / built.cost_size
            rises[built.places[rows.bound]] = scale * rows.factor * sizes
        for name, side in {"lower": limits.lower, "upper": limits.upper}.items():
            if side.size:
                named[name] = built.places[side]
        for k, own in enumerate(limits.constraints):
            named[f"constraints[{k}]"] = built.places[own.rows.ravel()]
        diagnosis.refuse_conflict(built.data, named, rises)


@dataclass(frozen=True, eq=False)
class Solution:
    """A master with its primal and dual solution."""

    master: Master
    point: Point

    @cached_property
    def amounts(self) -> Array:
        """The trial point."""
        return self.master.amounts(self.point.x)

    @cached_property
    def duals(self) -> Array:
        """The multiplier of each row of the builder."""
        return self.master.relaxation.multipliers(self.point)

    @cached_property
    def multipliers(self) -> Array:
        """λ of each condition; 0 where it is the solver's noise."""
        master = self.master
        found = np.array([self.duals[rows.bound].sum() * rows.factor for rows in master.rows])
        return found * master.problem.is_priced(master.centre, found)

    @cached_property
    def cell_masses(self) -> list[Array]:
        """The multipliers of each condition's cells, cleared of the solver's noise."""
        master, found = self.master, []
        has_lifts = any(lifts.columns.size for lifts in master.kinks.lifts)
        least_steepness = 1.0 if has_lifts else settings.ROUNDING  # lifts matter on a flat cell too
        parts = zip(master.cells, master.slopes, master.rows, self.multipliers, strict=True)
        for cells, slopes, rows, multiplier in parts:
            mass = np.maximum(self.duals[rows.cells], 0) * (multiplier > 0)
            steepness = slopes @ master.problem.first.scales / cells.centre.scale
            noise = settings.RESOLUTION * multiplier / np.maximum(steepness, least_steepness)
            expected = 0.0
            if cells.offsets is not None:
                noise = np.minimum(noise, settings.RESOLUTION * multiplier)
            else:
                expected = multiplier * cells.totals(cells.centre.cut.mass, weighted=False)
            found.append(
                np.where(np.abs(mass - expected) <= noise, expected, mass * (mass > noise))
            )
        return found

    @cached_property
    def masses(self) -> list[Array]:
        """For each condition, λ times the mass that ρ gives to each scenario."""
        pairs = zip(self.master.cells, self.cell_masses, strict=True)
        return [cells.masses(multipliers) for cells, multipliers in pairs]

    @property
    def counted(self) -> Mask:
        """The scenarios that have a mass."""
        return np.any(self.masses, axis=0)

    @cached_property
    def dual_residuals(self) -> Array:
        """The slope that the quadratic terms leave in each column, relative to its price."""
        return self._relative(self.master.relaxation.data.dual_residual(self.point))

    @property
    def bend(self) -> float:
        """How far the slopes at the solution are from the tangents' at the centre, by H."""
        hessian = self.master.hessian
        return 0.0 if hessian is None else float(self._relative(hessian @ self.point.x).max())

    def _relative(self, slopes: Array) -> Array:
        master, problem = self.master, self.master.problem
        residual = np.abs(slopes) * master.relaxation.cost_size / master.zoom
        costs = np.full(len(residual), problem.size)
        own = problem.limits.prices * problem.first.scales
        costs[master.moves] = np.maximum(own, settings.SMALL_AMOUNT * problem.size)
        costs[master.excursions] = costs[master.moves]
        return residual / costs

    @property
    def amount_residuals(self) -> Array:
        """The `dual_residuals` of each amount."""
        slopes = self.dual_residuals
        return np.maximum(slopes[self.master.moves], slopes[self.master.excursions])

    @property
    def dual_residual(self) -> float:
        """The largest of the `dual_residuals`."""
        return float(self.dual_residuals.max())

    def free_move(self) -> Array:
        """Return a random direction in which the multipliers can move and stay optimal."""
        built = self.master.relaxation
        face = dual_face(built.data, self.point, self.typical).reduced()
        move = face.basis @ null_directions(face.equations, 1)[:, 0]
        return built.multipliers(self.point._replace(z=move))

    def sharpened(self) -> "Solution":
        """Return the solution in which each inequality has either no slack or no multiplier."""
        return Solution(self.master, sharpened(self.master.data, self.point, relaxed=True)[0])

    def cleared(self) -> "Solution":
        """Return the solution without the dual residual that the solver's rounding explains."""
        if self.dual_residual <= settings.STATIONARY / 10:
            return self
        master, data = self.master, self.master.relaxation.data
        cleared = Solution(master, dual_feasible(data, self.point))
        gap = (cleared.point.z - self.point.z) @ data.slack(self.point) * master.zoom
        is_better = cleared.dual_residual < self.dual_residual and gap <= settings.CANCELLATION
        return cleared if is_better else self

    @cached_property
    def typical(self) -> Array:
        """The size of each row's scaled multiplier where that row binds."""
        built, kinks = self.master.relaxation, self.master.kinks
        stated = sum(len(own.singles) for own in self.master.cells) + len(kinks.exact)
        count = max(int(np.count_nonzero(self.counted)), stated, 1)
        typical = np.full(len(built.places), max(1 / count, settings.LEAST_TYPICAL))
        # For an institution a million times smaller than the rest, they are below resolution.
        rows, multipliers = kinks.binding(built.values(self.point), self.masses)
        scaled = multipliers / built.multiplier_sizes[rows]
        places = built.places[rows[scaled > 0]]
        typical[places] = np.minimum(typical[places], scaled[scaled > 0])
        return typical
