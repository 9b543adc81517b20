"""A model on the awake scenarios, and the way back from its answer to the whole table's.

Awake scenarios with equal losses become one. Those that are asleep become one for each state: their
mean, with their probability. By Jensen's inequality the reduced model is a relaxation.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines import settings, ties
from sysrisk_cvx.engines.generation.constraints import ScenarioConstraints
from sysrisk_cvx.engines.generation.screening import NearestSplit
from sysrisk_cvx.engines.model import Answer, FirstStage, Hidden, InjectModel, Rows, merged_risk


class Reduction:
    """The reduced `model`, whose row ``owner[s]`` stands for scenario s.

    It holds the user's constraints only if they are `binding`.
    """

    def __init__(
        self,
        whole: InjectModel,
        first: FirstStage,
        split: NearestSplit,
        awake: Mask,
        constraints: ScenarioConstraints | None,
        binding: bool,
    ) -> None:
        self._whole, self._split, self.awake, self._constraints = whole, split, awake, constraints
        self.model, self._entries = whole, None
        self.owner = np.arange(len(awake))
        if not awake.all():
            self.model = self._merged(first, merge_equal=not binding)
        if constraints and not binding:
            self.model = replace(self.model, layout=replace(self.model.layout, constraints=None))
        elif constraints and not awake.all():
            layout, self._entries = constraints.restricted(self.model.layout, awake)
            self.model = replace(self.model, layout=layout)

    def lifted(self, answer: Answer, point: Array) -> Answer:
        """Return the answer for the whole table, at the amounts of the reduced one."""
        if self._constraints and self.model is not self._whole:
            own = self._constraints.prices(answer.prices.constraints, self._entries)
            answer = replace(answer, prices=answer.prices._replace(constraints=own))
        if self.awake.all():
            return answer
        awake, owner, split, p = self.awake, self.owner, self._split, self._whole.p
        reduced, count = answer.rows, len(self.model.p) - self._means
        if self.model.x.size <= settings.MOST_GATHERED:  # or each table would split them again
            reduced = Rows(*map(np.vstack, zip(*self.model.scan(reduced), strict=True))).part
        shared = reduced(
            self.model.x[count:], np.arange(count, count + self._means)
        ).budget_densities

        def tables(x: Array, rows: Any) -> Rows:
            y, xi = np.require(split(x, rows, point), requirements="W"), np.zeros(x.shape)
            nu = shared[np.maximum(owner[rows] - count, 0)]
            if (places := np.flatnonzero(awake[rows])).size:
                y[places], xi[places], nu[places] = reduced(x[places], owner[rows][places])
            nu[p[rows] == 0] = xi[p[rows] == 0] = 0
            return Rows(y, xi, nu)

        weights = tuple(own[owner] * awake for own in answer.weights)
        return replace(answer, rows=tables, weights=weights, method="decomposition")

    def _merged(self, first: FirstStage, merge_equal: bool) -> InjectModel:
        whole, awake = self._whole, self.awake
        states = np.zeros(len(awake), dtype=np.intp) if first.pooled else whole.states
        _, sleepers, mean_of = np.unique(states[~awake], return_index=True, return_inverse=True)
        x, means = _gathered(whole, awake, mean_of)
        rows, kind = np.flatnonzero(awake), np.arange(len(x))
        if merge_equal and all(condition.risk.law_invariant for condition in whole.conditions):
            distinct, kind = distinct_rows(x, states[rows])
            x, rows = x[distinct], rows[distinct]
        self.owner[awake], self.owner[~awake] = kind, len(x) + mean_of
        self._means = len(means)

        rows = np.append(rows, np.flatnonzero(~awake)[sleepers])
        model = whole.on(
            np.vstack([x, means]), np.bincount(self.owner, whole.p).astype(float), rows
        )
        pairs = zip(model.conditions, whole.conditions, strict=True)
        conditions = tuple(replace(c, risk=merged_risk(own, self.owner)) for c, own in pairs)
        hidden = None
        if first.pooled:
            distance = ties.distance_of(whole, first, ~awake, self._split)
            hidden = Hidden(np.arange(len(rows)) >= len(x), distance)
        return replace(model, conditions=conditions, hidden=hidden)


class Repeats(NamedTuple):
    """The `model` of a table's distinct scenarios, whose row ``owner[s]`` equals scenario s."""

    model: InjectModel
    owner: Indices
    possible: Mask

    @classmethod
    def of(cls, whole: InjectModel) -> "Repeats | None":
        """Return it if many scenarios repeat others, as default losses do, and may be merged."""
        alike = all(condition.risk.law_invariant for condition in whole.conditions)
        small = np.prod(whole.scenarios.shape) <= settings.MOST_GATHERED
        if not (alike and small and whole.scenarios.in_memory) or whole.layout.constraints:
            return None
        x, states = whole.x, whole.layout.states
        states = np.zeros(len(x), dtype=np.intp) if states is None else states
        some = slice(settings.SAMPLE_ROWS[1])  # most tables show at once that nothing repeats
        if len(distinct_rows(x[some], states[some])[0]) > settings.MOST_DISTINCT * len(x[some]):
            return None
        distinct, owner = distinct_rows(x, states)
        if len(distinct) == len(x):  # two rows differ too little for the search to tell
            return None
        model = whole.on(x[distinct], np.bincount(owner, whole.p).astype(float), distinct)
        return cls(model, owner, whole.p > 0)

    def lifted(self, answer: Answer) -> Answer:
        """Return the answer for the whole table."""
        merged = Rows(*map(np.vstack, zip(*self.model.scan(answer.rows), strict=True)))

        def tables(x: Array, rows: Any) -> Rows:
            (y, xi, nu), possible = merged.part(x, self.owner[rows]), self.possible[rows, None]
            return Rows(y, xi * possible, nu * possible)

        weights = tuple(own[self.owner] * self.possible for own in answer.weights)
        return replace(answer, rows=tables, weights=weights, method="decomposition")


def _gathered(model: InjectModel, awake: Mask, mean_of: Indices) -> tuple[Array, Array]:
    """Return the awake rows and the means of the others, from one pass."""
    count, group = mean_of.max() + 1, np.zeros(len(awake), dtype=np.intp)
    group[~awake] = mean_of
    weights = model.p * ~awake
    impossible = np.bincount(group, weights, count)[group] == 0
    weights[impossible & ~awake] = 1  # a state of probability 0 has the plain mean
    weights /= np.bincount(group, weights, count)[group]

    def block(x: Array, rows: slice) -> tuple[Array, Array]:
        if count == 1:
            return x[awake[rows]], weights[None, rows] @ x
        places = group[rows], np.arange(len(x))
        return x[awake[rows]], sparse.csr_array((weights[rows], places), (count, len(x))) @ x

    parts, sums = zip(*model.scan(block), strict=True)
    return np.vstack(parts), np.sum(sums, axis=0)


def distinct_rows(x: Array, states: Indices) -> tuple[Indices, Indices]:
    """Return one row of each kind, and the kind of each row. Rows of a kind are equal."""
    probe = np.random.default_rng(0).uniform(1, 2, x.shape[1])
    kind = pd.factorize(np.einsum("si,i->s", x, probe) + 1j * states)[0]
    distinct = np.unique(kind, return_index=True)[1]
    if len(distinct) < len(x) and np.array_equal(x[distinct][kind], x):
        return distinct, kind
    return np.arange(len(x)), np.arange(len(x))
