"""Calls to the solvers, and the order in which they are tried."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util import checks
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point
from sysrisk_cvx.errors import InputError

_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "tol_ktratio": 1e-10}
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {},
        {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "max_iter": 400},
        {"max_step_fraction": 0.9, "equilibrate_enable": False, "max_iter": 400},
        {"static_regularization_constant": 1e-11, "max_step_fraction": 0.6, "max_iter": 600},
    ],
    "SCS": [{"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 10_000}],
}
_CLARABEL_STATUS = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


class Attempt(NamedTuple):
    """A solver with one choice of settings."""

    solver: str
    settings: Mapping[str, Any]
    requested: bool = False

    def solve(self, data: ConeData) -> Point:
        """Solve; a point that is not "solved" may still be a good start for polishing."""
        if self.solver == "CLARABEL":
            return clarabel_solve(data, self.settings)
        return _cvxpy_solve(data, self)


def attempts(solver: str | None) -> list[Attempt]:
    """Return the retry chain: the solver asked for, other settings, then other solvers."""
    names = list(_SETTINGS)
    if solver is not None:
        installed = cp.installed_solvers()
        if not isinstance(solver, str) or solver.upper() not in installed:
            raise InputError(
                f"solver {checks.show(solver)} is not installed. "
                + checks.suggestion(solver, installed)
            )
        names = list(dict.fromkeys([solver.upper(), *names]))
    return [
        Attempt(name, settings, solver is not None and name == names[0])
        for name in names
        for settings in _SETTINGS.get(name, [{}])
    ]


def clarabel_solve(data: ConeData, settings: Mapping[str, Any] | None = None) -> Point:
    """Solve with a new Clarabel solver, as accurately as it can."""
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.direct_solve_method = "qdldl"
    for name, value in {**_TIGHT, **(settings or {})}.items():
        setattr(options, name, value)
    cones = [clarabel.ZeroConeT(data.zero), clarabel.NonnegativeConeT(data.nonnegative)]
    cones += [_clarabel_cone(cone) for cone in data.cones]
    upper = sparse.triu(data.P, format="csc")
    solver = clarabel.DefaultSolver(upper, data.c, data.A.tocsc(), data.b, cones, options)
    solution = solver.solve()
    status = _CLARABEL_STATUS.get(str(solution.status), "failed")
    return Point(np.array(solution.x), np.array(solution.z), status)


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


def _cvxpy_solve(data: ConeData, attempt: Attempt) -> Point:
    """Hand the scaled data back to cvxpy, which knows how to call every other solver."""
    x, curved = cp.Variable(len(data.c)), cp.Variable(max(1, len(data.b) - data.linear))
    failure = Point(np.full(len(data.c), np.nan), np.full(len(data.b), np.nan), "failed")
    parts = slice(data.zero), slice(data.zero, data.linear), slice(data.linear, None)
    relations = (lambda e, b: e == b), (lambda e, b: e <= b), (lambda e, b: e + curved == b)
    rows = [
        relation(data.A[part] @ x, data.b[part])
        for part, relation in zip(parts, relations, strict=True)
        if data.b[part].size
    ]
    objective = data.c @ x + (cp.quad_form(x, data.P, assume_PSD=True) / 2 if data.P.nnz else 0)
    try:
        problem = cp.Problem(cp.Minimize(objective), rows + _memberships(data, curved))
        raw, chain, inverse = problem.get_problem_data(attempt.solver, solver_opts={})
    except cp.SolverError:
        if not attempt.requested:
            return failure
        needs = sorted(
            {cone.kind for cone in data.cones} | ({"quadratic"} if data.P.nnz else set())
        )
        raise InputError(
            f"solver {attempt.solver!r} cannot solve this program, which has terms of the kind "
            f"{checks.listing(needs or ['linear'])}. Use 'CLARABEL', or leave solver out."
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the certificate judges accuracy
        try:
            solution = chain.solve_via_data(problem, raw, solver_opts=dict(attempt.settings))
            problem.unpack_results(solution, chain, inverse)
        except cp.SolverError:
            return failure
    if x.value is None or any(row.dual_value is None for row in rows):
        return failure  # Clarabel comes next, and explains infeasibility better
    return Point(x.value, np.concatenate([np.ravel(row.dual_value) for row in rows]))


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
            raise cp.SolverError(f"{kind} cones are passed to Clarabel only")
    return constraints
