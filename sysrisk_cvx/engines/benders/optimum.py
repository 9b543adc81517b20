"""The optimum that decomposition finds, and the tie rules on its master's faces.

The multipliers need every kink on which the optimum lies, and the amounts every kink that ends the
face. While either rule finds a new one, the master is solved again with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings, ties
from sysrisk_cvx.engines.benders.densities import least_multipliers
from sysrisk_cvx.engines.benders.face import (
    distance_terms,
    nearest_optimum,
    optimal_moves,
    stays_near,
)
from sysrisk_cvx.engines.benders.injections import Injections
from sysrisk_cvx.engines.benders.layered import layered_answer
from sysrisk_cvx.engines.benders.master import Solution
from sysrisk_cvx.engines.benders.problem import Iterate
from sysrisk_cvx.engines.benders.quasi_newton import rough_optimum
from sysrisk_cvx.engines.benders.reading import read_answer
from sysrisk_cvx.engines.benders.search import Search
from sysrisk_cvx.engines.model import Answer, FirstStage, InjectModel, diagnosis
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True, eq=False)
class Converged:
    """A search with the solution that proves its trial optimal: an `Optimum`."""

    search: Search
    solution: Solution
    trial: Iterate

    @property
    def amounts(self) -> Array:
        """The first-stage amounts."""
        return self.trial.point

    @property
    def systems(self) -> list[Array]:
        """For each condition, the system loss of each scenario."""
        return [evaluation.system for evaluation in self.trial.evaluations]

    def answer(self) -> Any:
        """Apply the tie rules, and return the tables and the prices."""
        search, solution, trial = self.search, self.solution, self.trial
        finish = _answer if search.problem.model.scheme is None else layered_answer
        for _ in range(settings.MOST_TIE_ROUNDS):
            kinks = solution.master.kinks
            lacking = (
                search.learn_ties(trial)
                or kinks.blurs_densities
                or search.hold_kinks(kinks.undecided(solution.free_move))
            )
            if not lacking and (answer := finish(search, solution, trial)):
                return answer
            solution, trial = search.converge()
        raise NumericalError("the tie rule could not be met")


class Abandoned(Exception):
    """The model was found to lack scenarios at these `amounts`, before the finish began."""

    def __init__(self, amounts: Array) -> None:
        self.amounts = amounts


def optimise(
    model: InjectModel,
    first: FirstStage,
    start: Array | None = None,
    lacks: Callable[[Array, list[Array]], bool] | None = None,
) -> Converged:
    """Return an optimum of a model whose scenarios are independent once the amounts are given.

    `lacks` tells from amounts and system losses whether the model must grow. It is asked at the
    rough optimum if the finish would cost more than asking.
    """
    rough = rough_optimum(model, first, start)
    point, systems = rough.centre.point, [each.system for each in rough.centre.evaluations]
    if lacks and first.size > settings.MOST_DENSE_AMOUNTS and lacks(point, systems):
        raise Abandoned(point)
    if model.scheme is None:
        layout = model.layout
        origin = (first.budgets(rough.centre.point) / layout.sizes)[layout.group_of]
        diagnosis.require_curvature(model, origin, first.unit)
    search = Search(rough)
    return Converged(search, *search.converge())


def _answer(search: Search, solution: Solution, trial: Iterate) -> Answer | None:
    """Return the answer at the nearest optimal amounts; None if the core had to grow."""
    model, first = search.problem.model, search.problem.first
    injections, face, final = Injections.of(solution), optimal_moves(solution), trial
    if face is not None:
        terms = distance_terms(solution, partial(ties.distance_of, model, first, split=injections))
        found = nearest_optimum(search, solution, face, terms)
        if found is None or not stays_near(search, trial, final := found[0]):
            return None
    injections = injections.with_ceiling(final)
    if face is not None and search.hold_scenarios(injections.crowded):
        return None  # their distance is not that of the nearest split
    injections = injections.below_ceiling(model.take(injections.crowded), final.point)
    return read_answer(least_multipliers(solution), final.point, injections)
