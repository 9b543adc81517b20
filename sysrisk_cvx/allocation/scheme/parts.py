"""The parts of which every layer consists, in terms of one flat vector d of amounts.

holding   pays what is fixed today:            Y_si = Σ_k payoff_sk · d[places_ki]
pool      pays what each scenario chooses:     floor_si ≤ Y_si ≤ cap_si,  Σ_i Y_si ≤ d[budget]
rule      is a limit on the amounts alone:     matrix @ d ≤ bounds
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.layout import Layout

CAP, FLOOR = 1.0, -1.0


def run(columns: Indices) -> slice | Indices:
    """Return columns as a slice if they follow each other, so that indexing copies nothing."""
    following = len(columns) and np.all(np.diff(columns) == 1)
    return slice(columns[0], columns[-1] + 1) if following else columns


class Layer(NamedTuple):
    """A layer's name, the `prefix` of its limits' names, and the places of its budgets in d.

    Its `layout` has its cost and the user's constraints, of which there are `stated`.
    """

    name: str
    prefix: str
    layout: Layout
    budgets: Indices
    stated: int


class Bound(NamedTuple):
    """A named cap or floor on some members' payouts: `values` times a basis.

    The values have one entry a member, or a row a scenario, and are infinite for no limit.
    """

    limit: str
    side: float
    values: Array
    basis: Literal["money", "loss", "gain"] = "money"

    @property
    def varies(self) -> bool:
        """Whether it differs between scenarios."""
        return self.values.ndim > 1 or self.basis != "money"

    @property
    def limited(self) -> Indices:
        """The members to whom it applies."""
        return np.flatnonzero(np.isfinite(np.atleast_2d(self.values)[0]))

    def rate(self, x: Array) -> Any:
        """Return how it moves with its parameter, given the members' losses."""
        if self.basis == "money":
            return 1.0
        return np.maximum(x, 0) if self.basis == "loss" else np.minimum(x, 0)

    def at(self, x: Array) -> Array:
        """Return it in money, given the members' losses."""
        if self.basis == "money":
            return self.values
        limited = np.isfinite(self.values)
        money = self.rate(x)
        money *= np.where(limited, self.values, 0)
        return money if limited.all() else np.where(limited, money, self.side * np.inf)

    def on(self, rows: Any) -> "Bound":
        """Return it for some scenarios."""
        return self._replace(values=self.values[rows]) if self.values.ndim > 1 else self


class Room(NamedTuple):
    """The floors and caps of a pool's members: one row for all scenarios, or one for each."""

    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Pool:
    """A budget that each scenario splits among the `members`; one that `keeps` may split less.

    `shares` limits each payout to that share of the budget, and `expected` limits its mean. Both
    are infinite where there is no limit.
    """

    layer: int
    members: Indices
    budget: int
    keeps: bool
    bounds: tuple[Bound, ...]
    shares: Array
    expected: Array

    @property
    def has_shares(self) -> bool:
        """Whether any cap moves with the budget."""
        return bool(np.isfinite(self.shares).any())

    @property
    def has_floors(self) -> bool:
        """Whether every payout has a floor."""
        floored = {i for bound in self.bounds if bound.side == FLOOR for i in bound.limited}
        return self.keeps or len(floored) == len(self.members)

    def room(self, x: Array, budget: float | None = None) -> Room:
        """Return the tightest limits for these losses of all; without a budget, not the shares."""
        shares = np.inf if budget is None or not self.has_shares else self.share_caps(budget)
        return Room(self.floors(x), self._tightest(x, CAP, shares))

    def floors(self, x: Array) -> Array:
        """Return the `lower` side of the room."""
        return self._tightest(x, FLOOR, 0.0 if self.keeps else -np.inf)

    def _tightest(self, x: Array, side: float, loosest: Array | float) -> Array:
        limit = np.full((1, len(self.members)), loosest)
        for bound in (each for each in self.bounds if each.side == side):
            own = bound.at(x if bound.basis == "money" else x[:, run(self.members)])
            limit = (np.minimum if side == CAP else np.maximum)(limit, own, order="F")
        return limit

    def share_caps(self, budget: float) -> Array:
        """Return the caps that the shares set."""
        limited = np.isfinite(self.shares)
        return np.multiply(self.shares, budget, out=self.shares.copy(), where=limited)

    @property
    def finite_shares(self) -> Array:
        """The shares, with 0 where there is none: how each share's cap moves with the budget."""
        return np.where(np.isfinite(self.shares), self.shares, 0)

    def on(self, rows: Any) -> Self:
        """Return it for some scenarios."""
        return replace(self, bounds=tuple(bound.on(rows) for bound in self.bounds))


@dataclass(frozen=True, eq=False)
class Holding:
    """Amounts at `places`, of shape (assets, members), that pay without any later choice.

    Own capital is an asset that always pays 1, and has no `payoffs`. A split by state is an asset
    for each state that pays 1 in it; its `payoffs` are sparse, and `equations` has the number of
    the equation that ties each amount to its budget. Other assets have `prices` and `names`.
    """

    layer: int
    members: Indices
    places: Indices
    payoffs: Any = None
    prices: Array | None = None
    equations: Indices | None = None
    names: Any = None

    def paid(self, amounts: Array) -> Array:
        """Return the members' payouts: one row for all scenarios, or one for each."""
        held = amounts[self.places]
        if self.payoffs is None:
            return held
        # A dense product may round a row differently in another block, and so move it over a kink.
        return sparse.csr_array(self.payoffs) @ held

    def payoff_matrix(self, count: int) -> sparse.csr_array:
        """Return the payoffs of `count` scenarios."""
        return sparse.csr_array(np.ones((count, 1)) if self.payoffs is None else self.payoffs)

    def on(self, rows: Any) -> Self:
        """Return it for some scenarios."""
        return self if self.payoffs is None else replace(self, payoffs=self.payoffs[rows])


class Rule(NamedTuple):
    """The rows ``matrix @ d <= bounds`` of a named limit, with the name of each row's price.

    A unit of the limit's parameter loosens a row by its `rate`, times ``d[scaled_by]`` if given.
    """

    limit: str
    keys: list[str]
    matrix: sparse.csr_array
    bounds: Array
    rates: Array
    scaled_by: Indices | None = None
