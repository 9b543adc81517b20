"""The kinks of a Λ whose slopes jump only where one of its `arguments` passes a corner.

Each argument is linear in the amounts, so one pass finds all such *hinges* within a radius.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.arguments import Arguments
from sysrisk_cvx.engines.benders.cells import Cells
from sysrisk_cvx.engines.benders.hinge_lifts import Hinged, StatedHinges
from sysrisk_cvx.engines.benders.kinks import Kinks, StatedKinks, nearest_new, united
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import Builder

#: From some rows to two tables of what their institutions receive.
_Ends = Callable[[Any], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class HingeKinks(Kinks):
    """A kink's number is its argument's place in their table: row · width + column."""

    conditions: list[Hinged]
    #: Whether scenarios of different densities get lifts of their own, as the tie rules need.
    apart: bool = False

    keeps_crossed = True

    @classmethod
    def of(cls, problem: Problem) -> "HingeKinks | None":
        """Return the kinks, if no scenario has a split to choose and all kinks are hinges."""
        model, conditions = problem.model, []
        if problem.first.pooled if model.scheme is None else model.scheme.pools:
            return None
        for condition in model.conditions:
            rest, net = condition.aggregation._net_hinge()
            if (corners := rest._corners(model.scenarios.shape[1])) is None:
                return None
            conditions.append(Hinged(rest, corners, net))
        return cls(problem, conditions)

    @cached_property
    def arguments(self) -> Arguments:
        """What can pass a corner."""
        return Arguments(self.problem, any(each.net for each in self.conditions))

    def for_ties(self) -> "HingeKinks":
        return replace(self, apart=True)

    @property
    def budget(self) -> float:
        return settings.LEAST_HINGES + settings.HINGES_AN_AMOUNT * self.problem.first.size

    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Look further out while there is less than one kink an amount, as with default losses."""
        point, count, found = centre.point, self.problem.first.size, known[:0]
        for stretch in settings.HINGE_REACHES:
            numbers, distances = self._between(
                self._around(point, stretch * radius), point, weights
            )
            found = united(found, nearest_new(numbers, distances, known, most))
            if len(pd.unique(distances)) >= count:
                break
            most = min(most, 2 * count)  # beyond the radius, one on each side will do
        return found

    def at(self, optimum: Iterate, radius: float, weights: Array, known: Indices) -> Indices:
        around = self._around(optimum.point, radius)
        return nearest_new(*self._between(around, optimum.point, weights), known, np.inf)

    def crossed(
        self, centre: Iterate, trial: Iterate, weights: Array, known: Indices, most: float
    ) -> Indices:
        def ends(rows: Any) -> tuple[Array, Array]:
            return self.arguments.paid(centre.point, rows), self.arguments.paid(trial.point, rows)

        return nearest_new(*self._between(ends, centre.point, weights), known, most)

    def _around(self, point: Array, radius: float) -> _Ends:
        """Return the least and the most that is paid within a radius of a point."""
        first, least = self.problem.first, self.arguments.least
        low, high = (first.clip(point + sign * radius * first.scales) for sign in (-1, 1))
        return lambda rows: (least(low, high, rows), -least(-high, -low, rows))

    def _between(self, ends: _Ends, anchor: Array, weights: Array) -> tuple[Indices, Array]:
        """Return all kinks between two ends, and how far each is from the anchor."""
        first, arguments, among = self.problem.first, self.arguments, weights > 0
        corners = np.unique(np.vstack([each.corners for each in self.conditions]), axis=0)
        if arguments.net:  # its one corner is at 0
            corners = np.column_stack([corners, np.where(np.arange(len(corners)), np.inf, 0)])
        hair = settings.ON_A_LIMIT * first.scales

        def block(x: Array, rows: Any) -> Array:
            numbers = np.arange(*rows.indices(len(among))) if isinstance(rows, slice) else rows
            x, (start, end) = arguments.of(x), map(arguments.of, ends(rows))
            margin = -arguments.of(arguments.least(-hair, hair, rows))
            bottom, top = np.minimum(start, end) - margin, np.maximum(start, end) + margin
            middle = arguments.of(arguments.paid(anchor, rows))
            floor = arguments.of(arguments.least(first.lower, first.upper, rows))
            found = [np.zeros((2, 0))]
            for corner in corners:
                places = x - corner if corner.any() else x
                # No amount passes a corner at or below its floor.
                inside = (places >= bottom) & (places <= top) & (places > floor) & (margin > 0)
                at = np.nonzero(inside)
                offset, reach = (
                    np.broadcast_to(own, x.shape)[at] for own in (middle, top - bottom)
                )
                distance = np.abs(places[at] - offset) / reach
                found.append(np.array([numbers[at[0]] * len(corner) + at[1], distance]))
            return np.hstack(found)

        if not (among.any() and len(corners)):
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        numbers, distances = np.hstack(self.problem.model.scan_where(among, block))
        return numbers.astype(np.intp), distances

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        return StatedHinges(
            self.arguments, self.conditions, self.apart, builder, moves, kinks, cells, zoom
        )
