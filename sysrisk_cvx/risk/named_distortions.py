"""The distortions that have a name and one parameter, and so fit a problem file."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk.distortion import Distortion, _steps


@dataclass(frozen=True, eq=False, repr=False)
class _Named(Distortion):
    """A coherent distortion, given as a concave function g of the survival probability.

    Probabilities are summed from the worst loss down. g is steep at 0, so a rare loss can carry
    weight although 1 less its probability rounds to 1.
    """

    function: Callable[[Any], Any] = field(init=False, repr=False)

    convex = True

    def __post_init__(self) -> None:
        self._store(function=self._of_distribution)

    @abstractmethod
    def _of_survival(self, s: Array) -> Array:
        """Return g(s)."""

    def _of_distribution(self, u: Array) -> Array:
        return 1 - self._of_survival(1 - u)

    def value(self, losses: Array, p: Array) -> float:
        _, gains, survival = _steps(-losses, p)
        return float(-gains @ np.diff(self._of_survival(survival)))

    def density(self, losses: Array, p: Array) -> Array:
        step, _, survival = _steps(-losses, p)
        return (np.diff(self._of_survival(survival)) / np.bincount(step, p))[step]


@dataclass(frozen=True, eq=False, repr=False)
class Wang(_Named):
    """ρ(L) = the mean of L under the survival function Φ(Φ⁻¹(P(L > l)) + λ): Wang's transform.

    For a normal loss it is the mean plus λ standard deviations.

    Parameters
    ----------
    shift : float
        The market price of risk λ ≥ 0. A shift of 0 gives the expectation.

    Examples
    --------
    >>> round(Wang(0.5)([1, 2, 3, 10]), 4)
    5.5865
    """

    shift: float

    def __post_init__(self) -> None:
        self._store(shift=checks.number(self.shift, "shift", least=0))
        super().__post_init__()

    def _of_survival(self, s: Array) -> Array:
        return special.ndtr(special.ndtri(s) + self.shift)


@dataclass(frozen=True, eq=False, repr=False)
class ProportionalHazard(_Named):
    """ρ(L) = the mean of L under the survival function P(L > l)^r: a hazard rate r times as high.

    Parameters
    ----------
    power : float
        The exponent r in (0, 1]. The smaller it is, the more the tail weighs; 1 gives the
        expectation.

    Examples
    --------
    >>> round(ProportionalHazard(0.5)([1, 2, 3, 10]), 4)
    6.0731
    """

    power: float

    def __post_init__(self) -> None:
        power = checks.number(self.power, "power", above=0)
        if power > 1:
            raise InputError(
                f"power must be at most 1, not {power:g}, which would discount the tail. "
                f"For an index of risk aversion of {power:g} write {1 / power:g}."
            )
        self._store(power=power)
        super().__post_init__()

    def _of_survival(self, s: Array) -> Array:
        return s**self.power


@dataclass(frozen=True, eq=False, repr=False)
class DualPower(_Named):
    """ρ(L) = the mean of L under the distribution function P(L ≤ l)^m.

    For a whole number m it is the expected worst of m independent draws.

    Parameters
    ----------
    power : float
        The exponent m ≥ 1. The larger it is, the more the tail weighs; 1 gives the expectation.

    Examples
    --------
    >>> round(DualPower(2)([1, 2, 3, 10]), 4)
    5.75
    """

    power: float

    def __post_init__(self) -> None:
        self._store(power=checks.number(self.power, "power", least=1))
        super().__post_init__()

    def _of_survival(self, s: Array) -> Array:
        return -special.expm1(special.xlog1py(self.power, -s))
