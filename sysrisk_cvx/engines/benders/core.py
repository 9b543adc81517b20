"""What a search has learnt: the kinks that its master holds, and tangents that bound a face."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.benders.oracle import Cut

NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Core:
    """What the master holds exactly: kinks of Q and, for each condition, singles or cuts."""

    kinks: Indices
    singles: list[Indices]
    cuts: list[list[Cut]]

    @property
    def size(self) -> int:
        """The number of all these."""
        return len(self.kinks) + sum(map(len, self.singles)) + sum(map(len, self.cuts))

    def __or__(self, other: Self) -> "Core":
        singles = [np.union1d(*pair) for pair in zip(self.singles, other.singles, strict=True)]
        cuts = [mine + theirs for mine, theirs in zip(self.cuts, other.cuts, strict=True)]
        return Core(np.union1d(self.kinks, other.kinks), singles, cuts)


class Plane(NamedTuple):
    """The tangent ``excess - slope · (d - point)`` of a condition, which the tie rule has met."""

    condition: int
    point: Array
    excess: float
    slope: Array
    scale: float
