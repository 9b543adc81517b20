"""Where the search begins: at the optimum if a formula gives it, else where it is acceptable."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.base import Hinges
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines.decomposition.oracle import Oracle
from sysrisk_cvx.engines.model import InjectModel

_MOST_SORTED = 8_000_000  # entries; sorting takes several copies of the table


def exact_start(model: InjectModel, oracles: Sequence[Oracle]) -> Array | None:
    """Return the optimum of a separable Λ under an expectation, where there is a direct route."""
    oracle, hinges = oracles[0], model.conditions[0].aggregation.hinges()
    if has_closed_form(model):
        return _by_logarithms(model, oracle)
    if hinges is None or not (_is_separable(model) and model.layout.deterministic):
        return None
    affordable = np.prod(model.scenarios.shape) * len(hinges.kinks) <= _MOST_SORTED
    return _by_multiplier(model, oracle, hinges) if affordable else None


def has_closed_form(model: InjectModel) -> bool:
    """Return whether the model is a sum of exponentials under an expectation."""
    layout, aggregation = model.layout, model.conditions[0].aggregation
    balanced = all(aggregation.balance(group) is not None for group in layout.groups)
    return balanced and _is_separable(model) and (layout.deterministic or layout.states is None)


def _is_separable(model: InjectModel) -> bool:
    """Return whether only one multiplier ties the budgets together."""
    layout, (first, *others) = model.layout, model.conditions
    plain = not (others or layout.constraints or callable(layout.cost))
    return plain and first.risk.linear and first.aggregation.separable


def acceptable_start(model: InjectModel, oracles: Sequence[Oracle], base: Array) -> Array:
    """Return the least acceptable point, roughly, on the line through `base` along the spreads."""
    space, layout = oracles[0].space, model.layout

    def point(t: float) -> Array:
        moved = space.clip(base + t * space.spreads)
        if space.count == 1:
            return moved
        budgets = model.state_weights @ moved.reshape(space.count, -1) @ layout.membership
        if model.symmetric_groups:
            return model.nearest_splits(budgets).ravel()
        splits = moved.reshape(space.count, -1)  # a small member gets a small share of the rest
        for budget, group in zip(budgets, layout.groups, strict=True):
            limits = layout.lower[group], layout.upper[group]
            splits[:, group] = water_fill(splits[:, group], budget, *limits, space.spreads[group])[
                0
            ]
        return splits.ravel()

    known: dict[float, float] = {}

    def excess(t: float) -> float:
        if t not in known:
            over = max(o.model.rate(o.values(point(t))) - o.model.bound for o in oracles)
            # The root is the least acceptable t, also where the value stays at the bound beyond it.
            known[t] = float(np.arcsinh(min(over / space.unit, 1e300))) or -1e-3
        return known[t]

    direction = 1.0 if excess(0.0) > 0 else -1.0
    near, far = 0.0, 2 * direction
    while excess(far) * direction > 0:
        if abs(far) > 1e24 or np.array_equal(point(far), point(4 * far)):
            return point(far if abs(far) <= 1e24 else 0)
        near, far = far, 4 * far
    brentq(excess, near, far, xtol=0.1 / max(o.bend for o in oracles), rtol=1e-12, maxiter=500)
    return point(min(t for t, value in known.items() if value <= 0))


def _by_logarithms(model: InjectModel, oracle: Oracle) -> Array | None:
    """Solve Σ_g K_g exp(-d_g / β_g) ≤ bound, as in (7.4) of Biagini et al. (2019).

    One pass gives each term, since its slope is the term over β_g. The result is exact unless a
    limit binds.
    """
    space, prices = oracle.space, np.asarray(model.layout.cost)
    lines = map(oracle.model.aggregation.balance, model.layout.groups)
    rates = np.array([line.rate.sum() for line in lines if line is not None])
    if not space.pooled:  # the coordinates are the institutions, in the table's order
        rates, prices = rates[model.layout.group_of], prices[model.layout.group_of]
    point = space.clip(space.means + space.spreads)
    slopes = oracle.survey(point, [model.p]).slopes[0]
    best = point + rates * np.log(slopes * (rates @ prices) / (oracle.model.bound * prices))
    return space.clip(best) if np.isfinite(best).all() else None


def _by_multiplier(model: InjectModel, oracle: Oracle, hinges: Hinges) -> Array | None:
    """Bisect on the one multiplier. For each value, each amount is a quantile of its losses."""
    space, p, x = oracle.space, model.p, model.take(np.arange(len(model.p)))
    prices = np.asarray(model.layout.cost)[model.layout.group_of]
    if not hinges.jumps.size:
        return None
    columns = []
    for losses, kinks, jumps in zip(x.T, hinges.kinks.T, hinges.jumps.T, strict=True):
        gains, weights = (kinks[:, None] - losses).ravel(), np.outer(jumps, p).ravel()
        if np.ptp(weights) == 0:
            gains = np.sort(gains)
        else:
            order = np.argsort(gains)
            gains, weights = gains[order], weights[order]
        columns.append((gains, np.cumsum(weights), np.cumsum(-weights * gains)))
    offset = hinges.base @ (p @ x) - oracle.model.bound

    def at(multiplier: float) -> tuple[Array, float]:
        """Return the best amounts at this multiplier, and the excess that they leave."""
        point, excess = np.empty(space.size), offset
        for i, (gains, mass, moment) in enumerate(columns):
            place = min(mass.searchsorted(prices[i] / multiplier - hinges.base[i]), len(mass) - 1)
            point[i] = amount = min(max(-gains[place], space.lower[i]), space.upper[i])
            place = place if amount == -gains[place] else gains.searchsorted(-amount) - 1
            beyond = moment[place] - amount * mass[place] if place >= 0 else 0.0
            excess += beyond - hinges.base[i] * amount
        return point, float(excess)

    low = float(np.min(prices / (hinges.base + hinges.jumps.sum(axis=0)))) / 2
    high = 1e4 * low / p[p > 0].min()
    (less, over), (more, under) = at(low), at(high)
    if not (np.isfinite(low) and over > 0 >= under):
        return None
    while high > low * (1 + 0.01 / len(p)):
        point, excess = at(middle := np.sqrt(low * high))
        if excess > 0:
            low, less, over = middle, point, excess
        else:
            high, more, under = middle, point, excess
    return less + (more - less) * over / (over - under)
