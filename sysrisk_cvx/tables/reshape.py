"""Transposed and long tables, turned into one row a scenario and one column an institution."""

import dataclasses
from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells, columns, totals
from sysrisk_cvx.tables.options import TableOptions
from sysrisk_cvx.tables.table import Table, require_size

Options = TypeVar("Options", bound=TableOptions)


def arranged(
    table: Table, options: Options, carried: Collection[int] = ()
) -> tuple[Table, Options]:
    """Return the table in wide form, and the options that are left to apply to it.

    The `carried` columns of a long table have one value a scenario, like its probability.
    """
    if options.layout == "long":
        return _widened(table, options, carried)
    for key in ("institution_column", "value_column", "fill"):
        if getattr(options, key) is not None:
            raise InputError(f'{key} is for long tables. Set layout = "long", or leave it out.')
    return (_transposed(table) if options.layout == "transposed" else table), options


def _transposed(table: Table) -> Table:
    """Return the table with its first column as the header, and its header as the row labels."""
    require_size(len(table.names), len(table))
    start = int(table.named or table.columns[0].dtype == object)
    names = [cells.text(cell) for cell in table.columns[0]] if start else range(len(table))
    body = table.columns[start:]
    if not body:
        raise InputError("A transposed table needs a column of names and columns of numbers.")
    mixed = any(column.dtype.kind not in "fiu" for column in body)
    grid = np.array(body, dtype=object if mixed else float)
    corner = [np.array(table.names[start:], object)] if table.named else []
    return dataclasses.replace(
        table,
        names=[""] * len(corner) + [str(name) for name in names],
        columns=corner + [table.notation.convert(column) for column in grid.T],
        row_numbers=table.column_numbers[start:],
        column_numbers=np.r_[[1] * len(corner), table.row_numbers].astype(int),
        named=bool(start),
        transposed=True,
        index_levels=0,
    )


def _widened(table: Table, options: Options, carried: Collection[int]) -> tuple[Table, Options]:
    row, column, value = _long_roles(table, options, carried)
    # A grand total lacks one of its two labels. Other totals show once the table is wide.
    if "" in (cells.text(table.columns[j][-1]) for j in (row, column)):
        totals.drop_rows(table, [value], [row, column], options.totals)
    row_codes, row_labels = _codes(table, row)
    column_codes, names = _codes(table, column)
    require_size(len(row_labels), len(names))
    repeated = pd.Index(row_codes * len(names) + column_codes).duplicated()
    if repeated.any():
        i = int(np.argmax(repeated))
        raise InputError(
            f"Row {table.row_numbers[i]} is a second value for {names[column_codes[i]]!r} in "
            f"{row_labels[row_codes[i]]!r}. Add the two up, or remove one."
        )
    if len(table) < len(row_labels) * len(names):  # a second spelling leaves gaps
        for j in (row, column):
            columns.require_one_spelling(table, j)
    grid = np.full((len(row_labels), len(names)), np.nan if options.fill is None else options.fill)
    grid[row_codes, column_codes] = table.numbers(value)
    if np.isnan(grid).any():
        i, j = np.argwhere(np.isnan(grid))[0]
        raise InputError(
            f"No row has a value for {names[j]!r} in {row_labels[i]!r}. Add it, or set fill = 0."
        )
    first = np.unique(row_codes, return_index=True)[1]
    for j in carried:
        differs = table.columns[j] != table.columns[j][first][row_codes]
        if differs.any():
            raise InputError(
                f"The value in {table.where(int(np.argmax(differs)), j)} differs from an earlier "
                "one of the same scenario. Give all rows of a scenario the same."
            )
    kept = [table.names[j] for j in (row, *carried)]
    wide = dataclasses.replace(
        table,
        names=kept + names,
        columns=[
            np.array(row_labels, object),
            *(table.columns[j][first] for j in carried),
            *grid.T,
        ],
        row_numbers=table.row_numbers[first],
        column_numbers=np.arange(len(kept) + len(names)) + 1,
        index_levels=0,
    )
    wide.notes.append(f"{table.column_name(value)} spread by {table.column_name(column)}")
    ignored = [name for name in options.ignore_columns if wide.matches(name)]
    roles = {"index_column": kept[0], "institution_column": table.names[column]}
    return wide, options.model_copy(update=roles | {"ignore_columns": ignored})


def _long_roles(table: Table, options: TableOptions, carried: Collection[int]) -> list[int]:
    keys = ("index_column", "institution_column", "value_column")
    given = {key: getattr(options, key) for key in keys if getattr(options, key) is not None}
    found = {key: table.find(name, key) for key, name in given.items()}
    ignored = [j for name in options.ignore_columns for j in table.matches(name)]
    taken = {*found.values(), *carried, *ignored}
    free = [j for j in range(len(table.names)) if j not in taken]
    names = [cells.key(name) for name in table.names]
    clues: dict[str, Callable[[int], object]] = {
        "institution_column": lambda j: columns.INSTITUTION.fullmatch(names[j]),
        "index_column": lambda j: columns.LABEL.fullmatch(names[j]),
        "value_column": lambda j: not columns.is_text(table, j),
    }
    for key, clue in clues.items():
        if key not in found and len(fitting := list(filter(clue, free))) == 1:
            found[key] = free.pop(free.index(fitting[0]))
    rest = [key for key in keys if key not in found]
    if rest and len(rest) != len(free):
        raise InputError(
            f"A long table has three columns, and this has {checks.listing(table.names)}. "
            "Name the three in index_column, institution_column and value_column."
        )
    found |= {key: free.pop(0) for key in rest}
    table.notes += [f"{table.column_name(j)} left out" for j in free]
    return [found[key] for key in keys]


def _codes(table: Table, column: int) -> tuple[checks.Indices, list[str]]:
    raw, distinct = pd.factorize(table.columns[column], use_na_sentinel=False)
    merged, words = pd.factorize(np.array([cells.text(cell) for cell in distinct], object))
    codes, names = merged[raw], list(words)
    if "" in names:
        row = int(np.argmax(codes == names.index("")))
        raise InputError(
            f"The label in {table.where(row, column)} is missing. Fill it in, or set skip_rows."
        )
    return codes, names
