"""The search for the cheapest acceptable point.

Quasi-Newton steps come close while the kinks are too many to matter one by one. From there each
step solves the master program on a model that knows the kinks nearby, with a proximal term for
those that it does not know. The search ends when the master's multipliers prove the centre optimal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysrisk_cvx.checks import Array, Mask
from sysrisk_cvx.engines.cones import Point, polish
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.curvature import curvature
from sysrisk_cvx.engines.decomposition.master import Master, assemble
from sysrisk_cvx.engines.decomposition.oracle import Oracle, Visit
from sysrisk_cvx.engines.decomposition.space import Limits
from sysrisk_cvx.engines.decomposition.verdicts import solve_master, unbounded
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.progress import Advance

#: The radius, in spreads, within which a kink is taken to be at the centre.
NARROW = 1e-7
_LEAST_ZOOM = 1e-4  # beyond it, rounding would be magnified into the master's tolerances
_MOST_ROUNDS = 400
_STATIONARY = 1e-9
_LEAST_DAMPING = 1e-4  # for steps of up to a spread


class Solution(NamedTuple):
    """A master program with its solution."""

    master: Master
    point: Point

    @property
    def trial(self) -> Array:
        """The point that it proposes."""
        return self.master.point_at(self.point.x)


class Search:
    """The state of the search: a centre with its visits, and what is known of the curvature."""

    def __init__(self, oracles: Sequence[Oracle], limits: Limits, advance: Advance) -> None:
        self.limits, self.space, self.advance = limits, limits.space, advance
        self.oracles = oracles = [oracle.screened(limits.origin) for oracle in oracles]
        self.centre, self.anchor = limits.origin, np.zeros(len(limits.form.data.c))
        self.bundles = [Bundle(o, self.centre, o.visit(self.centre, True)) for o in oracles]
        if not all(np.isfinite(bundle.visit.excess) for bundle in self.bundles):
            raise NumericalError("the system loss overflows")
        self.size = float(limits.prices @ self.space.spreads)
        self.pressures = np.array([self._likely_pressure(b) for b in self.bundles]) / len(oracles)
        self.metric = self._curvature(True) + 0.02 * np.diag(limits.prices / self.space.spreads)
        self.smooth, self._smooth_at, self._complete = 0 * self.metric, None, True
        self._boxes: dict[int, tuple[Array, Array, Mask]] = {}
        self._masses: list[Array] | None = None
        self.damping, self.radius = 0.3, 1.0
        self._admissible = not (
            limits.model.layout.constraints or callable(limits.model.layout.cost)
        )
        # No direction of the probes is special, so that few kinks run parallel to them.
        self._tilt = self.space.spreads * np.random.default_rng(0).uniform(0.6, 1, self.space.size)

    def approach(self) -> None:
        """Take quasi-Newton steps until kinks begin to matter."""
        last, failures = 1.0, 0
        for _ in range(30 + 2 * self.space.size):
            master, point = self._solved(max(last, _LEAST_ZOOM), self.metric)
            self.pressures = master.pressures(point.z)
            step = self.space.length(master.point_at(point.x) - self.centre)
            close = step < self.reach and step > last / 3
            if self._admissible and (close or step < _STATIONARY or failures > 2):
                return
            x = point.x * min(1, 2 / step) if self._admissible else point.x
            trial = master.point_at(x)
            visits = self._visit(trial, with_slopes=True)
            self._update_metric(trial, visits)
            if self._is_better(trial, visits, min(1, 2 / step)):
                self.centre, self.anchor, self._admissible = trial, master.anchor_at(x), True
                self.bundles = [
                    Bundle(o, trial, v) for o, v in zip(self.oracles, visits, strict=True)
                ]
            else:
                failures += 1
                self.metric = self.metric * 2
            last = min(step, 2)

    def converge(self, radius: float, solution: Solution | None = None) -> Solution:
        """Move the centre until it is provably optimal, with a model built at this radius."""
        self.oracles = [oracle.screened(self.centre) for oracle in self.oracles]
        self.rebuild(self.visits, radius, solution)
        most, tolerance = self.core_size, _STATIONARY
        for _ in range(_MOST_ROUNDS):
            self.refresh_curvature()
            solution = self._refined_step()
            if self.doubt(solution) < 1e3 * tolerance:
                solution = self.sharpened(solution)
                if self.doubt(solution) > tolerance:
                    tolerance = min(1.5 * tolerance, 100 * _STATIONARY)
                elif self.radius <= NARROW or not self._has_curved_kinks():
                    return solution
                else:
                    self.rebuild(self.visits, NARROW, solution)
                    continue
            master, point = solution
            self.pressures, trial = master.pressures(point.z), solution.trial
            visits, move = self._visit(trial), trial - self.centre
            if not self._is_better(trial, visits):
                most *= 2
                learnt = self.explore(trial, visits, most)
                self.damping = min(max(self.damping * (2 if learnt else 10), 1e-3), 1e4)
                continue
            bent, damped = move @ self.smooth @ move, self.damping * move @ self.metric @ move
            error = self.pressures @ self._excesses(visits, signed=True) - bent / 2
            if error < 0.2 * (bent + damped) + self.noise:
                self.damping = max(
                    self.damping / 10, _LEAST_DAMPING / max(1, 1e3 * self.space.length(move))
                )
            self.move_to(solution, visits, np.clip(4 * self.space.length(move), NARROW, self.reach))
        raise NumericalError(f"no proof of optimality after {_MOST_ROUNDS} rounds")

    def move_to(self, solution: Solution, visits: Sequence[Visit], radius: float) -> None:
        """Make a solution's point the centre."""
        self.centre, self.anchor = solution.trial, solution.master.anchor_at(solution.point.x)
        self._admissible = True
        if self.space.length(self.centre - self.limits.origin) > 1e9:
            raise unbounded(self.limits, self.centre - self.limits.origin)
        self.rebuild(visits, radius, solution)

    def rebuild(self, visits: Sequence[Visit], radius: float, last: Solution | None) -> None:
        """Build each condition's model at the centre, keeping what mattered in the `last` one."""
        self.radius, memory = radius, [None] * len(visits)
        if last is not None:
            memory = [last.master.memory(k, last.point.z) for k in range(len(visits))]
            self._masses = [kept.mass for kept in memory]
        self.bundles, corners = [], self.corners(radius)
        most = self.core_size if radius > NARROW else len(visits[0].system)
        for k, (oracle, visit, kept) in enumerate(zip(self.oracles, visits, memory, strict=True)):
            bundle = Bundle(oracle, self.centre, visit)
            for view in kept.views if kept else ():
                bundle.add_view(view)
            bundle.explore(corners, most, suspects=self._suspects(k, corners))
            if kept:
                bundle.follow(kept.leads, radius)
            self.bundles.append(bundle)
        self.advance()

    def explore(
        self, trial: Array, visits: Sequence[Visit], most: int, resolution: float | None = None
    ) -> bool:
        """Teach the models what made a trial fail; return whether they learnt anything."""
        pairs = zip(self.bundles, visits, strict=True)
        return any(
            [b.explore([trial], most, v, resolution) for b, v in pairs if np.isfinite(v.excess)]
        )

    def touch(self, trial: Array) -> bool:
        """Add the core rows' tangents where the models are too low; return whether they were."""
        return any([bundle.touch(trial, needed=True) for bundle in self.bundles])

    def solve_again(self) -> Solution:
        """Solve the master at an optimal centre, after its models have grown."""
        return self.sharpened(self._solved(max(self.radius, _LEAST_ZOOM), self._proximal()))

    def sharpened(self, solution: Solution) -> Solution:
        """Return a solution whose every inequality has either no slack or no multiplier."""
        return Solution(solution.master, polish(solution.master.data, solution.point)[0])

    def refresh_curvature(self) -> None:
        """Measure the smooth curvature again, if that is cheap or the centre has moved far."""
        moved = (
            np.inf if self._smooth_at is None else self.space.length(self.centre - self._smooth_at)
        )
        if moved * max(o.bend for o in self.oracles) > (0 if self._complete else 0.01):
            self.smooth, self._smooth_at = self._curvature(False), self.centre

    def corners(self, radius: float) -> list[Array]:
        """Return the points with less and with more of every amount."""
        return [self.space.clip(self.centre + sign * radius * self._tilt) for sign in (-1, 1)]

    def acceptable(self, visits: Sequence[Visit], tolerance: float) -> bool:
        """Return whether each excess is within rounding, or this share of its condition's scale."""
        allowed = np.array([b.scale for b in self.bundles]) * (tolerance + self.noise / self.size)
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
        rounding = 4e-15 * float(self.limits.prices @ np.abs(self.centre))
        return max(oracle.noise for oracle in self.oracles) * self.size + rounding

    def _refined_step(self) -> Solution:
        """Solve the master, adding the core's tangents at its solution while they are news."""
        zoom = max(
            self.radius, _LEAST_ZOOM, 1e-3 * self.space.length(self.centre - self.limits.origin)
        )
        for _ in range(10):
            solution = self._solved(zoom, self._proximal())
            if not self.touch(solution.trial):
                return solution
        return self._solved(zoom, self._proximal())

    def _suspects(self, number: int, corners: list[Array]) -> Mask | None:
        """Return the rows with a kink in a wider box, which serves until the centre leaves it."""
        oracle, box = self.oracles[number], self._boxes.get(number)
        if box and np.all(box[0] <= corners[0]) and np.all(corners[1] <= box[1]):
            return box[2]
        wide = 8 * self.radius
        if not oracle.model.risk.strictly_increasing or wide * self.space.width > 1:
            return None
        low, high = self.corners(wide)
        suspects = oracle.kinks(self.centre, [low, high], oracle.model.p > 0) > 0
        self._boxes[number] = low, high, suspects
        return suspects

    def _proximal(self) -> Array:
        return self.smooth + self.damping * self.metric

    def _solved(self, zoom: float, bend: Array) -> Solution:
        master = assemble(self.limits, self.bundles, self.anchor, zoom, bend)
        return Solution(master, solve_master(master))

    def doubt(self, solution: Solution) -> float:
        """Return the slope that the multipliers leave at the centre; infinity if they leave a gap."""
        master, point = solution
        visits = self.visits
        gap = abs(master.data.b @ point.z) * master.zoom * self.limits.form.cost_size
        if not (self._admissible and self.acceptable(visits, 1e-11)):
            return np.inf
        slopes = master.prox @ point.x[self.limits.columns] * self.limits.form.cost_size
        own = np.maximum(self.limits.prices * self.space.spreads, 1e-5 * self.size)
        return max(float(np.abs(slopes / own).max()), _STATIONARY * gap / (10 * self.noise))

    def _has_curved_kinks(self) -> bool:
        return any(
            len(b.pieces.owner) > len(b.rows) and not b.oracle.model.aggregation.piecewise_linear
            for b in self.bundles
        )

    def _visit(self, point: Array, with_slopes: bool = False) -> list[Visit]:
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

    def _is_better(self, trial: Array, visits: Sequence[Visit], share: float = 1.0) -> bool:
        if not np.isfinite(self._excesses(visits)).all():
            return False
        if not self._admissible:
            return True
        now = self._merit(self.centre, self.visits)
        promised = share * max(now - self.limits.cost(trial), 0)
        return now - self._merit(trial, visits) >= 0.05 * promised - self.noise

    def _likely_pressure(self, bundle: Bundle) -> float:
        slope = bundle.survey.slopes[0] @ self.space.spreads
        return self.size / slope if slope > 0 else 0.0

    def _curvature(self, wide: bool) -> Array:
        pairs = zip(self.pressures, self.bundles, strict=True)
        masses = [pressure * bundle.visit.view.mass for pressure, bundle in pairs]
        parts = [
            curvature(b.oracle, self.centre, mass, b.survey.steepness, wide)
            for b, mass in zip(
                self.bundles, masses if wide else self._masses or masses, strict=True
            )
        ]
        self._complete = all(part.complete for part in parts)
        return np.sum([part.matrix for part in parts], axis=0)

    def _update_metric(self, trial: Array, visits: Sequence[Visit]) -> None:
        """Apply the BFGS update, damped as by Powell (1978) so that the metric stays definite."""
        if not np.isfinite(self._excesses(visits)).all():
            return
        move = trial - self.centre
        changes = [
            b.survey.slopes[0] - v.survey.slopes[0]
            for b, v in zip(self.bundles, visits, strict=True)
        ]
        change, pull = self.pressures @ np.array(changes), self.metric @ move
        expected, found = move @ pull, move @ change
        if not 0 < expected < np.inf or found > 1e3 * expected:
            return
        if found < 0.2 * expected:
            change = change + (pull - change) * (0.2 * expected - found) / (expected - found)
        self.metric = (
            self.metric
            + np.outer(change, change) / (move @ change)
            - np.outer(pull, pull) / expected
        )
