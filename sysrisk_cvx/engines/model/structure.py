"""What a model's size and structure allow: one cone program, or scenarios that come apart."""

from sysrisk_cvx._util.machine import available_memory
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model.table import InjectModel, Table
from sysrisk_cvx.errors import InputError


def obstacle(model: InjectModel) -> str | None:
    """Return why the scenarios are not independent once the amounts are given, if they are not."""
    layout, (first, *others) = model.layout, model.conditions
    if layout.states is not None:
        injections = len(model.state_weights) * len(layout.lower)
        if not layout.deterministic and injections > settings.MOST_STATE_AMOUNTS:
            return f"the states have more than {settings.MOST_STATE_AMOUNTS:,} injections in all"
        return None
    if layout.constraints is not None:
        return "it has constraints on scenario-dependent injections"
    alike = all(other.aggregation == first.aggregation for other in others)
    if not (alike or model.symmetric_groups):
        return "the conditions disagree on the best split of a pool"
    return None


def fits_one_program(table: Table) -> bool:
    """Return whether a cone program over all scenarios fits in memory."""
    return table.scenarios.in_memory and _bytes(table) <= available_memory()


def need(table: Table) -> str:
    """Say what a cone program over all scenarios would take."""
    rows, columns = table.scenarios.shape
    if not table.scenarios.in_memory:
        return "a conic program needs the whole table in memory"
    return (
        f"a conic program of {rows:,} × {columns} losses takes about "
        f"{_bytes(table) / 1e9:,.0f} GB, of {available_memory() / 1e9:,.0f} GB here"
    )


def require_rows_in_memory(model: InjectModel) -> None:
    """Refuse constraints on a table of injections that cvxpy could not hold."""
    rows, columns = model.scenarios.shape
    fits = settings.CONSTRAINT_BYTES * rows * columns <= available_memory()
    if not (fits and model.scenarios.in_memory):
        raise InputError(
            f"constraints= on a pool needs the whole table in memory as {rows * columns:,} cvxpy "
            "variables. Use fewer scenarios, or state the limits with lower= and upper=."
        )


def _bytes(table: Table) -> float:
    rows, columns = table.scenarios.shape
    conditions = len(table.conditions) if isinstance(table, InjectModel) else 1
    return settings.CONIC_BYTES * rows * (columns + conditions)
