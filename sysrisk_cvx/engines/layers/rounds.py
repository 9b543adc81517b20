"""Scenario generation for layers. The rounds are those of `generation`, with two more steps.

Limits that couple scenarios are first left to the awake scenarios, which is quick. Then, as for
layers that can stand in for each other, the program takes in the payouts of the sleepers too.
Limits on expected payouts that look slack are not stated at all, but checked on the answer.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import benders, settings, trace
from sysrisk_cvx.engines.cones import Solver
from sysrisk_cvx.engines.layers import solved
from sysrisk_cvx.engines.layers.conflicts import refuse_unreachable
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.layers.ranges import at_the_end
from sysrisk_cvx.engines.layers.rehearsal import rehearse
from sysrisk_cvx.engines.layers.sleepers import Sleepers
from sysrisk_cvx.engines.model import FirstStage, InjectModel, LayeredAnswer, structure
from sysrisk_cvx.engines.recourse import (
    Payouts,
    RationingError,
    acceptable_point,
    is_quick,
)
from sysrisk_cvx.errors import (
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
    UnboundedError,
)


def solve(
    model: InjectModel, first: FirstStage, sample: InjectModel, engine: str, solver: Solver
) -> LayeredAnswer:
    """Return the answer by "decomposition", by "generation" with cone programs, or all "conic"."""
    rounds = _Rounds(model, first, engine == "decomposition", solver)
    rows, columns = model.scenarios.shape
    small = rows * columns <= settings.SCREENED_ENTRIES and model.scenarios.in_memory
    whole = engine == "conic" or rows <= settings.SCREENED_ROWS or (small and rounds.by_cuts)
    if engine == "generation" and not (whole or solver.options):
        with trace.current().relaxation():
            if answer := _with_slack_limits(model, first, sample, solver):
                return answer
    point = None if whole else rounds.start(sample)
    try:
        return rounds.run(point)
    except RationingError:
        rounds.sleepers.all_paid = True
        return rounds.run(point)


def _with_slack_limits(
    model: InjectModel, first: FirstStage, sample: InjectModel, solver: Solver
) -> LayeredAnswer | None:
    """Return the answer without the limits on expected payouts, if it keeps clear of them."""
    scheme = model.layers
    limits = [layer.prefix + "ExpectedPayout" for layer in scheme.layers]
    free, few = (replace(each, scheme=each.layers.without(*limits)) for each in (model, sample))
    if not (scheme.couples_scenarios and is_quick(free)):
        return None

    def keeps_clear(table: InjectModel, payouts: Callable[[Array, Any], list[Array]]) -> bool:
        blocks = table.scan(lambda x, rows: table.p[rows] @ np.hstack(payouts(x, rows)))
        caps = np.concatenate([pool.expected for pool in scheme.pools])
        return bool(np.all(np.sum(blocks, axis=0) <= (1 - settings.SCREEN_HAIR) * caps))

    try:
        if all(condition.risk.law_invariant for condition in model.conditions):
            glimpse = few.glimpse()
            point = benders.rough_optimum(glimpse, first).centre.point
            nearest = Payouts(glimpse.layers, first.unit)
            if not keeps_clear(glimpse, partial(nearest.by_pool, amounts=point)):
                return None
        answer = solve(free, first, few, "decomposition", solver)
    except TimeLimitError:
        raise
    except (InfeasibleError, UnboundedError, NumericalError):
        return None  # the verdict is for the model with its limits
    pools = enumerate(scheme.pools)
    prices = {
        k: np.zeros(len(pool.members)) for k, pool in pools if np.isfinite(pool.expected).any()
    }
    return replace(answer, expected=prices) if keeps_clear(model, answer.payouts) else None


class _Rounds:
    """Solves the awake scenarios, `by_cuts` or as a cone program, until no sleeper counts."""

    def __init__(
        self, model: InjectModel, first: FirstStage, by_cuts: bool, solver: Solver
    ) -> None:
        self.model, self.first, self.by_cuts, self.solver = model, first, by_cuts, solver
        self.sleepers = Sleepers(model, first)

    def start(self, sample: InjectModel) -> Array | None:
        """Choose the first sleepers, and return the rough solution that chose them."""
        if all(condition.risk.law_invariant for condition in self.model.conditions):
            glimpse = sample.glimpse()
        else:
            glimpse = sample = self.model
        point = acceptable_point(glimpse, self.first)
        if self.by_cuts:
            if Sleepers(glimpse, self.first).share_awake(point) > settings.MOST_AWAKE:
                return None
            sleepers = Sleepers(sample, self.first)
            sleepers.begin(point)
            with suppress(InfeasibleError, UnboundedError):  # the sample's troubles may be its own
                point = benders.rough_optimum(sleepers.part().model, self.first, point).centre.point
        elif rehearsal := rehearse(self.model, self.first, point, self.solver):
            self.sleepers.begin_after(rehearsal)
            return rehearsal.point
        self.sleepers.begin(point)
        return point

    def run(self, point: Array | None) -> LayeredAnswer:
        sleepers = self.sleepers
        while True:
            part, rule = sleepers.part(), sleepers.rule
            try:
                optimum = self._optimise(part, point)
            except benders.Abandoned as early:
                point = early.amounts
                continue
            except UnboundedError:
                if sleepers.awake.all():
                    raise
                sleepers.awake[:] = True  # only the whole table can decide
                continue
            point = optimum.amounts
            if not self._is_complete(part, optimum) or sleepers.rule is not rule:
                continue
            reduced = optimum.answer()
            if reduced.unsettled and self._pay_all(reduced.amounts):
                point = reduced.amounts
                continue
            answer = part.lifted(reduced)
            if rule is sleepers.safe and not answer.prices.acceptance.any():
                sleepers.rule, sleepers.safe = sleepers.nearest, None  # the condition has slack
            elif self._is_confirmed(part, answer, point) and sleepers.rule is rule:
                return answer

    def _is_complete(self, part: Part, optimum: Any) -> bool:
        """Return whether the program holds all that it must, as far as an optimum shows."""
        sleepers, scheme = self.sleepers, self.model.layers
        if sleepers.all_paid:  # the sleepers' payouts are known only after the tie rules
            return True
        if scheme.rationed:
            sleepers.split = part.foresee(optimum.amounts, optimum.payouts, optimum.counted)
        if self._wake(part, optimum.amounts, optimum.systems):
            return False
        sleepers.all_paid = scheme.couples_scenarios and not scheme.rationed
        return not sleepers.all_paid

    def _pay_all(self, point: Array) -> bool:
        """Give the next program all payouts, if they fit; return whether they do."""
        scenarios = self.model.scenarios
        if np.prod(scenarios.shape) > settings.MOST_PAID or not scenarios.in_memory:
            return False
        self.sleepers.all_paid = True
        if self.by_cuts and self.sleepers.awake.all():
            self.sleepers.begin(point)
        self.by_cuts = False
        return True

    def _optimise(self, part: Part, start: Array | None) -> Any:
        if not self.by_cuts:
            if not structure.fits_one_program(part.paid):
                raise InputError(
                    f"These layers need a cone program, and {structure.need(part.paid)}. Use fewer "
                    "scenarios, or leave out constraints= and ExpectedPayout."
                )
            return solved.optimise(part, self.first, start, self.solver)
        try:
            optimum = benders.optimise(
                part.model, self.first, start, partial(self._wake, part, rough=True)
            )
        except (InfeasibleError, NumericalError) as error:
            if isinstance(error, TimeLimitError):
                raise
            refuse_unreachable(part.model, self.first)
            raise NumericalError(str(error)) from None  # a cone program can name a conflict
        if at_the_end(self.model, self.first, optimum.amounts):
            raise NumericalError("a pool is at the end of its range")
        return optimum

    def _is_confirmed(self, part: Part, answer: LayeredAnswer, screened: Array) -> bool:
        """Return whether the tie rules' choice holds for the whole table; if not, wake more."""
        model, first, sleepers, point = part.model, self.first, self.sleepers, answer.amounts
        unmoved = first.length(point - screened) < sleepers.hair / 2
        by_rule = not (model.layers.couples_scenarios or sleepers.all_paid)
        if sleepers.awake.all() or (unmoved and by_rule):
            return True
        payouts = answer.payouts(model.x, part.rows)
        if sleepers.all_paid:
            whole = self.model
            paid = whole.layers.paid(len(whole.p), point, answer.payouts(whole.x, slice(None)))
            sleepers.split = lambda x, rows, at: paid[rows] - first.unit * first.length(point - at)
        elif model.layers.rationed:
            sleepers.split = part.sleepers(point, payouts)
        residuals = model.x - model.layers.paid(len(part.rows), point, payouts)
        relief = model.layers.relief(point)
        systems = [
            condition.aggregation.value(residuals) - relief for condition in model.conditions
        ]
        return not self._wake(part, point, systems)

    def _wake(self, part: Part, point: Array, systems: list[Array], rough: bool = False) -> bool:
        woken = self.sleepers.wake(part, point, systems, rough)
        if woken and self.by_cuts and self.sleepers.awake.mean() > settings.MOST_AWAKE:
            self.sleepers.awake[:] = True  # a copy of most of the table would only cost memory
        return woken
