"""The recourse function, as every engine sees it.

    Q(d, x) = min { Λ(x - y) : the splits y that the amounts d and the limits allow }

Q is convex. Its slopes are ξ = ∂Q/∂x and ν = -∂Q/∂d, the multiplier of the budget equation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines.recourse import programs
from sysrisk_cvx.engines.recourse.balanced import balanced_below


class Response(NamedTuple):
    """Q of each row, with its slopes ξ and ν."""

    system: Array
    xi: Array
    nu: Array


@dataclass(frozen=True, eq=False)
class Recourse(ABC):
    """Q for one aggregation. The methods take rows of losses, and amounts by row or for all."""

    aggregation: Aggregation
    layout: Layout
    unit: float

    #: Whether the splits come from NumPy, and so are exact to rounding.
    by_formula = True
    #: Whether `residuals` costs about as much as Λ itself, so that a rough search can use it.
    quick_splits = True
    #: Whether each row takes a simplex method, so that samples must be short.
    by_simplex = False
    #: Whether no institution receives from more than one amount.
    apart = True
    #: Whether layers serve some needs first, so that the nearest split need not be a best one.
    by_priority = False

    @property
    def smooth(self) -> bool:
        """Whether Λ is known to have no kink, and so Q none either."""
        corners = self.aggregation._corners(len(self.layout.lower))
        return corners is not None and not len(corners)

    @property
    def has_hessian(self) -> bool:
        """Whether a formula gives the curvature, so that no differences are needed."""
        return False

    def on(self, rows: Any) -> Self:
        """Return Q for some scenarios, if they have data of their own beside their losses."""
        return self

    def hessian(self, x: Array, amounts: Array, weights: Array) -> Array:
        """Return Σ_s weights_s ∇²Q_s in the amounts, if it `has_hessian`."""
        raise NotImplementedError

    @abstractmethod
    def residuals(self, x: Array, amounts: Array) -> Array:
        """Return x - y for the best split y; if several are best, for the one nearest to x."""

    @abstractmethod
    def respond(self, x: Array, amounts: Array) -> Response:
        """Return Q with its slopes."""

    def some_best(self, x: Array, amounts: Array) -> Array:
        """Return x - y for whichever best split y is the quickest to find."""
        return self.residuals(x, amounts)

    def values(self, x: Array, amounts: Array) -> Array:
        """Return Q."""
        return self.aggregation.value(self.some_best(x, amounts))

    def respond_least(self, x: Array, amounts: Array) -> Response:
        """Like `respond`, with the least ξ that goes with each ν."""
        return self.respond(x, amounts)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        """Return x - y for the nearest split y whose system loss is at most `ceiling`."""
        best = self.residuals(x, amounts)
        return nearest_within(self.aggregation, self.layout, self.unit, x, best, ceiling)


def nearest_within(
    aggregation: Aggregation, layout: Layout, unit: float, x: Array, best: Array, ceiling: float
) -> Array:
    """Return `Recourse.nearest_below` within the limits of a layout, given the best residuals."""
    balanced = all(map(aggregation.balance, layout.groups))
    search = balanced_below if balanced else programs.nearest_below
    return search(aggregation, layout, unit, x, best, ceiling)
