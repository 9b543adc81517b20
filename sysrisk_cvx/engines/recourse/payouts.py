"""What the pools of a scheme pay, by the tie rules, in scenarios that no program holds.

First the total Y: the nearest to the losses, or the best in a scenario that needs it. Then the
pools' parts of it, with the least Σ_k ‖Y_k‖².
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation.base import Balance
from sysrisk_cvx.allocation.scheme import Duals, Scheme, Statement, share_out
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.cones import ConeData, diagonal, solve_accurately
from sysrisk_cvx.engines.model import FirstStage, InjectModel, positions, sample_rows
from sysrisk_cvx.engines.recourse.filled import ByFilling, Filled


class _Nearest(NamedTuple):
    """The split nearest to the losses less any tolls."""

    scheme: Scheme
    tolls: Array | None

    def residuals(self, x: Array, amounts: Array) -> Array:
        return self._split(x, amounts).residuals

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        filled = self._split(x, amounts)
        return filled.slopes_within()._replace(xi=filled.residuals)

    def distance_hessian(self, x: Array, amounts: Array, weights: Array) -> Array:
        return self._split(x, amounts).hessian(weights)

    def _split(self, x: Array, amounts: Array) -> Filled:
        line = None if self.tolls is None else Balance(self.tolls, np.ones(self.scheme.width))
        return Filled.of(self.scheme, x, amounts, 0.0, line)


@dataclass(frozen=True, eq=False)
class Payouts:
    """The split nearest to the losses less any `tolls`; in the `greedy` rows, the `best`.

    The `crowded` rows have their residuals given: the nearest that keep them out of the tail.
    """

    scheme: Scheme
    unit: float
    greedy: Mask | None = None
    best: ByFilling | None = None
    tolls: Array | None = None
    crowded: tuple[Indices, Array] | None = None

    def __call__(self, x: Array, rows: Any, amounts: Array) -> Array:
        """Return the total Y."""
        return x - self.residuals(x, rows, amounts)

    def residuals(self, x: Array, rows: Any, amounts: Array) -> Array:
        """Return X - Y."""
        kinds = list(self._kinds(rows))
        if len(kinds) == 1 and self.crowded is None:
            return kinds[0][1].residuals(x, amounts)
        z = np.empty(x.shape)
        for own, rule in kinds:
            z[own] = rule.residuals(x[own], amounts)
        if self.crowded is not None:
            in_block, in_list = positions(self.crowded[0], rows, len(x))
            z[in_block] = self.crowded[1][in_list]
        return z

    def _kinds(self, rows: Any) -> Iterator[tuple[Any, ByFilling | _Nearest]]:
        """Yield the places of each kind of row in a block, with what splits these rows."""
        scheme = self.scheme.on(rows)
        if self.best is None or self.greedy is None or not (greedy := self.greedy[rows]).any():
            yield slice(None), _Nearest(scheme, self.tolls)
        elif greedy.all():
            yield slice(None), self.best.on(rows)
        else:
            yield greedy, self.best.on(rows).on(greedy)
            yield ~greedy, _Nearest(scheme.on(~greedy), self.tolls)

    def by_pool(self, x: Array, rows: Any, amounts: Array) -> list[Array]:
        """Return each pool's payouts."""
        return shared_out(
            self.scheme.on(rows), x, amounts, self.residuals(x, rows, amounts), self.unit
        )

    def distance(self, model: InjectModel, first: FirstStage, among: Mask) -> Any:
        """Return the `Distance` ½ Σ p ‖x - y‖² of some rows, with its Hessian from a sample."""
        p = model.p * among
        best = self.best
        if self.greedy is not None and best and best.line and not best.by_priority:
            p = p * ~self.greedy  # Λ is strictly convex, so these rows cannot change
        sample, factors = sample_rows(p, max(settings.SAMPLE_ENTRIES // self.scheme.width, 1))
        sampled = model.take(sample)
        known: list[Array] = []

        def slopes(amounts: Array) -> Array:
            amounts = first.clip(amounts)
            if known and len(p) > settings.SMOOTH_ROWS:
                at, gradient, hessian = known
                if first.length(amounts - at) < settings.SMOOTH_DISTANCE:
                    return np.vstack([gradient + hessian @ (amounts - at), hessian])

            def block(x: Array, rows: Any) -> Array:
                worth = [
                    p[rows][own] @ rule.scheme.marginals(rule.distance_slopes(x[own], amounts))
                    for own, rule in self._kinds(rows)
                ]
                return -np.sum(worth, axis=0)

            gradient, hessian = np.zeros(first.size), np.zeros((first.size, first.size))
            if sample.size:
                gradient = np.sum(model.scan_where(p > 0, block), axis=0)
                weights = np.outer(p[sample] * factors, np.ones(self.scheme.width))
                for own, rule in self._kinds(sample):
                    hessian += rule.distance_hessian(sampled[own], amounts, weights[own])
            known[:] = amounts, gradient, hessian
            return np.vstack([gradient, hessian])

        return slopes


def shared_out(
    scheme: Scheme, x: Array, amounts: Array, residuals: Array, unit: float
) -> list[Array]:
    """Return each pool's part of the payouts that leave these residuals."""
    x = np.asfortranarray(x)
    totals = (x - scheme.fixed(amounts)) - residuals
    rooms = scheme.rooms(x, amounts)
    if (payouts := share_out(scheme.pools, rooms, amounts, totals)) is not None:
        return payouts
    step = max(1, settings.BLOCK_PROGRAM // x.shape[1])
    blocks = [slice(start, start + step) for start in range(0, len(x), step)]
    parts = [_by_program(scheme.on(rows), x[rows], amounts, totals[rows], unit) for rows in blocks]
    by_pool = zip(zip(*parts, strict=True), rooms, strict=True)
    return [np.clip(np.vstack(own), *room) for own, room in by_pool]


def _by_program(
    scheme: Scheme, x: Array, amounts: Array, totals: Array, unit: float
) -> list[Array]:
    """Return the least Σ_k ‖Y_k‖² from a quadratic program, for pools that overlap in any way."""
    statement, known = Statement(replace(scheme, holdings=()), x), scheme.size
    order = np.argsort(~statement.equal, kind="stable")
    bounds = (statement.bounds - statement.rows[:, :known] @ amounts) / unit
    # The totals often spend a budget to the last digit, which would leave no interior.
    bounds += settings.FULL_ACCURACY * ~statement.equal
    paid = np.diff(statement.totals.indptr) > 0
    matrix = sparse.vstack([statement.totals[paid], statement.rows[order]], format="csr")[:, known:]
    right = np.append(totals.ravel()[paid] / unit, bounds[order])
    count, zero = matrix.shape[1], int(paid.sum() + statement.equal.sum())
    data = ConeData(
        diagonal(np.ones(count)), np.zeros(count), matrix, right, zero, len(right) - zero
    )
    return statement.payouts(np.append(amounts, unit * solve_accurately(data).x if count else []))
