"""The views that are all exact at an optimum where ρ has a kink, for the tie rule to mix.

They are found by shifting the system losses. Moving the amounts would not do: it may never lift one
of two tied scenarios above the other, which would leave that order to rounding.
"""

import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.oracle import View
from sysrisk_cvx.engines.decomposition.search import NARROW

_PATIENCE = 24  # random shifts without a new view, after which all are taken to be known
_MOST_VIEWS = 64
_MOST_REVISITED = 200_000  # entries of a table that is worth some passes for tied views
_PROBES = 3  # directions in which the rows' responses are compared, each with its opposite


def add_tied_views(bundle: Bundle) -> bool:
    """Add the views that ρ takes for slightly different losses; return whether there are any."""
    model, space, count = bundle.oracle.model, bundle.oracle.space, len(bundle.views)
    if model.risk.linear or bundle.edges or not model.risk.piecewise_linear:
        return False
    if np.prod(model.scenarios.shape) > _MOST_REVISITED:
        return False
    rng, idle = np.random.default_rng(0), 0
    kind, level, reach = _kinds(bundle, rng)
    while (
        idle < (8 if len(bundle.views) == count else _PATIENCE) and len(bundle.views) < _MOST_VIEWS
    ):
        shift = reach * rng.normal(size=len(level))
        for system in ((level + shift)[kind], (level - shift)[kind]):
            mass = model.p * model.density(system)
            view = View(mass, float(mass @ system) - model.rate(system) + model.bound)
            idle = 0 if bundle.add_view(view) else idle + 1
    if len(bundle.views) > count:
        bundle.explore(
            [bundle.centre - NARROW * space.spreads * (bundle.centre > space.lower)], 10**9
        )
    return len(bundle.views) > count


def _kinds(bundle: Bundle, rng: np.random.Generator) -> tuple[Indices, Array, Array]:
    """Return each row's kind, and each kind's system loss and the shift that still counts as none.

    Rows of a kind tie and respond alike to the amounts. The rule weighs them alike in any case, so
    they are shifted as one, which spares the many orders among them.
    """
    oracle, system, space = bundle.oracle, bundle.visit.system, bundle.oracle.space
    moves = NARROW * space.spreads * rng.normal(size=(_PROBES, space.size))
    probes = space.clip(bundle.centre + np.vstack([moves, -moves]))
    responses = np.array([oracle.values(probe) - system for probe in probes])
    reach = 0.01 * np.abs(responses).max(axis=0)
    kind = np.zeros(len(system), dtype=np.intp)
    for values in (system, *responses):
        order = np.lexsort((values, kind))
        near = 0.1 * np.maximum(reach[order][1:], reach[order][:-1])
        apart = (np.diff(values[order]) > near) | (np.diff(kind[order]) > 0)
        kind[order] = np.append(0, np.cumsum(apart))
    first = np.unique(kind, return_index=True)[1]
    return kind, system[first], reach[first]
