"""Whether a transfer within a group would pay, where a constraint of the user's binds.

The constraints' slopes only suggest the transfer. The verdict rests on their values.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.model import Answer, InjectModel
from sysrisk_cvx.engines.settings import PROBE_STEPS


def charge(model: InjectModel, answer: Answer, splits: cp.Expression) -> cp.Expression | None:
    """Return the user's constraints times their prices; None if the prices do not tell all."""
    own, prices = model.layout.user_constraints(splits, len(model.p)), answer.prices.constraints
    known = {variable.id for variable in splits.variables()}
    if len(own) > len(prices) or any(v.id not in known for c in own for v in c.variables()):
        return None
    terms = (cp.sum(cp.multiply(price, own[k].expr)) for k, price in prices.items())
    return -sum(terms, cp.Constant(0.0))


def transfer_gain(model: InjectModel, answer: Answer, splits: Array, reach: float) -> float:
    """Return what transfers of up to `reach` in each state gain, at the densities and prices."""
    layout, y = model.layout, cp.Variable(splits.shape, value=splits)
    if (charged := charge(model, answer, y)) is None:
        return 0.0
    here, mass = float(charged.value), _mass_by_state(model, answer)
    worth = mass - _slopes(charged, y)

    up, down = (np.clip(room, 0, reach) for room in (layout.upper - splits, splits - layout.lower))
    move, states = np.zeros(splits.shape), np.arange(len(splits))
    for group in layout.groups:
        taker = group[
            np.where(up > PROBE_STEPS[-1] * reach, worth, -np.inf)[:, group].argmax(axis=1)
        ]
        giver = group[
            np.where(down > PROBE_STEPS[-1] * reach, worth, np.inf)[:, group].argmin(axis=1)
        ]
        amount = np.minimum(up[states, taker], down[states, giver])
        amount *= worth[states, taker] > worth[states, giver]
        move[states, taker] += amount
        move[states, giver] -= amount

    def gain(step: float) -> float:
        y.value = splits + step * move
        return step * np.sum(mass * move) - (float(charged.value) - here)

    return float(np.nanmax([0, *map(gain, PROBE_STEPS)]))


def _slopes(charged: cp.Expression, y: cp.Variable) -> Array | float:
    """Return the gradient; 0 where cvxpy has none, which only weakens the suggestion."""
    with suppress(NotImplementedError):
        if (slopes := charged.grad.get(y)) is not None:
            dense = slopes.toarray() if sparse.issparse(slopes) else slopes
            return np.resize(dense, y.shape[::-1]).T
    return 0.0


def _mass_by_state(model: InjectModel, answer: Answer) -> Array:
    """Return E[ξ; state]."""
    tables, p, states, count = answer.rows, model.p, model.states, len(model.state_weights)

    def part(x: Array, rows: slice) -> sparse.csr_array:
        weights = sparse.csr_array((p[rows], (states[rows], np.arange(len(x)))), (count, len(x)))
        return weights @ sparse.csr_array(tables(x, rows).densities)

    return sum(model.scan(part), sparse.csr_array((count, model.scenarios.shape[1]))).toarray()
