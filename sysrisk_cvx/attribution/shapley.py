"""Shapley values, from all coalitions or from a sample of the players' orders."""

import math

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.attribution.estimate import Estimate, completed, yardstick
from sysrisk_cvx.attribution.games import MOST_ENUMERATED, Game, halves
from sysrisk_cvx.errors import NumericalError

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

    An order ranks the coordinates of a scrambled Sobol point, and is also used in reverse.
    Independent scramblings give the errors.
    """
    from scipy.stats.qmc import Sobol  # slow to import

    replicates = _REPLICATES if samples is None else min(_REPLICATES, samples // 2)
    streams = [Sobol(game.size, seed=rng) for rng in np.random.default_rng(seed).spawn(replicates)]
    step = 2 * replicates
    most = _MOST_ORDERS if tolerance else _SAMPLING_EFFORT / (game.size * game.corner_cost)
    limit = math.ceil(samples / step) if samples else 2 ** int(math.log2(max(1, most / step)))
    aim = tolerance or (0.0 if samples else TOLERANCE)
    tally, rounds = _Tally(game, replicates), 0
    with progress("Shapley orders", None if tolerance else limit * step) as advance:
        note = ""
        while rounds < limit:
            rounds += 1
            for k, stream in enumerate(streams):
                order = np.argsort(stream.random(1)[0])
                tally.add(k, order)
                tally.add(k, order[::-1])
                advance(2, note)
            components, covariance = tally.estimate()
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
    return Estimate(components, tally.baseline, method, covariance, notes=notes)


class _Tally:
    """Sampled increments, by replicate, player and band of positions in the order.

    An increment depends much on how early a player joins, and the chance of each band is known.
    So the bands are control variates, with slopes from the other replicates to avoid a bias.
    """

    def __init__(self, game: Game, replicates: int) -> None:
        self._game, size = game, game.size
        bands = np.ceil(2 * np.log2(np.arange(1, size + 1))).astype(int)
        bands[-1] += 1  # the first and the last position have bands of their own
        self._band = np.unique(bands, return_inverse=True)[1]
        self._chance = np.bincount(self._band) / size
        self._sums, self._counts = np.zeros((2, replicates, size, len(self._chance)))
        self._starts: list[float] = []
        alone = np.eye(size, dtype=bool)
        self._first = game.corners(alone) - game.ends[0]
        self._last = game.ends[1] - game.corners(~alone)

    @property
    def baseline(self) -> float:
        """r(0), as the orders found it."""
        return float(np.mean(self._starts))

    def add(self, replicate: int, order: Indices) -> None:
        """Record what each player adds when the players join in this order."""
        game, rank = self._game, np.argsort(order)
        chain = np.empty(game.size + 1)
        chain[[0, -1]] = game.ends
        if game.size > 1:
            chain[1:-1] = game.corners(rank < np.arange(1, game.size)[:, None])
        if game.increasing:  # as in `Game.table`
            chain = np.minimum.accumulate(chain[::-1])[::-1]
        self._sums[replicate, order, self._band] += np.diff(chain)
        self._counts[replicate, order, self._band] += 1
        self._starts.append(chain[0])

    def estimate(self) -> tuple[Array, Array]:
        """Return the Shapley values and their covariance."""
        sums, counts, replicates = self._sums, self._counts, len(self._sums)
        orders, total = len(self._starts) / replicates, self._game.ends[1] - self.baseline
        others, seen = sums.sum(axis=0) - sums, counts.sum(axis=0) - counts
        overall = others.sum(axis=2, keepdims=True) / seen.sum(axis=2, keepdims=True)
        means = (others + overall) / (seen + 1)  # a band that is rarely seen leans on the rest
        means[..., 0], means[..., -1] = self._first, self._last
        values = (sums / orders - means * (counts / orders - self._chance)).sum(axis=2)
        # The corrections need not cancel; the least certain players take up most of the rest.
        spread = values.var(axis=0)
        if spread.any():
            values += np.outer(total - values.sum(axis=1), spread / spread.sum())
        components = values.mean(axis=0)
        if self._game.increasing:
            components = completed(np.maximum(components, 0), total)
        return components, np.atleast_2d(np.cov(values.T)) / replicates
