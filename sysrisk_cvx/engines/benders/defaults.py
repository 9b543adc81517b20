"""The kinks of a network: single institutions that are about to default, or to recover.

With the residual losses z beyond the buffers, the *strains* are σ = z + Πᵀy, and y = σ⁺. Let D mark
the defaults at the centre, and write y = D σ + u. Each lift u_k is then a shortfall that the centre
does not have, or the buffer that a former defaulter has left:

    u ≥ 0,    u ≥ sign · σ,    σ = (I - Πᵀ D)⁻¹ (z + Πᵀu),

with the sign -1 for a defaulter. The system loss exceeds its tangent by (w + Πλ) · u. A master
holds the lifts of its core and leaves the others at 0, which can only lower the loss. So a kink
costs it one variable and two rows, and is known without going there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.cells import Cells, Lifts
from sysrisk_cvx.engines.benders.kinks import (
    Correction,
    Entries,
    Fields,
    Kinks,
    Mixture,
    StatedKinks,
    in_xi_and_nu,
    nearest_new,
)
from sysrisk_cvx.engines.benders.network_oracle import Cleared, NetworkOracle, shares_of_moves
from sysrisk_cvx.engines.benders.oracle import Evaluation
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.cones import Builder, selector
from sysrisk_cvx.engines.model import positions


@dataclass(frozen=True, eq=False)
class DefaultKinks(Kinks):
    """A kink's number is its entry's place in the table: row · institutions + column."""

    exhaustive = False
    keeps_crossed = True

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """Return the kinks, if a lone condition on a network meets amounts that are injections."""
        oracle, *others = problem.oracles
        return cls(problem) if isinstance(oracle, NetworkOracle) and not others else None

    @property
    def budget(self) -> float:
        return settings.LEAST_DEFAULTS + settings.DEFAULTS_AN_AMOUNT * self.problem.first.size

    def near(
        self, centre: Iterate, radius: float, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Follow a move of all amounts by the radius, up or down, for one round of contagion."""
        here, first = _cleared(centre.evaluations[0]), self.problem.first
        oracle, radius = here.oracle, settings.DEFAULT_REACH * radius
        way = radius * first.scales
        moves = [first.clip(centre.point + sign * way) - centre.point for sign in (1, -1)]

        def distances(x: Array, rows: Any) -> Array:
            strains, network = here.strains(x, rows), oracle.network
            y = np.maximum(strains, 0)
            fall, rise = (np.abs(oracle.injections(move, rows)) for move in moves)
            fall = fall + network.on(rows).passed_on(np.minimum(y, fall))
            rise = rise + network.on(rows).passed_on(np.maximum(strains + rise, 0) - y)
            return shares_of_moves(strains, np.where(y > 0, fall, rise))

        return self._nearest(distances, weights * (here.leeway <= radius), known, most)

    def crossed(
        self, centre: Iterate, trial: Iterate, weights: Array, known: Indices, most: float
    ) -> Indices:
        here, there = (_cleared(end.evaluations[0]) for end in (centre, trial))
        return self._between(here, there, weights, known, most)

    def at(self, optimum: Iterate, radius: float, weights: Array, known: Indices) -> Indices:
        """Clear at both ends, since the contagion that reaches a kink may take many rounds."""
        oracle, first = _cleared(optimum.evaluations[0]).oracle, self.problem.first
        way = radius * first.scales * np.random.default_rng(0).uniform(0.6, 1, first.size)
        more, less = (Cleared(oracle, first.clip(optimum.point + sign * way)) for sign in (1, -1))
        return self._between(more, less, weights, known, np.inf)

    def state(
        self, builder: Builder, moves: Indices, kinks: Indices, cells: Sequence[Cells], zoom: float
    ) -> StatedKinks:
        return _StatedDefaults(self.problem, builder, moves, kinks, cells[0].centre, zoom)

    def _between(
        self, start: Cleared, end: Cleared, weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return the first of those who default at one end only."""
        differ = start.defaults != end.defaults

        def distances(x: Array, rows: Any) -> Array:
            before, after = start.strains(x, rows), end.strains(x, rows)
            return shares_of_moves(before, np.abs(after - before) * differ[rows])

        return self._nearest(distances, weights * differ.any(axis=1), known, most)

    def _nearest(
        self, distances: Callable[[Array, Any], Array], weights: Array, known: Indices, most: float
    ) -> Indices:
        """Return about the `most` new entries with the least distance, if that is at most 1."""
        every = np.arange(len(weights))

        def block(x: Array, rows: Any) -> tuple[Indices, Array]:
            table = distances(x, rows)
            row, column = np.nonzero(table <= 1)
            return every[rows][row] * x.shape[1] + column, table[row, column]

        if not weights.any():
            return known[:0]
        blocks = self.problem.model.scan_where(weights > 0, block)
        numbers, found = map(np.concatenate, zip(*blocks, strict=True))
        return nearest_new(numbers, found, known, most)


def _cleared(evaluation: Evaluation) -> Cleared:
    assert isinstance(evaluation.kept, Cleared)
    return evaluation.kept


class _StatedDefaults(StatedKinks):
    def __init__(
        self,
        problem: Problem,
        builder: Builder,
        moves: Indices,
        kinks: Indices,
        centre: Evaluation,
        zoom: float,
    ) -> None:
        super().__init__(problem)
        model, first, here = problem.model, problem.first, _cleared(centre)
        rows, banks = np.divmod(kinks, model.scenarios.shape[1])
        self._p, network = model.p, here.oracle.network
        self._rows, self._owner = np.unique(rows, return_inverse=True)
        gaps = here.strains(model.take(self._rows), self._rows)[self._owner, banks]
        costs = network.on(self._rows).default_costs(here.defaults[self._rows])
        costs = costs[self._owner, banks]
        self._slopes = network.on(rows).strain_slopes(here.defaults[rows], banks)
        self._slopes[gaps > 0] *= -1

        rates, places = here.oracle.marginals(self._slopes, rows), first.coordinates(rows)
        sizes = np.abs(rates * first.scales[places]).max(axis=1)
        self._lifts = builder.variables(zoom * np.where(sizes > 0, sizes, first.scales.min()))
        self._crossing = builder.inequalities(np.abs(gaps))
        kink, amount = np.nonzero(rates)
        builder.put(self._crossing[kink], moves[places[kink, amount]], -rates[kink, amount])
        builder.put(self._crossing, self._lifts, -1.0)
        owners = selector(self._owner, len(self._rows))
        kink, other = (owners @ owners.T).nonzero()
        spillovers = network.on(rows).weighted(self._slopes)[kink, banks[other]]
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

    def mixtures(
        self, values: Array, multipliers: Array, masses: Sequence[Array], fields: Fields
    ) -> Mixture:
        """Return what adds each strain's slopes, times its multiplier, to the first table."""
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
        return in_xi_and_nu(self.mixtures(values, multipliers, masses, lambda own: [own.xi]))
