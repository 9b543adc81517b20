"""From a certified answer with layers to its charges, its named prices and its tables.

pool      d_k · E[ν Y_i] / E[ν ΣY]; by expected payouts if it is never scarce
holding   what it costs; a split by state is weighted by each state's ν
rescue    in proportion to E[ξ_i (X_i - Y_i)⁺]
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.scheme import Holding, Rule, Scheme
from sysrisk_cvx.allocation.scheme.scheme import is_range
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.certificate.layers import LayeredAudit
from sysrisk_cvx.engines.model import InjectModel, LayeredAnswer, probability_densities


@dataclass(frozen=True, eq=False)
class Accounts:
    """What a result reports."""

    model: InjectModel
    answer: LayeredAnswer
    audit: LayeredAudit

    @property
    def _scheme(self) -> Scheme:
        return self.model.layers

    @cached_property
    def least_scarcity(self) -> float:
        """The mean density below which a budget is not scarce."""
        density = np.abs(self.audit.sums.density).max()
        return settings.NOT_SCARCE * (density or self._scheme.unit_costs.max())

    @property
    def budgets(self) -> pd.Series:
        """The budgets of all layers, by name."""
        layers = self._scheme.layers
        names = pd.Index(
            [name for layer in layers for name in layer.layout.names], tupleize_cols=False
        )
        return pd.Series(
            self.answer.amounts[np.concatenate([each.budgets for each in layers])], names
        )

    @property
    def charges(self) -> pd.DataFrame:
        """Each institution's charge for each layer."""
        scheme, d, sums = self._scheme, self.answer.amounts, self.audit.sums
        table = np.zeros((scheme.width, len(scheme.layers)))
        for holding in scheme.holdings:
            table[holding.members, holding.layer] = np.sum(
                self.unit_charges(holding) * d[holding.places], 0
            )
        for pool, own in zip(scheme.pools, sums.pools, strict=True):
            scarce = abs(own.scarcity) > self.least_scarcity
            drawn = own.billed / own.scarcity if scarce else own.paid
            table[pool.members, pool.layer] = (
                self._billed(d[pool.budget], drawn) if pool.keeps else drawn
            )
        for layer, place in scheme.rescues.items():
            table[:, layer] = self._billed(d[place], sums.left / (sums.density.max() or 1))
        names = [layer.name for layer in scheme.layers]
        return pd.DataFrame(table, self.model.scenarios.institutions, names)

    def _billed(self, budget: float, weights: Array) -> Array:
        if weights.sum() <= settings.AT_A_LIMIT * self.answer.unit:
            return np.full(len(weights), budget / len(weights))
        return budget * weights / weights.sum()

    def unit_charges(self, holding: Holding) -> Array:
        """Return what a unit of each of a holding's amounts is charged."""
        if holding.equations is None:
            return np.ones((1, 1)) if holding.prices is None else holding.prices[:, None]
        mass = -self.answer.prices.constraints[self._scheme.slots.index("equations")][
            holding.equations
        ]
        scarce = np.abs(mass.sum(axis=0)) > self.least_scarcity
        chances = self.model.p @ holding.payoffs
        mass = np.where(scarce, mass, chances[:, None])
        return mass / mass.sum(axis=0)

    @property
    def prices(self) -> dict[str, float]:
        """The change in risk per unit of each limit."""
        scheme, answer, d = self._scheme, self.answer, self.answer.amounts
        named: dict[str, float] = defaultdict(float)
        if scheme.excess is None:
            named.update(
                zip((c.name for c in self.model.conditions), answer.prices.acceptance, strict=True)
            )

        def of_rule(rule: Rule, prices: Array) -> None:
            rates = rule.rates if rule.scaled_by is None else rule.rates * d[rule.scaled_by]
            for key, price in zip(rule.keys, prices * rates, strict=True):
                named[key] += price

        for rule, prices in self._range_prices():
            of_rule(rule, prices)
        for k, prices in answer.prices.constraints.items():
            if isinstance(slot := scheme.slots[k], Rule):
                of_rule(slot, prices)
            elif slot != "equations":
                named[slot] = prices.sum()
        for k, (pool, own) in enumerate(zip(scheme.pools, self.audit.sums.pools, strict=True)):
            prefix, labels = (
                scheme.layers[pool.layer].prefix,
                self.model.scenarios.institutions[pool.members],
            )
            limits = [
                (b.limit, b.limited, prices)
                for b, prices in zip(pool.bounds, own.prices, strict=True)
            ]
            for name, values, prices in (
                ("ShareOfFund", pool.shares, -own.shares * d[pool.budget]),
                ("ExpectedPayout", pool.expected, -answer.expected.get(k, own.paid)),
            ):
                limits.append((prefix + name, np.flatnonzero(np.isfinite(values)), prices))
            for name, limited, prices in limits:
                named.update({f"{name}[{labels[i]}]": prices[i] for i in limited})
        for k, by_number in answer.constraints.items():
            prefix = scheme.layers[k].prefix
            named.update({f"{prefix}constraints[{j}]": own.sum() for j, own in by_number.items()})
        return dict(named)

    def _range_prices(self) -> list[tuple[Rule, Array]]:
        """Share the price of each amount's floor or cap among the rules that set it."""
        layout, prices = self.model.layout, self.answer.prices
        bounds, loosened = (
            np.append(-layout.lower, layout.upper),
            np.append(-prices.lower, prices.upper),
        )
        rules = [rule for rule in self._scheme.rules if is_range(rule)]
        sides = [rule.matrix.indices + len(layout.lower) * (rule.matrix.data > 0) for rule in rules]
        tight = [rule.bounds == bounds[side] for rule, side in zip(rules, sides, strict=True)]
        counts = np.bincount(np.hstack([[0], *sides]), np.hstack([[0], *tight]), len(bounds))
        each = loosened / np.maximum(counts, 1)
        return [
            (rule, each[side] * own) for rule, side, own in zip(rules, sides, tight, strict=True)
        ]

    @property
    def caveat(self) -> str | None:
        """A warning that goes with the result."""
        free = [
            own.name
            for own in self._scheme.layers
            if np.isin(own.budgets, self.answer.unsettled).any()
        ]
        if not free:
            return self.audit.caveat
        return (
            f"The layers {checks.listing(free)} can stand in for each other at the same cost, and "
            "the table is too large for the rule that settles this. The risk and the total payouts "
            "are certain, but the budgets and charges are one choice of many. Give the layers "
            "different costs or sizes."
        )

    # ---- Tables

    def tables(self) -> dict[str, Callable[[], Array]]:
        """Return what computes each table with a row a scenario."""
        collect, duals, width = self.model.collect, self.answer.duals, self._scheme.width
        tables = {
            "injections": partial(self._paid, None),
            "densities": partial(collect, lambda x, rows: duals(x, rows).xi, width),
            "budget_densities": self._budget_densities,
        }
        count = len(self._scheme.layers)
        for k in range(count if count > 1 else 0):
            tables[f"payouts_{k}"] = partial(self._paid, k)
        return tables  # type: ignore[return-value]

    @cached_property
    def _payouts(self) -> Callable[[Array, slice], list[Array]]:
        """Each pool's payouts. Once a table is asked for, they are kept for the other layers'."""
        model, payouts = self.model, self.answer.payouts
        entries = len(model.p) * sum(len(pool.members) for pool in self._scheme.pools)
        fits = model.scenarios.in_memory and entries <= settings.MOST_KEPT_PAYOUTS
        if not fits or len(self._scheme.layers) == 1:
            return payouts
        blocks = dict(model.scan(lambda x, rows: (rows.start, payouts(x, rows))))
        return lambda x, rows: blocks[rows.start]

    def _paid(self, layer: int | None) -> Array:
        scheme, d, payouts = self._scheme, self.answer.amounts, self._payouts
        return self.model.collect(
            lambda x, rows: scheme.on(rows).paid(len(x), d, payouts(x, rows), layer), scheme.width
        )

    def _budget_densities(self) -> Array:
        scheme, p, duals, weights = (
            self._scheme,
            self.model.p,
            self.answer.duals,
            self.answer.weights,
        )
        places = np.concatenate([layer.budgets for layer in scheme.layers])
        by_state = {}
        for holding in (each for each in scheme.holdings if each.equations is not None):
            layer, chances = scheme.layers[holding.layer], p @ holding.payoffs
            mass = self.unit_charges(holding)[:, [group[0] for group in layer.layout.groups]]
            by_state[holding.layer] = mass / np.where(chances > 0, chances, np.inf)[:, None]

        def block(x: Array, rows: slice) -> Array:
            own, table = duals(x, rows), np.zeros((len(x), scheme.size))
            table[:, [pool.budget for pool in scheme.pools]] = own.nu
            table[:, scheme.reliefs] = np.sum([each[rows, None] for each in weights], axis=0)
            for holding in scheme.on(rows).holdings:
                if holding.layer in by_state:
                    table[:, scheme.layers[holding.layer].budgets] = (
                        holding.payoffs @ by_state[holding.layer]
                    )
                else:
                    table[:, holding.places] = own.xi[:, None, holding.members]
            return table[:, places]

        table = self.model.collect(block, len(places))
        return probability_densities(table, p @ table, self.least_scarcity) * (p > 0)[:, None]
