"""Solve, polish, break ties, certify; and try again another way if the certificate fails."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import diagnosis
from sysrisk_cvx.engines.answer import Answer
from sysrisk_cvx.engines.certificate import Audit, audit, require_passed
from sysrisk_cvx.engines.cones import (
    Attempt,
    Point,
    StandardForm,
    attempts,
    polish,
    settle_dual,
    settle_primal,
)
from sysrisk_cvx.engines.conic import ties
from sysrisk_cvx.engines.conic.program import Program, aggregate_program, inject_program, limits_of
from sysrisk_cvx.engines.conic.reading import read_answer
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.engines.scaling import Frame, frame_at, rough_frame
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.results.certificate import TOLERANCE, Certificate

T = TypeVar("T")

_MOST_REFINEMENTS = 40
#: The largest error in the optimality conditions from which ties can still be told from near-ties.
_ACCURATE = 1e-7


class Solved(NamedTuple):
    """A certified answer, with the refined model, the program and the point that gave it."""

    answer: Answer
    checked: Audit
    model: InjectModel
    frame: Frame
    program: Program
    form: StandardForm
    point: Point

    @property
    def splits(self) -> cp.Variable:
        """The program's variable for the splits Y, centred and scaled by `frame`."""
        return self.program._scaled["y"]


def solve_inject(model: InjectModel, solver: str | None) -> tuple[Answer, Audit]:
    """Return the certified answer of a first-inject model."""
    return solved_program(model, solver)[:2]


def solved_program(model: InjectModel, solver: str | None = None) -> Solved:
    """Return the certified answer together with its program, whose optimal faces are of use."""
    frame = rough_frame(model)
    diagnosis.require_curvature(model, frame.origin, frame.unit)

    def run(attempt: Attempt) -> Solved:
        nonlocal model, frame
        for _ in range(_MOST_REFINEMENTS):
            program = inject_program(model, frame)
            form = StandardForm(program.problem, list(program._scaled.values()))
            point = attempt.solve(form.data)
            _explain_failure(model, frame, program, form, point)
            point, error = polish(form.data, point)
            if not error <= _ACCURATE:
                frame = _better_frame(model, frame, program, form, point)
                raise NumericalError(f"optimal only to {error:.0e}")
            point = _break_ties(model, frame, program, form, point)
            answer = read_answer(model, frame, program, form, point, attempt.solver)
            finer = refined_model(model, answer.rows(model.x, slice(None)).injections)
            if finer is None:
                break
            model = finer
        checked = audit(model, answer)
        require_passed(checked.certificate)
        return Solved(answer, checked, model, frame, program, form, point)

    try:
        return _first_success(run, solver)
    except NumericalError:
        _refuse_conflict(model, frame)
        raise


def certify_aggregate(model: Model, risk: float, solver: str | None) -> Certificate:
    """Solve a first-aggregate program, and compare its dual value with the evaluated risk."""
    program, frame = aggregate_program(model), frame_at([model], np.zeros(model.x.shape[1]))
    form = StandardForm(program.problem, list(program._scaled.values()))

    def run(attempt: Attempt) -> Certificate:
        value, doubt = form.dual_value(polish(form.data, attempt.solve(form.data))[0])
        gap = (abs(risk - value) + doubt) / max(abs(risk), frame.scales[0])
        return require_passed(Certificate(gap, 0.0, "conic", attempt.solver))

    return _first_success(run, solver)


def _first_success(run: Callable[[Attempt], T], solver: str | None) -> T:
    failures = []
    for attempt in attempts(solver):
        try:
            return run(attempt)
        except NumericalError as error:
            failures.append(f"{attempt.solver}: {error}")
    raise NumericalError(
        f"No solve could be certified to {TOLERANCE:g} ({'; '.join(failures)}). The model may be "
        "nearly infeasible, have no minimum, or have an exponent too large for these losses. "
        "Loosen the bound or the limits, lower the exponent, or try method='decomposition'."
    )


def refined_model(model: InjectModel, injections: Array) -> InjectModel | None:
    """Return the model with forms of ρ that are closer at this solution; None if all are exact."""
    residual, p = (model.x - injections)[model.live], model.p[model.live]
    finer = [c.risk.refined(c.aggregation.value(residual), p) for c in model.conditions]
    if all(risk is None for risk in finer):
        return None
    pairs = zip(model.conditions, finer, strict=True)
    return replace(model, conditions=tuple(replace(c, risk=risk or c.risk) for c, risk in pairs))


def _break_ties(
    model: InjectModel, frame: Frame, program: Program, form: StandardForm, point: Point
) -> Point:
    spread = len(model.p)
    primal = ties.injection_targets(model, frame, program, form)
    dual = ties.multiplier_targets(model, program, form)
    x = settle_primal(form.data, point, primal, spread).x if primal else point.x
    return Point(x, settle_dual(form.data, point, dual, spread).z)


def _explain_failure(
    model: InjectModel, frame: Frame, program: Program, form: StandardForm, point: Point
) -> None:
    if point.status == "unbounded":
        budgets, splits = (form.value_of(point, program._scaled[name]) for name in "dy")
        moves = np.isfinite(splits).all() and budgets.any()

        def excess(trial: Array) -> float:
            return max(c.value(model.x - trial[model.states]) - c.bound for c in model.conditions)

        origin = np.broadcast_to(frame.origin, splits.shape)
        if moves and diagnosis.recedes(excess, origin, splits, model.layout.upper, frame.unit):
            raise diagnosis.unbounded(model, budgets)
    if point.status == "infeasible":
        _refuse_conflict(model, frame)
    if point.status in ("infeasible", "unbounded"):
        raise NumericalError(f"wrongly found {point.status}")


def _refuse_conflict(model: InjectModel, frame: Frame) -> None:
    """Raise if the user's constraints, or the domain of their cost, leave no solution."""
    if model.layout.constraints or callable(model.layout.cost):
        program = inject_program(model, frame)
        limits, scaled = limits_of(program.constraints), list(program._scaled.values())
        scales = {c.name: size for c, size in zip(model.conditions, frame.scales, strict=True)}
        if error := diagnosis.conflict(program.problem, limits, scaled, scales):
            raise error from None


def _better_frame(
    model: InjectModel, frame: Frame, program: Program, form: StandardForm, point: Point
) -> Frame:
    """Return the frame around an inaccurate point, if that point is at least acceptable-looking."""
    splits = frame.origin + frame.unit * form.value_of(point, program._scaled["y"])
    injections = splits[model.states]
    excess = [c.value(model.x - injections) - c.bound for c in model.conditions]
    near = np.abs(splits - frame.origin).max() < 1e7 * frame.unit  # or the solver has diverged
    if near and abs(np.max(excess / frame.scales)) < 1:
        return frame_at(model.conditions, injections)
    return frame
