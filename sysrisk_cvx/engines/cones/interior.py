"""An interior-point method for large linear and quadratic programs over the entries of a table.

It is the predictor-corrector method of Mehrotra (1992), with the centrality correctors of Gondzio
(1996), and with proximal terms that keep Newton's equations well posed on a degenerate program.
A table has a kink in each entry, and the nearest one ends a step. The correctors lengthen the
steps, and `elimination` makes them cheap.

It proves nothing about a program without a solution, and gives up where it makes no progress.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.cones.data import ConeData, Point
from sysrisk_cvx.engines.cones.elimination import NewtonSystem, is_tabular


class _Step(NamedTuple):
    """The moves of x, of the inequalities' slacks and of z, and how far they can be taken."""

    x: Array
    s: Array
    z: Array
    primal: float
    dual: float


def interior_point(
    data: ConeData, guess: Array | None = None, cost: float | None = None
) -> Point | None:
    """Return an accurate solution; None if the program is not of this kind, or is not solved.

    A `guess` of the inequalities' multipliers says that the solution is near x = 0. `cost` is the
    size of the objective, if it is known; a stiff quadratic term overstates it.
    """
    if data.cones or not (is_tabular(data.A) or is_dense(data)):
        return None
    cost = cost or np.abs(data.c).sum() + data.P.diagonal().sum() / settings.ROWS_A_UNIT_COST
    factor = len(data.b) / settings.ROWS_A_UNIT_COST / (cost or 1)
    with np.errstate(all="ignore"), suppress(RuntimeError):  # rounding can cancel a pivot
        path = _Path(replace(data, P=factor * data.P, c=factor * data.c))
        if guess is None:
            path.start_cold()
        else:
            path.start_from(factor * guess)
        point = _follow(path)
        return point and point._replace(z=point.z / factor)
    return None


def is_dense(data: ConeData) -> bool:
    """Return whether a program has a large quadratic term that couples many variables."""
    return bool(data.P.nnz > settings.DENSE_CURVATURE + len(data.c))


def _follow(path: "_Path") -> Point | None:
    """Take steps for as long as one of the errors falls, and return the best point if usable."""
    best, least, records, stalls = None, settings.USABLE_ERROR, np.full(3, np.inf), 0
    for _ in range(settings.MOST_INTERIOR_STEPS):
        trace.current().time_left()
        errors = np.maximum(path.errors(), settings.INTERIOR_ACCURACY)
        if errors.max() < least:
            best, least = Point(path.x.copy(), path.z.copy()), errors.max()
        stalls = 0 if np.any(errors < settings.INTERIOR_PROGRESS * records) else stalls + 1
        records = np.minimum(records, errors)
        if least == settings.INTERIOR_ACCURACY or stalls > settings.INTERIOR_STALLS[bool(best)]:
            break
        try:
            path.advance(errors)
        except RuntimeError:  # rounding has cancelled a pivot
            break
    return best


class _Path:
    """The iterate: x, the multipliers z, and the slacks s of the inequalities."""

    def __init__(self, data: ConeData) -> None:
        self.data, self._signed = data, slice(data.zero, None)
        self._system = NewtonSystem(data.A, data.P)
        self._h = np.full(len(data.b), settings.DUAL_PROXIMAL)
        self._balance, self._foreseen = 1.0, np.full(2, np.inf)

    def start_from(self, guess: Array) -> None:
        """Start at x = 0, with each pair of slack and multiplier moved off the boundary."""
        data, least = self.data, settings.WARM_INTERIOR_START
        slack = data.b[self._signed]
        self.x, self.z = np.zeros(len(data.c)), np.zeros(len(data.b))
        self.s = np.maximum(slack, least**2 / np.maximum(guess, least))
        self.z[self._signed] = np.maximum(guess, least**2 / np.maximum(slack, least))

    def start_cold(self) -> None:
        """Start at the least slacks and multipliers that meet the equations, made positive."""
        data = self.data
        self._h[self._signed] = 1
        self._system.factorise(self._h, settings.PRIMAL_PROXIMAL)
        self.x = self._system.solve(0 * data.c, data.b)[0]
        self.z = self._system.solve(-data.c - data.P @ self.x, 0 * data.b)[1]
        slack = (data.b - data.A @ self.x)[self._signed]
        self.s = np.maximum(np.abs(slack), settings.INTERIOR_START)
        self.z[self._signed] = np.maximum(np.abs(self.z[self._signed]), settings.INTERIOR_START)

    def errors(self) -> Array:
        """Update the residuals, and return the primal error, the dual error and the gap."""
        data, point = self.data, Point(self.x, self.z)
        self._primal, self._dual = data.slack(point), -data.dual_residual(point)
        self._primal[self._signed] -= self.s
        self._products = self.s * self.z[self._signed]
        breach = np.abs(self._primal / np.maximum(1, np.abs(data.b))).max()
        cost = len(data.b) / settings.ROWS_A_UNIT_COST
        return np.array([breach, np.abs(self._dual).sum() / cost, self._products.sum() / cost])

    def advance(self, errors: Array) -> None:
        """Take one step from a point with these errors."""
        signed, products = self._signed, self._products
        self._rebalance(errors)
        self._h[:] = settings.DUAL_PROXIMAL / self._balance
        self._h[signed] += self.s / self.z[signed]
        self._system.factorise(self._h, settings.PRIMAL_PROXIMAL * self._balance)
        step = self._newton(-products)
        if products.size:
            step = self._corrected(step)
        fraction = settings.TO_THE_BOUNDARY
        primal, dual = (min(1, fraction * length) for length in (step.primal, step.dual))
        self.x += primal * step.x
        self.s += primal * step.s
        self.z += dual * step.z
        self._foreseen = errors[:2] * (1 - np.array([primal, dual]) / 2)

    def _rebalance(self, errors: Array) -> None:
        """Weaken the proximal term that has kept a residual from half of its promised fall.

        The one on z leaves a primal residual, and the one on x a dual. The other grows in return.
        """
        lagging = errors[:2] > np.maximum(self._foreseen, errors[2])
        if lagging.any():
            primal, dual = errors[:2] * lagging
            factor, most = settings.PROXIMAL_SHIFT
            self._balance = np.clip(
                self._balance * factor ** np.sign(primal - dual), 1 / most, most
            )

    def _corrected(self, predictor: _Step) -> _Step:
        """Aim at the central path, and lift the products s z that would end the step early."""
        products = self._products
        mean = products.mean()
        goal = mean * (self._products_after(predictor, 1.0, 0.0).mean() / mean) ** 3
        change = goal - products - predictor.s * predictor.z[self._signed]
        step = self._newton(change)
        for _ in range(settings.CORRECTORS):
            if min(step.primal, step.dual) > settings.LONG_INTERIOR_STEP:
                break
            ahead, band = self._products_after(step, *settings.LOOK_AHEAD), settings.CENTRAL_BAND
            lift = np.clip(ahead, goal / band, goal * band) - ahead
            change += np.maximum(lift, -goal * band)
            other = self._newton(change)
            if _length(other) <= _length(step):
                break
            step = other
        return step

    def _products_after(self, step: _Step, times: float, plus: float) -> Array:
        primal, dual = (min(1, times * length + plus) for length in (step.primal, step.dual))
        return (self.s + primal * step.s) * (self.z + dual * step.z)[self._signed]

    def _newton(self, change: Array) -> _Step:
        """Return the step that removes the residuals, and changes the products s z by so much."""
        signed, right = self._signed, self._primal.copy()
        z = self.z[signed]
        right[signed] -= change / z
        dx, dz = self._system.solve(self._dual, right)
        relative_z = dz[signed] / z
        relative_s = change / self._products - relative_z
        primal, dual = (1 / max(-each.min(initial=0), 0.5) for each in (relative_s, relative_z))
        if self.data.P.nnz:  # x then stands in the dual residual too
            primal = dual = min(primal, dual)
        return _Step(dx, relative_s * self.s, dz, primal, dual)


def _length(step: _Step) -> float:
    return min(step.primal, 1) + min(step.dual, 1)
