"""Calls to the solvers, and the order in which they are tried."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util import checks
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point
from sysrisk_cvx.engines.cones.interior import interior_point
from sysrisk_cvx.errors import InputError, NumericalError

_CLARABEL_STATUS = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}
_TIME_LIMIT_OPTIONS = {"SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}


class Solver(NamedTuple):
    """A solver with one choice of settings."""

    name: str
    options: Mapping[str, Any]
    requested: bool = False

    def solve(self, data: ConeData) -> Point:
        """Solve; a point that is not "solved" may still be a good start for polishing."""
        if self.name != "CLARABEL":
            return _cvxpy_solve(data, self)
        if not (self.options or self.requested) and (point := interior_point(data)):
            return point
        if self.options or data.cones or data.P.nnz or len(data.b) < settings.LARGE_PROGRAM:
            return clarabel_solve(data, self.options)
        # The scenarios share a cost of 1, so each multiplier would be tiny beside the solver's
        # regularisation. A larger cost saves iterations, and often the polishing.
        factor = max(1.0, len(data.b) / settings.ROWS_A_UNIT_COST / max(1.0, np.abs(data.c).sum()))
        return solve_at_cost(data, factor)


def solvers(requested: str | None = None) -> list[Solver]:
    """Return the retry chain: the solver asked for, other settings, then other solvers."""
    names = list(settings.SOLVER_OPTIONS)
    if requested is not None:
        installed = cp.installed_solvers()
        if not isinstance(requested, str) or requested.upper() not in installed:
            raise InputError(
                f"solver {checks.show(requested)} is not installed. "
                + checks.suggestion(requested, installed)
            )
        names = list(dict.fromkeys([requested.upper(), *names]))
    return [
        Solver(name, options, requested is not None and name == names[0])
        for name in names
        for options in settings.SOLVER_OPTIONS.get(name, [{}])
    ]


def clarabel_solve(data: ConeData, options: Mapping[str, Any] | None = None) -> Point:
    """Solve with a new Clarabel solver, as accurately as it can."""
    chosen = clarabel.DefaultSettings()
    chosen.verbose = False
    chosen.direct_solve_method = "qdldl"
    chosen.time_limit = trace.current().time_left()
    chosen.iterative_refinement_enable = bool(options) or len(data.b) < settings.LARGE_PROGRAM
    if data.cones and len(data.b) >= settings.LARGE_PROGRAM:
        chosen.max_step_fraction = settings.CURVED_STEP
    for name, value in {**settings.CLARABEL_TOLERANCES, **(options or {})}.items():
        setattr(chosen, name, value)
    cones = [clarabel.ZeroConeT(data.zero), clarabel.NonnegativeConeT(data.nonnegative)]
    cones += [_clarabel_cone(cone) for cone in data.cones]
    upper = sparse.triu(data.P, format="csc") if data.P.nnz else sparse.csc_array(data.P.shape)
    solution = clarabel.DefaultSolver(upper, data.c, data.A.tocsc(), data.b, cones, chosen).solve()
    trace.current().time_left()
    status = _CLARABEL_STATUS.get(str(solution.status), "failed")
    return Point(np.array(solution.x), np.array(solution.z), status)


def solve_at_cost(data: ConeData, factor: float, options: Mapping[str, Any] | None = None) -> Point:
    """Solve with the cost times a factor, and return the multipliers of the cost as given."""
    point = clarabel_solve(replace(data, P=factor * data.P, c=factor * data.c), options)
    return point._replace(z=point.z / factor)


def _clarabel_cone(cone: Cone) -> Any:
    match cone.kind:
        case "exp":
            return clarabel.ExponentialConeT()
        case "soc":
            return clarabel.SecondOrderConeT(cone.size)
        case "psd":
            return clarabel.PSDTriangleConeT(cone.parameter)
        case "power":
            return clarabel.PowerConeT(cone.parameter)
    return clarabel.GenPowerConeT(cone.parameter, 1)


def _cvxpy_solve(data: ConeData, solver: Solver) -> Point:
    """Hand the scaled data back to cvxpy, which knows how to call every other solver."""
    x = cp.Variable(len(data.c))
    rows, memberships = as_constraints(data, x)
    objective = data.c @ x + (cp.quad_form(x, data.P, assume_PSD=True) / 2 if data.P.nnz else 0)
    problem = cp.Problem(cp.Minimize(objective), rows + memberships)
    failure = Point(np.full(len(data.c), np.nan), np.full(len(data.b), np.nan), "failed")
    try:
        raw, chain, inverse_data = problem.get_problem_data(solver.name, solver_opts={})
    except cp.SolverError:
        if not solver.requested:
            return failure
        needs = {cone.kind for cone in data.cones} | ({"quadratic"} if data.P.nnz else set())
        raise InputError(
            f"solver {solver.name!r} cannot solve this program, which has terms of the kind "
            f"{checks.listing(sorted(needs) or ['linear'])}. Use 'CLARABEL', or leave solver out."
        ) from None

    try:
        outcome = chain.solve_via_data(problem, raw, solver_opts=_with_time_limit(solver))
    except cp.SolverError:
        return failure
    except Exception as error:  # each vendor has exceptions of its own
        raise InputError(
            f"solver {solver.name!r} does not run: {error}. Check its licence, or leave solver out."
        ) from error
    if _was_interrupted(outcome):
        raise KeyboardInterrupt
    trace.current().time_left()
    # Unlike `Problem.solve`, this does not warn of inaccuracy, which the certificate judges.
    solution = chain.invert(outcome, inverse_data)
    multipliers = [solution.dual_vars.get(row.id) for row in rows]
    if x.id not in solution.primal_vars or any(z is None for z in multipliers):
        return failure  # Clarabel comes next, and explains infeasibility better
    return Point(np.ravel(solution.primal_vars[x.id]), np.hstack(multipliers))


def _with_time_limit(solver: Solver) -> dict[str, Any]:
    left, name = trace.current().time_left(), _TIME_LIMIT_OPTIONS.get(solver.name)
    return {**solver.options, **({name: left} if name and np.isfinite(left) else {})}


def _was_interrupted(outcome: Any) -> bool:
    """Return whether Ctrl-C ended the solve. SCS and OSQP trap it, and tell only in a status."""
    if isinstance(outcome, dict):
        return "interrupted" in str(outcome.get("info", ""))
    return "interrupted" in str(getattr(getattr(outcome, "info", None), "status", ""))


def as_constraints(
    data: ConeData, x: cp.Expression
) -> tuple[list[cp.Constraint], list[cp.Constraint]]:
    """Return ``b - A x ∈ K`` in cvxpy: constraints for the rows, and for the curved cones."""
    equations, inequalities = slice(data.zero), slice(data.zero, data.linear)
    rows = []
    if data.zero:
        rows.append(data.A[equations] @ x == data.b[equations])
    if data.nonnegative:
        rows.append(data.A[inequalities] @ x <= data.b[inequalities])
    if not data.cones:
        return rows, []
    slack = cp.Variable(len(data.b) - data.linear)
    rows.append(data.A[data.linear :] @ x + slack == data.b[data.linear :])
    return rows, _memberships(data, slack)


def _memberships(data: ConeData, slack: cp.Variable) -> list[cp.Constraint]:
    constraints, starts = [], data.starts - data.linear
    for kind, size in dict.fromkeys((cone.kind, cone.size) for cone in data.cones):
        chosen = data.of_kind(kind) & (data.sizes == size)
        first = starts[chosen]
        if kind == "soc":
            constraints.append(cp.SOC(slack[first], slack[first + np.arange(1, size)[:, None]]))
        elif kind == "exp":
            constraints.append(cp.ExpCone(slack[first], slack[first + 1], slack[first + 2]))
        elif kind == "power":
            alphas = np.array([cone.parameter for cone in data.chosen(chosen)])
            constraints.append(cp.PowCone3D(*(slack[first + k] for k in range(3)), alphas))
        else:
            raise NumericalError(f"{kind} cones are passed to Clarabel only")
    return constraints
