"""Q for layers, by water-filling: the best split where Λ treats the members of pools alike.

Once the levels are known, so are the multipliers. A pool's ν is the steepest slope among the
members that could take more from it, and what a capped member's slope has beyond ν is the price of
its cap. For any other Λ the filling is still an admissible split, which serves as a start.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.aggregation.base import Balance
from sysrisk_cvx.allocation.scheme import Duals, Gap, Levels, Scheme, fill, nests_of
from sysrisk_cvx.allocation.scheme.parts import run
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import lengths
from sysrisk_cvx.engines.recourse.base import Recourse, nearest_within


class LayeredResponse(NamedTuple):
    """A `Response`, whose `nu` has all amounts, with the multipliers of the pools' own rows."""

    system: Array
    xi: Array
    nu: Array
    pools: Array
    shares: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Filled:
    """Some scenarios after the pools have been poured in, down to each scenario's `stop`."""

    scheme: Scheme
    x: Array
    amounts: Array
    stop: Array
    rate: Array
    levels: Levels
    residuals: Array
    gap: Gap | None = None

    @classmethod
    def of(
        cls, scheme: Scheme, x: Array, amounts: Array, stop: Any, line: Balance | None = None
    ) -> Self:
        """Fill evenly, or along a line. With a stop of 0, the split is the nearest to x."""
        x = np.asfortranarray(x)  # columns move as a whole
        fixed, stop = scheme.fixed(amounts), np.full(len(x), stop, dtype=float)
        rooms = scheme.rooms(x, amounts)
        if line is None:
            levels = fill(scheme.pools, rooms, amounts, x - fixed, stop)
            return cls(scheme, x, amounts, stop, np.ones(scheme.width), levels, levels.institutions)
        rate = line.rate if np.any(line.rate != 1) else None
        levels = fill(scheme.pools, rooms, amounts, x - (fixed + line.offset), stop, rate)
        residuals = line.offset + (
            levels.institutions if rate is None else rate * levels.institutions
        )
        return cls(scheme, x, amounts, stop, line.rate, levels, residuals)

    @classmethod
    def by_priority(
        cls, scheme: Scheme, x: Array, amounts: Array, gap: Gap, lifts: Array | None = None
    ) -> Self:
        """Return the split with the least ½ ‖u‖² + Σ_i width_i (u_i - kink_i)⁺, u = z + lifts."""
        x = np.asfortranarray(x)
        need, stop, ones = x - scheme.fixed(amounts), np.zeros(len(x)), np.ones(scheme.width)
        need = need if lifts is None else need + lifts
        levels = fill(scheme.pools, scheme.rooms(x, amounts), amounts, need, stop, None, gap)
        left = gap.need_at(levels.institutions)
        return cls(
            scheme, x, amounts, stop, ones, levels, left if lifts is None else left - lifts, gap
        )

    def held_by_share(self, k: int) -> Mask:
        """Return which members of a pool are at a share limit that is tighter than their caps."""
        pool, levels = self.scheme.pools[k], self.levels
        capped = levels.institutions[:, run(pool.members)] > levels.pools[:, [k]]
        caps = pool.share_caps(self.amounts[pool.budget])
        return capped & (caps < pool.room(self.x).upper)

    def duals(self, xi: Array, nu: Array) -> Duals:
        """Complete the slopes of the institutions and the pools by those of the share limits."""
        shares = {
            k: np.where(self.held_by_share(k), xi[:, run(pool.members)] - nu[:, [k]], 0)
            for k, pool in enumerate(self.scheme.pools)
            if pool.has_shares
        }
        return Duals(xi, nu, shares, {})

    @property
    def scarce(self) -> Mask:
        """Which pools a further unit would bring to a lower level."""
        keeps = np.array([pool.keeps for pool in self.scheme.pools], dtype=bool)
        return self.levels.pools > np.where(keeps, self.stop[:, None], -np.inf)

    def slopes_within(self, band: Array | None = None) -> Duals:
        """Return how ½ ‖z‖² falls with a unit for each institution and pool: by their levels.

        Under a strict priority, that is where a level stands within its `band`.
        """
        own, pools = self.levels[:2]
        if band is not None:
            own, pools = (each - band * band_of(each, band) for each in (own, pools))
        return self.duals(own, np.where(self.scarce, pools, 0))

    def hessian(self, curvatures: Array, moving_kinks: Mask | bool = False) -> Array:
        """Return Jᵀ diag(curvatures) J, where J is how the residuals move with the amounts.

        Institutions and pools at one level form a block, whose level falls by what flows into it
        over the sum of its rates. A block with money to spare does not move.
        """
        scheme, (of_members, of_pools) = self.scheme, self._blocks()
        rate = np.broadcast_to(self.rate, self.x.shape)
        if self.gap is not None:
            off_kinks = self.gap.need_at(self.levels.institutions) != self.gap.kinks
            rate = rate * (off_kinks | moving_kinks)
        alone = (of_members == len(scheme.pools)) & (rate > 0)
        hessian, bends = self._of_lone_members(curvatures * alone), curvatures * rate**2
        for block in np.unique(of_pools):
            members, pools = of_members == block, of_pools == block
            rates = np.einsum("si,si->s", members, rate)
            moves = (rates > 0) & (self.scarce | ~pools).all(axis=1)
            weights = np.einsum("si,si->s", members, bends)[moves] / rates[moves] ** 2
            inflow = scheme.marginals(self.duals(1.0 * members, 1.0 * pools))[moves]
            hessian += inflow.T @ (weights[:, None] * inflow)
        return hessian

    def _blocks(self) -> tuple[Any, Any]:
        """Return the block of each institution and pool: its first pool, or the count of pools."""
        pools, (own, theirs) = self.scheme.pools, self.levels[:2]
        apart = [own[:, pool.members] != theirs[:, [k]] for k, pool in enumerate(pools)]
        none = np.int32(len(pools))
        of_members = np.full(own.shape, none, order="F")
        of_pools = np.tile(np.arange(none, dtype=np.int32), (len(own), 1))
        while True:
            for k, pool in enumerate(pools):
                offered = np.maximum(apart[k] * none, of_pools[:, [k]])
                of_members[:, pool.members] = np.minimum(of_members[:, pool.members], offered)
            before = of_pools.copy()
            for k, pool in enumerate(pools):
                offered = np.maximum(apart[k] * none, of_members[:, pool.members]).min(axis=1)
                of_pools[:, k] = np.minimum(of_pools[:, k], offered)
            if np.array_equal(before, of_pools):
                return of_members, of_pools

    def _of_lone_members(self, curvatures: Array) -> Array:
        """Return the Hessian of those at no pool's level, who move with holdings and shares."""
        scheme = self.scheme
        if not (scheme.holdings or any(pool.has_shares for pool in scheme.pools)):
            return np.zeros((scheme.size, scheme.size))
        rows, members = np.nonzero(curvatures)
        entries = np.arange(len(rows))
        inflow = scheme.inflows(rows, members)
        for k, pool in enumerate(scheme.pools):
            if pool.has_shares:
                shares = np.zeros(self.x.shape)
                shares[:, pool.members] = self.held_by_share(k) * pool.finite_shares
                places = entries, np.full(len(rows), pool.budget)
                inflow += sparse.csr_array((shares[rows, members], places), inflow.shape)
        return (inflow.T @ (inflow * curvatures[rows, members][:, None])).toarray()


def band_of(levels: Array, band: Array) -> Indices:
    """Return the band of each level. A level of 0 lies in the middle of the first."""
    return np.maximum(levels / band + 0.5, 0).astype(np.intp)


@dataclass(frozen=True, eq=False)
class ByFilling(Recourse):
    """The pools are poured in along the `line` of Λ, if it has one, and down to the `stop`."""

    scheme: Scheme
    line: Balance | None
    stop: float

    #: What an empty fund gets, so that it has its slope for more.
    drop = settings.DROP
    apart = False
    smooth = False  # a budget ceases to be scarce where all members reach their caps

    @classmethod
    def of(cls, aggregation: Aggregation, scheme: Scheme, unit: float) -> Self:
        """Return the filling that suits Λ."""
        line = Balance(np.zeros(scheme.width), np.ones(scheme.width))
        uneven = False
        for members in (nest.columns for nest in nests_of(scheme.pools)):
            if not aggregation.symmetric(members) and (own := aggregation.balance(members)):
                line.offset[members], line.rate[members], uneven = *own, True
        blank = np.zeros((1, scheme.width))
        ignores_gains = (
            aggregation.separable
            and not aggregation.by_scenario
            and not aggregation.subgradient(blank).any()
        )
        stop = 0.0 if ignores_gains else -np.inf
        return cls(aggregation, scheme.first_stage, unit, scheme, line if uneven else None, stop)

    def on(self, rows: Any) -> Self:
        return replace(self, aggregation=self.aggregation.on(rows), scheme=self.scheme.on(rows))

    def for_sleepers(self) -> Self:
        """Return a recourse whose `residuals` need be best only where they reach the least loss."""
        return self

    def split(self, x: Array, amounts: Array) -> Filled:
        """Return a best split."""
        return Filled.of(self.scheme, x, amounts, self.stop, self.line)

    def distance_slopes(self, x: Array, amounts: Array) -> Duals:
        """Return how ½ ‖z‖² of the `residuals` falls with a unit for each institution and pool."""
        return self.split(x, amounts).slopes_within()

    def distance_hessian(self, x: Array, amounts: Array, weights: Array) -> Array:
        """Return the Hessian of ½ Σ weights · z² in the amounts."""
        return self.split(x, amounts).hessian(weights)

    def _with_drops(self, x: Array, amounts: Array) -> Filled:
        funds = [
            pool.budget
            for pool in self.scheme.pools
            if pool.keeps or (pool.has_shares and not amounts[pool.budget])
        ]
        amounts = amounts.copy()
        amounts[funds] = np.maximum(amounts[funds], self.drop * self.unit)
        return self.split(x, amounts)

    def _evaluate(self, filled: Filled) -> tuple[Array, Array]:
        return self.aggregation.evaluate(filled.residuals)

    def residuals(self, x: Array, amounts: Array) -> Array:
        return self.split(x, amounts).residuals

    def some_best(self, x: Array, amounts: Array) -> Array:
        return self.split(x, amounts).residuals

    @property
    def has_ceilings(self) -> bool:
        """Whether it gives the `nearest_below`."""
        scheme = self.scheme
        return self.by_priority or (scheme.plain and not scheme.has_tables)

    def nearest_below(self, x: Array, amounts: Array, ceiling: float) -> Array:
        """Once its budget is given, a plain pool has constant limits, as in a layout."""
        layout = self.scheme.layers[0].layout
        lower, upper = layout.lower.copy(), layout.upper.copy()
        for pool, room in zip(self.scheme.pools, self.scheme.rooms(x, amounts), strict=True):
            lower[pool.members], upper[pool.members] = room
        layout, best = replace(layout, lower=lower, upper=upper), self.residuals(x, amounts)
        return nearest_within(self.aggregation, layout, self.unit, x, best, ceiling)

    def values(self, x: Array, amounts: Array) -> Array:
        return super().values(x, amounts) - self.scheme.relief(amounts)

    def respond(self, x: Array, amounts: Array) -> Any:
        scheme, filled = self.scheme, self._with_drops(x, amounts)
        system, xi = self._evaluate(filled)
        xi = np.asfortranarray(xi)  # like the levels
        levels, nu = filled.levels, np.zeros((len(x), len(scheme.pools)))
        for k, (pool, room) in enumerate(zip(scheme.pools, levels.rooms, strict=True)):
            open_to = levels.institutions[:, run(pool.members)] <= levels.pools[:, [k]]
            open_to &= room.lower < room.upper
            nu[:, k] = np.where(open_to, xi[:, run(pool.members)], 0).max(axis=1)
        duals = filled.duals(xi, nu)
        marginals = scheme.marginals(duals)
        marginals[:, scheme.reliefs] = 1
        empty = np.flatnonzero(filled.amounts != amounts)  # their drops give slopes, not money
        system = system + marginals[:, empty] @ (filled.amounts - amounts)[empty]
        return LayeredResponse(system - scheme.relief(amounts), xi, marginals, nu, duals.shares)

    @property
    def has_hessian(self) -> bool:
        return self.aggregation.separable and not self.aggregation.piecewise_linear

    def hessian(self, x: Array, amounts: Array, weights: Array) -> Array:
        aggregation, filled = self.aggregation, self._with_drops(x, amounts)
        step = settings.NARROW_STEP * lengths([aggregation], self.unit)
        less, here, more = (
            aggregation.subgradient(filled.residuals + t * step) for t in (-1, 0, 1)
        )
        even = np.abs(less - 2 * here + more) <= settings.UNEVEN_BEND * (more - less)
        return filled.hessian(weights[:, None] * np.where(even, more - less, 0) / (2 * step))
