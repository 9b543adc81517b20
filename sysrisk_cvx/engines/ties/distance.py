"""The distance D(d) = ½ Σ_s p_s ‖x_s - y_s(d)‖² of scenarios that no program holds.

Each pool's split y is piecewise linear in that pool's budget alone. With J = ∂y/∂d, the gradient
of D is Σ p (y - x) · J, and its Hessian is diagonal, with the entries Σ p ‖J‖².
A cover rule or a network links the pools. Their budgets then move one at a time, and the diagonal
has to do.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import FirstStage, InjectModel

#: From the amounts to the gradient of D, and below it the Hessian, or only its diagonal as one row.
Distance = Callable[[Array], Array]


def distance_of(
    model: InjectModel, first: FirstStage, among: Mask, split: Callable[[Array, Any, Array], Array]
) -> Distance:
    """Return D for the rows `among` the model's, whose injections are ``split(x, rows, d)``."""
    p, layout = model.p, model.layout
    aggregations = (condition.aggregation for condition in model.conditions)
    linked = not model.splits_evenly and any(a.cover() or a._debtors() for a in aggregations)

    known: list[Array] = []

    def slopes(budgets: Array) -> Array:
        budgets = first.clip(budgets)
        if known and len(p) > settings.SMOOTH_ROWS:
            at, (gradient, hessian) = known
            if first.length(budgets - at) < settings.SMOOTH_DISTANCE:
                return np.array([gradient + hessian * (budgets - at), hessian])
        step = settings.SPLIT_STEP * first.scales
        step = np.where(budgets + step <= first.upper, step, -step)
        moved = first.clip(budgets + step)

        def block(x: Array, rows: Any) -> Array:
            y = split(x, rows, budgets)
            if linked:
                ways = np.where(np.eye(len(step)), moved, budgets)
                columns = ((split(x, rows, d) - y) / h for d, h in zip(ways, step, strict=True))
                return np.array([(p[rows] @ [(y - x) * j, j**2]).sum(axis=1) for j in columns]).T
            jacobian = (split(x, rows, moved) - y) / step[layout.group_of]
            terms = p[rows] @ ((y - x) * jacobian), p[rows] @ jacobian**2
            return np.array(terms) @ layout.membership

        known[:] = budgets, sum(model.scan_where(among & (p > 0), block), np.zeros((2, first.size)))
        return known[1]

    return slopes


def quadratic(distances: Sequence[Distance], point: Array) -> Distance:
    """Return the quadratic that agrees with the sum of some distances at a point."""
    total = np.sum([distance(point) for distance in distances], axis=0)
    gradient, hessian = total[0], total[1:]

    def slopes(amounts: Array) -> Array:
        move = amounts - point
        change = hessian[0] * move if len(hessian) == 1 else hessian @ move
        return np.vstack([gradient + change, hessian])

    return slopes
