"""Shorter steps for amounts that are too dear to be bought in earnest.

A layer may cost a million times as much as the others, as a penalty or a last resort. If it is not
used, a step of it would still set the scale of the cost, and all that is spent would be rounding
beside it. So a step costs at most a few times the larger of the bill and the cheapest layer's step.
"""

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.scheme import Scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model.first_stage import FirstStage


def affordable(scheme: Scheme, amounts: Array, steps: Array, unit: float) -> Array:
    """Return the longest step that each amount may have, given what is spent at `amounts`."""
    paying = scheme.paying(unit)
    paying = np.where(paying > 0, paying, steps)  # a relief pays nobody
    lower, bill = scheme.first_stage.lower, _bill(scheme, amounts)
    return _longest_steps(np.abs(scheme.prices), paying, steps, lower, bill)


def sparing_budgets(first: FirstStage) -> FirstStage:
    """Return the first stage of a plain set with short steps for its dear budgets, or itself."""
    layout = first.layout
    if callable(layout.cost):
        return first
    prices = layout.cost if first.pooled else np.tile(layout.cost[layout.group_of], first.count)
    longest = _longest_steps(prices, first.unit, first.scales, first.lower, bill=0.0)
    dear = first.scales > settings.OUTGROWN * longest
    return first.shortened(np.where(dear, longest, np.inf)) if dear.any() else first


def _longest_steps(
    prices: Array, paying: Array | float, steps: Array, lower: Array, bill: float
) -> Array:
    """Apply the rule to amounts of which it takes `paying` to pay out one unit of loss."""
    cheapest = (prices * paying).min(initial=np.inf, where=prices > 0)
    outlay = np.maximum(bill, cheapest * np.maximum(steps / paying, 1))
    # Without a floor, a dear amount is worth selling.
    limited = (prices > 0) & np.isfinite(lower)
    return np.divide(settings.DEAR * outlay, prices, np.full(len(prices), np.inf), where=limited)


def _bill(scheme: Scheme, amounts: Array) -> float:
    """Return the gross cost of the amounts, or what else the objective could spend on layers."""
    spent = float(np.abs(scheme.prices) @ np.abs(amounts))
    if scheme.budget is not None:
        return max(spent, abs(scheme.budget))
    return spent if scheme.excess is None else spent + abs(amounts[scheme.excess])
