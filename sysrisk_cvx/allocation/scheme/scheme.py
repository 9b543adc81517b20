"""All layers of an allocation set, as one first stage and one second stage.

The first stage is itself a `Layout`, in which each amount is a budget of its own. So whatever
searches over budgets, with their floors, caps, cost and constraints, searches over layers too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.scheme.parts import Holding, Layer, Pool, Room, Rule, run


class Duals(NamedTuple):
    """The multipliers of some scenarios, each over its probability.

    Attributes
    ----------
    xi, nu
        Of each institution's loss, and of each pool's budget row.
    shares
        By pool: of its members' share limits, if it has any.
    tolls
        By layer: what the user's constraints on its pools take of a unit paid to each institution.
    """

    xi: Array
    nu: Array
    shares: dict[int, Array]
    tolls: dict[int, Array]

    def worth(self, part: Holding | Pool) -> Array:
        """Return what a unit that this part pays is worth, for each of its members."""
        xi = self.xi - self.tolls[part.layer] if part.layer in self.tolls else self.xi
        return xi[:, run(part.members)]

    @property
    def tables(self) -> list[Array]:
        """All of them, in a fixed order."""
        return [self.xi, self.nu, *self.shares.values(), *self.tolls.values()]

    def mapped(self, function: Any) -> "Duals":
        """Return the multipliers with a function applied to each table."""
        shares = {k: function(table) for k, table in self.shares.items()}
        tolls = {k: function(table) for k, table in self.tolls.items()}
        return Duals(function(self.xi), function(self.nu), shares, tolls)


@dataclass(frozen=True, eq=False)
class Scheme:
    """The parts of all layers.

    Attributes
    ----------
    width
        The number of institutions.
    unit_costs
        What a unit of each amount typically costs, or is worth if it has no price of its own.
    equations
        ``equations @ d == 0``: each state spends its group's budget.
    rescues
        The places of the amounts that are taken off the system loss.
    excess, budget
        The place of a free amount, also taken off the system loss, if the acceptance value is part
        of the objective; and the most that the layers may cost, if it is all of the objective.
    may_keep
        Whether even the pools that must spend everything need not, to explain a conflict.
    plain
        Whether it stands for a `Layout`, whose tie rules know no ν apart from the shares' prices.
    """

    width: int
    layers: tuple[Layer, ...]
    holdings: tuple[Holding, ...]
    pools: tuple[Pool, ...]
    rules: tuple[Rule, ...]
    equations: sparse.csr_array
    unit_costs: Array
    rescues: dict[int, int]
    excess: int | None = None
    budget: float | None = None
    may_keep: bool = False
    plain: bool = False

    @property
    def size(self) -> int:
        """The number of amounts."""
        return len(self.unit_costs)

    @property
    def reliefs(self) -> Indices:
        """The places of all amounts that are taken off the system loss."""
        return np.array([*self.rescues.values(), *[self.excess] * (self.excess is not None)], int)

    def relief(self, amounts: Array) -> float:
        """Return what these amounts take off the system loss."""
        return float(amounts[self.reliefs].sum())

    @property
    def has_tables(self) -> bool:
        """Whether a scenario has data of its own, beside its losses."""
        bounds = (bound.values.ndim > 1 for pool in self.pools for bound in pool.bounds)
        return any(bounds) or any(holding.payoffs is not None for holding in self.holdings)

    @property
    def constrained(self) -> list[int]:
        """The layers with pools on which the user has put constraints."""
        return sorted({pool.layer for pool in self.pools if self.layers[pool.layer].stated})

    @property
    def couples_scenarios(self) -> bool:
        """Whether a limit may tie one scenario's payouts to another's."""
        return bool(self.constrained) or any(np.isfinite(p.expected).any() for p in self.pools)

    @property
    def rationed(self) -> bool:
        """Whether only expected payouts couple them, of funds that overlap no other pool."""
        limited = [pool for pool in self.pools if np.isfinite(pool.expected).any()]
        if self.constrained or not limited:
            return False
        covers = np.bincount(np.concatenate([pool.members for pool in self.pools]))
        return all(pool.keeps and covers[pool.members].max() == 1 for pool in limited)

    def on(self, rows: Any) -> Self:
        """Return the scheme for some scenarios."""
        if not self.has_tables:
            return self
        holdings = tuple(holding.on(rows) for holding in self.holdings)
        return replace(self, holdings=holdings, pools=tuple(pool.on(rows) for pool in self.pools))

    # ---- The second stage

    def fixed(self, amounts: Array) -> Array:
        """Return what all holdings pay: one row for all scenarios, or one for each."""
        parts = [holding.paid(amounts) for holding in self.holdings]
        (count,) = np.broadcast_shapes((1,), *(part.shape[:1] for part in parts))
        total = np.zeros((count, self.width), order="F")
        for holding, part in zip(self.holdings, parts, strict=True):
            total[:, run(holding.members)] += part
        return total

    def inflows(self, rows: Indices, members: Indices) -> sparse.csr_array:
        """Return what the holdings pay to each member in its row, for a unit of each amount."""
        inflows = sparse.csr_array((len(rows), self.size))
        for holding in self.holdings:
            column = np.full(self.width, -1)
            column[holding.members] = np.arange(len(holding.members))
            held = np.flatnonzero(column[members] >= 0)
            paid = holding.on(rows[held]).payoff_matrix(len(held)).tocoo()
            places = held[paid.row], holding.places[paid.col, column[members[held]][paid.row]]
            inflows += sparse.csr_array((paid.data, places), inflows.shape)
        return inflows

    def rooms(self, x: Array, amounts: Array) -> list[Room]:
        """Return each pool's floors and caps."""
        return [pool.room(x, amounts[pool.budget]) for pool in self.pools]

    def paid(
        self, count: int, amounts: Array, payouts: list[Array], layer: int | None = None
    ) -> Array:
        """Return Y of `count` scenarios, given the pools' payouts: of one layer, or of all."""
        total = np.zeros((count, self.width), order="F")
        for holding in self.holdings:
            if layer in (None, holding.layer):
                total[:, run(holding.members)] += holding.paid(amounts)
        for pool, payout in zip(self.pools, payouts, strict=True):
            if layer in (None, pool.layer):
                total[:, run(pool.members)] += payout
        return total

    def no_duals(self, count: int) -> Duals:
        """Return multipliers of 0 for `count` scenarios."""
        pools = enumerate(self.pools)
        shares = {k: np.zeros((count, len(pool.members))) for k, pool in pools if pool.has_shares}
        return Duals(np.zeros((count, self.width)), np.zeros((count, len(self.pools))), shares, {})

    def marginals(self, duals: Duals) -> Array:
        """Return what a unit of each amount is worth in each scenario, but for the reliefs."""
        worth = np.zeros((len(duals.xi), self.size), order="F")
        for holding in self.holdings:
            own = duals.worth(holding)
            payoffs: Any = np.ones((1, 1)) if holding.payoffs is None else holding.payoffs
            payoffs = payoffs.toarray() if sparse.issparse(payoffs) else payoffs
            for places, payoff in zip(holding.places, payoffs.T, strict=True):
                worth[:, run(places)] = own if holding.payoffs is None else payoff[:, None] * own
        for k, pool in enumerate(self.pools):
            worth[:, pool.budget] = duals.nu[:, k]
            if k in duals.shares:
                worth[:, pool.budget] += duals.shares[k] @ pool.finite_shares
        return worth

    # ---- The first stage

    @cached_property
    def first_stage(self) -> Layout:
        """The amounts with their cost. Its constraints are, in order, those named in `slots`."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for rule in self.rules:
            if is_range(rule):
                places, signs = rule.matrix.indices, rule.matrix.data
                np.minimum.at(upper, places[signs > 0], rule.bounds[signs > 0])
                np.maximum.at(lower, places[signs < 0], -rule.bounds[signs < 0] + 0.0)
        groups = tuple(np.arange(self.size)[:, None])
        constraints = self._constraints if self.slots else None
        return Layout(
            pd.RangeIndex(self.size), groups, None, lower, upper, self._cost, constraints, False
        )

    @property
    def slots(self) -> list[Any]:
        """What each constraint of the first stage is: a `Rule`, or a name."""
        slots: list[Any] = [rule for rule in self.rules if not is_range(rule)]
        slots += ["equations"] * bool(self.equations.shape[0])
        slots += ["budget"] * (self.budget is not None)
        for layer in self._fixed_and_constrained:
            slots += [f"{layer.prefix}constraints[{k}]" for k in range(layer.stated)]
        return slots

    def paying(self, money: float) -> Array:
        """Return how much of each amount can pay out this much; 0 for the reliefs."""
        amounts = np.full(self.size, money)
        amounts[self.reliefs] = 0
        for holding in (each for each in self.holdings if each.prices is not None):
            most = np.abs(holding.payoffs).max(axis=0)
            amounts[holding.places] /= np.where(most > 0, most, 1)[:, None]
        return amounts

    def bill(self, amounts: Array) -> float:
        """Return the cost of all layers."""
        return sum(layer.layout.cost_of(amounts[layer.budgets]) for layer in self.layers)

    def _bill_form(self, d: cp.Expression) -> cp.Expression:
        return sum(layer.layout.cost_form(d[layer.budgets]) for layer in self.layers)

    @cached_property
    def prices(self) -> Array:
        """What a unit of each amount adds to the bill; 0 under a cost function."""
        prices = np.zeros(self.size)
        for layer in self.layers:
            if not callable(layer.layout.cost):
                prices[layer.budgets] = layer.layout.cost
        return prices

    @property
    def _cost(self) -> Any:
        excess = np.zeros(self.size)
        if self.excess is not None:
            excess[self.excess] = 1
        if self.budget is not None:
            return excess
        if any(callable(layer.layout.cost) for layer in self.layers):
            return lambda d: excess @ d + self._bill_form(d)
        return excess + self.prices

    @property
    def _fixed_and_constrained(self) -> list[Layer]:
        pooled = self.constrained
        return [layer for k, layer in enumerate(self.layers) if layer.stated and k not in pooled]

    def _constraints(self, row: cp.Expression) -> list[cp.Constraint]:
        d = row[0]
        found = [rule.matrix @ d <= rule.bounds for rule in self.rules if not is_range(rule)]
        if self.equations.shape[0]:
            found.append(self.equations @ d == 0)
        if self.budget is not None:
            found.append(self._bill_form(d) <= self.budget)
        for layer in self._fixed_and_constrained:
            (holding,) = (each for each in self.holdings if self.layers[each.layer] is layer)
            found += stated_on(layer.layout, holding, d)
        return found

    # ---- Conflicts

    @property
    def limits(self) -> list[str]:
        """The names of the limits that the user has set."""
        names = [rule.limit for rule in self.rules]
        for pool in self.pools:
            prefix = self.layers[pool.layer].prefix
            names += [bound.limit for bound in pool.bounds if bound.limited.size]
            names += [prefix + "ShareOfFund"] * pool.has_shares
            names += [prefix + "ExpectedPayout"] * bool(np.isfinite(pool.expected).any())
        names += [layer.prefix + "constraints" for layer in self.layers if layer.stated]
        names += ["budget"] * (self.budget is not None)
        return [name for name in dict.fromkeys(names) if name]

    def without(self, *limits: str) -> Self:
        """Return the scheme without some of its `limits`."""

        def freed(pool: Pool) -> Pool:
            prefix, none = self.layers[pool.layer].prefix, np.full(len(pool.members), np.inf)
            return replace(
                pool,
                bounds=tuple(bound for bound in pool.bounds if bound.limit not in limits),
                shares=none if prefix + "ShareOfFund" in limits else pool.shares,
                expected=none if prefix + "ExpectedPayout" in limits else pool.expected,
            )

        return replace(
            self,
            layers=tuple(
                layer._replace(stated=0) if layer.prefix + "constraints" in limits else layer
                for layer in self.layers
            ),
            pools=tuple(map(freed, self.pools)),
            rules=tuple(rule for rule in self.rules if rule.limit not in limits),
            budget=None if "budget" in limits else self.budget,
        )


def is_range(rule: Rule) -> bool:
    """Return whether each row of a rule is a floor or a cap on one amount."""
    return bool(np.all(np.diff(rule.matrix.indptr) == 1) and np.all(np.abs(rule.matrix.data) == 1))


def stated_on(layout: Layout, holding: Holding, d: cp.Expression) -> list[cp.Constraint]:
    """Return the user's constraints on a layer that is one holding."""
    splits = cp.reshape(d[holding.places.ravel()], holding.places.shape, order="C")
    if holding.prices is not None:
        return layout.user_constraints(holding.payoffs @ splits, len(holding.payoffs))
    assert layout.states is not None
    return layout.user_constraints(splits, len(layout.states))
