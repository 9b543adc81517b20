"""The cost of contagion, with or without bail-outs."""

import math
from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation.base import row_sums
from sysrisk_cvx.aggregation.network import matrices
from sysrisk_cvx.aggregation.network.bailouts import rescue
from sysrisk_cvx.aggregation.network.base import Flows, Network
from sysrisk_cvx.aggregation.network.cascade import MARGIN, NO_SHARE, Cascade
from sysrisk_cvx.block import Form, rows_of
from sysrisk_cvx.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Contagion(Network):
    """Λ(x) = min {Σ y_i + γ b_i : y, b ≥ 0, y + b ≥ x + Πᵀy}, of Chen, Iyengar and Moallemi.

    An institution covers its loss, and what its debtors withhold from it, by paying y_i less to its
    own creditors or with a bail-out b_i. So x is the loss beyond its capital, and a negative x is a
    buffer. Without bail-outs, Λ is infinite if a group that owes only its own members has a net
    loss.

    Parameters
    ----------
    relative_liabilities : DataFrame, dict of dicts or array of shape (institutions, institutions)
        Π_ij, the share of i's debts that it owes to j. A row sums to at most 1; the rest is owed
        outside the network. See `sr.networks.relative_liabilities`.
    bailout_cost : float, default inf
        The cost γ > 0 of a unit of bail-out. By default there are none.

    Examples
    --------
    >>> Contagion([[0, 0.5], [0, 0]])([[4, -1], [1, -1]]).tolist()
    [5.0, 1.0]
    """

    relative_liabilities: Any
    bailout_cost: float = math.inf

    homogeneous = True

    def __post_init__(self) -> None:
        name = "relative_liabilities"
        matrix = matrices.debt_matrix(self.relative_liabilities, name)
        shares, most = np.asarray(matrix), 1 + checks.SUM_TOLERANCE
        remedy = "Turn amounts into shares with sr.networks.relative_liabilities."
        matrices.refuse(matrix, shares > most, name, f"A share cannot be above 1. {remedy}")
        totals = shares.sum(axis=1)
        if totals.max() > most:
            debtor = checks.show(matrices.labels_of(matrix)[totals.argmax()])
            raise InputError(
                f"The shares of {debtor} in {name} sum to {totals.max():.12g}, which is above 1. "
                f"A row holds what one debtor owes. {remedy}"
            )
        cost = self.bailout_cost
        if not (isinstance(cost, float | np.floating) and cost == math.inf):
            cost = checks.number(cost, "bailout_cost", above=0)
        self._store(relative_liabilities=matrix, bailout_cost=float(cost))

    def bind(self, institutions: pd.Index) -> Self:
        name = "relative_liabilities"
        shares = matrices.aligned(self.relative_liabilities, institutions, name)
        totals = shares.sum(axis=1, keepdims=True)
        shares = shares / np.where(totals > 1 + NO_SHARE / 100, totals, 1)
        return self._with(
            relative_liabilities=shares, _cascade=Cascade(shares, name), _institutions=institutions
        )

    @property
    def buffers(self) -> Array:
        return np.zeros(len(self._institutions))

    @property
    def _rescues(self) -> bool:
        """Whether a bail-out can ever be the cheaper way."""
        return self.bailout_cost < self._cascade.amplification

    @property
    def _prices(self) -> tuple[Array, float]:
        return np.ones(len(self._institutions)), self.bailout_cost if self._rescues else math.inf

    def flows(self, x: Array, slopes: bool = False) -> Flows:
        cascade, cost = self._cascade, self.bailout_cost
        if self._rescues:
            y, b, prices = rescue(x, cascade, cost)
            return Flows(row_sums(y) + cost * row_sums(b), y, prices, b)
        y = cascade.shortfalls(x)
        gradient = cascade.slopes(y, np.ones(x.shape[1])) if slopes else None
        return Flows(row_sums(y), y, gradient, np.zeros(x.shape) if cost < math.inf else None)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        cascade, y = self._cascade, cp.Variable(z.shape)
        covered, total, signs = y, cp.sum(y, axis=1), [y >= 0]
        if self._rescues:
            b = cp.Variable(z.shape)
            covered, total = y + b, total + self.bailout_cost * cp.sum(b, axis=1)
            signs.append(b >= 0)
        elif cascade.closed:
            z = z + rows_of(MARGIN * cascade.trapped, z.shape[0])
        spread = covered >= z + y @ sparse.csc_array(cascade.shares)
        return Form(cp.multiply(unit / scale, total), [spread, *signs])

    def caveat(self, x: Array) -> str | None:
        if self._rescues or not self._cascade.closed:
            return None
        for block in self.blocks(x):
            ruined = np.isinf(self._cascade.shortfalls(block)).any(axis=0)
            if ruined.any():
                group = checks.listing(self._institutions[ruined])
                return (
                    f"The system loss is infinite: {group} owe only each other and have a net loss "
                    "in some scenario, which then circles for ever. Give Contagion a bailout_cost, "
                    "or count outside creditors, so that their shares sum to less than 1."
                )
        return None
