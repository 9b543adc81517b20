"""The least v with v = (right + M v)⁺, by Gauss-Seidel sweeps over many scenarios at once.

With M = Πᵀ that is the clearing itself, and with M = Π it gives the slopes. As M ≥ 0, each sweep
raises v. A scenario is settled when a sweep changes no digit of it: every equation then holds to
rounding, even that of an institution far smaller than the others.

Several matrices are swept side by side. A table is then laid out by institution, by matrix, and by
the scenarios of that matrix.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask

_ROUGH = 5e-3  # the error of rough sweeps if all default and there is one band; mostly far less
_SINGLE_RANGE = (1e-20, 1e20)  # of the largest entry, for which single precision has room
# These affect the speed only.
_BANDS = 4  # of institutions; each takes up the new values of those before it
_LEAST_BAND = 3_000  # entries of a table, below which a call costs more than its work
_FEW_LINKS, _DENSE = 3, 1 / 7  # a dense product costs as much as so many links, and this share
_MOST_SWEEPS = 60
_UNCHECKED = 2  # sweeps between two that look for a change
_STILL_RISING = 0.6  # of the scenarios; setting the others aside costs a copy
_CACHED, _LEAST_RUN = 40_000, 32  # entries that are swept together, and scenarios of each matrix
_MOST_PADDING = 3  # times the table, where some matrices have far more scenarios than others


class Sweeps:
    """Some matrices M ≥ 0 of shape (matrices, institutions, institutions), cut into bands.

    In the long run, a product with one of them keeps at most the share `passed_on` of a vector.
    """

    def __init__(self, matrices: Array, passed_on: float) -> None:
        self._matrices = matrices
        self._rough_sweeps = math.ceil(math.log(_ROUGH, max(passed_on, _ROUGH)))
        count, size, _ = matrices.shape
        number, row, column = np.nonzero(matrices)
        self._dense = len(row) >= count * size * (_FEW_LINKS + _DENSE * size)
        places = row * count + number, column * count + number
        linked = sparse.csr_array((matrices[number, row, column], places), (count * size,) * 2)

        def band(first: int, end: int) -> tuple[slice, Any]:
            if self._dense:
                return slice(first, end), np.ascontiguousarray(matrices[:, first:end])
            return slice(first, end), linked[first * count : end * count]

        edges = np.unique(np.linspace(0, size, _BANDS + 1).astype(int))
        self._whole, self._bands = [band(0, size)], [band(*pair) for pair in pairwise(edges)]
        self._single = [(rows, matrix.astype(np.float32)) for rows, matrix in self._bands]
        self._each = [Sweeps(matrices[[k]], passed_on) for k in range(count)] if count > 1 else []

    def least(self, right: Array, which: Indices, rough: bool) -> tuple[Array, Mask]:
        """Return v for each row of a table, and the rows in which it is still rising.

        If `rough`, each row gets the same few sweeps, and then counts as settled.
        """
        (count, size, _), rows = self._matrices.shape, len(right)
        if count == 1:
            v, unsettled = self._least(right.T[:, None], rough)
            return v[:, 0].T, unsettled
        counts = np.bincount(which, minlength=count)
        if counts.max() * count > _MOST_PADDING * rows:
            v, unsettled = np.empty(right.shape), np.empty(rows, dtype=bool)
            for number in np.flatnonzero(counts):
                own = np.flatnonzero(which == number)
                v[own], unsettled[own] = self._each[number].least(right[own], which, rough)
            return v, unsettled
        place = np.empty(rows, dtype=np.intp)
        place[np.argsort(which, kind="stable")] = np.arange(rows)
        place -= (np.cumsum(counts) - counts)[which]
        table = np.zeros((count, counts.max(), size))
        table[which, place] = right
        v, unsettled = self._least(table.transpose(2, 0, 1), rough)
        return v.transpose(1, 2, 0)[which, place], unsettled[place]

    def _least(self, right: Array, rough: bool) -> tuple[Array, Mask]:
        """Return v in the layout of the sweeps, and the places of the last axis that still rise."""
        size, count, length = right.shape
        result, unsettled = np.empty((count, length, size)), np.zeros(length, dtype=bool)
        runs = max(1, min(right.size // _CACHED, length // _LEAST_RUN))
        for first, end in pairwise(np.linspace(0, length, runs + 1).astype(int)):
            own = _copied(right[..., first:end], rough)
            v = np.maximum(own, 0)
            for _ in range(self._rough_sweeps):
                self._sweep(own, v)
            if rough:
                result[:, first:end] = v.transpose(1, 2, 0)
            else:
                unsettled[first + self._settle(own, v, result[:, first:end])] = True
        return result.transpose(2, 0, 1), unsettled

    def _settle(self, right: Array, v: Array, result: Array) -> Indices:
        """Sweep on, and write v into the result; return the places that are still rising."""
        places = np.arange(v.shape[2])
        for _ in range(_MOST_SWEEPS // (_UNCHECKED + 1)):
            before = v.copy()
            self._sweep(right, v)
            rising = np.any(v > before, axis=(0, 1))
            if np.count_nonzero(rising) <= _STILL_RISING * len(places):
                result[:, places[~rising]] = v.transpose(1, 2, 0)[:, ~rising]
                places, right, v = places[rising], right.compress(rising, 2), v.compress(rising, 2)
            if not len(places):
                break
            for _ in range(_UNCHECKED):
                self._sweep(right, v)
        result[:, places] = v.transpose(1, 2, 0)
        return places

    def _sweep(self, right: Array, v: Array) -> None:
        """Raise v in place."""
        size, count, length = v.shape
        bands = self._single if v.dtype == np.float32 else self._bands
        for band, matrix in bands if v.size >= _BANDS * _LEAST_BAND else self._whole:
            own = v[band]
            if self._dense:
                new = (matrix @ v.transpose(1, 0, 2)).transpose(1, 0, 2)
            else:
                new = (matrix @ v.reshape(size * count, length)).reshape(own.shape)
            new += right[band]
            np.maximum(new, own, out=own)


def _copied(table: Array, rough: bool) -> Array:
    """Return a contiguous table; in single precision if it is rough, and long enough to gain."""
    least, most = _SINGLE_RANGE
    if not (rough and table.size >= _BANDS * _LEAST_BAND and least < table.max() < most):
        return np.ascontiguousarray(table)
    with np.errstate(over="ignore"):  # a huge buffer may as well be infinite
        return np.ascontiguousarray(table, dtype=np.float32)
