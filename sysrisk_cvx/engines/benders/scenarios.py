"""The kinks of any Q, scenario by scenario: such a scenario brings its whole second stage along.

With z its residuals at the centre, w their move, and l the rise of its system loss,

    Q(centre) + l ≥ Λ(z + w)       in Λ's own cone form
    Σ_{i in g} w_i + Δ_g = 0       multiplier p ν
    the floors and caps on w       multipliers μ and κ,  so that  p ξ = p ν - μ + κ.

A kink on a segment shows in the second difference of ν, which a smooth Q keeps small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.kinks import Correction, Entries, SegmentKinks, StatedKinks
from sysrisk_cvx.engines.benders.problem import Problem
from sysrisk_cvx.engines.cones import Builder, Link, StandardForm, selector
from sysrisk_cvx.engines.model import lengths, positions, weighted
from sysrisk_cvx.engines.recourse import row_sizes


@dataclass(frozen=True, eq=False)
class ScenarioKinks(SegmentKinks):
    """A kink's number is its scenario's row."""

    def compiles(self, kinks: Indices) -> bool:
        return bool(kinks.size)

    @property
    def tilt(self) -> Array:
        """No direction is special, so that few kinks run parallel to it."""
        return np.random.default_rng(0).uniform(0.6, 1, self.problem.first.size)

    @property
    def budget(self) -> float:
        return settings.LEAST_SCENARIOS + settings.SCENARIOS_AN_AMOUNT * self.problem.first.size

    def between(
        self, start: Array, end: Array, anchor: Array, among: Mask, known: Indices, most: float
    ) -> Indices:
        """Rank the rows by the gap between chord and Q at the middle, which a near kink widens."""
        first, ones = self.problem.first, np.ones(self.problem.first.width)
        smooth = min(settings.SMOOTH_BEND * first.length(end - start), settings.MOST_SMOOTH_BEND)
        points = start, (start + end) / 2, end
        recourses = [each.recourse for each in self.problem.oracles if not each.recourse.smooth]

        def block(x: Array, rows: Any) -> Array:
            amounts = [first.amounts(point, rows) for point in points]
            scores = np.zeros(len(x))
            for recourse in (each.on(rows) for each in recourses):
                before, after = (recourse.respond(x, each) for each in amounts[::2])
                least = settings.LEAST_JUMP if recourse.by_formula else settings.PROGRAM_JUMP
                curved = not recourse.aggregation.piecewise_linear
                least = max(least, smooth) if curved else least
                jump, size = np.abs(after.nu - before.nu), np.maximum(before.nu, after.nu) @ ones
                found = np.flatnonzero(jump @ ones > least * size)
                if not found.size:
                    continue
                middle = recourse.on(found).respond(
                    x[found], amounts[1][found] if amounts[1].ndim > 1 else amounts[1]
                )
                second = np.abs(before.nu[found] - 2 * middle.nu + after.nu[found]) @ ones
                gap = before.system[found] - 2 * middle.system + after.system[found]
                nearness = gap / ((jump * np.abs(amounts[2] - amounts[0]))[found] @ ones)
                nearness = np.nan_to_num(nearness).clip(settings.LEAST_JUMP, 1)
                scores[found] += nearness * (second > least * size[found] if curved else 1)
            return scores

        among = among.copy()
        among[known] = False
        if not (among.any() and recourses):
            return known[:0]
        scores = np.concatenate(self.problem.model.scan_where(among, block))
        rows, scores = np.flatnonzero(among)[scores > 0], scores[scores > 0]
        return rows[smallest(-scores, most)]

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        return _StatedScenarios(self.problem, builder, moves, kinks, cells)


class _StatedScenarios(StatedKinks):
    def __init__(
        self,
        problem: Problem,
        builder: Builder,
        moves: Indices,
        rows: Indices,
        cells: Sequence[Cells],
    ) -> None:
        model, first, layout = problem.model, problem.first, problem.model.layout
        self.problem, self.exact = problem, rows
        self._x = model.take(rows)
        self._centre, self._moves = cells[0].centre.point, moves
        amounts = first.amounts(self._centre, rows)
        self.residuals = problem.oracles[0].recourse.residuals(self._x, amounts)
        self._owner = layout.group_of if first.pooled else np.arange(first.width)
        shared = layout.shares_budget & first.pooled

        aggregations = [condition.aggregation for condition in model.conditions]
        scales = first.scales[self._owner]
        length = np.where(shared, np.minimum(lengths(aggregations, first.unit), scales), scales)
        self.residual_columns = builder.variables(rows_of(length, len(rows)))
        self.lifts = state_forms(problem, builder, self, cells)

        self._budget = builder.equations(np.zeros((len(rows), first.width)))
        builder.put(self._budget[:, self._owner], self.residual_columns, -1.0)
        builder.put(self._budget, moves[first.coordinates(rows)], -1.0)
        self._limits = []
        for sign, limit in ((1.0, layout.lower), (-1.0, layout.upper)):
            held = np.flatnonzero(shared & np.isfinite(limit))
            slack = sign * ((self._x - self.residuals)[:, held] - limit[held])
            limit_rows = builder.inequalities(np.maximum(slack, 0))
            builder.put(limit_rows, self.residual_columns[:, held], sign)
            self._limits.append((sign, held, limit_rows))

    def entries(self, field: str, count: int) -> Entries:
        budget = self._budget if field == "nu" else self._budget[:, self._owner]
        image = selector(budget.ravel(), count)
        numbers = np.arange(budget.size).reshape(budget.shape)
        for sign, held, rows in self._limits if field == "xi" else ():
            places = numbers[:, held].ravel(), rows.ravel()
            image += sparse.csr_array((np.full(rows.size, -sign), places), image.shape)
        place, columns = np.divmod(numbers.ravel(), budget.shape[1])
        return Entries(self.exact[place], columns, numbers.ravel(), image)

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        first, rows = self.problem.first, self.exact
        p = self.problem.model.p[rows, None]
        amounts = first.amounts(first.clip(self._centre + values[self._moves]), rows)
        responses = [
            oracle.recourse.respond_least(self._x, amounts) for oracle in self.problem.oracles
        ]
        noise = settings.RESOLUTION * self.problem.limits.prices.max()
        tables = []
        for field in ("xi", "nu"):
            mass = self.entries(field, len(multipliers)).image @ multipliers
            mass = mass.reshape(len(rows), -1)
            pairs = zip(masses, responses, strict=True)
            expected = sum(weighted(m[rows], getattr(response, field)) for m, response in pairs)
            # Where they agree to the solver's resolution, the slopes are the sharper figure.
            tables.append(np.where(np.abs(mass - expected) <= noise, expected, mass) / p)

        def correct(xi: Array, nu: Array, block: Any) -> None:
            in_block, in_list = positions(rows, block, len(xi))
            xi[in_block], nu[in_block] = tables[0][in_list], tables[1][in_list]

        return correct


def state_forms(
    problem: Problem,
    builder: Builder,
    kinks: StatedKinks,
    cells: Sequence[Cells],
    reliefs: tuple[Indices, Array] | None = None,
) -> list[Lifts]:
    """Add each condition's Λ for the exact rows, and return the rises of their system losses.

    `reliefs` has the columns of the amounts that are taken off Λ, and their values at the centre.
    """
    rows, residuals, unit = kinks.exact, kinks.residuals, problem.first.unit
    # A form mixes the institutions, so its own variables need the size of the whole system.
    aggregations = [condition.aggregation for condition in problem.model.conditions]
    length = np.broadcast_to(lengths(aggregations, unit), residuals.shape[1])
    move, relief = cp.Variable(residuals.shape), 0.0
    z = residuals / unit + cp.multiply(rows_of(length / unit, len(rows)), move)
    links = {move: (kinks.residual_columns, rows_of(length, len(rows)))}
    if reliefs and reliefs[0].size:
        taken, scales = cp.Variable(len(reliefs[0])), problem.first.scales[reliefs[0]]
        links[taken], relief = (reliefs[0], scales), reliefs[1].sum() + scales @ taken
    constraints, lifts = [], []
    for own in cells:
        condition = own.centre.oracle.condition
        here = np.where(condition.watched[rows, None], residuals, 0)
        aggregation = condition.aggregation.on(rows)
        sizes = row_sizes(aggregation, here, length, unit)
        form = aggregation.form(z, unit, sizes)
        rise, columns = cp.Variable(len(rows)), builder.variables(np.ones(len(rows)))
        allowed = own.centre.system[rows] / sizes + relief * (1 / sizes) + rise
        constraints += [form.value <= allowed, *form.constraints]
        links[rise] = columns, np.ones(len(rows))
        shape = len(condition.p), len(rows)
        lifts.append(Lifts(sparse.csr_array((sizes, (rows, np.arange(len(rows)))), shape), columns))
    compiled = StandardForm(cp.Problem(cp.Minimize(0), constraints), list(links))
    builder.embed(compiled.data, [Link(compiled.columns(v), *to) for v, to in links.items()])
    return lifts
