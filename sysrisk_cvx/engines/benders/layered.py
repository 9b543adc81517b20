"""From an optimal master to the answer of a model with layers.

A scenario with a mass gets the best split, and any other the one nearest to its losses. Where that
would lift it into the tail, and no formula gives the next best, a cone program has to take over.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.scheme import Duals
from sysrisk_cvx.engines import settings, ties
from sysrisk_cvx.engines.benders import densities
from sysrisk_cvx.engines.benders.face import (
    distance_terms,
    nearest_optimum,
    optimal_moves,
    stays_near,
)
from sysrisk_cvx.engines.benders.injections import ceiling_of, margin
from sysrisk_cvx.engines.benders.master import Solution
from sysrisk_cvx.engines.benders.oracle import Evaluation
from sysrisk_cvx.engines.benders.problem import Iterate
from sysrisk_cvx.engines.benders.reading import first_stage_prices, water_level
from sysrisk_cvx.engines.benders.search import Search
from sysrisk_cvx.engines.model import InjectModel, LayeredAnswer, Prices, per_probability, positions
from sysrisk_cvx.engines.recourse import ByFilling, Payouts
from sysrisk_cvx.errors import NumericalError


def layered_answer(search: Search, solution: Solution, trial: Iterate) -> LayeredAnswer | None:
    """Apply the tie rules to an optimum; None if the core had to grow."""
    payouts, face = _payouts(solution, trial), optimal_moves(solution)
    model, first = search.problem.model, search.problem.first
    final, unsettled = trial, np.zeros(0, dtype=np.intp)
    if face is not None:
        terms = distance_terms(solution, partial(payouts.distance, model, first))
        found = nearest_optimum(search, solution, face, terms)
        if found is None or not stays_near(search, trial, found[0]):
            return None
        final, face = found
        unsettled = ties.free_amounts(face, terms, first.scales)
    if any(margin(each, _systems(payouts, each)) <= 0 for each in final.evaluations):
        payouts, crowded = _below_the_ceiling(payouts, final)
        if face is not None and search.hold_scenarios(crowded):
            return None  # their distance is not that of the nearest split

    solution = _least_multipliers(solution)
    master, built, point = solution.master, solution.master.relaxation, final.point
    weights = tuple(per_probability(np.array(solution.masses).T, model.p).T)
    noise = settings.STATIONARY * master.problem.limits.prices.max()
    residual = np.abs(built.data.dual_residual(solution.point)).sum()
    prices, duals = first_stage_prices(solution, noise), _Duals(solution, weights)
    return LayeredAnswer(
        amounts=point,
        prices=duals.take_over(model, prices),
        payouts=lambda x, rows: payouts.by_pool(x, rows, point),
        duals=duals,
        weights=weights,
        dual_value=built.lagrangian(solution.point),
        dual_error=float(residual * built.cost_size / master.zoom),
        unit=first.unit,
        scales=master.centre.scales / first.size,
        steps=first.scales,
        method="decomposition",
        solver="CLARABEL",
        unsettled=tuple(unsettled),
    )


def _payouts(solution: Solution, optimum: Iterate) -> Payouts:
    problem = solution.master.problem
    payouts = Payouts(problem.model.layers, problem.first.unit)
    for evaluation, mass in zip(optimum.evaluations, solution.masses, strict=True):
        recourse = evaluation.oracle.recourse
        assert isinstance(recourse, ByFilling)
        if recourse.aggregation.strictly_increasing or recourse.by_priority:
            greedy = (mass > 0) | (mass.any() & (evaluation.cut.mass > 0))
            greedy = greedy if payouts.greedy is None else greedy | payouts.greedy
            payouts = Payouts(payouts.scheme, payouts.unit, greedy, recourse)
    return payouts


def _below_the_ceiling(payouts: Payouts, optimum: Iterate) -> tuple[Payouts, Indices]:
    """Return the rule with better splits in the rows that the nearest would lift into the tail."""
    best, *others = optimum.evaluations
    condition, recourse = best.oracle.condition, best.oracle.recourse
    separate = condition.risk.law_invariant or best.oracle.has_levels
    greedy = payouts.greedy
    assert isinstance(recourse, ByFilling)
    if others or not (recourse.has_ceilings and separate) or greedy is None or not greedy.any():
        raise NumericalError("the tie rule couples the scenarios")
    system, near = _systems(payouts, best), settings.AT_A_LIMIT * recourse.unit
    ceiling = ceiling_of(best, system, ~greedy)
    over = ~greedy & condition.watched & (system > ceiling + settings.CANCELLATION * recourse.unit)
    rows = np.flatnonzero(over & (best.system < ceiling - near))
    payouts = replace(payouts, greedy=greedy | over)  # some only just stay below even at their best
    if not rows.size:
        return payouts, np.flatnonzero(over)
    most = ceiling + payouts.scheme.relief(optimum.point)
    residuals = recourse.on(rows).nearest_below(condition.take(rows), optimum.point, most)
    return replace(payouts, crowded=(rows, residuals)), np.flatnonzero(over)


def _systems(payouts: Payouts, evaluation: Evaluation) -> Array:
    condition, point = evaluation.oracle.condition, evaluation.point
    aggregation = condition.aggregation
    blocks = condition.scan(
        lambda x, rows: aggregation.on(rows).value(payouts.residuals(x, rows, point))
    )
    return np.concatenate(blocks) - payouts.scheme.relief(point)


def _least_multipliers(solution: Solution) -> Solution:
    scheme = solution.master.problem.model.layers
    budgets = np.isin(np.arange(scheme.size), [pool.budget for pool in scheme.pools])
    fields = {"nu": budgets, "pools": np.ones(len(scheme.pools), dtype=bool)}
    if scheme.plain or not any(pool.has_shares for pool in scheme.pools):
        del fields["pools"]  # only the shares of layers tell these two apart
    fields["xi"] = np.ones(scheme.width, dtype=bool)
    stages = [
        partial(densities.masses, solution.master, *pair)
        for pair in fields.items()
        if pair[1].any()
    ]
    return densities.settled(solution, stages)


def _slopes(response: Any) -> list[Array]:
    return Duals(response.xi, response.pools, response.shares, {}).tables


class _Duals:
    """The tangents' slopes at the centre times the masses; in a kink, the master's multipliers."""

    def __init__(self, solution: Solution, weights: tuple[Array, ...]) -> None:
        master, kinks = solution.master, solution.master.kinks
        self._recourses = [oracle.recourse for oracle in master.problem.oracles]
        self._weights, self._centre = weights, master.centre.point
        self._kept = list(map(Evaluation.sole_slopes, master.centre.evaluations, weights))
        self._scheme, self._exact = master.problem.model.layers, kinks.exact
        self._stated = kinks.duals(solution.duals)
        values = master.relaxation.values(solution.point)
        self._mix = kinks.mixtures(values, solution.duals, solution.masses, _slopes)
        self._least = np.full(len(self._scheme.pools), -np.inf)

    def take_over(self, model: InjectModel, prices: Prices) -> Prices:
        """Turn the price of a pool that is wholly at its floors into a higher ν where ν is lowest.

        Its budget has no floor of its own: the price belongs to those of its members.
        """
        lower = prices.lower.copy()
        for k, pool in enumerate(self._scheme.pools):
            if lower[pool.budget] and not pool.keeps:
                nu = model.collect(lambda x, rows: self(x, rows).nu, len(self._least))[:, k]
                self._least[k] = water_level(nu, model.p, model.p @ nu + lower[pool.budget])
                lower[pool.budget] = 0
        return prices._replace(lower=lower)

    def __call__(self, x: Array, rows: Any) -> Duals:
        duals = self._scheme.no_duals(len(x))
        for recourse, weights, kept in zip(self._recourses, self._weights, self._kept, strict=True):
            if kept is not None:
                duals.xi[:] += weights[rows, None] * kept[rows]
            elif (used := np.flatnonzero(weights[rows])).size:
                response: Any = recourse.on(rows).on(used).respond_least(x[used], self._centre)
                for total, table in zip(duals.tables, _slopes(response), strict=True):
                    total[used] += weights[rows][used, None] * table
        self._mix(duals.tables, rows)
        if self._stated is not None:
            in_block, in_list = positions(self._exact, rows, len(x))
            for total, table in zip(duals.tables, self._stated.tables, strict=True):
                total[in_block] = table[in_list]
        return duals._replace(nu=np.maximum(duals.nu, self._least))
