"""Start, search, break ties, certify."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.progress import Advance, progress
from sysrisk_cvx.engines import diagnosis
from sysrisk_cvx.engines.answer import Answer, Rows
from sysrisk_cvx.engines.certificate import Audit, audit, require_passed
from sysrisk_cvx.engines.decomposition import starts
from sysrisk_cvx.engines.decomposition.approach import approach
from sysrisk_cvx.engines.decomposition.converge import converge
from sysrisk_cvx.engines.decomposition.multipliers import settle_multipliers
from sysrisk_cvx.engines.decomposition.oracle import Oracle
from sysrisk_cvx.engines.decomposition.reading import read_answer
from sysrisk_cvx.engines.decomposition.recourse import Recourse
from sysrisk_cvx.engines.decomposition.search import NARROW, Search
from sysrisk_cvx.engines.decomposition.space import Coordinates, Limits, sample_rows
from sysrisk_cvx.engines.decomposition.ties import settle_amounts
from sysrisk_cvx.engines.model import InjectModel
from sysrisk_cvx.errors import NumericalError, SysRiskError
from sysrisk_cvx.scenarios import Scenarios

_MOST_COORDINATES = 600
_COARSE_ROWS = 20_000
#: For each new search after a failure: the least spread as a share of the largest, and the least
#: error that passes for rounding. The certificate is as strict as ever.
_RESTARTS = ((0.0, 0.0), (0.0, 1e-11), (1e-3, 1e-10), (1.0, 1e-9))


def obstacle(model: InjectModel) -> str | None:
    """Return why the scenarios of this model cannot be solved apart, if they cannot."""
    layout, (first, *others) = model.layout, model.conditions
    if layout.states is not None:
        many = (
            not layout.deterministic
            and len(model.state_weights) * len(layout.lower) > _MOST_COORDINATES
        )
        return (
            f"the states have more than {_MOST_COORDINATES} injections between them"
            if many
            else None
        )
    if layout.constraints is not None:
        return "constraints on scenario-dependent injections may couple the scenarios"
    alike = all(other.aggregation == first.aggregation for other in others)
    if not (alike or model.symmetric_groups):
        return "the conditions disagree on the best split of a pool"
    return None


def is_quick(model: InjectModel) -> bool:
    """Return whether a pass over the table is all NumPy, and so far cheaper than a conic solve."""
    return is_vectorised(model) and all(c.aggregation.vectorised for c in model.conditions)


def is_vectorised(model: InjectModel) -> bool:
    """Return whether a pass over the table needs no conic program."""
    return all(Recourse.of(c.aggregation, model.layout, 1.0).vectorised for c in model.conditions)


def solve_inject(model: InjectModel) -> tuple[Answer, Audit]:
    """Return the certified answer of a first-inject model that has no `obstacle`."""
    try:
        return _solve(model)
    except (NumericalError, np.linalg.LinAlgError) as error:
        raise NumericalError(
            f"Decomposition gave no certified answer: {error}. The model may be nearly infeasible, "
            "or have an exponent too large for these losses. Loosen it, or use fewer scenarios."
        ) from error


def _solve(model: InjectModel) -> tuple[Answer, Audit]:
    with progress("Solving") as advance:
        search = _started(model, Coordinates(model), advance)
        restarts, (least, noise) = list(_RESTARTS), (0.0, 0.0)
        while True:
            try:
                return _finished(model, search)
            except diagnosis.FlatError:
                raise
            except (NumericalError, np.linalg.LinAlgError):
                # A search that is stuck has usually outgrown its scales, its origin or its metric.
                if search.space.suits(search.centre):
                    if not restarts:
                        raise
                    least, noise = restarts.pop(0)
            space = search.space.fitted(search.centre, least)
            search = _started(model, space, advance, search.centre, noise)


def _finished(model: InjectModel, search: Search) -> tuple[Answer, Audit]:
    approach(search)
    origin = search.limits.budgets(search.centre) / model.layout.sizes
    diagnosis.require_curvature(model, origin[model.layout.group_of], search.space.unit)
    solution = converge(search)
    point = settle_amounts(model, search, solution)
    if not search.space.suits(point):
        search.centre = point
        raise NumericalError("the tie rule has outgrown its scales")
    if any(bundle.has_distant_tangents for bundle in search.bundles):
        search.rebuild(NARROW, solution)
        solution = search.solve_again()
    answer = read_answer(model, settle_multipliers(model, search, solution), point)
    if not is_vectorised(model):  # too costly to compute again for each table
        tables = Rows(*map(np.vstack, zip(*model.scan(answer.rows), strict=True)))
        answer = replace(answer, rows=tables.part)
    checked = audit(model, answer)
    if np.abs(checked.budget_means - 1).max() > 1e-7:  # the master blurs a very small budget's ν
        answer = _normalised(answer, checked.budget_means)
        checked = audit(model, answer)
    require_passed(checked.certificate)
    return answer, checked


def _normalised(answer: Answer, means: Array) -> Answer:
    def rows(x: Array, block: slice) -> Rows:
        tables = answer.rows(x, block)
        return tables._replace(budget_densities=tables.budget_densities / means)

    return replace(answer, rows=rows)


def _started(
    model: InjectModel,
    space: Coordinates,
    advance: Advance,
    start: Array | None = None,
    noise: float = 0.0,
) -> Search:
    """Return a search from a point that is about acceptable: `start`, if that will do."""
    oracles = [
        Oracle(c, space, Recourse.of(c.aggregation, model.layout, space.unit), noise)
        for c in model.conditions
    ]
    if start is None:
        start = starts.exact_start(model, oracles)
    if start is None:
        start = _coarse_start(model, space, advance)
    if start is not None:
        with suppress(NumericalError):
            search = Search(oracles, Limits(model, space, start), advance)
            if search.acceptable(search.visits, 2):
                return search
    start = starts.acceptable_start(model, oracles, space.means if start is None else start)
    return Search(oracles, Limits(model, space, start), advance)


def _coarse_start(model: InjectModel, space: Coordinates, advance: Advance) -> Array | None:
    """Return the rough optimum for a sample of a long table."""
    layout, samplable = model.layout, all(c.risk.law_invariant for c in model.conditions)
    if (
        np.count_nonzero(model.p) < 3 * _COARSE_ROWS
        or space.count > 1
        or not samplable
        or layout.constraints
    ):
        return None
    rows, factors = sample_rows(model.p, _COARSE_ROWS)
    p = model.p[rows] * factors
    sample = Scenarios(model.take(rows), p / p.sum())
    conditions = tuple(replace(condition, scenarios=sample) for condition in model.conditions)
    layout = replace(layout, states=None if layout.states is None else layout.states[rows])
    with suppress(SysRiskError):  # the sample's troubles need not be the table's
        coarse = InjectModel(sample, conditions, layout)
        approach(search := _started(coarse, Coordinates(coarse), advance))
        return search.centre
    return None
