"""What is known of the optimal face: a set that contains it, and shrinks with each trial beyond it.

The face ends where a scenario that counts has a kink, where another begins to count, or where a
condition without a price begins to bind. The master follows single scenarios exactly. Where they
are curved, or too many, a cut stands for them all: one plain tangent of the whole condition.
"""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.curvature import curvature
from sysrisk_cvx.engines.decomposition.faces import optimal_moves
from sysrisk_cvx.engines.decomposition.oracle import Visit
from sysrisk_cvx.engines.decomposition.search import NARROW, Search
from sysrisk_cvx.engines.decomposition.solution import Solution

_INSIDE = 1e-10  # of a move's length; so far beyond a cut, a point still counts as inside
#: Relative changes of slope: one that is surely no blur of the face, and one that is no rounding.
_TURN, _PLAIN = 1e-3, 1e-9


class Cut(NamedTuple):
    """``normal · move + beyond <= 0`` for a move from `point`, in spreads; and its `bend`."""

    point: Array
    normal: Array
    beyond: float
    bend: Array


class Outline:
    """The `moves` that keep a master's `solution` optimal, less what the `cuts` remove.

    The master has the conditions with a price. `moves` is None if the face is a point.
    """

    def __init__(self, search: Search, solution: Solution) -> None:
        master, z = solution.master, solution.point.z
        counted = master.counted(z)
        priced = solution.priced & [rows.any() for rows in counted]
        self._unpriced = list(compress(search.bundles, ~priced))
        self._masses = [
            counted[k] * master.memory(k, z).mass / master.pressures(z)[k]
            for k in np.flatnonzero(priced).tolist()
        ]
        self._search, self._most = search.forked(priced), search.core_size
        self.cuts: list[Cut] = []
        self._solve()

    def learn(self, trial: Array) -> bool:
        """Shrink the outline if a point of it is not optimal; return whether it was not."""
        priced = list(zip(self._search.bundles, self._masses, strict=True))
        if sum(_meets_kinks(bundle, mass > 0, trial) for bundle, mass in priced):
            return self._solve()
        visits = self._search.visit(trial)
        cuts = [_cut(b, 0 * b.visit.system, trial, b.oracle.visit(trial)) for b in self._unpriced]
        cuts += [
            _cut(bundle, mass, trial, visit)
            for (bundle, mass), visit in zip(priced, visits, strict=True)
            if not bundle.oracle.model.aggregation.piecewise_linear
        ]
        self.cuts += filter(None, cuts)
        if any(cuts):
            return True
        pairs = zip(priced, visits, strict=True)
        if not sum(self._widens(b, mass > 0, trial, visit) for (b, mass), visit in pairs):
            return False
        self._most *= 2
        return self._solve()

    def _solve(self) -> bool:
        self.solution = self._search.solve_again()
        self.moves = optimal_moves(self._search, self.solution)
        return True

    def _widens(self, bundle: Bundle, counted: Mask, trial: Array, visit: Visit) -> bool:
        """Take in the rows that make a condition fail at the trial; return whether any was news."""
        length = bundle.oracle.space.length(trial - bundle.centre)
        # A move along the face is exact to about 1e-6 of its length, and Λ may bend beside it.
        curved = not bundle.oracle.model.aggregation.piecewise_linear
        allowed = 1e-12 * np.clip(curved * length**2, 1, 1e4) * bundle.scale
        allowed += bundle.noise + max(bundle.visit.excess, 0)
        if visit.excess <= allowed:
            return False
        trial, visit = _near_edge(bundle, trial, visit, lambda there: there.excess > allowed)
        if not np.isfinite(visit.excess):
            return False
        resolution, involved = _PLAIN if curved else None, counted | (visit.view.mass > 0)
        wider = bundle.widen([trial], self._most, visit, resolution=resolution)
        return bundle.touch(trial, resolution, needed=len(involved), among=involved) or wider


def _meets_kinks(bundle: Bundle, counted: Mask, trial: Array) -> bool:
    """Add tangents where core rows that count turn before the trial; return whether any does."""
    oracle, move = bundle.oracle, trial - bundle.centre
    if not oracle.model.aggregation.piecewise_linear:
        if oracle.model.aggregation.growth_rate:  # far out, a tangent is all but vertical
            move /= max(1, oracle.space.length(move) * oracle.bend / 2)
        return bundle.touch(bundle.centre + move, _TURN, needed=len(counted), among=counted)
    # A tangent beyond many kinks tells little of each, so look along each axis for the first.
    axes = np.diag(move)[np.abs(move) > NARROW * oracle.space.spreads]
    found = sum(bundle.touch(bundle.centre + axis, needed=1, among=counted) for axis in axes)
    return found > 0 or bundle.touch(trial, needed=len(counted), among=counted)


def _cut(bundle: Bundle, mass: Array, trial: Array, visit: Visit) -> Cut | None:
    """Return a cut before a trial, if ρ weighs a scenario there that has no `mass` on the face."""
    oracle, spreads = bundle.oracle, bundle.oracle.space.spreads

    def excess(visit: Visit) -> float:
        """Return ρ - bound, less the part that is constant on the face."""
        if not (mass.any() and np.isfinite(visit.excess)):
            return visit.excess - max(bundle.visit.excess, 0)
        constant = bundle.visit.excess + mass @ (visit.system - bundle.visit.system)
        return float(visit.excess - constant) if visit.view.mass[mass == 0].any() else 0.0

    noise = bundle.noise
    if excess(visit) <= noise:
        return None
    trial, visit = _near_edge(bundle, trial, visit, lambda there: excess(there) > noise)
    # A trial often ends on a kink of a row that counts, whose slope beyond is none of the face's.
    inner = trial + 1e-5 * (bundle.centre - trial)
    if mass.any() and excess(there := oracle.visit(inner)) > 0.9 * excess(visit):
        trial, visit = inner, there
    survey = oracle.survey(trial, [visit.view.mass - mass])
    normal = -survey.slopes[0] * spreads
    size = np.abs(normal).max()
    length = max(1, oracle.space.length(trial - bundle.centre))
    if not np.inf > excess(visit) > _INSIDE * min(length, 100) * size / oracle.bend > 0:
        return None
    bend = curvature(oracle, trial, visit.view.mass, survey.steepness, wide=False).matrix
    return Cut(trial, normal / size, excess(visit) / size, bend * np.outer(spreads, spreads) / size)


def _near_edge(
    bundle: Bundle, trial: Array, visit: Visit, outside: Callable[[Visit], bool]
) -> tuple[Array, Visit]:
    """Draw a point outside towards the centre: far out on an exponential, tangents say little."""
    oracle, inside = bundle.oracle, bundle.centre
    while oracle.model.aggregation.growth_rate or not np.isfinite(visit.excess):
        if oracle.space.length(trial - inside) * oracle.bend < 0.5:
            break
        there = oracle.visit(middle := (inside + trial) / 2)
        if outside(there):
            trial, visit = middle, there
        else:
            inside = middle
    return trial, visit
