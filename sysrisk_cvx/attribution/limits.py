"""The charges nearest to given ones that keep their total and stay within floors and caps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.attribution.estimate import completed
from sysrisk_cvx.attribution.games import Game
from sysrisk_cvx.errors import InfeasibleError, InputError

#: Limits that miss the total by this part of the charges' size were meant to meet it.
_ROUNDING = 1e-12


class Limits(NamedTuple):
    """A floor and a cap for each player, and the relative error with which they are known."""

    players: pd.Index
    lower: Array
    upper: Array
    accuracy: float = _ROUNDING

    def nearest(self, charges: Array, scale: Array | float = 1.0) -> Array:
        """Return clip(charges + t · scale), for the t that keeps the total."""
        if np.all((self.lower <= charges) & (charges <= self.upper)):
            return charges
        self._require_room(charges)

        def at(t: float) -> Array:
            return np.clip(charges + t * scale, self.lower, self.upper)

        # The total is linear in t between the points at which somebody meets a limit.
        knots = np.concatenate([(limit - charges) / scale for limit in (self.lower, self.upper)])
        reach = 2 * np.abs(at(0) - charges).sum() / np.min(scale)  # one player could take it all
        knots = np.unique([-reach, 0, reach, *knots[np.abs(knots) < reach]])
        t = np.interp(charges.sum(), [at(knot).sum() for knot in knots], knots)
        nearest = at(float(t))
        missed = not self.lower.sum() <= charges.sum() <= self.upper.sum()  # by rounding only
        return completed(nearest, charges.sum()) if missed else nearest

    def covariance(self, nearest: Array, covariance: Array) -> Array:
        """Return the covariance of the `nearest` charges, to first order."""
        free = (self.lower < nearest) & (nearest < self.upper)
        slopes = np.diag(free) - np.outer(free, free) / max(free.sum(), 1)
        return slopes @ covariance @ slopes.T

    def note(self, charges: Array, nearest: Array) -> str:
        """Return how much was moved, and who is at a limit."""
        moved = np.abs(nearest - charges).sum() / 2
        if not moved:
            return "The rule's charges keep within the limits as they are."
        held = {"floor": nearest <= self.lower, "cap": nearest >= self.upper}
        parts = [
            f" At the {k}: {checks.listing(self.players[v])}." for k, v in held.items() if v.any()
        ]
        return f"The limits move {moved:.6g} between the players." + "".join(parts)

    def _require_room(self, charges: Array) -> None:
        total, rounding = charges.sum(), self.accuracy * np.abs(charges).sum()
        crossed = (self.lower > self.upper + rounding) | np.isposinf(self.lower)
        crossed |= np.isneginf(self.upper)
        if crossed.any():
            first = int(np.argmax(crossed))
            raise InfeasibleError(
                f"No charge for {checks.show(self.players[first])} lies between lower = "
                f"{self.lower[first]:g} and upper = {self.upper[first]:g}. Relax one of the two."
            )
        if not self.lower.sum() - rounding <= total <= self.upper.sum() + rounding:
            raise InfeasibleError(
                f"The charges must sum to {total:.8g}, but lower sums to {self.lower.sum():.8g} "
                f"and upper to {self.upper.sum():.8g}. Relax the limits."
            )


def of_game(
    lower: Any, upper: Any, game: Game, players: pd.Index, shares: Callable[[], Array]
) -> Limits:
    """Return the limits that `attribute` was given; `shares` are those of the baseline."""

    def figures(value: Any, name: str) -> Any:
        if not isinstance(value, str):
            return value
        checks.choice(value, name, ("stand-alone", "incremental"))
        nobody, everyone = game.ends
        alone = np.eye(game.size, dtype=bool)
        if value == "stand-alone":
            own = game.corners(alone) - nobody
        else:
            own = everyone - game.corners(~alone)
        return own + nobody * shares() if nobody else own

    limits = _aligned(figures(lower, "lower"), figures(upper, "upper"), players)
    computed = isinstance(lower, str) or isinstance(upper, str)
    return limits._replace(accuracy=10 * game.accuracy) if computed else limits


def nearest_charges(
    charges: Any, lower: Any = None, upper: Any = None, *, scale: Any = 1.0
) -> pd.Series:
    """Return the charges x with the same total as φ, within limits, of least Σ (x_i - φ_i)² / s_i.

    They are x_i = φ_i + t s_i, cut to the limits, with one t for all. `attribute` does this for its
    own rules; this function takes any charges, such as a fund shared in proportion to margins.

    Parameters
    ----------
    charges : sequence, dict or Series of shape (players,)
        The charges φ. Positive means that the player pays.
    lower, upper : float, sequence, dict or Series, optional
        Floors and caps. A dict or Series may leave players out, and an infinite value is no limit.
    scale : float, sequence, dict or Series, default 1
        The sizes s_i > 0, in proportion to which the players that are not at a limit make up the
        difference. By default each does so by the same amount.

    Raises
    ------
    InfeasibleError
        If no charges within the limits have that total.

    Examples
    --------
    >>> nearest_charges({"A": 10, "B": 3, "C": -1}, lower=0, upper={"A": 7}).round(9).to_dict()
    {'A': 7.0, 'B': 4.5, 'C': 0.5}
    """
    given = labels.parameter(charges, "charges")
    if isinstance(given, float) or not len(given):
        raise InputError("charges must hold one number a player, as a list or by label.")
    named = isinstance(given, dict)
    players = pd.Index(list(given), tupleize_cols=False) if named else pd.RangeIndex(len(given))
    sizes = labels.align(labels.parameter(scale, "scale", above=0), players, "scale")
    values = _aligned(lower, upper, players).nearest(labels.align(given, players, "charges"), sizes)
    return pd.Series(values + 0.0, players, name="allocation")


def _aligned(lower: Any, upper: Any, players: pd.Index) -> Limits:
    def side(value: Any, name: str, default: float) -> Array:
        checked = default if value is None else labels.parameter(value, name, infinite=True)
        return labels.align(checked, players, name, default)

    return Limits(players, side(lower, "lower", -np.inf), side(upper, "upper", np.inf))
