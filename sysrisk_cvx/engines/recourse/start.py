"""Where every engine begins: at the least acceptable point on one line through the first stage.

The line starts at the typical losses and rises by each amount's scale. Along it the largest excess
ρ - bound only falls, so its root is found from values alone.
"""

from functools import cache

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.roots import falling_root
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import FirstStage, InjectModel
from sysrisk_cvx.engines.recourse.interface import recourse_for


def cheap_injections(model: InjectModel, first: FirstStage, point: Array) -> Array:
    """Return admissible injections: the best if a formula gives them, else an even filling."""
    return model.x - _CheapSplit(model, first).residuals(model.x, slice(None), point)


def acceptable_point(model: InjectModel, first: FirstStage, base: Array | None = None) -> Array:
    """Return roughly the least acceptable point on the line through `base`, or its end."""
    origin = first.typical if base is None else base
    split, conditions = _CheapSplit(model, first), model.conditions
    excesses: dict[float, float] = {}

    def point(t: float) -> Array:
        return _admissible(model, first, origin + t * first.scales)

    @cache  # beyond the limits, every t gives the same amounts
    def excess_at(key: bytes) -> float:
        amounts, cheap = np.frombuffer(key), split

        def systems(x: Array, rows: slice) -> Array:
            z = cheap.residuals(x, rows, amounts)
            return np.array([each.on(rows).value(z) for each in cheap.aggregations])

        relief = model.scheme.relief(amounts) if model.scheme else 0.0
        pairs = zip(conditions, np.hstack(model.scan(systems)) - relief, strict=True)
        over = max(condition.rate(system) - condition.bound for condition, system in pairs)
        # Never 0, so that the root is the first acceptable t also where the excess stays at 0.
        damped = float(np.arcsinh(min(over / first.unit, settings.LARGEST)))
        return damped or -settings.START_ACCURACY

    def excess(t: float) -> float:
        excesses[t] = excess_at(point(t).tobytes())
        return excesses[t]

    if falling_root(excess, 0.0, 2.0, settings.START_ACCURACY) is not None:
        return point(min(t for t, value in excesses.items() if value <= 0))
    ends = [t for t in excesses if np.array_equal(point(t), point(2 * t)) and t]
    return point(min(ends, key=abs, default=0.0))


class _CheapSplit:
    def __init__(self, model: InjectModel, first: FirstStage) -> None:
        self.first = first
        self.aggregations = [condition.aggregation._roughly() for condition in model.conditions]
        self.recourse = recourse_for(model.conditions[0].aggregation, model, first.unit)

    def residuals(self, x: Array, rows: slice | Indices, point: Array) -> Array:
        if self.recourse.quick_splits:
            return self.recourse.on(rows).some_best(x, self.first.amounts(point, rows))
        safe = self.aggregations[0]._safe_losses()
        return x - self.first.layout.nearest_splits(x if safe is None else x - safe, point)


def _admissible(model: InjectModel, first: FirstStage, point: Array) -> Array:
    """Return the nearest point within the limits at which all states spend the same budgets."""
    if first.count == 1:
        return first.clip(point)
    layout = model.layout
    splits = point.reshape(first.count, -1)
    weights = np.bincount(model.states, model.p, first.count)
    budgets = weights @ first.clip(point).reshape(splits.shape) @ layout.membership
    for budget, group in zip(budgets, layout.groups, strict=True):
        # Where the members differ, a small one gets a small share of the difference.
        rates = None if model.symmetric(group) else first.scales[group]
        limits = layout.lower[group], layout.upper[group]
        splits[:, group] = water_fill(splits[:, group], budget, *limits, rates)[0]
    return splits.ravel()
