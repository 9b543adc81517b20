"""Solving the master program, and what it means when it has no solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import diagnosis
from sysrisk_cvx.engines.cones import Point, attempts, clarabel_solve, polish
from sysrisk_cvx.engines.cones.data import diagonal
from sysrisk_cvx.engines.conic.program import limits_of
from sysrisk_cvx.engines.conic.ties import has_price
from sysrisk_cvx.engines.decomposition.master import Master
from sysrisk_cvx.engines.decomposition.oracle import Oracle
from sysrisk_cvx.engines.decomposition.space import Limits
from sysrisk_cvx.errors import NumericalError, SysRiskError


def solve_master(master: Master) -> Point:
    """Return the master's solution.

    Plain tangents are never above the conditions, so if they conflict then so do the user's limits.
    """
    data, best, least = master.data, None, np.inf
    for attempt in attempts(None):
        if attempt.solver != "CLARABEL" or least < 1e-9:
            break
        point = attempt.solve(data)
        if point.status == "infeasible":
            _refuse_conflict(master)
        if data.cones:
            point, error = polish(data, point)
        else:
            slack = (data.b - data.A @ point.x)[data.zero :]
            slope = np.abs(data.P @ point.x + data.c + data.A.T @ point.z).max()
            size = max(1, np.abs(point.x).max())
            error = max(
                slope, -slack.min(initial=0) / size, abs(slack @ point.z[data.zero :]) / size
            )
        if error < least:
            best, least = point, error
    if best is None or least > 1e-5:
        _refuse_conflict(master)
        raise NumericalError("the master program could not be solved")
    return best


def unbounded(limits: Limits, oracles: Sequence[Oracle], move: Array) -> SysRiskError:
    """Explain a move that has gone on lowering the cost far beyond the size of the losses."""
    origin, space = limits.origin, limits.space

    def excess(point: Array) -> float:
        return max(o.model.rate(o.values(point)) - o.model.bound for o in oracles)

    cheaper = limits.cost(origin + move) < limits.cost(origin)
    if cheaper and diagnosis.recedes(excess, origin, move, space.upper, space.unit):
        return diagnosis.unbounded(limits.model, limits.budgets(move))
    return NumericalError("the search ran away")


def _refuse_conflict(master: Master) -> None:
    """Name limits that cannot hold together, none of them idle, unless all can hold."""
    limits, data = master.limits, master.data
    if not limits.model.layout.constraints:
        return
    if any(bundle.has_curved_kinks for bundle in master.bundles):
        return  # tangents that were carried back to the centre may lie above Λ far from it
    # A steep objective, or rounding in a set without an interior, can look like infeasibility.
    room = np.zeros(len(data.b))
    room[data.zero : data.linear] = 1e-9
    data = replace(data, P=0 * data.P, c=0 * data.c, b=data.b * master.zoom + room)
    rows: dict[str, Any] = {
        name: master.own_rows[limits.form.rows(constraint).ravel()] if has_price(constraint) else []
        for name, constraint in limits_of(limits.named).items()
    } | {b.oracle.model.name: at.bound for b, at in zip(master.bundles, master.places, strict=True)}

    def infeasible(names: list[str]) -> bool:
        kept = np.ones(len(data.b))
        for name in sorted(rows, key=names.__contains__):  # two limits may share a row
            kept[rows[name]] = name in names
        relaxed = replace(data, A=diagonal(kept) @ data.A, b=kept * data.b)
        return clarabel_solve(relaxed).status == "infeasible"

    if not infeasible(list(rows)):
        return
    fixed = [name for name, own in rows.items() if not len(own)]
    needed = diagnosis.irreducible([name for name in rows if name not in fixed], infeasible)
    if any(name.startswith("constraints") for name in needed + fixed):  # the rest is known to hold
        raise diagnosis.in_conflict(needed + fixed)
