"""The search for coalitions that some charges leave with too little saving.

Coalitions are coded as in `Game.table`. Each has a lower bound on its cost r(S) - r(0). For a
convex r, the tangent at one coalition bounds all others, so that few ever need to be evaluated.
"""

from collections.abc import Callable

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.attribution.games import Game, members_of

#: A saving this far below the level, relative to the largest cost, is not rounding.
VIOLATION = 1e-9
#: A coalition this close to the span of the settled ones lies in it. Other vectors of zeros and
#: ones are much further away.
_IN_SPAN = 1e-9
#: How many suspects are kept between passes. This affects the speed only.
_SHORTLIST = 20_000


class Coalitions:
    """The costs of all coalitions, in the unit `scale`, found as they are needed.

    Attributes
    ----------
    scale : float
        The size of the largest cost.
    alone : array
        The cost of each player on its own.
    total : float
        The cost of all players together.
    """

    def __init__(self, game: Game, advance: Callable[[int], None]) -> None:
        self._game, self._advance, size = game, advance, game.size
        singles, everyone = 1 << np.arange(size), 2**size - 1
        self.baseline, self.scale = float(game.ends[0]), 1.0
        #: A row a tangent: its slopes, and last its value at the empty coalition.
        self._cuts = np.empty((0, size + 1))
        self._shortlist = singles
        self._known = np.full(2**size, not game.convex)
        if game.convex:
            self._bounds = np.full(2**size, -np.inf)
            self._bounds[0], self._known[0] = 0.0, True
            for code in np.unique([*singles, everyone]):
                self._evaluate(code)
            np.copyto(self._bounds, _heights(self._cuts[-1]), where=~self._known)
        else:
            self._bounds = game.table - self.baseline
        self.scale = float(max(self._bounds.max(), -self._bounds.min())) or 1.0
        self._bounds /= self.scale
        self._cuts /= self.scale
        self.alone, self.total = self._bounds[singles], float(self._bounds[everyone])

    @property
    def evaluated(self) -> int:
        """How many coalitions have been evaluated."""
        return int(self._known.sum())

    def costs(self, codes: Indices) -> Array:
        """Return the costs of coalitions that have been evaluated; inf for a settled one."""
        return self._bounds[codes]

    def settle(self, directions: Array) -> None:
        """Set aside the coalitions whose charge no move along these columns can change."""
        # Two generic moves stand for all. The seed affects no result.
        moves = directions @ np.random.default_rng(0).normal(size=(directions.shape[1], 2))
        codes = np.flatnonzero(np.abs(_subset_sums(moves[:, 0])) < _IN_SPAN)
        self._bounds[codes[np.abs(_sums_at(moves[:, 1], codes)) < _IN_SPAN]] = np.inf

    def violated(self, charges: Array, level: float, listed: Indices) -> list[int]:
        """Return some unlisted coalitions that save less than `level`, unless there is none."""
        # A pass over all coalitions is dear, so those that were suspect before come first.
        if found := self._search(np.setdiff1d(self._shortlist, listed), charges, level):
            return found
        savings = _subset_sums(-charges)
        savings += self._bounds
        savings[listed] = np.inf
        suspects = np.flatnonzero(savings < level - VIOLATION)
        self._shortlist = suspects[:: 1 + len(suspects) // _SHORTLIST].copy()
        found = self._search(self._shortlist, charges, level)
        return found or self._search(suspects, charges, level)

    def _search(self, suspects: Indices, charges: Array, level: float) -> list[int]:
        """Examine the most suspect coalition in turn, until all are cleared or enough are found."""
        savings = self._bounds[suspects] - _sums_at(charges, suspects)
        found: list[int] = []
        while len(found) < self._game.size:
            still = savings < level - VIOLATION
            suspects, savings = suspects[still], savings[still]
            if not suspects.size:
                break
            worst = int(savings.argmin())
            code = int(suspects[worst])
            if self._known[code]:
                found.append(code)
                savings[worst] = np.inf
            else:
                self._tighten(code, suspects)
                if self._known[code] and self._saving(charges, code) < level - VIOLATION:
                    found.append(code)
                    suspects = np.delete(suspects, worst)
                savings = self._bounds[suspects] - _sums_at(charges, suspects)
        return found

    def _saving(self, charges: Array, code: int) -> float:
        return float(self._bounds[code] - members_of(code, len(charges)) @ charges)

    def _tighten(self, code: int, suspects: Indices) -> None:
        """Raise the suspects' bounds by the best tangent for one of them, old or else new."""
        heights = self._cuts @ np.append(members_of(code, self._game.size), 1)
        best = int(heights.argmax())
        if heights[best] <= self._bounds[code] + VIOLATION:
            self._evaluate(code)
            best = -1
        cut, codes = self._cuts[best], suspects[~self._known[suspects]]
        self._bounds[codes] = np.maximum(self._bounds[codes], _sums_at(cut[:-1], codes) + cut[-1])

    def _evaluate(self, code: int) -> None:
        point = members_of(code, self._game.size).astype(float)
        value, slopes = self._game.evaluate(point)
        cost = value - self.baseline
        self._bounds[code], self._known[code] = cost / self.scale, True
        cut = np.append(slopes, cost - slopes @ point) / self.scale
        self._cuts = np.vstack([self._cuts, cut])
        self._advance(1)


def _heights(cut: Array) -> Array:
    """Return the value of a tangent at every coalition."""
    return _subset_sums(cut[:-1]) + cut[-1]


def _subset_sums(values: Array) -> Array:
    """Return the sum of the members' values for every coalition."""
    sums = np.zeros(2 ** len(values))
    for player, value in enumerate(values):
        np.add(sums[: 2**player], value, out=sums[2**player : 2 ** (player + 1)])
    return sums


def _sums_at(values: Array, codes: Indices) -> Array:
    """Return `_subset_sums` at some coalitions, from two short tables for half the players each."""
    half = len(values) // 2
    return (
        _subset_sums(values[:half])[codes & (2**half - 1)]
        + _subset_sums(values[half:])[codes >> half]
    )
