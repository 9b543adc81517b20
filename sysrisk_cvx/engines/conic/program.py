"""A measure as one vectorised disciplined convex program."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from sysrisk_cvx.block import rows_of
from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.engines.scaling import Frame, frame_at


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
    """

    problem: cp.Problem
    variables: dict[str, cp.Expression]
    constraints: dict[str, cp.Constraint]
    _scaled: dict[str, cp.Variable]


def aggregate_program(model: Model) -> Program:
    """Return the program: minimise ρ(Λ(Z)) - bound over Z ≥ X."""
    system, p = model.aggregation.value(model.x)[model.live], model.p[model.live]
    frame = frame_at(model, np.zeros(model.x.shape[1]))
    while (finer := model.risk.refined(system, p)) is not None:
        model = replace(model, risk=finer)
    risk, parts, inner = _system_risk(model, frame, model.x[model.live])
    problem = cp.Problem(cp.Minimize(risk - model.bound), [*parts.constraints.values(), *inner])
    return Program(problem, parts.variables, parts.constraints, parts.scaled)


def inject_program(model: InjectModel, frame: Frame) -> Program:
    """Return the program: minimise the cost of the budgets subject to acceptance."""
    layout, count = model.layout, len(model.state_weights)
    y, d = cp.Variable((count, len(frame.origin)), "y"), cp.Variable(len(layout.groups), "d")
    splits = rows_of(frame.origin, count) + frame.unit * y
    budgets = frame.origin @ layout.membership + frame.unit * d
    injections = layout.table(splits, len(model.p))

    received = injections if isinstance(model.live, slice) else injections[model.live]
    risk, parts, inner = _system_risk(model, frame, model.x[model.live] - received)
    named = parts.constraints | {
        "acceptance": risk <= model.bound,
        "budget": frame.unit * (y @ layout.membership) == frame.unit * rows_of(d, count),
    }
    named |= limit_constraints(model, splits)
    problem = cp.Problem(cp.Minimize(layout.cost_form(budgets)), [*named.values(), *inner])
    variables = parts.variables | {"injections": injections, "budgets": budgets}
    return Program(problem, variables, named, parts.scaled | {"y": y, "d": d})


def limit_constraints(model: InjectModel, splits: cp.Expression) -> dict[str, cp.Constraint]:
    """Return the floors, the caps and the user's constraints, by name."""
    layout, named = model.layout, {}
    # As constraints, since bounds that are attributes of a variable have no multipliers.
    floored, capped = (np.flatnonzero(np.isfinite(side)) for side in (layout.lower, layout.upper))
    if floored.size:
        named["lower"] = splits[:, floored] >= rows_of(layout.lower[floored], splits.shape[0])
    if capped.size:
        named["upper"] = splits[:, capped] <= rows_of(layout.upper[capped], splits.shape[0])
    own = layout.user_constraints(splits, len(model.p))
    return named | {f"constraints[{k}]": constraint for k, constraint in enumerate(own)}


class _Parts(NamedTuple):
    variables: dict[str, cp.Expression]
    constraints: dict[str, cp.Constraint]
    scaled: dict[str, cp.Variable]


def _system_risk(
    model: Model, frame: Frame, losses: cp.Expression | Array
) -> tuple[cp.Expression, _Parts, list[cp.Constraint]]:
    """Return ρ(Λ(Z)) for Z ≥ losses, its named parts, and the blocks' own constraints."""
    z, ell = cp.Variable(losses.shape, "z"), cp.Variable(losses.shape[0], "l")
    sizes = frame.row_scales[model.live]
    aggregated = model.aggregation.form(z, frame.unit, sizes)
    system = cp.multiply(sizes, ell)
    rated = model.risk.form(system / frame.scale, model.p[model.live], frame.scale)
    parts = _Parts(
        {"residual": frame.unit * z, "system_loss": system},
        {
            "residual": frame.unit * z >= losses,
            "aggregation": cp.multiply(sizes, aggregated.value) <= system,
        },
        {"z": z, "l": ell},
    )
    return frame.scale * rated.value, parts, [*aggregated.constraints, *rated.constraints]
