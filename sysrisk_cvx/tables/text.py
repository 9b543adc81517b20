"""Rows from a text file, whatever its compression, encoding and delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells
from sysrisk_cvx.tables.options import FileOptions
from sysrisk_cvx.tables.table import require_size

#: The number of a row in its file, and its cells.
Row = tuple[int, list[Any]]

_SAMPLE_BYTES = 1 << 20
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1258), 932, 936, 949, 950, 850)), "mac_roman"]
# What other code pages turn into when read as cp1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÿœŠš€£¥§©®°±‘’“”„«»–—…\xa0]|£[a-zÀ-ÿ]|[a-z]Š|\ufffd"
)


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the encoding of the start of a file, and its text."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    if not encoding and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(f'encoding {encoding!r} is unknown. Use one like "cp1252".') from None
    try:
        return encoding or "utf-8", codecs.getincrementaldecoder(encoding or "utf-8")().decode(data)
    except UnicodeError as error:
        western = data.decode("cp1252", errors="replace")
        if encoding or _NOT_WESTERN.search(western) or re.search("[ÂÃ][\xa0-\xbf]", western):
            raise _undecodable(error) from None
        return "cp1252", western


class TextFile(NamedTuple):
    """A delimited file and how it was saved. A `declared` delimiter takes up the first row."""

    path: Path
    opener: Any
    encoding: str
    delimiter: str
    declared: bool

    def open(self) -> TextIO:
        """Open the file as text."""
        return self.opener.open(self.path, "rt", encoding=self.encoding, newline="")

    def rows(self) -> Generator[Row, None, None]:
        """Yield the rows as they are read."""
        with self.open() as file:
            yield from itertools.islice(_split(file, self.delimiter), self.declared, None)

    def notation(self, options: FileOptions) -> cells.Notation:
        """Return what is known of the numbers before any is read."""
        return cells.Notation(options.decimal, self.delimiter == ",")


def sniffed(path: Path, options: FileOptions, notes: list[str]) -> TextFile:
    """Return a file with the compression, encoding and delimiter that its start shows."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((kind for mark, kind in _COMPRESSIONS.items() if start.startswith(mark)), io)
    with opener.open(path, "rb") as file:
        data = file.read(_SAMPLE_BYTES)
    encoding, sample = decode(data, options.encoding)
    if "\0" in sample:
        raise InputError("This is not a table in CSV, TSV, xlsx, Parquet or npy. Save it as one.")
    if not encoding.startswith("utf-8"):
        notes.append(f"text decoded as {encoding}")
    lines = sample.splitlines()
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', sample)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines[:60]))
    delimiter = {"tab": "\t", r"\t": "\t"}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'delimiter must be one character, like ";", not {delimiter!r}.')
    if opener is io and len(lines) > 2:
        width = lines[-2].count(delimiter) + 1 if delimiter != " " else len(lines[-2].split())
        require_size(len(lines) * path.stat().st_size / len(data), width)
    return TextFile(path, opener, encoding, delimiter, bool(declared))


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # An unclosed quote would swallow the rows below it.
            if reader.line_num > number and any(_holds_rows(cell, row, delimiter) for cell in row):
                raise csv.Error("a quote is not closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {number} is malformed: {error}. Check its quotes.") from None
    except UnicodeError as error:
        raise _undecodable(error) from None


def _holds_rows(cell: str, row: list[str], delimiter: str) -> bool:
    return any(
        line.count(delimiter) >= max(1, len(row) - 1)
        and any(map(cells.is_number, line.split(delimiter)))
        for line in cell.splitlines()[1:]
    )


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that sets the most numbers apart. A comma may be a decimal mark."""
    lines = [line[:2000] for line in lines if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=delimiter)) for line in lines]
        split = [row for row in rows if len(row) > 1]
        return sum(cells.is_number(cell) for row in split for cell in row), len(split)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    for delimiter in "\t;|":  # on every line it beats commas, which may only group digits
        if scores[delimiter][0] and scores[delimiter][1] == len(lines) > scores[","][1]:
            return delimiter
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] or scores[best][1] > len(lines) / 2:
        return best
    widths = {len(line.split()) for line in lines}
    spaced = len(widths) == 1 and widths != {1} and not any(map(cells.is_number, lines))
    return " " if spaced else ","


def _undecodable(error: UnicodeError) -> InputError:
    import charset_normalizer

    data, start = getattr(error, "object", b""), getattr(error, "start", 0)
    words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data[:_SAMPLE_BYTES]))
    guess = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "cp1252"
    shown = data[max(0, start - 10) : start + 20].decode(encoding, errors="replace")
    return InputError(
        f"The text is in an encoding that the file does not state. If {shown!r} reads right, set "
        f'encoding = "{encoding}". Otherwise name another encoding, or save the file as UTF-8.'
    )
