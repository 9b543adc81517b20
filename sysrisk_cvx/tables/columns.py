"""Which columns of a table are labels, and which are data."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells, totals
from sysrisk_cvx.tables.options import TableOptions
from sysrisk_cvx.tables.table import Table

INSTITUTION = re.compile(r"(institution|bank|firm|entity|member|company|ticker)s?( ?(id|name))?")
#: Names that no institution has, and names that one might have, like the tickers RUN and DAY.
LABEL = re.compile(
    r"|#|unnamed \d+|id|index|idx|name|label|date|datum|datetime|time|timestamp|year|month|quarter"
    r"|week|period|(scenario|szenario|scen|simulation|iteration|observation)s?( ?(#|id|no|nr|num"
    r"|number|name|index))?|.* (id|date)|(sim|path|run|trial|row)id"
)
_MAYBE_LABEL = re.compile(
    r"(day|sim|path|run|trial|draw|row|case|state|event|obs|sample|step|n[or]?|num|number|code"
    r"|[tsik])( ?(#|no|nr|num|number))?|.* (no|nr|num|number|code|key)"
)
_SAMPLE = 200


@dataclass(frozen=True)
class Roles:
    """The columns of a table that label its rows, the row labels first, and those with data."""

    index: int | None
    tags: list[int]
    data: list[int]
    #: Columns of numbers that the option `columns` passed over.
    unchosen: list[int]


def assign(table: Table, options: TableOptions, reserved: Collection[int] = ()) -> Roles:
    """Return the role of each column that is not reserved, and take the totals out of the table."""
    taken = {*reserved, *(table.find(name, "ignore_columns") for name in options.ignore_columns)}
    index = None
    if options.index_column is not None and options.index_column is not False:
        index = table.find(options.index_column, "index_column")
    chosen = [table.find(name, "columns") for name in options.columns or ()]
    if clash := {*chosen} & {*taken, index}:
        raise InputError(f"The {table.column_name(clash.pop())} is given two roles. Choose one.")
    taken.update(chosen)
    free = [j for j in range(len(table.names)) if j not in taken and j != index]
    by_name = options.index_column is not False
    tags = [
        j
        for j in free
        if j < table.index_levels or is_text(table, j) or (by_name and _is_label(table, j))
    ]
    numeric = sorted(set(free) - set(tags))
    data = chosen or numeric
    if index is None and by_name and tags:
        index = max(tags, key=lambda j: _fitness(table, j))
    tags = sorted({*tags, *([] if index is None else [index])}, key=lambda j: (j != index, j))
    totals.drop_rows(table, data, tags, options.totals)
    if not chosen:
        data = totals.drop_columns(table, data, options.totals)
        for j in data if by_name and table.named else ():
            _refuse_identifier(table, j, first=j == data[0] and index is None)
    if index is not None:
        table.notes.append(f"row labels from {table.column_name(index)}")
    table.notes += [f"{table.column_name(j)} left out as labels" for j in tags if j != index]
    return Roles(index, tags, data, numeric if chosen else [])


def row_labels(table: Table, roles: Roles, options: TableOptions) -> pd.Index:
    """Return the labels of the rows: 0, 1, ... if no column holds any."""
    if roles.index is None:
        return pd.RangeIndex(len(table))
    index = cells.labels(table.columns[roles.index], options.date_format)
    if index.dtype.kind != "M" and cells.is_date(index[0]):
        table.notes.append("row labels kept as text; date_format would make them dates")
    if not index.is_unique:
        table.notes.append(f"row labels repeat, such as {cells.text(index[index.duplicated()][0])}")
    return index.rename(table.names[roles.index] or None) if table.named else index


def numeric_frame(
    table: Table, roles: Roles, options: TableOptions, gaps: bool = False, sign: int = 1
) -> pd.DataFrame:
    """Return the data as floats, times `sign`. The table gives them up, to save memory."""
    if not roles.data:
        raise InputError(
            f"No column holds numbers: the columns are {checks.listing(table.names)}. "
            "Check delimiter and header_row."
        )
    for j in roles.data:
        if not table.names[j]:
            row = next((i for i, cell in enumerate(table.columns[j]) if cells.text(cell)), 0)
            raise InputError(
                f"The cell in {table.where(row, j)} has no name above it. Name the column, or "
                "put cells that contain the delimiter in quotes."
            )
    names = [table.names[j] for j in roles.data]
    labels.require_unique(pd.Index(names), "The header")
    values = np.empty((len(table), len(names)), order="F")
    for k, j in enumerate(roles.data):
        values[:, k] = sign * table.numbers(j, gaps) + 0.0  # no negative zero
        table.columns[j] = values[:, k]
    header = cells.labels(names) if table.named else pd.RangeIndex(len(names))
    return pd.DataFrame(values, row_labels(table, roles, options), header, copy=False)


def values(table: Table, column: int) -> cells.Column:
    """Return one column that may hold words or numbers. No cell may be missing."""
    if not is_text(table, column):
        return table.numbers(column)
    words = [cells.text(cell) for cell in table.columns[column]]
    if "" in words:
        raise InputError(
            f"The cell in {table.where(words.index(''), column)} is empty. Fill it in."
        )
    require_one_spelling(table, column)
    return np.array(words, object)


def require_one_spelling(table: Table, column: int) -> None:
    """Refuse labels like ``banks`` and ``Banks``, each of which would count on its own."""
    words = [cells.text(cell) for cell in table.columns[column]]
    spellings: dict[str, str] = {}
    for word in dict.fromkeys(words):
        first = spellings.setdefault(normalize("NFKC", word).casefold().rstrip("."), word)
        if first != word:
            raise InputError(
                f"{word!r} in {table.where(words.index(word), column)} is nearly {first!r}. "
                "Spell them alike, or give them names that differ by more."
            )


def is_text(table: Table, column: int) -> bool:
    """Tell words and dates from numbers, even from numbers that are all spoilt or missing."""
    values = table.columns[column]
    if values.dtype != object:
        return values.dtype.kind == "M"
    filled = [cell for cell in values[:_SAMPLE] if cells.text(cell)]
    words = sum(not (cells.is_amount(cell) or cells.is_missing(cell)) for cell in filled)
    if not filled:
        return cells.key(table.names[column]) in {"note", "notes", "comment", "comments"}
    return words > len(filled) / 2 and not any(map(cells.is_number, filled))


def _is_label(table: Table, column: int) -> bool:
    """Return whether both the name and the values of a column say that it labels the rows."""
    name, values = cells.key(table.names[column]), table.columns[column]
    sure = LABEL.fullmatch(name) or INSTITUTION.fullmatch(name)
    if not table.named or not (sure or _MAYBE_LABEL.fullmatch(name)):
        return False
    if not table.names[column] and column:
        return False
    numbers = table.lenient(column)
    known = numbers[np.isfinite(numbers)]
    if INSTITUTION.fullmatch(name) and column:  # "Bank" may stand beside "Insurer"
        return False
    if sure:
        return (cells.whole(known) and not (known < 0).any()) or len(known) < len(values) / 2
    return len(known) > 1 and cells.whole(known) and bool((np.diff(known) == 1).all())


def _fitness(table: Table, column: int) -> tuple[bool, bool, bool]:
    words = [cells.text(cell) for cell in table.columns[column][:_SAMPLE]]
    distinct = len(set(words)) == len(words)
    name = cells.key(table.names[column])
    return distinct, not name.startswith("unnamed") and bool(name), bool(LABEL.fullmatch(name))


def _are_codes(values: cells.Column) -> bool:
    return cells.whole(values) and len(values) > 1 and values.min() >= 0


def _refuse_identifier(table: Table, column: int, first: bool) -> None:
    name, values = table.names[column], table.columns[column]
    doubt = ""
    if name and LABEL.fullmatch(cells.key(name)):
        doubt = "is named like labels"
    elif _MAYBE_LABEL.fullmatch(cells.key(name)) and len(name) > 1 and _are_codes(values):
        doubt = "is named like labels, and holds whole numbers"
    elif cells.whole(values) and len(values) >= (3 if first else 5) and values.min() >= 0:
        steps = np.diff(values.astype(float))
        numbering = len(values) >= 8 and (np.diff(np.sort(values)) == 1).all()
        dates = values.min() > 19000100 and values.max() < 21001232
        rising = first and (steps > 0).all() and (len(values) >= 8 or dates)
        if (steps == 1).all() or numbering or rising:
            doubt = f"runs {', '.join(map(cells.text, values[:3]))}, ... like a numbering"
    if doubt:
        raise InputError(
            f'The {table.column_name(column)} {doubt}. Set index_column = "{name}" if it labels '
            "the rows. If it is data, set index_column = false, or list the data in columns."
        )
