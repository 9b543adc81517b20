"""Passes for a network whose amounts are injections, which clear each scenario once.

An evaluation keeps the shortfalls, from which the slopes and the kinks follow. The slopes depend on
the set of defaults alone, so a scenario keeps its last ones for as long as that set stays the same.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.allocation.scheme import Scheme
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
    def last_slopes(self) -> Array:
        """ξ of each scenario where it was last needed. It is above 0 for those who default."""
        return np.zeros(self.condition.scenarios.shape)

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


class Cleared(Kept):
    """The `shortfalls` at one point, with the `system` losses."""

    def __init__(self, oracle: NetworkOracle, point: Array) -> None:
        super().__init__(oracle, point)
        self.oracle, condition = oracle, oracle.condition
        self.shortfalls = np.zeros(condition.scenarios.shape)
        self.system = np.zeros(len(condition.p))

        def block(x: Array, rows: Any) -> None:
            network = oracle.network.on(rows)
            self.shortfalls[rows] = y = network.shortfalls(x - oracle.injections(point, rows))
            self.system[rows] = network.value(y)

        condition.scan_where(condition.watched, block)

    def fill(self, wanted: Mask) -> Array:
        oracle, missing = self.oracle, wanted & ~self._filled

        def block(x: Array, rows: Any) -> None:
            y, slopes = self.shortfalls[rows], oracle.last_slopes[rows]
            changed = np.flatnonzero(((y > 0) != (slopes > 0)).any(axis=1))
            slopes[changed] = oracle.network.on(rows).on(changed).slopes(y[changed])
            oracle.last_slopes[rows], self.nu[rows] = slopes, oracle.marginals(slopes, rows)

        if missing.any():
            oracle.condition.scan_where(missing, block)
            self._filled |= missing
        return self.system * missing

    def strains(self, x: Array, rows: slice | Indices) -> Array:
        """Return σ of some rows, whose losses are `x`."""
        residuals = x - self.oracle.injections(self._point, rows)
        return self.oracle.network.on(rows).strains(residuals, self.shortfalls[rows])
