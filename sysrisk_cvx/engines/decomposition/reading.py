"""From the master's multipliers to densities and prices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.engines.answer import Answer, Prices, Rows
from sysrisk_cvx.engines.conic.reading import probability_densities, read_prices
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.injections import injections, within
from sysrisk_cvx.engines.decomposition.master import Master, Places
from sysrisk_cvx.engines.decomposition.recourse import Recourse
from sysrisk_cvx.engines.decomposition.search import Solution
from sysrisk_cvx.engines.decomposition.space import Coordinates
from sysrisk_cvx.engines.model import InjectModel, weighted


@dataclass(frozen=True, eq=False)
class _Densities:
    """One condition's ξ and ν: its `density` times the slopes, except in the listed core rows."""

    recourse: Recourse
    space: Coordinates
    point: Array
    density: Array
    rows: Indices
    xi: Array
    nu: Array

    def __call__(self, x: Array, rows: slice) -> tuple[Array, Array]:
        density, amounts = self.density[rows], self.space.amounts(self.point, rows)
        if density.all():
            _, xi, nu = self.recourse.respond(x, amounts)
            xi, nu = (
                (density[:, None] * xi,) * 2
                if xi is nu
                else (weighted(density, s) for s in (xi, nu))
            )
        else:
            xi, nu = np.zeros(x.shape), np.zeros((len(x), self.space.width))
            if (used := np.flatnonzero(density)).size:
                slopes = self.recourse.respond(
                    x[used], amounts[used] if amounts.ndim > 1 else amounts
                )
                xi[used], nu[used] = (
                    density[used, None] * slopes.xi,
                    density[used, None] * slopes.nu,
                )
        listed = within(self.rows, rows, len(x))
        core = self.rows[listed] - (rows.start or 0)
        xi[core], nu[core] = self.xi[listed], self.nu[listed]
        return xi, nu


class _Reading(NamedTuple):
    """A condition's tables, with E[ν] and E[ξ · X] as the master's own figures give them."""

    tables: _Densities
    means: Array
    exposure: float


def read_answer(model: InjectModel, solution: Solution) -> Answer:
    """Return the answer at the centre of an optimal master."""
    master, z = solution.master, solution.point.z
    limits, layout, p = master.limits, model.layout, model.p
    space, centre = limits.space, master.bundles[0].centre
    scales = np.array([bundle.scale for bundle in master.bundles])
    pressures = master.pressures(z)
    pressures[pressures * scales < 1e-9 * (limits.prices @ space.spreads)] = 0
    readings = [
        _read(master, z * (pressure > 0), bundle, places)
        for bundle, places, pressure in zip(master.bundles, master.places, pressures, strict=True)
    ]
    parts, means = [r.tables for r in readings], np.sum([r.means for r in readings], axis=0)

    def densities(x: Array, rows: slice) -> tuple[Array, Array]:
        xi, nu = parts[0](x, rows)
        for more in (part(x, rows) for part in parts[1:]):
            xi, nu = xi + more[0], nu + more[1]
        return xi, nu

    noise, own = 1e-9 * limits.prices.min(), master.limits_point(z)
    prices = read_prices(limits.model, limits.named, limits.form, own, noise / 10, -pressures)
    least, most = np.full(space.width, -np.inf), np.full(space.width, np.inf)
    by_state = None
    if space.pooled:
        least, most, means = _even_out(model, densities, means, prices)
        prices = _member_prices(model, densities, least, most, prices, noise)
    elif layout.deterministic:
        means = means[[group[0] for group in layout.groups]]
    else:
        shared = (
            limits.form.multiplier(own, limits.named["budget"])
            if space.count > 1
            else np.ones((1, 1))
        )
        weights = model.state_weights[:, None]
        by_state = np.divide(shared, weights, out=np.zeros(shared.shape), where=weights > 0)
        by_state, states = probability_densities(by_state, shared.sum(axis=0), noise), model.states

    received = injections(model, master.bundles, master.counted(z), centre)
    order = (
        None
        if space.pooled or np.all(np.diff(layout.group_of) == 1)
        else [g[0] for g in layout.groups]
    )
    evened = bool(np.isfinite(least).any() or np.isfinite(most).any())

    def rows_of_tables(x: Array, rows: slice) -> Rows:
        xi, nu = densities(x, rows)
        if by_state is not None:
            nu = by_state[states[rows]]
        else:
            nu = np.clip(nu, least, most) if evened else nu if order is None else nu[:, order]
            nu = nu / means if np.all(means > noise) else probability_densities(nu, means, noise)
        return Rows(received(x, rows), xi, nu if p[rows].all() else nu * (p[rows] > 0)[:, None])

    value, doubt = master.dual_value(z)
    return Answer(
        budgets=limits.budgets(centre),
        prices=prices,
        rows=rows_of_tables,
        penalty=sum(reading.exposure for reading in readings) - value,
        doubt=doubt,
        unit=space.unit,
        scales=scales / len(layout.lower),
        method="decomposition",
        solver="CLARABEL",
    )


def _read(master: Master, z: Array, bundle: Bundle, places: Places) -> _Reading:
    space, pieces, core, p = bundle.oracle.space, bundle.pieces, bundle.rows, bundle.oracle.model.p
    views, weights = master.multipliers(z, places.views), master.multipliers(z, places.pieces)
    mass = sum(weight * view.mass for weight, view in zip(views, bundle.views, strict=True))
    change = weights.copy()
    change[bundle.first_pieces] -= mass[core]
    means = (
        views @ bundle.survey.slopes
        + space.totals(change[None, :], pieces.nu, core[pieces.owner])[0]
    )
    exposure = float(views @ bundle.survey.exposures + change @ bundle.exposures)

    # A multiplier below the solver's resolution says little once divided by a tiny probability.
    # So it only decides between tangents that touch, and between rows that tie at an edge.
    for edge, rows in zip(bundle.edges, places.edges, strict=True):
        if rows.size:
            shifted = master.multipliers(z, rows) - views[0] * edge.masses[:-1]
            mass[core[edge.members]] += np.where(np.abs(shifted) > 1e-11 * views[0], shifted, 0)
    mass = np.where(mass > 0, mass, 0)
    weights = np.where(bundle.touching, weights, 0)
    weights[bundle.first_pieces] += 1e-300
    weights /= np.bincount(pieces.owner, weights, len(core))[pieces.owner]

    density, order = np.divide(mass, p, out=np.zeros(len(p)), where=p > 0), np.argsort(core)
    xi, nu = np.zeros((len(core), pieces.xi.shape[1])), np.zeros((len(core), space.width))
    for table, slopes in ((xi, pieces.xi), (nu, pieces.nu)):
        np.add.at(table, pieces.owner, (weights * density[core[pieces.owner]])[:, None] * slopes)
    if (screen := bundle.oracle.screen) and np.all(bundle.centre >= screen.low):
        density = np.where(np.isnan(screen.floors), density, 0)  # they have no slopes to weigh
    tables = _Densities(
        bundle.oracle.recourse,
        space,
        space.nudged(bundle.centre),
        density,
        core[order],
        xi[order],
        nu[order],
    )
    return _Reading(tables, means, exposure)


def _even_out(
    model: InjectModel, densities, means: Array, prices: Prices
) -> tuple[Array, Array, Array]:
    """Return the range to which each ν is clipped, and its mean then.

    If all of a pool is at its floors, their price may go to any scenario's ν. The tie rule puts
    it where ν is least. The same holds for caps, the other way round.
    """
    least, most = np.full(len(means), -np.inf), np.full(len(means), np.inf)
    extra, p = np.where(model.layout.sizes > 1, prices.lower + prices.upper, 0), model.p
    for g in np.flatnonzero(extra):
        sign = np.sign(extra[g])
        nu = sign * np.concatenate(
            model.scan(lambda x, rows, g=g: densities(x, rows)[1][:, g].copy())
        )
        low, high = nu.min(), nu.max() + 2 * abs(extra[g])
        level = brentq(
            lambda t, nu=nu, g=g: p @ np.maximum(t - nu, 0) - abs(extra[g]), low, high, xtol=1e-15
        )
        (least if sign > 0 else most)[g] = sign * level
    return least, most, means + extra


def _member_prices(
    model: InjectModel, densities, least: Array, most: Array, prices: Prices, noise: float
) -> Prices:
    """Return the price of each member's limits: what its ξ falls short of ν, or exceeds it by."""
    layout, p, group_of = model.layout, model.p, model.layout.group_of
    pooled, sides = layout.sizes[group_of] > 1, np.zeros((2, len(group_of)))

    def gaps(x: Array, rows: slice) -> Array:
        xi, nu = densities(x, rows)
        gap = np.clip(nu, least, most)[:, group_of] - xi
        return np.array([p[rows] @ np.maximum(gap, 0), p[rows] @ np.minimum(gap, 0)])

    if np.isfinite([layout.lower, layout.upper])[:, pooled].any():
        sides = np.sum(model.scan(gaps), axis=0)
        sides[np.abs(sides) <= noise] = 0
    lower, upper = np.where(pooled, sides, [prices.lower[group_of], prices.upper[group_of]])
    return prices._replace(lower=lower, upper=upper)
