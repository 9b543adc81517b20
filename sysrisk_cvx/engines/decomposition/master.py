"""The master program: the least cost within the user's limits and the conditions' models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.cones import ConeData, Point
from sysrisk_cvx.engines.cones.data import diagonal, selector
from sysrisk_cvx.engines.conic.reading import snapped
from sysrisk_cvx.engines.decomposition.bundle import Bundle, Leads
from sysrisk_cvx.engines.decomposition.oracle import View
from sysrisk_cvx.engines.decomposition.space import Limits


class Places(NamedTuple):
    """The rows of one bundle's bound, views, tangents and edges."""

    bound: Indices
    views: Indices
    pieces: Indices
    edges: list[Indices]


class Memory(NamedTuple):
    """What a solution used of a bundle, and the weight that it gave to each scenario."""

    views: list[View]
    leads: Leads
    mass: Array


@dataclass(frozen=True, eq=False)
class Master:
    """The program in the move from an anchor, magnified so that a move of `zoom` spreads is 1.

    Its first columns are those of the limits' program, whose x is `anchor` at the centre.
    """

    limits: Limits
    bundles: Sequence[Bundle]
    centre: Array
    anchor: Array
    zoom: float
    data: ConeData
    own_rows: Indices
    places: list[Places]
    row_sizes: Array
    prox: Array

    def anchor_at(self, x: Array) -> Array:
        """Return the x of the limits' program."""
        return self.anchor + self.zoom * x[: len(self.anchor)]

    def point_at(self, x: Array) -> Array:
        """Return the point, with amounts that are at a limit exactly on it."""
        space = self.limits.space
        point = self.centre + self.zoom * space.spreads * x[self.limits.columns]
        return snapped(point, space.lower, space.upper, 1e-9 * self.zoom * space.spreads)

    def multipliers(self, z: Array, rows: Indices) -> Array:
        """Return the multipliers of some of the bundles' rows, in cost per unit of system loss."""
        return np.maximum(z[rows], 0) * self.limits.form.cost_size / self.row_sizes[rows]

    def pressures(self, z: Array) -> Array:
        """Return the multiplier of each condition."""
        return np.array([self.multipliers(z, places.bound)[0] for places in self.places])

    def memory(self, number: int, z: Array) -> Memory:
        """Return what is worth keeping of a bundle when the centre moves."""
        bundle, places = self.bundles[number], self.places[number]
        views, pieces = self.multipliers(z, places.views), self.multipliers(z, places.pieces)
        mass = bundle.mixture(views)
        used = [bundle.views[j] for j in np.flatnonzero(views > 1e-8 * views.sum())]
        # The bundle may have grown since this program was built.
        pieces = np.append(pieces, np.zeros(len(bundle.pieces.owner) - len(pieces)))
        totals = np.bincount(bundle.pieces.owner, pieces, len(bundle.rows))
        shifted = np.abs(totals - mass[bundle.rows]) > 1e-8 * views.sum()
        mass[bundle.rows] = np.where(shifted, totals, mass[bundle.rows])
        mass[bundle.rows[shifted & (totals < 1e-8 * views.sum())]] = 0
        keeps = len(used) > 1 or bundle.oracle.model.risk.piecewise_linear
        return Memory(
            used if keeps and not bundle.tails else [], bundle.leads(pieces, shifted), mass
        )

    def counted(self, z: Array) -> list[Mask]:
        """Return, for each condition, the scenarios to which the multipliers give a density."""
        size = self.limits.prices @ self.limits.space.spreads
        return [
            (self.memory(k, z).mass > 1e-9 * pressure * bundle.oracle.model.p)
            & (pressure * bundle.scale > 1e-9 * size)
            for k, (bundle, pressure) in enumerate(
                zip(self.bundles, self.pressures(z), strict=True)
            )
        ]

    def limits_point(self, z: Array) -> Point:
        """Return the centre and the multipliers as a point of the limits' program."""
        return Point(self.anchor, self.own_multipliers @ z)

    @cached_property
    def own_multipliers(self) -> sparse.csr_array:
        """The map from z to the multipliers of the limits' program; repeated rows share alike."""
        rows = self.own_rows
        sizes = self.row_sizes[rows] * np.bincount(rows)[rows]
        return diagonal(1 / sizes) @ selector(rows, len(self.data.b))

    def dual_value(self, z: Array) -> tuple[float, float]:
        """Return the lower bound on the cost that z gives, and how far its residual could mislead.

        The bound is the Lagrangian at the centre, which has no slope there but for the residual.
        """
        form, anchor = self.limits.form, self.anchor
        slope = form.data.c + form.data.P @ anchor
        cost = form.dual_value(Point(anchor, 0 * form.data.b))[0] + form.cost_size * (
            slope @ anchor
        )
        residual = np.abs(self.data.c + self.data.A.T @ z).sum()
        return cost - form.cost_size * self.zoom * (self.data.b @ z), form.cost_size * residual


class _Rows:
    """Collects the inequalities ``A x <= b`` of the bundles, and the variables that they add."""

    def __init__(self, rows: int, columns: int) -> None:
        self.next_row, self.next_column = rows, columns
        self.entries: list[tuple[Any, ...]] = []
        self.bounds: list[Array] = []

    def variables(self, count: int) -> Indices:
        self.next_column += count
        return np.arange(self.next_column - count, self.next_column)

    def rows(self, bounds: Array) -> Indices:
        self.bounds.append(bounds)
        self.next_row += len(bounds)
        return np.arange(self.next_row - len(bounds), self.next_row)

    def put(self, rows: Any, columns: Any, values: Any) -> None:
        self.entries.append(tuple(a.ravel() for a in np.broadcast_arrays(rows, columns, values)))


def assemble(
    limits: Limits,
    bundles: Sequence[Bundle],
    centre: Array,
    anchor: Array,
    zoom: float,
    curvature: Array,
) -> Master:
    """Return the master program, with ``½ moveᵀ curvature move`` added to the cost."""
    form, spreads = limits.form, limits.space.spreads
    own, linear = limits.data, limits.data.linear
    if own.cones:  # a curved cone cannot be magnified much
        zoom = max(zoom, 1e-3)
    added = _Rows(linear, len(anchor))
    places = [_add_bundle(added, bundle, limits) for bundle in bundles]
    own_rows = np.arange(len(own.b))
    own_rows[linear:] += added.next_row - linear
    entries = own.A.tocoo()
    added.put(own_rows[entries.row], entries.col, entries.data)

    rows, columns, values = map(np.concatenate, zip(*added.entries, strict=True))
    room = own.b - own.A @ anchor
    b = np.concatenate([room[:linear], *added.bounds, room[linear:]]) / zoom
    sizes = np.zeros(len(b))
    np.maximum.at(sizes, rows, np.abs(values))
    sizes = np.maximum(sizes, 1e-3 * b)  # a remote limit
    sizes[own_rows[linear:]] = 1
    sizes[sizes == 0] = 1
    kept, count = values != 0, added.next_column
    matrix = sparse.csr_array(
        (values[kept] / sizes[rows[kept]], (rows[kept], columns[kept])), (len(b), count)
    )

    prox = curvature * np.outer(spreads, spreads) * (zoom / form.cost_size)
    quadratic = embedded(prox, limits.columns, count)
    if own.P.nnz:
        quadratic += embedded(zoom * own.P.toarray(), np.arange(len(anchor)), count)
    c = np.append(own.c + own.P @ anchor, np.zeros(count - len(anchor)))
    data = ConeData(quadratic, c, matrix, b / sizes, own.zero, added.next_row - own.zero, own.cones)
    own_rows = own_rows[limits.places]
    return Master(limits, bundles, centre, anchor, zoom, data, own_rows, places, sizes, prox)


def embedded(block: Array, columns: Indices, count: int) -> sparse.csr_array:
    """Return the square matrix that holds `block` in these rows and columns."""
    first, second = np.nonzero(block)
    return sparse.csr_array(
        (block[first, second], (columns[first], columns[second])), (count, count)
    )


def _add_bundle(added: _Rows, bundle: Bundle, limits: Limits) -> Places:
    """Add a bundle's model. A core row's loss is its tangent at the centre plus a `lift`."""
    space, pieces, core = limits.space, bundle.pieces, bundle.rows
    spreads = space.spreads[: space.width]
    columns, first = limits.columns[space.columns(core)], pieces.nu[bundle.first_pieces]
    steepness = pieces.nu @ spreads
    typical = float(np.median(steepness[steepness > 0])) if steepness.any() else 1.0
    turns = _difference(pieces.nu, first[pieces.owner], 1e-9) * spreads
    units = np.zeros(len(core))
    np.maximum.at(units, pieces.owner, np.abs(turns).max(axis=1))
    units[units == 0] = typical

    lifts = added.variables(len(core))
    tangents = added.rows(-pieces.gap)
    added.put(tangents[:, None], columns[pieces.owner], -turns)
    added.put(tangents, lifts[pieces.owner], -units[pieces.owner])

    # The condition is the first view plus a `surplus`, which is at least what another adds to it.
    masses = np.array([view.mass[core] for view in bundle.views])
    slopes, excesses = bundle.survey.slopes * space.spreads, bundle.excesses
    for table in (masses, slopes, excesses):
        table[1:] = _difference(table[1:], table[0])
    surplus = added.variables(1)
    size = np.abs(np.hstack([slopes, masses * units])[1:]).max(initial=0) or bundle.scale
    views = added.rows(np.append(0, -excesses[1:]))
    added.put(views, surplus, -size)
    added.put(views[1:, None], limits.columns, -slopes[1:])
    added.put(views[1:, None], lifts, masses[1:] * units)

    # What a tail holds in the core is taken out of the view, and comes back by its own formula.
    held, taken = np.zeros(len(core)), 0.0
    for edge in bundle.edges:
        held[edge.members] += edge.masses[:-1]
        if edge.masses.any():
            taken += float(np.sum(edge.masses * edge.heights - edge.caps * edge.heights.clip(0)))
    # Rounding must not empty an acceptance set that has no interior.
    bound = added.rows(np.array([taken - excesses[0] + 0.1 * bundle.oracle.noise * bundle.scale]))
    added.put(bound, surplus, size)
    moved = space.totals(held[None, :], first, core)[0] * space.spreads
    added.put(bound, limits.columns, -_difference(slopes[0], moved))
    added.put(bound, lifts, _difference(masses[0], held) * units)

    edges = []
    for members, heights, held, caps in bundle.edges:
        used = np.flatnonzero(caps > 0)
        if not held.any():
            edges.append(used[:0])
            continue
        level, above = added.variables(1), added.variables(len(used))
        # Under an exponential the rows of one tail differ by many orders, so each has its unit.
        own = np.append(np.maximum(first[members] @ spreads, typical), typical)
        unit = own[np.argmin(np.where(held > 0, heights, np.inf))]
        own = np.maximum(own[used], unit)
        added.put(bound, level, held.sum() * unit)
        added.put(bound, above, caps[used] * own)
        # `above` is the change of a row's height, so a row deep in the tail brings no large number.
        added.put(added.rows(np.maximum(heights[used], 0) / own), above, -1.0)
        rows = added.rows(np.maximum(-heights[used], 0))
        added.put(rows, level, -unit)
        added.put(rows, above, -own)
        edges.append(rows[: len(members)])
        added.put(edges[-1][:, None], columns[members], -first[members] * spreads)
        added.put(edges[-1], lifts[members], units[members])
    return Places(bound, views, tangents, edges)


def _difference(left: Array, right: Array, rounding: float = 1e-13) -> Array:
    """Return ``left - right``, with 0 where they agree to rounding."""
    return np.where(np.abs(left - right) > rounding * np.abs(right), left - right, 0)
