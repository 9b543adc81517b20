"""The loss of outside creditors after a network of debts has cleared."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.network import matrices
from sysrisk_cvx.aggregation.network.base import Flows, Network
from sysrisk_cvx.aggregation.network.cascade import Cascade
from sysrisk_cvx.block import Form, rows_of


@dataclass(frozen=True, eq=False, repr=False)
class EisenbergNoe(Network):
    """Λ(x) = Σ e_i (1 - p_i / p̄_i): what outside creditors lose when the network clears.

    Institution i owes p̄_i = Σ_j L_ij + e_i, all of equal rank. The payments p are the greatest
    solution of p = min(p̄, a - x + Πᵀp), with Π_ij = L_ij / p̄_i.

    This is Eisenberg and Noe's model while the external assets a - x are not negative. Beyond that
    the same equation is kept, so that Λ stays convex: a payment may fall below 0, and Λ is then
    above the loss under limited liability. A solve that ends there gives a `SysRiskWarning`.

    Parameters
    ----------
    liabilities : DataFrame, dict of dicts or array of shape (institutions, institutions)
        L_ij ≥ 0, what i owes j. See `sr.networks.maximum_entropy` if only the totals are known.
    external_assets : float, sequence, dict or Series
        The assets a_i ≥ 0 outside the network, before the loss x_i reduces them.
    external_liabilities : float, sequence, dict or Series
        The debts e_i ≥ 0 to creditors outside the network.

    Examples
    --------
    >>> EisenbergNoe([[0, 4], [0, 0]], [9, 3], [4, 6])([[0, 0], [5, 0]]).tolist()
    [0.0, 3.0]
    """

    liabilities: Any
    external_assets: Any
    external_liabilities: Any
    _debts: Any = field(default=None, init=False, repr=False)
    _weights: Any = field(default=None, init=False, repr=False)
    _equity: Any = field(default=None, init=False, repr=False)

    per_institution: ClassVar = {
        "external_assets": {"least": 0},
        "external_liabilities": {"least": 0},
    }

    def __post_init__(self) -> None:
        matrix = matrices.debt_matrix(self.liabilities, "liabilities")
        self._store(liabilities=matrix)
        if isinstance(matrix, pd.DataFrame):
            for name in self.per_institution:
                matrices.amounts(getattr(self, name), name, matrix.index)
        super().__post_init__()

    def bind(self, institutions: pd.Index) -> Self:
        owed = matrices.aligned(self.liabilities, institutions, "liabilities")
        for name in self.per_institution:
            matrices.require_one_order(getattr(self, name), name, self.liabilities, institutions)
        bound = super().bind(institutions)
        assets, outside = bound.external_assets, bound.external_liabilities
        debts = owed.sum(axis=1) + outside
        divisor = np.where(debts > 0, debts, 1.0)
        cascade = Cascade(owed / divisor[:, None], "liabilities")
        # Exact sums, so that the order of the institutions cannot move a kink.
        equity = [math.fsum(row) for row in np.column_stack([assets, -outside, owed.T, -owed])]
        return bound._with(
            liabilities=owed,
            _cascade=cascade,
            _institutions=institutions,
            _debts=debts,
            _weights=np.where(cascade.trapped, 0.0, outside / divisor),
            _equity=np.array(equity),
        )

    @property
    def buffers(self) -> Array:
        return self._equity

    @property
    def homogeneous(self) -> bool:
        return not self._equity.any()

    def flows(self, x: Array, slopes: bool = False) -> Flows:
        y, weights = self._cascade.shortfalls(x - self._equity), self._weights
        lost = y @ weights if weights.all() else y[:, weights > 0] @ weights[weights > 0]
        prices = self._cascade.slopes(y, weights) if slopes else None
        return Flows(lost, y, prices, payments=self._debts - y)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        counted = np.flatnonzero(self._cascade.upstream(self._weights > 0))
        if not counted.size:
            return Form(cp.Constant(np.zeros(z.shape[0])))
        y = cp.Variable((z.shape[0], counted.size))
        shares = sparse.csc_array(self._cascade.shares[np.ix_(counted, counted)])
        beyond = z[:, counted] - rows_of(self._equity[counted] / unit, z.shape[0])
        lost = cp.multiply(unit / scale, y @ self._weights[counted])
        return Form(lost, [y >= beyond + y @ shares, y >= 0])

    def caveat(self, x: Array) -> str | None:
        assets = self.external_assets
        rounding = 1e-9 * (assets + self._debts + np.abs(self._equity))
        beyond = x.max(axis=0, initial=-np.inf) > assets + rounding
        if not beyond.any():
            return None
        return (
            f"The external assets of {checks.listing(self._institutions[beyond])} are negative in "
            "some scenario, after losses and any injections. There EisenbergNoe lets payments fall "
            "below 0 to stay convex, which can overstate the loss of outside creditors. Check the "
            "losses against external_assets, or limit withdrawals with lower=."
        )
