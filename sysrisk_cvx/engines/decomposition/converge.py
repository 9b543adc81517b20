"""The last steps to the cheapest acceptable point.

Each step solves the master program on a model that knows the kinks nearby, with a proximal term
for those that it does not know. The search ends when the multipliers prove the centre optimal.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from sysrisk_cvx.engines.decomposition.oracle import Visit
from sysrisk_cvx.engines.decomposition.search import LEAST_ZOOM, NARROW, STATIONARY, Search
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.errors import NumericalError

_MOST_ROUNDS = 400
_MOST_DAMPING = 1e4
_LEAST_DAMPING = 1e-4  # below it, the solver blurs a step that gains nothing


def converge(search: Search) -> Solution:
    """Move the centre until it is provably optimal, and return the proof."""
    search.oracles = [oracle.screened(search.centre) for oracle in search.oracles]
    search.rebuild(search.reach, None)
    most, stalls = search.core_size, 0
    tolerance = max(STATIONARY, 100 * search.oracles[0].least_noise)
    for _ in range(_MOST_ROUNDS):
        if (stalls := stalls + (search.damping >= _MOST_DAMPING)) > 3:
            break
        solution = _refined_step(search)
        if search.doubt(solution) < 1e-5:
            solution = search.sharpened(solution)
        if (doubt := search.doubt(solution)) <= tolerance:
            if search.radius > NARROW and any(b.has_curved_kinks for b in search.bundles):
                search.rebuild(NARROW, solution)
                continue
            search.damping = max(search.damping, _LEAST_DAMPING)
            search.fit_curvature(solution)
            return solution

        search.pressures = solution.master.pressures(solution.point.z)
        visits = search.visit(solution.trial)
        gain = search.merit(search.centre, search.visits) - search.merit(solution.trial, visits)
        if not gain > search.noise and doubt < 1e3 * tolerance:  # as near as rounding allows?
            tolerance = min(2 * tolerance, 1e3 * STATIONARY)
        if search.is_better(solution.trial, visits):
            _accept(search, solution, visits, 1e-12 if gain > search.noise else _LEAST_DAMPING)
        else:
            _reject(search, solution, visits, most := 2 * most)
    raise NumericalError("the search found no proof of optimality")


def _refined_step(search: Search) -> Solution:
    """Solve the master, adding the core's tangents at its solution while they are news."""
    search.refresh_curvature()
    zoom = max(search.radius, 1e-3 * search.space.length(search.centre - search.limits.origin))
    for _ in range(10):
        solution = search.solved(zoom, search.proximal)
        priced = compress(search.bundles, solution.priced)
        if not sum(bundle.touch(solution.trial, needed=len(bundle.rows)) for bundle in priced):
            return solution
    return search.solved(zoom, search.proximal)


def _accept(search: Search, solution: Solution, visits: Sequence[Visit], least: float) -> None:
    """Move to the trial. If the model foresaw it well, damp less, down to `least`."""
    move = solution.trial - search.centre
    bent, damped = move @ search.smooth @ move, search.damping * move @ search.metric @ move
    error = search.pressures @ [visit.excess for visit in visits] - bent / 2
    if error < 0.2 * (bent + damped) + search.noise:
        search.damping = max(search.damping / 10, least)
    search.move_to(solution.trial, solution.master.anchor_at(solution.point.x))
    search.rebuild(np.clip(4 * search.space.length(move), NARROW, search.reach), solution, visits)


def _reject(search: Search, solution: Solution, visits: Sequence[Visit], most: int) -> None:
    """Teach the models what made the trial fail, through at most `most` rows, and damp more."""
    trial, pairs = solution.trial, zip(search.bundles, visits, strict=True)
    learnt = sum(b.explore([trial], most, visit) for b, visit in pairs if np.isfinite(visit.excess))
    damping = 2 * search.damping if learnt else max(10 * search.damping, 1e-3)
    search.damping = min(damping, _MOST_DAMPING)
    blurred = search.radius > max(1e4 * search.space.length(trial - search.centre), LEAST_ZOOM)
    if blurred and not learnt:
        search.rebuild(max(1e-3 * search.radius, NARROW), solution)  # to magnify the step
