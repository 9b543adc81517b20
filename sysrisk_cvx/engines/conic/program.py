"""A measure as one vectorised disciplined convex program: the extensive form of the two stages.

minimise cost(d)  subject to  Z ≥ X - Y            (p ξ)
Σ_{i in g} Y_i = d_g (p ν)
L ≥ Λ(Z),  ρ(L) ≤ bound  (λ)
the floors, the caps and the user's constraints on Y
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.aggregation.base import SparseForm
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import Frame, InjectModel, Model, frame_at, in_own_units


@dataclass(frozen=True, eq=False)
class Program:
    """The convex program of a measure, to read or to extend.

    The objective, the entries of `variables` and the named constraints are in the unit of the
    losses; the cvxpy variables beneath them are centred and scaled. Solving `problem` yourself
    gives the risk, but neither the tie rule nor the certificate.

    Attributes
    ----------
    problem : cvxpy.Problem
        Its optimal value is the risk.
    variables : dict of str to cvxpy.Expression
        ``"residual"`` Z and ``"system_loss"`` L, for the scenarios of positive probability; for a
        first-inject measure also ``"injections"`` Y, for all scenarios, and ``"budgets"``.
    constraints : dict of str to cvxpy.Constraint
        ``"residual"``, Z ≥ X - Y, whose multiplier is p ξ; ``"aggregation"``, L ≥ Λ(Z); and for a
        first-inject measure ``"acceptance"``, ``"budget"`` (a row for each distinct split; its
        multiplier is p ν), ``"lower"``, ``"upper"`` and ``"constraints[k]"`` where they exist.
        With several conditions, ``"acceptance"``, ``"aggregation"`` and ``"system_loss"`` each
        carry the condition's name, as in ``"acceptance[0]"``.
    """

    problem: cp.Problem
    variables: dict[str, cp.Expression]
    constraints: dict[str, cp.Constraint]
    _scaled: dict[str, cp.Variable]
    _stated: Mask  # the entries of Z that the program has


def limits_of(named: dict[str, cp.Constraint]) -> dict[str, cp.Constraint]:
    """Return the constraints that the user has set, without those that only define variables."""
    structural = ("residual", "aggregation", "budget", "defining")
    return {name: c for name, c in named.items() if not name.startswith(structural)}


def aggregate_program(model: Model) -> Program:
    """Return the program: minimise ρ(Λ(Z)) - bound over Z ≥ X."""
    system, p = model.aggregation.value(model.x)[model.live], model.p[model.live]
    frame = frame_at([model], np.zeros(model.x.shape[1]))
    while (finer := model.risk.refined(system, p)) is not None:
        model = replace(model, risk=finer)
    (risk,), parts, inner = system_risks([model], frame, model.x[model.live])
    problem = cp.Problem(cp.Minimize(risk - model.bound), [*parts.constraints.values(), *inner])
    return Program(problem, parts.variables, parts.constraints, parts.scaled, parts.stated)


def inject_program(model: InjectModel, frame: Frame, sparse: bool = False) -> Program:
    """Return the program: minimise the cost of the budgets subject to acceptance.

    A `sparse` one leaves out the entries of Z that do not matter even without any injection.
    """
    layout, count = model.layout, len(model.state_weights)
    y, d = cp.Variable((count, len(frame.origin)), "y"), cp.Variable(len(layout.groups), "d")
    splits = rows_of(frame.origin, count) + frame.unit * y
    budgets = frame.origin @ layout.membership + frame.unit * d
    injections = layout.table(splits, len(model.p))

    received = injections if isinstance(model.live, slice) else injections[model.live]
    smaller = _sparse_form(model, frame) if sparse else None
    losses = model.x[model.live] - received
    risks, parts, inner = system_risks(model.conditions, frame, losses, smaller)
    named = parts.constraints | {
        **{c.name: risk <= c.bound for c, risk in zip(model.conditions, risks, strict=True)},
        "budget": frame.unit * (y @ layout.membership) == frame.unit * rows_of(d, count),
    }
    named |= _limit_constraints(model, splits)
    problem = cp.Problem(cp.Minimize(layout.cost_form(budgets)), [*named.values(), *inner])
    variables = parts.variables | {"injections": injections, "budgets": budgets}
    return Program(problem, variables, named, parts.scaled | {"y": y, "d": d}, parts.stated)


def _limit_constraints(model: InjectModel, splits: cp.Expression) -> dict[str, cp.Constraint]:
    """Return the floors, the caps and the user's constraints, by name."""
    layout, named = model.layout, {}
    # As constraints, since bounds that are attributes of a variable have no multipliers.
    floored, capped = (np.flatnonzero(np.isfinite(side)) for side in (layout.lower, layout.upper))
    if floored.size:
        named["lower"] = splits[:, floored] >= rows_of(layout.lower[floored], splits.shape[0])
    if capped.size:
        named["upper"] = splits[:, capped] <= rows_of(layout.upper[capped], splits.shape[0])
    own = layout.user_constraints(splits, len(model.p))
    stated = len(own) if layout.stated is None else layout.stated
    kinds = ["constraints"] * stated + ["defining"] * (len(own) - stated)
    return named | {f"{kind}[{k}]": own[k] for k, kind in enumerate(kinds)}


class _Parts(NamedTuple):
    variables: dict[str, cp.Expression]
    constraints: dict[str, cp.Constraint]
    scaled: dict[str, cp.Variable]
    stated: Mask


def _sparse_form(model: InjectModel, frame: Frame) -> SparseForm | None:
    if len(model.conditions) > 1 or not np.isfinite(model.layout.lower).all():
        return None
    most = model.x[model.live] - model.layout.lower + settings.SCREEN_HAIR * frame.unit
    found = model.conditions[0].live_aggregation._sparse_form(most)
    return found if found and found.entries.any() else None


def system_risks(
    conditions: Sequence[Model],
    frame: Frame,
    losses: cp.Expression | Array,
    smaller: SparseForm | None = None,
    relief: cp.Expression | None = None,
) -> tuple[list[cp.Expression], _Parts, list[cp.Constraint]]:
    """Return each ρ(Λ(Z) - relief) for Z ≥ losses, the named parts, and the blocks' own rows."""
    stated = np.ones(losses.shape, dtype=bool) if smaller is None else smaller.entries
    if smaller:
        losses = cp.vec(losses, order="C")[np.flatnonzero(stated)]
    own = cp.Variable(losses.shape, "z")
    z = in_own_units(own, [model.aggregation for model in conditions], frame.unit)
    parts = _Parts(
        {"residual": frame.unit * z}, {"residual": frame.unit * z >= losses}, {"z": own}, stated
    )
    risks, inner = [], []
    for model, scale, row_scales in zip(conditions, frame.scales, frame.row_scales, strict=True):
        suffix, sizes = model.name.removeprefix("acceptance"), row_scales[model.live]
        ell = parts.scaled["l" + suffix] = cp.Variable(len(stated), "l" + suffix)
        system = parts.variables["system_loss" + suffix] = cp.multiply(sizes, ell)
        aggregated = (smaller or model.live_aggregation).form(z, frame.unit, sizes)
        parts.constraints["aggregation" + suffix] = cp.multiply(sizes, aggregated.value) <= system
        left = system if relief is None else system - relief
        rated = model.risk.form(left / scale, model.p[model.live], scale)
        if model.risk.piecewise_linear:
            # Its variables are thresholds of the scaled loss. Left to take their size from the
            # terms beside them, they would shrink with a small weight on the mean.
            given = {each.id for each in left.variables()}
            thresholds = (each for each in rated.value.variables() if each.id not in given)
            parts.scaled.update({f"t{k}{suffix}": each for k, each in enumerate(thresholds)})
        risks.append(scale * rated.value)
        inner += [*aggregated.constraints, *rated.constraints]
    return risks, parts, inner
