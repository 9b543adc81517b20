"""Newton's equations of an interior-point method, for programs with a few terms in most rows.

    (P + ρ I) dx + Aᵀ dz = r_x,      A dx - diag(h) dz = r_z

The matrix is quasi-definite, so its unknowns can be eliminated in any order. Those that belong to
one entry of a table go first, all at once in NumPy: the short rows, then the variables with few
neighbours. A sparse LDLᵀ gets only the rest, whose size is that of the scenarios and institutions.
On the whole matrix, its search for an order would take as long as all iterations.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings


class _Pattern(NamedTuple):
    """The entries of the upper triangle of a symmetric matrix, sorted by column."""

    rows: Indices
    columns: Indices
    size: int

    @classmethod
    def of(cls, first: Indices, second: Indices, size: int) -> tuple["_Pattern", Indices]:
        """Return the pattern that some terms make, and the entry to which each of them adds."""
        keys = np.maximum(first, second).astype(np.int64) * size + np.minimum(first, second)
        keys, places = np.unique(keys, return_inverse=True)
        return cls(keys % size, keys // size, size), places


def is_tabular(matrix: sparse.csr_array) -> bool:
    """Return whether a matrix has many rows, and most of them are short."""
    short = np.diff(matrix.indptr) <= settings.SHORT_ROW
    return bool(len(short) >= settings.LEAST_TABULAR and short.mean() >= settings.MOSTLY_SHORT)


class NewtonSystem:
    """The equations for A and P. After `factorise`, it can `solve` for any right sides."""

    def __init__(self, matrix: sparse.csr_array, curvature: sparse.csr_array) -> None:
        matrix, (height, width) = _compact(matrix), matrix.shape
        short = np.diff(matrix.indptr) <= settings.SHORT_ROW
        self._long, self._matrix, self._short = np.flatnonzero(~short), matrix, short
        long, square = matrix[self._long].tocoo(), sparse.triu(curvature).tocoo()
        variables, rows = np.arange(width), width + np.arange(len(self._long))

        # Each term is a factor times one of: a short row's 1 / h, a long row's h, 1, or ρ.
        i, j, owners = _pairs(matrix.indptr, short)
        terms = [
            (matrix.indices[i], matrix.indices[j], matrix.data[i] * matrix.data[j], owners),
            (rows, rows, -1.0, self._long),
            (long.col, width + long.row, long.data, height),
            (square.row, square.col, square.data, height),
            (variables, variables, 1.0, height + 1),
        ]
        parts = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        first, second, factors, sources = map(np.concatenate, parts)
        pattern, places = _Pattern.of(first, second, width + len(rows))
        shape = len(pattern.rows), height + 2
        self._assembly = _compact(sparse.csr_array((factors, (places, sources)), shape))
        self._factors = _factors_for(pattern, width)

    def factorise(self, h: Array, rho: float) -> None:
        """Take in the diagonals, which must be positive."""
        self._weights = self._short / h
        sources = np.append(self._weights, [1.0, rho])
        sources[self._long] = h[self._long]
        self._factors.factorise(self._assembly @ sources)

    def solve(self, r_x: Array, r_z: Array) -> tuple[Array, Array]:
        """Return dx and dz."""
        folded = r_x + self._matrix.T @ (self._weights * r_z)
        dx, long = np.split(self._factors.solve(np.append(folded, r_z[self._long])), [len(r_x)])
        dz = self._matrix @ dx
        dz -= r_z
        dz *= self._weights
        dz[self._long] = long
        return dx, dz


def _compact(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with short indices, since its products wait for memory."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array(parts, matrix.shape)


def _pairs(pointers: Indices, chosen: Mask) -> tuple[Indices, Indices, Indices]:
    """Return all pairs i ≤ j of entries within the chosen rows of a CSR matrix, and their rows."""
    lengths, found = np.diff(pointers), [(np.zeros(0, dtype=np.intp),) * 3]
    for length in np.unique(lengths[chosen]):
        rows, (i, j) = np.flatnonzero(chosen & (lengths == length)), np.triu_indices(length)
        starts = pointers[rows, None]
        found.append(((starts + i).ravel(), (starts + j).ravel(), np.repeat(rows, len(i))))
    first, second, owners = map(np.concatenate, zip(*found, strict=True))
    return first, second, owners


def _factors_for(pattern: _Pattern, variables: int) -> "_Stage | _Rest | _Full":
    """Return the way to factorise a matrix, whose first unknowns are the `variables`."""
    rows, columns = (side[pattern.rows != pattern.columns] for side in pattern[:2])
    degrees = np.bincount(np.append(rows, columns), minlength=pattern.size)
    pivots = (degrees <= settings.FEW_NEIGHBOURS) & (np.arange(pattern.size) < variables)
    rivals = pivots[rows] & pivots[columns]
    rows, columns = rows[rivals], columns[rivals]
    pivots[np.where(degrees[rows] > degrees[columns], rows, columns)] = False
    if settings.LEAST_PIVOTS * pattern.size <= pivots.sum() < pattern.size:
        return _Stage(pattern, pivots, variables)
    is_full = len(pattern.rows) > settings.FULL_PATTERN * pattern.size**2 / 2
    return _Full(pattern) if is_full else _Rest(pattern)


class _Stage:
    """Eliminates `pivots` that are no neighbours: [D B; Bᵀ C] leaves C - Bᵀ D⁻¹ B."""

    def __init__(self, pattern: _Pattern, pivots: Mask, variables: int) -> None:
        rows, columns, _ = pattern
        self._pivots, self._others = np.flatnonzero(pivots), np.flatnonzero(~pivots)
        number = np.where(pivots, np.cumsum(pivots), np.cumsum(~pivots)) - 1
        self._diagonal = np.flatnonzero(pivots[rows] & pivots[columns])
        self._kept = np.flatnonzero(~pivots[rows] & ~pivots[columns])

        links = np.flatnonzero(pivots[rows] != pivots[columns])
        own = np.where(pivots[rows[links]], rows[links], columns[links])
        cells = number[own], number[rows[links] + columns[links] - own]
        matrix = sparse.csr_array((links, cells), (len(self._pivots), len(self._others)))
        self._links, self._ratios = matrix.data, _compact(matrix.astype(float))
        self._lengths = np.diff(matrix.indptr)

        # The products of two entries in a row of B are one sparse map of B, with D⁻¹ B as data.
        i, j, _ = _pairs(matrix.indptr, self._lengths > 0)
        first = np.append(number[rows[self._kept]], matrix.indices[i])
        second = np.append(number[columns[self._kept]], matrix.indices[j])
        rest, places = _Pattern.of(first, second, len(self._others))
        self._places, targets = np.split(places, [len(self._kept)])
        self._first = i
        self._products = sparse.coo_array(
            (np.ones(len(i)), (targets, j)), (len(rest.rows), len(links))
        )
        self._next = _factors_for(rest, variables - len(self._pivots))

    def factorise(self, values: Array) -> None:
        links, pivots = values[self._links], values[self._diagonal]
        if not np.all(pivots > 0):
            raise RuntimeError("rounding has cancelled a pivot")  # as qdldl does
        self._inverse = 1 / pivots
        self._ratios.data = links * np.repeat(self._inverse, self._lengths)
        self._products.data = self._ratios.data.take(self._first)
        rest = np.atleast_1d(self._products @ -links)
        rest[self._places] += values[self._kept]
        self._next.factorise(rest)

    def solve(self, right: Array) -> Array:
        own, found = right[self._pivots], np.empty(len(right))
        others = found[self._others] = self._next.solve(right[self._others] - self._ratios.T @ own)
        found[self._pivots] = own * self._inverse - self._ratios @ others
        return found


class _Rest:
    """A sparse LDLᵀ, which keeps its order from one factorisation to the next."""

    def __init__(self, pattern: _Pattern) -> None:
        rows, columns, size = pattern
        pointers = np.searchsorted(columns, np.arange(size + 1))
        self._upper = sparse.csc_matrix((np.ones(len(rows)), rows, pointers), (size, size))
        self._ldl: qdldl.Solver | None = None

    def factorise(self, values: Array) -> None:
        self._upper.data = values
        if self._ldl is None:
            self._ldl = qdldl.Solver(self._upper, upper=True)
        else:
            self._ldl.update(self._upper, upper=True)

    def solve(self, right: Array) -> Array:
        assert self._ldl is not None
        return self._ldl.solve(right)


class _Full:
    """A dense LU, which is many times as quick where few entries are 0."""

    def __init__(self, pattern: _Pattern) -> None:
        self._pattern = pattern

    def factorise(self, values: Array) -> None:
        rows, columns, size = self._pattern
        matrix = np.zeros((size, size), order="F")
        matrix[rows, columns] = matrix[columns, rows] = values
        *self._lu, failure = lapack.dgetrf(matrix, overwrite_a=True)
        if failure:
            raise RuntimeError("rounding has cancelled a pivot")

    def solve(self, right: Array) -> Array:
        return lapack.dgetrs(*self._lu, right)[0]
