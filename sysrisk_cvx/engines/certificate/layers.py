"""The KKT conditions of an answer with layers, recomputed in NumPy from its tables.

violation   the breach of the conditions, of every limit, and of the budgets
gap         |objective - dual value| + Σ_k |λ_k (ρ_k - bound_k)| + the error of the multipliers

The multipliers are right if ξ is a slope of the conditions (`stationarity`), if each pool's prices
stand on limits that bind (`pools`), and if each amount is worth what it costs.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.certificate.lagrangian import breach, priced_gain
from sysrisk_cvx.engines.certificate.pools import PoolSums, pool_breach, pool_sums
from sysrisk_cvx.engines.certificate.stationarity import DensityCheck, Moments
from sysrisk_cvx.engines.model import InjectModel, LayeredAnswer, affordable, price_level
from sysrisk_cvx.results.certificate import Certificate


class Sums(NamedTuple):
    """Expectations: of each amount's worth, of ξ X, ξ and ξ (X - Y)⁺, and those of each pool."""

    marginals: Array
    exposure: float
    density: Array
    left: Array
    pools: list[PoolSums]


class LayeredAudit(NamedTuple):
    """The figures that follow from an answer's tables, with their certificate."""

    risk: float
    sums: Sums
    certificate: Certificate
    caveat: str | None


class _Block(NamedTuple):
    systems: list[Array]
    breach: float
    moments: Moments
    sums: Sums
    caveat: str | None


def audit_layers(model: InjectModel, answer: LayeredAnswer) -> LayeredAudit:
    """Recompute everything that can be from the answer's tables, and compare."""
    model, scheme, d = model.relieved(answer.amounts), model.layers, answer.amounts
    reach = max(answer.unit, np.abs(np.delete(d, scheme.reliefs)).sum() / 10)
    check = DensityCheck(model, answer.weights, -answer.prices.acceptance, answer.unit, reach)
    blocks = model.scan(partial(_measure, model.conditions, model.p, scheme, answer, check))
    sums = _total([block.sums for block in blocks])
    conditions = enumerate(model.conditions)
    excess = np.array(
        [c.rate(np.concatenate([b.systems[k] for b in blocks])) - c.bound for k, c in conditions]
    )

    longest = affordable(scheme, d, answer.steps, answer.unit)
    steps = np.minimum(answer.steps, longest)
    errors = [
        answer.dual_error,
        check.error([block.moments for block in blocks], excess),
        sum(own.error for own in sums.pools),
        _first_stage_error(model, answer, sums.marginals, longest),
    ]
    breaches = [0.0, np.max(excess / answer.scales), _first_stage_breach(model.layout, d, steps)]
    breaches += [block.breach / answer.unit for block in blocks]
    for error, breached in _across_scenarios(model, answer, sums, reach):
        errors.append(error)
        breaches.append(breached)

    objective = model.layout.cost_of(d)
    size = max(abs(objective), _cost_of_a_unit(model, answer, longest))
    size = max(size, settings.EXPOSURE_ROUNDING * abs(sums.exposure))
    slackness = np.abs(answer.prices.acceptance * excess).sum()
    gap = (abs(objective - answer.dual_value) + np.max(errors) + slackness) / size
    certificate = Certificate(float(gap), float(np.max(breaches)), answer.method, answer.solver)
    risk = objective if scheme.excess is None else objective + excess[0]
    caveat = next(filter(None, (block.caveat for block in blocks)), None)
    return LayeredAudit(risk, sums, certificate, caveat)


def _across_scenarios(
    model: InjectModel, answer: LayeredAnswer, sums: Sums, reach: float
) -> Iterator[tuple[float, float]]:
    """Yield the error and the breach of each limit that couples scenarios."""
    scheme, rows = model.layers, len(model.p)
    for k, (pool, own) in enumerate(zip(scheme.pools, sums.pools, strict=True)):
        price, slack = answer.expected.get(k, np.zeros(1)), pool.expected - own.paid
        error = np.abs(price * np.minimum(slack, reach)).sum() + reach * np.maximum(-price, 0).sum()
        yield error, np.max(-slack) / answer.unit
    for k in scheme.constrained:
        constraints = partial(scheme.layers[k].layout.user_constraints, rows=rows)
        paid = scheme.paid(rows, answer.amounts, answer.payouts(model.x, slice(None)), k)
        tolls = model.p[:, None] * answer.duals(model.x, slice(None)).tolls[k]
        error = priced_gain(paid, tolls, reach, constraints, answer.constraints[k])
        yield error, breach(constraints, paid, answer.unit)


def _first_stage_breach(layout: Layout, d: Array, steps: Array) -> float:
    outside = np.max(np.maximum(layout.lower - d, d - layout.upper) / steps)
    if not layout.constraints:
        return outside
    return np.max([outside, breach(partial(layout.user_constraints, rows=1), d[None], steps)])


def _measure(
    conditions: Any,
    p: Array,
    scheme: Any,
    answer: LayeredAnswer,
    check: DensityCheck,
    x: Array,
    rows: slice,
) -> _Block:
    scheme, p, d = scheme.on(rows), p[rows], answer.amounts
    payouts, duals = answer.payouts(x, rows), answer.duals(x, rows)
    residual = x - scheme.paid(len(x), d, payouts)
    aggregations = [condition.aggregation.on(rows) for condition in conditions]
    systems, live = [each.value(residual) for each in aggregations], np.flatnonzero(p)
    caveats = (each.on(live).caveat(residual[live]) for each in aggregations if live.size)
    pairs = list(zip(scheme.pools, payouts, strict=True))
    breaches = [pool_breach(pool, x, y, d[pool.budget])[live].max(initial=0) for pool, y in pairs]
    moments = check.moments(residual, duals.xi, rows)

    # A scenario without multipliers has no error, and adds to no price.
    used = np.any([table.any(axis=1) for table in duals.tables], axis=0) | bool(answer.expected)
    priced, own, weights = scheme.on(used), duals.mapped(lambda table: table[used]), p[used]
    pools = []
    for k, (pool, y) in enumerate(zip(priced.pools, payouts, strict=True)):
        tolls = answer.expected.get(k, np.zeros(1))
        found = pool_sums(
            pool, k, x[used], weights, y[used], own, d[pool.budget], tolls, check.reach
        )
        pools.append(found._replace(paid=p @ y))
    exposure = float(weights @ np.einsum("si,si->s", own.xi, x[used]))
    left = weights @ (own.xi * np.maximum(residual[used], 0))
    sums = Sums(weights @ priced.marginals(own), exposure, weights @ own.xi, left, pools)
    return _Block(systems, np.max([0, *breaches]), moments, sums, next(filter(None, caveats), None))


def _total(blocks: Any) -> Any:
    """Add up the blocks' sums, field by field and pool by pool."""
    first = blocks[0]
    if not isinstance(first, tuple | list):
        return sum(blocks)
    totals = [_total(parts) for parts in zip(*blocks, strict=True)]
    return totals if isinstance(first, list) else type(first)(*totals)


def _cost_of_a_unit(model: InjectModel, answer: LayeredAnswer, longest: Array) -> float:
    """Return how much the objective moves with a unit of loss; at most what any step may cost."""
    if model.layers.budget is not None:
        return answer.scales[0]
    if callable(model.layout.cost):
        return price_level(model, answer.amounts, answer.unit) * answer.unit
    costs, steps = model.layers.unit_costs, np.minimum(answer.steps, longest)
    typical = np.median(costs * steps) / np.median(answer.steps) * answer.unit
    limited = np.isfinite(longest)
    outlays = np.abs(model.layers.prices[limited]) * longest[limited]
    return min(typical, outlays.min(initial=np.inf))


def _first_stage_error(
    model: InjectModel, answer: LayeredAnswer, marginals: Array, longest: Array
) -> float:
    """Test that each amount's worth and the prices of its limits add up to its cost."""
    layout, prices, d = model.layout, answer.prices, answer.amounts
    worth = marginals + prices.lower + prices.upper
    worth[model.layers.reliefs] -= prices.acceptance.sum()
    # A small institution's error must not hide behind its own small scale.
    steps = np.maximum(answer.steps, model.layers.paying(answer.unit))
    reach = np.maximum(np.minimum(steps, longest), np.abs(d) / 10)
    error = 0.0
    for price, slack in ((prices.lower, d - layout.lower), (-prices.upper, layout.upper - d)):
        error += np.maximum(price, 0) @ np.clip(slack, 0, reach) + np.maximum(-price, 0) @ reach
    if not (layout.constraints or callable(layout.cost)):
        return error + np.abs(worth - layout.cost) @ reach
    constraints = partial(layout.user_constraints, rows=1)

    def cost(row: Any) -> Any:
        return layout.cost_form(row[0])

    return error + priced_gain(
        d[None], worth[None], reach[None], constraints, prices.constraints, cost
    )
