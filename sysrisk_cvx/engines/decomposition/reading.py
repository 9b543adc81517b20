"""From an optimal master to the answer: budgets, prices, and the tables of any block of rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.answer import Answer, Prices, Rows
from sysrisk_cvx.engines.cones import Point
from sysrisk_cvx.engines.conic.reading import probability_densities, read_prices
from sysrisk_cvx.engines.decomposition.densities import Densities
from sysrisk_cvx.engines.decomposition.injections import injections
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.engines.decomposition.space import Limits
from sysrisk_cvx.engines.model import InjectModel

#: From the ν that the slopes give in some rows, to the budgets' probability densities there.
_Scaling = Callable[[Array, slice], Array]


def read_answer(model: InjectModel, solution: Solution, point: Array) -> Answer:
    """Return the answer at an optimal point. Optimal multipliers hold at every such point."""
    master, z = solution.master, solution.point.z
    limits, layout, p = master.limits, model.layout, model.p
    space = limits.space
    scales, pressures = np.array([bundle.scale for bundle in master.bundles]), master.pressures(z)
    pressures[pressures * scales < 1e-9 * (limits.prices @ space.spreads)] = 0
    densities = Densities(master, z, pressures)
    received = injections(model, master.bundles, master.counted(z), point)

    noise, own = 1e-9 * limits.prices.min(), master.limits_point(z)
    prices = read_prices(limits.model, limits.named, limits.form, own, noise / 10, -pressures)
    if space.pooled:
        scaled, prices = _of_pools(model, densities, prices, noise)
    elif layout.deterministic:
        scaled = _of_institutions(model, densities, noise)
    else:
        scaled = _of_states(model, limits, own, noise)

    def tables(x: Array, rows: slice) -> Rows:
        xi, nu = densities(x, rows)
        nu = scaled(nu, rows)
        return Rows(received(x, rows), xi, nu if p[rows].all() else nu * (p[rows] > 0)[:, None])

    value, doubt = master.dual_value(z)
    return Answer(
        budgets=limits.budgets(point),
        prices=prices,
        rows=tables,
        weights=densities.weights,
        penalty=densities.exposure - value,
        doubt=doubt,
        unit=space.unit,
        scales=scales / len(layout.lower),
        method="decomposition",
        solver="CLARABEL",
    )


def _of_institutions(model: InjectModel, densities: Densities, noise: float) -> _Scaling:
    order = np.concatenate(model.layout.groups)
    columns = slice(None) if np.all(np.diff(order) == 1) else order
    means = densities.means[columns]
    if np.all(means > noise):
        return lambda nu, rows: nu[:, columns] / means
    return lambda nu, rows: probability_densities(nu[:, columns], means, noise)


def _of_states(model: InjectModel, limits: Limits, point: Point, noise: float) -> _Scaling:
    """Read ν off the equations that give each state the same budget."""
    weights, states = model.state_weights[:, None], model.states
    shared = limits.form.multiplier(point, limits.named["budget"]) if len(weights) > 1 else weights
    by_state = np.divide(shared, weights, out=np.zeros(shared.shape), where=weights > 0)
    by_state = probability_densities(by_state, shared.sum(axis=0), noise)
    return lambda nu, rows: by_state[states[rows]]


def _of_pools(
    model: InjectModel, densities: Densities, prices: Prices, noise: float
) -> tuple[_Scaling, Prices]:
    """Return ν, and turn the prices of the budgets' ranges into those of the members' limits.

    If all of a pool is at its floors, their price may go to any scenario's ν. The tie rule puts
    it where ν is least. The same holds for caps, the other way round.
    """
    layout, p, group_of = model.layout, model.p, model.layout.group_of
    extra = np.where(layout.sizes > 1, prices.lower + prices.upper, 0)
    least, most = np.full(len(extra), -np.inf), np.full(len(extra), np.inf)
    for g in np.flatnonzero(extra).tolist():
        sign, column = np.sign(extra[g]), model.scan(partial(_column, densities, g))
        level = _water_level(sign * np.concatenate(column), p, abs(extra[g]))
        (least if sign > 0 else most)[g] = sign * level

    def gaps(x: Array, rows: slice) -> Array:
        """Return by how much ξ falls short of ν at floors, and exceeds it at caps."""
        xi, nu = densities(x, rows)
        gap = np.clip(nu, least, most)[:, group_of] - xi
        return np.array([p[rows] @ np.maximum(gap, 0), p[rows] @ np.minimum(gap, 0)])

    pooled, sides = layout.shares_budget, np.zeros((2, len(group_of)))
    limited = np.isfinite([layout.lower, layout.upper])
    if limited[:, pooled].any():
        sides = np.sum(model.scan(gaps), axis=0)
        sides[np.abs(sides) <= noise] = 0
    lower, upper = np.where(pooled, sides, [prices.lower[group_of], prices.upper[group_of]])
    means = densities.means + extra
    return (
        lambda nu, rows: probability_densities(np.clip(nu, least, most), means, noise),
        prices._replace(lower=lower, upper=upper),
    )


def _column(densities: Densities, group: int, x: Array, rows: slice) -> Array:
    return densities(x, rows)[1][:, group].copy()


def _water_level(values: Array, p: Array, volume: float) -> float:
    """Return the level to which the lowest values must rise for their mean to gain `volume`."""
    low, high = values.min(), values.max() + 2 * volume
    return brentq(lambda level: p @ np.maximum(level - values, 0) - volume, low, high, xtol=1e-15)
