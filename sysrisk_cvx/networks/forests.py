"""Matrices with given totals and few links, built one debt at a time.

Each debt is as large as it can be, so it uses up a debtor's total or a creditor's. The links then
form a forest, with fewer links than there are debtors and creditors. A debt that uses up both at
once saves a link.
"""

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask

#: A remainder below this part of all debts is rounding.
_NOTHING = 2e-14

Link = tuple[int, int]


class Forest:
    """The debts that have been placed, and what each institution still `owes` and is `owed`."""

    def __init__(self, rows: Array, columns: Array, rng: np.random.Generator) -> None:
        self.owes, self.owed, self._rng = rows.copy(), columns.copy(), rng
        self.debts: dict[Link, float] = {}

    def grow(self, thrifty: bool) -> "Forest":
        """Place all debts. If `thrifty`, save links, and match large institutions with small."""
        while (link := self._next_link(thrifty)) is not None:
            self._place(*link)
        return self

    def matrix(self) -> Array:
        """Return the debts, debtors by creditors."""
        matrix = np.zeros((len(self.owes), len(self.owed)))
        for link, amount in self.debts.items():
            matrix[link] = amount
        return matrix

    def _next_link(self, thrifty: bool) -> Link | None:
        debtors, creditors = np.flatnonzero(self.owes), np.flatnonzero(self.owed)
        if not (debtors.size and creditors.size):
            return None
        room = self._room()
        hub = int(room.argmin())
        if room[hub] <= _NOTHING:  # every debt that is left involves the hub
            lenders, borrowers = creditors[creditors != hub], debtors[debtors != hub]
            if self.owes[hub] and lenders.size:
                return hub, int(lenders[0])
            return (int(borrowers[0]), hub) if self.owed[hub] and borrowers.size else None
        if thrifty and (link := self._match(debtors, creditors)) is not None:
            return link
        # With room left, every debtor has a creditor other than itself, and the reverse.
        if self._rng.random() < 0.5:
            debtor = int(self._rng.choice(debtors))
            return debtor, self._partner(debtor, self.owes, self.owed, thrifty)
        creditor = int(self._rng.choice(creditors))
        return self._partner(creditor, self.owed, self.owes, thrifty), creditor

    def _room(self) -> Array:
        """Return how much of what is left need not involve each institution."""
        return min(self.owes.sum(), self.owed.sum()) - self.owes - self.owed

    def _match(self, debtors: Indices, creditors: Indices) -> Link | None:
        """Return a debtor and another creditor whose remainders are equal, if there are any."""
        for debtor in self._rng.permutation(debtors[_occurs(self.owes[debtors], self.owed)]):
            equal = np.abs(self.owed[creditors] - self.owes[debtor]) <= _NOTHING
            if (others := creditors[equal & (creditors != debtor)]).size:
                return int(debtor), int(self._rng.choice(others))
        return None

    def _partner(self, first: int, own: Array, opposite: Array, thrifty: bool) -> int:
        """Draw the other end of a debt, among those with a remainder on the `opposite` side."""
        candidates = np.flatnonzero(opposite)
        candidates = candidates[candidates != first]
        sizes = opposite[candidates]
        if not thrifty:
            return int(self._rng.choice(candidates, p=sizes / sizes.sum()))
        gaps = own[first] - sizes
        leads_to_match = np.where(gaps > 0, _occurs(gaps, opposite), _occurs(-gaps, own))
        weights = np.maximum(sizes / own[first], own[first] / sizes)
        if leads_to_match.any():
            weights *= leads_to_match
        return int(self._rng.choice(candidates, p=weights / weights.sum()))

    def _place(self, debtor: int, creditor: int) -> None:
        """Place the largest debt that leaves no third institution in need of a self-loan."""
        room = self._room()
        room[[debtor, creditor]] = np.inf
        amount = min(self.owes[debtor], self.owed[creditor])
        if _NOTHING < room.min() < amount - _NOTHING:
            amount = room.min()
        self.debts[debtor, creditor] = self.debts.get((debtor, creditor), 0.0) + amount
        for side, place in ((self.owes, debtor), (self.owed, creditor)):
            left = side[place] - amount
            side[place] = left if left > _NOTHING else 0.0


def _occurs(amounts: Array, remainders: Array) -> Mask:
    """Return which of the amounts equal some positive remainder."""
    known = np.sort(remainders[remainders > 0])
    return np.searchsorted(known, amounts - _NOTHING) < np.searchsorted(known, amounts + _NOTHING)
