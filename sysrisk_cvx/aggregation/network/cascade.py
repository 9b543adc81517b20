"""Exact clearing of many scenarios at once: the least y with y = (x + Πᵀy)⁺.

Where losses soon leave the network, `sweeps` settle y to the last digit. Otherwise, and where a
buffer is just used up, the set of defaults decides. It only grows: a few sweeps from below find
members of it, a linear system on the set gives y exactly, and a scenario is done when that y pulls
nobody else in.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.shares import (
    debtors_of,
    shares_of,
    totals,
    with_entries,
)
from sysrisk_cvx.errors import InputError

#: A share below this is rounding.
NO_SHARE = 1e-12
#: In a program a closed group keeps this much of the unit to spare, so that Λ stays finite.
MARGIN = 1e-9
_KINK = 1e-13  # a buffer that an inflow exceeds by no more than this part of it still holds
_BALANCED = 1e-12  # a closed group's net loss below this part of its gross flows is rounding
_MOST_AMPLIFICATION = 1e10  # beyond it fewer than six digits of y are right
_MOST_SWEEPS = 24  # between two linear systems; this affects the speed only
_BATCH_ENTRIES = 1_000_000  # of the whole matrices that are solved together


class _Closed(NamedTuple):
    """At most one closed group of each matrix: among the `columns`, its `members` by matrix."""

    columns: Indices
    members: Mask


class Cascade:
    """A stack of matrices Π of shares, with what follows from their graphs.

    `name` gives the name of a matrix from its number. Each method that takes a table also takes
    `which`, the number of each row's matrix.

    Attributes
    ----------
    closed : list
        The groups whose debts are all to each other, so that no loss ever leaves them.
    trapped : array of bool
        The members of those groups, by matrix.
    """

    def __init__(self, stack: csr_array, name: Callable[[int], str]) -> None:
        self.shares, self._rough = shares_of(stack), False
        self._damped = shares_of(with_entries(stack, stack.data * (1 - _KINK)))
        self._most_kept = totals(stack).max(axis=1)
        self.trapped = np.zeros((self.shares.count, self.shares.size), dtype=bool)
        self.closed = self._closed_groups() if self._most_kept.max() >= 1 - NO_SHARE else []
        for columns, members in self.closed:
            self.trapped[:, columns] |= members
        most = self._amplifications(beyond=_MOST_AMPLIFICATION)
        if not most.max() <= _MOST_AMPLIFICATION:
            raise InputError(
                f"{name(int(most.argmax()))} has a group that owes all but about "
                f"{1 / most.max():.0e} of its debts to its own members, too little to clear it "
                "accurately. Make that part 0, or larger."
            )

    @cached_property
    def roughly(self) -> "Cascade | None":
        """A twin that stops after a few sweeps, a little below the truth; None if none are made."""
        if not self.shares.sweeps or self._rough:
            return None
        twin = copy.copy(self)
        twin._rough = True
        return twin

    def amplifies(self, factor: float) -> bool:
        """Return whether a unit of loss can raise the sum of all shortfalls by more than this."""
        if factor == np.inf:
            return False
        return bool(self.closed) or bool(self._amplifications(beyond=factor).max() > factor)

    def upstream(self, targets: Mask) -> Mask:
        """Return, by matrix, who owes one of the targets, directly or through others, or is one."""
        if targets.all() or not targets.any():
            return targets
        links = self.shares.graph() > NO_SHARE
        steps = csgraph.dijkstra(links.T, indices=np.flatnonzero(targets), min_only=True)
        return np.isfinite(steps).reshape(targets.shape)

    def shortfalls(self, x: Array, which: Indices) -> Array:
        """Return y; it is infinite in a closed group that has a net loss."""
        y, worst = np.zeros(x.shape), x.max(axis=1)
        lost = ~(worst < np.inf)
        y[lost] = worst[lost, None]
        hit = np.flatnonzero((worst > 0) & ~lost)
        losses = x[hit]
        swept, unsettled = self.shares.swept(losses, which[hit], True, self._rough)
        y[hit] = swept
        if self._rough:
            return y
        at_kinks = (swept > 0) & (swept <= -2 * _KINK * losses)
        rows = hit[unsettled | at_kinks.any(axis=1)]
        if len(rows):
            y[rows] = self._by_defaults(x[rows], which[rows])
        return y

    def slopes(self, y: Array, weights: Array, which: Indices) -> Array:
        """Return the slopes λ of Σ w_i y_i: λ = w + Πλ among the defaults, and 0 elsewhere."""
        slopes, finite = np.zeros(y.shape), np.isfinite(y)
        defaults, weights = (y > 0) & finite, np.broadcast_to(weights, y.shape)
        hit = np.flatnonzero(defaults.any(axis=1))
        right = np.where(defaults[hit], weights[hit], -np.inf)
        slopes[hit], unsettled = self.shares.swept(right, which[hit], False, self._rough)
        if len(rows := hit[unsettled]):
            solved = self.shares.solved(weights[rows], defaults[rows], which[rows])
            slopes[rows] = np.maximum(solved, 0)
        if not finite.all():
            slopes[(~finite & (weights > 0)).any(axis=1, keepdims=True) & (y > 0)] = np.inf
        return slopes

    def strain(self, x: Array, y: Array, which: Indices) -> Array:
        """Return x + Πᵀy, so rounded that a buffer which is just used up still holds."""
        return x + self._damped.passing_on(which)(y)

    def _by_defaults(self, x: Array, which: Indices) -> Array:
        """Return y from linear systems on growing sets of defaults."""
        y, rows = np.zeros(x.shape), np.arange(len(x))
        losses, defaults, estimate = x, np.zeros(x.shape, dtype=bool), np.maximum(x, 0)
        while len(rows):
            own = which[rows]
            passed_on = self._damped.passing_on(own)
            strain = losses + passed_on(_swept(losses, estimate, passed_on))
            defaults = self._grown(defaults, strain, own)
            y[rows] = estimate = self.shares.solved(losses, defaults, own, transposed=True)
            grown = self._grown(defaults, losses + passed_on(estimate), own)
            more = (grown != defaults).any(axis=1)
            rows, losses, defaults, estimate = rows[more], losses[more], grown[more], estimate[more]
        np.maximum(y, 0, out=y)
        return self._with_ruin(x, y, which) if self.closed else y

    def _closed_groups(self) -> list[_Closed]:
        graph = self.shares.graph()
        count, group_of = csgraph.connected_components(graph > NO_SHARE, connection="strong")
        debtors = debtors_of(graph)
        inside = group_of[debtors] == group_of[graph.indices]
        kept = np.bincount(debtors, graph.data * inside, len(group_of))
        leaks = np.bincount(group_of, kept < 1 - NO_SHARE, count) > 0
        left = np.where(leaks[group_of], -1, group_of).reshape(self.trapped.shape)
        groups = []
        while (members := (left >= 0) & (left == left.max(axis=1, keepdims=True))).any():
            columns = np.flatnonzero(members.any(axis=0))
            groups.append(_Closed(columns, members[:, columns]))
            left[members] = -1
        return groups

    def _amplifications(self, beyond: float) -> Array:
        """Return each matrix's largest slope outside closed groups; 0 if surely not `beyond`."""
        most = np.zeros(self.shares.count)
        doubtful = np.flatnonzero((1 - self._most_kept) * beyond < 1)
        step = max(1, _BATCH_ENTRIES // self.shares.size**2)
        for start in range(0, len(doubtful), step):
            which = doubtful[start : start + step]
            free = ~self.trapped[which]
            slopes = self._damped.solved(np.ones(free.shape), free, which)  # never singular
            most[which] = np.abs(slopes).max(axis=1, initial=1)
        return most

    def _grown(self, defaults: Mask, strain: Array, which: Indices) -> Mask:
        """Add those who default under a strain, short of completing a closed group."""
        grown = defaults | (strain > 0)
        # A whole closed group would make the system singular. Leaving out one member shows the
        # group's net loss as that member's strain.
        for columns, members in self.closed:
            others = ~members[which]
            rows = np.flatnonzero((grown[:, columns] | others).all(axis=1) & ~others.all(axis=1))
            cells = np.ix_(rows, columns)
            least = np.where(defaults[cells] | others[rows], np.inf, strain[cells]).argmin(axis=1)
            grown[rows, columns[least]] = False
        return grown

    def _with_ruin(self, x: Array, y: Array, which: Indices) -> Array:
        inflows = self.shares.passing_on(which)(y)
        net, gross = x + inflows - y, np.abs(x) + inflows
        for columns, members in self.closed:
            inside = members[which]
            loss, flows = (table[:, columns].sum(axis=1, where=inside) for table in (net, gross))
            ruined = inside & (loss > _BALANCED * flows)[:, None]
            y[:, columns] = np.where(ruined, np.inf, y[:, columns])
        return y


def _swept(x: Array, y: Array, passed_on: Callable[[Array], Array]) -> Array:
    """Raise a lower bound on y until two sweeps find no new default."""
    count = np.count_nonzero(y > 0)
    for _ in range(_MOST_SWEEPS // 2):
        for _ in range(2):
            y = passed_on(y)
            y += x
            np.maximum(y, 0, out=y)
        count, before = np.count_nonzero(y > 0), count
        if count <= before:
            break
    return y
