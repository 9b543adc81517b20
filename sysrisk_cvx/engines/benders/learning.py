"""How the metric of quasi-Newton steps learns from them.

A dense metric takes the BFGS update. A sparse one would fill in, so each of its blocks takes the
update by itself, as by Griewank and Toint (1982). A block is mostly one institution's amounts.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.curvature import Metric, rescaled
from sysrisk_cvx.engines.benders.problem import Iterate


def updated(metric: Metric, centre: Iterate, trial: Iterate, multipliers: Array) -> Metric:
    """Return the BFGS update, damped as by Powell (1978) so that the metric stays definite."""
    if not trial.finite:
        return metric
    pairs = zip(centre.evaluations, trial.evaluations, strict=True)
    change = multipliers @ np.array([before.slope - after.slope for before, after in pairs])
    move = trial.point - centre.point
    foreseen = metric @ move
    expected, found = move @ foreseen, move @ change
    if not (0 < expected < np.inf and found < settings.MOST_SURPRISE * expected):
        return metric
    if sparse.issparse(metric):
        return _by_blocks(metric, move, change)
    least = settings.POWELL_DAMPING * expected
    if found < least:
        change += (foreseen - change) * (least - found) / (expected - found)
    metric = metric + np.outer(change, change) / (move @ change)
    return metric - np.outer(foreseen, foreseen) / expected


def reined(metric: Metric, lengths: Array, longest: float) -> Metric | None:
    """Return a metric that holds back the few amounts whose steps are too long; None if none is.

    Shortening the whole step for their sake would leave all others where they are.
    """
    if not lengths.any():
        return None
    usual = max(longest, np.quantile(lengths[lengths > 0], settings.USUAL_STEP))
    if lengths.max() <= settings.UNUSUAL_STEP * usual:
        return None
    return rescaled(metric, np.sqrt(np.maximum(lengths / usual, 1)))


def _by_blocks(metric: Metric, move: Array, change: Array) -> Metric:
    """Update each block, but only so far: its slopes also change with the moves of the others."""
    block = csgraph.connected_components(metric, directed=False)[1]

    def sums(values: Array) -> Array:
        return np.bincount(block, values)[block]

    def outer(vector: Array, divisors: Array) -> Metric:
        entries = np.where(expected > 0, vector / np.sqrt(divisors), 0)
        columns = sparse.csr_array((entries, (np.arange(len(move)), block)))
        return columns @ columns.T

    foreseen = metric @ move
    surprise = change - foreseen
    expected, further = sums(move * foreseen), sums(move * surprise)
    size = np.sqrt(sums(surprise**2 / metric.diagonal()) / expected)
    share = np.minimum(1, settings.BLOCK_SURPRISE / size)
    softest = (settings.BLOCK_DAMPING - 1) * expected / further
    share = np.where(further < 0, np.minimum(share, softest), share)
    learnt = outer(foreseen + share * surprise, expected + share * further)
    return metric + learnt - outer(foreseen, expected)
