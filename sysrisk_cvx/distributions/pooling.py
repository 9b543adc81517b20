"""Entropy pooling: named views, met together by cutting planes, or named if they conflict."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.distributions.entropy import TOLERANCE, ConflictError, Moment, tilt
from sysrisk_cvx.errors import InfeasibleError, NumericalError

#: A cut counts as met within this share of its size. It exceeds the tolerance of a tilt, so that
#: a cut which has been imposed does not come back.
_CUT_TOLERANCE = 10 * TOLERANCE
_MOST_ROUNDS = 200
#: Up to this many views in conflict, each is left out in turn to see whether it takes part.
_MOST_SIFTED = 30


class View(NamedTuple):
    """Limits on expectations, and a convex limit that is known by its cuts.

    For probabilities q, `cut` returns a g with E[g] ≥ 0 under all probabilities that meet the
    limit, and E_q[g] < 0 if q does not.
    """

    name: str
    moments: Sequence[Moment] = ()
    cut: Callable[[Array], Array] | None = None


def pool(p: Array, views: Sequence[View]) -> Array:
    """Return the probabilities of least relative entropy to p that meet all views."""
    try:
        return _pooled(p, views)
    except ConflictError as conflict:
        names = [view.name for view in _culprits(p, views, conflict.blame)]
    if len(names) == 1:
        raise InfeasibleError(
            f"No probabilities on these scenarios meet the view {names[0]}. Reweighting cannot "
            "go beyond the scenarios that there are: ease the view, or add scenarios."
        )
    raise InfeasibleError(
        f"The views {', '.join(names[:-1])} and {names[-1]} conflict: no probabilities on these "
        "scenarios meet them together. Ease one of them, or leave it out."
    )


def _pooled(p: Array, views: Sequence[View]) -> Array:
    """Each round is a relaxation, so the first that meets every view is optimal."""
    limits = [(k, moment) for k, view in enumerate(views) for moment in view.moments]
    given, multipliers = len(limits), np.zeros(len(limits))
    for _ in range(_MOST_ROUNDS):
        try:
            q, multipliers = tilt(p, [moment for _, moment in limits], multipliers)
        except ConflictError as conflict:
            owners = [owner for owner, _ in limits]
            blame = np.bincount(owners, conflict.blame, len(views)).astype(float)
            raise ConflictError(blame) from None
        cuts = [(k, view.cut(q)) for k, view in enumerate(views) if view.cut]
        broken = [(k, Moment(g, 0.0)) for k, g in cuts if q @ g < -_CUT_TOLERANCE * (q @ np.abs(g))]
        if not broken:
            return q
        # The entropy is strictly convex, so dropping slack cuts does not stop the progress.
        kept = [j for j, (_, m) in enumerate(limits) if j < given or _binds(m, multipliers[j], q)]
        limits = [limits[j] for j in kept] + broken
        multipliers = np.append(multipliers[kept], np.zeros(len(broken)))
    raise NumericalError(f"The reweighting did not converge in {_MOST_ROUNDS} rounds of cuts.")


def _binds(cut: Moment, multiplier: float, q: Array) -> bool:
    """Return whether a cut binds; one that excludes scenarios does so without a multiplier."""
    return bool(multiplier or q @ cut.values <= 0)


def _culprits(p: Array, views: Sequence[View], blame: Array) -> list[View]:
    """Return views that conflict, none of which can be left out unless they are very many."""

    def conflict(chosen: list[int]) -> bool:
        try:
            _pooled(p, [views[k] for k in chosen])
        except ConflictError:
            return True
        except NumericalError:
            pass  # not proved
        return False

    ranked, count = np.argsort(-blame, kind="stable").tolist(), 1
    while count < len(ranked) and not conflict(ranked[:count]):
        count *= 2
    suspects = ranked[:count]
    for k in suspects[::-1] if len(suspects) <= _MOST_SIFTED else ():
        if conflict(rest := [other for other in suspects if other != k]):
            suspects = rest
    return [views[k] for k in sorted(suspects)]
