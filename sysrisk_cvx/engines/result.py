"""The result of a solve."""

from collections.abc import Callable
from dataclasses import FrozenInstanceError
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.certificate import Certificate
from sysrisk_cvx.scenarios import Scenarios


class Result:
    """A systemic risk with its allocation, densities and certificate.

    Results come from ``measure.solve``. They are immutable and picklable. The tables with a row a
    scenario are computed on first use and are read-only; take ``.copy()`` to edit one.

    Attributes
    ----------
    risk : float
        R(X): the capital that the system needs, or its cost. Negative if capital can be released.
    penalty : float
        α, with R = Σ_i E[ξ_i X_i] - α.
    certificate : Certificate
        The gap, the violation, and the method and solver that gave the answer.
    """

    risk: float
    penalty: float
    certificate: Certificate
    _index: pd.Index
    _series: dict[str, pd.Series]
    _tables: dict[str, Any]

    def __init__(
        self,
        scenarios: Scenarios,
        measure: Any,
        *,
        risk: float,
        penalty: float,
        certificate: Certificate,
        allocation: Array,
        shadow_prices: dict[str, float],
        tables: dict[str, Callable[[], Array]],
        budgets: pd.Series | None = None,
    ) -> None:
        series = {
            "allocation": pd.Series(allocation, index=scenarios.institutions),
            "shadow_prices": pd.Series(shadow_prices, dtype=float),
        } | ({} if budgets is None else {"budgets": budgets})
        self.__dict__.update(
            risk=float(risk) + 0.0,  # adding 0.0 turns -0.0 into 0.0
            penalty=float(penalty) + 0.0,
            certificate=certificate,
            _index=scenarios.index,
            _series={name: (values + 0.0).rename(name) for name, values in series.items()},
            _tables=dict(tables),
        )

    @property
    def allocation(self) -> pd.Series:
        """The capital of each institution, summing to the risk (with a cost: to the capital).

        First-inject: E[ν Y_i], with the ν of i's group. First-aggregate: E[ξ_i X_i] - γ_i α.
        """
        return self._series["allocation"].copy()

    @property
    def shadow_prices(self) -> pd.Series:
        """The change in risk per unit of each limit.

        The keys are ``"acceptance"``, ``"lower[A]"``, ``"upper[A]"`` and ``"constraints[0]"``.
        A bound, floor, cap or right side of an equation is raised; an inequality is loosened.
        """
        return self._series["shadow_prices"].copy()

    @property
    def budgets(self) -> pd.Series | None:
        """The budget of each group; None for a first-aggregate measure."""
        return self._series["budgets"].copy() if "budgets" in self._series else None

    @property
    def densities(self) -> pd.DataFrame:
        """ξ, scenarios by institutions: ∂R/∂X_si = p_s ξ_si, and 0 where p_s = 0."""
        return self._table("densities", "allocation")

    @property
    def injections(self) -> pd.DataFrame | None:
        """Y, scenarios by institutions; None for a first-aggregate measure."""
        return self._table("injections", "allocation")

    @property
    def budget_densities(self) -> pd.DataFrame | None:
        """ν, scenarios by groups, each with E[ν] = 1; None for a first-aggregate measure."""
        return self._table("budget_densities", "budgets")

    def __repr__(self) -> str:
        certificate = self.certificate
        return (
            f"risk {self.risk:.8g} ({certificate.method}, gap {certificate.gap:.0e})\n"
            + self.allocation.to_string()
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise FrozenInstanceError(f"cannot assign to {name!r}: a result is immutable")

    def __delattr__(self, name: str) -> NoReturn:
        raise FrozenInstanceError(f"cannot delete {name!r}: a result is immutable")

    def __getstate__(self) -> dict[str, Any]:
        # The tables are stored as numbers, since what computes them may hold a user's function.
        return self.__dict__ | {"_tables": {name: self._array(name) for name in self._tables}}

    def _array(self, name: str) -> Array:
        if callable(self._tables[name]):
            with np.errstate(all="ignore"):
                self._tables[name] = self._tables[name]()
        self._tables[name].flags.writeable = False
        return self._tables[name]

    def _table(self, name: str, columns_like: str) -> Any:
        if name not in self._tables:
            return None
        columns = self._series[columns_like].index
        return pd.DataFrame(self._array(name), index=self._index, columns=columns, copy=False)
