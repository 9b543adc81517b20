"""The tie rule for the multipliers: the least E‖ν‖², then E‖ξ‖², then the least prices."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from sysrisk_cvx._util.checks import Array, Indices, Mask
from sysrisk_cvx.engines.cones import ConeData, Point, Target, settle_dual
from sysrisk_cvx.engines.cones.data import diagonal, selector
from sysrisk_cvx.engines.conic.program import limits_of
from sysrisk_cvx.engines.conic.ties import has_price
from sysrisk_cvx.engines.decomposition.bundle import Bundle
from sysrisk_cvx.engines.decomposition.faces import has_one_multiplier
from sysrisk_cvx.engines.decomposition.master import Master
from sysrisk_cvx.engines.decomposition.search import NARROW, Search
from sysrisk_cvx.engines.decomposition.solution import Solution
from sysrisk_cvx.engines.decomposition.tied_views import add_tied_views
from sysrisk_cvx.engines.model import InjectModel

_PATIENCE = 24  # random probes without a new tangent, after which all are taken to be known


def settle_multipliers(model: InjectModel, search: Search, solution: Solution) -> Solution:
    """Return the solution whose multipliers the tie rule picks."""
    grown = [add_tied_views(bundle) | _add_all_tangents(bundle) for bundle in search.bundles]
    if not any(grown) and has_one_multiplier(search, solution):
        for bundle in search.bundles:
            bundle.lessen()
        return solution
    rows = np.unique(np.concatenate([bundle.rows for bundle in search.bundles]))
    for bundle in search.bundles:
        bundle.admit(rows)
        bundle.lessen()
    master, point = search.solve_again()

    images = [image for image in _images(model, master, rows) if image.nnz]
    image = sparse.vstack(images, format="csr")
    ends = np.cumsum([0, *(part.shape[0] for part in images)])
    stages = [np.arange(start, end) for start, end in pairwise(ends)]
    targets = [Target(entries, 0.0, np.ones(len(entries))) for entries in stages]
    start = Point(np.append(point.x, np.zeros(ends[-1])), np.append(image @ point.z, point.z))
    settled = settle_dual(_with_image(master.data, image), start, targets, search.spread)
    return Solution(master, point._replace(z=settled.z[ends[-1] :]))


def _add_all_tangents(bundle: Bundle) -> bool:
    """Probe in many directions, as a row may lie on several kinks; return whether one does."""
    space, rng = bundle.oracle.space, np.random.default_rng(0)

    def finds(direction: Array) -> bool:
        return bundle.touch(space.clip(bundle.centre + NARROW * space.spreads * direction))

    if not any(finds(rng.normal(size=space.size)) for _ in range(6)):
        return False
    for one in np.tile(np.eye(space.width), space.count):
        finds(1 - 2 * one), finds(2 * one - 1)
    idle = 0
    while idle < _PATIENCE and len(bundle.pieces.owner) < 64 * len(bundle.rows):
        idle = 0 if finds(rng.normal(size=space.size)) else idle + 1
    return True


def _images(model: InjectModel, master: Master, rows: Indices) -> list[sparse.csr_array]:
    """Return, for each stage of the rule, the map from z to the terms that are squared."""
    limits, layout, space = master.limits, model.layout, master.limits.space
    count, price = len(master.data.b), limits.prices.sum() / space.width
    to_cost = diagonal(limits.form.cost_size / master.row_sizes / price)
    shared = layout.shares_budget

    def own(name: str) -> sparse.csr_array:
        own_rows = limits.form.rows(limits.named[name]).ravel()
        picked = master.own_multipliers[own_rows] * (limits.form.cost_size / price)
        return diagonal(1 / limits.form.row_sizes[own_rows]) @ picked

    if space.pooled:  # a budget at the end of its range has a ν that its own limit evens out
        centre = master.centre
        inside = (layout.sizes == 1) | ((centre > space.lower) & (centre < space.upper))
        stages = [_densities(model, master, rows, "nu", inside) @ to_cost]
    elif layout.deterministic:
        stages = [_densities(model, master, rows, "xi", ~shared) @ to_cost]
    elif space.count > 1:
        weights = np.maximum(model.state_weights, 1e-6 * model.state_weights.max())
        stages = [diagonal(weights**-0.5) @ own("budget")]
    else:
        stages = []
    if shared.any():
        stages.append(_densities(model, master, rows, "xi", shared) @ to_cost)

    conditions = [
        selector(places.bound, count) @ to_cost * bundle.scale
        for bundle, places in zip(master.bundles, master.places, strict=True)
    ]
    prices = [own(name) for name, c in limits_of(limits.named).items() if has_price(c)]
    for part in filter(None, (conditions, prices)):  # each may be in any unit
        image = sparse.vstack(part, format="csr")
        stages.append(image / abs(image).max())
    return stages


def _densities(
    model: InjectModel, master: Master, rows: Indices, field: str, columns: Mask
) -> sparse.csr_array:
    """Return the map from the multipliers to terms whose squares sum to E‖ν‖² or E‖ξ‖²."""
    count, width, space = len(master.data.b), int(columns.sum()), master.limits.space
    weights = np.maximum(model.p, 1e-6 * model.p.max()) ** -0.5
    core = sparse.csr_array((len(rows) * width, count))
    for bundle, places in zip(master.bundles, master.places, strict=True):
        owners = bundle.rows[bundle.pieces.owner]
        values = getattr(bundle.pieces, field)[:, columns] * weights[owners, None]
        piece, column = np.nonzero(values)
        entries = np.searchsorted(rows, owners)[piece] * width + column, places.pieces[piece]
        core += sparse.csr_array((values[piece, column], entries), core.shape)

    weights[rows] = 0
    centre = master.centre
    parts = [(b.oracle.recourse, [view.mass for view in b.views]) for b in master.bundles]

    def gram(x: Array, block: slice) -> Array:
        terms = []
        for recourse, masses in parts:
            slopes = getattr(recourse.respond(x, space.amounts(centre, block)), field)[:, columns]
            slopes = np.nan_to_num(slopes, posinf=0)
            terms += [((mass[block] * weights[block])[:, None] * slopes).ravel() for mass in masses]
        return np.array(terms) @ np.array(terms).T

    values, vectors = np.linalg.eigh(np.sum(model.scan(gram), axis=0))
    real = values > 1e-14 * values[-1]
    views = selector(np.concatenate([places.views for places in master.places]), count)
    others = sparse.csr_array((vectors[:, real] * np.sqrt(values[real])).T) @ views
    return sparse.vstack([core[np.diff(core.indptr) > 0], others], format="csr")


def _with_image(data: ConeData, image: sparse.csr_array) -> ConeData:
    """Add equations in front, whose multipliers are ``image @ z``. The solution stays the same."""
    count = image.shape[0]
    matrix = sparse.block_array(
        [[None, -diagonal(np.ones(count))], [data.A, image.T]], format="csr"
    )
    return replace(
        data,
        P=sparse.block_diag([data.P, sparse.csr_array((count, count))], format="csr"),
        c=np.append(data.c, np.zeros(count)),
        A=matrix,
        b=np.append(np.zeros(count), data.b),
        zero=data.zero + count,
    )
