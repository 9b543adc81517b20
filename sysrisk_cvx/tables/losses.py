"""From a table of cells to losses and their probabilities."""

from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import columns, periods, reshape, rows, weights
from sysrisk_cvx.tables.options import Label, ScenarioOptions
from sysrisk_cvx.tables.table import Table


class Losses(NamedTuple):
    """The losses, their probabilities with an account of them, and columns kept apart."""

    frame: pd.DataFrame
    probabilities: Array | None
    account: str
    extras: dict[Label, pd.Series]


def interpret(
    table: Table, options: ScenarioOptions, extras: Collection[Label], if_present: Collection[str]
) -> Losses:
    """Return the losses in a table, and add to its notes and cautions.

    The options in `if_present` name columns that the table is allowed to lack.
    """
    periods.require_options(options)
    rows.declare_gaps(table, options)
    if options.layout == "transposed":
        table = reshape.transposed(table)
    options = _without_absent(table, options, if_present)
    column = weights.find(table, options)
    if column is not None:  # the choice must not change as rows are picked
        options = options.model_copy(update={"probability_column": table.names[column]})
    complete = weights.is_complete(table, column)
    rows.keep_where(table, options)
    carried = _reserved(table, options, extras)
    table, options = reshape.widened(table, options, carried, events=bool(options.periods))

    column = weights.find(table, options)
    reserved = _reserved(table, options, extras)
    roles = columns.assign(table, options, reserved)
    if options.layout is None:
        reshape.refuse_other_layouts(table, roles, bool(options.periods and options.columns))
    if options.periods:
        roles = periods.with_period_column(table, roles, options)
    weights.refuse_others(table, roles, column, options)
    unnamed = column is None and options.probability_column is None
    if unnamed and options.normalize and "probability_column" not in if_present:
        raise InputError(
            "normalize is set, but no column is called like probabilities. "
            "Name it in probability_column, or leave normalize out."
        )
    if column is None and options.periods is None:
        periods.question(table, roles, options)
    complete = complete or weights.is_complete(table, column)
    rows.keep_wanted(table, roles, options, reserved)

    sign = -1 if options.convention == "pnl" else 1
    frame = columns.numeric_frame(table, roles, options, sign=sign)
    beside = {
        name: pd.Series(columns.values(table, table.find(name, "column")), frame.index)
        for name in extras
    }
    if options.periods:
        whole, p = periods.completed(table, frame, roles, column, options)
        if beside and not whole.index.equals(frame.index):
            raise InputError(
                f"The column {next(iter(beside))!r} has no value for periods that are omitted or "
                "added up. Give it in a file of its own, with a row for each scenario."
            )
        account = "equal" if column is None else table.column_name(column)
        return Losses(whole, p, f"{account}, over {options.periods:,} periods", beside)
    if column is None:
        return Losses(frame, None, "equal", beside)
    return Losses(frame, *weights.probabilities(table, column, options, complete), beside)


def _without_absent(
    table: Table, options: ScenarioOptions, keys: Collection[str]
) -> ScenarioOptions:
    changes: dict[str, Any] = {}
    for key in keys:
        value = getattr(options, key)
        if isinstance(value, list):
            changes[key] = [name for name in value if table.matches(name)]
        elif value is not None and not table.matches(value):
            changes[key] = None
    return options.model_copy(update=changes)


def _reserved(table: Table, options: ScenarioOptions, extras: Collection[Label]) -> list[int]:
    column = weights.find(table, options)
    wanted = [table.find(name, "column") for name in extras]
    return sorted({*wanted, *([] if column is None else [column])})
