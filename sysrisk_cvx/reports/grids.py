"""Tables as text that fits the page. A wide one is continued below, so that nothing is cut off."""

import re
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util.text import figures, printable
from sysrisk_cvx.reports import numbers, sheets

#: Every institution of the largest systems has its row. Longer tables are of scenarios.
_MOST_ROWS, _MOST_CELLS = 1_200, 20_000
#: What is shown of a table beyond that.
_SAMPLE_ROWS = 200
#: In characters: the width of the page, the gap between columns, and where a text wraps.
_ROOM, _GAP, _WRAP = 88, 3, 24
#: Beside the largest number of its column, a smaller one than this would lose its digits.
_HIDDEN = 1e-4
_NUMBER = re.compile(r"[-−+]?[\d,.]+(e[-−+]?\d+)?%?|−?∞|")


class Grid(NamedTuple):
    """A table as text, with its heading first."""

    rows: list[list[str]]
    numeric: list[bool]
    caption: str = ""
    note: str = ""
    total: bool = False


def amounts(
    table: pd.DataFrame,
    caption: str = "",
    *,
    shares: Collection[str] = (),
    error: float = 0,
    total: bool = False,
) -> list[Grid]:
    """Return a table whose real numbers are in one unit, except for the columns of `shares`."""
    if total:
        table = table.set_axis(pd.Index(map(printable, table.index), name=table.index.name))
        sums = table.select_dtypes(float).sum(skipna=False).to_frame("Total").T
        table = pd.concat([table, sums]).rename_axis(table.index.name)
    frame, note = _cropped(table)
    labels = _label_columns(table)
    columns = [_words(column) for _, column in frame.items()]
    reals = [k for k in range(labels, frame.shape[1]) if frame.dtypes.iloc[k].kind == "f"]
    money = [k for k in reals if frame.columns[k] not in shares]
    texts = iter(numbers.rounded(frame.iloc[:, money].to_numpy().ravel("F").tolist(), error))
    for k in reals:
        values = frame.iloc[:, k]
        columns[k] = [next(texts) for _ in values] if k in money else numbers.percents(values)
    return _parts(list(frame.columns), columns, labels, caption, note, total)


def plain(table: Any, caption: str = "", digits: int | None = None) -> list[Grid]:
    """Return a table of which nothing is known: each column is rounded on its own."""
    frame, note = _cropped(table)
    labels = _label_columns(table)
    columns = []
    for k, (name, column) in enumerate(frame.items()):
        if k < labels or column.dtype.kind != "f":
            columns.append(_words(column))
        elif name == "relative_cost":
            columns.append(numbers.percents(column))
        else:
            columns.append(numbers.rounded(column, 0, digits) if digits else _exact(column))
    headings = [re.sub(r"(?<=[a-z])_(?=[a-z])", " ", name) for name in frame.columns]
    return _parts(headings, columns, labels, caption, note, False)


def _label_columns(table: Any) -> int:
    return sheets.flat(sheets.as_frame(table).iloc[:_SAMPLE_ROWS, :0]).shape[1]


def _cropped(table: Any) -> tuple[pd.DataFrame, str]:
    whole = sheets.as_frame(table)
    rows = len(whole) if len(whole) <= _MOST_ROWS else _SAMPLE_ROWS
    columns = min(whole.shape[1], _MOST_CELLS // max(rows, 1))
    note = (
        f"Shown: {rows:,} of {len(whole):,} rows and {columns:,} of {whole.shape[1]:,} columns. "
        "The CSV file has all."
    )
    return sheets.flat(whole.iloc[:rows, :columns]), note * ((rows, columns) != whole.shape)


def _parts(
    headings: list[str], columns: list[list[str]], labels: int, caption: str, note: str, total: bool
) -> list[Grid]:
    """Return the columns in as many tables as the width needs, each with the labels."""
    numeric = [k >= labels and all(map(_NUMBER.fullmatch, c)) for k, c in enumerate(columns)]
    widths = []
    for heading, column, number in zip(headings, columns, numeric, strict=True):
        cell, word = max(map(len, column), default=0), max(map(len, re.split(r"[ \[]", heading)))
        widths.append(_GAP + max(cell if number else min(cell, _WRAP), min(word, _WRAP)))
    repeated = list(range(min(labels or 1, len(columns))))
    groups = [list(repeated)]
    for k in range(len(repeated), len(columns)):
        if groups[-1] != repeated and sum(widths[j] for j in (*groups[-1], k)) > _ROOM:
            groups.append(list(repeated))
        groups[-1].append(k)
    grids: list[Grid] = []
    for group in groups:
        rows = [list(row) for row in zip(*([headings[k], *columns[k]] for k in group), strict=True)]
        title, last = "Continued" if grids else caption, group is groups[-1]
        grids.append(Grid(rows or [[]], [numeric[k] for k in group], title, note * last, total))
    return grids


def _words(column: pd.Series) -> list[str]:
    def word(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, Real) and not isinstance(value, Integral):
            return numbers.about(float(value), 10)
        return "" if sheets.is_missing(value) else printable(value)

    return [word(value) for value in column]


def _exact(column: pd.Series) -> list[str]:
    """Return six digits of each number, with common decimals unless that would hide one."""
    sizes = column[column != 0].abs()
    if not sizes.min() >= _HIDDEN * max(sizes.max(), 1) or np.isinf(sizes).any():
        return [numbers.about(value, 6) for value in column]
    texts = figures(column.fillna(0))
    while all(re.search(r"\.\d*0$|\.$", text) and "e" not in text for text in texts):
        texts = [text[:-1] for text in texts]
    return [
        text.replace("-", "−") * known for text, known in zip(texts, column.notna(), strict=True)
    ]
