"""What the network aggregations share: the shortfalls y = (x - buffers + Πᵀy)⁺."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.base import Aggregation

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
