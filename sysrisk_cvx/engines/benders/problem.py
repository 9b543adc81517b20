"""The first-stage problem: minimise cost(d) subject to g_k(d) ≤ 0 and the limits.

Points are compared by the exact penalty cost(d) + Σ_k charge_k · g_k(d)⁺, whose charges lie a
little above the multipliers.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines import settings, trace
from sysrisk_cvx.engines.benders.limits import Limits
from sysrisk_cvx.engines.benders.network_oracle import NetworkOracle
from sysrisk_cvx.engines.benders.oracle import Evaluation, Oracle
from sysrisk_cvx.engines.model import FirstStage, InjectModel, diagnosis
from sysrisk_cvx.engines.recourse import recourse_for
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point with its cost and conditions; `admissible` if it is known to meet the limits."""

    point: Array
    cost: float
    evaluations: list[Evaluation]
    admissible: bool

    @property
    def excesses(self) -> Array:
        """ρ - bound of each condition."""
        return np.array([evaluation.excess for evaluation in self.evaluations])

    @property
    def scales(self) -> Array:
        """How much each condition moves with a scale of every amount."""
        return np.array([evaluation.scale for evaluation in self.evaluations])

    @property
    def roundings(self) -> Array:
        """The error of each excess that floating-point arithmetic explains."""
        return np.array([evaluation.rounding for evaluation in self.evaluations])

    @property
    def finite(self) -> bool:
        """Whether no system loss has overflowed."""
        return bool(np.isfinite(self.excesses).all())


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its first stage, its limits and an oracle for each condition."""

    model: InjectModel
    first: FirstStage
    limits: Limits
    oracles: list[Oracle]

    @classmethod
    def of(cls, model: InjectModel, first: FirstStage, origin: Array) -> Self:
        """Return the problem, in scales that suit the neighbourhood of a point."""
        first = first.on(model).fitted(origin)
        oracles = [
            Oracle(condition, first, recourse_for(condition.aggregation, model, first.unit))
            for condition in model.conditions
        ]
        oracles = [NetworkOracle.serving(each, model) or each for each in oracles]
        return cls(model, first, Limits(model, first, origin), oracles)

    def roughly(self) -> Self:
        """Return the problem with quicker oracles, which are right to a few digits only."""
        return replace(self, oracles=[each.rough for each in self.oracles])

    def exactly(self, rough: Iterate) -> tuple[Self, Iterate]:
        """Return the problem with exact oracles again, and a point as they evaluate it."""
        if self._is_exact:
            return self, rough
        problem = replace(self, oracles=[each.exact or each for each in self.oracles])
        return problem, problem.evaluate(rough.point, rough.admissible)

    @property
    def _is_exact(self) -> bool:
        return not any(each.exact for each in self.oracles)

    @property
    def size(self) -> float:
        """The cost of a scale of every amount."""
        return float(self.limits.prices @ self.first.scales)

    @property
    def unit_metric(self) -> Array:
        """The curvature at which each amount's slope changes by its price over one scale."""
        return self.limits.prices / self.first.scales

    def evaluate(self, point: Array, admissible: bool = True) -> Iterate:
        """Evaluate the cost and each condition."""
        evaluations = [oracle.evaluate(point) for oracle in self.oracles]
        iterate = Iterate(point, self.first.cost(point), evaluations, admissible)
        running = trace.current()
        is_whole = self.model.scenarios is running.table and self._is_exact
        if admissible and is_whole and np.all(iterate.excesses <= 0):
            running.bound(upper=iterate.cost)
        return iterate

    def is_priced(self, centre: Iterate, multipliers: Array) -> Mask:
        """Return which conditions have a multiplier beyond the solver's noise."""
        return multipliers * centre.scales > settings.STATIONARY * self.size

    def gain(self, centre: Iterate, trial: Iterate, multipliers: Array) -> tuple[float, float]:
        """Return how much the penalty falls at a trial, and how much the master promised."""
        unpriced = settings.UNPRICED_CHARGE * self.size / centre.scales
        priced = settings.PENALTY_FACTOR * multipliers
        charges = np.where(self.is_priced(centre, multipliers), priced, unpriced)
        before = centre.cost + charges @ np.maximum(centre.excesses, 0)
        after = trial.cost + charges @ np.maximum(trial.excesses, 0)
        return float(before - after), float(max(before - trial.cost, 0))

    def noise(self, centre: Iterate, multipliers: Array) -> float:
        """Return the change of the penalty that rounding explains."""
        own = settings.PASS_NOISE * self.size + 4 * settings.ROUNDING * abs(centre.cost)
        return float(multipliers @ centre.roundings + own)

    def is_descent(
        self, centre: Iterate, trial: Iterate, multipliers: Array, share: float = 1.0
    ) -> bool:
        """Return whether a trial, this `share` of a master's step, keeps some of its promise."""
        if not (trial.finite and centre.admissible):
            return trial.finite
        # The multipliers say nothing about the price of an excess far beyond their own scale.
        if np.any(trial.excesses - centre.excesses.clip(0) > settings.MOST_EXCESS * centre.scales):
            return False
        gain, promise = self.gain(centre, trial, multipliers)
        return gain >= settings.DESCENT * share * promise - self.noise(centre, multipliers)

    def refuse_runaway(self, start: Array, point: Array, multipliers: Array) -> None:
        """Raise if the cost has gone on falling far beyond the size of the losses."""
        first, move = self.first, point - start
        bounds = np.abs([condition.bound for condition in self.model.conditions])
        size = first.scales.max() + multipliers @ bounds / self.limits.prices.max()
        if np.abs(move).max() <= settings.RUNAWAY * size:
            return

        def excess(trial: Array) -> float:
            return float(self.evaluate(trial, admissible=False).excesses.max())

        cheaper = first.cost(point) < first.cost(start)
        if cheaper and diagnosis.recedes(excess, start, move, first.upper, first.unit):
            raise diagnosis.unbounded(self.model, first.budgets(move))
        raise NumericalError("the search ran away")
