"""Scenarios that weigh too little in the optimum for a solver to resolve them.

Given the budgets, a scenario that counts at all has the split with the least system loss. In a
program of their own, such scenarios can all have the same weight.
"""

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.engines.splits import best_splits
from sysrisk_cvx.errors import NumericalError


def resolve(
    model: InjectModel, rows: Indices, budgets: Array, injections: Array, unit: float
) -> tuple[Indices, Array, Array]:
    """Return those of the rows that need their best split, that split, and the slopes of ρ(Λ)."""
    (condition,), trial, x = model.conditions, injections.copy(), model.x[rows]
    try:
        z, slopes, _ = best_splits(condition.aggregation, model.layout, unit, x, budgets, True)
    except NumericalError:  # the rows pass the certificate as they stand
        return rows[:0], trial[:0], trial[:0]
    trial[rows] = (x - z).clip(model.layout.lower, model.layout.upper)
    # A scenario that its best split takes out of the tail is free again, and keeps the nearest.
    density = condition.density(condition.aggregation.value(model.x - trial))[rows]
    counts = density > 0
    return rows[counts], trial[rows[counts]], (density[:, None] * slopes)[counts]
