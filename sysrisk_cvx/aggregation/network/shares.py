"""The products with Π that clearing needs, where each row of a table may have its own Π.

K matrices of n institutions are one sparse *stack* of shape (K n, n). `which` holds the number of
each row's matrix. What follows from them, such as the equity, is a table of shape (K, n).
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.network.sweeps import Sweeps

_BLOCK_ENTRIES = 60_000  # of a table that is cleared at once, to stay in the cache
_FEW_MATRICES = 32  # up to so many, a dense product for each is quicker than a sparse one
_MOST_DENSE = 10_000_000  # entries of all those matrices together
_MOST_KEPT = 0.8  # of anybody's debts within the network, for a series of about 200 terms at most
_LAST_TERM = 1e-21  # of the first: rounding, even for an institution a millionth of the others
_TERMS_A_LOOK = 4  # after which the series ends if no digit has changed
_MOST_PASSED_ON, _STEPS = 0.7, 8  # of a loss in each of so many steps, for sweeps to settle soon
_LEAST_SWEPT = 1_000  # entries of a table, below which elimination is quicker
_BATCH_ENTRIES = 500_000  # of the linear systems that are solved together


class Links(NamedTuple):
    """Some debts: each one's place in the list of debtors asked for, its creditor and its share."""

    debtor: Indices
    creditor: Indices
    share: Array


class Shares:
    """A stack of matrices Π. The work is in proportion to their links."""

    def __init__(self, stack: sparse.csr_array) -> None:
        self.stack = stack
        self.size = stack.shape[1]
        self.count = stack.shape[0] // self.size
        self._most_kept = float(totals(stack).max())

    @property
    def block_rows(self) -> int:
        """How many rows of a table are best cleared at once."""
        return max(1, _BLOCK_ENTRIES // max(self.size, self.size**2 // 64))

    def solved(self, right: Array, sets: Mask, which: Indices, transposed: bool = False) -> Array:
        """Solve (I - Π) v = right for each row, restricted to that row's set; 0 outside the set.

        If everybody owes enough outside, the series Σ Πᵏ right is quicker than elimination.
        """
        if not 0 < self._most_kept <= _MOST_KEPT:
            return self._eliminated(right, sets, which, transposed)
        among, given = self.among(sets, which), right[sets]
        matrix, v = among if transposed else among.T, given
        for _ in range(math.ceil(math.log(_LAST_TERM, self._most_kept) / _TERMS_A_LOOK)):
            for _ in range(_TERMS_A_LOOK):
                v, before = given + matrix @ v, v
            if np.array_equal(v, before):
                break
        solution = np.zeros(right.shape)
        solution[sets] = v
        return solution

    @cached_property
    def sweeps(self) -> list[Sweeps]:
        """The sweeps with each Π, and with its transpose; none where they would be slow."""
        return []

    def swept(
        self, right: Array, which: Indices, transposed: bool, rough: bool
    ) -> tuple[Array, Mask]:
        """Return the least v = (right + Πv)⁺ of each row, and the rows that sweeps leave open."""
        if not self.sweeps or (right.size < _LEAST_SWEPT and not rough):
            return np.zeros(right.shape), np.ones(len(right), dtype=bool)
        return self.sweeps[transposed].least(right, which, rough)

    def passing_on(self, which: Indices) -> Callable[[Array], Array]:
        """Return the function that gives Πᵀy of each row: what falls on each creditor."""
        matrix = self.graph(which).T
        return lambda y: (matrix @ y.ravel()).reshape(y.shape)

    def weighted(self, v: Array, which: Indices) -> Array:
        """Return Πv of each row: each debtor's sum of v over its creditors, by their shares."""
        return (self.graph(which) @ v.ravel()).reshape(v.shape)

    def within(self, members: Indices, which: Indices) -> Array:
        """Return each row's Π among its k members: shape (rows, k) to (rows, k, k)."""
        count, k = members.shape
        place = np.full((count, self.size), k)  # a spare column takes the other creditors
        np.put_along_axis(place, members, np.arange(k), axis=1)
        links = self._links(which[:, None], members)
        matrices = np.zeros((count * k, k + 1))
        matrices[links.debtor, place[links.debtor // k, links.creditor]] = links.share
        return matrices[:, :k].reshape(count, k, k)

    def dense(self, which: Indices) -> tuple[Array, Indices]:
        """Return some whole matrices, and the place of each row's among them."""
        everyone = np.tile(np.arange(self.size), (len(which), 1))
        return self.within(everyone, which), np.arange(len(which))

    def among(self, entries: Mask, which: Indices) -> sparse.csr_array:
        """Return the matrix of `passing_on` for a flat vector of these entries of a table."""
        rows, debtors = np.nonzero(entries)
        number = np.cumsum(entries).reshape(entries.shape) - 1
        links = self._links(which[rows], debtors)
        hit = entries[rows[links.debtor], links.creditor]
        debtor, creditor, share = Links._make(column[hit] for column in links)
        return sparse.csr_array((share, (number[rows[debtor], creditor], debtor)), (len(rows),) * 2)

    def graph(self, which: Indices | None = None) -> sparse.csr_array:
        """Return these matrices, or all, along the diagonal of one."""
        stack = self.stack
        if which is not None:
            stack = stack[(which[:, None] * self.size + np.arange(self.size)).ravel()]
        entries = stack.data, creditors_of(stack), stack.indptr
        return sparse.csr_array(entries, (stack.shape[0],) * 2)

    def _eliminated(self, right: Array, sets: Mask, which: Indices, transposed: bool) -> Array:
        solution = np.zeros(right.shape)
        for rows, members in _by_size(sets):
            systems = np.eye(members.shape[1]) - self.within(members, which[rows])
            systems = systems.transpose(0, 2, 1) if transposed else systems
            cells = rows[:, None], members
            solution[cells] = np.linalg.solve(systems, right[cells][:, :, None])[:, :, 0]
        return solution

    def _links(self, which: Indices, debtors: Indices) -> Links:
        rows = (which * self.size + debtors).ravel()
        starts = self.stack.indptr[rows]
        counts = self.stack.indptr[rows + 1] - starts
        debtor = np.repeat(np.arange(len(rows)), counts)
        places = np.arange(len(debtor)) + (starts - np.cumsum(counts) + counts)[debtor]
        return Links(debtor, self.stack.indices[places], self.stack.data[places])


class FewShares(Shares):
    """So few matrices that each is also held whole, for dense products."""

    def __init__(self, stack: sparse.csr_array) -> None:
        super().__init__(stack)
        self._matrices = stack.toarray().reshape(self.count, self.size, self.size)

    @property
    def block_rows(self) -> int:
        return self.count * max(1, _BLOCK_ENTRIES // self.size)

    def solved(self, right: Array, sets: Mask, which: Indices, transposed: bool = False) -> Array:
        return self._eliminated(right, sets, which, transposed)

    def passing_on(self, which: Indices) -> Callable[[Array], Array]:
        return lambda y: _products(y, self._matrices, which)

    def weighted(self, v: Array, which: Indices) -> Array:
        return _products(v, self._matrices.transpose(0, 2, 1), which)

    def within(self, members: Indices, which: Indices) -> Array:
        starts = (which[:, None] * self.size + members) * self.size
        return self._matrices.take(starts[:, :, None] + members[:, None, :])

    def dense(self, which: Indices) -> tuple[Array, Indices]:
        return self._matrices, which

    @cached_property
    def sweeps(self) -> list[Sweeps]:
        kept = np.ones((self.count, self.size, 1))
        for _ in range(_STEPS):
            kept = self._matrices @ kept
        if (passed_on := kept.max() ** (1 / _STEPS)) > _MOST_PASSED_ON:
            return []
        return [Sweeps(each, passed_on) for each in (self._matrices, self._matrices.mT)]


def shares_of(stack: sparse.csr_array) -> Shares:
    """Return the quicker kind of `Shares` for a stack."""
    count = stack.shape[0] // stack.shape[1]
    few = count <= _FEW_MATRICES and stack.shape[0] * stack.shape[1] <= _MOST_DENSE
    return FewShares(stack) if few or count == 1 else Shares(stack)


def per_row(table: np.ndarray, which: Indices) -> np.ndarray:
    """Return each row's line of a table by matrix; the only line, if there is just one matrix."""
    return table[0] if len(table) == 1 else table[which]


def debtors_of(stack: sparse.csr_array) -> Indices:
    """Return the row of each entry of a stack."""
    return np.repeat(np.arange(stack.shape[0]), np.diff(stack.indptr))


def creditors_of(stack: sparse.csr_array) -> Indices:
    """Return, for each entry of a stack, the row that its creditor has in the same matrix."""
    size = stack.shape[1]
    firsts = np.arange(0, stack.shape[0], size)
    return np.repeat(firsts, np.diff(stack.indptr[::size])) + stack.indices


def totals(stack: sparse.csr_array) -> Array:
    """Return each debtor's total, by matrix."""
    return stack.sum(axis=1).reshape(-1, stack.shape[1])


def with_entries(stack: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Return a stack with the same links and other amounts."""
    return sparse.csr_array((entries, stack.indices, stack.indptr), stack.shape)


def divided(stack: sparse.csr_array, divisors: Array) -> sparse.csr_array:
    """Return the stack with each debtor's debts divided by its entry in a table by matrix."""
    return with_entries(stack, stack.data / np.repeat(divisors.ravel(), np.diff(stack.indptr)))


def _by_size(sets: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Yield the rows whose sets have one size, with the members of each set."""
    sizes = np.count_nonzero(sets, axis=1)
    order = np.argsort(sizes, kind="stable")
    members = np.flatnonzero(sets[order]) % sets.shape[1]
    row = member = 0
    for size, count in enumerate(np.bincount(sizes).tolist()):
        if size and count:
            chosen = members[member : member + count * size].reshape(count, size)
            rows, step = order[row : row + count], max(1, _BATCH_ENTRIES // size**2)
            for start in range(0, count, step):
                yield rows[start : start + step], chosen[start : start + step]
        row, member = row + count, member + count * size


def summed(places: Indices, amounts: Array, shape: tuple[int, ...]) -> Array:
    """Return the table of the sums of the amounts, each of which has a flat place in it."""
    sums = np.bincount(places, amounts, shape[0] * shape[1])
    return sums.astype(float, copy=False).reshape(shape)  # without amounts they are integers


def _products(table: Array, matrices: Array, which: Indices) -> Array:
    if len(matrices) == 1:
        return table @ matrices[0]
    products = np.empty(table.shape)
    for number in np.flatnonzero(np.bincount(which)):
        rows = np.flatnonzero(which == number)
        products[rows] = table[rows] @ matrices[number]
    return products
