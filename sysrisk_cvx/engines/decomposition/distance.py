"""E‖X - Y‖² as a function of the amounts, by the quadratic that it is near a point."""

import numpy as np
from scipy.linalg import qr

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines.decomposition.injections import injections
from sysrisk_cvx.engines.decomposition.nearest import Projection, Quadratic
from sysrisk_cvx.engines.decomposition.outline import Outline
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.engines.model import InjectModel

_STEP = 1e-6  # of a difference quotient, in spreads


class Distance:
    """The distance on the optimal face of a solution. A step below `resolution` spreads is none."""

    def __init__(self, model: InjectModel, solution: Solution) -> None:
        self.model, self.solution, self.space = model, solution, solution.master.limits.space
        self.resolution = 1e-7 if model.splits_evenly else 2 * _STEP
        self._last: tuple[Array, Array] | None = None
        self._reach = np.full(self.space.size, np.inf)

    def quadratic(self, point: Array, outline: Outline) -> Quadratic:
        """Return the quadratic at a point."""
        model = self.model
        if not self.space.pooled:
            weights = np.repeat(model.state_weights, self.space.width)
            return Quadratic(model.state_losses.ravel(), weights)
        least, weights = self._of_nearest_splits(point)
        slope = weights * (point - least)
        if not model.splits_evenly:
            slope = self._measured_slope(point, outline)
        if self._last is not None:
            move, change = point - self._last[0], slope - self._last[1]
            if model.splits_evenly:
                self._limit_moves(move, change)
            else:  # fit the last two slopes
                weights = weights * np.clip(move @ change / (move**2 @ weights), 0.2, 1e3)
        self._last = point, slope
        return Quadratic(point - slope / weights, weights, point - self._reach, point + self._reach)

    def holds(self, step: float) -> bool:
        """Return whether the last quadratic is still exact after a step of so many spreads."""
        smooth = self.model.splits_evenly and np.isinf(self._reach).all()
        return bool(smooth and step * max(step, 1 / len(self.model.p)) <= 1e-8)

    def _limit_moves(self, move: Array, change: Array) -> None:
        """Close in on a budget at which the slope jumps, since all of its pool is at a limit.

        Newton steps would circle there. Elsewhere the slope changes no faster than the budget.
        """
        jumped = np.abs(change) > 1.5 * np.abs(move) + 1e-9 * self.space.spreads
        self._reach = np.where(jumped, np.abs(move) / 3, 1.2 * self._reach)
        self._reach[self._reach < 0.1 * self.resolution * self.space.spreads] = 0  # it is found

    def _of_nearest_splits(self, budgets: Array) -> tuple[Array, Array]:
        space, layout, p = self.space, self.model.layout, self.model.p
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

        levels, bends = np.sum(self.model.scan(moments), axis=0)
        return inside + levels / bends, bends

    def _measured_slope(self, point: Array, outline: Outline) -> Array:
        """Return the slope of ½ E‖X - Y‖² along the face, where no formula gives it."""
        model, space, (master, optimum) = self.model, self.space, self.solution
        counted, p = master.counted(optimum.z), model.p

        def distance(point: Array) -> float:
            received = injections(model, master.bundles, counted, point)
            parts = model.scan(lambda x, rows: np.sum(p[rows] @ (x - received(x, rows)) ** 2))
            return sum(parts) / 2

        pulls = np.vstack([np.diag(space.spreads), -np.diag(space.spreads)])
        limit = 1 + space.length(point - master.centre)
        goals = (Quadratic(point + pull, space.spreads**-2) for pull in pulls)
        ends = [Projection().nearest(outline, goal, limit) for goal in goals]
        steps = [end - point for end in ends if space.length(end - point) > _STEP]
        if not steps:
            return np.zeros(space.size)
        directions = np.array([step / space.spreads / space.length(step) for step in steps])
        triangle, order = qr(directions.T, mode="r", pivoting=True)
        directions = directions[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-3)]]
        here = distance(point)
        rates = [(distance(point + _STEP * space.spreads * d) - here) / _STEP for d in directions]
        return np.linalg.lstsq(directions, np.array(rates))[0] / space.spreads
