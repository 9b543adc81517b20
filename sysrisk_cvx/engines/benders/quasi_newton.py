"""Quasi-Newton steps, which come close while the kinks are too many to matter one by one.

Each step solves a master with one cut for each condition and no core:

    minimise cost(centre + Δ) + ½ Δᵀ M Δ   subject to the limits and  g_k - slope_k · Δ ≤ 0.

M starts as a smoothed Hessian, and is updated after each step (`learning`). A long table first
takes these steps on a sample.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.benders import learning
from sysrisk_cvx.engines.benders.cells import Cells
from sysrisk_cvx.engines.benders.curvature import Metric, wide_metric
from sysrisk_cvx.engines.benders.defaults import DefaultKinks
from sysrisk_cvx.engines.benders.hinges import HingeKinks
from sysrisk_cvx.engines.benders.kinks import Kinks
from sysrisk_cvx.engines.benders.layer_kinks import LayerKinks
from sysrisk_cvx.engines.benders.master import Master, Proximal, Solution
from sysrisk_cvx.engines.benders.pieces import PieceKinks
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.benders.scenarios import ScenarioKinks
from sysrisk_cvx.engines.cones import diagonal
from sysrisk_cvx.engines.model import FirstStage, InjectModel
from sysrisk_cvx.engines.recourse import acceptable_point
from sysrisk_cvx.errors import InfeasibleError, NumericalError, TimeLimitError, UnboundedError


class Rough(NamedTuple):
    """A point near the optimum, with the multipliers and the metric there."""

    problem: Problem
    centre: Iterate
    multipliers: Array
    metric: Metric


def kinks_of(problem: Problem) -> Kinks:
    """Return the cheapest way to state the kinks of Q."""
    if known := HingeKinks.of(problem) or DefaultKinks.of(problem):
        return known
    model, first = problem.model, problem.first
    aggregations = [condition.aggregation for condition in model.conditions]
    whole = ScenarioKinks(problem) if model.scheme is None else LayerKinks(problem)
    straight = all(each.piecewise_linear for each in aggregations)
    cheap = all(each.keeps_slopes and each.recourse.by_formula for each in problem.oracles)
    large = np.prod(model.scenarios.shape) > settings.LEAST_PIECED_ENTRIES
    return PieceKinks.of(whole) if straight and cheap and large and first.size > 1 else whole


def reach(problem: Problem, centre: Iterate) -> float:
    """Return the radius, in scales, within which there are about as many kinks as a core takes."""
    counted = max(np.count_nonzero(evaluation.cut.mass) for evaluation in centre.evaluations)
    entries = counted * problem.first.width
    return min(kinks_of(problem).budget / entries, settings.LONGEST_STEP)


def rough_optimum(model: InjectModel, first: FirstStage, start: Array | None = None) -> Rough:
    """Move until the steps are short and stop shrinking fast, or keep failing."""
    rough = _started(model, first, start)
    origin, last, failures, longest = rough.centre.point, 1.0, 0, settings.LONGEST_STEP
    most_failures, stiffening = settings.AFTER_FAILURES[sparse.issparse(rough.metric)]
    charges = np.zeros(len(rough.multipliers))
    for _ in range(settings.QUASI_NEWTON_STEPS):
        problem, centre = rough.problem, rough.centre
        solution, metric = _step(rough, last, longest)
        multipliers = solution.multipliers
        rough = rough._replace(multipliers=multipliers)
        step = problem.first.length(solution.amounts - centre.point)
        stalled = last / 3 < step < reach(problem, centre) or failures > most_failures
        if centre.admissible and (stalled or step < settings.STATIONARY):
            break

        if centre.admissible and not problem.first.suits(solution.amounts):
            rough = _measured(
                Problem.of(model, problem.first.fitted(solution.amounts), centre.point),
                centre.point,
            )
            continue

        share = min(1, longest / step) if centre.admissible else 1.0
        trial = problem.evaluate(solution.master.amounts(share * solution.point.x))
        trace.current().iteration("approach", trial.cost, f"step {share * step:.0e}")
        metric = learning.updated(metric, centre, trial, multipliers)
        charges = np.maximum(charges, multipliers)  # they fall only by halves, as in the search
        if problem.is_descent(centre, trial, charges, share):
            charges = (charges + multipliers) / 2
            problem.refuse_runaway(origin, trial.point, multipliers)
            straight = np.all(trial.excesses <= settings.STRAIGHT * trial.scales)
            longest *= 4 if share < 1 and straight else 1
            rough = Rough(problem, trial, multipliers, metric)
            if problem.first.rates.any() and step > settings.WIDE_STEP:
                rough = rough._replace(metric=wide_metric(problem, trial, multipliers))
        else:
            failures += longest == settings.LONGEST_STEP
            longest = max(longest / 4, settings.LONGEST_STEP)
            rough = rough._replace(metric=stiffening * metric)
        last = min(step, longest)
    return rough


def _step(rough: Rough, last: float, longest: float) -> tuple[Solution, Metric]:
    """Return the next step, and the metric that gave it."""
    problem, centre, _, metric = rough
    # The first step only has to meet the user's limits, and no later one may be endless.
    least = settings.LEAST_METRIC / longest if centre.admissible else 10
    cells = [Cells.of_cuts(evaluation) for evaluation in centre.evaluations]

    def solve(metric: Metric) -> Solution:
        proximal = Proximal(metric + least * diagonal(problem.unit_metric), 0.0, last)
        return Master(problem, centre, cells, proximal).solve()

    solution = solve(metric)
    if not (centre.admissible and sparse.issparse(metric)):
        return solution, metric
    lengths = np.abs(solution.amounts - centre.point) / problem.first.scales
    reined = learning.reined(metric, lengths, longest)
    return (solution, metric) if reined is None else (solve(reined), reined)


def _started(model: InjectModel, first: FirstStage, start: Array | None) -> Rough:
    """Return a point that is about acceptable: the given one or a sample's, if that will do."""
    if start is None and _can_be_sampled(model, settings.COARSE_ROWS):
        coarse = model.sample(settings.COARSE_ROWS)
        with suppress(InfeasibleError, UnboundedError):  # the sample's troubles may be its own
            start = rough_optimum(coarse, first).centre.point
    elif start is None and _can_be_sampled(model, settings.START_ROWS):
        sample = model.sample(settings.START_ROWS)
        start = acceptable_point(sample, first.on(sample))
    if start is not None:
        try:
            rough = _measured(Problem.of(model, first, start), start)
            if np.all(rough.centre.excesses <= settings.LONGEST_STEP * rough.centre.scales):
                return rough
        except NumericalError as error:
            if isinstance(error, TimeLimitError):
                raise
    start = acceptable_point(model, first.on(model), start)
    return _measured(Problem.of(model, first, start), start)


def _can_be_sampled(model: InjectModel, rows: int) -> bool:
    long = bool(np.count_nonzero(model.p) > 3 * rows)
    one_state = model.layout.states is None or len(model.state_weights) == 1
    law_invariant = all(condition.risk.law_invariant for condition in model.conditions)
    return long and one_state and law_invariant and not model.layout.constraints


def _measured(problem: Problem, point: Array) -> Rough:
    """Evaluate a point, and guess the multipliers that would make its slopes equal the prices."""
    problem = problem.roughly()
    centre = problem.evaluate(point, admissible=not problem.limits.compiled)
    if not centre.finite:
        raise NumericalError("the system loss overflows")
    multipliers = problem.size / centre.scales / len(problem.oracles)
    return Rough(problem, centre, multipliers, wide_metric(problem, centre, multipliers))
