"""Finding the header among titles, notes and units, and collecting the rows below it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells
from sysrisk_cvx.tables.cells import Column, Notation
from sysrisk_cvx.tables.options import FileOptions
from sysrisk_cvx.tables.table import Table, require_size
from sysrisk_cvx.tables.text import Row

_HEAD_ROWS = 60
_CHUNK_CELLS = 50_000
_UNIT = re.compile(
    r"[(\[]?(in )?([A-Z]{3}|[$€£¥%])? ?('?000s?|[kmM]|mn|mm|bn|(thousand|million|billion)s?)?[)\]]?"
)
_FOOTNOTE = re.compile(r"```|[#*©]|(sources?|notes?|quelle)\b", re.I)
#: Digits that a float would not give back: leading zeros, and very long integers.
_CODE = re.compile(r"0\d+|\d{16,}")


def collect(rows: Iterator[Row], options: FileOptions, notation: Notation) -> Table:
    """Return the table in the rows of a text file or a sheet."""
    skipped = set(options.skip_rows)
    rows = (row for row in rows if row[0] not in skipped and any(map(cells.text, row[1])))
    head = list(itertools.islice(rows, _HEAD_ROWS + min(max(options.header_row or 0, 0), 10**6)))
    if not head:
        raise InputError("The file is empty. Export the table again.")
    require_size(len(head), max(len(row) for _, row in head))
    header, start = _locate(head, options.header_row)
    notes = [
        f"row {number} left out: {checks.show(' '.join(_filled(row)))}"
        for i, (number, row) in enumerate(head[:start])
        if i != header
    ]
    names = [] if header is None else [cells.text(cell) for cell in head[header][1]]
    width = max(len(row) for _, row in head[header or 0 :])
    body = _without_footnotes(itertools.chain(head[start:], rows), head[start:], notes)
    numbers, columns = _columns(body, width, notation)
    names += [""] * (width - len(names))
    used = [j for j in range(width) if names[j] or any(map(cells.text, columns[j]))]
    if header is None:
        notes.append("no header, so the columns are numbered from 0")
    if notation.decimal == ",":
        notes.append("numbers have a decimal comma")
    return Table(
        names=[str(k) if header is None else names[j] for k, j in enumerate(used)],
        columns=[columns[j] for j in used],
        row_numbers=numbers,
        column_numbers=np.array(used) + 1,
        notation=notation,
        named=header is not None,
        notes=notes,
    )


def _filled(row: list[Any]) -> list[str]:
    return [word for word in map(cells.text, row) if word]


def _is_units(row: list[Any]) -> bool:
    words = _filled(row)
    units = [word for word in words if _UNIT.fullmatch(word)]
    # Tickers look like currencies, but units repeat or stand in brackets.
    plain = len(set(units)) < len(units) or all(word[0] in "([" for word in units)
    return bool(units) and plain and len(set(words) - set(units)) <= 2 and not _has_data(row)


def _has_data(row: list[Any]) -> bool:
    words = _filled(row)
    return any(map(cells.is_number, words)) or (
        sum(cells.is_missing(word) or cells.is_amount(word) for word in words) >= len(words) / 2
    )


def _locate(head: list[Row], chosen: int | None) -> tuple[int | None, int]:
    """Return the places in `head` of the header, if there is one, and of the first data."""
    numbers = [number for number, _ in head]
    if chosen is not None and not chosen:
        return None, 0
    if chosen is not None and chosen not in numbers:
        raise InputError(f"header_row is {chosen}, but that row is empty. Rows count from 1.")
    header = _guess(head) if chosen is None else numbers.index(chosen)
    if header is None:
        return None, 0
    has_units = header + 2 < len(head) and _is_units(head[header + 1][1])
    if has_units:
        _require_one_unit(*head[header + 1])
    return header, header + 1 + has_units


def _require_one_unit(number: int, row: list[Any]) -> None:
    units = {word.strip("()[]") for word in _filled(row) if _UNIT.fullmatch(word)} - {"%", "in %"}
    if len(units) > 1:
        raise InputError(
            f"Row {number} gives the columns different units: {checks.listing(sorted(units))}. "
            f"Convert them to one, or if they are meant to differ, set skip_rows = [{number}]."
        )


def _guess(head: list[Row]) -> int | None:
    counts = [len(_filled(row)) for _, row in head]
    data = [_has_data(row[:200]) for _, row in head]
    usual = Counter([n for n, numeric in zip(counts, data, strict=True) if numeric] or counts)
    full = max(usual, key=lambda n: (usual[n] * n, n))
    # A header may lack the name of its first column, but a lone cell at the left is a title.
    wide = [
        i
        for i, n in enumerate(counts)
        if n >= full or (n == full - 1 and (n > 1 or not cells.text(head[i][1][0])))
    ]
    first = next((i for i in wide if data[i] and counts[i] >= full), None)
    if first is None:
        return wide[0]
    above = [i for i in wide if i < first and not data[i]]
    if len(above) > 1 and _is_units(head[above[-1]][1]):
        above.pop()
    while len(above) > 1 and _lacks_a_number(head[above[-1]][1], head[first][1]):
        above.pop()
    if not above:
        return _numeric_header(head, wide[0])
    last = above[-1]
    rivals = [
        i
        for i in above[:-1]
        if head[last][0] - head[i][0] == last - i  # no empty row sets it apart
        and len(set(_filled(head[i][1]))) >= len(set(_filled(head[last][1])))
    ]
    if rivals:
        raise InputError(
            f"Both row {head[rivals[0]][0]} and row {head[last][0]} "
            f"({checks.listing(_filled(head[last][1]), 4)}) could be the header. "
            "Set header_row, and list any row below it that holds no data in skip_rows."
        )
    return last


def _lacks_a_number(row: list[Any], data: list[Any]) -> bool:
    """Tell a row of labels whose figure is missing from a header, which may lack only its first."""
    pairs = itertools.zip_longest(row[1:], data[1:])
    return any(cells.is_missing(cell) and cells.is_number(under) for cell, under in pairs)


def _numeric_header(head: list[Row], first: int) -> int | None:
    """Decide whether a first row with numbers names the columns, as ``date,101,102`` does."""
    number, row = head[first]
    words = _filled(row)
    codes = [word for word in words if cells.is_number(word)]
    could = len(set(words)) == len(words) and all(word.isdigit() for word in codes)
    if could and first + 1 < len(head):
        below = head[first + 1][1]
        for cell, under in zip(map(cells.text, row), below, strict=False):
            datum = cells.is_amount(cell) or cells.is_date(cell) or cells.is_missing(cell)
            names_data = not datum and (cells.is_number(under) or cells.is_date(under))
            corner = cell == "" and bool(cells.text(under))
            if names_data or corner or cells.key(cell) in {"scenario", "bank", "institution"}:
                return first
        if len(words) > 2 and words == [str(k) for k in range(len(words))]:
            return first
    if first:
        raise InputError(
            f"Row {head[first - 1][0]} has names for {len(_filled(head[first - 1][1]))} columns, "
            f"but row {number} fills {len(words)}. Name every column, or check the delimiter. "
            f"If there is no header, set skip_rows = {[n for n, _ in head[:first]]}."
        )
    if could and len(head) > 1:
        raise InputError(
            f"Row {number} ({checks.listing(words, 4)}) could be a header or data. "
            f"Set header_row = {number} or header_row = false."
        )
    return None


def _without_footnotes(rows: Iterator[Row], head: list[Row], notes: list[str]) -> Iterator[Row]:
    """Leave out lone remarks below the last row of data."""
    several = bool(head) and len(_filled(head[0][1])) > 1
    held: list[Row] = []
    previous = 0
    for number, row in rows:
        if previous and not (len(row) > 1 and row[-1] and row[0]):
            words = _filled(row)
            apart = several and (bool(held) or number > previous + 1)
            lone = len(words) == 1 and not _has_data(words) and not cells.is_date(words[0])
            if lone and (apart or _FOOTNOTE.match(words[0])):
                held.append((number, row))
                continue
        if held:
            yield from held
            held.clear()
        previous = number
        yield number, row
    notes += [f"row {number} left out: {checks.show(_filled(row)[0])}" for number, row in held]


def _columns(rows: Iterator[Row], width: int, notation: Notation) -> tuple[Column, list[Column]]:
    """Turn rows into columns a chunk at a time, so that little is ever held as text."""
    numbers: list[Column] = []
    parts: list[list[Column]] = [[] for _ in range(width)]
    codes: list[bool] = []
    count = 0
    while chunk := list(itertools.islice(rows, max(_HEAD_ROWS, _CHUNK_CELLS // width))):
        count += len(chunk)
        require_size(count, width)
        numbers.append(np.array([number for number, _ in chunk]))
        grid = np.array([r if len(r) == width else _fit(n, r, width) for n, r in chunk], object)
        notation.learn(grid.flat)
        codes = codes or [
            any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in column[:_HEAD_ROWS])
            for column in grid.T
        ]
        for part, column, code in zip(parts, grid.T, codes, strict=True):
            part.append((column if code else notation.convert(column)).copy())
    if not numbers:
        raise InputError("The table has a header but no rows of data. Export it again.")
    parts.reverse()
    return np.concatenate(numbers), [np.concatenate(parts.pop()) for _ in range(width)]


def _fit(number: int, row: list[Any], width: int) -> list[Any]:
    if _filled(row[width:]):
        raise InputError(
            f"Row {number} has {len(row)} cells, where the table has {width}. "
            "Put a cell that contains the delimiter in quotes."
        )
    return row[:width] + [""] * (width - len(row))
