"""From the layers that a user has written to the parts of a `Scheme`."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._alignment import is_table, table_like
from sysrisk_cvx._util import labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.funds import Assets, Fund, Rescue
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.scheme.parts import CAP, FLOOR, Bound, Holding, Layer, Pool, Rule
from sysrisk_cvx.allocation.scheme.scheme import Scheme, stated_on
from sysrisk_cvx.allocation.sets import AllocationSet, Layers
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios

#: Applies ``function(losses, rows)`` to each block of rows of the table.
Scan = Callable[[Callable[[Array, slice], Any]], list[Any]]


def scheme_of(
    allocation: AllocationSet,
    scenarios: Scenarios,
    scan: Scan,
    rated: bool = False,
    budget: float | None = None,
) -> Scheme:
    """Return the scheme of an allocation set.

    If it is `rated`, the acceptance value joins the objective; with a `budget` it is all of it.
    """
    binder = _Binder(scenarios, scan)
    named = isinstance(allocation, Layers | Fund | Assets | Rescue)
    for name, layer in allocation._by_name().items():
        binder.add(name, f"{name}." if named else "", layer)
    excess = int(binder.amounts(np.ones(1))[0]) if rated else None
    return replace(binder.scheme(), excess=excess, budget=budget)


def partition_scheme(layout: Layout) -> Scheme:
    """Return the second stage of a layout without states. Its amounts are the layout's budgets."""
    pools, size = [], len(layout.groups)
    for g in np.flatnonzero(layout.sizes > 1).tolist():
        members, none = layout.groups[g], np.full(layout.sizes[g], np.inf)
        bounds = Bound("", FLOOR, layout.lower[members]), Bound("", CAP, layout.upper[members])
        pools.append(Pool(0, members, g, False, bounds, none, none))
    alone = np.flatnonzero(~layout.shares_budget)
    layer = Layer("", "", layout, np.arange(size), 0)
    parts = (layer,), (Holding(0, alone, layout.group_of[None, alone]),), tuple(pools)
    costs = np.ones(size) if callable(layout.cost) else layout.cost
    return Scheme(len(layout.lower), *parts, (), sparse.csr_array((0, size)), costs, {}, plain=True)


class _Limits:
    """The limits of one layer, aligned with its members."""

    def __init__(self, layer: AllocationSet, prefix: str, scenarios: Scenarios, members: Indices):
        self.prefix, names = prefix, scenarios.institutions[members]
        given = {
            kind: labels.align(limit.parameter, names, prefix + kind, np.inf)
            for limit in layer.limits
            for kind in [type(limit).__name__]
        }
        none = np.full(len(members), np.inf)
        self.shares = given.get("ShareOfFund", none)
        self.expected = given.get("ExpectedPayout", none)
        self.bounds: list[Bound] = []
        for key, side in (("lower", FLOOR), ("upper", CAP)):
            value = None if isinstance(layer, Assets) else getattr(layer, key)
            if is_table(value):
                table = table_like(value, scenarios, prefix + key, side * np.inf)
                self.bounds.append(Bound(prefix + key, side, table[:, members]))
            elif value is not None:
                values = labels.align(value, names, prefix + key, side * np.inf)
                self.bounds.append(Bound(prefix + key, side, values))
        if "OwnLoss" in given:
            self.bounds.append(Bound(prefix + "OwnLoss", CAP, given["OwnLoss"], "loss"))
        if "OwnGain" in given:
            self.bounds.append(Bound(prefix + "OwnGain", FLOOR, given["OwnGain"], "gain"))

    def of(self, among: Indices) -> tuple[Bound, ...]:
        """Return the bounds on some of the members."""
        own = (bound._replace(values=bound.values[..., among]) for bound in self.bounds)
        return tuple(bound for bound in own if bound.limited.size)


class _Binder:
    """Collects the amounts and the parts, layer by layer."""

    def __init__(self, scenarios: Scenarios, scan: Scan) -> None:
        self.scenarios, self.scan = scenarios, scan
        self.p, self.names = scenarios.probabilities.to_numpy(), scenarios.institutions
        self.everybody = np.arange(len(self.names))
        self.unit_costs = np.zeros(0)
        self.layers: list[Layer] = []
        self.holdings: list[Holding] = []
        self.pools: list[Pool] = []
        self.rules: list[Rule] = []
        self.equations: list[sparse.csr_array] = []
        self.rescues: dict[int, int] = {}

    def amounts(self, unit_costs: Array) -> Indices:
        """Add amounts, and return their places in the same shape."""
        first, self.unit_costs = len(self.unit_costs), np.append(self.unit_costs, unit_costs)
        return first + np.arange(unit_costs.size).reshape(unit_costs.shape)

    def scheme(self) -> Scheme:
        def widened(matrix: sparse.csr_array) -> sparse.csr_array:
            shape = matrix.shape[0], len(self.unit_costs)
            return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)

        equations = sparse.vstack([*map(widened, [sparse.csr_array((0, 1)), *self.equations])])
        return Scheme(
            len(self.names),
            tuple(self.layers),
            tuple(self.holdings),
            tuple(self.pools),
            tuple(rule._replace(matrix=widened(rule.matrix)) for rule in self.rules),
            sparse.csr_array(equations),
            self.unit_costs,
            self.rescues,
        )

    def add(self, name: str, prefix: str, layer: AllocationSet) -> None:
        if isinstance(layer, Fund | Rescue):
            layout, budgets = self._one_budget(name, prefix, layer)
        elif isinstance(layer, Assets):
            layout, budgets = self._assets(name, prefix, layer)
        else:
            layout, budgets = self._groups(name, prefix, layer)
        number, rows, stated = len(self.layers), len(self.p), 0
        if layout.constraints and any(pool.layer == number for pool in self.pools):
            stated = len(layout.user_constraints(cp.Variable(self.scenarios.shape), rows))
        elif layout.constraints:
            stated = len(stated_on(layout, self.holdings[-1], cp.Variable(len(self.unit_costs))))
        layout.cost_form(cp.Variable(len(budgets)))
        self.layers.append(Layer(name, prefix, layout, budgets, stated))

    def _layout(
        self, names: list[Hashable], groups: Any, cost: Any, layer: AllocationSet
    ) -> Layout:
        free, index = np.full(len(self.names), np.inf), pd.Index(names, tupleize_cols=False)
        return Layout(index, tuple(groups), None, -free, free, cost, layer.constraints, False)

    def _one_budget(self, name: str, prefix: str, layer: Fund | Rescue) -> tuple[Layout, Indices]:
        (members,), cost = layer.partition(self.names).values(), layer.cost
        if not callable(cost):
            cost = labels.align(1.0 if cost is None else cost, pd.Index([name]), prefix + "cost")
        budget = self.amounts(np.ones(1) if callable(cost) else cost)
        least, most = layer._size_range() if isinstance(layer, Fund) else (0.0, np.inf)
        size, matrix = prefix + "size", _rows_of(budget)
        # That a budget is never negative is no limit of the user's, but it has the same price.
        self._rule("", [size], FLOOR, matrix, np.zeros(1))
        self._rule(size, [size], FLOOR, matrix, np.array([least or -np.inf]))
        self._rule(size, [size], CAP, matrix, np.array([most]))
        if isinstance(layer, Rescue):
            self.rescues[len(self.layers)] = budget[0]
        else:
            limits = _Limits(layer, prefix, self.scenarios, members)
            self._pool(limits, members, np.arange(len(members)), budget[0], keeps=True)
        return self._layout([name], [members], cost, layer), budget

    def _assets(self, name: str, prefix: str, layer: Assets) -> tuple[Layout, Indices]:
        assets, payoffs = layer._payoffs(self.scenarios.index)
        prices = labels.align(layer.prices, assets, prefix + "prices")
        worth = np.maximum(np.abs(prices), self.p @ np.abs(payoffs))
        places = self.amounts(np.outer(np.where(worth > 0, worth, 1), np.ones(len(self.names))))
        held = [f"{label}, {asset}" for asset in assets for label in self.names]
        for key, side in (("lower", FLOOR), ("upper", CAP)):
            if (value := getattr(layer, key)) is not None:
                by_asset = labels.align(value, assets, prefix + key, side * np.inf)
                keys = [f"{prefix}{key}[{each}]" for each in held]
                bounds = np.repeat(by_asset, len(self.names))
                self._rule(prefix + key, keys, side, _rows_of(places.ravel()), bounds)
        holding = Holding(len(self.layers), self.everybody, places, payoffs, prices, names=assets)
        limits = _Limits(layer, prefix, self.scenarios, self.everybody)
        _refuse_shares(limits, layer)
        self._hold(holding, limits, np.arange(len(self.p)), sparse.csr_array(payoffs))
        groups = np.tile(self.everybody, len(assets))[:, None]
        names: list[Hashable] = [f"{name}[{each}]" for each in held]
        cost = np.repeat(prices, len(self.names))
        return self._layout(names, groups, cost, layer), places.ravel()

    def _groups(self, name: str, prefix: str, layer: AllocationSet) -> tuple[Layout, Indices]:
        layout = layer.bind(self.scenarios.index, self.names)
        limits = _Limits(layer, prefix, self.scenarios, self.everybody)
        costs = np.ones(len(layout.groups)) if callable(layout.cost) else layout.cost
        budgets = self.amounts(costs)
        if layout.deterministic:
            _refuse_shares(limits, layer)
        if layout.states is not None and not layout.deterministic:
            self._states(layout, limits, budgets)
        else:
            for g in np.flatnonzero(layout.sizes > 1):
                self._pool(limits, layout.groups[g], layout.groups[g], budgets[g], keeps=False)
            if (alone := np.flatnonzero(~layout.shares_budget)).size:
                holding = Holding(len(self.layers), alone, budgets[None, layout.group_of[alone]])
                self._hold(holding, limits, np.zeros(len(self.p), dtype=np.intp), _rows_of([0]))
        if prefix:
            layout = replace(layout, names=pd.Index([f"{name}[{each}]" for each in layout.names]))
        return layout, budgets

    def _states(self, layout: Layout, limits: _Limits, budgets: Indices) -> None:
        assert layout.states is not None
        chances = np.bincount(layout.states, self.p)
        count, budget_of = len(chances), budgets[layout.group_of]
        places = self.amounts(np.outer(chances, self.unit_costs[budget_of]))
        width = len(self.unit_costs)
        numbers = np.arange(count)[:, None] * len(budgets) + layout.group_of
        spent = _rows_of(numbers.ravel()).T @ _rows_of(places.ravel(), width)
        first = sum(matrix.shape[0] for matrix in self.equations)
        self.equations.append(sparse.csr_array(spent - _rows_of(np.tile(budgets, count), width)))
        payoffs = _rows_of(layout.states)
        holding = Holding(len(self.layers), self.everybody, places, payoffs, None, first + numbers)
        self._hold(holding, limits, layout.states, _rows_of(np.arange(count)))

        limited = np.flatnonzero(np.isfinite(limits.shares) & layout.shares_budget)
        if limited.size:
            limit, pooled = limits.prefix + "ShareOfFund", np.tile(budget_of[limited], count)
            shares = np.tile(limits.shares[limited], count)[:, None]
            matrix = _rows_of(places[:, limited].ravel(), width) - _rows_of(pooled, width) * shares
            keys = [f"{limit}[{label}]" for label in self.names[limited]] * count
            ones = np.ones(len(keys))
            self.rules.append(Rule(limit, keys, sparse.csr_array(matrix), 0 * ones, ones, pooled))

    def _pool(
        self, limits: _Limits, members: Indices, among: Indices, budget: int, keeps: bool
    ) -> None:
        own = limits.of(among), limits.shares[among], limits.expected[among]
        self.pools.append(Pool(len(self.layers), members, int(budget), keeps, *own))

    def _hold(self, holding: Holding, limits: _Limits, kinds: Indices, payoffs: Any) -> None:
        """Add a holding, whose limits are rules. Scenarios of a kind have one row of `payoffs`."""
        self.holdings.append(holding)
        members, places = holding.members, _rows_of(holding.places.ravel())

        def rule(limit: str, side: float, payoffs: Any, bounds: Array, rates: Any = 1.0) -> None:
            keys = [f"{limit}[{label}]" for label in self.names[members]] * len(bounds)
            matrix = sparse.kron(payoffs, sparse.eye_array(len(members)), format="csr") @ places
            self._rule(limit, keys, side, matrix, bounds.ravel(), np.ravel(rates))

        for bound in limits.of(members):
            bounds = self._tightest(bound, members, kinds, payoffs.shape[0])
            rates = 1.0 if bound.basis == "money" else bounds / bound.values
            rule(bound.limit, bound.side, payoffs, bounds, rates)
        mean = sparse.csr_array((np.bincount(kinds, self.p) @ payoffs)[None, :])
        rule(limits.prefix + "ExpectedPayout", CAP, mean, limits.expected[None, members])

    def _tightest(self, bound: Bound, members: Indices, kinds: Indices, count: int) -> Array:
        """Return the tightest bound in each kind of scenario. Impossible ones play no part."""
        if not bound.varies:
            return np.tile(bound.values, (count, 1))
        p = self.p

        def block(x: Array, rows: slice) -> pd.DataFrame:
            signed, live = bound.side * bound.on(rows).at(x[:, members]), p[rows] > 0
            return pd.DataFrame(signed[live]).groupby(kinds[rows][live]).min()

        least = pd.concat(self.scan(block)).groupby(level=0).min()
        return bound.side * least.reindex(range(count), fill_value=np.inf).to_numpy()

    def _rule(
        self, limit: str, keys: list[str], side: float, matrix: Any, bounds: Array, rates: Any = 1.0
    ) -> None:
        """Add the caps or floors ``matrix @ d`` ≶ `bounds`, but for those that are no limit."""
        rows = np.flatnonzero(side * bounds < np.inf)
        if rows.size:
            signed = (
                side * matrix[rows],
                side * bounds[rows],
                (side * rates * np.ones(len(keys)))[rows],
            )
            self.rules.append(Rule(limit, [keys[row] for row in rows], *signed))


def _rows_of(places: Any, width: int | None = None) -> sparse.csr_array:
    """Return the matrix with one row for each place, which has a 1 there."""
    count, width = len(places), width or int(np.max(places)) + 1
    return sparse.csr_array((np.ones(count), places, np.arange(count + 1)), (count, width))


def _refuse_shares(limits: _Limits, layer: AllocationSet) -> None:
    if np.isfinite(limits.shares).any():
        raise InputError(
            f"{limits.prefix}ShareOfFund needs a budget that several institutions share, and "
            f"{type(layer).__name__} has none here. Put the limit on a Fund or a pool."
        )
