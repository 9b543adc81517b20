"""What the network aggregations share: the shortfalls y = (x - buffers + Πᵀy)⁺."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.base import Aggregation, SparseForm
from sysrisk_cvx.block import Form

_BLOCK_ENTRIES = 60_000  # of a table that is cleared at once
_MOST_SHOWN = 8  # institutions whose debts a repr spells out


class Flows(NamedTuple):
    """How some scenarios clear. What a model does not have, or was not asked for, is None."""

    system_loss: Array
    shortfalls: Array
    slopes: Array | None = None
    bailouts: Array | None = None
    payments: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Network(Aggregation):
    """Base of the network aggregations, whose first argument is a matrix of debts."""

    _institutions: Any = field(default=None, init=False, repr=False)
    _cascade: Any = field(default=None, init=False, repr=False)

    piecewise_linear = True

    @property
    @abstractmethod
    def buffers(self) -> Array:
        """The loss that each institution can bear and still pay in full, if all others do."""

    @abstractmethod
    def flows(self, x: Array, slopes: bool = False) -> Flows:
        """Clear one of the `blocks` of a table."""

    def blocks(self, x: Array) -> Iterator[Array]:
        """Yield runs of rows that are short enough to be cleared at once."""
        count = x.shape[1]
        step = max(1, _BLOCK_ENTRIES // max(count, count**2 // 64))
        return (x[start : start + step] for start in range(0, max(len(x), 1), step))

    def value(self, x: Array) -> Array:
        return np.concatenate([self.flows(block).system_loss for block in self.blocks(x)])

    def subgradient(self, x: Array) -> Array:
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        parts: list[Any] = [self.flows(block, slopes=True) for block in self.blocks(x)]
        values, slopes = zip(*((part.system_loss, part.slopes) for part in parts), strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    def symmetric(self, members: Indices) -> bool:
        shares, buffers = self._cascade.shares, self.buffers
        for cycle in (members[:2], members):  # a swap and a rotation generate all permutations
            order = np.arange(len(shares))
            order[cycle] = np.roll(cycle, 1)
            if not np.array_equal(shares[np.ix_(order, order)], shares):
                return False
        return bool(np.ptp(buffers[members]) == 0) and self._equal_parameters(members)

    @property
    @abstractmethod
    def _prices(self) -> tuple[Array, float]:
        """What a unit of each one's shortfall adds to Λ, and a unit of bail-out."""

    def _sparse_form(self, most: Array) -> SparseForm | None:
        """Leave out those who do not default even at the largest losses."""
        if self._cascade.closed:
            return None
        shortfalls = [self._cascade.shortfalls(x - self.buffers) for x in self.blocks(most)]
        defaults = np.concatenate(shortfalls) > 0
        rows, columns = np.nonzero(defaults)
        weights, bailout_cost = self._prices

        def form(z: cp.Expression, unit: float, scale: Array) -> Form:
            entries = np.arange(len(rows))
            by_row = sparse.csr_array((unit / scale[rows], (rows, entries)), (len(most), len(rows)))
            y = cp.Variable(len(rows))
            covered, total, signs = y, cp.multiply(weights[columns], y), [y >= 0]
            if bailout_cost < np.inf:
                bailouts = cp.Variable(len(rows))
                covered, total = y + bailouts, total + bailout_cost * bailouts
                signs.append(bailouts >= 0)
            passed_on = _among(defaults, self._cascade.shares) @ y
            spread = covered >= z - self.buffers[columns] / unit + passed_on
            return Form(by_row @ total, [spread, *signs])

        return SparseForm(defaults, form)

    def _arguments(self) -> dict[str, Any]:
        given = {f.name: (getattr(self, f.name), f.default) for f in fields(self) if f.repr}
        return {
            name: value.to_dict("index") if isinstance(value, pd.DataFrame) else value
            for name, (value, default) in given.items()
            if not (isinstance(value, float | str) and value == default)
        }

    def __repr__(self) -> str:
        arguments = self._arguments()
        count = len(next(iter(arguments.values())))
        if count <= _MOST_SHOWN:
            return super().__repr__()
        shown = (
            f"{name}={value!r}"
            if isinstance(value, float | str)
            else f"{name}=<{count} institutions>"
            for name, value in arguments.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _among(defaults: Mask, shares: Array) -> sparse.csr_array:
    """Return the share of each default's shortfall that falls on each default of its scenario."""
    rows, columns = np.nonzero(defaults)
    number = np.cumsum(defaults).reshape(defaults.shape) - 1
    debts = sparse.csr_array(shares)[columns].tocoo()  # a row for each default, as the debtor
    hit = defaults[rows[debts.row], debts.col]
    creditors = number[rows[debts.row[hit]], debts.col[hit]]
    return sparse.csr_array((debts.data[hit], (creditors, debts.row[hit])), (len(rows),) * 2)
