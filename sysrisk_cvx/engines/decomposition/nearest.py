"""The point of the optimal face that is nearest to a goal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.engines.cones import ConeData, best_move, narrowed
from sysrisk_cvx.engines.cones.data import selector
from sysrisk_cvx.engines.conic.ties import LIGHT
from sysrisk_cvx.engines.decomposition.master import embedded
from sysrisk_cvx.engines.decomposition.outline import Outline
from sysrisk_cvx.engines.decomposition.space import Coordinates


class Quadratic(NamedTuple):
    """½ Σ weights · (point - least)², which holds from `low` to `high`."""

    least: Array
    weights: Array
    low: Array | float = -np.inf
    high: Array | float = np.inf


class Projection:
    """Projects onto an outline, again and again as it shrinks.

    Tangents alone would creep along a curved edge. So each projection is a Newton step from the
    last one: it adds the cuts' bends, weighted by the multipliers that they had there.

    Attributes
    ----------
    held_back
        How far the last step went against a bend, in spreads. It is exact once this vanishes.
    """

    def __init__(self) -> None:
        self.held_back = 0.0
        self._last: Array | None = None
        self._bends: dict[int, Array] = {}
        self._cuts, self._trust = 0, 1.0

    def nearest(self, outline: Outline, quadratic: Quadratic, limit: float) -> Array:
        """Return the point within `limit` spreads at which the quadratic is least.

        The limit keeps the program well scaled where the outline has not yet seen the face end.
        """
        (master, point), start = outline.solution, outline.solution.trial
        goal, weights = quadratic[:2]
        space, columns = master.limits.space, master.limits.columns
        unit = max(master.zoom, limit / 20)  # of the moves, in spreads
        moves = _moves(outline, quadratic, limit, unit)
        before = start if self._last is None else self._last
        goal, last = ((place - start) / (unit * space.spreads) for place in (goal, before))

        count, cuts = len(moves.c), outline.cuts
        # While steps meet no new cut, the edge is straighter than the bends say.
        self._cuts, self._trust = len(cuts), 1.0 if len(cuts) > self._cuts else self._trust / 3
        move, bent = np.zeros(count), False
        for stage, (chosen, own) in enumerate(_stages(space, weights)):
            own = own / own.sum() * np.sqrt(np.count_nonzero(own))
            bend = self._trust * self._bends.get(stage, np.zeros((space.size, space.size)))
            bent |= np.abs(bend).max() > 1e-9 * own.max()
            slope = np.zeros(count)
            slope[columns] = own * (move[columns] - goal) + bend @ (move[columns] - last)
            step = best_move(moves, embedded(np.diag(own) + bend, columns, count), slope)
            pulls = unit * np.maximum(step.z[moves.linear - len(cuts) : moves.linear], 0)
            bends = (pull * cut.bend for pull, cut in zip(pulls, cuts, strict=True))
            self._bends[stage] = sum(bends, 0 * bend)
            move, moves = move + step.x, narrowed(moves, step.x, selector(columns[chosen], count))
        self._last = master.point_at(point.x + unit / master.zoom * move[: len(point.x)])
        self.held_back = bent * space.length(self._last - before)
        return self._last


def _moves(outline: Outline, quadratic: Quadratic, limit: float, unit: float) -> ConeData:
    """Return the outline's moves in this unit. The limit and then the cuts come last."""
    moves, master, start = outline.moves, outline.solution.master, outline.solution.trial
    assert moves is not None
    columns, spreads = master.limits.columns, master.limits.space.spreads
    box, end = np.eye(len(columns)), moves.linear
    normals = np.vstack([box, -box, *(cut.normal for cut in outline.cuts)])
    # Room is counted from the centre, which rounding must not cut off.
    ends = np.array([quadratic.high - master.centre, master.centre - quadratic.low]) / spreads
    room = np.minimum(ends, limit).ravel().tolist()
    for point, normal, beyond, _ in outline.cuts:
        room.append(max(float(normal @ ((point - master.centre) / spreads)) - beyond, 0))
    back = normals @ ((master.centre - start) / spreads)
    rows, own = sparse.csr_array(normals) @ selector(columns, len(moves.c)), master.zoom * moves.b
    return replace(
        moves,
        A=sparse.vstack([moves.A[:end], rows, moves.A[end:]], format="csr"),
        b=np.concatenate([own[:end], back + room, own[end:]]) / unit,
        nonnegative=moves.nonnegative + len(room),
    )


def _stages(space: Coordinates, weights: Array) -> list[tuple[Mask, Array]]:
    """Return the coordinates to settle and their weights: then those of states that barely show."""
    shares = np.repeat(weights.reshape(space.count, -1).max(axis=1), space.width)
    heavy = shares > LIGHT * shares.max()
    stages = [(heavy, weights * space.spreads**2)]
    if not heavy.all():
        light = np.maximum(shares / (shares[~heavy].max() or 1), LIGHT)
        stages.append((~heavy, np.where(heavy, 0, light * space.spreads**2)))
    return stages
