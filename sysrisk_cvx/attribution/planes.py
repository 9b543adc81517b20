"""A convex function's tangent planes, and the linear program for their least maximum."""

import highspy
import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import NumericalError

_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}


class Planes:
    """Planes over [0, 1]^size, each its slopes and then its height at 0.

    The program is kept between solves, so that each starts from the basis of the one before.
    """

    def __init__(self, size: int) -> None:
        self._size, self._columns = size, np.arange(size + 1, dtype=np.int32)
        self._rows, self._pending = np.empty((0, size + 1)), list[Array]()
        self._used = np.empty(0, dtype=int)  # the solve in which each row last counted
        self._solves = 0
        self._program = highspy.Highs()
        for name, setting in _OPTIONS.items():
            self._program.setOptionValue(name, setting)
        self._program.addVars(size + 1, np.full(size + 1, -np.inf), np.full(size + 1, np.inf))
        self._program.changeColCost(size, 1.0)

    def add(self, plane: Array) -> None:
        """Add a plane; of those that no solve has asked for, only the latest are kept."""
        self._pending = [*self._pending[-2 * self._size - 20 :], plane]

    def minimum(self, lower: Array) -> tuple[Array, Array]:
        """Return where on the box from `lower` to 1 the highest plane is least, and a proof.

        The proof is a mixture of the planes, from the dual solution, that is least there too.
        """
        self._update()
        program = self._program
        program.changeColsBounds(self._size, self._columns[:-1], lower, np.ones(self._size))
        for _ in range(2):
            program.run()
            if program.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            program.clearSolver()  # a stale basis can be singular
        else:
            raise failure(f"HiGHS ended with {program.getModelStatus().name}")
        solution = program.getSolution()
        weights = np.maximum(np.negative(solution.row_dual), 0)
        self._solves += 1
        self._used[weights > 0] = self._solves
        return np.clip(solution.col_value[:-1], lower, 1), weights @ self._rows / weights.sum()

    def _update(self) -> None:
        """Drop the rows that have long been idle, and pass the new ones to the solver."""
        patience = 50 + 2 * self._size
        if len(self._rows) > 2 * patience and self._solves % 20 == 0:
            idle = self._used < self._solves - patience
            self._program.deleteRows(int(idle.sum()), np.flatnonzero(idle).astype(np.int32))
            self._rows, self._used = self._rows[~idle], self._used[~idle]
        for plane in self._pending:
            row = np.append(plane[:-1], -1.0)
            status = self._program.addRow(-np.inf, -plane[-1], len(row), self._columns, row)
            if status == highspy.HighsStatus.kError:
                raise failure("the risk's slopes span too many orders of magnitude")
        self._rows = np.vstack([self._rows, *self._pending])
        self._used = np.append(self._used, np.full(len(self._pending), self._solves))
        self._pending = []


def failure(reason: str) -> NumericalError:
    """Return the error for a minimum that cannot be certified."""
    return NumericalError(
        f"The overall method's inner minimum could not be certified: {reason}. Use "
        "rule='shapley' with minimum='supersets', or another non-negative method."
    )
