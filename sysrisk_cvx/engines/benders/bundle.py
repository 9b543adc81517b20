"""The tangents that a search has taken of single scenarios. Each lies below Q everywhere."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.oracle import Evaluation
from sysrisk_cvx.engines.model import FirstStage


class Pieces(NamedTuple):
    """The functions ``system - nu · (amounts - those of points[probe])`` of some rows."""

    numbers: Indices
    rows: Indices
    probes: Indices
    system: Array
    nu: Array

    def chosen(self, which: Any) -> "Pieces":
        """Return some of them."""
        return Pieces._make(part[which] for part in self)


class Bundle:
    """The pieces of one condition's Q, numbered upwards from `first_number`."""

    def __init__(self, first: FirstStage, first_number: int) -> None:
        self._first, self._next = first, first_number
        self.points = np.zeros((0, first.size))
        none = np.zeros(0, dtype=np.intp)
        self.pieces = Pieces(none, none, none, np.zeros(0), np.zeros((0, first.width)))

    def numbered(self, numbers: Indices) -> Pieces:
        """Return the pieces that have one of these numbers."""
        return self.pieces.chosen(np.isin(self.pieces.numbers, numbers))

    def add(self, point: Array, rows: Indices, system: Array, nu: Array) -> Indices:
        """Take in the tangents of some rows at a point, and return their numbers, new or old."""
        old = self.pieces
        kinds = pd.factorize(np.append(_keys(old.rows, old.nu), _keys(rows, nu)))[0]
        kinds = kinds[len(old.rows) :]
        new = kinds >= len(old.rows)
        count = int(np.count_nonzero(new))
        numbers, probes = self._next + np.arange(count), np.full(count, len(self.points))
        added = Pieces(numbers, rows[new], probes, system[new], nu[new])
        self.pieces = Pieces._make(map(np.concatenate, zip(old, added, strict=True)))
        self.points, self._next = np.vstack([self.points, point]), self._next + count
        return self.pieces.numbers[kinds]

    def values(self, pieces: Pieces, point: Array) -> Array:
        """Return the value of each piece at a point."""
        places = self._first.coordinates(pieces.rows)
        moves = (point - self.points)[pieces.probes[:, None], places]
        return pieces.system - np.einsum("ji,ji->j", pieces.nu, moves)

    def kinks(self, pieces: Pieces, centre: Evaluation) -> tuple[Array, Array]:
        """Return how far each piece lies below Q at a centre, and how it gains with each amount."""
        rows, place = np.unique(pieces.rows, return_inverse=True)
        nu = centre.nu(rows)[place]
        jumps = nu - pieces.nu
        jumps[np.abs(jumps) <= settings.CANCELLATION * np.maximum(nu, pieces.nu)] = 0
        gaps = centre.system[pieces.rows] - self.values(pieces, centre.point)
        return np.maximum(gaps, 0), jumps


def _keys(rows: Indices, nu: Array) -> Any:
    """Return numbers that are equal for tangents of one row with the same slopes."""
    mixture = nu @ np.random.default_rng(0).uniform(1, 2, nu.shape[1])
    mantissa, exponent = np.frexp(mixture)
    return rows + 1j * np.ldexp(mantissa.round(settings.SLOPE_DIGITS), exponent)
