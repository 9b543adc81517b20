"""The options that pick rows: `where`, `start`, `end` and `complete_rows`."""

import datetime as dt
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Mask
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells, columns, times
from sysrisk_cvx.tables.options import TableOptions
from sysrisk_cvx.tables.table import Table, written

_SAMPLE = 200  # labels that are enough to tell times from other words


def declare_gaps(table: Table, options: TableOptions) -> None:
    """Tell the table which numbers and words stand for a gap."""
    if options.missing is not None:
        table.missing = _listed(options.missing)


def keep_where(table: Table, options: TableOptions) -> None:
    """Keep the rows with the wanted values. A level of the header picks columns instead."""
    for name, wanted in options.where.items():
        if name in table.levels:
            level = np.array(table.levels[str(name)], object)
            _keep_columns(table, _matching(level, _listed(wanted), name) | (level == ""))
        else:
            column = table.find(name, "where")
            table.groupings.add(table.names[column])
            kept = _matching(table.columns[column], _listed(wanted), name)
            _keep(table, kept, f"where {table.names[column]} is {checks.listing(_listed(wanted))}")
    _require_one_field(table)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _matching(column: cells.Column, wanted: list[Any], name: Any) -> Mask:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    words = np.array([cells.text(cell) for cell in distinct])
    found = np.zeros(len(words), dtype=bool)
    for value in wanted:
        # Each program has its own letter case for true and false.
        own = np.char.capitalize(words) if isinstance(value, bool) else words
        equal = own == cells.text(value)
        if (
            isinstance(value, int | float)
            and not isinstance(value, bool)
            and column.dtype == object
        ):
            equal |= [cells.parse(word, ".") == value for word in words.tolist()]
        if not equal.any():
            hint = checks.suggestion(value, filter(None, words.tolist()))
            raise InputError(f"where: {name!r} is never {checks.show(value)}. {hint}")
        found |= equal
    return found[codes]


def _keep_columns(table: Table, kept: Mask) -> None:
    places = np.flatnonzero(kept)
    table.names = [table.names[j] for j in places]
    table.columns = [table.columns[j] for j in places]
    table.column_numbers = table.column_numbers[places]
    table.levels = {name: [level[j] for j in places] for name, level in table.levels.items()}


def _require_one_field(table: Table) -> None:
    """Refuse a header that has each institution several times, as for prices and volumes."""
    if len(set(table.names)) == len(table.names):
        return
    for name, level in table.levels.items():
        if len(fields := list(dict.fromkeys(filter(None, level)))) > 1:
            raise InputError(
                f"The header has a column for each of {checks.listing(fields)}. Choose one, like "
                f"where = {{ {written(name)} = {written(fields[0])} }}."
            )


def time_column(table: Table, roles: columns.Roles) -> int:
    """Return the first column of labels that holds times; failing that, the row labels."""
    timed = (j for j in roles.tags if times.readings(cells.labels(table.columns[j][:_SAMPLE])))
    return next(timed, roles.tags[0])


def keep_wanted(
    table: Table, roles: columns.Roles, options: TableOptions, reserved: Collection[int] = ()
) -> None:
    """Keep the rows from `start` to `end`, and if asked only those without gaps.

    A gap counts in the data, and in the `reserved` columns such as the probabilities.
    """
    if options.start is not None or options.end is not None:
        if roles.index is None:
            raise InputError("start and end go by the row labels. Name them in index_column.")
        dated = any(isinstance(bound, str | dt.date) for bound in (options.start, options.end))
        column = time_column(table, roles) if dated and not options.date_format else roles.index
        labels = cells.labels(table.columns[column], options.date_format)
        _keep(table, times.between(labels, options.start, options.end), "from start to end")
    if options.complete_rows and roles.data:
        gaps = {j: table.gaps(j) for j in (*roles.data, *reserved)}
        complete = ~np.any(list(gaps.values()), axis=0)
        worst = table.column_name(max(gaps, key=lambda j: gaps[j].sum()))
        if not complete.any():
            raise InputError(
                f"No row is complete. Most gaps are in {worst}: list it in ignore_columns."
            )
        if not complete.all():
            table.cautions.append(
                f"{np.count_nonzero(~complete):,} of {len(table):,} rows left out for their gaps, "
                f"most of which are in {worst}."
            )
        _keep(table, complete, "without gaps")


def _keep(table: Table, kept: Mask, reason: str) -> None:
    if not kept.any():
        raise InputError(f"There are no rows {reason}. Name at least one value.")
    table.notes.append(f"{np.count_nonzero(kept):,} of {len(table):,} rows kept, those {reason}")
    table.drop_rows(np.flatnonzero(~kept))
