"""All that the engines use of cvxpy beyond its public interface.

`tests/engines/test_cvxpy_internals.py` fails, and says why, if a release changes any of it.
"""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp

from sysrisk_cvx._util.checks import Array


def fast_backend_serves(problem: cp.Problem) -> bool:
    """Return whether cvxpy compiles a problem with its default backend, and without a warning."""
    shapes = ({side.shape for side in c.args if side.size > 1} for c in problem.constraints)
    broadcasts = any(len(sides) > 1 for sides in shapes)
    return problem._supports_cpp() and not broadcasts


def mapped_back(chain: Any, inverse_data: Any, x: Array, z: Array) -> Any:
    """Return cvxpy's solution, by variable and constraint, as if Clarabel had found x and z."""
    result = SimpleNamespace(x=x, z=z, status="Solved", obj_val=0.0, solve_time=0, iterations=0)
    return chain.invert(result, inverse_data)
