"""Arguments that a problem file takes from a table: ``{ file = "...", column = "..." }``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sysrisk_cvx.errors import InputError
from sysrisk_cvx.studies.tables import columns, reshape, sources
from sysrisk_cvx.studies.tables.options import Label, TableOptions


class Reference(TableOptions):
    """A table in a file, one column of it, or without `file` one column of the scenario file."""

    file: str | None = None
    column: Label | None = None
    gaps: bool = False


def is_reference(value: Any) -> bool:
    """Tell a reference from values by label, even if an institution is called "file"."""
    return isinstance(value, Mapping) and any(
        isinstance(value.get(key), str) for key in ("file", "column")
    )


def checked_reference(value: Any, place: str) -> Reference:
    """Return a validated reference."""
    reference = Reference.checked(value, place)
    if reference.file is None and reference.model_fields_set != {"column"}:
        raise InputError(f'{place}: these options are for another file. Add file = "...".')
    return reference


def read_reference(path: Path, reference: Reference) -> tuple[Any, list[str]]:
    """Return the value that a file holds, and the notes on how it was read.

    A single row or column is a Series, and a matrix or a long table is a DataFrame.
    Without any labels they are arrays, which go by position.
    """
    with sources.reading(path):
        table, options = reshape.arranged(sources.open_table(path, reference), reference)
        if options.column is not None:
            column = table.find(options.column, "column")
            roles = columns.assign(table, options.model_copy(update={"columns": [options.column]}))
            index = columns.row_labels(table, roles, options)
            value = pd.Series(columns.values(table, column), index, name=table.names[column])
            others = [note for note in table.notes if not note.endswith("left out as labels")]
            table.notes[:] = [table.column_name(column), *others]
        else:
            roles = columns.assign(table, options)
            value = columns.numeric_frame(table, roles, options, options.gaps)
            if reference.layout == "long":
                return value, table.notes
            if value.shape[1] == 1:
                value = value.iloc[:, 0]
            elif len(value) == 1 and roles.index is None:
                value = value.iloc[0]
                return (value if table.named else value.to_numpy()), table.notes
        bare = roles.index is None and (value.ndim == 1 or not table.named)
        return (value.to_numpy() if bare else value), table.notes
