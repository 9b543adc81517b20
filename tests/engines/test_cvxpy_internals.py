"""What the engines use of cvxpy beyond its public interface still works as they expect."""

import cvxpy as cp
import numpy as np

from sysrisk_cvx.engines.cones import cvxpy_internals

ADVICE = "cvxpy has changed: adapt sysrisk_cvx/engines/cones/cvxpy_internals.py"


def test_cvxpy_still_tells_whether_its_fast_backend_serves():
    assert hasattr(cp.Problem, "_supports_cpp"), ADVICE
    x = cp.Variable((3, 2))
    plain, broadcast = ([x <= side] for side in (1, cp.sum(x, axis=1, keepdims=True)))
    assert cvxpy_internals.fast_backend_serves(cp.Problem(cp.Minimize(0), plain)), ADVICE
    assert not cvxpy_internals.fast_backend_serves(cp.Problem(cp.Minimize(0), broadcast)), ADVICE


def test_cvxpy_still_maps_a_made_up_solution_back():
    x = cp.Variable(2)
    limit = x >= [1, 2]
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 7), [limit])
    _, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    try:
        found = cvxpy_internals.mapped_back(chain, inverse, np.array([3.0, 4]), np.array([5.0, 6]))
    except Exception as error:
        raise AssertionError(ADVICE) from error
    values = [*found.primal_vars[x.id], *found.dual_vars[limit.id], found.opt_val]
    assert values == [3, 4, 5, 6, 7], ADVICE
