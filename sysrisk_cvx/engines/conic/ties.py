"""The tie rule: which of many optimal injections and multipliers a result reports."""

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.allocation.split import water_fill
from sysrisk_cvx.engines.cones import StandardForm, Target
from sysrisk_cvx.engines.conic.program import Program, limits_of
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.engines.scaling import Frame

LIGHT = 1e-4  # of the heaviest state; a lighter one barely shows in a sum over all of them
_RARE = 1e-6  # likewise; a density there would drown out all others


def injection_targets(
    model: InjectModel, frame: Frame, program: Program, form: StandardForm
) -> list[Target]:
    """Return the least E‖X - Y‖², with a second round for states of negligible probability."""
    layout = model.layout
    if len(layout.groups) == 1 and not callable(layout.cost) and _split_is_known(model):
        return []
    columns = form.columns(program._scaled["y"])
    goal = (model.state_losses - frame.origin) / frame.unit
    weights = np.broadcast_to(model.state_weights[:, None], columns.shape)
    heavy = weights > LIGHT * weights.max()
    targets = [Target(columns.ravel(), goal.ravel(), weights.ravel(), heavy.ravel())]
    if not heavy.all() and not _split_is_known(model):
        light = weights[~heavy] / (weights[~heavy].max() or 1)
        targets.append(Target(columns[~heavy], goal[~heavy], np.maximum(light, LIGHT)))
    return targets


def multiplier_targets(model: InjectModel, program: Program, form: StandardForm) -> list[Target]:
    """Return the least E‖ν‖², then the least E‖ξ‖², then the least prices.

    An even density has the least norm, so scenarios that tie share alike wherever they can.
    """
    layout, named = model.layout, program.constraints
    pooled = layout.sizes > 1
    alone = ~pooled[layout.group_of]
    budget, residual = form.rows(named["budget"]), form.rows(named["residual"])
    by_state = np.broadcast_to(model.state_weights[:, None], budget.shape)
    by_row = np.broadcast_to(model.p[model.live][:, None], residual.shape)
    limits = limits_of(named).values()
    prices = np.concatenate([form.rows(c).ravel() for c in limits if has_price(c)])
    return [
        *_least_density(
            np.append(budget[:, pooled], residual[:, alone]),
            np.append(by_state[:, pooled], by_row[:, alone]),
        ),
        *_least_density(residual[:, ~alone].ravel(), by_row[:, ~alone].ravel()),
        Target(prices, 0.0, np.ones(len(prices))),
    ]


def has_price(constraint: cp.Constraint) -> bool:
    """Return whether a constraint is an equation or an inequality, with a side to move."""
    return isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)


def exact_splits(
    model: InjectModel, budgets: Array, splits: Array, prices: Array
) -> tuple[Array, bool]:
    """Replace the solver's splits where a formula gives them, and tell whether it gave all.

    A solver cannot resolve a scenario whose weight in the optimum is 1e-15; a formula can.
    """
    layout = model.layout
    if layout.deterministic:
        return budgets[layout.group_of][None, :], True
    if layout.states is not None or layout.constraints is not None:
        return np.clip(splits, layout.lower, layout.upper), False
    splits, nearest = np.clip(splits, layout.lower, layout.upper), model.nearest_splits(budgets)
    first, *others = model.conditions
    complete = True
    pressed = not others and prices[0] < 0 and first.risk.strictly_increasing
    for budget, group in zip(budgets, layout.groups, strict=True):
        if model.symmetric(group):
            splits[:, group] = nearest[:, group]
        elif pressed and (line := first.aggregation.balance(group)) is not None:
            limits = layout.lower[group], layout.upper[group]
            wanted = model.x[:, group] - line.offset
            splits[:, group] = water_fill(wanted, budget, *limits, line.rate)[0]
        else:
            complete = False
    return np.where(model.p[:, None] > 0, splits, nearest), complete


def _split_is_known(model: InjectModel) -> bool:
    layout = model.layout
    free = layout.states is None and layout.constraints is None
    return free and model.symmetric_groups


def _least_density(rows: Indices, p: Array) -> list[Target]:
    """Return the least Σ multiplier² / p. Where p is all but 0, those terms come first."""
    rare = p < _RARE * p.max(initial=0)
    stages = (rows[rare], np.ones(rare.sum())), (rows[~rare], 1 / p[~rare])
    return [Target(entries, 0.0, weights) for entries, weights in stages if entries.size]
