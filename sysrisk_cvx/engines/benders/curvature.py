"""The Hessian of the Lagrangian cost + Σ_k λ_k g_k, by central differences on a sample of rows.

    H = Σ_s m_s ∇²Q_s + λ Jᵀ ∇²ρ J,    with the masses m, and J the slopes of the system losses.

Over a narrow step this is the smooth curvature, for Newton steps. Over a wide one it also spreads
the kinks out, and serves as the metric of quasi-Newton and proximal steps.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Lifts
from sysrisk_cvx.engines.benders.core import NONE
from sysrisk_cvx.engines.benders.kinks import StatedKinks
from sysrisk_cvx.engines.benders.oracle import Evaluation
from sysrisk_cvx.engines.benders.probes import probes
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import diagonal
from sysrisk_cvx.engines.model import InjectModel, sample_rows, weighted

#: A matrix that is dense for a few amounts, and sparse for many.
Metric = Any


def wide_metric(problem: Problem, centre: Iterate, multipliers: Array) -> Metric:
    """Return a positive definite metric; a sparse one if a dense master would be slow.

    A rare scenario can make one diagonal entry huge, which would freeze that amount.
    """
    first, reference, step = problem.first, problem.unit_metric, settings.WIDE_STEP
    dense = first.size <= settings.MOST_DENSE_AMOUNTS
    hessian = np.zeros((first.size, first.size))
    for evaluation, multiplier in zip(centre.evaluations, multipliers, strict=True):
        hessian += _of_recourse(problem.model, evaluation, multiplier * evaluation.cut.mass, step)
        if dense and not evaluation.oracle.condition.risk.linear:
            rows, p = _risk_sample(evaluation, np.zeros(0, dtype=np.intp))
            hessian += multiplier * _of_risk(evaluation, rows, p, _jacobian(evaluation, rows), step)
    hessian = np.nan_to_num(hessian, posinf=0, neginf=0) / np.outer(first.scales, first.scales)
    if np.count_nonzero(hessian) > settings.MOST_METRIC_ENTRIES:
        hessian = np.diag(hessian.diagonal())
    hessian = semidefinite(hessian, reference)
    shrink = np.maximum(hessian.diagonal() / (settings.MOST_CURVATURE * reference), 1) ** -0.5
    floor = np.where(first.rates > 0, settings.EXPONENTIAL_FLOOR, settings.METRIC_FLOOR) * reference
    missing = np.maximum(floor - hessian.diagonal(), settings.METRIC_FLOOR * reference)
    metric = rescaled(sparse.csr_array(hessian), shrink) + diagonal(missing)
    return metric.toarray() if dense else metric


def rescaled(metric: Metric, factors: Array) -> Metric:
    """Return the metric with each row and each column multiplied by a factor."""
    return diagonal(factors) @ metric @ diagonal(factors)


def smooth_hessian(
    problem: Problem,
    centre: Iterate,
    masses: Sequence[Array],
    kinks: StatedKinks,
    moves: Indices,
    sizes: Array,
    shift: Array | float = 0.0,
    left_out: Indices | None = None,
) -> tuple[Indices, Array]:
    """Return some columns of a master, and the curvature in them that the master does not hold.

    `sizes` are the sizes of its variables. The lifts take part, since ρ bends with the true losses.
    The curvature of Q is taken at a `shift` from the centre, and without the rows `left_out`.
    """
    first, step = problem.first, settings.NARROW_STEP
    conditions = problem.model.conditions
    bent = [k for k, c in enumerate(conditions) if not (c.risk.piecewise_linear or c.risk.linear)]
    bent = [k for k in bent if not problem.oracles[k].has_levels]  # else the master has ρ's form
    curved = [k for k, c in enumerate(conditions) if not c.aggregation.piecewise_linear]
    if not (bent or curved):
        return moves[:0], np.zeros((0, 0))
    lifted = _weighty_lifts([kinks.lifts[k] for k in bent], [masses[k] for k in bent])
    scales = np.append(first.scales, sizes[lifted] * first.scales[0] / sizes[moves[0]])
    hessian = np.zeros((len(scales), len(scales)))

    for k in curved:
        mass = masses[k].copy()
        mass[kinks.exact if left_out is None else left_out] = 0
        shifted = centre.evaluations[k].at(first.probe(centre.point + shift))
        hessian[: first.size, : first.size] += _remembered(problem.model, shifted, mass)
    for k in bent:
        evaluation, own = centre.evaluations[k], np.isin(kinks.lifts[k].columns, lifted)
        lifts = kinks.lifts[k].matrix[:, own]
        raised = np.flatnonzero(np.diff(lifts.indptr))
        rows, p = _risk_sample(evaluation, raised)
        jacobian = np.zeros((len(rows), len(scales)))
        jacobian[:, : first.size] = _jacobian(evaluation, rows)
        jacobian[np.isin(rows, np.intersect1d(raised, kinks.exact))] = 0
        places = first.size + np.searchsorted(lifted, kinks.lifts[k].columns[own])
        jacobian[:, places] = lifts[rows].toarray() * scales[places]
        hessian += masses[k].sum() * _of_risk(evaluation, rows, p, jacobian, step)

    costs = problem.limits.prices * first.scales
    costs = np.append(costs, np.full(len(lifted), costs.max()))
    hessian = semidefinite(np.nan_to_num(hessian, posinf=0, neginf=0), costs)
    return np.append(moves, lifted), hessian / np.outer(scales, scales)


def _weighty_lifts(lifts: Sequence[Lifts], masses: Sequence[Array]) -> Indices:
    """Return the columns of all lifts if they are few, and else of those that bend ρ most."""
    columns = np.unique(np.concatenate([NONE, *(own.columns for own in lifts)]))
    if len(columns) <= settings.FEW_CURVED_LIFTS:
        return columns
    pairs = zip(lifts, masses, strict=True)
    least = 1 / settings.MOST_CURVED_LIFTS
    heavy = [own.columns[mass @ own.matrix.sign() > least * mass.sum()] for own, mass in pairs]
    columns = np.unique(np.concatenate(heavy))
    return columns if len(columns) <= settings.MOST_CURVED_LIFTS else NONE


def semidefinite(matrix: Array, reference: Array) -> Array:
    """Return the matrix without its negative eigenvalues, in the scale of a reference diagonal."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return np.maximum(matrix, 0)
    count, block = csgraph.connected_components(sparse.csr_array(matrix), directed=False)
    sizes, result = np.sqrt(np.outer(reference, reference)), np.zeros(matrix.shape)
    for members in (np.flatnonzero(block == k) for k in range(count)):
        own = np.ix_(members, members)
        values, vectors = np.linalg.eigh(matrix[own] / sizes[own])
        result[own] = (vectors * np.maximum(values, 0)) @ vectors.T
    return result * sizes


def _remembered(model: InjectModel, centre: Evaluation, mass: Array) -> Array:
    """Return the smooth curvature of Q; from a sample, that of a nearby point serves as well."""
    oracle, known = centre.oracle, centre.oracle.last_hessian
    if known and np.count_nonzero(mass) > settings.HESSIAN_SAMPLE:
        moved = oracle.first.length(centre.point - known["point"])
        shifted = np.abs(mass / mass.sum() - known["mass"]).sum()
        if max(moved, shifted) < settings.SAME_HESSIAN:
            return mass.sum() * known["hessian"]
    hessian = _of_recourse(model, centre, mass, settings.NARROW_STEP)
    if mass.any():
        known.update(point=centre.point, mass=mass / mass.sum(), hessian=hessian / mass.sum())
    return hessian


def _of_recourse(model: InjectModel, centre: Evaluation, mass: Array, step: float) -> Array:
    """Return Σ_s m_s ∇²Q_s, in scales."""
    oracle, first = centre.oracle, centre.oracle.first
    hessian = np.zeros((first.size, first.size))
    if not mass.any():
        return hessian
    # An exponential bends most where it is highest.
    heights = np.where(mass > 0, np.abs(centre.system), 0)
    chances = mass * (1 + heights / (mass @ heights / mass.sum() or 1))
    if oracle.recourse.has_hessian:
        size = settings.FORMULA_SAMPLE // oracle.condition.scenarios.shape[1]
        rows, factors = sample_rows(chances, size)
        x, recourse = oracle.condition.take(rows), oracle.recourse.on(rows)
        hessian = recourse.hessian(x, centre.point, mass[rows] * factors)
        return hessian * np.outer(first.scales, first.scales)
    exact = step == settings.NARROW_STEP
    moves = probes(model, oracle, exact)
    size = _sample_size(model, exact, len(moves), first.count)
    if oracle.recourse.by_simplex:
        size = min(size, settings.PIVOTED_SAMPLE // oracle.condition.scenarios.shape[1] + 1)
    rows, factors = sample_rows(chances, size)
    x = np.asfortranarray(oracle.condition.take(rows))
    weights = (mass[rows] * factors)[None, :]
    middle = oracle.respond(x, rows, centre.point).nu if exact else None
    for signs, amounts, columns in moves:
        move = step * first.scales * signs
        low, high = first.probe(centre.point - move), first.probe(centre.point + move)
        before, after = (oracle.respond(x, rows, point).nu for point in (low, high))
        change = before - after
        if middle is not None:  # a row that meets a kink is no sample of the curvature
            inside = first.amounts((low < centre.point) & (centre.point < high), rows)
            kinked = _is_uneven(before, middle, after) & inside
            change[kinked if signs.all() else kinked.any(axis=1)] = 0
        way = ((high - low) / first.scales)[columns]
        total = (first.totals(weights, change, rows)[0] * first.scales)[amounts]
        hessian[amounts, columns] = np.divide(total, way, out=np.zeros(len(way)), where=way != 0)
    return _symmetric(hessian, first.scales)


def _is_uneven(before: Array, middle: Array, after: Array) -> Mask:
    """Return which slopes change over a narrow step as only a kink explains."""
    change, size = np.abs(before - after), np.abs(middle)
    smooth = settings.UNEVEN_BEND * change + settings.PASS_NOISE * size
    return (np.abs(before - 2 * middle + after) > smooth) | (change > settings.UNEVEN_BEND * size)


def _sample_size(model: InjectModel, exact: bool, probe_count: int, states: int) -> int:
    rows, columns = model.scenarios.shape
    affordable = settings.METRIC_ENTRIES // (probe_count * columns)
    # Each state has a Hessian of its own, and so needs a sample of its own.
    sizes = (settings.HESSIAN_SAMPLE, settings.HESSIAN_SAMPLE * states)
    least = np.clip(affordable, *(sizes if exact else settings.METRIC_SAMPLE))
    return int(max(least, settings.SAMPLE_SHARE * rows))


def _risk_sample(centre: Evaluation, certain: Indices) -> tuple[Indices, Array]:
    """Return a sample that has the `certain` rows, with probabilities that keep ρ as it is."""
    condition = centre.oracle.condition
    size = settings.HESSIAN_SAMPLE if condition.risk.law_invariant else len(condition.p)
    chances = condition.p + centre.cut.mass
    chances[certain] = 0
    rows, factors = sample_rows(chances, size)
    rows, factors = np.append(rows, certain), np.append(factors, np.ones(len(certain)))
    order = np.argsort(rows)
    p = (condition.p[rows] * factors)[order]
    return rows[order], p / p.sum()


def _jacobian(centre: Evaluation, rows: Indices) -> Array:
    """Return how each row's system loss moves with a scale of each amount."""
    oracle, first = centre.oracle, centre.oracle.first
    nu = centre.nu(rows)
    jacobian = np.zeros((len(rows), first.size))
    watched = oracle.condition.watched[rows].astype(float)
    jacobian[np.arange(len(rows))[:, None], first.coordinates(rows)] = weighted(watched, nu)
    return -jacobian * first.scales


def _of_risk(centre: Evaluation, rows: Indices, p: Array, jacobian: Array, step: float) -> Array:
    """Return Jᵀ ∇²ρ J."""
    risk, system = centre.oracle.condition.risk, centre.system[rows]
    middle = risk.density(system, p) if step == settings.NARROW_STEP else None
    if middle is not None and (known := risk._curvature(system, p, jacobian)) is not None:
        slopes = (p * middle) @ np.abs(jacobian)
        if step * known.diagonal().max() <= settings.UNEVEN_BEND * slopes.max():  # else a kink
            return known
    changes = np.zeros(jacobian.shape[::-1])
    for j in np.flatnonzero(jacobian.any(axis=0)):
        move = step * jacobian[:, j]
        before, after = risk.density(system - move, p), risk.density(system + move, p)
        changes[j] = after - before
        if middle is not None:  # at a kink, the cuts hold what a difference would blur
            uneven = p @ np.abs(before - 2 * middle + after)
            changes[j] *= uneven <= settings.UNEVEN_BEND * (p @ np.abs(after - before))
            changes[j] *= p @ np.abs(after - before) <= settings.UNEVEN_BEND
    hessian = (changes * p) @ jacobian / (2 * step)
    return _symmetric(hessian.T, np.abs(jacobian).max(axis=0))


def _symmetric(matrix: Array, steps: Array) -> Array:
    """Take each pair of entries from the column with the longer step, which has less rounding."""
    rows, columns = np.nonzero(matrix)
    own, other, result = steps[columns], steps[rows], np.zeros(matrix.shape)
    similar = (own == other) | (np.maximum(own, other) < 10 * np.minimum(own, other))
    taken = np.where(similar, 0.5, own > other) * matrix[rows, columns]
    result[rows, columns] = taken
    result[columns, rows] += taken
    return result
