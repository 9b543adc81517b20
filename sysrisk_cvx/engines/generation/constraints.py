"""A user's constraints on scenario-dependent injections, sorted by their sparsity.

They are compiled once for the whole table. Rows of the compiled program that share a variable of
their own form a block, and a block touches some scenarios. A reduced model gets the blocks whose
scenarios it has; the others are checked on the answer.

A row a · y_s ≤ b with the same coefficient c on all members of a pool but one is a limit on that
one, (a_i - c) y_si ≤ b - c d, since the pool spends its budget d. Water-filling can keep to it.
So it can if the pool's sum stands in the row as a variable of its own (`cones/broadcasts`).
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.engines.cones import StandardForm, as_constraints, diagonal, has_price
from sysrisk_cvx.engines.model import InjectModel


class _Limits(NamedTuple):
    """The limits ``offset + slope · budget`` on some entries of the injections."""

    rows: Indices
    columns: Indices
    offsets: Array
    slopes: Array
    is_cap: Mask


class ScenarioConstraints:
    """The compiled constraints of a model in which each scenario has its own split."""

    def __init__(self, model: InjectModel, unit: float) -> None:
        self._layout, self._unit = model.layout, unit
        self._y = cp.Variable(model.scenarios.shape)
        self._given = model.layout.user_constraints(unit * self._y, len(model.p))
        own_variables = any(v is not self._y for c in self._given for v in c.variables())
        #: Whether the constraints can be checked from the injections alone.
        self.checkable = not own_variables and all(map(has_price, self._given))
        if not self.checkable:
            return
        problem = cp.Problem(cp.Minimize(0 * cp.sum(self._y)), self._given)
        self._form = StandardForm(problem, [self._y])
        self._columns = self._form.columns(self._y)
        self._rows = [self._form.rows(constraint) for constraint in self._given]
        self._block, self._touches = self._blocks()
        self._limits = self._read_limits()

    def limits(self, budgets: Array) -> tuple[Array, Array]:
        """Return the floors and caps of each scenario, with those that the constraints add."""
        layout, (rows, columns, offsets, slopes, is_cap) = self._layout, self._limits
        lower, upper = (
            np.tile(side, (self._y.shape[0], 1)) for side in (layout.lower, layout.upper)
        )
        values = offsets + slopes * budgets[layout.group_of[columns]]
        np.maximum.at(lower, (rows[~is_cap], columns[~is_cap]), values[~is_cap])
        np.minimum.at(upper, (rows[is_cap], columns[is_cap]), values[is_cap])
        return lower, upper

    def breached(self, injections: Array, margin: float, alone: bool = False) -> Mask:
        """Return the scenarios of each block that is breached by more than a relative margin.

        With `alone`, only blocks on one scenario count.
        """
        self._y.value = injections / self._unit
        blocks = np.zeros(self._touches.shape[0])
        for constraint, rows in zip(self._given, self._rows, strict=True):
            excess = constraint.expr.value / self._form.row_sizes[rows]
            excess = np.abs(excess) if isinstance(constraint, cp.constraints.Equality) else excess
            blocks[self._block[rows[~(excess <= margin)]]] = 1
        if alone:
            blocks[np.diff(self._touches.indptr) > 1] = 0
        return blocks @ self._touches > 0

    def restricted(self, layout: Layout, awake: Mask) -> tuple[Layout, list[Mask]]:
        """Return a layout with the blocks on the awake scenarios, which are its first rows.

        The masks tell which entries of each of the user's constraints it has.
        """
        data, count = self._form.data, np.count_nonzero(awake)
        kept = (self._touches @ ~awake == 0)[self._block]
        entries = [kept[rows] for rows in self._rows]
        defining = kept.copy()
        defining[np.concatenate([rows.ravel() for rows in self._rows])] = False
        own = np.setdiff1d(data.A[kept].indices, self._columns)
        matrix = data.A[:, np.append(self._columns[awake].ravel(), own)]
        zero, linear = defining[: data.zero].sum(), defining[: data.linear].sum()
        rest = replace(data, A=matrix[defining], b=data.b[defining], zero=zero)
        rest = replace(rest, nonnegative=linear - zero, cones=data.chosen(defining[data.starts]))

        def constraints(splits: cp.Expression) -> list[cp.Constraint]:
            x = cp.vec(splits[:count], order="C") / self._unit
            x = cp.hstack([x, cp.Variable(len(own))]) if own.size else x
            stated = []
            for given, rows, chosen in zip(self._given, self._rows, entries, strict=True):
                left, right = matrix[rows[chosen]], data.b[rows[chosen]]
                if not chosen.any():  # a constraint keeps its number
                    stated.append(0 * x[0] <= 1)
                else:
                    stated.append(type(given)(left @ x, cp.Constant(right)))
            return stated + [c for part in as_constraints(rest, x) for c in part]

        return replace(layout, constraints=constraints, stated=len(self._given)), entries

    def prices(self, reduced: dict[int, Array], entries: list[Mask] | None) -> dict[int, Array]:
        """Return the price of each entry of each constraint, given those of a reduced model."""
        prices = {k: np.zeros(rows.shape) for k, rows in enumerate(self._rows)}
        for k, chosen in enumerate(entries or ()):
            if chosen.any():
                prices[k][chosen] = reduced[k] / self._form.row_sizes[self._rows[k][chosen]]
        return prices

    def _blocks(self) -> tuple[Indices, sparse.csr_array]:
        """Return the block of each compiled row, and the scenarios that each block touches."""
        data, count = self._form.data, len(self._form.data.b)
        scenario = np.full(len(data.c), -1)
        scenario[self._columns] = np.arange(len(self._columns))[:, None]
        links = data.A[:, scenario < 0].tocoo()
        curved = np.arange(data.linear, count)
        ends = np.append(links.row, curved), np.append(count + links.col, data.starts[data.owner])
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (count + links.shape[1],) * 2)
        blocks, block = csgraph.connected_components(graph, directed=False)

        rows = np.repeat(block[:count], np.diff(data.A.indptr))
        touched = scenario[data.A.indices]
        new = (touched >= 0) & np.append(True, (np.diff(rows) != 0) | (np.diff(touched) != 0))
        places, shape = (rows[new], touched[new]), (blocks, len(self._columns))
        return block[:count], sparse.csr_array((np.ones(new.sum()), places), shape)

    def _pool_sums(self, entry: Indices) -> tuple[Indices, Array, Array]:
        """Return g, a and b for each column that is a + b · (sum of pool g); else g is -1."""
        data, layout, width = self._form.data, self._layout, self._columns.shape[1]
        pools, (offsets, factors) = np.full(len(entry), -1), np.zeros((2, len(entry)))
        rows = np.flatnonzero(np.diff(data.A[: data.zero][:, entry < 0].indptr) == 1)
        own, terms = data.A[rows][:, entry < 0], data.A[rows][:, entry >= 0]
        if not (own.nnz and np.diff(terms.indptr).all()):
            return pools, offsets, factors
        scenario, member = np.divmod(entry[entry >= 0][terms.indices], width)
        starts, counts, group = terms.indptr[:-1], np.diff(terms.indptr), layout.group_of[member]
        whole = counts == layout.sizes[group[starts]]
        for values in (scenario, group, terms.data):
            whole &= np.logical_and.reduceat(values == np.repeat(values[starts], counts), starts)
        columns = np.flatnonzero(entry < 0)[own.indices[whole]]
        pools[columns] = group[starts[whole]]
        factors[columns] = -(terms.data[starts] / own.data)[whole]
        offsets[columns] = (data.b[rows] / own.data)[whole]
        return pools, offsets, factors

    def _read_limits(self) -> _Limits:
        data, layout, width = self._form.data, self._layout, self._columns.shape[1]
        entry = np.full(len(data.c), -1)
        entry[self._columns.ravel()] = np.arange(self._columns.size)
        pool_of_sum, offset_of_sum, factor_of_sum = self._pool_sums(entry)
        rows = np.arange(data.zero, data.linear)
        on_one = np.diff(self._touches.indptr)[self._block[rows]] == 1
        pattern, is_sum = (data.A[rows] != 0).astype(float), pool_of_sum >= 0
        plain = (pattern @ ((entry < 0) & ~is_sum) == 0) & (pattern @ is_sum <= 1)
        chosen = on_one & plain & (pattern @ (entry >= 0) > 0)
        rows, summed = rows[chosen], (pattern @ (pool_of_sum + 1.0))[chosen] - 1
        by_sum, matrix = (
            data.A[rows] @ factor_of_sum,
            data.A[rows] @ diagonal((entry >= 0).astype(float)),
        )
        matrix.eliminate_zeros()
        starts, counts, entries = matrix.indptr[:-1], np.diff(matrix.indptr), entry[matrix.indices]
        if not rows.size:
            return _Limits(rows, rows, np.zeros(0), np.zeros(0), rows > 0)

        def ends(values: Array) -> tuple[Array, Array]:
            return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)

        group, other = ends(np.where(entries >= 0, layout.group_of[entries % width], -1))
        least, most = ends(matrix.data)
        at_most = np.add.reduceat(matrix.data == np.repeat(most, counts), starts)
        at_least = np.add.reduceat(matrix.data == np.repeat(least, counts), starts)
        odd = np.where(at_most == 1, most, least)
        common = np.where(counts == 1, 0, np.where(at_most == 1, least, most))
        one_odd = (at_most + at_least == counts) & (np.minimum(at_most, at_least) == 1)
        size = layout.sizes[group.astype(np.intp)]
        in_one_pool = (group == other) & (group >= 0) & (size > 1)
        in_one_pool &= (summed < 0) | (summed == group)
        chosen = in_one_pool & ((counts == 1) | (one_odd & (counts == size)))

        is_odd = matrix.data == np.repeat(np.where(chosen, odd, np.nan), counts)
        factor = (odd - common)[chosen]
        offsets = self._unit * (data.b - data.A @ offset_of_sum)[rows[chosen]] / factor
        slopes = -(common + by_sum)[chosen] / factor
        scenarios, institutions = np.divmod(entries[is_odd], width)
        return _Limits(scenarios, institutions, offsets, slopes, factor > 0)
