"""What the limits of each scenario demand of a pool that must spend its budget d.

    Σ_i floor_si ≤ d ≤ Σ_i cap_si,    floor_si ≤ share_i · d.

A floor above a cap is refused here, by name and scenario.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.allocation.scheme import Pool
from sysrisk_cvx.allocation.scheme.parts import CAP, FLOOR
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import FirstStage, InjectModel, affordable
from sysrisk_cvx.engines.recourse import acceptable_point
from sysrisk_cvx.errors import InfeasibleError


def within_ranges(model: InjectModel, first: FirstStage) -> FirstStage:
    """Return the first stage with each budget's range, as far as its floors and caps set it."""
    lower, upper, p = first.lower.copy(), first.upper.copy(), model.p
    for pool in model.layers.pools:
        if pool.keeps and all(bound.basis != "money" for bound in pool.bounds):
            continue

        def block(x: Array, rows: slice, pool: Pool = pool) -> tuple[float, float, Any]:
            room = pool.on(rows).room(x)
            floors, caps = (np.broadcast_to(side, (len(x), len(pool.members))) for side in room)
            crossed = np.argwhere((floors > caps) & (p[rows, None] > 0))[:1] + np.array(
                [rows.start, 0]
            )
            floors, caps = floors[p[rows] > 0], caps[p[rows] > 0]
            by_share = np.where(np.isfinite(pool.shares), floors / pool.shares, -np.inf)
            least = max(floors.sum(axis=1).max(initial=-np.inf), by_share.max(initial=-np.inf))
            return least, caps.sum(axis=1).min(initial=np.inf), crossed

        least, most, crossed = zip(*model.scan(block), strict=True)
        for row, member in np.vstack(crossed)[:1]:
            raise _crossed(model, pool, row, member)
        if not pool.keeps:
            total = pool.shares.sum()  # the caps add up to this share of d
            lower[pool.budget] = max(*least, 0 if 1 < total < np.inf else -np.inf)
            upper[pool.budget] = max(min(*most, 0 if total < 1 else np.inf), lower[pool.budget])
    return replace(first, lower=lower, upper=upper, typical=first.typical.clip(lower, upper))


def within_means(model: InjectModel, first: FirstStage, point: Array | None = None) -> FirstStage:
    """Return the first stage with the steps that are `affordable` at a point, or else itself.

    By default the point is the first acceptable one on a line where all steps cost about alike.
    """

    def at(amounts: Array) -> FirstStage:
        longest = affordable(model.layers, amounts, first.scales, first.unit)
        steps = np.maximum(first.scales, model.layers.paying(first.unit))
        return first.shortened(longest) if np.any(steps > settings.OUTGROWN * longest) else first

    if point is not None:
        return at(point)
    shortest = at(np.zeros(first.size))
    return first if shortest is first else at(acceptable_point(model, shortest))


def at_the_end(model: InjectModel, first: FirstStage, amounts: Array) -> bool:
    """Return whether a budget is at an end of its range, other than the sum of constant floors."""
    near = settings.SCREEN_HAIR * first.scales
    least, most = amounts < first.lower + near, amounts > first.upper - near
    for pool in (pool for pool in model.layers.pools if not pool.keeps):
        shares = pool.has_shares and not (model.layers.plain and amounts[pool.budget] == 0)
        plain = not (shares or any(bound.varies for bound in pool.bounds))
        if most[pool.budget] or (least[pool.budget] and not plain):
            return True
    return False


def cramped(model: InjectModel, first: FirstStage, amounts: Array) -> Mask:
    """Return the scenarios whose own limits leave a pool no room, or next to none, to spend."""
    pools = [p for p in model.layers.pools if not p.keeps and any(b.varies for b in p.bounds)]
    if not pools:
        return np.zeros(len(model.p), dtype=bool)

    def block(x: Array, rows: slice) -> Mask:
        found = np.zeros(len(x), dtype=bool)
        for pool in pools:
            budget, near = amounts[pool.budget], settings.SCREEN_HAIR * first.scales[pool.budget]
            lower, upper = pool.on(rows).room(x, budget)
            found |= (lower.sum(axis=1) > budget - near) | (upper.sum(axis=1) < budget + near)
            found |= np.any(lower > pool.share_caps(budget) - near, axis=1)
        return found

    return np.concatenate(model.scan(block)) & (model.p > 0)


def _crossed(model: InjectModel, pool: Pool, row: int, member: int) -> InfeasibleError:
    rows = np.array([row])
    x = model.take(rows)[:, pool.members]
    sides = []
    for side in (FLOOR, CAP):
        own = [b for b in pool.on(rows).bounds if b.side == side]
        values = {b.limit: float(np.atleast_2d(b.at(x))[0, member]) for b in own} or {"": 0.0}
        name = min(values, key=lambda key: side * values[key])
        sides.append(f"{name} = {values[name]:g}" if name else "0, the least that a fund pays,")
    scenarios = model.scenarios
    return InfeasibleError(
        f"No payout to {checks.show(scenarios.institutions[pool.members[member]])} in row "
        f"{checks.show(scenarios.index[row])} lies between {sides[0]} and {sides[1]}. Relax one."
    )
