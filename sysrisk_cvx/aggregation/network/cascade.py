"""Exact clearing of many scenarios at once: the least y with y = (x + Πᵀy)⁺.

The set of defaults only grows. Cheap sweeps from below find members of it, a linear system on the
set gives y exactly, and a scenario is done when that y pulls nobody else in.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph, csr_array

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.errors import InputError

#: A share below this is rounding.
NO_SHARE = 1e-12
#: In a program a closed group keeps this much of the unit to spare, so that Λ stays finite.
MARGIN = 1e-9
_KINK = 1e-13  # a buffer that an inflow exceeds by no more than this part of it still holds
_BALANCED = 1e-12  # a closed group's net loss below this part of its gross flows is rounding
_MOST_AMPLIFICATION = 1e10  # beyond it fewer than six digits of y are right
_MOST_SWEEPS = 24  # between two linear systems; this affects the speed only


class Cascade:
    """A matrix Π of shares, with what follows from its graph.

    Attributes
    ----------
    closed : list of arrays
        The groups whose debts are all to each other, so that no loss ever leaves them.
    trapped : array of bool
        The members of those groups.
    amplification : float
        The most that all shortfalls together can rise with a unit of loss.
    """

    def __init__(self, shares: Array, name: str) -> None:
        self.shares = shares
        self._damped = shares * (1 - _KINK)
        self._system = np.eye(len(shares)) - shares
        self._links = csr_array(shares > NO_SHARE)
        count, group_of = csgraph.connected_components(self._links, connection="strong")
        kept = np.sum(shares, axis=1, where=group_of[:, None] == group_of)
        leaks = np.bincount(group_of, kept < 1 - NO_SHARE, count) > 0
        self.closed = [np.flatnonzero(group_of == group) for group in np.flatnonzero(~leaks)]
        self.trapped = ~leaks[group_of]
        free = np.ix_(~self.trapped, ~self.trapped)
        try:
            most = np.abs(np.linalg.inv(self._system[free])).sum(axis=1).max(initial=1)
        except np.linalg.LinAlgError:
            most = np.inf
        if not most <= _MOST_AMPLIFICATION:
            raise InputError(
                f"{name} has a group that owes all but about {1 / most:.0e} of its debts to its "
                "own members, too little to clear it accurately. Make that part 0, or larger."
            )
        self.amplification = np.inf if self.closed else float(most)

    def upstream(self, targets: Mask) -> Mask:
        """Return who owes one of the targets, directly or through others, or is one."""
        if not targets.any():
            return targets
        steps = csgraph.dijkstra(self._links.T, indices=np.flatnonzero(targets), min_only=True)
        return np.isfinite(steps)

    def shortfalls(self, x: Array) -> Array:
        """Return y; it is infinite in a closed group that has a net loss."""
        y, worst = np.zeros(x.shape), x.max(axis=1)
        lost = ~(worst < np.inf)
        y[lost] = worst[lost, None]
        hit = rows = np.flatnonzero((worst > 0) & ~lost)
        defaults, losses = np.zeros((len(rows), x.shape[1]), dtype=bool), x[rows]
        estimate = np.maximum(losses, 0)
        while len(rows):
            defaults = self._grown(defaults, losses, self._swept(losses, estimate))
            y[rows] = estimate = _solve_on(self._system.T, losses, defaults)
            grown = self._grown(defaults, losses, estimate)
            more = (grown != defaults).any(axis=1)
            rows, losses, defaults, estimate = rows[more], losses[more], grown[more], estimate[more]
        np.maximum(y, 0, out=y)
        if self.closed:
            y[hit] = self._with_ruin(x[hit], y[hit])
        return y

    def slopes(self, y: Array, weights: Array) -> Array:
        """Return the slopes λ of Σ w_i y_i: λ = w + Πλ among the defaults, and 0 elsewhere."""
        finite = np.isfinite(y)
        slopes = _solve_on(self._system, np.broadcast_to(weights, y.shape), (y > 0) & finite)
        if not finite.all():
            slopes[(~finite & (weights > 0)).any(axis=1, keepdims=True) & (y > 0)] = np.inf
        return np.maximum(slopes, 0, out=slopes)

    def strain(self, x: Array, y: Array) -> Array:
        """Return x + Πᵀy, so rounded that a buffer which is just used up still holds."""
        return x + y @ self._damped

    def _swept(self, x: Array, y: Array) -> Array:
        """Raise a lower bound on y until two sweeps find no new default."""
        count = np.count_nonzero(y > 0)
        for _ in range(_MOST_SWEEPS // 2):
            for _ in range(2):
                y = y @ self._damped
                y += x
                np.maximum(y, 0, out=y)
            count, before = np.count_nonzero(y > 0), count
            if count <= before:
                break
        return y

    def _grown(self, defaults: Mask, x: Array, y: Array) -> Mask:
        """Add those who default under y, short of completing a closed group."""
        strain = self.strain(x, y)
        grown = defaults | (strain > 0)
        # A whole closed group would make the system singular. Leaving out one member shows the
        # group's net loss as that member's strain.
        for group in self.closed:
            rows = np.flatnonzero(grown[:, group].all(axis=1))
            cells = np.ix_(rows, group)
            least = np.where(defaults[cells], np.inf, strain[cells]).argmin(axis=1)
            grown[rows, group[least]] = False
        return grown

    def _with_ruin(self, x: Array, y: Array) -> Array:
        inflows = y @ self.shares
        for group in self.closed:
            net = np.sum((x + inflows - y)[:, group], axis=1)
            gross = np.sum((np.abs(x) + inflows)[:, group], axis=1)
            y[np.ix_(net > _BALANCED * gross, group)] = np.inf
        return y


def _solve_on(matrix: Array, right: Array, sets: Mask) -> Array:
    """Solve, for each row, the system restricted to that row's set; 0 outside the set."""
    solution, entries = np.zeros(right.shape), matrix.ravel()
    for rows, members in _by_size(sets):
        systems = entries.take((members * len(matrix))[:, :, None] + members[:, None, :])
        solution[rows, members] = np.linalg.solve(systems, right[rows, members, None])[:, :, 0]
    return solution


def _by_size(sets: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Yield the rows whose sets have one size, as a column, with the members of each set."""
    sizes = np.count_nonzero(sets, axis=1)
    order = np.argsort(sizes, kind="stable")
    members = np.flatnonzero(sets[order]) % sets.shape[1]
    row = member = 0
    for size, count in enumerate(np.bincount(sizes).tolist()):
        if size and count:
            chosen = members[member : member + count * size].reshape(count, size)
            yield order[row : row + count, None], chosen
        row, member = row + count, member + count * size
