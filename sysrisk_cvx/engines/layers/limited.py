"""Plain pools whose `constraints` are only limits on single members, solved as layers.

A pool spends its budget d, so a row  a y_i + c Σ_j y_j + b ≤ 0  limits one member. With c = 0 it is
a floor or a cap, and with b = 0 a share -c / a of d. Filling keeps to these without any program.

The multipliers are then put in terms of the constraints as they were written, against which the
answer is certified. A row's multiplier is its limit's over |a|, and ν takes in the shares' prices.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.allocation.layout import Layout
from sysrisk_cvx.allocation.rowwise import RowForm, row_form
from sysrisk_cvx.allocation.scheme import Bound, Duals, Scheme, partition_scheme
from sysrisk_cvx.allocation.scheme.parts import CAP, FLOOR
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import Solver
from sysrisk_cvx.engines.layers import rounds
from sysrisk_cvx.engines.layers.ranges import within_ranges
from sysrisk_cvx.engines.model import (
    Answer,
    FirstStage,
    InjectModel,
    LayeredAnswer,
    Prices,
    Rows,
    probability_densities,
)
from sysrisk_cvx.engines.recourse import is_quick
from sysrisk_cvx.errors import NumericalError, SysRiskError, TimeLimitError


class _Limits(NamedTuple):
    """The columns of one constraint: each one's member, its factor a, and its share or its bound.

    The one of the two that a column does not have is NaN.
    """

    shape: tuple[int, ...]
    members: Indices
    factors: Array
    shares: Array
    bounds: Array


def solve_as_limits(model: InjectModel, solver: Solver) -> Answer | None:
    """Return the answer, if the constraints are such limits and decomposition finds it."""
    layout, long = model.layout, len(model.p) > settings.SCREENED_ROWS
    pooled = layout.states is None and layout.shares_budget.all()
    if not (layout.constraints and pooled and long and model.scenarios.in_memory):
        return None
    if (limits := _limits_of(model)) is None:
        return None
    pools = _Pools(layout, limits)
    scheme, stretch = pools.scheme(), settings.FILLING_STRETCH
    conditions = tuple(replace(condition, stretch=stretch) for condition in model.conditions)
    layered = InjectModel(
        model.scenarios, conditions, scheme.first_stage, None, scheme, stretch=stretch
    )
    if not is_quick(layered):
        return None
    try:
        first, sample = FirstStage.sampled(layered)
        first = within_ranges(layered, first)
        return pools.plain_answer(
            layered, rounds.solve(layered, first, sample, "decomposition", solver)
        )
    except TimeLimitError:
        raise
    except SysRiskError:
        return None  # a verdict must name the limits as the user wrote them


def _limits_of(model: InjectModel) -> list[_Limits] | None:
    y, found = cp.Variable(model.scenarios.shape), []
    for constraint in model.layout.user_constraints(y, len(model.p)):
        form = isinstance(constraint, cp.constraints.Inequality) and row_form(constraint.expr, y)
        if not (form and (limits := _read(model.layout, form, constraint.shape))):
            return None
        found.append(limits)
    shared = [i for each in found for i in each.members[np.isfinite(each.shares)]]
    return found if len(set(shared)) == len(shared) else None


def _read(layout: Layout, form: RowForm, shape: tuple[int, ...]) -> _Limits | None:
    """Find the member, a and c of each column; return None unless all are limits."""
    matrix, offset = form
    columns = np.arange(matrix.shape[1])
    alone = np.count_nonzero(matrix, axis=0) == 1  # a floor or a cap, with c = 0
    members = np.where(alone, np.abs(matrix), matrix).argmax(axis=0)
    common = np.where(alone, 0, matrix.min(axis=0))
    factors = matrix[members, columns] - common

    expected = layout.membership[:, layout.group_of[members]] * common
    expected[members, columns] += factors
    fits = np.all(np.abs(matrix - expected) <= settings.ROUNDING * np.abs(factors), axis=0)
    is_share = (common < 0) & (-common < factors) & ~offset.any(axis=0)
    if not np.all(fits & (alone | is_share)):
        return None

    shares = np.where(alone, np.nan, -common) / factors
    bounds = np.where(alone, -offset, np.nan) / factors
    return _Limits(shape, members, factors, shares, bounds)


def _equal(bounds: Array, others: Array) -> Mask:
    """Return which bounds are the same, but for the rounding of their division by a."""
    return np.isclose(bounds, others, rtol=settings.CANCELLATION, atol=0)


def _row_sizes(shares: Array) -> Array:
    """Return the largest coefficient of each share's row: its weight in the tie rule."""
    return np.maximum(shares, 1 - shares)


def _of_an_empty_pool(shares: Array) -> Array:
    """Return the shares' prices σ with the least ‖σ‖² + ‖μ‖², where ν is 1 and ξ is 0.

    The floors then have the prices μ = 1 + σ - shares · σ.
    """
    own = np.diag(1.0 * (shares > 0))
    terms = np.vstack([own * _row_sizes(shares), own - shares])  # σ, and then μ - 1
    sigma = nnls(terms, np.repeat([0.0, -1.0], len(shares)))[0]
    return sigma / max(np.max(shares @ sigma - sigma), 1)


class _Pools:
    """The tightest floor and cap of each member, perhaps by scenario, and its share."""

    def __init__(self, layout: Layout, limits: list[_Limits]) -> None:
        self.layout, self.limits = layout, limits
        height = max((len(each.bounds) for each in limits), default=1)
        self.lower, self.upper = (np.tile(s, (height, 1)) for s in (layout.lower, layout.upper))
        self.shares = np.full(len(layout.lower), np.inf)
        for _, members, factors, shares, bounds in limits:
            np.fmin.at(self.shares, members, shares)
            np.fmax.at(self.lower.T, members[factors < 0], bounds.T[factors < 0])
            np.fmin.at(self.upper.T, members[factors > 0], bounds.T[factors > 0])

    def scheme(self) -> Scheme:
        """Return the layout as one layer, with these limits in place of its constraints."""
        scheme = partition_scheme(replace(self.layout, constraints=None))
        sides = {FLOOR: self.lower, CAP: self.upper}
        sides = {side: t[0] if np.all(t == t[0]) else t for side, t in sides.items()}
        pools = []
        for pool in scheme.pools:
            bounds = (Bound("", side, table[..., pool.members]) for side, table in sides.items())
            limited = tuple(bound for bound in bounds if bound.limited.size)
            pools.append(replace(pool, bounds=limited, shares=self.shares[pool.members]))
        return replace(scheme, pools=tuple(pools))

    def plain_answer(self, model: InjectModel, answer: LayeredAnswer) -> Answer:
        """Return the answer for the layout."""
        layout, scheme, x, p, d = self.layout, model.layers, model.x, model.p, answer.amounts
        y = model.collect(
            lambda x, rows: scheme.paid(len(x), d, answer.payouts(x, rows)), scheme.width
        )
        duals, near = answer.duals(x, slice(0, len(p))), settings.AT_A_KINK * answer.unit
        floored, capped = y <= self.lower + near, y >= self.upper - near
        nu, sigma = self._of_shares(scheme, d, duals, y >= self._caps(d) - near, floored, capped)
        beyond = duals.xi - nu[:, layout.group_of] - sigma
        floors, caps = np.maximum(-beyond, 0) * floored, np.maximum(beyond, 0) * capped
        prices = self._prices(answer.prices.acceptance, p, floors, caps, sigma)

        nu += (sigma * np.nan_to_num(self.shares, posinf=0)) @ layout.membership
        nu = probability_densities(nu, p @ nu, settings.STATIONARY * scheme.unit_costs.max())
        return Answer(
            amounts=d,
            budgets=d,
            prices=prices,
            rows=Rows(y, duals.xi, nu * (p > 0)[:, None]).part,
            weights=answer.weights,
            penalty=p @ np.einsum("si,si->s", duals.xi, x) - answer.dual_value,
            dual_error=answer.dual_error,
            unit=answer.unit,
            scales=answer.scales * scheme.size / scheme.width,
            method=answer.method,
            solver=answer.solver,
        )

    def _caps(self, budgets: Array) -> Array:
        limited, own = np.isfinite(self.shares), budgets[self.layout.group_of]
        return np.multiply(self.shares, own, out=self.shares.copy(), where=limited)

    def _of_shares(
        self,
        scheme: Scheme,
        amounts: Array,
        duals: Duals,
        at_share: Mask,
        floored: Mask,
        capped: Mask,
    ) -> tuple[Array, Array]:
        """Return each pool's ν, and the price of each member's share.

        Where the shares that bind add up to 1, ν is free to give the least sum of squared prices.
        """
        nu, sigma = duals.nu.copy(), np.zeros(duals.xi.shape)
        for k, shares in duals.shares.items():
            pool = scheme.pools[k]
            if not amounts[pool.budget]:
                if duals.xi[:, pool.members].any() or not floored[:, pool.members].all():
                    raise NumericalError("an empty pool is scarce")
                sigma[:, pool.members] = nu[:, [k]] * _of_an_empty_pool(pool.finite_shares)
                nu[:, k] -= sigma[:, pool.members] @ pool.finite_shares
                continue
            sigma[:, pool.members] = shares
            total = at_share[:, pool.members] @ pool.finite_shares
            rows = np.flatnonzero(np.abs(total - 1) < settings.CANCELLATION)
            own = np.ix_(rows, pool.members)
            xi, least, most = duals.xi[own], floored[own], (capped | at_share)[own]
            weights = np.where(at_share[own], _row_sizes(pool.finite_shares) ** 2, 1)
            low = np.where(most, -np.inf, xi).max(axis=1)
            high = np.where(least, np.inf, xi).min(axis=1)
            nu[rows, k] = np.clip((weights * xi).sum(axis=1) / weights.sum(axis=1), low, high)
            sigma[own] = np.maximum(xi - nu[rows, k, None], 0) * at_share[own]
        return nu, sigma

    def _prices(
        self, acceptance: Array, p: Array, floors: Array, caps: Array, sigma: Array
    ) -> Prices:
        """Share the multiplier of each floor and cap among the limits that are equally tight."""
        layout, totals = self.layout, []
        constraints: dict[int, Array] = {}
        for side, table, own, worth in (
            (FLOOR, self.lower, layout.lower, floors),
            (CAP, self.upper, layout.upper, caps),
        ):
            tight = [
                _equal(each.bounds, table[:, each.members]) & (side * each.factors > 0)
                for each in self.limits
            ]
            own_binds = _equal(table, own)
            count = 1.0 * own_binds
            for each, binds in zip(self.limits, tight, strict=True):
                np.add.at(count.T, each.members, binds.T)
            worth = worth / count
            totals.append(-side * (p @ (worth * own_binds)))
            for k, (each, binds) in enumerate(zip(self.limits, tight, strict=True)):
                constraints[k] = constraints.get(k, 0) + worth[:, each.members] * binds
        for k, (shape, members, factors, shares, _) in enumerate(self.limits):
            worth = constraints[k] + sigma[:, members] * np.isfinite(shares)
            constraints[k] = np.reshape(-p[:, None] * worth / np.abs(factors), shape)
        return Prices(acceptance, totals[0], totals[1], constraints)
