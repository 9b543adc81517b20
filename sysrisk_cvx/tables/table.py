"""The cells of a table, with the place in the file that each came from."""

import inspect
import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks, machine
from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.errors import InputError, SysRiskWarning
from sysrisk_cvx.tables import cells, codes
from sysrisk_cvx.tables.cells import Column, Notation

MOST_CELLS = 2_000_000_000
MOST_COLUMNS = 200_000
_BYTES_A_CELL = 16  # a float, and its copy in the scenarios


def require_size(rows: float, columns: int) -> None:
    """Refuse a table beyond the stated limits or beyond the memory at hand."""
    size = f"The table has about {rows:,.0f} rows and {columns:,} columns"
    if rows * columns > MOST_CELLS or columns > MOST_COLUMNS:
        raise InputError(
            f"{size}. The limits are {MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns. "
            "Use a sample of the scenarios."
        )
    needed = rows * columns * _BYTES_A_CELL
    if needed > (memory := machine.available_memory()):
        raise InputError(
            f"{size}. Reading it takes {needed / 1e9:.1f} GB, and this process may use "
            f"{memory / 1e9:.1f} GB. Use a sample of the scenarios, or PartitionedScenarios."
        )


def written(value: Any) -> str:
    """Return the value of an option as it is typed, in Python and in a problem file alike."""
    return json.dumps(value, ensure_ascii=False)


def caution(message: str) -> None:
    """Warn at the line of the user's program that led here."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sysrisk_cvx."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, SysRiskWarning, stacklevel=depth)


@dataclass
class Table:
    """Columns of cells under their names. A column of numbers has a numeric type."""

    names: list[str]
    columns: list[Column]
    #: The number in the file of each row and each column, counted from 1.
    row_numbers: Column
    column_numbers: Column
    notation: Notation = field(default_factory=Notation)
    #: False if the file has no header, so that the names are just 0, 1, ...
    named: bool = True
    transposed: bool = False
    #: How many of the first columns the file itself marks as row labels.
    index_levels: int = 0
    #: What was inferred or left out, in words for the user.
    notes: list[str] = field(default_factory=list)
    #: What the user is warned of once the table is read.
    cautions: list[str] = field(default_factory=list)
    #: The further rows of a header of several, by their names.
    levels: dict[str, list[str]] = field(default_factory=dict)
    #: The names of columns that sort the rows into groups, and so are never data by default.
    groupings: set[str] = field(default_factory=set)
    #: Whether the last column has no name, and the names may belong further to the right.
    overhang: bool = False
    #: Numbers that a long table has once for each scenario, beside its three columns.
    aside: dict[str, Array] = field(default_factory=dict)
    #: The numbers and words that stand for a gap; None if the user has not said.
    missing: list[float | str] | None = None
    #: Columns of cells, each with its numbers, so that none is parsed twice.
    _parsed: dict[int, tuple[Column, Array]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def column_name(self, column: int) -> str:
        """Return how a message refers to a column."""
        name = self.names[column] if self.named else ""
        word = "row" if self.transposed else "column"
        return f"{word} {checks.show(name) if name else self.column_numbers[column]}"

    def row_name(self, row: int) -> str:
        """Return how a message refers to a row."""
        return f"{'column' if self.transposed else 'row'} {self.row_numbers[row]}"

    def where(self, row: int, column: int) -> str:
        """Return how a message refers to a cell."""
        return f"{self.row_name(row)}, {self.column_name(column)}"

    def matches(self, name: Any) -> list[int]:
        """Return the columns of this name, or failing that, of this name in another letter case."""
        wanted = cells.text(name)
        exact = [j for j, own in enumerate(self.names) if own == wanted]
        return exact or [j for j, own in enumerate(self.names) if own.lower() == wanted.lower()]

    def find(self, name: Any, option: str) -> int:
        """Return the one column that an option names."""
        found = self.matches(name)
        if len(found) > 1:
            raise InputError(f"{option}: {len(found)} columns are called {name!r}. Rename one.")
        if not found:
            raise InputError(
                f"{option} names {checks.show(name)}, which is not a column. "
                + checks.suggestion(name, self.names)
            )
        return found[0]

    def leave_out(self, note: str, remedy: str) -> None:
        """Note that numbers are left out which no option named, and warn of it."""
        self.notes.append(note)
        self.cautions.append(f"{note}. {remedy}")

    def drop_rows(self, rows: Iterable[int]) -> None:
        """Leave out some rows."""
        unwanted = list(rows)
        if unwanted:
            self.row_numbers = np.delete(self.row_numbers, unwanted)
            for j, column in enumerate(self.columns):
                self.columns[j] = self.notation.convert(np.delete(column, unwanted))

    @property
    def gap_codes(self) -> list[float]:
        """The numbers that stand for a gap."""
        found = (cells.parse(code, self.notation.decimal or ".") for code in self.missing or ())
        return [code for code in found if code is not None]

    def lenient(self, column: int) -> Array:
        """Return a column as floats, with NaN where a cell is no number or stands for a gap."""
        values = self._floats(column)
        if self.gap_codes:
            return np.where(codes.marks(values, self.gap_codes), np.nan, values)
        return values

    def _floats(self, column: int) -> Array:
        values = self.columns[column]
        if values.dtype.kind in "fiu":
            return values.astype(float, copy=False)
        if values.dtype.kind == "M":
            return np.full(len(values), np.nan)
        if self._parsed.get(column, (None,))[0] is not values:
            parsed = np.fromiter(map(self.notation.number, values), float, len(values))
            self._parsed[column] = values, parsed
        return self._parsed[column][1]

    def gaps(self, column: int) -> Mask:
        """Return which cells of a column are empty, or say that there is no value."""
        values = self._floats(column)
        gaps = codes.marks(values, self.gap_codes)
        words = {cells.text(code) for code in self.missing or ()}
        for row in np.flatnonzero(np.isnan(values)):
            word = cells.text(self.columns[column][row])
            gaps[row] = word in words or (word != cells.UNSAVED and cells.is_missing(word))
        return gaps

    def numbers(self, column: int, gaps: bool = False) -> Array:
        """Return a column as finite floats, or as NaN in `gaps`; else name the cell at fault."""
        values = self.lenient(column)
        finite = np.isfinite(values)
        if not finite.all():
            if gaps:
                finite |= self.gaps(column)
            if not finite.all():
                raise InputError(self._fault(int(np.argmin(finite)), column))
        if len(self.notation.currencies) > 1:
            raise InputError(
                f"The cells mix the currencies {checks.listing(sorted(self.notation.currencies))}. "
                "Convert them to one."
            )
        return values

    def _fault(self, row: int, column: int) -> str:
        cell, where = self.columns[column][row], self.where(row, column)
        word, mark = cells.text(cell), self.notation.decimal
        skip = "" if self.transposed else f" with skip_rows = [{self.row_numbers[row]}]"
        if word == cells.UNSAVED:
            return (
                f"The formula in {where} was saved without its value. Open the workbook in a "
                "spreadsheet program, let it calculate, and save it again."
            )
        shown = f" ({word})" if word else ""
        overflows = not np.isfinite(cells.parse(word, mark or ".") or 0)
        if overflows or (cells.is_missing(word) and "inf" in word.lower()):
            return (
                f"The value in {where} is infinite{shown}. "
                f"Fill in a finite number, or leave it out{skip}."
            )
        if (gaps := self.gaps(column))[row]:
            more = f", as are {gaps.sum() - 1:,} more of its cells" if gaps.sum() > 1 else ""
            return (
                f"The value in {where} is missing{shown}{more}. Set complete_rows = true to keep "
                f"only rows without gaps. Or fill it in, leave it out{skip}, or name the column "
                "in ignore_columns."
            )
        if not mark and None not in (cells.parse(cell, "."), cells.parse(cell, ",")):
            return (
                f"{word!r} in {where} could be {cells.parse(cell, '.'):g} or "
                f'{cells.parse(cell, ","):g}. Set decimal = "." or decimal = "," to say which.'
            )
        if cells.is_number(cell):
            return (
                f"{word!r} in {where} does not fit the decimal mark {mark or '.'!r}. "
                "Correct the cell, or set decimal to the other mark."
            )
        repeats = sum(cells.text(other) == word for other in self.columns[column]) > 1
        code = f"If it marks a gap, set missing = {written([*(self.missing or ()), word])}. "
        return (
            f"{checks.show(word)} in {where} is not a number. {code if repeats else ''}"
            f"Correct the cell, or leave it out{skip}. "
            "If the whole column is no data, name it in index_column or ignore_columns."
        )
