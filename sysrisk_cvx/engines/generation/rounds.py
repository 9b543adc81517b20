"""The rounds of scenario generation.

    1. Wake the scenarios that count at a rough solution, and the next in line.
    2. Solve the reduced model: by Benders decomposition if Q is cheap, else as one cone program.
    3. Screen the whole table at that solution. If a sleeping scenario counts, or a constraint that
       was left out is breached, wake its scenarios and go to 2.
    4. Apply the tie rules to the reduced model, and screen again if they moved the amounts.

Each round wakes a scenario, so the method ends; at the latest with the whole table.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sysrisk_cvx._util import neighbour
from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines import benders, conic, settings, trace
from sysrisk_cvx.engines.cones import Solver
from sysrisk_cvx.engines.generation.constraints import ScenarioConstraints
from sysrisk_cvx.engines.generation.reduction import Reduction, Repeats
from sysrisk_cvx.engines.generation.screening import NearestSplit, Screen
from sysrisk_cvx.engines.model import Answer, FirstStage, InjectModel, Optimum, structure
from sysrisk_cvx.engines.recourse import acceptable_point, is_quick
from sysrisk_cvx.errors import InfeasibleError, InputError, UnboundedError


def solve(
    model: InjectModel, first: FirstStage, sample: InjectModel, solver: Solver, insist: bool
) -> Answer:
    """Return the answer of a model, given a sample of it.

    To `insist` is to use Benders decomposition even where one cone program would be faster.
    """
    rows, columns = model.scenarios.shape
    start = neighbour.start(first.lower, first.upper)
    most = settings.SCREENED_ENTRIES if start is None else settings.WARM_ENTRIES
    small = rows * columns <= most and model.scenarios.in_memory
    if rows <= settings.SCREENED_ROWS or (
        small and is_quick(model) and not _slow_by_cuts(model, first)
    ):
        return _optimise(model, first, start, solver, insist).answer()
    if repeats := Repeats.of(model):
        merged = repeats.model
        sample = merged if len(merged.p) <= len(sample.p) else sample
        return repeats.lifted(solve(merged, first.on(merged), sample, solver, insist))
    constraints = None
    if first.pooled and model.layout.constraints:
        structure.require_rows_in_memory(model)
        constraints = ScenarioConstraints(model, first.unit)
        if not constraints.checkable:
            return _optimise(model, first, None, solver, insist).answer()
    return _Rounds(model, first, constraints, solver, insist).run(sample)


class _Rounds:
    """The scenarios that are `awake`, and whether the user's constraints are `binding` on them."""

    def __init__(
        self,
        model: InjectModel,
        first: FirstStage,
        constraints: ScenarioConstraints | None,
        solver: Solver,
        insist: bool,
    ) -> None:
        self.model, self.first, self.constraints = model, first, constraints
        self.solver, self.insist = solver, insist
        self.split = NearestSplit(first, constraints)
        self.safe = None if constraints else _safe_losses(model)
        self.awake = np.ones(len(model.p), dtype=bool)
        # Leaving the constraints out at first pays only if that makes the first round quick.
        self.binding = constraints is not None and not is_quick(_unconstrained(model))

    def run(self, sample: InjectModel) -> Answer:
        point = self._start(sample)
        while True:
            reduction = Reduction(
                self.model, self.first, self.split, self.awake, self.constraints, self.binding
            )
            try:
                insist = self.insist and bool(self.awake.all())
                lacks = (
                    None
                    if self.constraints or self.awake.all()
                    else partial(self._lacks, reduction)
                )
                optimum = _optimise(reduction.model, self.first, point, self.solver, insist, lacks)
            except benders.Abandoned as early:
                point = early.amounts
                continue
            except UnboundedError:
                if reduction.model is self.model:
                    raise
                # Only a relaxation was unbounded, so the whole model has to decide.
                self.awake = np.ones_like(self.awake)
                self.binding = True
                continue
            point = optimum.amounts
            if self._lacks(reduction, point, optimum.systems):
                continue
            reduced = optimum.answer()
            answer = reduction.lifted(reduced, reduced.amounts)
            if self._is_confirmed(reduction, answer, reduced, point):
                return answer

    def _start(self, sample: InjectModel) -> Array | None:
        """Wake the first scenarios, and return the rough solution that chose them."""
        model, first = _unconstrained(self.model), self.first
        if (start := neighbour.start(first.lower, first.upper)) is not None:
            lowered = start - settings.WARM_MARGIN * np.abs(start - first.typical)
            awake = Screen(self.model, first, self.split, lowered).candidates()
            if 0 < awake.mean() <= settings.MOST_AWAKE:
                self.awake = awake
                return start
        sample = _unconstrained(sample)
        if all(condition.risk.law_invariant for condition in model.conditions):
            glimpse = sample.glimpse()
        else:
            glimpse = sample = model
        quick, own = is_quick(model), first.on(glimpse)
        point = acceptable_point(glimpse, own)
        share = glimpse.p @ Screen(glimpse, own, NearestSplit(own, None), point).candidates()
        if quick and share > settings.MOST_AWAKE:
            return None
        if quick and 3 * len(sample.p) < len(model.p):
            with suppress(InfeasibleError, UnboundedError):  # the sample's troubles may be its own
                point = benders.rough_optimum(sample, first.on(sample), point).centre.point
        self.awake = self._screen(point, ~self.awake, [np.zeros(0)]).candidates()
        return point

    def _screen(self, point: Array, awake: Mask, systems: list[Array]) -> Screen:
        """Screen the table, and choose the sleepers' split by where the tail ends."""
        self.split.safe = self.safe
        screen = Screen(self.model, self.first, self.split, point)
        if self.safe is None or screen.reaches_the_floor(awake, systems):
            return screen
        self.split.safe = None
        return Screen(self.model, self.first, self.split, point)

    def _lacks(self, reduction: Reduction, point: Array, systems: list[Array]) -> bool:
        """Wake the scenarios that count at these amounts; return whether there were any."""
        return self._wake(self._missing(reduction, point, systems), point)

    def _missing(self, reduction: Reduction, point: Array, systems: list[Array]) -> Mask:
        """Return the sleeping scenarios that must wake at these amounts."""
        if self.awake.all():
            return ~self.awake
        systems = [system[reduction.owner[self.awake]] for system in systems]
        screen = self._screen(point, self.awake, systems)
        missing = screen.missing(self.awake, systems)
        if not self.constraints:
            screen.note_upper_bound(self.awake, systems, self.first.cost(point))
            return missing
        nearest, layout = self.split(self.model.x, slice(None), point), self.model.layout
        unspent = (
            np.abs(nearest @ layout.membership - point) > settings.FEASIBLE * self.first.scales
        )
        breached = self.constraints.breached(nearest, settings.AT_A_LIMIT, alone=True)
        return missing | ((breached | unspent.any(axis=1)) & ~self.awake & self.binding)

    def _is_confirmed(
        self, reduction: Reduction, answer: Answer, reduced: Answer, screened: Array
    ) -> bool:
        """Return whether the tie rules' choice holds for the whole table; if not, wake more."""
        model, point, safe = reduction.model, reduced.amounts, self.split.safe
        if safe is not None and not reduced.prices.acceptance.any():
            # With slack in the condition, a sleeper need not be safe.
            self.safe = self.split.safe = None
            return False
        if self.constraints and model is not self.model:
            injections = answer.table(self.model, "injections")
            # A constraint that is only just met may still share in the multipliers.
            margin = settings.AT_A_LIMIT if self.binding else -settings.AT_A_LIMIT
            breached = self.constraints.breached(injections, margin)
            if not self.binding and breached.any():
                self.binding = True
                self._wake(self._missing(reduction, point, self._systems(model, reduced)), point)
                return False
            if self._wake(breached & ~self.awake, point):
                return False
        if self.awake.all() or self.first.length(point - screened) < settings.SCREEN_HAIR / 2:
            return True
        missing = self._missing(reduction, point, self._systems(model, reduced))
        if self.split.safe is not safe:  # the tie rule has used the wrong split
            self.safe = self.split.safe = None
            return False
        return not self._wake(missing, point)

    @staticmethod
    def _systems(model: InjectModel, answer: Answer) -> list[Array]:
        residuals = model.x - answer.table(model, "injections")
        return [condition.aggregation.value(residuals) for condition in model.conditions]

    def _wake(self, missing: Mask, point: Array) -> bool:
        note = (
            f"{np.count_nonzero(self.awake):,} scenarios, {np.count_nonzero(missing):,} more needed"
        )
        trace.current().log(f"      {'screening':10} cost {self.first.cost(point):<16.10g} {note}")
        self.awake = self.awake | missing
        if self.awake.mean() > settings.MOST_AWAKE and is_quick(self.model):
            self.awake[:] = True  # a copy of most of the table would only cost memory
        return bool(missing.any())


def _slow_by_cuts(model: InjectModel, first: FirstStage) -> bool:
    """Return whether several amounts meet a ρ that is curved between many kinks."""
    return first.size > 1 and any(
        c.risk._kinked and not (c.risk.piecewise_linear or c.needs_refining)
        for c in model.conditions
    )


def _safe_losses(model: InjectModel) -> Array | None:
    """Return the safe losses of a lone condition, if the nearest split can miss them needlessly."""
    condition, *others = model.conditions
    if others or model.splits_evenly or not condition.risk.law_invariant:
        return None
    return condition.aggregation._safe_losses()


def _unconstrained(model: InjectModel) -> InjectModel:
    """Return the model without the constraints that a user has put on scenario-dependent splits."""
    if model.layout.states is not None:
        return model
    return replace(model, layout=replace(model.layout, constraints=None))


def _optimise(
    model: InjectModel,
    first: FirstStage,
    start: Array | None,
    solver: Solver,
    insist: bool,
    lacks: Callable[[Array, list[Array]], bool] | None = None,
) -> Optimum:
    """Return an optimum, from the engine that suits a model of this size and structure."""
    first, obstacle = first.on(model), structure.obstacle(model)
    fits = structure.fits_one_program(model)
    long = len(model.p) > settings.SCREENED_ROWS
    many_knots = long and any(condition.needs_refining for condition in model.conditions)
    short = np.prod(model.scenarios.shape) <= settings.LEAST_PIECED_ENTRIES
    quick = is_quick(model) and not (short and _slow_by_cuts(model, first))
    if not obstacle and (quick or insist or many_knots or not fits):
        return benders.optimise(model, first, start, lacks)
    if not fits:
        raise InputError(
            f"This model needs one cone program, since {obstacle}, and {structure.need(model)}. "
            "Use fewer scenarios, or state the limits with lower= and upper=."
        )
    return conic.optimise(model, conic.rough_frame(model, first, start), solver)
