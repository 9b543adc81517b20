"""A model with layers on its awake scenarios, and the way back to the whole table.

A scenario with tables of its own has no useful mean. So the sleepers' probability goes to one of
them, the stand-in, which is the one with the least system loss. Screening then shows that none of
them counts, the stand-in included.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.allocation.scheme import Duals
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.generation.reduction import distinct_rows
from sysrisk_cvx.engines.model import FirstStage, Hidden, InjectModel, LayeredAnswer, merged_risk
from sysrisk_cvx.engines.recourse import Payouts, Rationing


class Part:
    """The reduced `model`, whose row ``owner[s]`` stands for scenario s.

    Attributes
    ----------
    rows
        The scenario that each of its rows is.
    paid
        The model whose rows have payouts in a program. If they are `all_paid`, it is the whole:
        the sleepers then lack only their Λ. Limits that couple scenarios need that. Otherwise the
        sleepers follow a `rule`, which by default is the nearest split.
    allowance
        What the tie rule is likely to leave the sleepers of each limit on expected payouts.
    """

    def __init__(
        self,
        whole: InjectModel,
        first: FirstStage,
        awake: Mask,
        system: Array,
        all_paid: bool,
        rule: Payouts | None = None,
        tolls: Array | None = None,
    ) -> None:
        self.whole, self.all_paid, self.awake = whole, all_paid, awake & (whole.p > 0)
        self._nearest, self._rationing = rule or Payouts(whole.layers, first.unit), None
        self._first, self._tolls = first, np.zeros(whole.layers.width) if tolls is None else tolls
        self.allowance: Array | None = None
        asleep = ~awake & (whole.p > 0)
        self.rows, self.owner = np.arange(len(awake)), np.arange(len(awake))
        self.model = self.paid = whole
        if self.awake.all() and whole.scenarios.in_memory and not self._has_repeats:
            return
        kept = self.awake.copy()
        stand_in = np.where(asleep, system, np.inf).argmin() if asleep.any() else kept.argmax()
        kept[stand_in] = True
        self.rows = np.flatnonzero(kept)
        x, kind = whole.take(self.rows), np.arange(len(self.rows))
        if self._can_merge:
            distinct, kind = distinct_rows(x, self._kinds(asleep)[self.rows])
            x, self.rows = x[distinct], self.rows[distinct]
        self.owner[kept] = kind
        self.owner[~kept] = self.owner[stand_in]

        model = whole.on(x, np.bincount(self.owner, whole.p).astype(float), self.rows)
        pairs = zip(model.conditions, whole.conditions, strict=True)
        conditions = tuple(replace(c, risk=merged_risk(own, self.owner)) for c, own in pairs)
        hidden = None
        if asleep.any() and not all_paid:
            if whole.layers.rationed:
                self._rationing = Rationing(whole, first, asleep, self._tolls)
            own = self._rationing
            distance = own.distance if own else self._nearest.distance(whole, first, asleep)
            hidden = Hidden(asleep[self.rows], distance)
        self.model = replace(model, conditions=conditions, hidden=hidden)
        self.paid = whole if all_paid else self.model

    @property
    def _can_merge(self) -> bool:
        """Whether scenarios of a kind with equal losses are alike in all else."""
        conditions = self.whole.conditions
        plain = all(condition.risk.law_invariant for condition in conditions)
        return plain and not (self.all_paid or self.whole.layers.has_tables)

    @property
    def _has_repeats(self) -> bool:
        """Whether merging is worth a copy of the whole table."""
        x = self.whole.x
        if not self._can_merge or x.size > settings.MOST_GATHERED:
            return False
        distinct = distinct_rows(x, self._kinds(~self.awake))[0]
        return len(distinct) < settings.MOST_DISTINCT * len(x)

    def _kinds(self, asleep: Mask) -> Indices:
        """Return numbers that are equal for rows with the same Λ, both asleep or both awake."""
        variants = [each for c in self.whole.conditions for each in c.aggregation._variants()]
        if not variants:
            return asleep.astype(np.intp)
        return pd.MultiIndex.from_arrays([asleep, *variants]).factorize()[0]

    def sleepers(self, amounts: Array, payouts: list[Array]) -> Payouts:
        """Return the rule for the sleepers' payouts, given those of the reduced model's rows."""
        if self._rationing is None:
            return self._nearest
        left = self._left(payouts, self.awake[self.rows])
        return self._rationing.payouts(np.append(amounts, left))

    def foresee(self, amounts: Array, payouts: list[Array], counted: Mask) -> Payouts:
        """Return about the rule that the tie rule will leave them, and note that `allowance`.

        An optimum pays the rows that are not `counted` at will, so they are rationed too.
        """
        counted = counted & self.awake[self.rows]
        rationing = Rationing(self.whole, self._first, ~counted[self.owner], self._tolls)
        rule = rationing.payouts(np.append(amounts, self._left(payouts, counted)))
        pairs = zip(payouts, rule.by_pool(self.model.x, self.rows, amounts), strict=True)
        likely = [np.where(counted[:, None], *pair) for pair in pairs]
        self.allowance = self._left(likely, self.awake[self.rows])
        return rule

    def _left(self, payouts: list[Array], paid: Mask) -> Array:
        """Return what some of the reduced model's rows leave of each limit on expected payouts."""
        pairs = zip(self.whole.layers.pools, payouts, strict=True)
        left = np.concatenate([pool.expected - (self.model.p * paid) @ y for pool, y in pairs])
        return left[np.isfinite(left)]

    def lifted(self, answer: LayeredAnswer) -> LayeredAnswer:
        """Return the answer for the whole table, given that for the `paid` rows."""
        if self.model is self.whole:
            return answer
        awake, owner, live = self.awake, self.owner, self.whole.p > 0
        weights = tuple(own[owner] * live for own in answer.weights)
        method = answer.method if awake[live].all() else "decomposition"
        answer = replace(answer, weights=weights, method=method)
        if self.all_paid:
            return answer
        every = np.arange(len(self.rows))
        paid, known = answer.payouts(self.model.x, every), answer.duals(self.model.x, every)
        known.xi[~awake[self.rows]] = 0
        amounts, nearest = answer.amounts, self.sleepers(answer.amounts, paid)

        def payouts(x: Array, rows: Any) -> list[Array]:
            tables = [table[owner[rows]] for table in paid]
            if (places := np.flatnonzero(~awake[rows])).size:
                numbers = rows.start + places if isinstance(rows, slice) else rows[places]
                for table, own in zip(
                    tables, nearest.by_pool(x[places], numbers, amounts), strict=True
                ):
                    table[places] = own
            return tables

        def duals(x: Array, rows: Any) -> Duals:
            return known.mapped(lambda table: table[owner[rows]] * live[rows, None])

        return replace(answer, payouts=payouts, duals=duals)
