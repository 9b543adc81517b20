"""The contract for kinks of Q: how they are found, and how a master states them exactly.

A tangent of Q is exact up to the next kink. The few kinks near the centre therefore get variables
of their own, the lifts, and with them the master has the same corners as the true problem. There
are four kinds: losses at a corner of Λ (`hinges`), banks at the edge of default (`defaults`),
tangents of a piecewise-linear Q (`pieces`), and whole scenarios (`scenarios`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import Builder

#: Corrects the ξ and ν that the tangents give for a block of rows, in place.
Correction = Callable[[Array, Array, Any], None]
#: Mixes other tangents into some tables for a block of rows, in place.
Mixture = Callable[[Sequence[Array], Any], None]
#: Picks some tables from a response.
Fields = Callable[[Any], Sequence[Array]]


class Entries(NamedTuple):
    """Entries of ξ or ν that depend on the kinks' own multipliers.

    Entries of a group have the same density. `image` maps the master's multipliers to the mass
    that each group has beyond its tangents'.
    """

    rows: Indices
    columns: Indices
    groups: Indices
    image: sparse.csr_array


class StatedKinks:
    """The kinks in one master; this base holds none.

    Attributes
    ----------
    lifts
        For each condition, how the kinks' variables raise each scenario's loss.
    exact
        The scenarios that have no tangent, since their lifts are their whole change.
    residuals, residual_columns
        For these scenarios, X - Y at the centre and the columns of its move.
    """

    #: Whether entries of different densities share a lift, so that no tie rule can part them.
    blurs_densities = False

    def __init__(self, problem: Problem) -> None:
        rows, columns = problem.model.scenarios.shape
        self.exact = np.zeros(0, dtype=np.intp)
        self.lifts = [Lifts(sparse.csr_array((rows, 0)), self.exact)] * len(problem.oracles)
        self.residuals = np.zeros((0, columns))
        self.residual_columns = self.residuals.astype(np.intp)

    def entries(self, field: str, count: int) -> Entries:
        """Return the entries of "xi" or "nu" that the kinks decide, for `count` multipliers."""
        return Entries(self.exact, self.exact, self.exact, sparse.csr_array((0, count)))

    def rows_on_kinks(self, values: Array) -> Indices:
        """Return the scenarios whose tangents end exactly at a solution."""
        return self.exact

    def binding(self, values: Array, masses: Sequence[Array]) -> tuple[Indices, Array]:
        """Return rows that may bind, with the multipliers that they would then have."""
        return self.exact[:0], np.zeros(0)

    def undecided(self, move: Callable[[], Array]) -> Indices:
        """Return the rows that the tie rule needs whole, given a `move` of optimal multipliers."""
        return self.exact[:0]

    def duals(self, multipliers: Array) -> Any:
        """Return the `Duals` of the exact rows under layers; None if there are none."""

    def mixtures(
        self, values: Array, multipliers: Array, masses: Sequence[Array], fields: Fields
    ) -> Mixture:
        """Return what a solution's multipliers change in these fields, of which ξ is the first."""
        return lambda tables, rows: None

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        """Return what a solution's multipliers change in the tangents' densities."""
        return lambda xi, nu, rows: None


@dataclass(frozen=True, eq=False)
class Kinks(ABC):
    """Finds and states kinks. Each has a number, and the lists of them are sorted."""

    problem: Problem

    #: Whether all kinks within a radius can be found without going there.
    complete = True
    #: Whether `near` misses none of them, so that the tie rules need not look again.
    exhaustive = True
    #: Whether the kinks that lay on the last way stay in the core, as steps may head there again.
    keeps_crossed = False

    @property
    @abstractmethod
    def budget(self) -> float:
        """How many kinks a master takes without slowing down much."""

    def on(self, problem: Problem) -> Self:
        """Return the same kinks for a problem with other scales."""
        return replace(self, problem=problem)

    def for_ties(self) -> "Kinks":
        """Return the same kinks, to be stated so that they blur no densities."""
        return self

    def compiles(self, kinks: Indices) -> bool:
        """Return whether stating these takes cvxpy, whose variables cannot be magnified."""
        return False

    @abstractmethod
    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return about the `most` new kinks around a centre, in rows that have a weight."""

    @abstractmethod
    def crossed(
        self, centre: Iterate, trial: Iterate, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return about the `most` new kinks on the way from a centre to a trial."""

    def at(self, optimum: Iterate, radius: float, weights: Array, known: Indices) -> Indices:
        """Return the new kinks that the tie rules need at an optimum."""
        return self.near(optimum, radius, weights, known, np.inf)

    @abstractmethod
    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        """Add the kinks' variables and rows."""


class SegmentKinks(Kinks):
    """Kinks that are sought along a segment."""

    @abstractmethod
    def between(
        self, start: Array, end: Array, anchor: Array, among: Mask, known: Indices, most: float
    ) -> Indices:
        """Return about the `most` new kinks between two points that are nearest to the anchor."""

    @property
    def tilt(self) -> Array | float:
        """The direction, in scales, of the segment through a centre."""
        return 1.0

    def segment(self, point: Array, radius: float) -> tuple[Array, Array]:
        """Return the ends of the segment through a point."""
        first = self.problem.first
        way = radius * first.scales * self.tilt
        return first.clip(point - way), first.clip(point + way)

    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        ends = self.segment(centre.point, radius)
        return self.between(*ends, centre.point, weights > 0, known, most)

    def crossed(
        self, centre: Iterate, trial: Iterate, weights: Array, known: Indices, most: float
    ) -> Indices:
        return self.between(centre.point, trial.point, centre.point, weights > 0, known, most)


def in_xi_and_nu(mix: Mixture) -> Correction:
    """Return the correction where a scenario has nothing to choose, so that ν is ξ."""

    def correct(xi: Array, nu: Array, rows: Any) -> None:
        mix([xi], rows)
        if nu is not xi:
            nu[:] = xi

    return correct


def nearest_new(numbers: Indices, distances: Array, known: Indices, most: float) -> Indices:
    """Return about the `most` nearest of some kinks that are not yet known."""
    new = ~np.isin(numbers, known)
    return united(numbers[new][smallest(distances[new], most)])


def united(*lists: Indices) -> Indices:
    """Return the numbers in any of the lists, sorted. NumPy's own union is slow on long ones."""
    numbers = np.sort(np.concatenate(lists), kind="stable")
    return numbers[np.diff(numbers, prepend=-1) > 0]
