"""The arguments of Λ's hinges, where a scenario has nothing to choose.

They are the institutions' residual losses and, if Λ has a corner in it, their sum: the net loss.
Each is a loss less what it receives, and that is linear in the amounts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.aggregation.systemic import net_losses
from sysrisk_cvx.allocation.scheme import Scheme
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.problem import Problem
from sysrisk_cvx.engines.cones import selector


@dataclass(frozen=True, eq=False)
class Arguments:
    """Tables have a column for each institution, and with `net` a last one for their sum."""

    problem: Problem
    net: bool

    @property
    def institutions(self) -> int:
        """The number of institutions, which is the column of the net loss."""
        return self.problem.model.scenarios.shape[1]

    @property
    def width(self) -> int:
        """The number of arguments in a scenario."""
        return self.institutions + self.net

    def of(self, table: Array) -> Array:
        """Return the arguments for these losses or payouts of the institutions."""
        return np.column_stack([table, net_losses(table)]) if self.net else table

    def paid(self, point: Array, rows: Any) -> Array:
        """Return what the institutions receive: in one row for all scenarios, or one for each."""
        scheme = self.problem.model.scheme
        if scheme is None:
            return np.atleast_2d(self.problem.first.amounts(point, rows))
        return scheme.on(rows).fixed(point)

    def least(self, low: Array, high: Array, rows: Any) -> Array:
        """Return the least that the institutions receive from amounts between these two."""
        if self._debts is None:
            return self.paid(low, rows)
        plenty = settings.PLENTY * self.problem.first.unit  # since a payoff of 0 may meet infinity
        low, high = np.clip([low, high], -plenty, plenty)
        return self.paid(low, rows) + self._debts.on(rows).fixed(high - low)

    def inflows(self, rows: Indices, columns: Indices) -> sparse.csr_array:
        """Return what each of these arguments receives from a unit of each amount."""
        entry, members = members_of(columns, self.institutions)
        return selector(entry, len(rows)).T.tocsr() @ self._of_members(rows[entry], members)

    def _of_members(self, rows: Indices, members: Indices) -> sparse.csr_array:
        model, first = self.problem.model, self.problem.first
        if model.scheme is not None:
            return model.scheme.inflows(rows, members)
        states = 0 if first.count == 1 else model.states[rows]
        return selector(states * first.width + members, first.size)

    @cached_property
    def _debts(self) -> Scheme | None:
        """The holdings with only their negative payoffs; None if there are none."""
        scheme = self.problem.model.scheme
        if scheme is None:
            return None
        assets = [each for each in scheme.holdings if each.prices is not None]
        debts = [replace(each, payoffs=np.minimum(each.payoffs, 0)) for each in assets]
        debts = [each for each in debts if each.payoffs.any()]
        return replace(scheme, holdings=tuple(debts)) if debts else None


def members_of(columns: Indices, count: int) -> tuple[Indices, Indices]:
    """Return pairs of a place in `columns` and an institution whose loss is in that argument."""
    is_net = columns == count
    places = np.repeat(np.arange(len(columns)), np.where(is_net, count, 1))
    members = columns[places]
    members[is_net[places]] = np.tile(np.arange(count), np.count_nonzero(is_net))
    return places, members
