"""Passes for a network whose amounts are injections, which clear as few scenarios as they can.

A scenario's slopes λ depend on its set of defaults alone, and its system loss is λ · z for the
losses z beyond the buffers. So it keeps its last slopes for as long as that set stays the same. And
within its *leeway*, the move that takes no strain to 0, it need not even be cleared.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.allocation.scheme import Scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.oracle import Evaluation, Kept, Oracle
from sysrisk_cvx.engines.model import InjectModel


@dataclass(frozen=True, eq=False)
class NetworkOracle(Oracle):
    """Under layers, the `scheme` has holdings only."""

    scheme: Scheme | None = None

    @classmethod
    def serving(cls, plain: Oracle, model: InjectModel) -> Self | None:
        """Return this kind of oracle in place of a plain one, if the model allows it."""
        scheme = model.scheme
        chooses = plain.first.pooled if scheme is None else scheme.pools or scheme.reliefs.size
        if chooses or not (plain.condition.aggregation._debtors() and plain.keeps_slopes):
            return None
        return cls(plain.condition, plain.first, plain.recourse, scheme=scheme)

    @cached_property
    def network(self) -> Debtors:
        """Λ."""
        network = self.recourse.aggregation._debtors()
        assert network is not None
        return network

    @cached_property
    def rough(self) -> Self:
        aggregation = self.recourse.aggregation._roughly()
        if aggregation is self.recourse.aggregation:
            return self
        return replace(self, recourse=replace(self.recourse, aggregation=aggregation), exact=self)

    @cached_property
    def memory(self) -> "Memory":
        """What earlier passes have found."""
        return Memory(*self.condition.scenarios.shape)

    @cached_property
    def reaches(self) -> Array:
        """By matrix, the most that a scale of every amount can move each strain."""
        scales, scheme = self.first.scales, self.scheme
        if scheme is None:
            most = scales.reshape(self.first.count, -1).max(axis=0)
        else:
            most = np.zeros(scheme.width)
            for holding in scheme.holdings:
                payoffs = None if holding.payoffs is None else abs(holding.payoffs)
                most[holding.members] += replace(holding, payoffs=payoffs).paid(scales).max(axis=0)
        return self.network.amplified(most)

    def injections(self, point: Array, rows: Any) -> Array:
        """Return what some scenarios receive: by row, or once for all."""
        if self.scheme is None:
            return self.first.amounts(point, rows)
        return np.ascontiguousarray(self.scheme.on(rows).fixed(point))

    def marginals(self, slopes: Array, rows: Any) -> Array:
        """Turn slopes in the injections of some rows into slopes in their amounts."""
        if self.scheme is None:
            return slopes
        return self.scheme.on(rows).marginals(self.scheme.no_duals(len(slopes))._replace(xi=slopes))

    def evaluate(self, point: Array) -> Evaluation:
        cleared = Cleared(self, point)
        return self.rated(point, cleared.system, None, cleared)


class Memory:
    """Each scenario's last `slopes`. They hold within its `leeway` of ``points[anchor]``."""

    def __init__(self, rows: int, columns: int) -> None:
        self.slopes, self.leeway = np.zeros((rows, columns)), np.zeros(rows)
        self.points: list[Array] = []
        self.anchor = np.zeros(rows, dtype=np.intp)


class Cleared(Kept):
    """The `defaults` and the `system` losses at one point.

    Attributes
    ----------
    leeway
        In scales, how far each scenario is from a kink at least; 0 if that is not known.
    """

    def __init__(self, oracle: NetworkOracle, point: Array) -> None:
        super().__init__(oracle, point)
        self.oracle, condition, memory = oracle, oracle.condition, oracle.memory
        shape, self._anchor = condition.scenarios.shape, len(memory.points)
        memory.points.append(point)
        moves = np.array([oracle.first.length(point - other) for other in memory.points])
        self.leeway = np.maximum(memory.leeway - moves[memory.anchor], 0)
        self.defaults, self.system = np.zeros(shape, dtype=bool), np.zeros(shape[0])
        self._xi = self.nu if oracle.scheme is None else np.zeros(shape)
        self._shortfalls, self._known = np.zeros(shape), condition.watched & (self.leeway == 0)

        def clear(x: Array, rows: Any) -> None:
            network = oracle.network.on(rows)
            y = self._shortfalls[rows] = network.shortfalls(self._residuals(x, rows))
            self.defaults[rows], self.system[rows] = y > 0, network.value(y)

        def recall(x: Array, rows: Any) -> None:
            beyond = oracle.network.on(rows).beyond(self._residuals(x, rows))
            slopes = memory.slopes[rows]
            self.defaults[rows], self.system[rows] = slopes > 0, np.vecdot(slopes, beyond)

        for chosen, block in ((self._known, clear), (self.leeway > 0, recall)):
            if chosen.any():
                condition.scan_where(chosen, block)

    def fill(self, wanted: Mask) -> Array:
        oracle, memory, missing = self.oracle, self.oracle.memory, wanted & ~self._filled
        every = np.arange(len(wanted))

        def block(x: Array, rows: Any) -> None:
            defaults, slopes = self.defaults[rows], memory.slopes[rows]
            changed = np.flatnonzero((defaults != (slopes > 0)).any(axis=1))
            slopes[changed] = oracle.network.on(rows).on(changed).slopes(defaults[changed])
            memory.slopes[rows] = self._xi[rows] = slopes
            if oracle.scheme is not None:
                self.nu[rows] = oracle.marginals(slopes, rows)
            fresh = self._known[rows] & (oracle.exact is None)
            self._measure(x[fresh], every[rows][fresh])
            memory.leeway[rows], memory.anchor[rows] = self.leeway[rows], self._anchor

        if missing.any():
            oracle.condition.scan_where(missing, block)
            self._filled |= missing
        return self.system * missing

    def sole_slopes(self, wanted: Mask) -> Array:
        self.fill(wanted)
        return self._xi

    def strains(self, x: Array, rows: Any) -> Array:
        """Return σ of some rows, whose losses are `x`."""
        network, z, y = (
            self.oracle.network.on(rows),
            self._residuals(x, rows),
            self._shortfalls[rows],
        )
        if (unknown := np.flatnonzero(~self._known[rows])).size:
            y[unknown] = network.on(unknown).shortfalls(z[unknown])
            self._shortfalls[rows], self._known[rows] = y, True
        return network.strains(z, y)

    def _measure(self, x: Array, rows: Indices) -> None:
        """Find the leeway of some rows."""
        oracle = self.oracle
        reaches = oracle.reaches[oracle.network.on(rows).numbers(x)]
        shares = shares_of_moves(self.strains(x, rows), reaches)
        self.leeway[rows] = np.maximum(shares.min(axis=1) - settings.ON_A_LIMIT, 0)

    def _residuals(self, x: Array, rows: Any) -> Array:
        return x - self.oracle.injections(self._point, rows)


def shares_of_moves(strains: Array, moves: Array) -> Array:
    """Return the share of its move that takes each strain to 0; infinity without a move."""
    return np.divide(np.abs(strains), moves, out=np.full(strains.shape, np.inf), where=moves > 0)
