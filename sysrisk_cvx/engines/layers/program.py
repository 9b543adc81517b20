"""A model with layers as one disciplined convex program, in v = (amounts d, payouts y).

minimise cost(d)  subject to  Z ≥ X - totals @ v                    (p ξ)
                              the rows of the `Statement`           (p ν, and the limits' prices)
                              L ≥ Λ(Z),  ρ(L - reliefs) ≤ bound     (λ)
                              the first stage's limits, and the user's constraints on pools

The user's constraints get a copy of their layer's payouts, so that the multiplier of the copy
tells what they take of each unit.
"""

from dataclasses import dataclass
from itertools import chain

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.aggregation.base import SparseForm
from sysrisk_cvx.allocation.scheme import Statement, share_out
from sysrisk_cvx.block import Form
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.conic.program import Program, system_risks
from sysrisk_cvx.engines.layers.part import Part
from sysrisk_cvx.engines.model import FirstStage, Frame, InjectModel, frame_at
from sysrisk_cvx.engines.recourse import acceptable_point, cheap_injections


@dataclass(frozen=True, eq=False)
class Stated:
    """A program with its `statement`. The scaled `variable` gives v = origin + sizes · variable.

    `first_stage` and `own` are the first stage's constraints and, by layer, the user's on pools.
    """

    program: Program
    statement: Statement
    frame: Frame
    variable: cp.Variable
    origin: Array
    sizes: Array
    first_stage: list[cp.Constraint]
    own: dict[int, list[cp.Constraint]]

    @property
    def limits(self) -> list[cp.Constraint]:
        """The floors and caps of the amounts, the first stage's constraints, and the `own` ones."""
        named = self.program.constraints
        sides = [named[side] for side in ("lower", "upper") if side in named]
        return [*sides, *self.first_stage, *chain(*self.own.values())]


def whole_program(model: InjectModel) -> Program:
    """Return the program on all scenarios."""
    with np.errstate(all="ignore"):
        first, awake = FirstStage.sampled(model)[0], np.ones(len(model.p), dtype=bool)
        return stated(Part(model, first, awake, model.p, True), first, None, sparse=False).program


def stated(
    part: Part, first: FirstStage, start: Array | None, sparse: bool = True, rise: bool = False
) -> Stated:
    """Return the program around a point that is about acceptable.

    With `rise`, it finds how far the bounds must rise, in scales, to be met at any cost.
    """
    model, paid, scheme = part.model, part.paid, part.paid.layers
    point = acceptable_point(model, first, start)
    frame = frame_at(model.relieved(point).conditions, cheap_injections(model, first, point))
    awake = paid.p if part.all_paid else paid.p * part.awake[part.rows]
    most = _most_left(paid, frame) if sparse else None
    statement = Statement(scheme, paid.x, awake, not part.all_paid, _idle(paid, most))
    origin = _origin(statement, paid, first, point)
    sizes = _sizes(statement, first.fitted(point), frame.unit)
    variable = cp.Variable(statement.size, "v")
    v = origin + cp.multiply(sizes, variable)
    d = v[: scheme.size]

    rated = part.rows if part.all_paid else np.arange(len(model.p))
    totals = statement.totals[(rated[:, None] * scheme.width + np.arange(scheme.width)).ravel()]
    losses = model.x - cp.reshape(totals @ v, model.x.shape, order="C")
    relief = cp.sum(d[scheme.reliefs]) if scheme.reliefs.size else None
    smaller = None if most is None else _sparse_form(model, most[rated])
    risks, parts, inner = system_risks(model.conditions, frame, losses, smaller, relief)
    objective, lifts = model.layout.cost_form(d), [0.0] * len(risks)
    scaled = parts.scaled | {"v": variable}
    if rise:
        objective = scaled["rise"] = cp.Variable()
        lifts, inner = [scale * objective for scale in frame.scales], [*inner, objective >= -1]
    conditions = zip(model.conditions, risks, lifts, strict=True)
    named = parts.constraints | {c.name: risk <= c.bound + lift for c, risk, lift in conditions}

    rows, bounds, equal = statement.rows, statement.bounds, statement.equal
    if equal.any():
        named["spending"] = rows[equal] @ v == bounds[equal]
    if not equal.all():
        named["payouts"] = rows[~equal] @ v <= bounds[~equal]
    layout = model.layout
    floored, capped = (np.flatnonzero(np.isfinite(side)) for side in (layout.lower, layout.upper))
    if floored.size:
        named["lower"] = d[floored] >= layout.lower[floored]
    if capped.size:
        named["upper"] = d[capped] <= layout.upper[capped]
    first_stage = layout.user_constraints(cp.reshape(d, (1, scheme.size), order="C"), 1)
    named |= {f"amounts[{k}]": constraint for k, constraint in enumerate(first_stage)}

    own = {}
    for k in scheme.constrained if part.all_paid else ():
        layer, copy = scheme.layers[k], cp.Variable(paid.x.shape)
        scaled[f"copy[{k}]"] = copy
        named[f"copy[{k}]"] = statement.paid_by(k) @ v - frame.unit * cp.vec(copy, order="C") == 0
        own[k] = layer.layout.user_constraints(frame.unit * copy, len(paid.p))
        named |= {f"{layer.prefix}constraints[{j}]": each for j, each in enumerate(own[k])}

    problem = cp.Problem(cp.Minimize(objective), [*named.values(), *inner])
    variables = parts.variables | {
        "injections": cp.reshape(statement.totals @ v, paid.x.shape, order="C"),
        "budgets": d[np.concatenate([layer.budgets for layer in scheme.layers])],
    }
    program = Program(problem, variables, named, scaled, parts.stated)
    return Stated(program, statement, frame, variable, origin, sizes, first_stage, own)


def _sizes(statement: Statement, first: FirstStage, unit: float) -> Array:
    """Return the size of each entry of v. A fund's payouts are no larger than its budget's step."""
    scheme, sizes = statement.scheme, np.full(statement.size, unit)
    sizes[: scheme.size] = np.minimum(np.maximum(first.scales, scheme.paying(unit)), first.longest)
    for pool, entries in zip(scheme.pools, statement.entries, strict=True):
        if pool.keeps:
            sizes[entries[entries >= 0]] = min(unit, sizes[pool.budget])
    return sizes


def _origin(statement: Statement, paid: InjectModel, first: FirstStage, point: Array) -> Array:
    """Return v at a point, with cheap payouts; they matter where losses are far from 0."""
    scheme, origin = paid.layers, np.append(point, np.zeros(statement.size - len(point)))
    totals = cheap_injections(paid, first, point) - scheme.fixed(point)
    payouts = share_out(scheme.pools, scheme.rooms(paid.x, point), point, totals)
    for entries, table in zip(statement.entries, payouts or (), strict=False):
        origin[entries[entries >= 0]] = table[entries >= 0]
    return origin


def _most_left(model: InjectModel, frame: Frame) -> Array | None:
    """Return a little more than the losses that the least payouts leave, if those have a floor."""
    scheme = model.layers
    if len(model.conditions) > 1 or any(each.prices is not None for each in scheme.holdings):
        return None
    floors = [pool.room(model.x).lower for pool in scheme.pools]
    least = scheme.paid(len(model.p), model.layout.lower, floors)
    return model.x - least + settings.SCREEN_HAIR * frame.unit if np.isfinite(least).all() else None


def _idle(model: InjectModel, most: Array | None) -> Mask | None:
    """Return the entries where a fund would add to a gain that Λ ignores."""
    aggregation = model.conditions[0].aggregation
    if most is None or model.layers.constrained:
        return None
    if (cover := aggregation.cover()) is not None:
        return most < np.minimum(cover.threshold, 0)
    if (hinges := aggregation.hinges()) is None or hinges.base.any():
        return None
    return most < hinges.kinks.min(axis=0, initial=0)


def _sparse_form(model: InjectModel, most: Array) -> SparseForm | None:
    """Return Λ without the entries that do not matter even at the `most` loss."""
    aggregation = model.conditions[0].aggregation
    hinges, found = aggregation.hinges(), aggregation._sparse_form(most)
    if found is None and hinges is not None and not hinges.base.any():
        lowest = hinges.kinks.min(axis=0, initial=np.inf)
        entries = most > lowest
        rows, columns = np.nonzero(entries)

        def form(z: cp.Expression, unit: float, scale: Array) -> Form:
            places, shape, terms = (rows, np.arange(len(rows))), (len(most), len(rows)), []
            for kinks, jumps in zip(hinges.kinks, hinges.jumps, strict=True):
                beyond = z - kinks[columns] / unit
                beyond = beyond if np.array_equal(kinks, lowest) else cp.pos(beyond)
                weights = csr_array((unit * jumps[columns] / scale[rows], places), shape)
                terms.append(weights @ beyond)
            return Form(sum(terms), [z >= lowest[columns] / unit])

        found = SparseForm(entries, form)
    return found if found and found.entries.any() else None
