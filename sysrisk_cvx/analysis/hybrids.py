"""Tables with the dependence of one set of scenarios and the margins of another.

By Sklar's theorem a table is its ranks (the copula) and each column's distribution (the margins).
In a column, sorted from the worst loss down, each row occupies an interval of probability. A
hybrid gives the row the other table's mean loss over that same interval.
"""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.scenarios import Scenarios

#: An interval that reaches into the next loss by less than this share of its width does so by
#: rounding. Blending the two would break ties, to which an allocation can respond with a jump.
_OVERLAP = 1e-6


@dataclass(frozen=True, eq=False)
class Hybrid:
    """The rows of `own`, with the margins of `other` on offer for the `common` institutions."""

    own: Scenarios
    other: Scenarios
    common: pd.Index

    @cached_property
    def copies(self) -> int:
        """How often each row is repeated, so that a short table can hold a long one's tails."""
        return max(1, round(self.other.shape[0] / self.own.shape[0]))

    @cached_property
    def _rows(self) -> Indices:
        return np.repeat(np.arange(self.own.shape[0]), self.copies)

    @cached_property
    def _probabilities(self) -> Array:
        return self.own.to_numpy()[1][self._rows] / self.copies

    @cached_property
    def _own_losses(self) -> pd.DataFrame:
        return self.own.losses[self.common]

    @cached_property
    def _borrowed(self) -> Array:
        """The other table's margins in the order of the own ranks, a column an institution."""
        own, other = self._own_losses.to_numpy(), self.other.losses[self.common].to_numpy()
        paired = self._paired_rows()
        # Lots are drawn along an order that does not depend on that of the rows or columns.
        canonical = np.argsort(np.sort(own, axis=1).sum(axis=1)[self._rows], kind="stable")
        borrowed = np.empty((len(self._rows), len(self.common)), order="F")
        for i, name in enumerate(self.common):
            losses = own[self._rows, i]
            order = np.argsort(-losses)
            if not np.diff(losses[order]).all():
                lots = np.empty(len(losses))
                lots[canonical] = _generator(name).random(len(losses))
                keys = [lots, -losses] if paired is None else [lots, -other[paired, i], -losses]
                order = np.lexsort(keys)
            widths = self._probabilities[order]
            borrowed[order, i] = _interval_means(other[:, i], self.other.to_numpy()[1], widths)
        return borrowed

    @cached_property
    def changed(self) -> frozenset[Hashable]:
        """The institutions whose margin is not the same in both tables."""
        live = self._probabilities > 0
        differs = self._borrowed != self._own_losses.to_numpy()[self._rows]
        return frozenset(self.common[differs[live].any(axis=0)])

    def table(self, borrowing: frozenset[Hashable]) -> tuple[pd.DataFrame, Array]:
        """Return the losses and probabilities with the other margins for some institutions."""
        if not borrowing:
            return self._own_losses, self.own.to_numpy()[1]
        chosen = np.array([name in borrowing for name in self.common])
        x = np.where(chosen, self._borrowed, self._own_losses.to_numpy()[self._rows])
        frame = pd.DataFrame(x, self.own.index[self._rows], self.common, copy=False)
        return frame, self._probabilities

    def _paired_rows(self) -> Indices | None:
        """Return each row's place in the other table, if both have the same scenarios."""
        own, other = self.own.index, self.other.index
        if own.equals(other):
            return np.arange(len(own))
        if len(own) == len(other) and other.is_unique and own.isin(other).all():
            return other.get_indexer(own)
        return None


def _generator(name: Hashable) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(str(name).encode(errors="replace")))


def _interval_means(losses: Array, p: Array, widths: Array) -> Array:
    """Return the mean loss over successive intervals of probability, from the worst loss down."""
    gains, ranks = np.unique(-losses[p > 0], return_inverse=True)
    values, masses = -gains, np.bincount(ranks, p[p > 0]).astype(float)
    steps, edges = _edges(masses), _edges(widths)
    margin, last = _OVERLAP * widths, len(values) - 1
    first = np.minimum(np.searchsorted(steps[1:], edges[:-1] + margin, side="right"), last)
    final = np.minimum(np.searchsorted(steps[1:], edges[1:] - margin), last)
    means, mixed = values[first], np.flatnonzero(final > first)
    first, final = first[mixed], final[mixed]
    integral = np.append(0, np.cumsum(values * masses, dtype=np.longdouble))
    totals = (
        values[first] * (steps[first + 1] - edges[mixed])
        + (integral[final] - integral[first + 1])
        + values[final] * (edges[mixed + 1] - steps[final])
    )
    means[mixed] = np.clip(totals / widths[mixed], values[final], values[first])
    return means


def _edges(masses: Array) -> Array:
    total = np.append(0, np.cumsum(masses, dtype=np.longdouble))
    return (total / total[-1]).astype(float)
