"""Risk as a function r(λ) of participation: all that the rules need to know of a system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.errors import InputError

#: The most players whose coalitions are ever enumerated.
MOST_ENUMERATED = 25


class Game(ABC):
    """A function r on [0, 1]^size. Each property's default is the one that is always safe.

    Attributes
    ----------
    accuracy
        The relative error to allow for in values and gradients.
    cost, corner_cost
        The rough seconds for one gradient, and for one coalition. They set the default effort,
        which a clock must not do, since results would then differ between runs.
    """

    size: int
    convex = False
    piecewise_linear = False
    increasing = False
    #: Whether r jumps, so that its gradient does not add up to it. Only the games that do say so.
    jumps = False
    accuracy = 1e-9
    cost = corner_cost = 1e-4

    @abstractmethod
    def evaluate(self, point: Array) -> tuple[float, Array]:
        """Return r and its gradient; at a kink of a convex r, a subgradient."""

    def values(self, points: Array) -> Array:
        """Return r of each row."""
        return np.array([self.evaluate(point)[0] for point in points])

    def corners(self, members: Mask) -> Array:
        """Return r of the coalition that each row marks."""
        return self.values(members.astype(float))

    def diagonal(self, level: float) -> tuple[float, Array]:
        """Return `evaluate` where all players take part to the same degree."""
        return self.evaluate(np.full(self.size, level))

    @cached_property
    def estimates(self) -> dict[Any, Any]:
        """The values that rules have found for this game, for other rules to build on."""
        return {}

    @cached_property
    def ends(self) -> Array:
        """r(0) and r(1)."""
        return self.corners(np.outer([False, True], np.ones(self.size, dtype=bool)))

    @cached_property
    def table(self) -> Array:
        """The value of every coalition; bit i of the position says whether player i is in it."""
        if self.size > MOST_ENUMERATED:
            raise InputError(
                f"{self.size} players form too many coalitions to list; the limit is "
                f"{MOST_ENUMERATED}. Join them with `groups`, or let Shapley values be sampled."
            )
        table = np.empty(2**self.size)
        step = int(np.clip(0.1 / self.corner_cost, 1, 4096))
        with progress("Coalitions", len(table)) as advance:
            for start in range(0, len(table), step):
                codes = np.arange(start, min(start + step, len(table)))
                table[codes] = self.corners(members_of(codes, self.size))
                advance(len(codes))
        # An increasing game is its own minimum, but for the errors of its solves.
        return least_over_supersets(table) if self.increasing else table


def members_of(codes: Any, size: int) -> Mask:
    """Return who is in the coalitions at these positions of a table."""
    return (np.asarray(codes)[..., None] >> np.arange(size)) & 1 == 1


def halves(table: Array, player: int) -> tuple[Array, Array]:
    """Return views of the coalitions without a player, and of the same ones with it."""
    pairs = table.reshape(-1, 2, 2**player)
    return pairs[:, 0], pairs[:, 1]


def least_over_supersets(table: Array) -> Array:
    """Return, for each coalition, the least value of the coalitions that contain it."""
    least = table.copy()
    for player in range(len(table).bit_length() - 1):
        without, within = halves(least, player)
        np.minimum(without, within, out=without)
    return least


class Derived(Game):
    """Base of the games that modify another, and by default have its properties."""

    def __init__(self, inner: Game) -> None:
        self.inner, self.size, self.accuracy = inner, inner.size, inner.accuracy
        self.convex, self.piecewise_linear = inner.convex, inner.piecewise_linear
        self.cost, self.corner_cost, self.jumps = inner.cost, inner.corner_cost, inner.jumps


class Floor(Derived):
    """max(0, r), for a non-decreasing r."""

    increasing = True

    def evaluate(self, point: Array) -> tuple[float, Array]:
        return self._floored(*self.inner.evaluate(point))

    def diagonal(self, level: float) -> tuple[float, Array]:
        return self._floored(*self.inner.diagonal(level))

    def corners(self, members: Mask) -> Array:
        return np.maximum(self.inner.corners(members), 0)

    def _floored(self, value: float, gradient: Array) -> tuple[float, Array]:
        return (value, np.maximum(gradient, 0)) if value > 0 else (0.0, np.zeros(self.size))


class FunctionGame(Game):
    """A user's function of the participation vector, in which each player moves its members."""

    _STEP = 1e-7

    def __init__(
        self,
        function: Callable[[Array], Any],
        gradient: Callable[[Array], Any] | None,
        membership: Array,
        *,
        convex: bool,
        vectorized: bool,
    ) -> None:
        self._function, self._gradient, self._vectorized = function, gradient, vectorized
        self._membership, self.size = membership, membership.shape[1]
        self.corner_cost = 2e-6 if vectorized else 1e-4
        # Differences across a kink are no subgradient, so they would void a convex certificate.
        self.convex = convex and gradient is not None
        if gradient is None:
            self.accuracy, self.cost = 1e-7, 1e-4 + 2 * self.size * self.corner_cost

    def values(self, points: Array) -> Array:
        points = points @ self._membership.T
        if self._vectorized:
            return _returned(self._function, points, (len(points),), "function")
        return np.array([_returned(self._function, point, (), "function") for point in points])

    def evaluate(self, point: Array) -> tuple[float, Array]:
        if self._gradient is not None:
            full = self._membership @ point
            slopes = _returned(self._gradient, full, full.shape, "gradient")
            return self.values(point[None])[0], slopes @ self._membership
        steps = self._STEP * np.eye(self.size)
        above, below = np.minimum(point + steps, 1), np.maximum(point - steps, 0)
        values = self.values(np.vstack([above, below, point]))
        return values[-1], (values[: self.size] - values[self.size : -1]) / np.diag(above - below)


def _returned(function: Callable[[Array], Any], point: Array, shape: tuple, name: str) -> Array:
    result = checks.floats(function(point.copy()), f"What {name} returns")
    if result.shape != shape:
        raise InputError(
            f"{name} returns the shape {result.shape} for participations of shape {point.shape}. "
            f"It must return {f'the shape {shape}' if shape else 'one number'}."
        )
    if not np.isfinite(result).all():
        at = point if point.ndim == 1 else point[np.argmin(np.isfinite(result))]
        raise InputError(
            f"{name} is not finite at the participation {checks.show(at.tolist())}. "
            "It must be finite from no participation to full participation."
        )
    return result
