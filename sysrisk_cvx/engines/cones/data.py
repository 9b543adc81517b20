"""The data of a cone program, and a primal-dual point.

    primal:  minimise ½ xᵀPx + cᵀx  subject to  s = b - Ax ∈ K
    dual:    Px + c + Aᵀz = 0,  z ∈ K*

The KKT conditions are these two, with the complementarity sᵀz = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings


class Cone(NamedTuple):
    """A curved cone: "soc", "exp", "psd", "power" or "powers", with its rows and parameter."""

    kind: str
    size: int
    parameter: Any = None


class Point(NamedTuple):
    """Primal and dual values. The status is "solved", "infeasible", "unbounded" or "failed"."""

    x: Array
    z: Array
    status: str = "solved"


@dataclass(frozen=True, eq=False)
class ConeData:
    """Minimise ½ xᵀPx + cᵀx subject to b - Ax ∈ K.

    K consists of `zero` equations, then `nonnegative` inequalities, then the curved `cones`.
    """

    P: sparse.csr_array
    c: Array
    A: sparse.csr_array
    b: Array
    zero: int
    nonnegative: int
    cones: tuple[Cone, ...] = ()

    @property
    def linear(self) -> int:
        """The number of rows before the curved cones."""
        return self.zero + self.nonnegative

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each curved cone."""
        return np.array([cone.size for cone in self.cones], dtype=np.intp)

    @cached_property
    def starts(self) -> Indices:
        """The first row of each curved cone."""
        return self.linear + np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owner(self) -> Indices:
        """The cone of each curved row."""
        return np.repeat(np.arange(len(self.cones)), self.sizes)

    def of_kind(self, kind: str) -> Mask:
        """Return which curved cones are of this kind."""
        return np.array([cone.kind == kind for cone in self.cones], dtype=bool)

    def rows_of(self, chosen: Mask) -> Indices:
        """Return the rows of the chosen curved cones."""
        return self.linear + np.flatnonzero(chosen[self.owner])

    def chosen(self, chosen: Mask) -> tuple[Cone, ...]:
        """Return the chosen curved cones."""
        return tuple(self.cones[k] for k in np.flatnonzero(chosen))

    def per_cone(self, values: Array) -> Array:
        """Sum one value a row over each curved cone."""
        return np.bincount(self.owner, values[self.linear :], len(self.cones)).astype(float)

    def by_cone(self, values: Array, chosen: Mask) -> sparse.csr_array:
        """Return a matrix with a row for each chosen cone, holding that cone's values."""
        rows = self.rows_of(chosen)
        pointers = np.append(0, np.cumsum(self.sizes[chosen]))
        return sparse.csr_array((values[rows], rows, pointers), (len(pointers) - 1, len(self.b)))

    def distinct(self) -> tuple[Self, Indices]:
        """Return the data without repeats of linear rows, and the new place of each row."""
        kinds = np.maximum(np.arange(len(self.b)) - self.linear + 2, 1)
        kinds[: self.zero] = 0
        probes = np.random.default_rng(0).normal(size=(len(self.c), 2))  # tell any two rows apart
        keys = np.column_stack([kinds, self.b, self.A @ probes])
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        kept = np.sort(first)
        zero, linear = np.searchsorted(kept, [self.zero, self.linear]).tolist()
        data = replace(self, A=self.A[kept], b=self.b[kept], zero=zero, nonnegative=linear - zero)
        return data, np.searchsorted(kept, first[kind.ravel()])

    def rows_divided(self, divisors: Array) -> Self:
        """Return the data with each row divided by a positive number."""
        values = self.A.data / np.repeat(divisors, np.diff(self.A.indptr))
        matrix = sparse.csr_array((values, self.A.indices, self.A.indptr), self.A.shape)
        return replace(self, A=matrix, b=self.b / divisors)

    def slack(self, point: Point) -> Array:
        """Return b - Ax."""
        return self.b - self.A @ point.x

    def dual_residual(self, point: Point) -> Array:
        """Return Px + c + Aᵀz, the slope of the Lagrangian."""
        return self.P @ point.x + self.c + point.z @ self.A

    def dual_value(self, point: Point) -> float:
        """Return the objective of the dual program."""
        return float(-self.b @ point.z - point.x @ (self.P @ point.x) / 2)

    def dual_error(self, point: Point) -> float:
        """Return how far the dual value could be above the optimum, for want of feasibility."""
        negative = np.minimum(point.z[self.zero : self.linear], 0)
        reach = np.maximum(np.abs(point.x), 1)
        return float(np.abs(self.dual_residual(point)) @ reach - negative.sum())


def row_sizes(data: ConeData) -> Array:
    """Return the largest entry of each row, or a share of its right side if that is remote."""
    sizes = settings.REMOTE_LIMIT * np.abs(data.b)
    rows = np.repeat(np.arange(len(sizes)), np.diff(data.A.indptr))
    np.maximum.at(sizes, rows, np.abs(data.A.data))
    sizes = cone_maxima(data, sizes)
    return np.where(sizes > 0, sizes, 1.0)


def cone_maxima(data: ConeData, values: Array) -> Array:
    """Give each row of a curved cone the largest value in that cone, which scales as one."""
    if not data.cones:
        return values
    return np.append(values[: data.linear], np.maximum.reduceat(values, data.starts)[data.owner])


def selector(rows: Indices, count: int) -> sparse.csr_array:
    """Return the matrix that picks these entries from a vector of length `count`."""
    return sparse.csr_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), count)
    )


def diagonal(values: Array) -> sparse.csr_array:
    """Return a sparse diagonal matrix."""
    count = len(values)
    return sparse.csr_array((values, np.arange(count), np.arange(count + 1)), (count, count))
