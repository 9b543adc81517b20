"""From a cvxpy problem to well-scaled cone data, and back."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point, diagonal


class StandardForm:
    """A cvxpy problem as cone data whose rows, columns and objective are of size 1.

    `scaled` names the variables that are of size 1 already. The others, such as those that cvxpy
    makes for a user's constraint in the unit of the losses, take their size from them.
    """

    def __init__(self, problem: cp.Problem, scaled: Sequence[cp.Variable]) -> None:
        raw, self._chain, self._inverse = problem.get_problem_data(
            cp.CLARABEL, canon_backend=_backend(problem), solver_opts={}
        )
        matrix, count = sparse.csr_array(raw["A"]), len(raw["c"])
        matrix.eliminate_zeros()
        quadratic = sparse.csr_array(raw.get("P", (count, count)))
        dims = raw["dims"]
        data = ConeData(quadratic, raw["c"], matrix, raw["b"], dims.zero, dims.nonneg, _cones(dims))

        # Mapping back a point whose entries are their own positions shows where things stand.
        self._places = self._invert(np.arange(1.0, count + 1), np.arange(1.0, len(data.b) + 1))
        self._offset = float(self._places.opt_val)

        known = np.concatenate([self.columns(variable).ravel() for variable in scaled])
        self.column_sizes = _column_sizes(data, known)
        columns = diagonal(self.column_sizes)
        matrix, quadratic, linear = (
            matrix @ columns,
            columns @ quadratic @ columns,
            columns @ data.c,
        )
        sizes = _row_maxima(data, abs(matrix).max(axis=1).toarray().ravel())
        sizes = np.maximum(sizes, 1e-3 * _row_maxima(data, np.abs(data.b)))  # a remote limit
        self.row_sizes = np.where(sizes > 0, sizes, 1.0)
        self.cost_size = max(np.abs(linear).max(), abs(quadratic).max()) or 1.0
        self.data = ConeData(
            quadratic / self.cost_size,
            linear / self.cost_size,
            diagonal(1 / self.row_sizes) @ matrix,
            data.b / self.row_sizes,
            data.zero,
            data.nonnegative,
            data.cones,
        )

    def columns(self, variable: cp.Variable) -> Indices:
        """Return the column of each entry of a variable."""
        return np.asarray(self._places.primal_vars[variable.id]).astype(np.intp) - 1

    def rows(self, constraint: cp.Constraint) -> Indices:
        """Return the row of each entry of an equation or inequality."""
        rows = np.asarray(self._places.dual_vars[constraint.id]).astype(np.intp) - 1
        return rows.reshape(constraint.shape, order="F")

    def value_of(self, point: Point, variable: cp.Variable) -> Array:
        """Return the value of a variable."""
        columns = self.columns(variable)
        return point.x[columns] * self.column_sizes[columns]

    def multiplier(self, point: Point, constraint: cp.Constraint) -> Array:
        """Return y in the Lagrangian's term y · (left - right) of ``left <= right`` or ``==``."""
        rows = self.rows(constraint)
        return point.z[rows] * self.cost_size / self.row_sizes[rows]

    def dual_value(self, point: Point) -> tuple[float, float]:
        """Return the problem's dual objective, and how far its residuals could mislead."""
        value, doubt = self.data.dual_value(point), self.data.dual_doubt(point)
        return value * self.cost_size + self._offset, doubt * self.cost_size

    def _invert(self, x: Array, z: Array) -> Any:
        fake = SimpleNamespace(x=x, z=z, status="Solved", obj_val=0.0, solve_time=0, iterations=0)
        return self._chain.invert(fake, self._inverse)


def _backend(problem: cp.Problem) -> str | None:
    """Name the slower backend if a user's expression needs it; cvxpy would warn as it switches."""
    shapes = ({side.shape for side in c.args if side.size > 1} for c in problem.constraints)
    fast = problem._supports_cpp() and all(len(sides) <= 1 for sides in shapes)
    return None if fast else cp.SCIPY_CANON_BACKEND


def _cones(dims: Any) -> tuple[Cone, ...]:
    """List the curved cones in the order in which cvxpy stacks them for Clarabel."""
    return (
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", side * (side + 1) // 2, side) for side in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("power", 3, alpha) for alpha in dims.p3d),
        *(Cone("powers", len(alphas) + 1, alphas) for alphas in dims.pnd),
    )


def _row_maxima(data: ConeData, values: Array) -> Array:
    """Give each row of a curved cone the largest value in that cone, which scales as one."""
    if not data.cones:
        return values
    return np.append(values[: data.linear], np.maximum.reduceat(values, data.starts)[data.owner])


def _column_sizes(data: ConeData, known: Indices) -> Array:
    """Give each other variable the size at which it balances the terms that it stands beside."""
    entries = data.A.tocoo()
    rows, columns, values = entries.row, entries.col, np.abs(entries.data)
    sizes = np.zeros(len(data.c))
    # The arguments of an exponential have no unit, so there is no size to pass on through it.
    sizes[columns[np.isin(rows, data.rows_of(data.of_kind("exp")))]] = 1
    sizes[known] = 1
    while not sizes.all():
        terms = np.zeros(len(data.b))
        np.maximum.at(terms, rows, values * sizes[columns])
        terms = _row_maxima(data, terms)
        reached = (sizes[columns] == 0) & (terms[rows] > 0)
        if not reached.any():
            break
        guess = np.full(len(sizes), np.inf)
        np.minimum.at(guess, columns[reached], terms[rows[reached]] / values[reached])
        sizes = np.where(np.isfinite(guess), guess, sizes)
    return np.where(sizes > 0, sizes, 1.0)
