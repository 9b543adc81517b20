"""The moves over which differences of slopes give the Hessian of Q, in as few passes as will do.

One probe can move several amounts if no slope depends on more than one of them: those of different
states, and under a separable Λ those of different institutions. A mere metric also lets others
share a probe, with random signs by which their cross terms cancel.
"""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders.oracle import Oracle
from sysrisk_cvx.engines.model import InjectModel


class Probe(NamedTuple):
    """The `signs` of a move. The slopes of the amounts `rows` give the Hessian in the `columns`."""

    signs: Array
    rows: Indices
    columns: Indices


def probes(model: InjectModel, oracle: Oracle, exact: bool) -> list[Probe]:
    """Return probes that give the whole Hessian if `exact`, and else its largest entries."""
    first, separable = oracle.first, oracle.condition.aggregation.separable
    amounts = np.arange(first.size)
    within = amounts % first.width
    if separable and oracle.recourse.apart:
        return [Probe(np.ones(first.size), amounts, amounts)]
    if exact or first.width <= settings.METRIC_PROBES:
        starts = amounts - within
        return [Probe(1.0 * (within == j), amounts, starts + j) for j in range(first.width)]

    table = _by_institution(model, amounts)
    groups = 1 if separable else max(settings.METRIC_PROBES // len(table), 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], first.size)
    found = []
    for group in range(groups):
        block = table[:, group::groups]
        for moved in block:
            read = (block >= 0) & (moved >= 0)
            columns = np.broadcast_to(moved, block.shape)[read]
            found.append(Probe(signs * np.isin(amounts, moved), block[read], columns))
    others = np.setdiff1d(amounts, table)  # the budgets of pools, and reliefs
    for group in range(min(len(others), settings.METRIC_PROBES)):
        own = others[group :: settings.METRIC_PROBES]
        found.append(Probe(signs * np.isin(amounts, own), own, own))
    return found


def _by_institution(model: InjectModel, amounts: Indices) -> Indices:
    """Return a column for each institution, with the amounts that it alone receives, or -1."""
    if model.scheme is None:
        return amounts[None, :]
    tables = [np.full((1, model.scheme.width), -1)] * (not model.scheme.holdings)
    for holding in model.scheme.holdings:
        tables.append(np.full((len(holding.places), model.scheme.width), -1))
        tables[-1][:, holding.members] = holding.places
    return np.vstack(tables)
