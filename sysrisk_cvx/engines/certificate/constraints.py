"""Whether the prices of floors, caps and the user's constraints are right where one of these binds.

With m the mass of ξ in each state, no move of the splits, the budgets or the limits may gain

    m · Δy - Δcost + Σ_i price_i Δlimit_i - Σ_k μ_k g_k(y + Δy).

A slope of the priced constraints usually proves that, since it leaves a multiplier for each floor
and cap. At a kink, or with variables of their own, a program finds the largest gain instead.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.allocation.rowwise import row_form
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines.certificate.lagrangian import priced_gain
from sysrisk_cvx.engines.cones.broadcasts import Rewriter
from sysrisk_cvx.engines.model import Answer, InjectModel


def constrained_error(
    model: InjectModel,
    answer: Answer,
    splits: Array,
    reach: float,
    of_cost: Callable[[Array], float],
    negligible: float,
) -> float:
    """Return the error in money; `of_cost` gives that of each institution's worth of capital."""
    mass, budget_mass = _masses(model, answer)
    error = _by_slopes(model, answer, splits, mass, budget_mass, reach, of_cost)
    return (
        error
        if error <= negligible
        else min(error, _by_program(model, answer, splits, mass, reach))
    )


def _by_slopes(
    model: InjectModel,
    answer: Answer,
    splits: Array,
    mass: Array,
    budget_mass: Array,
    reach: float,
    of_cost: Callable[[Array], float],
) -> float:
    layout, prices, y = model.layout, answer.prices, cp.Variable(splits.shape, value=splits)
    own = layout.user_constraints(y, len(model.p))
    if len(own) > len(prices.constraints) or any(v is not y for c in own for v in c.variables()):
        return np.inf
    error, charged, worth = 0.0, cp.Constant(0.0), mass
    for k, price in prices.constraints.items():
        if (form := row_form(own[k].expr, y)) is not None:  # far quicker than cvxpy's slopes
            worth = worth + np.reshape(price, (len(splits), -1)) @ form.matrix.T
        else:
            charged -= cp.sum(cp.multiply(price, own[k].expr))
        error += np.abs(price * own[k].expr.value).sum()
        if isinstance(own[k], cp.constraints.Inequality):
            error += reach * np.maximum(price, 0).sum()
    worth = worth - _slopes(charged, y)
    total = worth.sum(axis=0) + prices.lower + prices.upper

    # Only the sum over the states counts for an institution that has its budget to itself.
    beyond = np.where(layout.shares_budget, worth - total * budget_mass[:, layout.group_of], 0)
    net = np.where(layout.shares_budget, 0, prices.lower + prices.upper)
    for side, limit, price in ((-1, layout.lower, prices.lower), (1, layout.upper, prices.upper)):
        slack = np.clip(side * (limit - splits), 0, reach)
        multipliers = np.maximum(side * beyond, 0)
        error += np.sum(multipliers * slack) + np.abs(price * slack[0])[net != 0].sum()
        unexplained = np.abs(multipliers.sum(axis=0) + side * price)
        error += reach * unexplained[layout.shares_budget & (layout.lower < layout.upper)].sum()
    return float(np.nan_to_num(error + of_cost(total), nan=np.inf))


def _by_program(
    model: InjectModel, answer: Answer, splits: Array, mass: Array, reach: float
) -> float:
    layout, prices, (count, width) = model.layout, answer.prices, splits.shape
    ends = np.cumsum([splits.size, width, width])

    def constraints(v: cp.Expression) -> list[cp.Constraint]:
        y = cp.reshape(v[: ends[0]], splits.shape, order="C")
        found = layout.user_constraints(y, len(model.p))
        found.append(y @ layout.membership - rows_of(v[ends[2] :], count) == 0)
        for side, limit, first in ((-1, layout.lower, ends[0]), (1, layout.upper, ends[1])):
            if (at := np.flatnonzero(np.isfinite(limit))).size:
                found.append(side * (y[:, at] - rows_of(limit[at] + v[first + at], count)) <= 0)
        return found

    def cost(v: cp.Expression) -> cp.Expression:
        return layout.cost_form(v[ends[2] :])

    point = np.concatenate([splits.ravel(), np.zeros(2 * width), answer.budgets])
    slope = np.concatenate([mass.ravel(), prices.lower, prices.upper, 0 * answer.budgets])
    return priced_gain(point, slope, reach, constraints, prices.constraints, cost)


def _slopes(charged: cp.Expression, y: cp.Variable) -> Array | float:
    """Return a subgradient; NaN where cvxpy has none."""
    rewrite, slopes = Rewriter(), defaultdict[int, Any](float)

    def add(term: cp.Expression) -> None:
        for variable, own in term.grad.items():
            dense = own.toarray() if sparse.issparse(own) else np.nan if own is None else own
            slopes[variable.id] += np.resize(dense, variable.shape[::-1]).T

    charged = rewrite(charged)
    for variable, total in rewrite.defined:
        variable.value = total.value
    with suppress(NotImplementedError):
        add(charged)
        for variable, total in reversed(rewrite.defined):  # the chain rule
            add(cp.sum(cp.multiply(slopes[variable.id], total)))
        return slopes[y.id]
    return np.nan


def _masses(model: InjectModel, answer: Answer) -> list[Array]:
    """Return E[ξ; state] and E[ν; state]."""
    tables, p, states, count = answer.rows, model.p, model.states, len(model.state_weights)

    if model.layout.states is None:
        return [p[:, None] * table for table in tables(model.x, slice(0, len(p)))[1:]]

    def part(x: Array, rows: slice) -> sparse.csr_array:
        weights = sparse.csr_array((p[rows], (states[rows], np.arange(len(x)))), (count, len(x)))
        return weights @ sparse.csr_array(np.hstack(tables(x, rows)[1:]))

    first, *others = model.scan(part)
    return np.split(sum(others, first).toarray(), [model.scenarios.shape[1]], axis=1)
