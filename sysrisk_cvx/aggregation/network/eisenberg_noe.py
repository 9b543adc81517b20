"""The loss of creditors after a network of debts has cleared."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.base import Aggregation
from sysrisk_cvx.aggregation.network import matrices
from sysrisk_cvx.aggregation.network.base import Flows, Network
from sysrisk_cvx.aggregation.network.cascade import MARGIN, Cascade
from sysrisk_cvx.aggregation.network.default_costs import Books, DefaultCosts
from sysrisk_cvx.block import Form, rows_of
from sysrisk_cvx.errors import InputError

_RECOVERIES = ("external_recovery", "interbank_recovery")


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
    creditors : {"outside", "all"}
        Whose loss counts. With ``"all"``, Λ(x) = Σ (p̄_i - p_i): every unpaid debt.
    external_recovery, interbank_recovery : float, sequence, dict or Series, default 1
        The parts α_i and β_i in [0, 1] of its external and interbank assets that an insolvent
        institution realises (Rogers and Veraart 2013). It then pays α_i (a_i - x_i) + β_i (Πᵀp)_i.
        Below 1, Λ jumps at each default and is not convex, so `FirstInject` cannot solve it.
        Slopes, and with them the dual allocation, miss the jumps: use Shapley values.

    Examples
    --------
    >>> EisenbergNoe([[0, 4], [0, 0]], [9, 3], [4, 6])([[0, 0], [5, 0]]).tolist()
    [0.0, 3.0]
    >>> EisenbergNoe([[0, 4], [0, 0]], [9, 3], [4, 6], "all")([[0, 0], [5, 0]]).tolist()
    [0.0, 5.0]
    >>> EisenbergNoe([[0, 4], [0, 0]], [9, 3], [4, 6], external_recovery=0.5)([[5, 0]]).tolist()
    [6.5]
    """

    liabilities: Any
    external_assets: Any
    external_liabilities: Any
    creditors: str = "outside"
    external_recovery: Any = 1.0
    interbank_recovery: Any = 1.0
    _costs: Any = field(default=None, init=False, repr=False)
    _debts: Any = field(default=None, init=False, repr=False)
    _weights: Any = field(default=None, init=False, repr=False)
    _equity: Any = field(default=None, init=False, repr=False)

    per_institution: ClassVar = {
        "external_assets": {"least": 0},
        "external_liabilities": {"least": 0},
        "external_recovery": {"least": 0},
        "interbank_recovery": {"least": 0},
    }
    convex_if = (
        "both recoveries are 1: default costs make the loss jump at each default, so that no least "
        "capital can be certified. sr.analysis.check_allocation can test given capital against them"
    )

    def __post_init__(self) -> None:
        matrix = matrices.debt_matrix(self.liabilities, "liabilities")
        self._store(liabilities=matrix)
        if isinstance(matrix, pd.DataFrame):
            for name in self.per_institution:
                matrices.amounts(getattr(self, name), name, matrix.index)
        super().__post_init__()
        checks.choice(self.creditors, "creditors", ("outside", "all"))
        for name in _RECOVERIES:
            if (most := _numbers(getattr(self, name)).max(initial=0)) > 1:
                raise InputError(f"{name} is a share from 0 to 1, like 0.6, not {most:g}.")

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
        entries = np.column_stack([assets, -outside, owed.T, -owed])
        equity = np.array([math.fsum(row) for row in entries])
        costs = None
        if not self.convex:
            books = Books(assets, owed.sum(axis=0), equity)
            recoveries = bound.external_recovery, bound.interbank_recovery
            costs = DefaultCosts(cascade.shares, books, *recoveries)
        outside_share = np.where(cascade.trapped, 0.0, outside / divisor)
        return bound._with(
            _costs=costs,
            liabilities=owed,
            _cascade=cascade,
            _institutions=institutions,
            _debts=debts,
            _weights=outside_share if self.creditors == "outside" else (debts > 0).astype(float),
            _equity=equity,
        )

    @property
    def buffers(self) -> Array:
        return self._equity

    @property
    def homogeneous(self) -> bool:
        return self.convex and not self._equity.any()

    @property
    def convex(self) -> bool:
        return all((_numbers(getattr(self, name)) == 1).all() for name in _RECOVERIES)

    @property
    def piecewise_linear(self) -> bool:  # type: ignore[override]
        return self.convex  # a jump is no kink

    @property
    def _prices(self) -> tuple[Array, float]:
        return self._weights, math.inf

    def flows(self, x: Array, slopes: bool = False) -> Flows:
        weights = self._weights
        if self._costs is None:
            y = self._cascade.shortfalls(x - self._equity)
            prices = self._cascade.slopes(y, weights) if slopes else None
        else:
            y = self._costs.shortfalls(x)
            prices = self._costs.slopes(x, y, weights) if slopes else None
        lost = y @ weights if weights.all() else y[:, weights > 0] @ weights[weights > 0]
        return Flows(lost, y, prices, payments=self._debts - y)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        if self._costs is not None:
            raise InputError("EisenbergNoe with default costs is not convex, so it has no program.")
        counted = np.flatnonzero(self._cascade.upstream(self._weights > 0))
        if not counted.size:
            return Form(cp.Constant(np.zeros(z.shape[0])))
        y = cp.Variable((z.shape[0], counted.size))
        shares = sparse.csc_array(self._cascade.shares[np.ix_(counted, counted)])
        buffers = self._equity / unit - MARGIN * self._cascade.trapped
        beyond = z[:, counted] - rows_of(buffers[counted], z.shape[0])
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
            "below 0 to stay convex, which can overstate the loss of creditors. Check the "
            "losses against external_assets, or limit withdrawals with lower=."
        )


def has_default_costs(aggregation: Aggregation) -> bool:
    """Return whether an aggregation, or a term of it, jumps when an institution defaults."""
    terms = (term for _, term in aggregation._terms())
    return any(isinstance(term, EisenbergNoe) and not term.convex for term in terms)


def _numbers(parameter: Any) -> Array:
    return np.asarray(list(parameter.values()) if isinstance(parameter, dict) else parameter)
