"""Splits that no formula gives, from small conic programs over blocks of scenarios."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines.cones import (
    Point,
    StandardForm,
    Target,
    attempts,
    polish,
    settle_dual,
    settle_primal,
)
from sysrisk_cvx.engines.scaling import in_own_units, lengths
from sysrisk_cvx.errors import NumericalError, UnboundedError

_BLOCK_ENTRIES = 2_000
_ACCURATE = 1e-7
_NOISE = 1e-10  # of a multiplier


class _Block(NamedTuple):
    """Residuals `around` - unit · move of some rows, and their system losses over `sizes`."""

    aggregation: Aggregation
    layout: Layout
    unit: float
    around: Array
    sizes: Array
    move: cp.Variable
    scaled: list[cp.Variable]
    system: cp.Expression
    constraints: list[cp.Constraint]


def best_splits(
    aggregation: Aggregation,
    layout: Layout,
    unit: float,
    x: Array,
    budgets: Array,
    nearest: bool = False,
) -> tuple[Array, Array, Array]:
    """Return the residuals of the best splits, with the slopes ξ and ν of the system loss.

    With `nearest`, a tie goes to the split that is nearest to the losses, and to the least ξ.
    """
    z = x - layout.nearest_splits(x, budgets)
    xi, nu = np.array(aggregation.subgradient(z)), np.zeros((len(x), budgets.shape[-1]))

    def solve(rows: Indices) -> None:
        block = _block(aggregation, layout, unit, x[rows], z[rows])
        form, point = _solved(cp.sum(block.system), block)
        if nearest:
            even = np.ones(block.around.size)
            near = Target(form.columns(block.move).ravel(), block.around.ravel() / unit, even)
            least = Target(form.rows(block.constraints[0]).ravel(), 0.0, even)
            dual = settle_dual(form.data, point, [least], 1)
            point = settle_primal(form.data, point, [near], 1)._replace(z=dual.z)
        for table, constraint in zip((xi, nu), block.constraints, strict=False):
            pull = form.multiplier(point, constraint)
            table[rows] = pull * (pull > _NOISE * form.cost_size) * block.sizes[:, None] / unit
        best = block.around - unit * form.value_of(point, block.move)
        z[rows] = _within_limits(layout, x[rows], best)

    _in_blocks(solve, np.flatnonzero(xi.any(axis=1)), x)  # with no slope, a split is the best
    alone = np.flatnonzero(layout.sizes == 1)  # their limits are the master's concern
    nu[:, alone] = xi[:, [layout.groups[g][0] for g in alone]]
    return z, xi, nu


def nearest_below(
    aggregation: Aggregation, layout: Layout, unit: float, x: Array, best: Array, most: float
) -> Array:
    """Return the residuals of the nearest splits whose system loss is at most `most`.

    The `best` residuals spend the same budgets, and stay below it.
    """
    z, system = np.empty(x.shape), aggregation.value(best)

    def solve(rows: Indices) -> None:
        block = _block(aggregation, layout, unit, x[rows], best[rows], most - system[rows])
        block.constraints.append(block.system <= most / block.sizes)
        goal = block.around / unit
        weights = 1 / np.maximum(np.abs(goal).max(axis=1, keepdims=True), 1) + 0 * goal
        distance = cp.multiply(weights, cp.square(block.move) - 2 * cp.multiply(goal, block.move))
        form, point = _solved(cp.sum(distance), block)
        nearest = block.around - unit * form.value_of(point, block.move)
        z[rows] = _within_limits(layout, x[rows], nearest)

    _in_blocks(solve, np.arange(len(x)), x)
    return z


def _in_blocks(solve: Callable[[Indices], None], rows: Indices, x: Array) -> None:
    """Solve the rows block by block, and a block that fails in halves: its rows are independent."""
    step = max(1, _BLOCK_ENTRIES // x.shape[1])
    waiting = [rows[start : start + step] for start in range(0, len(rows), step)]
    while waiting:
        try:
            solve(block := waiting.pop())
        except NumericalError:
            if len(block) == 1:
                raise
            waiting += np.array_split(block, 2)


def _within_limits(layout: Layout, x: Array, z: Array) -> Array:
    pooled = layout.shares_budget
    return np.where(pooled, np.clip(z, x - layout.upper, x - layout.lower), z)


def _block(
    aggregation: Aggregation,
    layout: Layout,
    unit: float,
    x: Array,
    around: Array,
    least: Array | float = 0,
) -> _Block:
    length = lengths([aggregation], unit)
    values, slopes = aggregation.evaluate(around + length)
    sizes = np.maximum((slopes * length).mean(axis=1), 1e-3 * np.abs(values))
    if not np.isfinite(sizes).all():
        raise NumericalError("the system loss overflows")
    sizes = np.maximum(np.where(sizes > 0, sizes, sizes.max() or unit), least)

    move, own = cp.Variable(x.shape), cp.Variable(x.shape)
    z = in_own_units(own, [aggregation], unit)
    form = aggregation.form(z, unit, sizes)
    constraints = [z >= around / unit - move, move @ layout.membership == 0, *form.constraints]
    pooled, splits = layout.shares_budget, x - around
    for sign, limit in ((1, layout.lower), (-1, layout.upper)):
        if (held := np.flatnonzero(pooled & np.isfinite(limit))).size:
            room = sign * (splits[:, held] - rows_of(limit[held], len(x))) / unit
            constraints.append(sign * move[:, held] >= -room)
    return _Block(
        aggregation, layout, unit, around, sizes, move, [move, own], form.value, constraints
    )


def _solved(objective: cp.Expression, block: _Block) -> tuple[StandardForm, Point]:
    form = StandardForm(cp.Problem(cp.Minimize(objective), block.constraints), block.scaled)
    for attempt in attempts(None)[: None if len(block.around) == 1 else 2]:
        point = attempt.solve(form.data)
        if point.status == "unbounded":
            if not _falls_for_ever(block, form.value_of(point, block.move)):
                continue
            moves = np.abs(form.value_of(point, block.move)).max(axis=0) @ block.layout.membership
            pools = checks.listing(block.layout.names[moves > 1e-4 * moves.max()])
            raise UnboundedError(
                f"The risk is unbounded below: capital can be taken from {pools} without end, as "
                "moving it from one member to another keeps lowering the system loss. Set a floor "
                "with lower=, or choose an aggregation that discounts gains."
            )
        point, error = polish(form.data, point)
        if error <= _ACCURATE:
            return form, point
    raise NumericalError("a block of scenarios has no best split, or none was found")


def _falls_for_ever(block: _Block, direction: Array) -> bool:
    step = block.unit * direction / np.abs(direction).max()
    near, far = (block.aggregation.value(block.around - t * step).sum() for t in (1e9, 1e12))
    return bool(far < near)
