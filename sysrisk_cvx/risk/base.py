"""The contract of a risk measure, and the acceptance condition that it makes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.block import Block, Form
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, as_scenarios


class Tail(NamedTuple):
    """The largest Σ_s m_s L_s over masses with 0 ≤ m_s ≤ caps_s that sum to `total`."""

    total: float
    caps: Array


class RiskMeasure(Block, ABC):
    """Base of the risk measures ρ. Calling one on a vector of losses evaluates it.

    A subclass is a frozen dataclass with `value`, `density` and, if it is convex and monotone,
    `form`. Engines call these on the copy that `bind` returns, and pass only the scenarios of
    positive probability. A property's default is the one that is always safe, except `convex`
    and `monotone`.
    """

    __array_ufunc__ = None  # so that a NumPy scalar >= a measure calls __le__

    def bind(self, index: pd.Index, probabilities: Array) -> Self:
        """Return a copy whose parameters refer to the scenarios of positive probability."""
        return self

    @abstractmethod
    def value(self, losses: Array, p: Array) -> float:
        """Return ρ of a vector of system losses with the probabilities p."""

    @abstractmethod
    def density(self, losses: Array, p: Array) -> Array:
        """Return q with ∂ρ/∂L_s = p_s q_s. Scenarios that tie get the same density."""

    def values(self, losses: Array, p: Array) -> Array:
        """Return `value` of each row of shape (cases, scenarios); override it to vectorise."""
        return np.array([self.value(row, p) for row in losses])

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        """Return ρ(scale · losses) / scale in cvxpy, for an affine vector of losses."""
        raise InputError(f"{self!r} is not convex and monotone, so it has no convex program.")

    def refined(self, losses: Array, p: Array) -> Self | None:
        """Return a copy whose `form` is closer to ρ at these losses; None if it is exact there."""
        return None

    @property
    def _approximated(self) -> bool:
        """Whether `refined` can return anything."""
        return type(self).refined is not RiskMeasure.refined

    @property
    def _kinked(self) -> bool:
        """Whether ρ is straight or has many kinks. It may still be curved between them."""
        return self.piecewise_linear

    @property
    def _by_rank(self) -> bool:
        """Whether the mass of the highest losses is a function of their probability alone."""
        return False

    def _curvature(self, losses: Array, p: Array, moves: Array) -> Array | None:
        """Return Jᵀ ∇²ρ J, where J has `moves` of the losses as columns; None without a formula."""
        return None

    def tails(self, losses: Array, p: Array) -> list[tuple[Tail, Array]]:
        """Return ρ as a sum of tails, each with its masses at these losses; [] if it is none.

        The engines do not need it: they find the edges of a ρ from its `density`.
        """
        return []

    @property
    def watched(self) -> slice | Indices:
        """The scenarios on which ρ depends; in the others, the system loss may overflow."""
        return slice(None)

    @property
    def law_invariant(self) -> bool:
        """Whether ρ depends on the distribution alone, so that a sample can stand in."""
        return False

    @property
    def linear(self) -> bool:
        """Whether the density is the same for all losses."""
        return False

    @property
    def convex(self) -> bool:
        """Whether ρ is convex."""
        return True

    @property
    def convex_if(self) -> str:
        """The condition under which ρ is convex and monotone, for messages."""
        return ""

    @property
    def monotone(self) -> bool:
        """Whether more loss never lowers ρ."""
        return True

    @property
    def strictly_increasing(self) -> bool:
        """Whether more loss in any scenario of positive probability always raises ρ."""
        return False

    @property
    def homogeneous(self) -> bool:
        """Whether ρ(tL) = tρ(L) for t > 0."""
        return False

    @property
    def piecewise_linear(self) -> bool:
        """Whether ρ is linear between finitely many kinks."""
        return False

    def __call__(self, losses: Any, probabilities: Any = None) -> float:
        """Return ρ of `losses`, of shape (scenarios,); the probabilities are equal by default."""
        scenarios = one_column(losses, probabilities)
        x, p = scenarios.to_numpy()
        return float(self.bind(scenarios.index, p).value(x[p > 0, 0], p[p > 0]))

    def __le__(self, bound: float) -> "Acceptance":
        return Acceptance(self, bound)

    def __ge__(self, bound: float) -> "Acceptance":
        raise InputError(f"A risk is bounded from above. Write {self!r} <= bound.")

    __lt__ = __gt__ = __ge__


@dataclass(frozen=True, eq=False, repr=False)
class Acceptance(Block):
    """The condition ρ(system loss) ≤ bound, usually written ``measure <= bound``.

    Parameters
    ----------
    measure : RiskMeasure
        The risk measure ρ.
    bound : float, default 0
        The most that it may be, in the unit of the system loss.
    """

    measure: RiskMeasure
    bound: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.measure, RiskMeasure):
            raise InputError(
                "acceptance must be a risk measure or a condition such as "
                f"sr.risk.ExpectedShortfall(0.975) <= 100, not {checks.show(self.measure)}."
            )
        self._store(bound=checks.number(self.bound, "bound"))

    def __bool__(self) -> bool:
        raise InputError("An acceptance condition has no truth value, so it cannot be chained.")

    def __repr__(self) -> str:
        return f"{self.measure!r} <= {self.bound!r}"


def one_column(losses: Any, probabilities: Any) -> Scenarios:
    """Return the scenarios of a vector of losses."""
    scenarios = as_scenarios(losses, probabilities)
    if scenarios.shape[1] != 1:
        raise InputError(
            f"A risk measure takes one loss a scenario, not {scenarios.shape[1]} columns. "
            "Aggregate them first, as in sr.aggregation.Sum()(losses)."
        )
    return scenarios


def tie_tolerance(losses: Array, edge: Any) -> Any:
    """Return how far from `edge` a loss still ties with it: the reach of rounding errors."""
    sample = np.abs(losses[:: 1 + len(losses) // 512])
    typical = np.partition(sample, len(sample) // 2)[len(sample) // 2]
    return 1e-13 * np.maximum(np.abs(edge), typical)
