"""A cone program, written down entry by entry in the model's own units.

Each variable comes with its typical size. With S the diagonal matrix of these sizes, and R that of
each row's largest entry, the solver gets R⁻¹ A S, R⁻¹ b and S c / max |S c|.

Building a master program in this way takes a tenth of the time that cvxpy needs. Parts that only
cvxpy can state, such as a user's cost, are compiled once and then embedded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point, row_sizes

_EQUATION, _INEQUALITY, _CURVED = range(3)  # the order of the rows in cone data


class Link(NamedTuple):
    """The columns `inner` of an embedded program are ``(x[outer] + shift) / unit``."""

    inner: Indices
    outer: Indices
    unit: Array | float
    shift: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Built:
    """Scaled cone data, with the way back to the builder's rows, columns and units."""

    data: ConeData
    places: Indices
    multiplier_sizes: Array
    column_sizes: Array
    cost_size: float
    constant: float

    def values(self, point: Point) -> Array:
        """Return the value of each variable."""
        return point.x * self.column_sizes

    def multipliers(self, point: Point) -> Array:
        """Return the multiplier of each row, in the order in which the rows were added."""
        return point.z[self.places] * self.multiplier_sizes

    def lagrangian(self, point: Point) -> float:
        """Return the cost less the priced slacks: a lower bound, if it has no slope in x."""
        data = self.data
        cost = data.c @ point.x + point.x @ (data.P @ point.x) / 2
        return self.constant + self.cost_size * float(cost - point.z @ data.slack(point))


class Builder:
    """Collects the variables, the rows ``b - A x ∈ K`` and the cost of a program."""

    def __init__(self) -> None:
        self.constant = 0.0
        self._sizes: list[Array] = []
        self._bounds: list[Array] = []
        self._kinds: list[Indices] = []
        self._cones: list[Cone] = []
        self._entries: list[tuple[Array, ...]] = []
        self._linear: list[tuple[Array, ...]] = []
        self._quadratic: list[tuple[Array, ...]] = [_flat([], [], [])]

    def variables(self, sizes: Array) -> Indices:
        """Add variables of these typical sizes, and return their columns in the same shape."""
        first = sum(map(len, self._sizes))
        self._sizes.append(np.ravel(sizes))
        return first + np.arange(np.size(sizes)).reshape(np.shape(sizes))

    def inequalities(self, bounds: Any) -> Indices:
        """Add the rows ``A x <= bounds``, whose entries are `put` afterwards."""
        return self._rows(bounds, _INEQUALITY)

    def equations(self, values: Any) -> Indices:
        """Add the rows ``A x == values``, whose entries are `put` afterwards."""
        return self._rows(values, _EQUATION)

    def put(self, rows: Any, columns: Any, values: Any) -> None:
        """Add to entries of A. The arguments are broadcast against each other."""
        self._entries.append(_flat(rows, columns, values))

    def charge(self, columns: Any, prices: Any) -> None:
        """Add to the linear cost."""
        self._linear.append(_flat(columns, prices))

    def embed(self, inner: ConeData, links: Sequence[Link], cost_size: float = 0.0) -> Indices:
        """Add a scaled program with `cost_size` times its cost, and return the rows that it gets.

        Its columns that no link names become new variables.
        """
        columns = np.full(len(inner.c), -1)
        factor, origin = np.ones(len(inner.c)), np.zeros(len(inner.c))
        for link in links:
            columns[link.inner] = link.outer
            factor[link.inner] = 1 / link.unit
            origin[link.inner] = link.shift / link.unit
        own = columns < 0
        columns[own] = self.variables(np.ones(own.sum()))

        counts = inner.zero, inner.nonnegative, len(inner.b) - inner.linear
        kinds = np.repeat([_EQUATION, _INEQUALITY, _CURVED], counts)
        rows = self._rows(inner.b - inner.A @ origin, kinds)
        self._cones += inner.cones
        entries = inner.A.tocoo()
        self.put(rows[entries.row], columns[entries.col], entries.data * factor[entries.col])

        if cost_size:
            slope = inner.c + inner.P @ origin
            self.constant += cost_size * float((inner.c + slope) @ origin) / 2
            self.charge(columns, cost_size * factor * slope)
            square = inner.P.tocoo()
            values = cost_size * square.data * factor[square.row] * factor[square.col]
            self._quadratic.append(_flat(columns[square.row], columns[square.col], values))
        return rows

    def build(self, least_cost_size: float) -> Built:
        """Return the scaled program. The cost counts as no smaller than `least_cost_size`."""
        sizes, count = np.concatenate(self._sizes), sum(map(len, self._sizes))
        kinds = np.concatenate(self._kinds)
        order = np.argsort(kinds, kind="stable")
        places = np.argsort(order)
        zero, nonnegative = np.bincount(kinds, minlength=2)[:2].tolist()

        columns, prices = _joined(self._linear)
        linear = np.bincount(columns.astype(np.intp), prices, count) * sizes
        first, second, values = _joined(self._quadratic)
        first, second = first.astype(np.intp), second.astype(np.intp)
        values = values * sizes[first] * sizes[second]
        cost_size = max(np.abs(linear).max(), np.abs(values).max(initial=0), least_cost_size)
        quadratic = sparse.csr_array((values / cost_size, (first, second)), (count, count))

        rows, columns, values = _joined(self._entries)
        rows, columns = places[rows.astype(np.intp)], columns.astype(np.intp)
        matrix = sparse.csr_array((values * sizes[columns], (rows, columns)), (len(kinds), count))
        matrix.eliminate_zeros()
        bounds = np.concatenate(self._bounds)[order]
        cones = tuple(self._cones)
        data = ConeData(quadratic, linear / cost_size, matrix, bounds, zero, nonnegative, cones)
        divisors = row_sizes(data)
        multiplier_sizes = cost_size / divisors[places]
        scaled = data.rows_divided(divisors)
        return Built(scaled, places, multiplier_sizes, sizes, cost_size, self.constant)

    def _rows(self, bounds: Any, kinds: Any) -> Indices:
        first, count = sum(map(len, self._bounds)), np.size(bounds)
        self._bounds.append(np.ravel(bounds))
        self._kinds.append(np.zeros(count, dtype=np.intp) + kinds)
        return first + np.arange(count).reshape(np.shape(bounds))


def _flat(*arrays: Any) -> tuple[Array, ...]:
    return tuple(array.ravel() for array in np.broadcast_arrays(*arrays))


def _joined(parts: list[tuple[Array, ...]]) -> list[Any]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
