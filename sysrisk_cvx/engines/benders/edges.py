"""The kinks of ρ near a point: scenarios at the edge between two densities, and cuts that tie."""

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import is_new
from sysrisk_cvx.engines.benders.core import NONE
from sysrisk_cvx.engines.benders.oracle import Cut, Evaluation
from sysrisk_cvx.engines.recourse import ByFilling


def near_edges(centre: Evaluation, radius: float, most: float) -> Indices:
    """Return about the `most` scenarios that a move within the radius takes soonest to an edge."""
    oracle, condition = centre.oracle, centre.oracle.condition
    if not condition.risk.law_invariant:
        return np.flatnonzero(condition.watched)
    first = oracle.first
    move = radius * first.scales
    move[_reliefs(centre)] = 0
    lowered = centre.about(first.clip(centre.point - move))
    raised = centre.about(first.clip(centre.point + move))
    rows = np.flatnonzero(lowered > raised)  # the others are at the least value of Λ, and alike
    if not rows.size:
        return rows
    tail = rows[(centre.density[rows] > 0) & oracle.has_curved_tail]
    reach = np.minimum(lowered - raised, settings.LARGEST)[rows]
    reach += np.median(reach)  # the edge moves too
    shares = _distance_to_edge(centre)[rows] / reach
    rows, shares = rows[shares <= 1], shares[shares <= 1]
    return np.union1d(tail, rows[smallest(shares, most)])


def crossed_edges(centre: Evaluation, trial: Evaluation, known: Indices, most: float) -> Indices:
    """Return about the `most` new scenarios that have moved furthest while changing density."""
    before, after = (end.point[_reliefs(end)].sum() for end in (centre, trial))
    moved = np.abs(trial.system - centre.system + (after - before))
    scores = np.abs(trial.cut.mass - centre.cut.mass) * moved
    scores[known] = 0
    rows = np.flatnonzero(scores > 0)
    return rows[smallest(-scores[rows], most)]


def tied_cuts(centre: Evaluation, known: list[Cut]) -> list[Cut]:
    """Return further cuts that are exact at the centre, for the tie rule to mix.

    They are found by shaking the system losses. Moving the amounts would not do: it may never lift
    one of two tied scenarios above the other.
    """
    condition, cuts = centre.oracle.condition, list(known)
    rng = np.random.default_rng(0)
    kind, level, reach = _kinds(centre, rng)
    given, idle = len(cuts), 0
    while idle < settings.SHAKES and has_room(centre, cuts):
        shift = reach * rng.normal(size=len(level))
        for system in ((level + shift)[kind], (level - shift)[kind]):
            mass = condition.p * condition.density(system)
            cut = Cut(mass, float(mass @ system) - condition.rate(system) + condition.bound, True)
            idle += 1 if len(cuts) > given else 3  # most tables have no tie at all
            if is_new(centre, cut, cuts):
                cuts.append(cut)
                idle = 0
    return cuts[given:]


def has_room(centre: Evaluation, cuts: list[Cut]) -> bool:
    """Return whether another order of the tied scenarios is worth a cut."""
    shaken = (np.abs(cut.mass - centre.cut.mass) for cut in cuts if cut.shaken)
    moved = sum(int(np.sum(change > settings.NO_SWAP)) for change in shaken)
    return len(cuts) < settings.MOST_TIED_CUTS and moved < settings.MOST_TIED_MASSES


def smallest(scores: Array, count: float) -> Indices:
    """Return the places of the `count` smallest distinct scores, and of all that equal them."""
    distinct = pd.unique(scores)
    if len(distinct) <= count:
        return np.arange(len(scores))
    return np.flatnonzero(scores < np.partition(distinct, int(count))[int(count)])


def _reliefs(evaluation: Evaluation) -> Indices:
    """Return the amounts that move all system losses alike, and so take none across an edge."""
    recourse = evaluation.oracle.recourse
    return recourse.scheme.reliefs if isinstance(recourse, ByFilling) else NONE


def _distance_to_edge(centre: Evaluation) -> Array:
    """Return how far each loss is from the end of its level, on a side that has another level."""
    live = centre.oracle.condition.p > 0
    density = np.sign(centre.density) if centre.oracle.has_curved_tail else centre.density
    levels = np.sort(pd.unique(density[live]))
    distance = np.full(len(live), np.inf)
    for number, level in enumerate(levels):
        rows = np.flatnonzero(live & (density == level))
        losses = centre.system[rows]
        if number > 0:
            distance[rows] = losses - losses.min()
        if number < len(levels) - 1 or number == 0:
            distance[rows] = np.minimum(distance[rows], losses.max() - losses)
    return distance


def _kinds(centre: Evaluation, rng: np.random.Generator) -> tuple[Indices, Array, Array]:
    """Return each row's kind, and each kind's system loss and the shift that still counts as none.

    Rows of a kind tie and respond alike to the amounts. The rule weighs them alike in any case, so
    they are shifted as one, which spares the many orders among them.
    """
    oracle, system, first = centre.oracle, centre.system, centre.oracle.first
    moves = settings.AT_A_KINK * first.scales * rng.normal(size=(3, first.size))
    probes = first.clip(centre.point + np.vstack([moves, -moves]))
    responses = np.array([oracle.values(probe) - system for probe in probes])
    reach = np.abs(responses).max(axis=0) / 100
    kind = np.zeros(len(system), dtype=np.intp)
    for values in (system, *responses):
        order = np.lexsort((values, kind))
        near = np.maximum(reach[order][1:], reach[order][:-1]) / 10
        apart = (np.diff(values[order]) > near) | (np.diff(kind[order]) > 0)
        kind[order] = np.append(0, np.cumsum(apart))
    representatives = np.unique(kind, return_index=True)[1]
    return kind, system[representatives], reach[representatives]
