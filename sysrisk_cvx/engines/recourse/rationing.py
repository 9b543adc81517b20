"""The nearest splits of many scenarios whose expected payouts must keep within an allowance e.

With a toll τ_i ≥ 0 on each unit paid to i, the scenarios come apart again: each takes the split
nearest to x - τ. The least distance D(d, e) has the slope -τ in e. The tolls come from Newton's
method. With f marking the members who are paid and are not at a cap, a unit of toll saves

    H = E[diag(f) - f fᵀ / Σf  where the fund is scarce],

since what one member of a scarce fund loses goes to the others.
"""

from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.aggregation.base import Balance
from sysrisk_cvx.allocation.scheme.parts import run
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import FirstStage, InjectModel, sample_rows
from sysrisk_cvx.engines.recourse.filled import Filled
from sysrisk_cvx.engines.recourse.payouts import Payouts
from sysrisk_cvx.errors import NumericalError


class RationingError(NumericalError):
    """The tolls did not settle, as where the fund is scarce in most of the scenarios."""


class _Use(NamedTuple):
    """By member: the expected payout, H, whether H is 0, and the rise of toll that ends it."""

    paid: Array
    saved: Array
    idle: Mask
    reach: Array


class Rationing:
    """For the rows `among` a model's. A point is the amounts, and then an allowance a limit.

    Each search starts from the last `tolls`, which has one entry an institution.
    """

    def __init__(self, model: InjectModel, first: FirstStage, among: Mask, tolls: Array) -> None:
        self._model, self._first, self._p, self.tolls = model, first, model.p * among, tolls
        limited = [np.isfinite(pool.expected) for pool in model.layers.pools]
        self._funds = [k for k, own in enumerate(limited) if own.any()]
        self._who = np.concatenate([model.layers.pools[k].members[limited[k]] for k in self._funds])

    def payouts(self, point: Array) -> Payouts:
        """Return the rule that keeps within the allowances."""
        if self._p.any():
            self._settle(point)
        return Payouts(self._model.layers, self._first.unit, tolls=self.tolls.copy())

    def distance(self, point: Array) -> Array:
        """Serve as a `Distance`."""
        scheme, size, who, p = self._model.layers, self._first.size, self._who, self._p
        saved = self._settle(point).saved
        rows, factors = sample_rows(p, max(settings.SAMPLE_ENTRIES // scheme.width, 1))
        filled = self._filled(self._model.take(rows), rows, point[:size])
        weights, hessian = p[rows] * factors, np.zeros((len(point), len(point)))
        hessian[:size, :size] = filled.hessian(np.outer(weights, np.ones(scheme.width)))

        # Amounts that save payouts act like as much more allowance.
        tolled = np.flatnonzero(self.tolls[who])
        links = np.vstack([self._freed(filled, weights)[:, who], np.eye(len(who))])[:, tolled]
        hessian += links @ np.linalg.solve(saved[np.ix_(tolled, tolled)], links.T)

        def block(x: Array, rows: Any) -> Array:
            filled = self._filled(x, rows, point[:size])
            duals = filled.slopes_within()._replace(xi=filled.residuals)
            return -p[rows] @ filled.scheme.marginals(duals)

        gradient = np.sum(self._model.scan_where(p > 0, block), axis=0)
        return np.vstack([np.append(gradient, -self.tolls[who]), hessian])

    def _filled(self, x: Array, rows: Any, amounts: Array) -> Filled:
        line = Balance(self.tolls, np.ones(len(self.tolls)))
        return Filled.of(self._model.layers.on(rows), x, self._first.clip(amounts), 0.0, line)

    def _freed(self, filled: Filled, p: Array) -> Array:
        """Return by how much a unit of each amount lowers each member's expected payout."""
        scheme, paid = filled.scheme, _paid(filled)
        freed = np.zeros((scheme.size, scheme.width))
        for k in self._funds:
            pool, free, duals = (
                scheme.pools[k],
                _at_the_level(filled, k, paid),
                scheme.no_duals(len(p)),
            )
            duals.xi[:, pool.members], duals.nu[:, k] = free, 1
            if pool.has_shares:
                held = filled.held_by_share(k) * pool.finite_shares
                duals.nu[:, k] -= held.sum(axis=1)
                freed[pool.budget, pool.members] -= p @ held
            inflow = scheme.marginals(duals)
            freed[:, pool.members] -= inflow.T @ _spread(free, p * filled.scarce[:, k])
            replaced = p @ inflow
            for holding in scheme.holdings:
                freed[holding.places, holding.members] += replaced[holding.places]
        return freed

    def _use(self, amounts: Array) -> _Use:
        width, who = len(self.tolls), self._who

        def block(x: Array, rows: Any) -> tuple[Array, Array, Array]:
            filled, p = self._filled(x, rows, amounts), self._p[rows]
            paid, saved = _paid(filled), np.zeros((width, width))
            for k in self._funds:
                members, free = filled.scheme.pools[k].members, _at_the_level(filled, k, paid)
                scarce = filled.scarce[:, k]
                shifted = free[scarce].T @ _spread(free[scarce], p[scarce])
                saved[np.ix_(members, members)] = np.diag(p @ free) - shifted
            return p @ paid, saved, (paid + filled.residuals).max(axis=0) - self.tolls

        paid, saved, reach = zip(*self._model.scan_where(self._p > 0, block), strict=True)
        savings, least = np.sum(saved, axis=0)[np.ix_(who, who)], self._p[self._p > 0].min()
        # Where a toll saves nothing, the least probability stands in for the next scenario.
        idle = savings.diagonal() < least / 4
        savings += np.diag(least * np.where(idle, 1, settings.TOLL_DAMPING))
        return _Use(np.sum(paid, axis=0)[who], savings, idle, np.max(reach, axis=0)[who])

    def _settle(self, point: Array) -> _Use:
        """Find the tolls."""
        first, who = self._first, self._who
        amounts, allowed = point[: first.size], np.maximum(point[first.size :], 0)
        none = settings.CANCELLATION * first.unit
        last, radius = np.zeros(len(who)), np.full(len(who), np.inf)
        for _ in range(settings.MOST_TIE_STEPS):
            use, tolls = self._use(amounts), self.tolls[who]
            excess = np.where(tolls > 0, use.paid - allowed, np.maximum(use.paid - allowed, 0))
            if np.abs(excess).max() <= none and np.all(use.reach[tolls > 0] >= -none):
                return use
            step = _step(use, tolls, allowed, none)
            # Where a toll saves nothing, steps double. Around a kink they turn, and are halved.
            idle = use.idle & (np.abs(excess) > none) & (step * last > 0)
            step[idle] = np.maximum(np.abs(step), 2 * np.abs(last))[idle] * np.sign(step[idle])
            halved = np.maximum(np.abs(last), np.abs(last).max() / 2) / 2
            radius = np.where(step * last < 0, halved, settings.TOLL_GROWTH * radius)
            step = np.minimum(np.clip(step, -radius, radius), use.reach)
            last = np.maximum(step, -tolls)
            self.tolls[who] += last
        raise RationingError("the expected payouts could not be rationed")


def _paid(filled: Filled) -> Array:
    return filled.x - filled.scheme.fixed(filled.amounts) - filled.residuals


def _at_the_level(filled: Filled, k: int, paid: Array) -> Mask:
    """Return f for a fund."""
    members, levels = run(filled.scheme.pools[k].members), filled.levels
    return (levels.institutions[:, members] == levels.pools[:, [k]]) & (paid[:, members] > 0)


def _spread(free: Mask, p: Array) -> Array:
    """Return p f / Σf: who gets a further unit of a scarce fund."""
    return free * (p / np.maximum(free.sum(axis=1), 1))[:, None]


def _step(use: _Use, tolls: Array, allowed: Array, none: float) -> Array:
    """Return Newton's step for the logarithms of the payouts, which fall about like a tail."""
    step = np.where(allowed > none, 0.0, use.reach)
    moving = np.flatnonzero((allowed > none) & ((tolls > 0) | (use.paid > allowed)))
    paid, goal = np.maximum(use.paid[moving], allowed[moving] / 3), allowed[moving]
    step[moving] = np.linalg.solve(use.saved[np.ix_(moving, moving)], paid * np.log(paid / goal))
    return step
