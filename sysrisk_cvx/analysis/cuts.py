"""The extent of the optimal deterministic allocations, by cutting planes.

A cut costs one pass over the table, and the linear programs have one variable an institution, so
this serves tables of any length.
"""

import numpy as np
from scipy.optimize import linprog

from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.engines.passes import over_rows
from sysrisk_cvx.engines.result import Result
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.progress import Advance

#: The accuracy of an end, relative to the size of the losses. A shorter move counts as none.
RESOLUTION = 1e-5

_ENDLESS = 1e4  # a move of this many times the size of the losses counts as infinite
_BOX = 100  # the half-width of the linear programs, in their own unit
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def optimal_moves(model: InjectModel, result: Result, unit: float, advance: Advance) -> Array:
    """Return how far each allocation can fall and rise at no cost: shape (2, institutions)."""
    search, count = _Search(model, result, unit), model.x.shape[1]
    moves, radius = np.zeros((2, count)), 0.0
    while radius != search.radius:  # ends that were found in a smaller box are found again
        radius = search.radius
        for i in range(count):
            moves[:, i] = [-search.farthest(-np.eye(count)[i]), search.farthest(np.eye(count)[i])]
            advance(radius == 10 * RESOLUTION)
    return unit * np.where(np.abs(moves) > RESOLUTION, moves, 0.0)


class _Search:
    """Moves from the solution, in units: some that stay optimal, and cuts that all such meet."""

    def __init__(self, model: InjectModel, result: Result, unit: float) -> None:
        layout, prices = model.layout, result.shadow_prices
        self.conditions, self.unit = model.conditions, unit
        self.origin = result.allocation.to_numpy()
        self.cost = np.asarray(layout.cost)[layout.group_of]
        self.cost = self.cost / np.linalg.norm(self.cost)
        self.limits = (np.array([layout.lower, layout.upper]) - self.origin) / unit
        self.endless = max(_ENDLESS, 10 * np.abs(self.limits[np.isfinite(self.limits)]).sum())
        # A binding condition is held where the solution has it, since an error ε in that level
        # would open a width of √ε around a unique optimum.
        values = [_tangent(condition, self.origin)[0] for condition in self.conditions]
        self.levels = [
            value if prices[condition.name] else max(value, condition.bound)
            for condition, value in zip(self.conditions, values, strict=True)
        ]
        self.optimal = [np.zeros(len(self.origin))]
        self.normals: list[Array] = []
        self.sides: list[float] = []
        self.radius = 10 * RESOLUTION

    def farthest(self, direction: Array) -> float:
        """Return the largest ``direction @ move`` of an optimal move."""
        stride = RESOLUTION / 8
        for _ in range(500 + 100 * len(direction)):
            best = max(self.optimal, key=direction.__matmul__)
            outer, boxed = self._relaxed(direction)
            gap, distance = direction @ (outer - best), np.abs(outer - best).max()
            if gap <= 1e-10 * self.radius or direction @ outer <= RESOLUTION:
                return np.inf if boxed and self.radius == self.endless else direction @ best
            # A cut is sharpest next to the optimal set, so approach the outer point by strides.
            trial = best + min(1.0, stride / distance) * (outer - best)
            if not self._cut(trial, outer):
                self.optimal.append(trial)
                self.radius = min(max(self.radius, 10 * np.abs(trial).max()), self.endless)
                stride *= 8
            elif gap <= RESOLUTION and stride < distance:
                return direction @ best
            else:
                stride = max(min(stride, distance) / 2, RESOLUTION / 8)
        raise NumericalError("The search for the range of optimal allocations did not settle.")

    def _relaxed(self, direction: Array) -> tuple[Array, bool]:
        """Return the farthest move that the cuts allow, and whether only the box stops it."""
        size = self.radius / _BOX
        found = linprog(
            -direction,
            np.reshape(self.normals, (-1, len(direction))),
            np.array(self.sides) / size,
            self.cost[None, :],
            [0.0],
            np.clip(self.limits.T / size, -_BOX, _BOX),
            method="highs-ds",
            options=_TIGHT | {"presolve": False},
        )
        if found.status:
            raise NumericalError(f"The range of optimal allocations is unknown: {found.message}")
        pressed = np.abs([found.lower.marginals, found.upper.marginals]) > 1e-7
        return size * found.x, bool(np.any(pressed & (np.abs(self.limits) > self.radius)))

    def _cut(self, trial: Array, outer: Array) -> bool:
        """Add the tangents at `trial` that exclude `outer`; if none does, `trial` is optimal."""
        capital, excluded = self.origin + self.unit * trial, False
        for condition, level in zip(self.conditions, self.levels, strict=True):
            value, slopes = _tangent(condition, capital)
            if not np.isfinite(value + slopes.sum()):
                excluded = True
                continue
            slopes = self.unit * slopes
            rounding = 2e-14 * (abs(level) + np.abs(slopes) @ (1 + np.abs(capital) / self.unit))
            normal = slopes - (slopes @ self.cost) * self.cost  # all moves cost nothing
            side = max(0.0, normal @ trial - (value - level))
            if normal @ outer - side > rounding + 1e-11 * self.radius * np.abs(slopes).max():
                self.normals.append(normal / np.abs(normal).max())
                self.sides.append(side / np.abs(normal).max())
                excluded = True
        return excluded


def _tangent(condition: Model, capital: Array) -> tuple[float, Array]:
    """Return ρ(Λ(X - m)) and its slopes in m."""
    x, aggregation = condition.x, condition.aggregation
    with np.errstate(all="ignore"):
        system = np.concatenate(over_rows(lambda r: aggregation.value(x[r] - capital), x.shape))
        if not np.isfinite(value := condition.rate(system)):
            return np.inf, np.zeros(len(capital))
        mass = condition.p * condition.density(system)
        counted = np.flatnonzero(mass)
        parts = over_rows(
            lambda r: mass[counted[r]] @ aggregation.subgradient(x[counted[r]] - capital),
            (len(counted), len(capital)),
        )
    return value, -np.sum(parts, axis=0)
