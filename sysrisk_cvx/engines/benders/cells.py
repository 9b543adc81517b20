"""A condition in the master program: ρ on a few cells, each a weighted sum of system losses.

With the tangents at the centre, and the `lifts` u by which the core corrects them,

    cell_c = Σ_s W_cs (Q_s - ν_s · Δ + (M u)_s).

If ρ has levels, the cells partition the scenarios: one lump for each density, and each scenario
near the edge between two densities by itself. The master then holds ρ's own form on the cells.
Otherwise each cell is a cut, and the master holds cell_c ≤ offset_c. Both stay below ρ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.oracle import Cut, Evaluation
from sysrisk_cvx.engines.cones import Builder, Link, StandardForm
from sysrisk_cvx.engines.model import merged_risk
from sysrisk_cvx.risk.base import Tail


class Lifts(NamedTuple):
    """Each scenario's system loss is its tangent plus ``matrix @ x[columns]``."""

    matrix: sparse.csr_array
    columns: Indices


class CellRows(NamedTuple):
    """The rows of the cells and of the bound. λ is the sum of the latter's multipliers."""

    cells: Indices
    bound: Indices
    factor: float


@dataclass(frozen=True, eq=False)
class Cells:
    """The `lumps`, as rows of weights, and then the `singles`. Cuts have `offsets`."""

    centre: Evaluation
    lumps: Any
    singles: Indices
    offsets: Array | None = None

    @classmethod
    def of_cuts(cls, centre: Evaluation, others: Sequence[Cut] = ()) -> "Cells":
        """Return the centre's own cut, and then the others."""
        cuts = [centre.cut, *(cut for cut in others if is_new(centre, cut, [centre.cut]))]
        masses, offsets, _ = map(np.array, zip(*cuts, strict=True))
        return cls(centre, masses, np.zeros(0, dtype=np.intp), offsets)

    @classmethod
    def of_levels(cls, centre: Evaluation, singles: Indices) -> "Cells":
        """Return a lump for each density that the scenarios other than the singles have."""
        weights = centre.oracle.condition.p.copy()
        weights[singles] = 0
        levels = pd.unique(centre.density[weights > 0])
        lumps = (centre.density == levels[:, None]) * weights
        return cls(centre, lumps / lumps.sum(axis=1, keepdims=True), singles)

    def all_cuts(self) -> list[Cut]:
        """Return the cuts that the cells come from."""
        return [] if self.offsets is None else list(map(Cut, self.lumps, self.offsets))

    def used_cuts(self, masses: Array) -> list[Cut]:
        """Return the cuts worth keeping. A smooth ρ needs them only where several bind."""
        used = [cut for cut, mass in zip(self.all_cuts(), masses, strict=False) if mass > 0]
        return used if self.centre.oracle.condition.risk._kinked or len(used) > 1 else []

    def masses(self, multipliers: Array) -> Array:
        """Return each scenario's mass, given the multipliers of the cells."""
        mass = multipliers[: self.lumps.shape[0]] @ self.lumps
        mass[self.singles] += multipliers[self.lumps.shape[0] :]
        return mass

    def weights_of(self, rows: Indices) -> sparse.csr_array:
        """Return W for these scenarios, one a row."""
        in_rows = np.flatnonzero(np.isin(rows, self.singles))
        places = in_rows, np.searchsorted(self.singles, rows[in_rows])
        own = sparse.csr_array((np.ones(len(in_rows)), places), (len(rows), len(self.singles)))
        return sparse.hstack([sparse.csr_array(self.lumps[:, rows].T), own], format="csr")

    def totals(self, values: Array, weighted: bool) -> Array:
        """Return each cell's weighted sum of one value a scenario, or its plain sum."""
        lumps = self.lumps if weighted else self.lumps > 0
        return np.append(lumps @ values, values[self.singles])

    def slopes(self, exact: Indices) -> Array:
        """Return Σ_s W_cs ν_s, without the `exact` rows, whose lifts are their whole change."""
        centre, oracle = self.centre, self.centre.oracle
        first = oracle.first
        if self.offsets is not None and self.lumps.shape[0] == 1 and oracle.recourse.by_formula:
            if not exact.size:
                return centre.slope[None, :]
            if len(exact) < settings.FEW_ROWS * len(centre.system):  # cheaper than a pass
                return centre.slope - first.totals(self.lumps[:, exact], centre.nu(exact), exact)
        weights = self.lumps * oracle.condition.watched
        weights[:, exact] = 0
        own = np.zeros((len(self.singles), first.size))
        places = np.flatnonzero(~np.isin(self.singles, exact))
        if places.size:
            rows = self.singles[places]
            own[places[:, None], first.coordinates(rows)] = centre.nu(rows)
        return np.vstack([centre.sums(weights), own])

    def state(
        self, builder: Builder, moves: Indices, slopes: Array, lifts: Lifts, zoom: float
    ) -> CellRows:
        """Add the condition."""
        centre = self.centre
        values = self.totals(centre.system, weighted=True)
        # Rounding must not empty an acceptance set that has no interior.
        allowance = centre.rounding / 10
        if self.offsets is None:
            stated = self._state_form(builder, values, slopes, allowance)
        else:
            stated = self._state_cuts(builder, values, allowance, zoom)
        cell, amount = np.nonzero(slopes)
        builder.put(stated.cells[cell], moves[amount], -slopes[cell, amount])
        if lifts.columns.size:
            lumps = sparse.csr_array(self.lumps @ lifts.matrix)
            entries = sparse.vstack([lumps, lifts.matrix[self.singles]], format="coo")
            builder.put(stated.cells[entries.row], lifts.columns[entries.col], entries.data)
        return stated

    def _state_cuts(
        self, builder: Builder, values: Array, allowance: float, zoom: float
    ) -> CellRows:
        assert self.offsets is not None
        slack = self.offsets - values
        slack[0] = -self.centre.excess  # the same, without its cancellation
        rows = builder.inequalities(slack + allowance)
        return CellRows(rows, rows, 1.0)

    def _state_form(
        self, builder: Builder, values: Array, slopes: Array, allowance: float
    ) -> CellRows:
        """Add ρ(values + sizes · rises) ≤ bound, and the rows that bound each cell by its rise."""
        centre, condition = self.centre, self.centre.oracle.condition
        scales = centre.oracle.first.scales
        unit = np.max(centre.slope * scales) or scales.max()
        sizes = np.maximum(np.max(slopes * scales, axis=1), unit)
        owner = (
            self.lumps.argmax(axis=0) if self.lumps.shape[0] else np.zeros(len(centre.system), int)
        )
        owner[self.singles] = self.lumps.shape[0] + np.arange(len(self.singles))

        columns = builder.variables(np.ones(len(values)))
        rows = builder.inequalities(np.zeros(len(values)))
        builder.put(rows, columns, -sizes)
        risk, p = merged_risk(condition, owner), self.totals(condition.p, False)
        if tails := risk.tails(values, p):
            room = condition.bound + allowance
            return CellRows(rows, _state_tails(builder, columns, sizes, values, tails, room), 1.0)

        rises = cp.Variable(len(values))
        form = risk.form(values / unit + cp.multiply(sizes / unit, rises), p, unit)
        bound = form.value <= (condition.bound + allowance) / unit
        compiled = StandardForm(cp.Problem(cp.Minimize(0), [bound, *form.constraints]), [rises])
        embedded = builder.embed(compiled.data, [Link(compiled.columns(rises), columns, 1.0)])
        place = compiled.rows(bound).ravel()
        return CellRows(rows, embedded[place], 1 / (unit * compiled.row_sizes[place[0]]))


def _state_tails(
    builder: Builder,
    rises: Indices,
    sizes: Array,
    values: Array,
    tails: Sequence[tuple[Tail, Array]],
    bound: float,
) -> Indices:
    """Add Σ mass · edge + caps · (cells - edge)⁺ ≤ bound, which cvxpy would be slow to compile.

    Its variables are moves from the centre, where the cells have these `values`.
    """
    terms, mean = [], np.zeros(len(values))
    for (mass, caps), masses in tails:
        if caps.sum() <= mass * (1 + settings.FACE_ROUNDING):  # it takes in every cell
            mean += masses
            continue
        level = values[masses > 0].min()
        heights = values - level
        bound -= mass * level + caps @ np.maximum(heights, 0)
        edge, excess = builder.variables(sizes.min(keepdims=True)), builder.variables(sizes)
        above = builder.inequalities(np.maximum(-heights, 0))
        builder.put(above, rises, sizes)
        builder.put(above, excess, -1.0)
        builder.put(above, edge, -1.0)
        builder.put(builder.inequalities(np.maximum(heights, 0)), excess, -1.0)
        # No cell gets more than the whole mass, so twice that is no cap.
        terms += [(edge, mass), (excess, np.where(caps < mass, caps, 2 * mass))]
    limit = builder.inequalities([bound - mean @ values])
    for columns, weights in [*terms, (rises[mean > 0], (mean * sizes)[mean > 0])]:
        builder.put(limit, columns, weights)
    return limit


def is_new(centre: Evaluation, cut: Cut, known: Sequence[Cut]) -> bool:
    """Return whether a cut differs from all known ones.

    For a smooth ρ, the curvature does the work of a nearby cut and does it better.
    """
    kinked = centre.oracle.condition.risk._kinked
    near = settings.SAME_CUT if kinked else settings.SAME_SMOOTH_CUT
    return all(np.abs(cut.mass - other.mass).sum() > near for other in known)
