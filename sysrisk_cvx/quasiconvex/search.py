"""The least m at which a falling excess reaches 0, with checks that it does fall."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sysrisk_cvx.errors import InfeasibleError, InputError, UnboundedError
from sysrisk_cvx.results.certificate import TOLERANCE

#: The width of the final bracket, relative to the root.
PRECISION = 1e-10

_MOST_WIDENINGS = 24  # they reach 1e21 times the first step
_MOST_CLIMBS = 12
_PROBES = 5


class Trial(NamedTuple):
    """The excess at one m, and the size of the numbers that it is a difference of."""

    excess: float
    size: float


@dataclass
class Search:
    """One search. Every trial is kept, and compared with all the others.

    Attributes
    ----------
    attempt
        Returns the trial at m. The excess may be infinite.
    lower, upper
        The range of m.
    marks
        The values of m, in rising order, at which the excess may bend or jump.
    unit
        A first guess at the size of m.
    cash
        Whether the excess is a requirement minus m, and so in the unit of m.
    """

    attempt: Callable[[float], Trial]
    lower: float
    upper: float
    marks: Sequence[float]
    unit: float
    cash: bool
    trials: dict[float, Trial] = field(default_factory=dict)
    resolution: float = 0.0

    def excess(self, m: float) -> float:
        """Return the excess at m; raise if it shows that the excess rises somewhere."""
        m = float(m)
        if m not in self.trials:
            self.trials[m] = self.attempt(m)
            for other in self.trials:
                self._require_no_rise(min(m, other), max(m, other))
        return self.trials[m].excess

    def bracket(self) -> tuple[float, float]:
        """Return the least m tried that passes (or inf), after the greatest below it (or -inf)."""
        high = min((m for m, trial in self.trials.items() if trial.excess <= 0), default=math.inf)
        return max((m for m in self.trials if m < high), default=-math.inf), high

    def run(self) -> float:
        """Return the least m that passes."""
        self.excess(min(max(0.0, self.lower), self.upper))
        for mark in self.marks:
            if self.lower <= mark <= self.upper and self.excess(mark) <= 0:
                break
        self._widen()
        if self.bracket()[1] > self.lower:
            self._narrow()
            self._look_below()
        return self.bracket()[1]

    def gap(self) -> float:
        """Return the relative width of the final bracket."""
        low, high = self.bracket()
        return 0.0 if high == self.lower else (high - low) / self.size(high)

    def size(self, m: float) -> float:
        """Return the size against which a change in m is measured."""
        return abs(m) + self.resolution / PRECISION

    def _widen(self) -> None:
        """Step away from the trials so far, until one passes and one fails or the range ends."""
        step = 0.0
        for count in range(_MOST_WIDENINGS + 1):
            low, high = self.bracket()
            if high == self.lower or math.isfinite(high - low):
                return
            if low == self.upper or count == _MOST_WIDENINGS:
                break
            start, sign = (high, -1) if high < math.inf else (low, 1)
            needed = abs(self.excess(start))
            # A standard that does not change is met after exactly one step of this length.
            first = needed if self.cash and 1e-9 * self.unit < needed < math.inf else self.unit
            step = step * (1 + count) or first
            self.excess(min(max(start + sign * step, self.lower), self.upper))
        if high < math.inf:
            raise UnboundedError(
                f"The system is acceptable at every m that was tried, down to {high:g}. "
                "Give QuasiConvex the least m that counts, as lower=."
            )
        reason = "no injection meets the standard"
        if self.excess(low) < math.inf:
            reason = f"the standard is still missed by {self.excess(low):.8g}"
        raise InfeasibleError(
            f"The system is not acceptable at any m that was tried, up to {low:g}, where {reason}. "
            f"Loosen the standard{' or raise upper' if low == self.upper else ''}."
        )

    def _narrow(self) -> None:
        low, high = self.bracket()
        self.resolution = 1e-14 * min(max(abs(low), abs(high)), self.unit)
        while high - low > PRECISION * self.size(high):
            if math.isfinite(self.excess(low) - self.excess(high)):
                # Brent's method is bisection that interpolates where it can. A zero counts as
                # negative, since the root is the start of a stretch of zeros.
                brentq(
                    lambda m: self.excess(m) or -1e-300,
                    low,
                    high,
                    xtol=self.resolution / 2,
                    rtol=PRECISION / 2,
                    disp=False,
                )
            self.excess(sum(self.bracket()) / 2)
            low, high = self.bracket()

    def _look_below(self) -> None:
        """Try to find a lower m that passes, which the bracket would have hidden."""
        root = self.bracket()[1]
        least = self.lower if self.lower > -math.inf else min(*self.trials, 2 * root)
        for m in np.linspace(least, root, _PROBES, endpoint=False):
            self.excess(m)
        if not self.cash:
            return
        # If the requirement rises with m, no capital below one m's requirement can pass, so
        # moving up to that requirement steps over no solution, however narrow.
        m = min(m for m, trial in self.trials.items() if trial.excess < math.inf)
        for _ in range(_MOST_CLIMBS):
            if m + self.excess(m) >= root - TOLERANCE * self.size(root):
                return
            m += self.excess(m)
        self.excess((m + root) / 2)

    def _require_no_rise(self, low: float, high: float) -> None:
        before, after = self.trials[low], self.trials[high]
        rises = after.excess - before.excess > TOLERANCE * max(before.size, after.size)
        apart = high - low > TOLERANCE * self.size(high)
        if rises or (apart and before.excess <= 0 < after.excess):
            what = "the capital required minus m" if self.cash else "the risk beyond the bound"
            pace = " faster than m grows" if self.cash else " as m grows"
            raise InputError(
                f"The standard tightens{pace}: {what} rises from {before.excess:.8g} at m = "
                f"{low:.8g} to {after.excess:.8g} at m = {high:.8g}. Such a measure is not "
                "quasi-convex, and bisection could miss its least m. Change the family, or keep "
                "that stretch out with lower= or upper=."
            )
