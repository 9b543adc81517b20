"""The search for the cheapest acceptable point.

Each step solves the master program on a model that knows the kinks nearby, with a proximal term
for those that it does not know. The search ends when the multipliers prove the centre optimal.
"""

from collections.abc import Sequence
from copy import copy
from itertools import compress
from typing import Self

import numpy as np

from sysrisk_cvx.checks import Array, Mask
from sysrisk_cvx.engines.cones import polish, unblurred
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.curvature import curvature
from sysrisk_cvx.engines.decomposition.master import Solution, assemble
from sysrisk_cvx.engines.decomposition.oracle import Oracle, Visit
from sysrisk_cvx.engines.decomposition.space import Limits
from sysrisk_cvx.engines.decomposition.verdicts import solve_master, unbounded
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.progress import Advance

#: The radius, in spreads, within which a kink is taken to be at the centre.
NARROW = 1e-7
#: The slope, relative to the price of capital, that counts as none.
STATIONARY = 1e-9
_LEAST_ZOOM = 1e-4  # beyond it, rounding would be magnified into the master's tolerances
_MOST_ROUNDS = 400
_MOST_DAMPING = 1e4
_LEAST_DAMPING = 1e-4  # below it, the solver blurs a step that gains nothing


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

    def converge(self, radius: float, solution: Solution | None = None) -> Solution:
        """Move the centre until it is provably optimal, with a model built at this radius."""
        self.oracles = [oracle.screened(self.centre) for oracle in self.oracles]
        self.rebuild(radius, solution)
        most, stalls = self.core_size, 0
        tolerance = max(STATIONARY, 100 * self.oracles[0].least_noise)
        for _ in range(_MOST_ROUNDS):
            stalls += self.damping >= _MOST_DAMPING
            if stalls > 3:
                break
            self._refresh_curvature()
            solution = self._refined_step()
            if self.doubt(solution) < 1e-5:
                solution = self.sharpened(solution)
                if self.doubt(solution) <= tolerance:
                    if self.radius <= NARROW or not any(b.has_curved_kinks for b in self.bundles):
                        if self._complete and self.smooth.any():  # a face may begin next door
                            self.smooth = self._curvature(False, skipped=10)
                        return solution
                    self.rebuild(NARROW, solution)
                    continue
            master, point = solution
            self.pressures, trial = master.pressures(point.z), solution.trial
            visits, move = self.visit(trial), trial - self.centre
            gains = self._merit(self.centre, self.visits) - self._merit(trial, visits) > self.noise
            if not gains and self.doubt(solution) < 1e3 * tolerance:  # as near as rounding allows?
                tolerance = min(2 * tolerance, 1e3 * STATIONARY)
            if not self.is_better(trial, visits):
                most *= 2
                learnt = self._explore(trial, visits, most)
                self.damping = 2 * self.damping if learnt else max(10 * self.damping, 1e-3)
                self.damping = min(self.damping, _MOST_DAMPING)
                blurred = self.radius > max(1e4 * self.space.length(move), _LEAST_ZOOM)
                if blurred and not learnt:
                    self.rebuild(max(1e-3 * self.radius, NARROW), solution)  # to magnify the step
                continue
            bent, damped = move @ self.smooth @ move, self.damping * move @ self.metric @ move
            error = self.pressures @ self._excesses(visits, signed=True) - bent / 2
            if error < 0.2 * (bent + damped) + self.noise:
                self.damping = max(self.damping / 10, 1e-12 if gains else _LEAST_DAMPING)
            self._move_to(trial, master.anchor_at(point.x))
            self.rebuild(np.clip(4 * self.space.length(move), NARROW, self.reach), solution, visits)
        raise NumericalError("the search found no proof of optimality")

    def step_to(self, point: Array, anchor: Array, visits: Sequence[Visit]) -> None:
        """Make a point the centre, with no more than a tangent for each condition."""
        self._move_to(point, anchor)
        self.bundles = [Bundle(o, point, v) for o, v in zip(self.oracles, visits, strict=True)]

    def _move_to(self, point: Array, anchor: Array) -> None:
        self.centre, self.anchor, self.admissible = point, anchor, True
        move, bounds = point - self.limits.origin, [abs(o.model.bound) for o in self.oracles]
        size = self.space.spreads.max() + self.pressures @ bounds / self.limits.prices.max()
        if np.abs(move).max() > 1e9 * size:
            raise unbounded(self.limits, move)
        if not self.space.suits(point):
            raise NumericalError("the search has outgrown its scales")

    def rebuild(self, radius: float, last: Solution | None, visits: Sequence[Visit] = ()) -> None:
        """Build each condition's model at the centre, keeping what mattered in the `last` one."""
        self.radius, visits = radius, visits or self.visits
        memory = [last.master.memory(k, last.point.z) for k in range(len(visits))] if last else []
        self._masses, priced = [kept.mass for kept in memory], last.priced if last else []
        self.bundles, corners = [], self._corners(radius)
        most = self.core_size if radius > NARROW else len(visits[0].system)
        for k, (oracle, visit) in enumerate(zip(self.oracles, visits, strict=True)):
            bundle = Bundle(oracle, self.centre, visit, memory[k].views if memory else ())
            self.bundles.append(bundle)
            if memory and not priced[k] and visit.excess < -0.1 * radius * bundle.scale:
                continue  # a tangent will do until it fails
            bundle.explore(corners, most, suspects=self._suspects(k, corners))
            if memory:
                bundle.follow(memory[k].leads, radius)
        self.advance()

    def _explore(self, trial: Array, visits: Sequence[Visit], most: int) -> bool:
        """Teach the models what made a trial fail; return whether they learnt anything."""
        pairs = zip(self.bundles, visits, strict=True)
        finite = [(bundle, visit) for bundle, visit in pairs if np.isfinite(visit.excess)]
        return sum(bundle.explore([trial], most, visit) for bundle, visit in finite) > 0

    def forked(self, kept: Mask) -> Self:
        """Return a copy with models of its own, for some of the conditions."""
        fork = copy(self)
        fork.bundles = [copy(bundle) for bundle in compress(self.bundles, kept)]
        fork.oracles, fork.pressures = list(compress(self.oracles, kept)), self.pressures[kept]
        return fork

    def solve_again(self) -> Solution:
        """Solve the master at an optimal centre, after its models have grown."""
        return self.sharpened(self.solved(self.radius, self._proximal()))

    def sharpened(self, solution: Solution) -> Solution:
        """Return a solution whose every inequality has either no slack or no multiplier."""
        master, data = solution.master, solution.master.data
        options = [Solution(master, polish(data, solution.point)[0])]
        if self.doubt(options[0]) > STATIONARY / 10 and not data.cones:
            options.append(Solution(master, unblurred(data, options[0].point)))
        return min(options, key=self.doubt)

    def _refresh_curvature(self) -> None:
        """Measure the smooth curvature again, if that is cheap or the centre has moved far."""
        moved = self.space.length(self.centre - self._smooth_at)
        if moved * max(o.bend for o in self.oracles) > (0 if self._complete else 0.01):
            self.smooth, self._smooth_at = self._curvature(False), self.centre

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
        errors = [b.oracle.noise * b.scale + b.oracle.rounding for b in self.bundles]
        return max(self._own_noise, float(self.pressures @ errors))

    @property
    def _own_noise(self) -> float:
        rounding = 4e-15 * float(self.limits.prices @ np.abs(self.centre))
        return max((oracle.noise for oracle in self.oracles), default=1e-13) * self.size + rounding

    def _refined_step(self) -> Solution:
        """Solve the master, adding the core's tangents at its solution while they are news."""
        zoom = max(self.radius, 1e-3 * self.space.length(self.centre - self.limits.origin))
        for _ in range(10):
            solution = self.solved(zoom, self._proximal())
            priced = compress(self.bundles, solution.priced)
            if not sum(bundle.touch(solution.trial, needed=len(bundle.rows)) for bundle in priced):
                return solution
        return self.solved(zoom, self._proximal())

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

    def _proximal(self) -> Array:
        return self.smooth + self.damping * self.metric

    def solved(self, zoom: float, bend: Array) -> Solution:
        """Solve the master with this curvature, magnified for moves of about `zoom` spreads."""
        zoom = max(zoom, _LEAST_ZOOM)
        master = assemble(self.limits, self.bundles, self.centre, self.anchor, zoom, bend)
        return Solution(master, solve_master(master))

    def doubt(self, solution: Solution) -> float:
        """Return the slope that the multipliers leave at the centre, or the like for their gap."""
        master, point = solution
        gap = abs(master.data.b @ point.z) * master.zoom * self.limits.form.cost_size
        if not (self.admissible and self.acceptable(self.visits, 1e-11)):
            return np.inf
        own = np.maximum(self.limits.prices * self.space.spreads, 1e-5 * self.size)
        return max(np.abs(solution.slopes / own).max(), STATIONARY * gap / (10 * self.noise))

    def visit(self, point: Array, with_slopes: bool = False) -> list[Visit]:
        """Evaluate each condition at a point."""
        self.advance(note=f"cost {self.limits.cost(point):.8g}")
        return [oracle.visit(point, with_slopes) for oracle in self.oracles]

    def _excesses(self, visits: Sequence[Visit], signed: bool = False) -> Array:
        excesses = np.array([visit.excess for visit in visits])
        return excesses if signed else np.maximum(excesses, 0)

    def _merit(self, point: Array, visits: Sequence[Visit]) -> float:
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
        now = self._merit(self.centre, self.visits)
        promised = share * max(now - self.limits.cost(trial), 0)
        return now - self._merit(trial, visits) >= 0.05 * promised - self.noise

    def _likely_pressure(self, bundle: Bundle) -> float:
        slope = bundle.survey.slopes[0] @ self.space.spreads
        return self.size / slope if slope > 0 else 0.0

    def _curvature(self, wide: bool, skipped: int = 0) -> Array:
        pairs = zip(self.pressures, self.bundles, strict=True)
        masses = [pressure * bundle.visit.view.mass for pressure, bundle in pairs]
        parts = [
            curvature(b.oracle, self.centre, mass, b.survey.steepness, wide, skipped)
            for b, mass in zip(
                self.bundles, masses if wide else self._masses or masses, strict=True
            )
        ]
        self._complete = all(part.complete for part in parts)
        return np.sum([part.matrix for part in parts], axis=0)
