"""The tie rule for the amounts: among optimal points, the one with the least E‖X - Y‖²."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.cones import ConeData, Target, primal_face, settle_primal
from sysrisk_cvx.engines.decomposition.master import embedded
from sysrisk_cvx.engines.decomposition.search import NARROW, Search, Solution
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.errors import NumericalError

_FLAT = 1e-7  # a curvature below this, in prices per spread, is no curvature
_LIGHT = 1e-4  # of the heaviest state; a lighter one barely shows in a sum over all of them
_MOST_ROUNDS = 80


def settle_amounts(model: InjectModel, search: Search, solution: Solution) -> Solution:
    """Move the centre across the optimal face to the point that the tie rule picks."""
    space, most, widened = search.space, search.core_size, False
    for _ in range(_MOST_ROUNDS):
        chosen = (
            _best_on_face(search, solution, *_distance(model, search))
            if has_room(search, solution)
            else solution
        )
        if chosen is solution or space.length(chosen.trial - search.centre) < 1e-9:
            return solution
        if search.radius < search.reach / 2 and not widened:  # the face may end just beyond
            search.rebuild([bundle.visit for bundle in search.bundles], search.reach, solution)
            solution, widened = search.solve_flat(), True
            continue
        risen = [bundle.touch(chosen.trial) for bundle in search.bundles]
        if any(rise.any() for rise in risen):
            solution = search.solve_flat()
            continue
        visits = [oracle.visit(chosen.trial) for oracle in search.oracles]
        if not search.acceptable(visits, 1e-12):
            most *= 2
            learnt = search.explore(chosen.trial, visits, most)
            if learnt or search.explore(chosen.trial, visits, most, resolution=1e-9):
                solution = search.solve_flat()
                continue
            if not search.acceptable(visits, 1e-9):
                break
        search.move_to(chosen, visits, NARROW)
        solution = search.solve_flat()
        if not space.pooled:  # the distance is a quadratic, so one step is exact
            return solution
    raise NumericalError("the tie rule could not be met")


def has_room(search: Search, solution: Solution) -> bool:
    """Return whether the optimal face may hold more than one point."""
    if search.space.size == 1 and not callable(search.limits.model.layout.cost):
        return False
    face = primal_face(_with_flat_directions(search, solution), solution.point, _spread(search))
    return not pinned(face.moves, search.limits.columns)


def is_tied(search: Search, solution: Solution) -> bool:
    """Return whether the optimal face holds points that differ by more than rounding."""
    if not has_room(search, solution):
        return False
    pull = search.space.spreads * np.random.default_rng(0).normal(size=search.space.size)
    weights = search.space.spreads**-2
    ends = [_best_on_face(search, solution, search.centre + s * pull, weights) for s in (1, -1)]
    return search.space.length(ends[0].trial - ends[1].trial) > 1e-7


def pinned(moves: ConeData, columns: Array | slice = slice(None)) -> bool:
    """Return whether the equations of a face allow no move in these columns."""
    equations = sparse.csr_array(moves.A[: moves.zero])
    pattern, free = (abs(equations) > 0).astype(float), np.ones(equations.shape[1])
    while (alone := (pattern @ free == 1)).any():  # an equation with one free entry fixes it
        free[pattern.T @ alone > 0] = 0
    if not free[columns].any():
        return True
    if free.sum() > 1500:
        return False
    rest = equations[pattern @ free > 0][:, np.flatnonzero(free)].toarray()
    rest /= np.maximum(np.abs(rest).max(axis=0, initial=0), 1e-300)
    rest /= np.abs(rest).max(axis=1, keepdims=True, initial=1e-300)
    values, vectors = np.linalg.eigh(rest.T @ rest)
    free[free > 0] = np.abs(vectors[:, values < 1e-12 * max(values[-1], 1)]).max(axis=1, initial=0)
    return not (free[columns] > 1e-7).any()


def _spread(search: Search) -> float:
    return 15 / search.reach


def _with_flat_directions(search: Search, solution: Solution) -> ConeData:
    """Return the master whose quadratic term bars just the directions with a real curvature."""
    limits, data = search.limits, solution.master.data
    sizes = np.sqrt(limits.space.spreads / limits.prices)
    values, vectors = np.linalg.eigh(search.smooth * np.outer(sizes, sizes))
    noise = _FLAT if all(oracle.recourse.vectorised for oracle in search.oracles) else 1e-4
    bent = vectors[:, values > noise * max(1, values[-1])].T * (limits.space.spreads / sizes)
    barred = np.zeros(search.smooth.shape)
    barred[: len(bent)] = bent / np.abs(bent).max(axis=1, keepdims=True, initial=0)
    own, count = limits.form.data.P, len(data.c)
    rows = [embedded(barred, limits.columns, count)]
    rows += [embedded(own.toarray(), np.arange(own.shape[0]), count)] if own.nnz else []
    return replace(data, P=sparse.vstack(rows, format="csr"))


def _best_on_face(search: Search, solution: Solution, goal: Array, weights: Array) -> Solution:
    """Return the optimal point with the least Σ weights · (point - goal)²."""
    master, space, columns = solution.master, search.space, search.limits.columns
    goal = (goal - search.centre) / (master.zoom * space.spreads)
    shares = np.repeat(weights.reshape(space.count, -1).max(axis=1), space.width)
    heavy, weights = shares > _LIGHT * shares.max(), weights * space.spreads**2
    targets = [Target(columns, goal, weights, heavy)]
    if not heavy.all():
        light = np.maximum(shares[~heavy] / (shares[~heavy].max() or 1), _LIGHT)
        targets.append(Target(columns[~heavy], goal[~heavy], light * space.spreads[~heavy] ** 2))
    data = _with_flat_directions(search, solution)
    return Solution(master, settle_primal(data, solution.point, targets, _spread(search)))


def _distance(model: InjectModel, search: Search) -> tuple[Array, Array]:
    """Return the least point and the weights of the quadratic that E‖X - Y‖² is near the centre."""
    space, layout, p, budgets = search.space, model.layout, model.p, search.centre
    if not space.pooled:
        return model.state_losses.ravel(), np.repeat(model.state_weights, space.width)

    def moments(x: Array, rows: slice) -> Array:
        found = np.empty((2, space.size))
        for g, group in enumerate(layout.groups):
            losses, lower, upper = x[:, group], layout.lower[group], layout.upper[group]
            # At the end of its range a budget moves one way only, so look a little that way.
            nudge = 1e-9 * space.spreads[g]
            budget = np.clip(budgets[g], space.lower[g] + nudge, space.upper[g] - nudge)
            split, level = water_fill(losses, budget, lower, upper)
            free = ((split > lower) & (split < upper)) @ np.ones(len(group))
            found[:, g] = p[rows] @ level, p[rows] @ (1 / np.maximum(free, 1))
        return found

    levels, bends = np.sum(model.scan(moments), axis=0)
    return budgets + levels / bends, bends
