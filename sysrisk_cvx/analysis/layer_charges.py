"""The charges of a result with layers, taken apart layer by layer.

fixed today   p_s ξ_si Y_si / c_i for each scenario, and the rest for the layer's limits
shared        the bill itself: p_s ν_s Y_si, less the part that a least size has forced
rescue        the bill itself: in proportion to p_s ξ_si (X_si - Y_si)⁺
"""

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.scheme import Holding, Layer
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.results.limit_names import LIMITS_BY_INSTITUTION
from sysrisk_cvx.results.result import Result, binding_prices


def by_layer(result: Result, model: InjectModel) -> tuple[Array, list[dict[str, float]]]:
    """Return the amount of each scenario and institution, and each institution's limits."""
    scheme, names, prices = model.layers, result.allocation.index, binding_prices(result)
    masses = model.p[:, None] * result.densities.to_numpy()
    densities, first = np.asarray(result.budget_densities), 0
    # Under a fixed budget, a unit of cost is worth that budget's price.
    worth = 1.0 if scheme.budget is None else -result.shadow_prices["budget"]
    amounts, limits = np.zeros(masses.shape), [dict[str, float]() for _ in names]
    for k, layer in enumerate(scheme.layers):
        charges, paid = np.asarray(result.layers)[:, k], result.payouts(layer.name).to_numpy()
        nu, first = densities[:, first : first + len(layer.budgets)], first + len(layer.budgets)
        parts, shared = np.zeros(masses.shape), np.ones(len(names), dtype=bool)
        assets: list[object] = []
        for holding in scheme.holdings:
            if holding.layer == k and holding.equations is None:
                own, shared[holding.members] = holding.members, False
                assets += [] if holding.prices is None else list(holding.names)
                unit_prices = _unit_prices(layer, holding, masses, worth, prices, names)
                parts[:, own] = (masses * paid)[:, own] / unit_prices
        if k in scheme.rescues:
            parts = masses * np.maximum(model.x - np.asarray(result.injections), 0)
        elif shared.any():
            parts[:, shared] = (model.p[:, None] * (nu @ layer.layout.membership.T) * paid)[
                :, shared
            ]
        forced, totals = _forced_share(layer, worth, prices), parts.sum(axis=0)
        for i, label in enumerate(names):
            cause = f"{layer.prefix}size" if shared[i] else _binding(layer, assets, label, prices)
            if totals[i] and (shared[i] or not cause):  # else the rest is the limit's
                parts[:, i] *= (1 - forced * shared[i]) * charges[i] / totals[i]
            if not totals[i] or (forced if shared[i] else cause):
                limits[i][cause or layer.name] = charges[i] - parts[:, i].sum()
        amounts += parts
    return amounts, [{name: part for name, part in own.items() if part} for own in limits]


def _unit_prices(
    layer: Layer, holding: Holding, masses: Array, worth: float, prices: pd.Series, names: pd.Index
) -> Array:
    """Return what a unit of each member's charge costs, in the unit of the risk."""
    if holding.prices is not None:
        costs = np.full(len(holding.members), worth)
    elif not callable(layer.layout.cost):
        costs = worth * layer.layout.cost[layer.layout.group_of[holding.members]]
    else:  # the optimality conditions give the slope of a cost function
        sides = ([f"{layer.prefix}{side}[{i}]" for i in names] for side in ("lower", "upper"))
        limits = sum(prices.reindex(keys, fill_value=0).to_numpy() for keys in sides)
        costs = (masses.sum(axis=0) + limits)[holding.members]
    return np.where(costs != 0, costs, 1)


def _forced_share(layer: Layer, worth: float, prices: pd.Series) -> float:
    """Return the part of a fund's cost that its least size, and no scenario, accounts for."""
    price, cost = prices.get(f"{layer.prefix}size", 0.0), layer.layout.cost
    if price <= 0 or callable(cost) or not worth:
        return 0.0
    return min(1.0, price / (worth * cost[0]))


def _binding(layer: Layer, assets: list[object], label: object, prices: pd.Series) -> str:
    """Return the layer's limit with the largest price for an institution; empty if none binds."""
    names = [f"{kind}[{label}]" for kind in LIMITS_BY_INSTITUTION]
    names += [f"{side}[{label}, {asset}]" for side in ("lower", "upper") for asset in assets]
    names += [f"constraints[{k}]" for k in range(layer.stated)]
    own = prices[prices.index.isin([layer.prefix + name for name in names]) & (prices != 0)]
    return str(own.abs().idxmax()) if len(own) else ""
