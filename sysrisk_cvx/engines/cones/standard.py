"""From a cvxpy problem to well-scaled cone data, and back.

With S the sizes of the columns and R those of the rows, the data are R⁻¹ A S, R⁻¹ b and S c over
the size of the cost. So a value is S x, and a multiplier R⁻¹ z times the size of the cost.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.cones import cvxpy_internals
from sysrisk_cvx.engines.cones.broadcasts import without_broadcast_sums
from sysrisk_cvx.engines.cones.data import Cone, ConeData, Point, cone_maxima, diagonal, row_sizes


class StandardForm:
    """A cvxpy problem as cone data whose rows, columns and objective are of size 1.

    `scaled` names the variables that are of size 1 already. The others, such as those that cvxpy
    makes for a user's constraint in the unit of the losses, take their size from them.
    """

    def __init__(self, problem: cp.Problem, scaled: Sequence[cp.Variable]) -> None:
        problem = without_broadcast_sums(problem)
        backend = None if cvxpy_internals.fast_backend_serves(problem) else cp.SCIPY_CANON_BACKEND
        raw, chain, inverse_data = problem.get_problem_data(
            cp.CLARABEL, canon_backend=backend, solver_opts={}
        )
        data = _cone_data(raw)

        # Mapping back a point whose entries are their own positions shows where things stand.
        positions = np.arange(1.0, len(data.c) + 1), np.arange(1.0, len(data.b) + 1)
        self._places = cvxpy_internals.mapped_back(chain, inverse_data, *positions)
        self.constant = float(self._places.opt_val)

        known = np.concatenate([self.columns(variable).ravel() for variable in scaled])
        self.column_sizes = _column_sizes(data, known)
        if np.any(self.column_sizes != 1):
            sizes = diagonal(self.column_sizes)
            data = replace(data, P=sizes @ data.P @ sizes, c=sizes @ data.c, A=data.A @ sizes)
        self.row_sizes = row_sizes(data)
        self.cost_size = np.abs(np.append(data.c, data.P.data)).max() or 1.0
        data = data.rows_divided(self.row_sizes)
        self.data = replace(data, P=data.P / self.cost_size, c=data.c / self.cost_size)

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
        value = self.data.dual_value(point) * self.cost_size + self.constant
        return value, self.data.dual_error(point) * self.cost_size


def has_price(constraint: cp.Constraint) -> bool:
    """Return whether a constraint is an equation or an inequality, with a side to move."""
    return isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)


def _cone_data(raw: dict[str, Any]) -> ConeData:
    matrix = sparse.csr_array(raw["A"])
    matrix.eliminate_zeros()
    count, dims = len(raw["c"]), raw["dims"]
    quadratic = sparse.csr_array(raw.get("P", (count, count)))
    return ConeData(quadratic, raw["c"], matrix, raw["b"], dims.zero, dims.nonneg, _cones(dims))


def _cones(dims: Any) -> tuple[Cone, ...]:
    """List the curved cones in the order in which cvxpy stacks them for Clarabel."""
    return (
        *(Cone("soc", size) for size in dims.soc),
        *(Cone("psd", side * (side + 1) // 2, side) for side in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("power", 3, alpha) for alpha in dims.p3d),
        *(Cone("powers", len(alphas) + 1, alphas) for alphas in dims.pnd),
    )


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
        terms = cone_maxima(data, terms)
        reached = (sizes[columns] == 0) & (terms[rows] > 0)
        if not reached.any():
            break
        guess = np.full(len(sizes), np.inf)
        np.minimum.at(guess, columns[reached], terms[rows[reached]] / values[reached])
        sizes = np.where(np.isfinite(guess), guess, sizes)
    return np.where(sizes > 0, sizes, 1.0)
