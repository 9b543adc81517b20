"""The rearrangement algorithm: reorder each margin so that the sums become as even as they can."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios, derived

#: The gain of a sweep, as a share of the table's `grain`, that counts as none.
_LEAST_GAIN = 1e-2
#: How many steps on either side of a step count as its neighbours.
_NEAR = 5


def rearrange(
    table: ScenariosLike,
    objective: Literal["maximin", "minimax", "variance"] = "maximin",
    *,
    block: bool = False,
    shuffle: bool = True,
    seed: inputs.Seed = 0,
) -> Scenarios:
    """Permute each column of a table so that the row sums become even.

    Each column in turn is ordered oppositely to the sum of the others, until a sweep over all of
    them no longer improves the objective. This is a local search, which can miss the optimum.

    Parameters
    ----------
    table : Scenarios, DataFrame or array of shape (scenarios, institutions)
        Equally likely losses.
    objective : {"maximin", "minimax", "variance"}
        Raise the least row sum, lower the greatest, or lower their variance.
    block : bool
        Whether to go on with random blocks of columns, which move as one.
    shuffle : bool
        Whether to start from a random order, or from the given one.
    seed : int, numpy.random.Generator or None
    """
    scenarios = as_scenarios(table)
    losses, p = scenarios.to_numpy()
    if not np.allclose(p, p[0], rtol=1e-12, atol=0):
        raise InputError("table must have equally likely rows. For others use var_bounds.")
    scores = {"maximin": np.min, "minimax": lambda s: -s.max(), "variance": lambda s: -s.std()}
    checks.choice(objective, "objective", scores)
    checks.flag(block, "block")
    checks.flag(shuffle, "shuffle")
    rng = inputs.generator(seed)
    x = np.array(losses.T, order="C")
    if shuffle:
        rng.permuted(x, axis=1, out=x)
    level_out(x, scores[objective], rng if block else None)
    return derived(pd.DataFrame(x.T, columns=scenarios.institutions))


def level_out(x: Array, score: Any, blocks: np.random.Generator | None) -> float:
    """Rearrange x, of shape (margins, points), in place; return the `score` of its sums.

    The score is a function that rises as the sums become more even. With a generator for
    `blocks`, the search goes on with blocks once single margins bring no gain.
    """
    falling = -np.sort(-x, axis=1)
    # A stable sort makes ties fall alike on every machine, but is several times slower.
    kind: Any = "stable" if x.shape[1] <= 512 else "quicksort"
    total = x.sum(axis=0)
    best, idle, least_gain = score(total), 0, _LEAST_GAIN * grain(falling)
    # A sweep may leave the score as it is and still prepare a gain.
    patience, stuck = (2 if blocks is None else 8), False
    while idle < patience:
        if stuck and blocks is not None:
            _move_blocks(x, total, blocks, kind)
        for margin, values in zip(x, falling, strict=True):
            total -= margin
            margin[total.argsort(kind=kind)] = values
            total += margin
        total = x.sum(axis=0)  # afresh, so that rounding does not build up
        gain, best = score(total) - best, score(total)
        idle = 0 if gain > least_gain + 1e-15 * abs(best) else idle + 1
        stuck = stuck or idle > 0
    return float(best)


def _move_blocks(x: Array, total: Array, rng: np.random.Generator, kind: Any) -> None:
    """Order the sums of random blocks of margins oppositely to the sums of the rest."""
    count, source = len(x), np.empty(x.shape[1], dtype=np.intp)
    for _ in range(count if count > 3 else 0):  # of three margins, any block leaves out just one
        members = rng.choice(count, rng.integers(2, count // 2 + 1), replace=False)
        part = x[members].sum(axis=0)
        total -= part
        source[total.argsort(kind=kind)] = (-part).argsort(kind=kind)
        for member in members:
            x[member] = x[member, source]
        total += part[source]


def grain(ordered: Array) -> float:
    """Return the sum, over sorted margins, of the median step between distinct values.

    A local optimum of the search falls short of the global one by about this much, or less.
    """
    total = 0.0
    for margin in ordered:
        steps = np.abs(np.diff(margin[np.isfinite(margin)]))
        total += float(np.median(steps[steps > 0])) if steps.any() else 0.0
    return total


def gaps(ordered: Array) -> float:
    """Return the sum, over sorted margins, of the widest step that dwarfs its neighbours.

    Across a gap in the support a local optimum can be wrong by that step, however fine the grid.
    """
    total = 0.0
    for margin in ordered:
        steps = np.abs(np.diff(margin[_NEAR:-_NEAR]))  # a heavy tail leaps in its last cells
        steps = steps[np.isfinite(steps) & (steps > 0)]
        if steps.size:
            around = np.convolve(steps, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] - steps
            total += float(steps.max(initial=0, where=steps > 10 * around))
    return total


def ranks(x: Array) -> Indices:
    """Return the place of each entry within its row, counted from the least."""
    result = np.empty(x.shape, dtype=np.intp)
    for places, row in zip(result, x, strict=True):
        places[row.argsort()] = np.arange(len(row))
    return result
