"""The injections of each scenario, by the tie rule, once the budgets are settled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.decomposition.balanced import balanced_below
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.recourse import Recourse
from sysrisk_cvx.engines.decomposition.space import Coordinates
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.engines.splits import nearest_below
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class Injections:
    """Y for any block of rows: the best split, except in the `spare` rows, which need not have it.

    Those get the nearest split, or the `residuals` that are listed for their `rows`.
    """

    recourse: Recourse
    space: Coordinates
    point: Array
    spare: Mask | None = None
    rows: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    residuals: Array | None = None

    def __call__(self, x: Array, rows: slice) -> Array:
        layout = self.recourse.layout
        if not self.space.pooled:
            return np.broadcast_to(self.space.amounts(self.point, rows), x.shape)
        if self.spare is None:
            z = self.recourse.residuals(x, self.point)
        else:
            z, needy = x - layout.nearest_splits(x, self.point), ~self.spare[rows]
            if needy.any():
                z[needy] = self.recourse.residuals(x[needy], self.point)
        if self.residuals is not None:
            listed = within(self.rows, rows, len(x))
            z[self.rows[listed] - (rows.start or 0)] = self.residuals[listed]
        pooled = layout.shares_budget
        y = np.clip(x - z, layout.lower, layout.upper)
        return y if pooled.all() else np.where(pooled, y, self.point[layout.group_of])


def within(listed: Indices, rows: slice, count: int) -> slice:
    """Return which of some sorted row numbers lie in a block of `count` rows."""
    start = rows.start or 0
    return slice(*np.searchsorted(listed, [start, start + count]))


def injections(
    model: InjectModel, bundles: Sequence[Bundle], counted: Sequence[Mask], point: Array
) -> Injections:
    """Return the injections that are nearest to the losses, at an optimal point.

    `counted` holds, for each condition, the scenarios that have a density. The others need no best
    split: only one that keeps them from counting.
    """
    first, layout = bundles[0], model.layout
    recourse, aggregation = first.oracle.recourse, first.oracle.model.aggregation
    best = Injections(recourse, first.oracle.space, point)
    if model.splits_evenly:
        return best
    pairs = list(zip(bundles, counted, strict=True))
    strict = any(mask.any() and b.oracle.model.risk.strictly_increasing for b, mask in pairs)
    spare = model.p == 0 if strict else ~np.any(counted, axis=0)
    if not spare.any():
        return best

    least = first.visit.system if point is first.centre else first.oracle.values(point)
    nearest = model.scan(lambda x, rows: aggregation.value(x - layout.nearest_splits(x, point)))
    system = np.where(spare, np.concatenate(nearest), least)
    excess = [(b.oracle.model.rate(system) - b.oracle.model.bound) / b.scale for b in bundles]
    if max(excess) <= 1e-10:
        return replace(best, spare=spare)
    if (
        len(bundles) > 1
        or spare.all()
        or not (first.tails or first.oracle.model.risk.law_invariant)
    ):
        raise NumericalError("the tie rule couples the scenarios")

    watched = np.any([tail.caps for tail in first.tails], axis=0) if first.tails else model.p > 0
    most = _ceiling(first, least, system, spare & watched, float(system[~spare].min()))
    over = spare & watched & (system > most + 1e-12 * first.scale)
    # Where even the best split only just stays below, there is no room for a program to search.
    roomy = least < most - 1e-9 * first.scale
    best, rows = replace(best, spare=spare & (roomy | ~over)), np.flatnonzero(over & roomy)
    if not rows.size:
        return best
    below = balanced_below if all(map(aggregation.balance, layout.groups)) else nearest_below
    x = model.take(rows)
    z = below(aggregation, layout, recourse.unit, x, recourse.residuals(x, point), most)
    return replace(best, rows=rows, residuals=z)


def _ceiling(bundle: Bundle, least: Array, system: Array, spare: Mask, high: float) -> float:
    """Return the most loss, up to `high`, at which a spare row still does not count."""
    model, low = bundle.oracle.model, float(least[spare].max(initial=least.min()))

    def holds(ceiling: float) -> bool:
        capped = np.where(spare, np.minimum(system, ceiling), system)
        return model.rate(capped) - model.bound <= bundle.visit.excess + 1e-12 * bundle.scale

    if bundle.tails or holds(high):
        return high
    for _ in range(50):  # the edge lies between two scenarios, as that of a utility shortfall does
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
