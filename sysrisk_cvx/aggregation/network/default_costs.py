"""Clearing when a defaulter realises only a part of its assets (Rogers and Veraart 2013).

The set of insolvent institutions only grows. Given that set, the shortfalls are those of an
ordinary cascade, in which each has also lost the cost of its default:

    y = (x - equity + (1 - α)(a - x)⁺ + (1 - β) claims + β Πᵀy)⁺.
"""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.network.cascade import Cascade

#: A deficit below this part of a balance sheet is rounding, and must not set off the costs.
_SOLVENT = 1e-13


class Books(NamedTuple):
    """The institutions' external assets a, claims on each other and equity, before any loss."""

    assets: Array
    claims: Array
    equity: Array


class DefaultCosts:
    """A matrix Π of shares, with the parts α and β of external and interbank assets recovered."""

    def __init__(self, shares: Array, books: Books, external: Array, interbank: Array) -> None:
        self._shares, self._books = shares, books
        self._external, self._interbank = external, interbank
        self._cascade = Cascade(shares * interbank, "liabilities")
        self._rounding = _SOLVENT * (books.assets + books.claims)

    def shortfalls(self, x: Array) -> Array:
        """Return the shortfalls y of the greatest clearing payments."""
        deficits = x - self._books.equity
        insolvent = ~(deficits <= self._rounding)  # a NaN is passed on
        y, rows = np.zeros(x.shape), np.flatnonzero(insolvent.any(axis=1))
        while rows.size:
            before = insolvent[rows]
            own = deficits[rows] + self._costs(np.where(before, x[rows], 0))
            y[rows] = self._cascade.shortfalls(np.where(before, own, -np.inf))
            # An infinite shortfall stays within its closed group, all of which is insolvent.
            withheld = np.where(np.isfinite(y[rows]), y[rows], 0) @ self._shares
            insolvent[rows] |= deficits[rows] + withheld > self._rounding
            rows = rows[(insolvent[rows] != before).any(axis=1)]
        return y

    def slopes(self, x: Array, y: Array, weights: Array) -> Array:
        """Return the slopes of Σ w_i y_i between its jumps."""
        passed_on = np.where(x <= self._books.assets, self._external, 1.0)
        slopes = self._cascade.slopes(y, weights)
        return np.multiply(slopes, passed_on, out=np.zeros(x.shape), where=passed_on > 0)

    def _costs(self, x: Array) -> Array:
        """Return what a default destroys, if all debtors pay in full."""
        external = (1 - self._external) * np.maximum(self._books.assets - x, 0)
        return external + (1 - self._interbank) * self._books.claims
