"""The cover rule, by which clearing houses size their default funds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation, Cover, Hinges, SparseForm, row_sums
from sysrisk_cvx.block import Form, rows_of
from sysrisk_cvx.errors import InputError

#: Exposures this close, relative to their size, tie: subtracting a margin rounds them apart.
_TIE = 1e-13
#: Up to this count, picking the largest again and again is faster than partitioning each row.
_MOST_PICKED = 4


@dataclass(frozen=True, eq=False, repr=False)
class LargestLosses(Aggregation):
    """Λ(x) = the sum of the `count` largest (x_i - b_i)⁺: cover-2, for a count of 2.

    Institutions that tie for the last place share its slope equally.

    Parameters
    ----------
    count : int, default 2
        How many defaults are covered. If there are no more institutions or groups than this, Λ is
        `Shortfall`.
    threshold : float, sequence, dict or Series, default 0
        The loss b_i that each institution covers itself, such as its margin.
    groups : dict of name to list of labels, or list of lists of labels, optional
        Affiliates, which default together and take one place, with the exposure Σ (x_i - b_i)⁺.
        So one's gain or spare margin does not cover another's loss. An institution that is not
        named stands alone.

    Notes
    -----
    The allocation of a `FirstAggregate` charges each member its whole loss in the tail, and hands
    the thresholds that were used up back to all members by the ``penalty_weights``. One that is
    never among the largest then has a negative charge. To credit each with its own margin, subtract
    the margins from the losses and leave the threshold at 0. The risk and the Shapley values are
    the same either way, if no margin is negative.

    Examples
    --------
    >>> LargestLosses(2, threshold=[1, 0, 0.5])([[5, 2, 4], [0, 1, -1]]).tolist()
    [7.5, 1.0]
    >>> LargestLosses(1, groups=[["A", "B"]])({"A": [2, 2], "B": [2, -2], "C": [3, 1]}).tolist()
    [4.0, 2.0]
    >>> LargestLosses(3)([[5, 2, 4]]).tolist()
    [11.0]
    """

    count: int = 2
    threshold: Any = 0.0
    groups: Any = None
    #: For each institution, the number of the group that it defaults with.
    _group_of: Any = field(default=None, init=False, repr=False)
    #: Institutions by groups, with a 1 for each member; None if all stand alone.
    _membership: Any = field(default=None, init=False, repr=False)

    per_institution: ClassVar = {"threshold": {}}
    piecewise_linear = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(count=checks.count(self.count, "count"))
        if self.groups is not None:
            self._store(groups=_checked_groups(self.groups))

    def bind(self, institutions: pd.Index) -> Self:
        size = len(institutions)
        leader = np.arange(size)
        for members in _member_lists(self.groups or ()):
            places = labels.positions(members, institutions, "groups")
            leader[places] = places.min()
        group_of = np.unique(leader, return_inverse=True)[1]
        membership = None
        if group_of.max() + 1 < size:
            membership = sparse.csr_array((np.ones(size), (np.arange(size), group_of)))
        return super().bind(institutions)._with(_group_of=group_of, _membership=membership)

    @property
    def homogeneous(self) -> bool:
        return bool(np.all(self.threshold == 0))

    @property
    def separable(self) -> bool:
        return self._group_of is not None and bool(self._group_of.max() < self.count)

    def value(self, x: Array) -> Array:
        rows, excess = self._excess(x)
        values = np.zeros(len(x))
        values[rows] = row_sums(_largest(self._by_group(excess), self.count))
        return values

    def subgradient(self, x: Array) -> Array:
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        rows, excess = self._excess(x)
        exposures, losing = self._by_group(excess), excess > 0
        largest = _largest(exposures.copy(), self.count)
        shares = self._shares(exposures, largest.min(axis=1, keepdims=True), losing)
        values, slopes = np.zeros(len(x)), np.zeros(x.shape)
        values[rows] = row_sums(largest)
        slopes[rows] = losing * (shares if self._membership is None else shares[:, self._group_of])
        return values, slopes

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        excess = z - rows_of(self.threshold / unit, z.shape[0])
        if self.separable:
            return Form(cp.multiply(unit / scale, cp.sum(cp.pos(excess), axis=1)))
        if self._membership is not None:
            excess = cp.pos(excess) @ self._membership
        # The sum of the k largest e⁺ is the least k t + Σ (e - t)⁺ over t ≥ 0.
        edge = cp.Variable(z.shape[0])
        beyond = cp.pos(excess - rows_of(edge, excess.shape[1]).T)
        total = self.count * edge + cp.sum(beyond, axis=1)
        return Form(cp.multiply(unit / scale, total), [edge >= 0])

    def symmetric(self, members: Indices) -> bool:
        groups = self._group_of[members]
        all_alone = np.bincount(self._group_of)[groups].max() == 1
        interchangeable = self.separable or all_alone or np.ptp(groups) == 0
        return bool(interchangeable) and self._equal_parameters(members)

    def cover(self) -> Cover | None:
        if self.separable or self._membership is not None:
            return None
        return Cover(self.count, self.threshold, self._with(threshold=0 * self.threshold))

    def hinges(self) -> Hinges | None:
        if not self.separable:
            return None
        ones = np.ones((1, len(self.threshold)))
        return Hinges(0 * ones[0], self.threshold[None, :], ones)

    def _safe_losses(self) -> Array:
        return self.threshold

    def _sparse_form(self, most: Array) -> SparseForm | None:
        """Leave out those who stay within their thresholds even at the largest losses."""
        if self.separable:
            return None
        entries = most > self.threshold
        rows, columns = np.nonzero(entries)
        cells, cell_of = np.unique(
            rows * most.shape[1] + self._group_of[columns], return_inverse=True
        )
        row_of = cells // most.shape[1]

        def form(z: cp.Expression, unit: float, scale: Array) -> Form:
            excess, edge = z - self.threshold[columns] / unit, cp.Variable(len(most))
            if self._membership is None:
                beyond = excess - edge[row_of]
                signs = [edge >= 0, beyond >= 0]
            else:
                beyond = cp.pos(_summing(cell_of, len(cells)) @ excess - edge[row_of])
                signs = [edge >= 0, excess >= 0]
            total = self.count * edge + _summing(row_of, len(most)) @ beyond
            return Form(cp.multiply(unit / scale, total), signs)

        return SparseForm(entries, form)

    def _excess(self, x: Array) -> tuple[Indices, Array]:
        """Return the rows in which somebody exceeds its threshold, and (x - b)⁺ in those."""
        rows = np.flatnonzero(~(x <= self.threshold).all(axis=1))  # a NaN is passed on
        excess = x[rows] - self.threshold
        return rows, np.maximum(excess, 0, out=excess)

    def _by_group(self, table: Array) -> Array:
        return table if self._membership is None else np.ascontiguousarray(table @ self._membership)

    def _shares(self, exposures: Array, edge: Array, losing: Any) -> Array:
        """Return the part of a place that each group takes; `edge` is the last place's exposure."""
        shares = (exposures >= edge * (1 - _TIE)).astype(float)
        if self._membership is None:
            whole = (exposures > edge * (1 + _TIE)).astype(float)
            places, sharing = self.count - row_sums(whole), row_sums(shares - whole)
            shares *= np.minimum(places / np.maximum(sharing, 1), 1)[:, None]
            return np.maximum(shares, whole, out=shares)
        rows = np.flatnonzero((row_sums(shares) > self.count) & (edge[:, 0] > 0))
        if not rows.size:
            return shares
        above = exposures[rows] > edge[rows] * (1 + _TIE)
        # With slightly less loss everywhere, the tied group with fewer losing members is ahead.
        rank = np.where(shares[rows] > 0, self._by_group(losing[rows].astype(float)), np.inf)
        rank[above] = 0
        last = np.partition(rank, self.count - 1, axis=1)[:, [self.count - 1]]
        ahead, tied = rank < last, rank == last
        places_left = self.count - ahead.sum(axis=1, keepdims=True)
        shares[rows] = ahead + tied * places_left / tied.sum(axis=1, keepdims=True)
        return shares


def _summing(owners: Indices, count: int) -> sparse.csr_array:
    """Return the matrix that adds up the entries of each owner."""
    entries = np.arange(len(owners))
    return sparse.csr_array((np.ones(len(owners)), (owners, entries)), (count, len(owners)))


def _largest(exposures: Array, count: int) -> Array:
    """Return the `count` largest of each row, in any order. The non-negative table is used up."""
    if count >= exposures.shape[1]:
        return exposures
    if count > _MOST_PICKED:
        exposures.partition(-count, axis=1)
        return exposures[:, -count:]
    rows, largest = np.arange(len(exposures)), np.empty((len(exposures), count))
    for place in range(count):
        columns = exposures.argmax(axis=1)
        largest[:, place] = exposures[rows, columns]
        exposures[rows, columns] = 0
    return largest


def _checked_groups(groups: Any) -> Any:
    """Return a private copy of the groups, in which no institution stands twice."""
    if isinstance(groups, str | pd.Series | pd.DataFrame) or not np.iterable(groups):
        raise InputError("groups must be a dict of lists of labels, or a list of such lists.")
    pairs = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
    checked = {name: labels.label_list(members, f"groups[{name!r}]") for name, members in pairs}
    for name, members in checked.items():
        if not members:
            raise InputError(f"groups[{name!r}] is empty. Name its members, or leave it out.")
    everyone = pd.Index([i for members in checked.values() for i in members], tupleize_cols=False)
    if not everyone.is_unique:
        repeated = checks.listing(everyone[everyone.duplicated()].unique())
        raise InputError(f"groups names {repeated} more than once. Put each in one group only.")
    return checked if isinstance(groups, Mapping) else tuple(checked.values())


def _member_lists(groups: Any) -> Any:
    return groups.values() if isinstance(groups, Mapping) else groups
