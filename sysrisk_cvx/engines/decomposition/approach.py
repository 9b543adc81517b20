"""Quasi-Newton steps, which come close while the kinks are too many to matter one by one."""

from collections.abc import Sequence

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.decomposition.oracle import Visit
from sysrisk_cvx.engines.decomposition.search import STATIONARY, Search

_LONGEST = 2.0  # spreads, until the conditions have shown that they are straight


def approach(search: Search) -> None:
    """Move the centre until the steps are short and stop shrinking fast, or keep failing."""
    last, failures, longest = 1.0, 0, _LONGEST
    unit = np.diag(search.limits.prices / search.space.spreads)
    for _ in range(30 + 2 * search.space.size):
        # The first step only has to meet the user's limits, and no later one may be endless.
        least = 1e-3 / longest if search.admissible else 10
        master, point = search.solved(last, search.metric + least * unit)
        search.pressures = master.pressures(point.z)
        step = search.space.length(master.point_at(point.x) - search.centre)
        close = last / 3 < step < search.reach
        if search.admissible and (close or step < STATIONARY or failures > 2):
            return
        share = min(1, longest / step) if search.admissible else 1
        trial = master.point_at(share * point.x)
        visits = search.visit(trial, with_slopes=True)
        search.metric = _updated(search, trial - search.centre, visits)
        if search.is_better(trial, visits, share):
            search.step_to(trial, master.anchor_at(share * point.x), visits)
            straight = search.acceptable(visits, 1e-3)
            longest *= 4 if share < 1 and straight else 1
        else:
            failures += longest == _LONGEST
            search.metric, longest = 2 * search.metric, max(longest / 4, _LONGEST)
        last = min(step, longest)


def _updated(search: Search, move: Array, visits: Sequence[Visit]) -> Array:
    """Return the BFGS update, damped as by Powell (1978) so that the metric stays definite."""
    slopes = [visit.survey.slopes[0] for visit in visits if visit.survey is not None]
    if len(slopes) < len(visits):  # one has overflowed
        return search.metric
    change = search.pressures @ (np.array([b.survey.slopes[0] for b in search.bundles]) - slopes)
    pull = search.metric @ move
    expected, found = move @ pull, move @ change
    if not (0 < expected < np.inf and found < 1e3 * expected):
        return search.metric
    if found < 0.2 * expected:
        change += (pull - change) * (0.2 * expected - found) / (expected - found)
    return (
        search.metric + np.outer(change, change) / (move @ change) - np.outer(pull, pull) / expected
    )
