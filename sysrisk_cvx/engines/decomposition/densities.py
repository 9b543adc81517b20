"""From the master's multipliers to the densities of any block of scenarios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.injections import within
from sysrisk_cvx.engines.decomposition.master import Master, Places
from sysrisk_cvx.engines.decomposition.recourse import Recourse
from sysrisk_cvx.engines.decomposition.space import Coordinates


class _Core(NamedTuple):
    rows: Indices
    xi: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class _Part:
    """One condition's ξ and ν: its `density` times the slopes, except in the core."""

    recourse: Recourse
    space: Coordinates
    point: Array
    density: Array
    core: _Core

    def __call__(self, x: Array, rows: slice) -> tuple[Array, Array]:
        density, amounts = self.density[rows, None], self.space.amounts(self.point, rows)
        listed = within(self.core.rows, rows, len(x))
        places = self.core.rows[listed] - (rows.start or 0)
        if not self.recourse.vectorised:  # at a kink, a program's choice depends on its other rows
            density = density.copy()
            density[places] = 0
        if density.all():
            _, xi, nu = self.recourse.respond(x, amounts)
            xi, nu = (density * xi,) * 2 if xi is nu else (density * xi, density * nu)
        else:
            xi, nu = np.zeros(x.shape), np.zeros((len(x), self.space.width))
            if (used := np.flatnonzero(density)).size:
                own = self.recourse.respond(x[used], amounts[used] if amounts.ndim > 1 else amounts)
                xi[used], nu[used] = density[used] * own.xi, density[used] * own.nu
        xi[places], nu[places] = self.core.xi[listed], self.core.nu[listed]
        return xi, nu


class Densities:
    """Called on a block of rows, gives ξ, and ν before it is scaled to a probability density.

    Attributes
    ----------
    means, exposure
        E[ν] by coordinate and E[ξ · X], from the master's own figures and not from these tables,
        so that the certificate can compare the two.
    """

    def __init__(self, master: Master, z: Array, pressures: Array) -> None:
        self._parts: list[_Part] = []
        self.means, self.exposure = np.zeros(master.limits.space.size), 0.0
        for bundle, places, pressure in zip(master.bundles, master.places, pressures, strict=True):
            self._read(master, z * (pressure > 0), bundle, places)

    def __call__(self, x: Array, rows: slice) -> tuple[Array, Array]:
        xi, nu = self._parts[0](x, rows)
        for more in (part(x, rows) for part in self._parts[1:]):
            xi, nu = xi + more[0], nu + more[1]
        return xi, nu

    @property
    def weights(self) -> tuple[Array, ...]:
        """For each condition, the factor of its slopes in each scenario."""
        return tuple(part.density for part in self._parts)

    def _read(self, master: Master, z: Array, bundle: Bundle, places: Places) -> None:
        oracle, pieces, core = bundle.oracle, bundle.pieces, bundle.rows
        space, p, owners = oracle.space, oracle.model.p, core[pieces.owner]
        views, weights = master.multipliers(z, places.views), master.multipliers(z, places.pieces)
        mass, first = bundle.mixture(views), bundle.first_pieces
        viewed = mass[core]
        # A multiplier below the solver's resolution says little once divided by a tiny probability.
        # So it only decides between tangents that touch, and between rows that tie at an edge.
        for edge, rows in zip(bundle.edges, places.edges, strict=True):
            if rows.size:
                shifted = master.multipliers(z, rows) - views[0] * edge.masses[:-1]
                mass[core[edge.members]] += np.where(np.abs(shifted) > 1e-11 * views[0], shifted, 0)

        # The first tangent takes the rest of its row's mass: the program sees only the others.
        weights[first] = 0
        change = weights.copy()
        change[first] = mass[core] - viewed - np.bincount(pieces.owner, weights, len(core))
        self.means += (
            views @ bundle.survey.slopes + space.totals(change[None, :], pieces.nu, owners)[0]
        )
        self.exposure += float(views @ bundle.survey.exposures + change @ bundle.exposures)

        density = np.divide(mass, p, out=np.zeros(len(p)), where=(p > 0) & (mass > 0))
        resolved = (weights > 1e-7 * views.sum()) & (weights < 2 * mass[owners])
        weights *= bundle.touching | resolved
        taken = np.bincount(pieces.owner, weights, len(core))
        whole = np.maximum(np.maximum(taken, mass[core]), 1e-300)
        weights[first] = whole - taken
        weights = weights / whole[pieces.owner] * density[owners]

        order = np.argsort(core)
        xi, nu = np.zeros((len(core), pieces.xi.shape[1])), np.zeros((len(core), space.width))
        np.add.at(xi, pieces.owner, weights[:, None] * pieces.xi)
        np.add.at(nu, pieces.owner, weights[:, None] * pieces.nu)
        density[~oracle.awake(p > 0, [bundle.centre])[0]] = 0  # they have no slopes to weigh
        listed = _Core(core[order], xi[order], nu[order])
        self._parts.append(
            _Part(oracle.recourse, space, space.nudged(bundle.centre), density, listed)
        )
