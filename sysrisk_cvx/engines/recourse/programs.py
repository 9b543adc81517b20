"""Splits that no formula gives, from small cone programs over blocks of scenarios.

Given the budgets the rows are independent, so each can have its own unit and the same weight.
With z the residuals of a known split, a block's program is

    minimise Σ_s Λ(z_s - move_s) / size_s   over the moves that keep each budget and each limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import (
    Point,
    StandardForm,
    dual_face,
    primal_face,
    selector,
    solve_accurately,
)
from sysrisk_cvx.engines.model import in_own_units, lengths
from sysrisk_cvx.errors import NumericalError, TimeLimitError, UnboundedError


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
    xi = np.array(aggregation.subgradient(z))
    nu = np.zeros((len(x), budgets.shape[-1]))

    def solve(rows: Indices) -> None:
        block = _block(aggregation.on(rows), layout, unit, x[rows], z[rows])
        form, point = _solved(cp.sum(block.system), block)
        if nearest:
            point = _nearest_and_least(block, form, point)
        for table, constraint in zip((xi, nu), block.constraints, strict=False):
            multiplier = form.multiplier(point, constraint)
            multiplier[multiplier <= settings.RESOLUTION * form.cost_size] = 0
            table[rows] = multiplier * block.sizes[:, None] / unit
        best = block.around - unit * form.value_of(point, block.move)
        z[rows] = _within_limits(layout, x[rows], best)

    _in_blocks(solve, np.flatnonzero(xi.any(axis=1)), x)  # with no slope, a split is the best
    alone = np.flatnonzero(layout.sizes == 1)  # their limits are the first stage's concern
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
        own = aggregation.on(rows)
        block = _block(own, layout, unit, x[rows], best[rows], most - system[rows])
        block.constraints.append(block.system <= most / block.sizes)
        goal = block.around / unit
        weights = 1 / np.maximum(np.abs(goal).max(axis=1, keepdims=True), 1) + 0 * goal
        distance = cp.multiply(weights, cp.square(block.move) - 2 * cp.multiply(goal, block.move))
        form, point = _solved(cp.sum(distance), block)
        nearest = block.around - unit * form.value_of(point, block.move)
        z[rows] = _within_limits(layout, x[rows], nearest)

    _in_blocks(solve, np.arange(len(x)), x)
    return z


def _nearest_and_least(block: _Block, form: StandardForm, point: Point) -> Point:
    even = np.ones(block.around.size)
    moves = selector(form.columns(block.move).ravel(), len(point.x))
    slopes = selector(form.rows(block.constraints[0]).ravel(), len(point.z))
    goal = block.around.ravel() / block.unit
    x = primal_face(form.data, point, 1.0).reduced().nearest(moves, goal, even).vector
    z = dual_face(form.data, point, 1.0).reduced().nearest(slopes, 0.0, even).vector
    return Point(x, z)


def _in_blocks(solve: Callable[[Indices], None], rows: Indices, x: Array) -> None:
    """Solve the rows block by block, and a block that fails in halves: its rows are independent."""
    step = max(1, settings.BLOCK_PROGRAM // x.shape[1])
    waiting = [rows[start : start + step] for start in range(0, len(rows), step)]
    while waiting:
        block = waiting.pop()
        try:
            solve(block)
        except NumericalError as error:
            if len(block) == 1 or isinstance(error, TimeLimitError):
                raise
            waiting += np.array_split(block, 2)


def _within_limits(layout: Layout, x: Array, z: Array) -> Array:
    return np.where(layout.shares_budget, np.clip(z, x - layout.upper, x - layout.lower), z)


def row_sizes(aggregation: Aggregation, z: Array, length: Array, unit: float) -> Array:
    """Return how much each row's system loss moves if its residuals z rise by a `length`."""
    values, slopes = aggregation.evaluate(z + length)
    sizes = np.maximum((slopes * length).mean(axis=1), settings.REMOTE_LIMIT * np.abs(values))
    if not np.isfinite(sizes).all():
        raise NumericalError("the system loss overflows")
    return np.where(sizes > 0, sizes, sizes.max() or unit)


def _block(
    aggregation: Aggregation,
    layout: Layout,
    unit: float,
    x: Array,
    around: Array,
    least_size: Array | float = 0,
) -> _Block:
    sizes = row_sizes(aggregation, around, lengths([aggregation], unit), unit)
    sizes = np.maximum(sizes, least_size)
    move, own = cp.Variable(x.shape), cp.Variable(x.shape)
    z = in_own_units(own, [aggregation], unit)
    form = aggregation.form(z, unit, sizes)
    constraints = [z >= around / unit - move, move @ layout.membership == 0, *form.constraints]
    splits = x - around
    for sign, limit in ((1, layout.lower), (-1, layout.upper)):
        held = np.flatnonzero(layout.shares_budget & np.isfinite(limit))
        if held.size:
            slack = sign * (splits[:, held] - rows_of(limit[held], len(x))) / unit
            constraints.append(sign * move[:, held] >= -slack)
    scaled = [move, own]
    return _Block(aggregation, layout, unit, around, sizes, move, scaled, form.value, constraints)


def _solved(objective: cp.Expression, block: _Block) -> tuple[StandardForm, Point]:
    form = StandardForm(cp.Problem(cp.Minimize(objective), block.constraints), block.scaled)

    def explain(proof: Point) -> None:
        direction = form.value_of(proof, block.move)
        if proof.status == "unbounded" and _falls_for_ever(block, direction):
            moves = np.abs(direction).max(axis=0) @ block.layout.membership
            pools = block.layout.names[moves > settings.DIRECTION_ERROR * moves.max()]
            raise UnboundedError(
                f"The risk is unbounded below: capital can be taken from {checks.listing(pools)} "
                "without end, as moving it from one member to another keeps lowering the system "
                "loss. Set a floor with lower=, or choose an aggregation that discounts gains."
            )

    return form, solve_accurately(form.data, explain=explain)


def _falls_for_ever(block: _Block, direction: Array) -> bool:
    step = settings.RUNAWAY * block.unit * direction / np.abs(direction).max()
    near, far = (block.aggregation.value(block.around - t * step).sum() for t in (1, 1000))
    return bool(far < near)
