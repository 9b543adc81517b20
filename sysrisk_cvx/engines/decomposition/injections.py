"""The injections of each scenario, by the tie rule, once the budgets are settled."""

from dataclasses import dataclass, field, replace

import numpy as np

from sysrisk_cvx.checks import Array, Indices, Mask
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.programs import nearest_below, nearest_residuals
from sysrisk_cvx.engines.decomposition.recourse import Recourse
from sysrisk_cvx.engines.decomposition.space import Coordinates
from sysrisk_cvx.engines.model import InjectModel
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
            z, needy = nearest_residuals(layout, x, self.point), ~self.spare[rows]
            if needy.any():
                z[needy] = self.recourse.residuals(x[needy], self.point)
        if self.residuals is not None:
            listed = within(self.rows, rows, len(x))
            z[self.rows[listed] - (rows.start or 0)] = self.residuals[listed]
        pooled = layout.sizes[layout.group_of] > 1
        y = np.clip(x - z, layout.lower, layout.upper)
        return y if pooled.all() else np.where(pooled, y, self.point[layout.group_of])


def within(listed: Indices, rows: slice, count: int) -> slice:
    """Return which of some sorted row numbers lie in a block of `count` rows."""
    start = rows.start or 0
    return slice(*np.searchsorted(listed, [start, start + count]))


def injections(model: InjectModel, bundles: list[Bundle], densities: list[Array]) -> Injections:
    """Return the optimal injections that are nearest to the losses, given each ρ's density."""
    first = bundles[0]
    recourse, layout, point = first.oracle.recourse, model.layout, first.centre
    best = Injections(recourse, first.oracle.space, point)
    if not best.space.pooled or all(model.symmetric(group) for group in layout.groups):
        return best

    # A scenario without density needs no best split: only one that keeps it from counting.
    counted = [density > 1e-9 for density in densities]
    strict = any(
        c.any() and b.oracle.model.risk.strictly_increasing
        for c, b in zip(counted, bundles, strict=True)
    )
    spare = model.p == 0 if strict else ~np.any(counted, axis=0)
    if not spare.any():
        return best
    aggregation = recourse.aggregation
    nearest = np.concatenate(
        model.scan(lambda x, rows: aggregation.value(nearest_residuals(layout, x, point)))
    )
    system, over, most = (
        np.where(spare, nearest, first.visit.system),
        np.zeros(len(spare), bool),
        np.inf,
    )
    for bundle, mask in zip(bundles, counted, strict=True):
        condition = bundle.oracle.model
        if condition.rate(system) - condition.bound <= 1e-10 * bundle.scale:
            continue
        if (
            len(bundles) > 1
            or not mask.any()
            or (not condition.risk.law_invariant and not bundle.edges)
        ):
            raise NumericalError("the tie rule couples the scenarios")
        most = float(system[mask].min())
        reached = (
            np.any([caps > 0 for caps, *_ in bundle.tails], axis=0) if bundle.tails else model.p > 0
        )
        over = spare & reached & (system > most + 1e-12 * bundle.scale)
    rows = np.flatnonzero(over)
    if not rows.size:
        return replace(best, spare=spare)
    # Where even the best split only just stays below, there is no room for a program to search.
    roomy = first.visit.system[rows] < most - 1e-9 * first.scale
    spare[rows[~roomy]] = False
    if not roomy.any():
        return replace(best, spare=spare)
    z = nearest_below(aggregation, layout, recourse.unit, model.take(rows[roomy]), point, most)
    return replace(best, spare=spare, rows=rows[roomy], residuals=z)
