"""An aggregation that the user writes in cvxpy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.base import Aggregation
from sysrisk_cvx.block import Form
from sysrisk_cvx.errors import InputError

_BATCH = 256  # rows; cvxpy builds the whole Jacobian
_NUDGE = 1e-11  # of a row's size; enough to leave a kink, too little to move a smooth slope
_SAME_SLOPE = 1e-7  # relative; what such a nudge may change without a kink
# Where cvxpy has no gradient, differences take its place. Their steps are shares of a row's size.
_SMOOTH_STEP = 1e-6  # balances truncation and rounding
_SMOOTH_BEND = 1e-4  # between the two sides of that step; only a kink explains more
_WIDE_NUDGE = 1e-5  # leaves a kink by far more than the narrow step
_NARROW_STEP = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Aggregation):
    """Λ given as a cvxpy expression.

    Parameters
    ----------
    expression : callable
        Takes a cvxpy matrix of losses, of shape (rows, institutions) and in the table's column
        order, and returns one value a row. It must treat each row alike and on its own, for any
        number of rows, and be convex by cvxpy's rules and non-decreasing.

    Examples
    --------
    >>> import cvxpy as cp
    >>> Custom(lambda x: cp.max(x, axis=1))([[1, 3], [2, -1]]).tolist()
    [3.0, 2.0]
    """

    expression: Callable[[cp.Expression], cp.Expression]
    _sample: Any = field(default=None, init=False, repr=False)

    vectorised = False  # cvxpy differentiates it
    convex_if = "the expression is convex by cvxpy's rules and never falls when a loss grows"

    def __post_init__(self) -> None:
        if not callable(self.expression):
            raise InputError(
                "expression must be a function such as lambda x: cp.max(x, axis=1), "
                f"not {checks.show(self.expression)}."
            )

    @property
    def convex(self) -> bool:
        return self._sample is None or self._sample["convex"]

    @property
    def monotone(self) -> bool:
        return self._sample is None or self._sample["monotone"]

    @property
    def piecewise_linear(self) -> bool:
        return self._sample is not None and self._sample["piecewise_linear"]

    def bind(self, institutions: pd.Index) -> Self:
        count = len(institutions)
        symbolic = self._apply(cp.Variable((3, count)))
        # cvxpy cannot tell monotonicity, so it is tried on losses of many sizes.
        rng = np.random.default_rng(0)
        x = rng.normal(size=(120, count)) * np.logspace(-6, 9, 120)[:, None]
        with np.errstate(all="ignore"):
            before, after = self.value(x), self.value(x + np.abs(x) * (rng.random(x.shape) < 0.5))
            falls = after < before - 1e-9 * np.abs(before)
            if not np.allclose(self.value(x[40:47][::-1])[::-1], before[40:47], equal_nan=True):
                raise InputError("The Custom expression mixes rows. Aggregate along axis=1 only.")
        return self._with(
            _sample={
                "convex": bool(symbolic.is_convex()),
                "monotone": not falls.any(),
                "piecewise_linear": bool(symbolic.is_pwl()),
            }
        )

    def value(self, x: Array) -> Array:
        return np.asarray(self._apply(cp.Constant(x)).value, dtype=float)

    def subgradient(self, x: Array) -> Array:
        try:
            return _around_kinks(x, _NUDGE, self._gradient)
        except _NoGradientError:
            pass
        before, after = self._differences(x, _SMOOTH_STEP)
        slopes, size = (before + after) / 2, np.abs(after).max(axis=1, keepdims=True)
        kinked = np.any(np.abs(after - before) > _SMOOTH_BEND * size, axis=1)
        if kinked.any():
            slopes[kinked] = _around_kinks(x[kinked], _WIDE_NUDGE, self._narrow_differences)
        if np.isnan(slopes[np.isfinite(self.value(x))]).any():
            raise InputError(
                "The Custom expression has no slope at these losses. "
                "Use atoms that are defined for all real numbers."
            )
        return slopes

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        return Form(cp.multiply(1 / scale, self._apply(unit * z)))

    def _gradient(self, x: Array) -> Array:
        slopes = np.zeros(x.shape)
        for start in range(0, len(x), _BATCH):
            batch = x[start : start + _BATCH]
            variable = cp.Variable(batch.shape, value=batch)
            total = cp.sum(self._apply(variable))
            try:
                gradient = total.grad.get(variable, 0.0)
            except Exception as error:  # some atoms lack it, or have it for vectors only
                raise _NoGradientError from error
            if gradient is None:
                raise _NoGradientError
            dense = gradient.toarray() if hasattr(gradient, "toarray") else gradient
            slopes[start : start + _BATCH] = np.resize(dense, batch.shape[::-1]).T
        return slopes

    def _differences(self, x: Array, share: float) -> tuple[Array, Array]:
        """Return the backward and the forward difference quotients, over a share of each row."""
        here, sides = self.value(x), np.zeros((2, *x.shape))
        step = share * np.abs(x).max(axis=1)
        step[step == 0] = share
        for side, sign in zip(sides, (-1, 1), strict=True):
            for i in range(x.shape[1]):
                moved = x.copy()
                moved[:, i] += sign * step
                side[:, i] = (self.value(moved) - here) / (moved - x)[:, i]
        return sides[0], sides[1]

    def _narrow_differences(self, x: Array) -> Array:
        return np.mean(self._differences(x, _NARROW_STEP), axis=0)

    def _apply(self, x: cp.Expression) -> cp.Expression:
        try:
            result = self.expression(x)
        except Exception as error:
            raise InputError(
                f"The Custom expression fails on a cvxpy matrix of shape {x.shape}: {error}"
            ) from error
        if not isinstance(result, cp.Expression) or result.shape not in (
            (x.shape[0],),
            (x.shape[0], 1),
        ):
            raise InputError(
                "The Custom expression must return a cvxpy expression with one value a row, of "
                f"shape ({x.shape[0]},), not {getattr(result, 'shape', checks.show(result))}."
            )
        if {v.id for v in result.variables()} - {v.id for v in x.variables()}:
            raise InputError(
                "The Custom expression has a cvxpy Variable of its own, so it has no value. Write "
                "it in the losses alone, or subclass sr.aggregation.Aggregation."
            )
        return cp.vec(result, order="F")


class _NoGradientError(Exception):
    """cvxpy cannot differentiate the expression here."""


def _around_kinks(x: Array, nudge: float, gradient: Callable[[Array], Array]) -> Array:
    """Return the gradient for slightly less loss, alike for institutions that tie."""
    count = x.shape[1]
    step = nudge * np.abs(x).max(axis=1, keepdims=True) + 1e-300
    tilt = np.linspace(-0.5, 0.5, count)
    slopes = gradient(x - step * (1 + tilt))
    kinked = ~np.isclose(slopes, gradient(x - step * (1 - tilt)), _SAME_SLOPE, 0).all(axis=1)
    if kinked.any():  # institutions tie, as in a maximum: favour each in turn
        x, step = x[kinked], step[kinked]
        turns = np.array([gradient(x - step * (1 - one / 2)) for one in np.eye(count)])
        own = np.einsum("isi->si", turns) > turns.min(axis=0) * (1 + _SAME_SLOPE)
        own[~own.any(axis=1)] = True
        slopes[kinked] = np.einsum("si,isj->sj", own / own.sum(axis=1, keepdims=True), turns)
    return slopes
