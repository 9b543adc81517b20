"""The order in which engines and solvers are tried, until the certificate passes an answer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from sysrisk_cvx.engines import conic, generation, layers, settings, trace
from sysrisk_cvx.engines.accounts import Accounts
from sysrisk_cvx.engines.certificate import Audit, audit, audit_layers, require_passed
from sysrisk_cvx.engines.cones import Solver, solvers
from sysrisk_cvx.engines.model import (
    Answer,
    FirstStage,
    InjectModel,
    Model,
    Table,
    diagnosis,
    sparing_budgets,
    structure,
)
from sysrisk_cvx.engines.recourse import is_quick
from sysrisk_cvx.errors import (
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
    UnboundedError,
)
from sysrisk_cvx.results.certificate import TOLERANCE, Certificate

T = TypeVar("T")


class Plan(NamedTuple):
    """An engine, its solver, and the least scale of an amount as a share of the largest."""

    engine: str
    solver: Solver
    least_share: float = 0.0


def solve_inject(model: InjectModel, method: str, solver: str | None) -> tuple[Answer, Audit]:
    """Return the certified answer of a first-inject model."""
    if method == "conic":
        _require_memory(model)
    first, sample = FirstStage.sampled(model)
    diagnosis.require_reachable(model, first.largest)

    def run(first: FirstStage, plan: Plan) -> tuple[Answer, Audit]:
        with trace.current().attempt(plan.engine, plan.solver.name) as engine:
            answer = find_answer(model, first, sample, plan, insist=method == "decomposition")
            engine[0] = answer.method
            checked = audit(model, answer)
            require_passed(checked.certificate)
            return answer, checked

    attempts, sparing = plans(model, method, solver), sparing_budgets(first)
    if sparing is not first:
        apart = [plan for plan in attempts if plan.engine != "conic"]
        found = _spared(apart[:1], partial(run, sparing))
        if found and sparing.affords(found[0].amounts):
            return found
    try:
        return trace.first_success(attempts, partial(run, first))
    except (trace.HopelessError, TimeLimitError):
        raise
    except NumericalError as error:
        if structure.fits_one_program(model):
            conic.refuse_conflict(model, conic.rough_frame(model, first))
        raise _not_certified(error, method) from None


def find_answer(
    model: InjectModel, first: FirstStage, sample: InjectModel, plan: Plan, insist: bool
) -> Answer:
    """Return the answer that one plan gives, before its certificate."""
    try:
        if plan.engine == "conic":
            return conic.optimise(model, conic.rough_frame(model, first), plan.solver).answer()
        if not plan.least_share and (answer := layers.solve_as_limits(model, plan.solver)):
            return answer
        first = first.fitted(first.typical, plan.least_share)
        return generation.solve(model, first, sample, plan.solver, insist)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"a matrix could not be factorised: {error}") from error


def plans(model: InjectModel, method: str, solver: str | None) -> list[Plan]:
    """Return what to try, in order."""
    whole = [Plan("conic", each) for each in solvers(solver)]
    if method == "conic":
        return whole
    pairs = zip(solvers(), settings.LEAST_SHARES, strict=False)
    apart = [Plan("decomposition", each, share) for each, share in pairs]
    if not structure.fits_one_program(model):
        return apart
    if method == "auto" and _is_tiny(model):
        return whole[:1] + apart + whole[1:]
    return apart[:2] + whole[:2] + apart[2:] + whole[2:]


def solve_layers(model: InjectModel, method: str, solver: str | None) -> Accounts:
    """Return the accounts of the certified answer of a model with layers."""
    if method == "conic":
        _require_memory(model)
    first, sample = FirstStage.sampled(model)
    first = layers.within_ranges(model, first)
    if model.layers.excess is None and not model.layers.rescues:
        diagnosis.require_reachable(model, first.largest)

    def run(first: FirstStage, plan: Plan) -> Accounts:
        with trace.current().attempt(plan.engine, plan.solver.name) as engine:
            try:
                answer = layers.solve(model, first, sample, plan.engine, plan.solver)
            except np.linalg.LinAlgError as error:
                raise NumericalError(f"a matrix could not be factorised: {error}") from error
            engine[0] = answer.method
            checked = audit_layers(model, answer)
            require_passed(checked.certificate)
            return Accounts(model, answer, checked)

    attempts, sparing = _layered_plans(model, method, solver), layers.within_means(model, first)
    if sparing is not first:
        accounts = _spared(attempts[:2], partial(run, sparing))
        if accounts and sparing.affords(accounts.answer.amounts):
            return accounts
    try:
        return trace.first_success(attempts, partial(run, first))
    except (trace.HopelessError, TimeLimitError):
        raise
    except NumericalError as error:
        raise _not_certified(error, method) from None


def _spared(attempts: list[Plan], run: Callable[[Plan], T]) -> T | None:
    """Solve with short steps for dear amounts; return None if that fails."""
    try:
        return trace.first_success(attempts, run)
    except TimeLimitError:
        raise
    except (InfeasibleError, UnboundedError, NumericalError):
        return None  # no verdict holds that was reached with steps too short


def _layered_plans(model: InjectModel, method: str, solver: str | None) -> list[Plan]:
    if method == "conic":
        return [Plan("conic", each) for each in solvers(solver)]
    cuts = [Plan("decomposition", solvers()[0])] * is_quick(model)
    programs = [Plan("generation", each) for each in solvers(solver)]
    if method == "auto" and _is_tiny(model):
        return programs[:1] + cuts + programs[1:]
    return cuts + programs


def _is_tiny(model: InjectModel) -> bool:
    """Return whether one cone program is faster than any search, and as sure."""
    exponential = any(condition.aggregation.growth_rate for condition in model.conditions)
    return bool(np.prod(model.scenarios.shape) <= settings.TINY_TABLE) and not exponential


def solved_program(model: InjectModel) -> tuple[conic.Solved, Answer]:
    """Return a certified answer together with its whole program, whose faces are of use."""
    frame = conic.rough_frame(model, FirstStage.sampled(model)[0])

    def run(solver: Solver) -> tuple[conic.Solved, Answer]:
        solved, answer = conic.optimise(model, frame, solver).settled()
        require_passed(audit(solved.model, answer).certificate)
        return solved, answer

    return trace.first_success(solvers(), run)


def certify_aggregate(model: Model, risk: float, solver: str | None) -> Certificate:
    """Return the certificate that a first-aggregate program gives to the evaluated risk."""
    _require_memory(model)

    def run(each: Solver) -> Certificate:
        with trace.current().attempt("conic", each.name):
            gap = conic.aggregate_gap(model, risk, each)
            return require_passed(Certificate(gap, 0.0, "conic", each.name))

    try:
        return trace.first_success(solvers(solver), run)
    except (trace.HopelessError, TimeLimitError):
        raise
    except NumericalError as error:
        raise _not_certified(error, "conic") from None


def _require_memory(table: Table) -> None:
    if not structure.fits_one_program(table):
        raise InputError(
            f"The table is too large for the conic engine: {structure.need(table)}. "
            "Leave out method and solver, or use method='decomposition'."
        )


def _not_certified(error: NumericalError, method: str) -> NumericalError:
    # Every other method has tried both engines already.
    other = " Leaving out method and solver would try decomposition too." * (method == "conic")
    return NumericalError(
        f"No solve could be certified to {TOLERANCE:g} ({error}). The model may be nearly "
        "infeasible, have no minimum, or have an exponent too large for these losses. Loosen the "
        f"bound or the limits, or lower the exponent.{other}"
    )
