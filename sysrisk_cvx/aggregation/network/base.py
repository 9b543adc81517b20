"""What the network aggregations share: the shortfalls y = (x - buffers + Πᵀy)⁺."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util import labels
from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.base import Aggregation, SparseForm
from sysrisk_cvx.aggregation.network.cascade import MARGIN
from sysrisk_cvx.aggregation.network.debtors import Debtors
from sysrisk_cvx.aggregation.network.shares import per_row
from sysrisk_cvx.aggregation.network.stacks import Debts, as_debts, checked_debts
from sysrisk_cvx.block import Form
from sysrisk_cvx.errors import InputError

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
    """Base of the network aggregations, whose first argument is one matrix of debts, or several.

    A bound block holds its buffers and weights by matrix, and in `_numbers` each row's matrix.
    """

    states: Any = field(default=None, kw_only=True)
    _institutions: Any = field(default=None, init=False, repr=False)
    _cascade: Any = field(default=None, init=False, repr=False)
    _numbers: Any = field(default=None, init=False, repr=False)
    _buffers: Any = field(default=None, init=False, repr=False)
    _weights: Any = field(default=None, init=False, repr=False)  # of each shortfall in Λ

    #: The name of the first argument.
    _matrix: ClassVar[str]

    piecewise_linear = True

    @abstractmethod
    def flows(self, x: Array, slopes: bool = False) -> Flows:
        """Clear one of the `blocks` of a table."""

    @property
    def by_scenario(self) -> bool:
        return isinstance(getattr(self, self._matrix), Debts)

    @property
    def buffers(self) -> Array:
        """The loss that each institution can bear and still pay in full, if all others do.

        It has a row for each scenario if their matrices differ.
        """
        return per_row(self._buffers, self._numbers)

    @property
    def largest_debt(self) -> float:
        """The most that one institution owes in all; 0 if only shares are known."""
        return 0.0

    def bind_table(self, index: pd.Index, institutions: pd.Index) -> Self:
        if not self.by_scenario:
            return self.bind(institutions)
        return self.bind(institutions)._with(_numbers=self._debts.of_rows(self.states, index))

    def on(self, rows: slice | Indices) -> Self:
        return self if self._numbers is None else self._with(_numbers=self._numbers[rows])

    def blocks(self, x: Array) -> Iterator[tuple[Self, Array]]:
        """Yield runs of rows that are short enough to be cleared at once, each with its network."""
        self._which(len(x))
        step = self._cascade.shares.block_rows
        for start in range(0, max(len(x), 1), step):
            rows = slice(start, start + step)
            yield self.on(rows), x[rows]

    def value(self, x: Array) -> Array:
        return np.concatenate([own.flows(block).system_loss for own, block in self.blocks(x)])

    def subgradient(self, x: Array) -> Array:
        return self.evaluate(x)[1]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        parts: list[Any] = [own.flows(block, slopes=True) for own, block in self.blocks(x)]
        values, slopes = zip(*((part.system_loss, part.slopes) for part in parts), strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    def form(self, z: cp.Expression, unit: float, scale: Array) -> Form:
        counted = self._cascade.upstream(self._weights > 0)[self._which(z.shape[0])]
        if not counted.any():
            return Form(cp.Constant(np.zeros(z.shape[0])))
        flat = cp.vec(z, order="C")
        flat = flat if counted.all() else flat[np.flatnonzero(counted)]
        return self._restricted(counted).form(flat, unit, scale)

    def _variants(self) -> list[Indices]:
        return [self._numbers] if self.by_scenario else []

    def _safe_losses(self) -> Array | None:
        everybody_counts = not self.by_scenario and np.all(self._weights > 0)
        return self.buffers if everybody_counts else None

    def _debtors(self) -> Debtors | None:
        plain = self.convex and self._bailout_price == np.inf and not self._cascade.closed
        if not (plain and np.all(self._weights > 0)):
            return None
        return Debtors(self._cascade, self._buffers, self._weights, self._numbers)

    def _roughly(self) -> Self:
        rough = self._debtors() and self._cascade.roughly
        return self._with(_cascade=rough) if rough else self

    def symmetric(self, members: Indices) -> bool:
        if self.by_scenario or np.ptp(self.buffers[members]) > 0:
            return False
        shares = self._cascade.shares.stack
        if np.ptp(np.diff(shares.indptr)[members]) > 0:  # their numbers of creditors
            return False
        shares = shares.toarray()
        for cycle in (members[:2], members):  # a swap and a rotation generate all permutations
            order = np.arange(len(shares))
            order[cycle] = np.roll(cycle, 1)
            if not np.array_equal(shares[np.ix_(order, order)], shares):
                return False
        return self._equal_parameters(members)

    @property
    def _bailout_price(self) -> float:
        """What a unit of bail-out adds to Λ; infinite if there are none."""
        return np.inf

    @property
    def _debts(self) -> Debts:
        """The first argument, as a stack."""
        return as_debts(getattr(self, self._matrix), self._matrix)

    def _check_debts(self) -> Debts:
        """Replace the first argument and the states by checked copies."""
        states = None if self.states is None else labels.checked_states(self.states)
        checked = checked_debts(getattr(self, self._matrix), states, self._matrix)
        self._store(states=states, **{self._matrix: checked})
        return self._debts

    def _with_debts(self, debts: Debts, **values: Any) -> Self:
        """Return a copy with aligned debts as its first argument."""
        matrix = debts if self.by_scenario else debts.stack.toarray()
        return self._with(_institutions=debts.institutions, **{self._matrix: matrix}, **values)

    def _which(self, rows: int) -> Indices:
        """Return the number of each row's matrix, in a table of this length."""
        if not self.by_scenario:
            return np.zeros(rows, dtype=np.intp)
        if self._numbers is None or len(self._numbers) != rows:
            known = "no" if self._numbers is None else len(self._numbers)
            raise InputError(
                f"{type(self).__name__} has a matrix by scenario and is bound to {known} rows, so "
                f"it cannot clear a table of {rows}. This use needs one matrix for all scenarios."
            )
        return self._numbers

    def _sparse_form(self, most: Array) -> SparseForm | None:
        """Leave out those who do not default even at the largest losses."""
        if self._cascade.closed:
            return None
        shortfalls = [
            own._cascade.shortfalls(x - own.buffers, own._which(len(x)))
            for own, x in self.blocks(most)
        ]
        return self._restricted(np.concatenate(shortfalls) > 0)

    def _restricted(self, entries: Mask) -> SparseForm:
        """Return the linear program in which only these entries of a table have a shortfall."""
        which, cascade, price = self._which(len(entries)), self._cascade, self._bailout_price
        rows, columns = np.nonzero(entries)
        cells, count = (which[rows], columns), len(rows)

        def form(z: cp.Expression, unit: float, scale: Array) -> Form:
            y, buffers = cp.Variable(count), self._buffers[cells] / unit
            covered, total, signs = y, cp.multiply(self._weights[cells], y), [y >= 0]
            if price < np.inf:
                bailouts = cp.Variable(count)
                covered, total = y + bailouts, total + price * bailouts
                signs.append(bailouts >= 0)
            else:
                buffers = buffers - MARGIN * cascade.trapped[cells]
            spread = covered >= z - buffers + cascade.shares.among(entries, which) @ y
            by_row = unit / scale[rows], (rows, np.arange(count))
            return Form(sparse.csr_array(by_row, (len(entries), count)) @ total, [spread, *signs])

        return SparseForm(entries, form)

    def _given(self) -> dict[str, Any]:
        """Return the arguments that differ from their defaults, as they are held."""
        shown = sorted((f for f in fields(self) if f.repr), key=lambda f: f.name == "states")
        given = {f.name: (getattr(self, f.name), f.default) for f in shown}
        return {
            name: value
            for name, (value, default) in given.items()
            if not (isinstance(value, float | str | None) and value == default)
        }

    def _arguments(self) -> dict[str, Any]:
        arguments = self._given()
        matrix = arguments[self._matrix]
        if isinstance(matrix, pd.DataFrame):
            arguments[self._matrix] = matrix.to_dict("index")
        elif isinstance(matrix, Debts):
            arguments[self._matrix] = matrix.content()
        return arguments

    def __repr__(self) -> str:
        count = self._debts.size
        if count <= _MOST_SHOWN and not self.by_scenario:
            return super().__repr__()

        def text(name: str, value: Any) -> str:
            if isinstance(value, float | str | Debts):
                return repr(value)
            return f"<{len(value):,} scenarios>" if name == "states" else f"<{count} institutions>"

        shown = (f"{name}={text(name, value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({', '.join(shown)})"
