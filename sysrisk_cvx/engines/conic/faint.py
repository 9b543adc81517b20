"""Scenarios that weigh too little in the optimum for a solver to resolve them.

Given the budgets, a scenario that counts at all has the split with the least system loss. In a
program of their own, such scenarios can all have the same weight.
"""

import cvxpy as cp
import numpy as np

from sysrisk_cvx.block import rows_of
from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.engines.cones import (
    StandardForm,
    Target,
    clarabel_solve,
    polish,
    settle_dual,
    settle_primal,
)
from sysrisk_cvx.engines.conic.program import limit_constraints
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.errors import NumericalError


def resolve(
    model: InjectModel, rows: Indices, budgets: Array, injections: Array, unit: float
) -> tuple[Indices, Array, Array]:
    """Return those of the rows that need their best split, that split, and the slopes of ρ(Λ)."""
    (condition,), trial = model.conditions, injections.copy()
    try:
        trial[rows], slopes = _best_splits(model, rows, budgets, injections[rows], unit)
    except NumericalError:  # the rows pass the certificate as they stand
        return rows[:0], trial[:0], trial[:0]
    # A scenario that its best split takes out of the tail is free again, and keeps the nearest.
    density = condition.density(condition.aggregation.value(model.x - trial))[rows]
    counts = density > 0
    return rows[counts], trial[rows[counts]], (density[:, None] * slopes)[counts]


def _best_splits(
    model: InjectModel, rows: Indices, budgets: Array, start: Array, unit: float
) -> tuple[Array, Array]:
    """Return the nearest splits that minimise Λ in these rows, and its slopes there."""
    aggregation, x = model.conditions[0].aggregation, model.x[rows]
    rate = aggregation.growth_rate
    length = min(unit, 1 / rate) if rate else unit
    sizes = length * aggregation.subgradient(x - start + length).max(axis=1)
    sizes = np.where(sizes > 0, sizes, sizes.max() or unit)

    move, z = cp.Variable(x.shape), cp.Variable(x.shape)
    splits, system = start + unit * move, aggregation.form(z, unit, sizes)
    residual = unit * z >= x - splits
    constraints = [
        residual,
        splits @ model.layout.membership == rows_of(budgets, len(rows)),
        *limit_constraints(model, splits).values(),
        *system.constraints,
    ]
    top = cp.Variable(len(rows))
    problem = cp.Problem(cp.Minimize(cp.sum(top)), [*constraints, system.value <= top])
    form = StandardForm(problem, [move, z, top])
    point, error = polish(form.data, clarabel_solve(form.data))
    if not error <= 1e-7:
        raise NumericalError(f"faint scenarios are optimal only to {error:.0e}")

    even = np.ones(x.size)
    nearest = Target(form.columns(move).ravel(), (x - start).ravel() / unit, even)
    least = Target(form.rows(residual).ravel(), 0.0, even)
    primal, dual = (
        settle(form.data, point, [target], 1)
        for settle, target in ((settle_primal, nearest), (settle_dual, least))
    )
    found = np.clip(
        start + unit * form.value_of(primal, move), model.layout.lower, model.layout.upper
    )
    return found, sizes[:, None] * np.maximum(form.multiplier(dual, residual), 0)
