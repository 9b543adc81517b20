"""The file formats. Each is known by its first bytes, whatever the file is called."""

import errno
import itertools
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks, files
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells, plain
from sysrisk_cvx.tables.cells import Notation
from sysrisk_cvx.tables.header import collect
from sysrisk_cvx.tables.options import FileOptions
from sysrisk_cvx.tables.table import Table, require_size
from sysrisk_cvx.tables.text import sniffed

MOST_WORKBOOK_BYTES = 4_000_000_000


def is_table_name(name: str) -> bool:
    """Return whether a word ends like the name of a file with a table."""
    return bool(re.search(r".\.(csv|tsv|xlsx?|parquet|npy)(\.(gz|bz2|xz))?$", name, re.I))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Give every failure to read a file as an `InputError` that starts with its name."""
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", str(path)):
        raise InputError(f"{str(path)!r} cannot be the name of a file. Check the path.")
    try:
        with np.errstate(over="ignore"):  # a sum that overflows is no total and no probability
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"{path}: the file does not fit in the memory that this process may use. "
            "Use a sample of the scenarios, or PartitionedScenarios."
        ) from None
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*") if other.is_file()]
        hint = checks.suggestion(path.name, others)
        hint = hint if hint.startswith("Did") else "Check the path."
        raise InputError(f"{path}: there is no such file. {hint}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read: {reason}.") from None


def open_table(path: Path, options: FileOptions) -> Table:
    """Return the cells of a file."""
    if path.exists() and not path.is_file():
        raise InputError("This is a folder or a pipe. Name a file.")
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel workbook. Save it as a plain xlsx.")
    formats = {b"PK\x03\x04": _workbook, b"PAR1\x15": _parquet, b"\x93NUMPY": _npy}
    reader = next((read for mark, read in formats.items() if start.startswith(mark)), _delimited)
    if options.sheet is not None and reader is not _workbook:
        raise InputError("sheet is set, but this is not a workbook. Leave the option out.")
    return reader(path, options)


def _delimited(path: Path, options: FileOptions) -> Table:
    notes: list[str] = []
    text = sniffed(path, options, notes)
    with closing(text.rows()) as rows:
        head = list(itertools.islice(rows, plain.SAMPLE_ROWS))
        table = plain.read(text, head, options) if len(head) == plain.SAMPLE_ROWS else None
        table = table or collect(itertools.chain(head, rows), options, text.notation(options))
    table.notes[:0] = notes
    return table


def _workbook(path: Path, options: FileOptions) -> Table:
    openpyxl = files.optional("openpyxl", "excel", "Reading a workbook")
    with _damage("xlsx workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, not values
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        if size > MOST_WORKBOOK_BYTES:
            raise InputError(
                f"The workbook unpacks to {size:,} bytes, and the limit is "
                f"{MOST_WORKBOOK_BYTES:,}. Save the table as Parquet or CSV."
            )
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheet = _sheet(book, options.sheet)
            rows = ((n, list(row)) for n, row in enumerate(sheet.values, start=1))
            table = collect(rows, options, Notation(options.decimal))
    table.notes.insert(0, f"sheet {sheet.title!r}")
    return table


def _sheet(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    if name is not None:
        if name not in sheets:
            raise InputError(f"There is no sheet {name!r}. {checks.suggestion(name, sheets)}")
        return sheets[name]
    filled = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible"
        and any(cell is not None for row in sheet.values for cell in row)
    ]
    filled = [title for title in filled if _has_figures(sheets[title])] or filled
    if len(filled) > 1:
        raise InputError(
            f'The workbook has the sheets {checks.listing(filled)}. Choose one: sheet = "..."'
        )
    return sheets[filled[0]] if filled else book.worksheets[0]


def _has_figures(sheet: Any) -> bool:
    """Tell a table from a page of remarks, on which a lone number may stand."""
    rows = (row for row in sheet.values if any(map(cells.is_number, row)))
    return sum(cells.is_number(cell) for row in itertools.islice(rows, 2) for cell in row) > 1


def _parquet(path: Path, options: FileOptions) -> Table:
    parquet = files.optional("pyarrow.parquet", "parquet", "Reading Parquet")
    with _damage("Parquet file"), parquet.ParquetFile(path) as file:
        require_size(file.metadata.num_rows, file.metadata.num_columns)
        schema = file.schema_arrow
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        names, columns = [], []
        for index in stored:  # pandas keeps a range as its ends, and any other index as a column
            if isinstance(index, dict):
                span = np.arange(index["start"], index["stop"], index["step"])
                if len(span) == file.metadata.num_rows and (index["start"] or index["step"] != 1):
                    names.append("")
                    columns.append(span)
        levels = len(names) + sum(name in stored for name in schema.names)
        for name in sorted(schema.names, key=lambda name: name not in stored):
            column = file.read([name]).column(0)
            if str(column.type).startswith("decimal"):
                column = column.cast("float64")
            names.append("" if name in stored and name.startswith("__index") else name.strip())
            columns.append(column.to_pandas().to_numpy(copy=True))  # Arrow can reuse its buffer
    table = _typed(names, columns, options, named=True)
    table.index_levels = levels
    return table


def _npy(path: Path, options: FileOptions) -> Table:
    with _damage("npy file of numbers"):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    fields = values.dtype.names
    if not values.size or values.ndim not in ((1,) if fields else (1, 2)):
        raise InputError(f"The array has the shape {values.shape}. Save a table of two dimensions.")
    require_size(len(values), len(fields) if fields else values.size // len(values))
    values = np.asarray(values)
    if fields:
        return _typed(list(fields), [values[name] for name in fields], options, named=True)
    columns = list(values.reshape(len(values), -1).T)
    return _typed([str(j) for j in range(len(columns))], columns, options, named=False)


def _typed(names: list[str], columns: list[Any], options: FileOptions, named: bool) -> Table:
    if not columns or not len(columns[0]):
        raise InputError("The table has no rows of data. Export it again.")
    notation = Notation(options.decimal)
    columns = [c if c.dtype.kind in "fiuM" else c.astype(object) for c in columns]
    notation.learn(cell for column in columns if column.dtype == object for cell in column[:1000])
    rows = np.arange(1, len(columns[0]) + 1)
    table = Table(names, columns, rows, np.arange(1, len(names) + 1), notation, named)
    table.drop_rows(n - 1 for n in options.skip_rows if 0 < n <= len(rows))
    return table


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, for which each has errors of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError from None
        raise InputError(f"This is not a readable {kind} ({error}). Save it again.") from None
