"""The least v with v = (right + M v)⁺, by Gauss-Seidel sweeps over many scenarios at once.

With M = Πᵀ that is the clearing itself, and with M = Π it gives the slopes. As M ≥ 0, each sweep
raises v. A scenario is settled when a sweep changes no digit of it: every equation then holds to
rounding, even that of an institution far smaller than the others.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Mask

# These affect the speed only.
_BANDS = 4  # of institutions; each takes up the new values of those before it
_LEAST_BAND = 3_000  # entries of a table, below which a call costs more than its work
_DENSE = 1 / 8  # of all possible links, from which a dense product is quicker
_MOST_SWEEPS = 60
_STILL_RISING = 0.6  # of the scenarios; setting the others aside costs a copy


class Sweeps:
    """One matrix M ≥ 0, cut into bands of rows."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        whole = matrix.toarray() if matrix.nnz >= _DENSE * size**2 else matrix
        edges = np.unique(np.linspace(0, size, _BANDS + 1).astype(int))
        self._whole = [(slice(None), whole)]
        self._bands = [(slice(first, end), whole[first:end]) for first, end in pairwise(edges)]

    def least(self, right: Array) -> tuple[Array, Mask]:
        """Return v for each row of a table, and the rows in which it is still rising."""
        result, unsettled = np.empty(right.shape), np.zeros(len(right), dtype=bool)
        rows, right = np.arange(len(right)), np.ascontiguousarray(right.T)
        v = np.maximum(right, 0)
        for _ in range(_MOST_SWEEPS):
            rising = self._sweep(right, v)
            if np.count_nonzero(rising) <= _STILL_RISING * len(rows):
                result[rows[~rising]] = v.T[~rising]
                rows, right, v = rows[rising], right.compress(rising, 1), v.compress(rising, 1)
            if not len(rows):
                break
        result[rows], unsettled[rows] = v.T, True
        return result, unsettled

    def _sweep(self, right: Array, v: Array) -> Mask:
        """Raise v in place, and return the scenarios in which it rose. They are the last axis."""
        rose = np.empty(v.shape, dtype=bool)
        for band, matrix in self._bands if v.size >= _BANDS * _LEAST_BAND else self._whole:
            new = matrix @ v
            new += right[band]
            np.greater(new, v[band], out=rose[band])
            np.maximum(new, v[band], out=v[band])
        return np.any(rose, axis=0)
