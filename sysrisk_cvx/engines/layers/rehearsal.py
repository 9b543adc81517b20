"""A rehearsal on a sample, which tells the scenarios that limits on expected payouts will wake.

A fund that cannot pay in every scenario leaves losses far below the tail, and many of them end at
its edge. Rounds that start from the tail find these only by doubling the program again and again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import Solver
from sysrisk_cvx.engines.layers import solved
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.model import FirstStage, InjectModel, sample_rows
from sysrisk_cvx.engines.recourse import Payouts
from sysrisk_cvx.errors import InfeasibleError, NumericalError, TimeLimitError, UnboundedError


class Rehearsal(NamedTuple):
    """The amounts, the sleepers' split, and for each condition the least loss that has a mass."""

    point: Array
    split: Payouts
    edges: list[float]


def rehearse(
    model: InjectModel, first: FirstStage, start: Array, solver: Solver
) -> Rehearsal | None:
    """Solve on a sample; None if that would not help, or the sample has no solution."""
    size = max(settings.REHEARSAL_ENTRIES // model.scenarios.shape[1], settings.LEAST_REHEARSAL)
    plain = all(c.risk.law_invariant and not c.needs_refining for c in model.conditions)
    if not (plain and model.layers.rationed) or len(model.p) < 2 * size:
        return None
    rows, factors = sample_rows(_importance(model), size)
    p = model.p[rows] * factors
    sample = model.on(model.take(rows), p / p.sum(), rows)
    part = Part(sample, first, np.ones(len(rows), dtype=bool), sample.p, all_paid=True)
    try:
        optimum = solved.optimise(part, first, start, solver)
        split = part.foresee(optimum.amounts, optimum.payouts, optimum.counted)
    except TimeLimitError:
        raise
    except (InfeasibleError, UnboundedError, NumericalError):
        return None  # the sample's troubles may be its own
    pairs = zip(optimum.systems, optimum.weights, strict=True)
    edges = [system[weights > 0].min(initial=np.inf) for system, weights in pairs]
    return Rehearsal(optimum.amounts, replace(split, scheme=model.layers), edges)


def _importance(model: InjectModel) -> Array:
    """Return chances that favour the tail and, within it, the largest losses."""
    condition = model.conditions[0]
    blocks = model.scan(lambda x, rows: condition.aggregation.on(rows).value(x))
    system = np.nan_to_num(np.concatenate(blocks), posinf=settings.LARGEST)
    order, rank = np.argsort(-system), np.empty(len(system))
    rank[order] = np.cumsum(model.p[order])
    size = system - system.min()
    size += model.p @ size or 1
    return model.p * size / (rank + model.p @ (condition.density(system) > 0))
