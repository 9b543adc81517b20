"""The choice between the engines, and the retry from one to the other."""

import numpy as np

from sysrisk_cvx._util.machine import available_memory
from sysrisk_cvx.engines import conic, decomposition, diagnosis
from sysrisk_cvx.engines.answer import Answer
from sysrisk_cvx.engines.certificate import Audit
from sysrisk_cvx.engines.model import InjectModel, Model, Table
from sysrisk_cvx.errors import InputError, NumericalError

#: The memory of a conic solve, for each entry of the table and each condition.
CONIC_BYTES = 6_000
#: Up to this many entries, a conic solve is faster than any search.
SMALL = 150


def solve_inject(model: InjectModel, method: str, solver: str | None) -> tuple[Answer, Audit]:
    """Return the certified answer of a first-inject model, from the engine that suits it."""
    if method == "conic":
        require_memory(model, len(model.conditions))
        diagnosis.require_reachable(model)
        return conic.solve_inject(model, solver)

    count = len(model.conditions)
    obstacle, fits = decomposition.obstacle(model), _fits(model, count)
    if obstacle and not fits:
        raise InputError(
            f"This model needs the conic engine, since {obstacle}, and {_need(model, count)}. "
            "Use fewer scenarios, or state the limits with lower= and upper=."
        )
    diagnosis.require_reachable(model)
    direct = method == "auto" and not _is_faster_apart(model)
    engines = [lambda: conic.solve_inject(model, solver)] if fits else []
    if not obstacle:
        engines.insert(len(engines) if direct else 0, lambda: decomposition.solve_inject(model))
    failures = []
    for engine in engines:
        try:
            return engine()
        except NumericalError as error:
            failures.append(str(error))
    raise NumericalError(" ".join(failures))


def _is_faster_apart(model: InjectModel) -> bool:
    rows, columns = model.scenarios.shape
    if rows * columns <= SMALL:
        return decomposition.is_quick(model) and decomposition.has_closed_form(model)
    return decomposition.is_quick(model) or any(map(_grows_with_rows, model.conditions))


def _grows_with_rows(condition: Model) -> bool:
    """Return whether the form of ρ needs refining, and so may end with a term for each scenario."""
    return condition.risk.refined(np.arange(10.0), np.full(10, 0.1)) is not None


def require_memory(table: Table, conditions: int = 1) -> None:
    """Refuse a conic solve that would not fit in memory."""
    if not _fits(table, conditions):
        raise InputError(
            f"The table is too large for the conic engine: {_need(table, conditions)}. "
            "Leave out method and solver, or use method='decomposition'."
        )


def _bytes(table: Table, conditions: int) -> float:
    rows, columns = table.scenarios.shape
    return CONIC_BYTES * rows * (columns + conditions)


def _fits(table: Table, conditions: int) -> bool:
    return table.scenarios.in_memory and _bytes(table, conditions) <= available_memory()


def _need(table: Table, conditions: int) -> str:
    rows, columns = table.scenarios.shape
    if not table.scenarios.in_memory:
        return "a conic program needs the whole table in memory"
    return (
        f"a conic program of {rows:,} × {columns} losses takes about "
        f"{_bytes(table, conditions) / 1e9:,.0f} GB, of {available_memory() / 1e9:,.0f} GB here"
    )
