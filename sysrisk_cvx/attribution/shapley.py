"""Shapley values, from all coalitions or from a sample of the players' orders."""

import math

import numpy as np

from sysrisk_cvx.attribution.estimate import Estimate, yardstick
from sysrisk_cvx.attribution.games import MOST_ENUMERATED, Game, halves
from sysrisk_cvx.checks import Array, Indices
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.progress import progress

TOLERANCE = 1e-3
_REPLICATES = 32
_EXACT_EFFORT, _SAMPLING_EFFORT = 60.0, 15.0  # nominal seconds
_MOST_ORDERS = 2**20


def affordable(game: Game) -> bool:
    """Return whether to enumerate: if it is quick, or hardly slower than the least sample."""
    if game.size > MOST_ENUMERATED:
        return False
    return 2**game.size <= max(_EXACT_EFFORT / game.corner_cost, 4 * _REPLICATES * game.size)


def exact(table: Array) -> Estimate:
    """Return the Shapley value of a table of all coalitions."""
    size = len(table).bit_length() - 1
    by_count = np.array([1 / (size * math.comb(size - 1, count)) for count in range(size)])
    weights = by_count[np.bitwise_count(np.arange(len(table) // 2))]
    pairs = (halves(table, player) for player in range(size))
    components = np.array([weights @ (within - without).ravel() for without, within in pairs])
    return Estimate(components, table[0], f"all {len(table):,} coalitions")


def sampled(game: Game, samples: int | None, seed: int, tolerance: float | None) -> Estimate:
    """Return the mean increments over random orders of the players, with their covariance.

    An order ranks the coordinates of a scrambled Sobol point, which spreads each player evenly
    over the positions, and is also used in reverse. Independent scramblings give the errors.
    """
    from scipy.stats.qmc import Sobol  # slow to import

    replicates = _REPLICATES if samples is None else min(_REPLICATES, samples // 2)
    streams = [Sobol(game.size, seed=rng) for rng in np.random.default_rng(seed).spawn(replicates)]
    step = 2 * replicates
    most = _MOST_ORDERS if tolerance else _SAMPLING_EFFORT / (game.size * game.corner_cost)
    limit = math.ceil(samples / step) if samples else 2 ** int(math.log2(max(1, most / step)))
    aim = tolerance or (0.0 if samples else TOLERANCE)
    sums, baseline, rounds = np.zeros((replicates, game.size)), 0.0, 0
    with progress("Shapley orders", None if tolerance else limit * step) as advance:
        note = ""
        while rounds < limit:
            rounds += 1
            for k, stream in enumerate(streams):
                order = np.argsort(stream.random(1)[0])
                for turn in (order, order[::-1]):
                    start, increments = _increments(game, turn)
                    sums[k] += increments / 2
                    baseline += start
                advance(2, note)
            components = sums.mean(axis=0) / rounds
            covariance = np.atleast_2d(np.cov(sums.T / rounds)) / replicates
            worst = math.sqrt(covariance.diagonal().max())
            note = f"standard error {worst:.2g}"
            met = worst <= aim * yardstick(components.sum(), components)
            # Sobol points are balanced at powers of 2; a few rounds guard against a lucky start.
            if met and aim and rounds.bit_count() == 1 and rounds >= min(4, limit):
                break
    state = f"After {rounds * step:,} orders the largest standard error is {worst:.2g}"
    if tolerance and not met:
        raise NumericalError(f"{state}, which misses the tolerance. Allow more, or more samples.")
    notes = (f"{state}. Set `tolerance` or `samples` to go on.",) if aim and not met else ()
    method = f"{rounds * step:,} sampled orders, seed {seed}"
    return Estimate(components, baseline / (rounds * step), method, covariance, notes=notes)


def _increments(game: Game, order: Indices) -> tuple[float, Array]:
    """Return r(0), and what each player adds when the players join in this order."""
    rank = np.argsort(order)
    chain = np.linspace(*game.ends, game.size + 1)
    if game.size > 1:
        chain[1:-1] = game.corners(rank < np.arange(1, game.size)[:, None])
    if game.increasing:  # as in `Game.table`
        chain = np.minimum.accumulate(chain[::-1])[::-1]
    return chain[0], np.diff(chain)[rank]
