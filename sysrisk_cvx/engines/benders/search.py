"""The exact finish: a proximal bundle method whose model has the true kinks near its centre.

Each iteration solves the master and evaluates its solution, the trial.

    optimal       the quadratic terms have no slope, and the trial meets every condition
    serious step  the trial lowers the penalty, and becomes the centre
    null step     the core takes in the kinks that lay on the way, and the damping grows
"""

from dataclasses import replace

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.benders import edges
from sysrisk_cvx.engines.benders.cells import Cells, is_new
from sysrisk_cvx.engines.benders.core import NONE, Core, Plane
from sysrisk_cvx.engines.benders.curvature import rescaled
from sysrisk_cvx.engines.benders.kinks import united
from sysrisk_cvx.engines.benders.master import Master, Proximal, Solution
from sysrisk_cvx.engines.benders.oracle import Cut
from sysrisk_cvx.engines.benders.problem import Iterate, Problem
from sysrisk_cvx.engines.benders.quasi_newton import Rough, kinks_of, reach
from sysrisk_cvx.engines.benders.scenarios import ScenarioKinks
from sysrisk_cvx.engines.benders.swaps import SwapCells
from sysrisk_cvx.engines.ties import Distance
from sysrisk_cvx.errors import NumericalError


class Search:
    """The state of the method.

    Attributes
    ----------
    centre, masses
        The best point so far, and the weights of the scenarios in the last solution.
    charges
        The multipliers in the penalty. As by Powell (1978) they fall only by halves, since a master
        that lacks kinks can underrate them, and steps would then go round in circles.
    core, radius
        What the master holds exactly, and the distance in scales up to which that is all.
    ahead
        The last hinges and singles that lay on a way. They stay, as steps may head there again.
    damping, metric
        Their product is the proximal metric.
    surveyed, surveyed_radius, complete
        Where and how far kinks were last sought, and whether all of them were taken.
    step, growth
        The length of the last step, and by how much null steps have raised the core's budget.
    planes, farthest
        What bounds the optimal face beside the core: tangents, and a distance in scales.
    quadratic
        About the distance that the tie rule minimises on that face.
    """

    def __init__(self, rough: Rough) -> None:
        self.problem, self.centre = rough.problem.exactly(rough.centre)
        multipliers, self.metric = rough.multipliers, rough.metric
        self.kinks = kinks_of(self.problem)
        pairs = zip(multipliers, self.centre.evaluations, strict=True)
        self.masses = [multiplier * evaluation.cut.mass for multiplier, evaluation in pairs]
        self.charges = multipliers
        self.damping, self.step, self.growth = settings.FIRST_DAMPING, 0.0, 1.0
        self.radius, self.ahead = 0.0, self._empty()
        self.origin, self.farthest = self.centre.point, 10.0 * settings.OUTGROWN
        self.core = self._empty()
        self.planes: list[Plane] = []
        self.quadratic: Distance | None = None
        self._survey(self._radius(settings.FIRST_CURVED_STEP), self.core)

    def converge(self) -> tuple[Solution, Iterate]:
        """Return a solution that proves its trial optimal, and that trial."""
        tolerance = settings.STATIONARY if self._by_formula else settings.PROGRAM_STATIONARY
        idle, stalls, least = 0, 0, np.inf
        for _ in range(settings.MOST_ITERATIONS):
            solution = self._master().solve()
            if (
                solution.dual_residual < settings.NEARLY_STATIONARY
                and solution.bend < settings.ROUNDING_SLOPE
            ):
                solution = solution.sharpened().cleared()
            trial = self.problem.evaluate(solution.amounts)
            self._log(solution, trial)
            if solution.multipliers.any():
                self.masses = solution.masses
            if solution.dual_residual <= tolerance and self.meets_conditions(trial, solution):
                return solution, trial

            self.charges = np.maximum(self.charges, solution.multipliers)
            gain = self.problem.gain(self.centre, trial, self.charges)[0]
            productive = gain > self.problem.noise(self.centre, solution.multipliers)
            if not productive and solution.dual_residual < settings.ROUNDING_SLOPE:
                tolerance = min(10 * tolerance, settings.ROUNDING_SLOPE)
            size = self.core.size
            if self.problem.is_descent(self.centre, trial, self.charges):
                self._serious_step(solution, trial, productive)
            else:
                self._null_step(trial)
            idle = 0 if productive or self.core.size > size else idle + 1
            stalls = 0 if solution.dual_residual < least / 2 else stalls + 1
            least = min(least, solution.dual_residual)
            if stalls > settings.STALLS and self.widen(
                solution.amount_residuals > max(tolerance, least / 10)
            ):
                idle, stalls, least = 0, 0, np.inf
            if idle > settings.MOST_IDLE_STEPS:
                break
        raise NumericalError("the search found no proof of optimality")

    def meets_conditions(self, trial: Iterate, solution: Solution, slack: float = 1.0) -> bool:
        """Return whether no excess matters, in its own scale or at its multiplier."""
        scales = np.minimum(self.centre.scales, self.problem.size / solution.multipliers)
        allowed = slack * settings.FEASIBLE * scales + self.centre.roundings
        return bool(np.all(trial.excesses <= allowed))

    def learn_ties(self, optimum: Iterate) -> bool:
        """Take in every kink on which an optimum lies; return whether one was new."""
        first, before = self.problem.first, self.core.size
        self.kinks = self.kinks.for_ties()
        radius = settings.AT_A_CURVED_KINK if self._curved else settings.AT_A_KINK
        small = np.prod(self.problem.model.scenarios.shape) <= settings.MOST_REVISITED
        surveyed = first.length(optimum.point - self.surveyed) + radius < self.surveyed_radius
        self._take_edges(optimum, settings.AT_A_KINK, np.inf)
        if small or not (surveyed and self.complete):
            self._take(self.kinks.at(optimum, radius, self._weights, self.core.kinks))
        for k, evaluation in enumerate(optimum.evaluations):
            if small and self._is_kinked_by_cuts(k) and edges.has_room(evaluation, self._cuts(k)):
                self._take_cut(k, evaluation.cut)
                self.core.cuts[k] += edges.tied_cuts(evaluation, self._cuts(k))
        return self.core.size > before

    def learn_way(self, trial: Iterate) -> bool:
        """Take in the kinks between the centre and a trial; return whether one was new."""
        before = self.core.size
        self.growth *= 2
        pairs = zip(self.centre.evaluations, trial.evaluations, strict=True)
        for k, (here, there) in enumerate(pairs):
            if there.oracle.has_levels and np.isfinite(there.excess):
                known = self.core.singles[k]
                crossed = edges.crossed_edges(here, there, known, self.growth * self._most_singles)
                self.core.singles[k] = np.union1d(known, crossed)
                latest = np.append(crossed, self.ahead.singles[k])
                self.ahead.singles[k] = latest[: self._most_singles]
            elif there.excess < settings.FARTHEST_CUT * here.scale:
                self._take_cut(k, there.cut)
        self._take_crossed(trial)
        return self.core.size > before

    def hold_kinks(self, kinks: Indices) -> bool:
        """Take in these kinks; return whether one was new."""
        before = self.core.size
        self._take(kinks)
        return self.core.size > before

    def hold_scenarios(self, rows: Indices) -> bool:
        """Take in whole scenarios, each as a cell of its own; return whether one was new."""
        before = self.core.size
        singles = [rows if oracle.has_levels else NONE for oracle in self.problem.oracles]
        self.core |= replace(self._empty(), kinks=rows, singles=singles)
        return self.core.size > before

    def move_to(self, point: Iterate) -> None:
        """Make a point the centre, in wider scales if it has outgrown the present ones."""
        self.centre = point
        if not self.problem.first.suits(point.point):
            self._rescale(self.problem.first.fitted(point.point).scales)

    def widen(self, chosen: Mask) -> bool:
        """Widen the scales of the chosen amounts, if they are small; return whether any was.

        A solver does not see what a move of such an amount would gain.
        """
        first = self.problem.first
        chosen = chosen & (first.scales < first.widest / settings.OUTGROWN)
        if chosen.any():
            self._rescale(np.where(chosen, settings.OUTGROWN * first.scales, first.scales))
        return bool(chosen.any())

    def _rescale(self, scales: Array) -> None:
        first, point = self.problem.first, self.centre.point
        self.problem = Problem.of(self.problem.model, replace(first, scales=scales), point)
        self.kinks = self.kinks.on(self.problem)
        self.centre = self.problem.evaluate(point, self.centre.admissible)
        shrink = np.sqrt(first.scales / self.problem.first.scales)
        self.metric = rescaled(self.metric, shrink)
        self.damping = min(self.damping, settings.FIRST_DAMPING)

    def _serious_step(self, solution: Solution, trial: Iterate, productive: bool) -> None:
        first, multipliers = self.problem.first, solution.multipliers
        self.problem.refuse_runaway(self.origin, trial.point, multipliers)
        self.step = first.length(trial.point - self.centre.point)
        gain, promise = self.problem.gain(self.centre, trial, self.charges)
        self.charges = (self.charges + multipliers) / 2
        nearly_met = np.all(trial.excesses < settings.NEARLY_MET * self.centre.scales)
        if (gain > settings.GOOD_STEP * promise and nearly_met) or not productive:
            self.damping = max(self.damping / 10, settings.LEAST_DAMPING)
        # Only a real gain may shrink the core, or the same steps could come round again.
        pairs = zip(solution.master.cells, solution.cell_masses, strict=True)
        cuts = [own.used_cuts(masses) if productive else own.all_cuts() for own, masses in pairs]
        self.core = replace(self.core, cuts=cuts)
        if not productive:
            self.learn_way(trial)
        elif not self.kinks.complete:
            self._take_crossed(trial)
        self.move_to(trial)
        outside = first.length(trial.point - self.surveyed) > self.surveyed_radius / 2
        if outside or (productive and not self.kinks.complete):
            self.growth = max(self.growth / 2, 1)
            singles = [np.unique(own) for own in self.ahead.singles]
            kept = Core(self.ahead.kinks, singles, self.core.cuts)
            kept = kept if productive else self.core
            self._survey(self._radius(self.step), kept)
        elif productive:
            self._take_edges(trial, self.radius, self._most_singles)

    def _null_step(self, trial: Iterate) -> None:
        self.step = min(self.problem.first.length(trial.point - self.centre.point), 1.0)
        if self.learn_way(trial):
            self.damping *= 2
        else:
            self.damping = max(10 * self.damping, settings.NULL_DAMPING)
            self.radius = min(self.radius, self.step) / 4
        if self.damping > settings.MOST_DAMPING:
            raise NumericalError("the search found no better point")

    def _survey(self, radius: float, kept: Core) -> None:
        """Make the core all that lies within a radius of the centre, beside what is kept."""
        self.core, self.radius = kept, radius
        self.surveyed, self.surveyed_radius = self.centre.point, radius
        self._take_edges(self.centre, radius, self.growth * self._most_singles)
        most = 2 * self.growth * self.kinks.budget
        if self.problem.first.size == 1 and self._by_scenario:
            self.complete = False  # a lone budget stops at a kink only by chance
            return
        kinks = self.kinks.near(self.centre, radius, self._weights, self.core.kinks, most)
        self._take(kinks)
        self.complete = self.kinks.complete and self.kinks.exhaustive and len(kinks) < most

    def _take_edges(self, point: Iterate, radius: float, most: float) -> None:
        for k, evaluation in enumerate(point.evaluations):
            if evaluation.oracle.has_levels:
                near = edges.near_edges(evaluation, radius, most)
                self.core.singles[k] = np.union1d(self.core.singles[k], near)

    def _take_crossed(self, trial: Iterate) -> None:
        most = self.growth * self.kinks.budget
        kinks = self.kinks.crossed(self.centre, trial, self._weights, self.core.kinks, most)
        self._take(kinks)
        if kinks.size and self.kinks.keeps_crossed:
            self.ahead = replace(self.ahead, kinks=kinks)

    def _take(self, kinks: Indices) -> None:
        self.core = replace(self.core, kinks=united(self.core.kinks, kinks))

    def _take_cut(self, k: int, cut: Cut) -> None:
        if is_new(self.centre.evaluations[k], cut, self._cuts(k)):
            self.core.cuts[k].append(cut)

    def _cuts(self, k: int) -> list[Cut]:
        return [self.centre.evaluations[k].cut, *self.core.cuts[k]]

    def _cells(self, k: int) -> Cells:
        here = self.centre.evaluations[k]
        if here.oracle.has_levels:
            return Cells.of_levels(here, self.core.singles[k])
        if here.oracle.condition.risk._by_rank:
            return SwapCells.of(here, self.core.cuts[k])
        return Cells.of_cuts(here, self.core.cuts[k])

    def _master(self) -> Master:
        cells = [self._cells(k) for k in range(len(self.masses))]
        # Cuts never make a core complete, so they leave no radius free of damping.
        by_cuts = any(map(self._is_kinked_by_cuts, range(len(cells)))) or not self.kinks.complete
        step = max(self.step, self.radius)
        proximal = Proximal(self.damping * self.metric, 0.0 if by_cuts else self.radius, step)
        core = self.kinks, self.core.kinks
        return Master(self.problem, self.centre, cells, proximal, core, self.masses)

    def _radius(self, step: float) -> float:
        """Return the reach. Over a long way, a smooth bend would hide the kinks."""
        radius = reach(self.problem, self.centre)
        if not self._curved:
            return radius
        return min(radius, float(np.clip(4 * step, *settings.CURVED_RADIUS)))

    def _empty(self) -> Core:
        return Core(NONE, [NONE for _ in self.masses], [[] for _ in self.masses])

    def _is_kinked_by_cuts(self, k: int) -> bool:
        oracle, risk = self.problem.oracles[k], self.problem.oracles[k].condition.risk
        return risk._kinked and not (risk.linear or oracle.has_levels)

    def _log(self, solution: Solution, trial: Iterate) -> None:
        running, master = trace.current(), solution.master
        if solution.dual_residual <= settings.STATIONARY:
            running.bound(lower=master.relaxation.lagrangian(solution.point))
        excess = np.max(trial.excesses / self.centre.scales)
        note = f"excess {excess:8.1e}, dual residual {solution.dual_residual:.0e}"
        running.iteration("master", trial.cost, f"{note}, core {self.core.size}")

    @property
    def _weights(self) -> Array:
        """About the mass that each scenario has, or could get in the master."""
        weights = np.max([cut.mass for k in range(len(self.masses)) for cut in self._cuts(k)], 0)
        singles, p = np.concatenate(self.core.singles), self.problem.model.p
        typical = weights.sum() / p[weights > 0].sum() if weights.any() else 1.0
        weights[singles] = np.maximum(weights[singles], typical * p[singles])
        return weights

    @property
    def _most_singles(self) -> int:
        return settings.LEAST_SINGLES + min(self.problem.first.size, settings.MOST_AMOUNT_SINGLES)

    @property
    def _curved(self) -> bool:
        """Whether kinks have to be told from smooth bends by probing."""
        straight = all(c.aggregation.piecewise_linear for c in self.problem.model.conditions)
        return self._by_scenario and not straight

    @property
    def _by_scenario(self) -> bool:
        return isinstance(self.kinks, ScenarioKinks)

    @property
    def _by_formula(self) -> bool:
        return self.problem.oracles[0].recourse.by_formula
