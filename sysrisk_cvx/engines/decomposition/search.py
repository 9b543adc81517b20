"""The state of the search: a centre, a model of each condition, and the master on them."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from itertools import compress, zip_longest
from typing import Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx._util.progress import Advance
from sysrisk_cvx.engines.cones import polish, unblurred
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.curvature import Turns, curvature
from sysrisk_cvx.engines.decomposition.master import assemble
from sysrisk_cvx.engines.decomposition.oracle import Oracle, Visit
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.engines.decomposition.space import Limits
from sysrisk_cvx.engines.decomposition.verdicts import solve_master, unbounded
from sysrisk_cvx.errors import NumericalError

#: The radius, in spreads, within which a kink is taken to be at the centre.
NARROW = 1e-7
#: The slope, relative to the price of capital, that counts as none.
STATIONARY = 1e-9
LEAST_ZOOM = 1e-4  # beyond it, rounding would be magnified into the master's tolerances


class Search:
    """The state of the search.

    Attributes
    ----------
    centre, anchor, admissible
        The best point so far, its x in the limits' program, and whether it meets those limits.
    bundles, radius
        The model of each condition, and the distance in spreads up to which it was probed.
    pressures, size
        The multiplier of each condition, and the cost of a spread of every amount.
    smooth, metric, damping
        The master's curvature is ``smooth + damping · metric``; the metric stands for the kinks.
    """

    def __init__(self, oracles: Sequence[Oracle], limits: Limits, advance: Advance) -> None:
        self.limits, self.space, self.advance = limits, limits.space, advance
        self.oracles = oracles = [oracle.screened(limits.origin) for oracle in oracles]
        self.centre, self.anchor = limits.origin, np.zeros(len(limits.form.data.c))
        visits = [oracle.visit(self.centre, with_slopes=True) for oracle in oracles]
        if not np.isfinite(self._excesses(visits)).all():
            raise NumericalError("the system loss overflows")
        self.bundles = [Bundle(o, self.centre, v) for o, v in zip(oracles, visits, strict=True)]
        self.size = float(limits.prices @ self.space.spreads)
        self.pressures = np.array([self._likely_pressure(b) for b in self.bundles]) / len(oracles)
        wide, unit = self._curvature(True), limits.prices / self.space.spreads
        # Where only a rare scenario has a slope, the likely pressure is absurd.
        tamed = np.maximum(wide.diagonal() / (1e4 * max(o.bend for o in oracles) * unit), 1) ** -0.5
        self.metric = wide * np.outer(tamed, tamed) + 0.02 * np.diag(unit)
        self.smooth, self._complete = 0 * self.metric, True
        self._smooth_at = np.full(self.space.size, np.inf)
        self._boxes: dict[int, tuple[Array, Array, Mask]] = {}
        self._masses: list[Array] = []
        self.damping, self.radius = 0.3, 1.0
        self.admissible = not (
            limits.model.layout.constraints or callable(limits.model.layout.cost)
        )
        # No direction of the probes is special, so that few kinks run parallel to them.
        self._tilt = self.space.spreads * np.random.default_rng(0).uniform(0.6, 1, self.space.size)

    def step_to(self, point: Array, anchor: Array, visits: Sequence[Visit]) -> None:
        """Make a point the centre, with no more than a tangent for each condition."""
        self.move_to(point, anchor)
        self.bundles = [Bundle(o, point, v) for o, v in zip(self.oracles, visits, strict=True)]

    def move_to(self, point: Array, anchor: Array) -> None:
        """Make a point the centre. Its models must be built next."""
        self.centre, self.anchor, self.admissible = point, anchor, True
        move, bounds = point - self.limits.origin, [abs(o.model.bound) for o in self.oracles]
        size = self.space.spreads.max() + self.pressures @ bounds / self.limits.prices.max()
        if np.abs(move).max() > 1e9 * size:
            raise unbounded(self.limits, self.oracles, move)
        if not self.space.suits(point):
            raise NumericalError("the search has outgrown its scales")

    def rebuild(self, radius: float, last: Solution | None, visits: Sequence[Visit] = ()) -> None:
        """Build each condition's model at the centre, keeping what mattered in the `last` one."""
        self.radius, visits = radius, visits or self.visits
        memory = [last.master.memory(k, last.point.z) for k in range(len(visits))] if last else []
        self._masses = [kept.mass for kept in memory]
        self.bundles, corners = [], self._corners(radius)
        most = self.core_size if radius > NARROW else len(visits[0].system)
        for k, (oracle, visit) in enumerate(zip(self.oracles, visits, strict=True)):
            bundle = Bundle(oracle, self.centre, visit, memory[k].views if memory else ())
            self.bundles.append(bundle)
            if last and not last.priced[k] and visit.excess < -0.1 * radius * bundle.scale:
                continue  # a tangent will do until it fails
            bundle.explore(corners, most, suspects=self._suspects(k, corners))
            if memory:
                bundle.follow(memory[k].leads, radius)
        self.advance()

    def forked(self, kept: Mask) -> Self:
        """Return a copy with models of its own, for some of the conditions."""
        fork = copy(self)
        fork.bundles = [copy(bundle) for bundle in compress(self.bundles, kept)]
        fork.oracles, fork.pressures = list(compress(self.oracles, kept)), self.pressures[kept]
        return fork

    def solve_again(self) -> Solution:
        """Solve the master at an optimal centre, after its models have grown."""
        return self.sharpened(self.solved(self.radius, self.proximal))

    def sharpened(self, solution: Solution) -> Solution:
        """Return a solution whose every inequality has either no slack or no multiplier."""
        master, data = solution.master, solution.master.data
        polished = Solution(master, polish(data, solution.point)[0])
        cleared = Solution(master, unblurred(data, polished.point))
        return cleared if self.doubt(cleared) < max(self.doubt(polished), STATIONARY) else polished

    def refresh_curvature(self) -> None:
        """Measure the smooth curvature again, if that is cheap or the centre has moved far."""
        moved = self.space.length(self.centre - self._smooth_at)
        if moved * max(o.bend for o in self.oracles) > (0 if self._complete else 0.01):
            self.smooth, self._smooth_at = self._curvature(False), self.centre

    def fit_curvature(self, solution: Solution) -> None:
        """Measure the smooth curvature as the optimal face meets it, if single rows can matter."""
        if self._complete:
            turns = [partial(solution.turns, k) for k in range(len(self.bundles))]
            self.smooth = self._curvature(False, turns)

    def _corners(self, radius: float) -> list[Array]:
        """Return the points with less and with more of every amount."""
        return [self.space.clip(self.centre + sign * radius * self._tilt) for sign in (-1, 1)]

    def acceptable(self, visits: Sequence[Visit], tolerance: float) -> bool:
        """Return whether each excess is within rounding, or this share of its condition's scale."""
        share = tolerance + self._own_noise / self.size
        allowed = [share * bundle.scale + bundle.oracle.rounding for bundle in self.bundles]
        return bool(np.all(self._excesses(visits) <= allowed))

    @property
    def visits(self) -> list[Visit]:
        """The visits to the centre."""
        return [bundle.visit for bundle in self.bundles]

    @property
    def core_size(self) -> int:
        """How many rows of one kind a new model takes into its core."""
        return 12 * self.space.size + 20

    @property
    def reach(self) -> float:
        """The radius within which there are about as many kinks as a core holds."""
        counts = [1.0]
        for bundle in self.bundles:
            weights = bundle.visit.view.mass * bundle.survey.steepness
            counts.append(weights.sum() ** 2 / (weights @ weights) if weights.any() else 1.0)
        return float(np.clip(15 / max(counts), 10 * NARROW, 0.3))

    @property
    def spread(self) -> float:
        """The number of rows over which a multiplier of size 1 is typically shared."""
        return 15 / self.reach

    @property
    def noise(self) -> float:
        """The difference in cost that rounding can explain."""
        errors = [bundle.noise for bundle in self.bundles]
        return max(self._own_noise, float(self.pressures @ errors))

    @property
    def _own_noise(self) -> float:
        rounding = 4e-15 * float(self.limits.prices @ np.abs(self.centre))
        return max((oracle.noise for oracle in self.oracles), default=1e-13) * self.size + rounding

    def _suspects(self, number: int, corners: list[Array]) -> Mask | None:
        """Return the rows with a kink in a wider box, which serves until the centre leaves it."""
        oracle, box = self.oracles[number], self._boxes.get(number)
        if box and np.all(box[0] <= corners[0]) and np.all(corners[1] <= box[1]):
            return box[2]
        wide = 8 * self.radius
        if not oracle.model.risk.strictly_increasing or wide * self.space.width > 1:
            return None
        low, high = self._corners(wide)
        suspects = oracle.kinks(self.centre, [low, high], oracle.model.p > 0) > 0
        self._boxes[number] = low, high, suspects
        return suspects

    @property
    def proximal(self) -> Array:
        """The curvature of the master's proximal term."""
        return self.smooth + self.damping * self.metric

    def solved(self, zoom: float, bend: Array) -> Solution:
        """Solve the master with this curvature, magnified for moves of about `zoom` spreads."""
        zoom = max(zoom, LEAST_ZOOM)
        master = assemble(self.limits, self.bundles, self.centre, self.anchor, zoom, bend)
        return Solution(master, solve_master(master))

    def doubt(self, solution: Solution) -> float:
        """Return the slope that the multipliers leave at the centre, or the like for their gap."""
        master, point = solution
        gap = abs(master.data.b @ point.z) * master.zoom * self.limits.form.cost_size
        if not (self.admissible and self.acceptable(self.visits, 1e-11)):
            return np.inf
        own = np.maximum(self.limits.prices * self.space.spreads, 1e-5 * self.size)
        return max(float(np.max(solution.slopes / own)), float(STATIONARY * gap / 10 / self.noise))

    def visit(self, point: Array, with_slopes: bool = False) -> list[Visit]:
        """Evaluate each condition at a point."""
        self.advance(note=f"cost {self.limits.cost(point):.8g}")
        return [oracle.visit(point, with_slopes) for oracle in self.oracles]

    def _excesses(self, visits: Sequence[Visit]) -> Array:
        return np.maximum([visit.excess for visit in visits], 0)

    def merit(self, point: Array, visits: Sequence[Visit]) -> float:
        """Return the cost with a charge for each excess, a little above the going price."""
        scales = np.array([bundle.scale for bundle in self.bundles])
        slack = self.pressures * scales < 1e-7 * self.size
        charges = np.where(slack, 100 * self.size / scales, 1.25 * self.pressures)
        return self.limits.cost(point) + float(charges @ self._excesses(visits))

    def is_better(self, trial: Array, visits: Sequence[Visit], share: float = 1.0) -> bool:
        """Return whether a trial, this `share` of a master's step, keeps some of its promise."""
        if not np.isfinite(self._excesses(visits)).all():
            return False
        if not self.admissible:
            return True
        now = self.merit(self.centre, self.visits)
        promised = share * max(now - self.limits.cost(trial), 0)
        return now - self.merit(trial, visits) >= 0.05 * promised - self.noise

    def _likely_pressure(self, bundle: Bundle) -> float:
        slope = bundle.survey.slopes[0] @ self.space.spreads
        return self.size / slope if slope > 0 else 0.0

    def _curvature(self, wide: bool, turns: Sequence[Turns] = ()) -> Array:
        pairs = zip(self.pressures, self.bundles, strict=True)
        masses = [pressure * bundle.visit.view.mass for pressure, bundle in pairs]
        masses = masses if wide else self._masses or masses
        parts = [
            curvature(b.oracle, self.centre, mass, b.survey.steepness, wide, turn)
            for b, mass, turn in zip_longest(self.bundles, masses, turns)
        ]
        self._complete = all(part.complete for part in parts)
        return np.sum([part.matrix for part in parts], axis=0)
