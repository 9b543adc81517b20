"""From an optimal master to the answer: budgets, prices, and the tables of any block of rows.

A scenario's densities are its tangents' slopes at the centre times its masses, corrected by the
multipliers of its kinks. Optimal multipliers hold at every optimal point, so also at the one that
the tie rule has picked.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.roots import falling_root
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.injections import Injections
from sysrisk_cvx.engines.benders.master import Solution
from sysrisk_cvx.engines.benders.oracle import Evaluation
from sysrisk_cvx.engines.model import (
    Answer,
    InjectModel,
    Prices,
    Rows,
    per_probability,
    probability_densities,
)
from sysrisk_cvx.engines.recourse import Recourse

#: From the losses of some rows, and their numbers, to their ξ and ν.
_Tables = Callable[[Array, Any], tuple[Array, Array]]


class _Densities:
    """Gives ξ for a block of rows, and ν before it is scaled to a probability density."""

    def __init__(self, solution: Solution) -> None:
        master, problem = solution.master, solution.master.problem
        self.weights = tuple(per_probability(np.array(solution.masses).T, problem.model.p).T)
        self._recourses = [oracle.recourse for oracle in problem.oracles]
        self._kept = list(map(Evaluation.sole_slopes, master.centre.evaluations, self.weights))
        self._first, self._centre = problem.first, master.centre.point
        values = master.relaxation.values(solution.point)
        self._correct = master.kinks.correction(values, solution.duals, solution.masses)

    def __call__(self, x: Array, rows: Any) -> tuple[Array, Array]:
        amounts = self._first.amounts(self._centre, rows)
        (xi, nu), *others = (
            _weighted(recourse, x, amounts, weights[rows])
            if kept is None
            else (weights[rows, None] * kept[rows],) * 2
            for recourse, weights, kept in zip(
                self._recourses, self.weights, self._kept, strict=True
            )
        )
        for more_xi, more_nu in others:
            xi, nu = xi + more_xi, nu + more_nu
        self._correct(xi, nu, rows)
        return xi, nu


def _weighted(recourse: Recourse, x: Array, amounts: Array, weights: Array) -> tuple[Array, Array]:
    """Return ξ and ν of each row times its weight. A row without weight is not evaluated."""
    if weights.all():
        _, xi, nu = recourse.respond_least(x, amounts)
        scaled = weights[:, None] * xi
        return scaled, scaled if nu is xi else weights[:, None] * nu
    xi, nu = np.zeros(x.shape), np.zeros((len(x), amounts.shape[-1]))
    if (used := np.flatnonzero(weights)).size:
        own = amounts[used] if amounts.ndim > 1 else amounts
        xi[used], nu[used] = _weighted(recourse, x[used], own, weights[used])
    return xi, nu


def read_answer(solution: Solution, point: Array, injections: Injections) -> Answer:
    """Return the answer at an optimal point."""
    master, built = solution.master, solution.master.relaxation
    model, first = master.problem.model, master.problem.first
    layout, p = model.layout, model.p
    noise = settings.STATIONARY * master.problem.limits.prices.max()
    raw, prices = _Densities(solution), first_stage_prices(solution, noise)
    densities = _evened(solution, raw, prices) if first.pooled else raw

    def sums(x: Array, rows: slice) -> tuple[Any, ...]:
        xi, nu = densities(x, rows)
        exposure = p[rows] @ np.einsum("si,si->s", xi, x)
        if not first.pooled:
            return exposure, p[rows] @ nu, 0.0, 0.0
        gap = nu[:, layout.group_of] - xi  # a floor keeps ξ below ν, and a cap above it
        return exposure, p[rows] @ nu, p[rows] @ np.maximum(gap, 0), p[rows] @ np.minimum(gap, 0)

    exposure, means, *sides = (np.sum(part, axis=0) for part in zip(*model.scan(sums), strict=True))
    if first.pooled:
        prices = _of_members(model, prices, np.array(sides), noise)
    budget_densities = _scaling(solution, means, noise)

    def tables(x: Array, rows: Any) -> Rows:
        xi, nu = densities(x, rows)
        nu = budget_densities(nu, rows)
        nu = nu if p[rows].all() else nu * (p[rows] > 0)[:, None]
        return Rows(injections(x, rows, point), xi, nu)

    residual = np.abs(built.data.dual_residual(solution.point)).sum()
    answer = Answer(
        amounts=point,
        budgets=first.budgets(point),
        prices=prices,
        rows=tables,
        weights=raw.weights,
        penalty=exposure - built.lagrangian(solution.point),
        dual_error=float(residual * built.cost_size / master.zoom),
        unit=first.unit,
        scales=master.centre.scales / len(layout.lower),
        method="decomposition",
        solver="CLARABEL",
    )
    recourse = injections.recourse
    if recourse.quick_splits or (recourse.by_formula and not model.scenarios.in_memory):
        return answer
    whole = Rows(*map(np.vstack, zip(*model.scan(tables), strict=True)))  # too costly to repeat
    return replace(answer, rows=whole.part)


def first_stage_prices(solution: Solution, noise: float) -> Prices:
    """Return the prices of the limits on the amounts, summed over the states."""
    limits, first, duals = solution.master.limits, solution.master.problem.first, solution.duals
    sides = np.zeros((2, first.size))
    sides[0, np.isfinite(first.lower)] = duals[limits.lower]
    sides[1, np.isfinite(first.upper)] = duals[limits.upper]
    sides = sides.reshape(2, first.count, -1).sum(axis=1)
    sides[sides <= noise] = 0
    own = enumerate(limits.constraints)
    constraints = {k: -duals[rows] * factors for k, (rows, factors) in own if rows.size}
    return Prices(-solution.multipliers, sides[0], -sides[1], constraints)


def _evened(solution: Solution, densities: _Densities, prices: Prices) -> _Tables:
    """Return the densities with the tie rule's ν for each pool that is wholly at its limits.

    At its floors, any ν above the members' ξ will do whose mean is the price of the budget. The
    least has the surplus where ξ is lowest, like water. At its caps, it is the other way round.
    """
    model, first = solution.master.problem.model, solution.master.problem.first
    layout, p, point = model.layout, model.p, solution.amounts
    extra = prices.lower + prices.upper
    signs = np.where(point <= first.lower, 1, np.where(point >= first.upper, -1, np.sign(extra)))
    limited = np.flatnonzero(signs * (layout.sizes > 1)).tolist()
    if not limited:
        return densities

    def bound(xi: Array, g: int) -> Array:
        members = layout.groups[g][(layout.lower < layout.upper)[layout.groups[g]]]
        return np.max(signs[g] * xi[:, members], axis=1, initial=-np.inf)

    def columns(x: Array, rows: slice) -> Array:
        xi, nu = densities(x, rows)
        return np.column_stack([nu[:, limited], *(bound(xi, g) for g in limited)])

    raw, bounds = np.split(model.collect(columns, 2 * len(limited)), 2, axis=1)
    means = signs[limited] * (p @ raw + extra[limited])
    levels = [water_level(own, p, mean) for own, mean in zip(bounds.T, means, strict=True)]

    def evened(x: Array, rows: Any) -> tuple[Array, Array]:
        xi, nu = densities(x, rows)
        for g, level in zip(limited, levels, strict=True):
            nu[:, g] = signs[g] * np.maximum(bound(xi, g), level)
        return xi, nu

    return evened


def water_level(values: Array, p: Array, mean: float) -> float:
    """Return the level to which the lowest values must rise for all to have this mean."""

    def unspent(level: float) -> float:
        return float(mean - p @ np.maximum(values, level))

    level = falling_root(unspent, mean, abs(mean) or 1.0, settings.ROUNDING)
    return -np.inf if level is None else level


def _of_members(model: InjectModel, prices: Prices, gaps: Array, noise: float) -> Prices:
    """Turn the prices of the budgets' ranges into those of the members' floors and caps."""
    layout = model.layout
    gaps = np.where(np.isfinite([layout.lower, layout.upper]) & (np.abs(gaps) > noise), gaps, 0)
    alone = prices.lower[layout.group_of], prices.upper[layout.group_of]
    lower, upper = np.where(layout.shares_budget, gaps, alone)
    return prices._replace(lower=lower, upper=upper)


def _scaling(solution: Solution, means: Array, noise: float) -> Callable[[Array, Any], Array]:
    """Return the function from the ν of some rows to the budgets' probability densities there."""
    model, first = solution.master.problem.model, solution.master.problem.first
    if first.pooled:
        return lambda nu, rows: probability_densities(nu, means, noise)
    if model.layout.deterministic:
        order = np.concatenate(model.layout.groups)
        columns = slice(None) if np.all(np.diff(order) == 1) else order
        return lambda nu, rows: probability_densities(nu[:, columns], means[columns], noise)
    mass, states = solution.duals[solution.master.limits.budget], model.states
    by_state = probability_densities(per_probability(mass, model.state_weights), mass.sum(0), noise)
    alone = model.layout.sizes == 1
    columns = np.array([group[0] for group in model.layout.groups])[alone]

    def densities(xi: Array, rows: Any) -> Array:
        nu = by_state[states[rows]]
        nu[:, alone] = probability_densities(xi[:, columns], means[columns], noise)
        return nu

    return densities
