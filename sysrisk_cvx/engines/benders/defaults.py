"""The kinks of a network: single institutions that are about to default, or to recover.

With the residual losses z beyond the buffers, the *strains* are σ = z + Πᵀy, and y = σ⁺. Let D mark
the defaults at the centre, and write y = D σ + u. Each lift u_k is then a shortfall that the centre
does not have, or the buffer that a former defaulter has left:

    u ≥ 0,    u ≥ sign · σ,    σ = (I - Πᵀ D)⁻¹ (z + Πᵀu),

with the sign -1 for a defaulter. The system loss exceeds its tangent by (w + Πλ) · u. A master holds
the lifts of its core, and leaves the others at 0, which can only lower the loss. So a kink costs it
one variable and two rows, and is known without going there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.edges import smallest
from sysrisk_cvx.engines.benders.kinks import Correction, Entries, Fields, SegmentKinks, StatedKinks
from sysrisk_cvx.engines.benders.problem import Problem
from sysrisk_cvx.engines.cones import Builder, selector
from sysrisk_cvx.engines.model import positions


@dataclass(frozen=True, eq=False)
class DefaultKinks(SegmentKinks):
    """A kink's number is its entry's place in the table: row · institutions + column."""

    network: Debtors

    @classmethod
    def serving(cls, problem: Problem) -> Self | None:
        """Return the kinks, if a lone condition on a network meets amounts that are injections."""
        (condition, *others), scheme = problem.model.conditions, problem.model.scheme
        chooses = problem.first.pooled if scheme is None else scheme.pools or not scheme.plain
        network = None if others or chooses else condition.aggregation._debtors()
        return network and cls(problem, network)

    @property
    def budget(self) -> float:
        return settings.LEAST_DEFAULTS + settings.DEFAULTS_AN_AMOUNT * self.problem.first.size

    def strains(self, x: Array, rows: Any, point: Array) -> Array:
        """Return σ of some rows, whose losses are `x`."""
        recourse, first = self.problem.oracles[0].recourse, self.problem.first
        residuals = recourse.on(rows).residuals(x, first.amounts(point, rows))
        return self.network.on(rows).strains(residuals)

    def between(
        self, start: Array, end: Array, anchor: Array, among: Mask, known: Indices, most: float
    ) -> Indices:
        """Return those who default at one end only, by the share of the way to their kinks."""
        count = len(among)

        def block(x: Array, rows: Any) -> Array:
            numbers = np.arange(*rows.indices(count)) if isinstance(rows, slice) else rows
            before, after = self.strains(x, rows, start), self.strains(x, rows, end)
            row, column = np.nonzero((before > 0) != (after > 0))
            before, after = before[row, column], after[row, column]
            here = before if anchor is start else (before + after) / 2
            return np.array([numbers[row] * x.shape[1] + column, np.abs(here / (after - before))])

        if not among.any():
            return known[:0]
        numbers, distances = np.hstack(self.problem.model.scan_where(among, block))
        new = ~np.isin(numbers, known)
        return numbers[new][smallest(distances[new], most)].astype(np.intp)

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        return _StatedDefaults(self, builder, moves, kinks, cells[0].centre.point, zoom)


class _StatedDefaults(StatedKinks):
    def __init__(
        self,
        finder: DefaultKinks,
        builder: Builder,
        moves: Indices,
        kinks: Indices,
        centre: Array,
        zoom: float,
    ) -> None:
        super().__init__(finder.problem)
        model, first = finder.problem.model, finder.problem.first
        self._p = model.p
        rows, banks = np.divmod(kinks, model.scenarios.shape[1])
        self._rows, self._owner = np.unique(rows, return_inverse=True)
        strains = finder.strains(model.take(self._rows), self._rows, centre)
        network = finder.network.on(self._rows)
        costs = network.default_costs(strains)[self._owner, banks]
        gaps = strains[self._owner, banks]
        signs = np.where(gaps > 0, -1.0, 1.0)
        network = network.on(self._owner)
        self._slopes = signs[:, None] * network.strain_slopes(strains[self._owner], banks)

        rates = self._slopes
        if model.scheme is not None:
            scheme = model.scheme.on(rows)
            rates = scheme.marginals(scheme.no_duals(len(rows))._replace(xi=rates))
        places = first.coordinates(rows)
        self._lifts = builder.variables(zoom * np.abs(rates * first.scales[places]).max(axis=1))
        self._crossing = builder.inequalities(np.abs(gaps))
        kink, amount = np.nonzero(rates)
        builder.put(self._crossing[kink], moves[places[kink, amount]], -rates[kink, amount])
        builder.put(self._crossing, self._lifts, -1.0)
        owners = selector(self._owner, len(self._rows))
        kink, other = (owners @ owners.T).nonzero()
        spillovers = network.weighted(self._slopes)[kink, banks[other]]
        builder.put(self._crossing[kink], self._lifts[other], spillovers)
        self._resting = builder.inequalities(np.zeros(len(rows)))
        builder.put(self._resting, self._lifts, -1.0)
        matrix = sparse.csr_array((costs, (rows, np.arange(len(rows)))), (len(model.p), len(rows)))
        self.lifts = [Lifts(matrix, self._lifts)]

    def entries(self, field: str, count: int) -> Entries:
        width = self._slopes.shape[1]
        kink, column = np.nonzero(self._slopes)
        places = self._rows[self._owner[kink]] * width + column
        places, group = np.unique(places, return_inverse=True)
        values = self._slopes[kink, column], (group, self._crossing[kink])
        image = sparse.csr_array(values, (len(places), count))
        return Entries(*np.divmod(places, width), np.arange(len(places)), image)

    def binding(self, values: Array, masses: Sequence[Array]) -> tuple[Indices, Array]:
        prices = masses[0] @ self.lifts[0].matrix
        return np.append(self._crossing, self._resting), np.tile(prices, 2)

    def mixtures(self, multipliers: Array, masses: Sequence[Array], fields: Any = None) -> Any:
        prices = masses[0] @ self.lifts[0].matrix
        pulls = multipliers[self._crossing]
        pulls = pulls * (pulls > settings.RESOLUTION * prices) * (prices > 0)
        used = np.flatnonzero(pulls)
        rows, place = np.unique(self._rows[self._owner[used]], return_inverse=True)
        summed = selector(place, len(rows)).T @ (pulls[used, None] * self._slopes[used])
        changes = summed / self._p[rows, None]

        def mix(tables: Sequence[Array], block: Any) -> None:
            xi = tables[0]
            in_block, in_list = positions(rows, block, len(xi))
            xi[in_block] = np.maximum(xi[in_block] + changes[in_list], 0)

        return mix

    def correction(self, values: Array, multipliers: Array, masses: Sequence[Array]) -> Correction:
        mix = self.mixtures(multipliers, masses)

        def correct(xi: Array, nu: Array, rows: Any) -> None:
            mix([xi], rows)
            nu[:] = xi

        return correct
