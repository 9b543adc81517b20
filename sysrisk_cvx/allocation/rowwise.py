"""Whether an affine cvxpy expression of a table treats each row alike, and each on its own.

Compiling would tell, but takes seconds for a million entries. Values tell it too: the first rows
show the only matrix that it can be, and two affine maps that agree at random points are the same
(Freivalds, 1979).
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array

_PROBE = 2.0**200  # so large that no offset costs a coefficient any digit
_SAME_MAP = 1e-13  # of a column's coefficients: the rounding of a product with them
_TRIALS = 2  # a difference of 1e-7 hides in one with a chance of 1e-6


class RowForm(NamedTuple):
    """The table ``y @ matrix + offset``. The offset has one row, or one for each row of y."""

    matrix: Array
    offset: Array


def row_form(expression: cp.Expression, y: cp.Variable) -> RowForm | None:
    """Return the expression as a `RowForm` of y, if it is one. A vector counts as one column."""
    count, width = y.shape
    own = expression.variables()
    if not (len(own) == 1 and own[0] is y and expression.is_affine()):
        return None
    if expression.shape[:1] != (count,) or expression.ndim > 2:
        return None

    def at(point: Array) -> Array:
        y.value = point
        return np.reshape(expression.value, (count, -1))

    before, rng = y.value, np.random.default_rng(0)
    offset = np.array(at(np.zeros(y.shape)))

    def linear(point: Array) -> Array:
        return (at(_PROBE * point) - offset) / _PROBE

    units = (np.eye(count, width, first) for first in range(0, width, count))
    matrix = np.vstack([linear(unit)[:width] for unit in units])[:width]
    rounding = _SAME_MAP * np.abs(matrix).sum(axis=0)
    points = (rng.random(y.shape) for _ in range(_TRIALS))
    same = all(np.all(np.abs(linear(point) - point @ matrix) <= rounding) for point in points)
    y.value = before
    if not same:
        return None
    return RowForm(matrix, offset[:1] if np.all(offset == offset[0]) else offset)
