"""What the schemes that need no scenarios return."""

from dataclasses import dataclass

import pandas as pd

from sysrisk_cvx._util.checks import Array


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The least total injection with E[Λ(X - Y)] ≤ bound, for a law of the losses X.

    Attributes
    ----------
    risk : float
        The total injection R(X).
    allocation : Series
        The capital of each institution. It sums to `risk`.
    shadow_price : float
        The change in `risk` per unit of the bound: minus the Lagrange multiplier.
    """

    risk: float
    allocation: pd.Series
    shadow_price: float

    @property
    def table(self) -> pd.DataFrame:
        """The allocation."""
        return self.allocation.to_frame()

    def __repr__(self) -> str:
        head = f"risk {self.risk:.8g}, shadow price {self.shadow_price:.6g}"
        return f"{head}\n{self.table.to_string()}"


def shared_fields(
    capital: Array, labels: pd.Index, multiplier: float
) -> tuple[float, pd.Series, float]:
    """Return the three fields of a `Solution`."""
    allocation = pd.Series(capital, index=labels, name="allocation")
    return float(capital.sum()), allocation, -float(multiplier)
