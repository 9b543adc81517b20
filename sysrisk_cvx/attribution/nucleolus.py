"""The nucleolus (Schmeidler 1969), by a sequence of linear programs over generated coalitions.

With the cost c(S) = r(S) - r(0), a coalition saves c(S) - x(S) under charges x. Each stage solves

    maximise ε  subject to  c(S) - x(S) ≥ ε for every S that is not settled,  x_i ≤ c(i),

over the charges that keep the settled coalitions' savings. A coalition with a positive multiplier
saves ε in every solution, and so is settled. That takes away at least one degree of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.attribution import shapley
from sysrisk_cvx.attribution.estimate import Estimate
from sysrisk_cvx.attribution.games import MOST_ENUMERATED, Game, members_of
from sysrisk_cvx.attribution.generation import VIOLATION, Coalitions
from sysrisk_cvx.errors import InputError, NumericalError

#: The multipliers sum to 1, and one below this may be rounding. To miss one only costs a stage.
_POSITIVE = 1e-6
#: The solver must be more accurate than the search for violated coalitions.
_SOLVER_OPTIONS = {f"{side}_feasibility_tolerance": VIOLATION / 10 for side in ("primal", "dual")}
#: Singular values of the settled coalitions below this part of the largest are rounding.
_RANK = 1e-11


class _Stage(NamedTuple):
    """The solution of one program: the charges, the least saving, and who is held at it."""

    charges: Array
    level: float
    binding: Indices


def nucleolus(game: Game, insist: bool) -> Estimate:
    """Return the charges that make the least saving of any coalition largest, then the next."""
    _require_feasible_size(game, insist)
    with progress("Nucleolus") as advance:
        coalitions = Coalitions(game, advance)
        rounding = 10 * game.accuracy
        has_imputation = coalitions.alone.sum() >= coalitions.total - rounding
        charges, least = _lexicographic_optimum(coalitions, has_imputation)
    notes = []
    if least < -rounding:
        notes.append(
            "The core is empty: no split keeps every coalition within its stand-alone risk. The "
            f"largest overcharge is {-least * coalitions.scale:.6g}."
        )
    if not has_imputation:
        notes.append(
            "The stand-alone risks sum to less than the total, so they cannot cap the charges. "
            "This is the prenucleolus."
        )
    method = f"{coalitions.evaluated:,} of {2**game.size:,} coalitions"
    return Estimate(charges * coalitions.scale, coalitions.baseline, method, notes=tuple(notes))


def _require_feasible_size(game: Game, insist: bool) -> None:
    if game.size > MOST_ENUMERATED:
        raise InputError(
            f"The nucleolus must bound the risk of every coalition, and {game.size} players form "
            f"too many; the limit is {MOST_ENUMERATED}. Join them with `groups`, or use "
            "rule='shapley', with upper='stand-alone' if nobody may pay more than alone."
        )
    if not (game.convex or insist or shapley.affordable(game)):
        raise InputError(
            f"This risk is not known to be convex, so its nucleolus needs all {2**game.size:,} "
            "coalitions, which is slow. Insist with method='exact', or join players with `groups`."
        )


def _lexicographic_optimum(coalitions: Coalitions, capped: bool) -> tuple[Array, float]:
    """Return the charges, and the least saving of any coalition under them."""
    size = len(coalitions.alone)
    charges = coalitions.alone + (coalitions.total - coalitions.alone.sum()) / size
    settled, listed, levels = np.ones((1, size)), 1 << np.arange(size), []
    while (directions := null_space(settled, _RANK)).size:
        coalitions.settle(directions)
        listed = listed[np.isfinite(coalitions.costs(listed))]
        # Rounding may have left a charge just above its cap, where it must be able to stay.
        headroom = np.maximum(coalitions.alone - charges, 0) if capped else None
        while True:
            stage = _solve(coalitions, listed, charges, directions, headroom)
            violated = coalitions.violated(stage.charges, stage.level, listed)
            if not violated:
                break
            listed = np.append(listed, violated)
        charges = stage.charges
        settled = np.vstack([settled, members_of(stage.binding, size)])
        levels.append(stage.level)
    return charges, min(levels, default=0.0)


def _solve(
    coalitions: Coalitions, listed: Indices, start: Array, directions: Array, headroom: Array | None
) -> _Stage:
    """Maximise the least saving of the listed coalitions over ``start + directions @ move``."""
    members = members_of(listed, len(start))
    rows = np.column_stack([members @ directions, np.ones(len(listed))])
    limits = coalitions.costs(listed) - members @ start
    if headroom is not None:
        rows = np.vstack([rows, np.column_stack([directions, np.zeros(len(start))])])
        limits = np.append(limits, headroom)
    objective = np.append(np.zeros(directions.shape[1]), -1)
    solution = linprog(
        objective, rows, limits, bounds=(None, None), method="highs-ds", options=_SOLVER_OPTIONS
    )
    if not solution.success:
        raise NumericalError(f"A linear program of the nucleolus failed: {solution.message}")
    multipliers = -solution.ineqlin.marginals[: len(listed)]
    charges = start + directions @ solution.x[:-1]
    return _Stage(charges, float(solution.x[-1]), listed[multipliers > _POSITIVE])
