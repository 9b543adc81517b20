"""Distortion risk measures: exact in NumPy, and approached from below in a program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.block import Form
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk.base import RiskMeasure, tie_tolerance
from sysrisk_cvx.risk.tail import mixture_form

# Confidence levels crowd towards 1, so the points at which D is examined do too.
_ENDS = np.geomspace(1e-12, 4e-4, 200)
_GRID = np.concatenate([[0], _ENDS, np.linspace(0, 1, 2001)[1:-1], 1 - _ENDS[::-1], [1]])
_CLOSEST = 1e-8  # of the tail beyond a knot
_NEW_KNOTS = 64  # in one refinement; each knot costs a variable a scenario
_STRAIGHT = 1e-11  # a chord of D that is no higher above it is as good as D
_TIED = 1e-8  # of the largest loss; an optimum makes losses tie only to a solver's accuracy
_NO_WEIGHT = 1e-13  # the rounding in a difference of slopes, where D is straight
_EXACT = 1e-11  # of the largest loss: a form that is no further below ρ needs no new knot
_TIE_VARIABLES = 10_000  # that knots inside ties may add to a program
_LEAST_TIE_KNOTS = 8  # on a long table too, which is enough for the pairs that an optimum makes


@dataclass(frozen=True, eq=False, repr=False)
class Distortion(RiskMeasure):
    """ρ(L) = ∫ VaR_u(L) dD(u): the expectation under the distorted distribution function D(F).

    Parameters
    ----------
    function : callable
        The distortion D, non-decreasing on [0, 1] with D(0) = 0 and D(1) = 1. The measure is
        coherent if D is convex, like ``lambda u: u**2``. For a concave distortion g of the
        survival function, pass ``lambda u: 1 - g(1 - u)``.

    Notes
    -----
    A program holds the mixture of expected shortfalls that interpolates D at some knots, which
    is never above ρ. The engine adds knots until the two agree at the solution, and then
    inside each tie, so that they also have the same densities there.

    Examples
    --------
    >>> Distortion(lambda u: u**2)([1, 2, 3, 10])
    5.75
    """

    function: Callable[[Any], Any]
    _knots: Any = field(default=(0.0, 0.5, 0.75, 0.9, 1.0), init=False, repr=False)

    homogeneous = True
    piecewise_linear = True
    law_invariant = True
    _by_rank = True
    convex_if = "the function is convex; for a concave g of the survival function use 1 - g(1 - u)"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"function must be callable, like lambda u: u**2, not {checks.show(self.function)}."
            )
        try:
            values = self._distort(_GRID)
        except Exception as error:
            raise InputError(f"function fails on a number in [0, 1]: {error}") from error
        if not (abs(values[0]) < 1e-9 and abs(values[-1] - 1) < 1e-9):
            raise InputError(
                f"function must map 0 to 0 and 1 to 1, not to {values[0]:g} and {values[-1]:g}."
            )
        falls = np.flatnonzero(~(np.diff(values) >= -1e-12))
        if falls.size:
            raise InputError(f"function must not decrease, as it does near {_GRID[falls[0]]:g}.")

    @property
    def convex(self) -> bool:
        values, steps = self._distort(_GRID), np.diff(_GRID)
        chords = values[:-2] + (values[2:] - values[:-2]) * steps[:-1] / (steps[:-1] + steps[1:])
        return bool(np.all(values[1:-1] <= chords + 1e-12))

    def value(self, losses: Array, p: Array) -> float:
        _, values, edges = _steps(losses, p)
        return float(values @ np.diff(self._distort(edges)))

    def density(self, losses: Array, p: Array) -> Array:
        step, _, edges = _steps(losses, p)
        return (np.diff(self._distort(edges)) / np.bincount(step, p))[step]

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        if not self.convex:
            return super().form(losses, p, scale)
        return Form(mixture_form(losses, p, *self._mixture()))

    def _mixture(self) -> tuple[Array, Array]:
        """Return the levels and weights of the expected shortfalls that interpolate D."""
        knots = np.array(self._knots)
        slopes = np.diff(self._distort(knots)) / np.diff(knots)
        weights = np.diff(slopes, prepend=0) * (1 - knots[:-1])
        return knots[:-1], np.where(weights > _NO_WEIGHT, weights, 0)

    def refined(self, losses: Array, p: Array) -> Self | None:
        new = self._knots_at_steps(losses, p)
        if not new.size:
            levels = _levels_inside_ties(losses, p)
            knots = np.array(self._knots)
            bent = (
                np.interp(levels, knots, self._distort(knots)) - self._distort(levels) > _STRAIGHT
            )
            new = levels[self._apart(levels, bent)]
        return self._with(_knots=tuple(np.union1d(self._knots, new))) if new.size else None

    def _knots_at_steps(self, losses: Array, p: Array) -> Array:
        """Return new knots at the steps of the distribution function where the form is too low."""
        _, values, edges = _steps(losses, p)
        knots, inner = np.array(self._knots), edges[1:-1]
        shortfall = np.interp(inner, knots, self._distort(knots)) - self._distort(inner)
        errors = shortfall * np.diff(values)
        wanted = self._apart(inner, errors > _EXACT * np.abs(values).max())
        if wanted.size > _NEW_KNOTS:  # spread the new knots by the error that they remove
            mass = np.cumsum(np.cbrt(errors[wanted]))
            wanted = wanted[np.searchsorted(mass, np.linspace(0, mass[-1], _NEW_KNOTS))]
        return inner[wanted]

    def _apart(self, levels: Array, wanted: Mask) -> Indices:
        """Return the places of the wanted, rising levels that keep clear of knots and each other.

        The slope between knots that all but coincide would be rounding error.
        """
        knots, near = np.array(self._knots), _CLOSEST * (1 - levels)
        after = np.searchsorted(knots[:-1], levels)
        apart = np.minimum(knots[after] - levels, levels - knots[after - 1]) > near
        places = np.flatnonzero(apart & wanted)
        return places[np.diff(levels[places], prepend=0) > near[places]]

    def _distort(self, u: Array) -> Array:
        with np.errstate(divide="ignore"):
            try:
                return np.broadcast_to(np.asarray(self.function(u), dtype=float), u.shape)
            except (TypeError, ValueError):  # written for one number at a time
                return np.array([self.function(float(point)) for point in u], dtype=float)


def _levels_inside_ties(losses: Array, p: Array) -> Array:
    """Return the levels that some order of tied scenarios would give the distribution function.

    With knots there, the form allows every density that ρ does. Small ties are served first.
    """
    order = np.argsort(losses)
    starts = np.flatnonzero(np.diff(losses[order], prepend=-np.inf) > _TIED * np.abs(losses).max())
    masses, sizes = p[order] / p.sum(), np.diff(starts, append=len(p))
    below, room = np.cumsum(masses) - masses, max(_TIE_VARIABLES // len(p), _LEAST_TIE_KNOTS)
    ties, levels = np.flatnonzero((sizes > 1) & (sizes <= room + 1)), [np.zeros(0)]
    for tie in ties[np.argsort(sizes[ties], kind="stable")[:room]]:
        sums = _subset_sums(masses[starts[tie] :][: sizes[tie]], room + 2)
        if sums is not None:
            levels.append(below[starts[tie]] + sums)
            room -= len(sums) - 2  # the two ends are steps
    found = np.unique(np.concatenate(levels))
    return found[(found > 0) & (found < 1)]


def _subset_sums(masses: Array, most: int) -> Array | None:
    """Return the distinct sums of all subsets; None if there are more than `most`."""
    sums = np.zeros(1)
    for mass in masses:
        sums = np.sort(np.append(sums, sums + mass))
        sums = sums[np.diff(sums, prepend=-1) > _CLOSEST * masses.sum()]
        if len(sums) > most:
            return None
    return sums


def _steps(losses: Array, p: Array) -> tuple[Indices, Array, Array]:
    """Return each scenario's step of the distribution function, the steps' losses and edges."""
    order = np.argsort(losses)
    ranked = losses[order]
    starts = np.append(True, np.diff(ranked) > tie_tolerance(losses, ranked[1:]))
    step = np.empty(len(losses), dtype=np.intp)
    step[order] = np.cumsum(starts) - 1
    edges = np.append(0, np.cumsum(np.bincount(step, p), dtype=np.longdouble))
    return step, ranked[starts], (edges / edges[-1]).astype(float)
