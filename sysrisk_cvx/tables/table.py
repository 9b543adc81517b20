"""The cells of a table, with the place in the file that each came from."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks, machine
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells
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

    def drop_rows(self, rows: Iterable[int]) -> None:
        """Leave out some rows."""
        unwanted = list(rows)
        if unwanted:
            self.row_numbers = np.delete(self.row_numbers, unwanted)
            for j, column in enumerate(self.columns):
                self.columns[j] = self.notation.convert(np.delete(column, unwanted))

    def lenient(self, column: int) -> Array:
        """Return a column as floats, with NaN where a cell is no number."""
        values = self.columns[column]
        if values.dtype.kind in "fiu":
            return values.astype(float, copy=False)
        return np.array([self.notation.number(cell) for cell in values.astype(object)], float)

    def numbers(self, column: int, gaps: bool = False) -> Array:
        """Return a column as finite floats, or as NaN in `gaps`; else name the cell at fault."""
        values = self.lenient(column)
        finite = np.isfinite(values)
        for row in np.flatnonzero(np.isnan(values)) if gaps else ():
            finite[row] = cells.is_missing(self.columns[column][row])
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
        if cells.is_missing(cell) or not np.isfinite(cells.parse(cell, mark or ".") or 0):
            kind = "infinite" if "inf" in word.lower() or cells.is_number(word) else "missing"
            return (
                f"The value in {where} is {kind}{f' ({word})' if word else ''}. "
                f"Fill in a finite number, or leave it out{skip}."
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
        return (
            f"{checks.show(word)} in {where} is not a number. Correct the cell, or leave it "
            f"out{skip}. If the whole column is no data, name it in index_column or ignore_columns."
        )
