"""The Aumann-Shapley integral of a gradient along the diagonal, which may have kinks.

Besides the gradient we know r itself, so the components over each panel must add up to the change
in r. That test finds the jumps that a quadrature rule steps over.
"""

import heapq
import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.attribution.estimate import Estimate, completed, yardstick
from sysrisk_cvx.attribution.games import Game
from sysrisk_cvx.errors import InputError, NumericalError

TOLERANCE = 1e-6
_EFFORT = 10.0  # nominal seconds, after which the default tolerance is given up
_LEAST_POINTS, _MOST_POINTS = 120, 100_000
_USELESS = 1e-2  # the relative error from which nothing is returned

Path = Callable[[float], tuple[float, Array]]


def _kronrod_rule() -> tuple[Array, Array, Array]:
    """Return the 15 Kronrod nodes on [0, 1], their weights, and those of the 7 Gauss nodes."""
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(7)
    added = np.array(
        [0.20778495500789848, 0.5860872354676911, 0.8648644233597691, 0.9914553711208126]
    )
    nodes = np.sort(np.concatenate([gauss, added, -added]))
    weights = np.linalg.solve(legendre.legvander(nodes, 14).T, np.eye(15)[0])
    coarse = np.zeros(15)
    coarse[1::2] = gauss_weights / 2
    return (nodes + 1) / 2, weights, coarse


_NODES, _WEIGHTS, _COARSE = _kronrod_rule()


class _Panel(NamedTuple):
    start: float
    end: float
    integral: Array
    error: float
    split: Callable[[], float]  # finds the place at which to divide the panel


def aumann_shapley(game: Game, tolerance: float | None) -> Estimate:
    """Return ∫ ∇r(γ1) dγ over [0, 1], by dividing the panel of the largest error in turn."""
    if game.jumps:
        raise InputError(
            "Default costs make the risk jump, and the Aumann-Shapley value, which adds up slopes, "
            "would miss the jumps. Use rule='shapley' or 'nucleolus'."
        )
    aim = tolerance or max(TOLERANCE, game.accuracy)
    budget = _MOST_POINTS if tolerance else np.clip(_EFFORT / game.cost, _LEAST_POINTS, 20_000)
    with progress("Aumann-Shapley") as advance:
        path = cache(game.diagonal)
        change = path(1.0)[0] - path(0.0)[0]
        polygon = game.convex and game.piecewise_linear
        new, edges = (_tangent_panel, np.linspace(0, 1, 5)) if polygon else (_gauss_panel, [0, 1])
        fresh = [new(path, float(a), float(b)) for a, b in itertools.pairwise(edges)]
        heap: list[tuple[float, float, _Panel]] = []
        integral, error = np.zeros(game.size), 0.0
        while True:
            for panel in fresh:
                heapq.heappush(heap, (-panel.error, panel.start, panel))
                integral, error = integral + panel.integral, error + panel.error
            scale = max(yardstick(change, integral), 1e-6 * abs(path(0.0)[0]))
            worst, points = heap[0][2], path.cache_info().currsize
            advance(note=f"{points} points, error {error:.1e}")
            if error <= aim * scale or points >= budget or worst.end - worst.start < 1e-12:
                break
            heapq.heappop(heap)
            integral, error = integral - worst.integral, error - worst.error
            middle = worst.split()
            fresh = [new(path, worst.start, middle), new(path, middle, worst.end)]
    integral = np.sum([panel.integral for *_, panel in heap], axis=0)
    error = sum(panel.error for *_, panel in heap)
    notes = _verdict(error, scale, aim, points, asked=tolerance is not None)
    method = f"quadrature at {points:,} points"
    return Estimate(completed(integral, change), path(0.0)[0], method, error=error, notes=notes)


def _verdict(error: float, scale: float, aim: float, points: int, asked: bool) -> tuple[str, ...]:
    if error <= aim * scale:
        return ()
    state = f"After {points:,} points the Aumann-Shapley integral may be off by {error:.2g}"
    if asked or error > _USELESS * scale:
        raise NumericalError(
            f"{state}, where {(aim if asked else _USELESS) * scale:.2g} is allowed. The risk has "
            "jumps or very many kinks in the participation, or its gradient is wrong. Set a "
            "`tolerance` that can be met, or use rule='shapley', which needs no gradient."
        )
    return (f"{state}. Set `tolerance` to go on.",)


def _gauss_panel(path: Path, start: float, end: float) -> _Panel:
    width = end - start
    nodes = start + width * _NODES
    slopes = np.array([path(node)[1] for node in nodes.tolist()])
    integral = width * (_WEIGHTS @ slopes)
    missing = path(end)[0] - path(start)[0] - integral.sum()
    error = max(width * np.abs((_WEIGHTS - _COARSE) @ slopes).max(), abs(missing))

    def split() -> float:
        k = np.argmax(np.abs(np.diff(slopes, axis=0)).sum(axis=1) / np.diff(_NODES))
        return _jump(path, float(nodes[k]), float(nodes[k + 1])) or start + width / 2

    return _Panel(start, end, integral, error, split)


def _jump(path: Path, low: float, high: float) -> float | None:
    """Return where the gradient jumps between two points; None if its change is spread out.

    Bisection gains a binary digit for one evaluation, where halving a panel takes thirty.
    """

    def change(a: float, b: float) -> float:
        return float(np.abs(path(b)[1] - path(a)[1]).sum())

    for _ in range(22):
        middle, whole = (low + high) / 2, change(low, high)
        low, high = max((low, middle), (middle, high), key=lambda half: change(*half))
        if not change(low, high) > 0.7 * whole:
            return None
    return (low + high) / 2


def _tangent_panel(path: Path, start: float, end: float) -> _Panel:
    """Integrate for a convex, piecewise-linear r. It is exact once each half has one kink."""
    whole, share = _one_kink(path, start, end)
    # Where the tangents meet, r is on both of them only if there is no further kink.
    middle = start + (end - start) * (share if 1e-6 < share < 1 - 1e-6 else 0.5)
    integral = _one_kink(path, start, middle)[0] + _one_kink(path, middle, end)[0]
    missing = path(end)[0] - path(start)[0] - integral.sum()
    error = max(np.abs(integral - whole).max(), abs(missing))
    return _Panel(start, end, integral, error, lambda: middle)


def _one_kink(path: Path, start: float, end: float) -> tuple[Array, float]:
    """Return the integral if the gradient jumps just once, and the share of the way before that."""
    (low, left), (high, right), width = path(start), path(end), end - start
    bend, share = right.sum() - left.sum(), 0.0
    if bend > 1e-12 * np.abs(right).sum():
        share = float(np.clip((right.sum() - (high - low) / width) / bend, 0, 1))
    return width * (share * left + (1 - share) * right), share
