"""The tie rule for the amounts: among optimal points, the one with the least E‖X - Y‖²."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.cones import ConeData, Point, Target, settle_primal
from sysrisk_cvx.engines.cones.data import selector
from sysrisk_cvx.engines.conic.ties import LIGHT
from sysrisk_cvx.engines.decomposition.faces import optimal_moves
from sysrisk_cvx.engines.decomposition.injections import injections
from sysrisk_cvx.engines.decomposition.master import Solution
from sysrisk_cvx.engines.decomposition.search import NARROW, Search
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.errors import NumericalError

_MOST_ROUNDS = 80
_STEP = 1e-6  # of a difference quotient, in spreads


def settle_amounts(model: InjectModel, search: Search, solution: Solution) -> Solution:
    """Move the centre across the optimal face to the point that the tie rule picks."""
    space, most, widened, goal = search.space, search.core_size, False, None
    last, limit = None, 20 * search.reach
    for _ in range(_MOST_ROUNDS):
        if (moves := optimal_moves(search, solution)) is None:
            return solution
        if search.radius < search.reach / 2 and not widened:  # the face may end just beyond
            search.rebuild(search.reach, solution)
            solution, widened = search.solve_again(), True
            continue
        if goal is None:
            goal = _distance(model, search)
            if not model.splits_evenly:
                slope = _measured_slope(model, search, solution, moves)
                goal, last = (
                    _secant_step(search.centre, slope, goal[1], last),
                    (search.centre, slope),
                )
        widened, chosen = True, _nearest(search, solution, moves, *goal, limit)
        length = space.length(chosen.trial - search.centre)
        if length < (1e-7 if model.splits_evenly else 2 * _STEP):
            return solution
        if search.touch(chosen.trial):
            solution = search.solve_again()
            continue
        visits = search.visit(chosen.trial)
        if not search.acceptable(visits, 1e-12):
            most *= 2
            learnt = search.explore(chosen.trial, visits, most)
            if learnt or search.explore(chosen.trial, visits, most, resolution=1e-9):
                solution = search.solve_again()
                continue
            if not search.acceptable(visits, 1e-9):
                break
        if length > 0.99 * limit:  # the face goes on
            limit *= 100
            continue
        search.move_to(chosen, visits, NARROW)
        if not space.suits(search.centre):
            break
        solution = search.solve_again()
        if not model.splits_evenly or length * max(length, 1 / len(model.p)) > 1e-8:
            goal = None  # the distance may have left its quadratic
        if not space.pooled:  # the distance is a quadratic, so one step is exact
            return solution
    raise NumericalError("the tie rule could not be met")


def _nearest(
    search: Search, solution: Solution, moves: ConeData, goal: Array, weights: Array, limit: float
) -> Solution:
    """Return the optimal point within `limit` spreads with the least Σ weights · (point - goal)².

    The limit keeps the program well scaled where the model has not yet seen the face end.
    """
    (master, point), space, columns = solution, search.space, search.limits.columns
    shrink = max(1, limit / master.zoom / 20)
    goal = (goal - solution.trial) / (shrink * master.zoom * space.spreads)
    box, end = selector(columns, len(moves.c)), moves.linear
    room = np.full(2 * len(columns), limit / master.zoom)
    moves = replace(
        moves,
        A=sparse.vstack([moves.A[:end], box, -box, moves.A[end:]], format="csr"),
        b=np.concatenate([moves.b[:end], room, moves.b[end:]]) / shrink,
        nonnegative=moves.nonnegative + len(room),
    )
    shares = np.repeat(weights.reshape(space.count, -1).max(axis=1), space.width)
    heavy = shares > LIGHT * shares.max()
    targets = [Target(columns, goal, weights * space.spreads**2, heavy)]
    if not heavy.all():
        light = np.maximum(shares[~heavy] / (shares[~heavy].max() or 1), LIGHT)
        targets.append(Target(columns[~heavy], goal[~heavy], light * space.spreads[~heavy] ** 2))
    still = Point(np.zeros(len(moves.c)), np.zeros(len(moves.b)))
    move = shrink * settle_primal(moves, still, targets, 1).x[: len(point.x)]
    return Solution(master, point._replace(x=point.x + move))


def _distance(model: InjectModel, search: Search) -> tuple[Array, Array]:
    """Return the least point and the weights of the quadratic that E‖X - Y‖² is near the centre."""
    space, layout, p, budgets = search.space, model.layout, model.p, search.centre
    if not space.pooled:
        return model.state_losses.ravel(), np.repeat(model.state_weights, space.width)
    # At the end of its range a budget moves one way only, so look a little that way.
    nudge = 1e-9 * space.spreads
    inside = np.clip(budgets, space.lower + nudge, space.upper - nudge)

    def moments(x: Array, rows: slice) -> Array:
        found, x = np.empty((2, space.size)), np.asfortranarray(x)
        for g, group in enumerate(layout.groups):
            lower, upper = layout.lower[group], layout.upper[group]
            split, level = water_fill(x[:, group], inside[g], lower, upper)
            free = ((split > lower) & (split < upper)) @ np.ones(len(group))
            found[:, g] = p[rows] @ level, p[rows] @ (1 / np.maximum(free, 1))
        return found

    levels, bends = np.sum(model.scan(moments), axis=0)
    return inside + levels / bends, bends


def _measured_slope(
    model: InjectModel, search: Search, solution: Solution, moves: ConeData
) -> Array:
    """Return the slope of ½ E‖X - Y‖² along the face, where no formula gives it."""
    space, centre, p = search.space, search.centre, model.p
    counted = solution.master.counted(solution.point.z)

    def distance(point: Array) -> float:
        received = injections(model, search.bundles, counted, point)
        return sum(model.scan(lambda x, rows: np.sum(p[rows] @ (x - received(x, rows)) ** 2))) / 2

    pulls = np.vstack([np.diag(space.spreads), -np.diag(space.spreads)])
    ends = [
        _nearest(search, solution, moves, centre + pull, space.spreads**-2, 1) for pull in pulls
    ]
    steps = [end.trial - centre for end in ends if space.length(end.trial - centre) > _STEP]
    if not steps:
        return np.zeros(space.size)
    directions = np.array([step / space.spreads / space.length(step) for step in steps])
    triangle, order = qr(directions.T, mode="r", pivoting=True)
    directions = directions[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-3)]]
    here = distance(centre)
    rates = [(distance(centre + _STEP * space.spreads * d) - here) / _STEP for d in directions]
    return np.linalg.lstsq(directions, np.array(rates))[0] / space.spreads


def _secant_step(
    centre: Array, slope: Array, weights: Array, last: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """Return the least point and the weights of a quadratic that fits the last two slopes."""
    if last is not None:
        move = centre - last[0]
        weights = weights * np.clip(move @ (slope - last[1]) / (move**2 @ weights), 0.2, 1e3)
    return centre - slope / weights, weights
