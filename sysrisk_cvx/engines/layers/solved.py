"""Solve the cone program of a model with layers, apply the tie rules, and read the answer.

injections:   the least E‖X - Y‖², then the least Σ_k E‖Y_k‖², then the least amounts
multipliers:  the least mean squares of what each budget is worth, of its ν, of ξ, then prices
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.allocation.scheme import picked
from sysrisk_cvx.engines import settings, ties, trace
from sysrisk_cvx.engines.cones import (
    Face,
    Point,
    Solver,
    StandardForm,
    diagonal,
    dual_face,
    has_price,
    polish,
    primal_face,
    selector,
)
from sysrisk_cvx.engines.conic import refined_model
from sysrisk_cvx.engines.conic.reading import frame_of_answer
from sysrisk_cvx.engines.layers.conflicts import refuse_conflict, refuse_unbounded
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.layers.program import Stated, stated
from sysrisk_cvx.engines.model import (
    FirstStage,
    LayeredAnswer,
    Prices,
    per_probability,
    snapped,
)
from sysrisk_cvx.engines.recourse import shared_out
from sysrisk_cvx.errors import NumericalError


def optimise(part: Part, first: FirstStage, start: Array | None, solver: Solver) -> "Solved":
    """Return an optimum of the part, polished to full accuracy."""
    for _ in range(settings.MOST_REFINEMENTS):
        program = stated(part, first, start)
        form = StandardForm(program.program.problem, list(program.program._scaled.values()))
        point = solver.solve(form.data)
        if point.status == "infeasible":
            refuse_conflict(part, first)
        elif point.status == "unbounded":
            refuse_unbounded(part, program, program.sizes * form.value_of(point, program.variable))
        if point.status in ("infeasible", "unbounded"):
            raise NumericalError(f"wrongly found {point.status}")
        point, error = polish(form.data, point)
        note = f"{len(part.rows):,} scenarios, KKT error {error:.0e}"
        trace.current().iteration("conic", form.dual_value(point)[0], note)
        solved = Solved(part, first, solver, program, form, point)
        if error > settings.USABLE_ERROR:
            if start is not None and first.length(solved.amounts - start) < 1:
                raise NumericalError(f"optimal only to {error:.0e}")
            start = np.nan_to_num(solved.amounts)  # a better guess may give better scales
        elif not solved.refine():
            return solved
    raise NumericalError("the program could not be solved accurately")


@dataclass(frozen=True, eq=False)
class Solved:
    """A part's program with a solver's point: an `Optimum`."""

    part: Part
    first: FirstStage
    solver: Solver
    stated: Stated
    form: StandardForm
    point: Point

    @cached_property
    def _v(self) -> ties.Affine:
        """The amounts and payouts, as functions of the solver's x."""
        columns = selector(self.form.columns(self.stated.variable), len(self.point.x))
        return ties.Affine(diagonal(self.stated.sizes) @ columns, self.stated.origin)

    def _of_v(self, matrix: sparse.csr_array) -> ties.Affine:
        return ties.Affine(matrix @ self._v.image, matrix @ self._v.offset)

    @cached_property
    def amounts(self) -> Array:
        """The first-stage amounts."""
        layout, near = self.part.model.layout, settings.ON_A_LIMIT * self.first.scales
        return snapped(
            self._v.at(self.point.x)[: self.first.size], layout.lower, layout.upper, near
        )

    @cached_property
    def payouts(self) -> list[Array]:
        """Each pool's payouts in the paid rows."""
        paid, found = self.part.paid, self.stated.statement.payouts(self._v.at(self.point.x))
        near = settings.ON_A_LIMIT * self.first.unit
        rooms = paid.layers.rooms(paid.x, self.amounts)
        return [snapped(table, *room, near) for table, room in zip(found, rooms, strict=True)]

    @cached_property
    def injections(self) -> Array:
        """Y of the reduced model's rows."""
        paid = self.part.paid
        total = paid.layers.paid(len(paid.p), self.amounts, self.payouts)
        return total[self.part.rows] if self.part.all_paid else total

    @property
    def systems(self) -> list[Array]:
        """For each condition, the system loss of each of the reduced model's rows."""
        model, relief = self.part.model, self.part.model.layers.relief(self.amounts)
        return [c.aggregation.value(model.x - self.injections) - relief for c in model.conditions]

    @cached_property
    def weights(self) -> tuple[Array, ...]:
        """For each condition, its price times the density of its ρ in the reduced model's rows."""
        model, named = self.part.model, self.stated.program.constraints
        rows = (named["aggregation" + c.name.removeprefix("acceptance")] for c in model.conditions)
        masses = (self._denoised(self.form.multiplier(self.point, row)) for row in rows)
        return tuple(np.maximum(mass, 0) / model.p for mass in masses)

    @property
    def counted(self) -> Mask:
        """Which of those rows have a mass."""
        return np.any(self.weights, axis=0)

    def refine(self) -> bool:
        """Give the part closer forms of ρ, if they are not exact here; return whether it did."""
        part = self.part
        finer = refined_model(part.model, self.injections)
        part.model = finer or part.model
        return finer is not None

    def answer(self) -> LayeredAnswer:
        """Apply the tie rules, and return the tables and the prices."""
        x, unsettled, by_formula = self._nearest()
        solved = replace(self, point=Point(x, self.least_multipliers()))
        if solved.refine():
            return optimise(self.part, self.first, self.amounts, self.solver).answer()
        return replace(solved._read(by_formula), unsettled=tuple(unsettled))

    # ---- Other optimal points

    def faces(self) -> tuple[Face, Face]:
        """Return the optimal x, and the optimal z, around the point."""
        around = self.form.data, self.point, self._typical
        return primal_face(*around).reduced(), dual_face(*around).reduced()

    def answer_at(self, x: Array, z: Array) -> LayeredAnswer:
        """Return the answer for the whole table at a point of the `faces`, without tie rules."""
        moved = replace(self, point=Point(x, z))
        return self.part.lifted(moved._read(by_formula=False))

    def slopes_in_x(self, slopes: Array) -> Array:
        """Turn slopes in v, the amounts and payouts of the `Statement`, into slopes in x."""
        return self._v.image.T @ slopes

    def slopes_in_z(self, slopes: Array) -> Array:
        """Turn slopes in the masses p ν, by paid row and pool, into slopes in z."""
        weights = np.zeros(len(self.point.z))
        rows = self._rows[self.stated.statement.budget_rows]
        weights[rows] = slopes * (self.part.paid.p > 0)[:, None]
        return weights * self.form.cost_size / self.form.row_sizes

    @property
    def _typical(self) -> float:
        """The multiplier of a row that binds."""
        return 1 / len(self.part.rows)

    # ---- The tie rules

    def _nearest(self) -> tuple[Array, Indices, bool]:
        """Return x, the amounts that stay unsettled, and whether the payouts are left to share."""
        paid, statement, scheme = self.part.paid, self.stated.statement, self.part.paid.layers
        hidden = self.part.model.hidden
        shown = np.repeat(paid.p >= 0 if hidden is None else ~hidden.rows, scheme.width)
        p = np.repeat(paid.p, scheme.width)[shown]
        totals = self._of_v(statement.totals[shown])
        residuals = totals._replace(offset=totals.offset - paid.x.ravel()[shown])
        amounts = self._of_v(selector(np.arange(scheme.size), statement.size))
        terms, scales = ties.Terms(residuals, p, amounts), self.first.scales
        if hidden is not None:
            places = np.append(np.arange(scheme.size), statement.left)
            given = self._of_v(selector(places, statement.size))
            terms = ties.Terms(residuals, p, given, [hidden.distance])
            scales = np.append(scales, np.full(len(statement.left), self.first.unit))
        face = primal_face(self.form.data, self.point, self._typical).reduced()
        if hidden is not None and self.part.allowance is not None:
            # Newton steps are short where the sleepers have little, so the first is from a guess.
            guess = ties.quadratic(terms.others, np.append(self.amounts, self.part.allowance))
            face = ties.nearest_optimum(face, terms._replace(others=[guess]))
        face = ties.nearest_optimum(face, terms)
        free = ties.free_amounts(face, terms, scales)
        if hidden is not None or not (free.size or scheme.couples_scenarios):
            return face.vector, free, True

        layers = range(len(scheme.layers))
        parts = self._of_v(sparse.vstack([statement.paid_by(k) for k in layers], format="csr"))
        face = ties.same_distance(face, terms)
        face = ties.nearest_optimum(face, ties.Terms(parts, np.tile(p, len(layers)), amounts))
        weights = scheme.unit_costs**2 * (np.arange(scheme.size) != scheme.excess)
        face = face.holding(parts.image).reduced()
        return face.nearest(amounts.image, -amounts.offset, weights).vector, free[:0], False

    @cached_property
    def _rows(self) -> Indices:
        """Where each row of the statement stands in the solver's data."""
        named, equal = self.stated.program.constraints, self.stated.statement.equal
        rows = np.zeros(len(equal), dtype=np.intp)
        for name, chosen in (("spending", equal), ("payouts", ~equal)):
            if name in named:
                rows[chosen] = self.form.rows(named[name])
        return rows

    def least_multipliers(self) -> Array:
        """Return the optimal z that the tie rule picks."""
        form, program, statement = self.form, self.stated.program, self.stated.statement
        pools, paid = statement.scheme.pools, self.part.paid
        unscaled = diagonal(1 / form.row_sizes)

        def stage(image: sparse.csr_array, p: Array) -> Callable[[Face], ties.Masses]:
            return lambda face: ties.Masses(ties.Affine(image, np.zeros(len(p))), p)

        by_pool, own = np.repeat(paid.p, len(pools)), unscaled[self._rows]
        stages = [stage(statement.marginals() @ own, by_pool)]
        if statement.share_rows:
            stages.append(stage(own[statement.budget_rows.ravel()], by_pool))
        residual = form.rows(program.constraints["residual"]).ravel()
        stages.append(stage(unscaled[residual], self.part.model.p[np.nonzero(program._stated)[0]]))

        conditions = [form.rows(program.constraints[c.name]) for c in self.part.model.conditions]
        limits = [form.rows(c) for c in self.stated.limits if has_price(c)]
        limits += [self._rows[rows[rows >= 0]] for rows in statement.expected_rows.values()]
        shares = [self._rows[rows[rows >= 0]] for rows in statement.share_rows.values()]
        in_turn = conditions, limits, shares
        prices = [unscaled[np.concatenate(rows, axis=None)] for rows in in_turn if rows]
        return ties.least_multipliers(form.data, self.point, self._typical, stages, lambda: prices)

    # ---- Reading

    @property
    def _noise(self) -> float:
        return settings.RESOLUTION * self.form.cost_size / self.stated.frame.unit

    def _denoised(self, mass: Array) -> Array:
        return np.where(np.abs(mass) > self._noise * self.part.paid.p.max(), mass, 0)

    def _read(self, by_formula: bool) -> LayeredAnswer:
        form, point, part, program = self.form, self.point, self.part, self.stated.program
        statement, paid, frame = self.stated.statement, part.paid, self.stated.frame
        model, named = part.model.relieved(self.amounts), program.constraints
        noise, denoised = self._noise, self._denoised
        prices = self._prices(noise)

        mass = np.zeros(model.x.shape)
        mass[program._stated] = form.multiplier(point, named["residual"]).ravel()
        pairs = zip(prices.acceptance, model.conditions, strict=True)
        slopes = sum(-price * c.slopes(model.x - self.injections) for price, c in pairs)
        # Where they agree to the solver's resolution, the slopes are the sharper figure.
        expected = model.p[:, None] * slopes
        agree = np.abs(mass - expected) <= noise * np.sqrt(paid.p.max())
        whole = np.zeros(paid.x.shape)
        whole[part.rows if part.all_paid else slice(None)] = np.where(
            agree, expected, denoised(mass)
        )

        multipliers = denoised((point.z * form.cost_size / form.row_sizes)[self._rows])
        masses = statement.duals(whole, multipliers)
        for k in self.stated.own:
            masses.tolls[k] = denoised(form.multiplier(point, named[f"copy[{k}]"])).reshape(
                whole.shape
            )
        duals = masses.mapped(lambda table: per_probability(table, paid.p))

        payouts = self._shared_out() if by_formula else self.payouts
        value, dual_error = form.dual_value(point)
        found = frame_of_answer(model, self.injections, frame)
        return LayeredAnswer(
            amounts=self.amounts,
            prices=prices,
            payouts=lambda x, rows: [table[rows] for table in payouts],
            duals=lambda x, rows: duals.mapped(lambda table: table[rows]),
            weights=self.weights,
            dual_value=value,
            dual_error=dual_error,
            unit=found.unit,
            scales=found.scales,
            steps=self.first.scales,
            method="conic",
            solver=self.solver.name,
            expected={k: picked(multipliers, rows) for k, rows in statement.expected_rows.items()},
            constraints={k: self._priced(own) for k, own in self.stated.own.items()},
        )

    def _shared_out(self) -> list[Array]:
        """Return the payouts with the same totals that the second tie rule picks."""
        paid, amounts = self.part.paid, self.amounts
        total = paid.layers.paid(len(paid.p), amounts, self.payouts)
        return shared_out(paid.layers, paid.x, amounts, paid.x - total, self.first.unit)

    def _prices(self, noise: float) -> Prices:
        form, point, named = self.form, self.point, self.stated.program.constraints
        model, frame = self.part.model, self.stated.frame
        multipliers = np.array([form.multiplier(point, named[c.name]) for c in model.conditions])
        acceptance = np.where(multipliers * frame.scales / frame.unit > noise, -multipliers, 0.0)
        sides = np.zeros((2, self.first.size))
        for prices, name in zip(sides, ("lower", "upper"), strict=True):
            if name in named:
                prices[np.isfinite(getattr(model.layout, name))] = form.multiplier(
                    point, named[name]
                )
        sides[sides * self.stated.sizes[: self.first.size] <= 10 * noise * frame.unit] = 0
        return Prices(acceptance, sides[0], -sides[1], self._priced(self.stated.first_stage))

    def _priced(self, constraints: list[Any]) -> dict[int, Array]:
        own = enumerate(constraints)
        return {k: -self.form.multiplier(self.point, c) for k, c in own if has_price(c)}
