"""Which scenarios can stay out of the program, and which must come in.

A scenario that is left out gets the admissible split nearest to its losses. If with that split it
has no mass under ρ, or its system loss is the least that Λ takes, then it has the densities 0, the
conditions are what they were without it, and no split is nearer. So the reduced model's answer is
the whole table's, tie rules included.

If the tail reaches down to the least system loss, any further loss would count. A scenario then
gets the nearest split that keeps each institution within its safe loss, such as a bank's equity.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.generation.constraints import ScenarioConstraints
from sysrisk_cvx.engines.model import FirstStage, InjectModel, Model


class NearestSplit:
    """Gives the injections of scenarios that are left out; within the `safe` losses, if set."""

    def __init__(self, first: FirstStage, constraints: ScenarioConstraints | None) -> None:
        self._first, self._constraints = first, constraints
        self.safe: Array | None = None
        self._limits: dict[bytes, tuple[Array, Array]] = {}

    def __call__(self, x: Array, rows: Any, point: Array) -> Array:
        first, layout = self._first, self._first.layout
        if not first.pooled:
            return np.broadcast_to(first.amounts(point, rows), x.shape)
        if self.safe is not None:
            return self._safe_splits(x, point, self.safe)
        if self._constraints is None:
            return layout.nearest_splits(x, point)
        key = point.tobytes()
        limits = self._limits.get(key) or self._constraints.limits(point)
        self._limits = dict(list(self._limits.items())[-1:]) | {key: limits}
        splits = np.tile(point[layout.group_of], (len(x), 1))
        for g in np.flatnonzero(layout.sizes > 1):
            group = layout.groups[g]
            lower, upper = (side[rows][:, group] for side in limits)
            splits[:, group] = water_fill(x[:, group], point[g], lower, upper)[0]
        return splits

    def _safe_splits(self, x: Array, point: Array, safe: Array) -> Array:
        layout = self._first.layout
        needs = x - safe + settings.CANCELLATION * (np.abs(x) + np.abs(safe))
        splits = np.tile(point[layout.group_of], (len(x), 1))
        for g in np.flatnonzero(layout.sizes > 1):
            group = layout.groups[g]
            lower, upper = layout.lower[group], layout.upper[group]
            floors = np.clip(needs[:, group], lower, upper)
            covered = floors.sum(axis=1, keepdims=True) <= point[g]
            wanted = np.where(covered, x[:, group], needs[:, group])
            splits[:, group] = water_fill(
                wanted, point[g], np.where(covered, floors, lower), upper
            )[0]
        return splits


class Screen:
    """The system losses of all scenarios under their nearest splits, a little below a point.

    Attributes
    ----------
    close, far
        One row a condition, for amounts that are lower by a hair and by a margin. The hair brings
        in what ties with an edge, and the margin what the next round is likely to need.
    """

    def __init__(
        self,
        model: InjectModel,
        first: FirstStage,
        split: Callable[..., Array],
        point: Array,
        hair: float = settings.SCREEN_HAIR,
    ) -> None:
        self.model, self._first, self._split, self._point = model, first, split, point
        aggregations = [condition.aggregation for condition in model.conditions]
        if hair == settings.SCREEN_MARGIN:
            self.close = self.far
        elif model.scenarios.in_memory:
            (self.close,) = self._systems(hair)
        else:  # reading costs more than computing
            self.close, self.far = self._systems(hair, settings.SCREEN_MARGIN)
        plenty = np.full((1, model.scenarios.shape[1]), -settings.PLENTY * max(first.largest, 1))
        self._floors = [_floor(each, plenty, len(model.p)) for each in aggregations]

    @cached_property
    def far(self) -> Array:
        """The system losses at the margin."""
        return self._systems(settings.SCREEN_MARGIN)[0]

    def _systems(self, *steps: float) -> Array:
        first, split = self._first, self._split
        aggregations = [condition.aggregation for condition in self.model.conditions]
        points = [first.clip(self._point - step * first.scales) for step in steps]

        def block(x: Array, rows: slice) -> Array:
            residuals = (x - split(x, rows, lowered) for lowered in points)
            return np.array([[each.on(rows).value(z) for each in aggregations] for z in residuals])

        return np.concatenate(self.model.scan(block), axis=2)

    def candidates(self) -> Mask:
        """Return the scenarios with which to begin."""
        wanted = np.zeros(len(self.model.p), dtype=bool)
        for k, condition in enumerate(self.model.conditions):
            counted = self._counted(k, condition, self.close[k])
            most = settings.FIRST_SURPLUS * np.count_nonzero(counted) + settings.LEAST_SURPLUS
            most += min(
                settings.SURPLUS_AN_AMOUNT * self._first.size, settings.MOST_SURPLUS * len(wanted)
            )
            next_in_line = self._highest(k, self.close[k], ~counted, most)
            if np.count_nonzero(next_in_line) < int(most):  # the others are all at the least loss
                next_in_line = self._highest(k, self.far[k], ~counted, most)
            wanted |= counted | next_in_line
        return wanted

    def beyond(self, edges: Array, line: Array) -> Mask:
        """Return the scenarios that count or lie beyond an edge, and the next in `line`."""
        wanted = np.zeros(len(self.model.p), dtype=bool)
        for k, condition in enumerate(self.model.conditions):
            system = self.close[k]
            above = condition.watched & (system > np.maximum(edges[k], self._floors[k]))
            above |= self._counted(k, condition, system)
            most = settings.REHEARSED_SURPLUS * np.count_nonzero(above) + settings.LEAST_SURPLUS
            wanted |= above | self._highest(k, line[k], ~above, most)
        return wanted

    def missing(self, awake: Mask, systems: list[Array]) -> Mask:
        """Return the scenarios to add, given the system losses of the awake ones; maybe none."""
        conditions, wholes = self.model.conditions, self.close.copy()
        wholes[:, awake] = systems
        counted = [self._counted(k, each, wholes[k]) for k, each in enumerate(conditions)]
        missing = np.any(counted, axis=0) & ~awake
        if not missing.any():
            return missing
        most = int(np.count_nonzero(awake)) + settings.LEAST_SURPLUS
        for k, (condition, system) in enumerate(zip(conditions, wholes, strict=True)):
            system[~awake] = np.minimum(system[~awake], systems[k].min(initial=np.inf))
            edge = system[self._counted(k, condition, system)].min(initial=np.inf)
            missing |= self._highest(k, self.far[k], ~awake & (self.far[k] >= edge), most)
        return missing

    def reaches_the_floor(self, awake: Mask, systems: list[Array]) -> bool:
        """Return whether a lone condition gives mass to scenarios at the least system loss."""
        (condition,), (floor,), system = self.model.conditions, self._floors, self.close[0].copy()
        system[awake] = systems[0]
        least = system <= floor + settings.FACE_NOISE * self._first.unit
        density = condition.density(np.where(least, floor, system))
        return bool(np.any(density[least] > settings.FACE_NOISE))

    def note_upper_bound(self, awake: Mask, systems: list[Array], cost: float) -> None:
        """Record the cost if the whole table is acceptable at it."""
        for k, condition in enumerate(self.model.conditions):
            system = self.close[k].copy()
            system[awake] = systems[k]
            if condition.rate(system) > condition.bound + settings.FEASIBLE * abs(condition.bound):
                return
        trace.current().bound(upper=cost)

    def _counted(self, k: int, condition: Model, system: Array) -> Mask:
        """Return the scenarios that have a mass, and a loss that could be less."""
        if not condition.risk.law_invariant:
            return condition.watched
        counted = condition.watched & ~(system <= self._floors[k])
        if condition.risk.strictly_increasing:
            return counted
        finite = np.nan_to_num(system, nan=settings.LARGEST, posinf=settings.LARGEST)
        return counted & ((condition.density(finite) > 0) | (finite != system))

    def _highest(self, k: int, system: Array, among: Mask, most: float) -> Mask:
        """Return the `most` scenarios with the highest loss, of those whose loss could be less."""
        rows = np.flatnonzero(among & self.model.conditions[k].watched & (system > self._floors[k]))
        if len(rows) > most:
            rows = rows[np.argpartition(-system[rows], int(most))[: int(most)]]
        return np.bincount(rows, minlength=len(system)) > 0


def _floor(aggregation: Aggregation, plenty: Array, count: int) -> Array:
    """Return the least system loss: one for all scenarios, or one for each."""
    rows = np.broadcast_to(plenty, (count if aggregation.by_scenario else 1, plenty.size))
    return np.nan_to_num(aggregation.value(rows), nan=-np.inf)
