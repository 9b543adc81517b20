"""Numbers, dates and labels, as people write them in a cell."""

import contextlib
import datetime as dt
import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysrisk_cvx.errors import InputError

Column = NDArray[Any]

#: Stands for a formula of a workbook that was saved without its value.
UNSAVED = "#UNSAVED!"

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SIGNS = {**dict.fromkeys(map(ord, "−–‒‐‑"), "-"), ord("’"): "'"}
_CURRENCY = re.compile("[$€£¥₹]")
_MAGNITUDE = {
    mark: re.compile(
        # Groups of three, or of two before the last as in India; then decimals and an exponent.
        rf"(?:[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:(?:\d{{3}}(?P=gap))*|(?:\d\d(?P=gap))+)\d{{3}}"
        rf"|\d+|(?=[{mark}]\d))(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(
    r"|[-–—?.]+|n[./]?a\.?|nan|null|none|<na>|missing|[-+]?inf(inity)?|#.*[!?]|#n/a.*|#nv|##+",
    re.I,
)
_AMOUNT = re.compile(
    r"[-−+(<>~≈]*([A-Z]{3} |[A-Z]{0,2}[$€£¥] ?)?[-−]?\d[\d.,' ]*\)? ?([^\W\d]{0,8}|[*%$€£¥]+)\)?"
    r"|[-−+]?\d[\d_.,]*|\D*\d+[.,]\d+\D*"
)
_CACHED_NAMES = 4096  # each name of a header is put many questions
_WORD = re.compile(r"[^\W_]+|#")
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_OFFSET = re.compile(r"(?<=:\d\d)(?:\.\d+)? ?(Z|[-+]\d\d:?\d\d)$", re.MULTILINE)
_DIGITS_ALIKE = str.maketrans("0123456789", "1" * 10)
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b.*|[A-Za-z]{3,9} \d\d?, \d{4}")
_DATE_FORMATS = (
    *(f"%d{gap}%m{gap}%Y" for gap in "/.-"),
    *(f"%m{gap}%d{gap}%Y" for gap in "/-"),
    *("%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "ISO8601"),
)


def text(cell: Any) -> str:
    """Return a cell as the user sees it, without the spaces around it."""
    if isinstance(cell, str):
        if cell.isascii():
            return cell.strip(" \t\r\n\x1a")
        visible = cell.translate(_INVISIBLE).replace("\xa0", " ")
        return unicodedata.normalize("NFC", visible).strip()
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, dt.date | np.datetime64):
        return str(pd.Timestamp(cell)).removesuffix(" 00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def key(cell: Any) -> str:
    """Return the words of a name in lower case, without accents or punctuation."""
    return _key(text(cell))


@functools.lru_cache(maxsize=_CACHED_NAMES)
def _key(plain: str) -> str:
    if not plain.isascii():
        letters = unicodedata.normalize("NFKD", plain)
        plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(_WORD.findall(plain.casefold()))


def parse(cell: Any, decimal: str) -> float | None:
    """Return the number in a cell, given the decimal mark; None if it holds none."""
    if not isinstance(cell, str):
        number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64)
        return float(cell) if number else None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    body = unicodedata.normalize("NFKC", text(cell)).translate(_SIGNS)
    body = _CURRENCY.sub("", body, count=1).strip()
    percent = "%" in body and body.rstrip(") ").endswith("%")
    body = body.replace("%", "", percent).strip()
    sign = ""
    if body.startswith("(") and body.endswith(")"):
        sign, body = "-", body[1:-1]
    elif body.startswith(("-", "+")):
        sign, body = body[0], body[1:]
    elif body.endswith("-"):
        sign, body = "-", body[:-1]
    match = _MAGNITUDE[decimal].fullmatch(body.strip())
    if not match:
        return None
    digits = match[0].replace(match["gap"] or " ", "").replace(",", ".")
    return float(sign + digits) / (100 if percent else 1)


def is_number(cell: Any) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: Any) -> bool:
    """Return whether a cell is empty or marks the lack of a number, like ``n/a`` or ``#REF!``."""
    return bool(_MISSING.fullmatch(text(cell)))


def is_date(cell: Any) -> bool:
    """Return whether a cell is written like a date."""
    return bool(_DATE.fullmatch(text(cell))) and not is_number(cell)


def is_amount(cell: Any) -> bool:
    """Return whether a cell is meant as a number, even one like ``12 USD`` that is not read."""
    word = text(cell)
    return is_number(cell) or (bool(_AMOUNT.fullmatch(word)) and not is_date(word))


def shapes(column: Column) -> Counter[str]:
    """Count the texts of a column with all digits alike, so that a million dates are one shape."""
    try:
        joined = "\0".join(column)
    except TypeError:  # not all cells are text
        joined = "\0".join("1" if isinstance(c, float) and c == c else text(c) for c in column)
    return Counter(joined.translate(_DIGITS_ALIKE).split("\0"))


@dataclass
class Notation:
    """How one file writes its numbers. The decimal mark is None until a cell gives it away."""

    decimal: str | None = None
    comma_separated: bool = False
    currencies: set[str] = field(default_factory=set)

    def learn(self, cells: Iterable[Any]) -> None:
        """Settle the decimal mark by the cells that can be read in only one way."""
        if self.decimal:
            return
        votes: Counter[str] = Counter()
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell or not cell.isascii()):
                marks = [mark for mark in ".," if parse(cell, mark) is not None]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and self.comma_separated and "." in cell:
                    votes["."] += 1
                if votes.total() >= 500:
                    break
        self.decimal = votes.most_common(1)[0][0] if votes else None

    def number(self, cell: Any) -> float:
        """Return the number in a cell; NaN if there is none, or if it depends on the mark."""
        value = parse(cell, self.decimal or ".")
        if value is None or (not self.decimal and value != parse(cell, ",")):
            return math.nan
        if isinstance(cell, str):
            self.currencies.update(_CURRENCY.findall(cell))
        return value

    def convert(self, column: Column) -> Column:
        """Return a column as floats if it holds only finite numbers, and unchanged otherwise."""
        if column.dtype != object:
            return column
        with contextlib.suppress(TypeError, ValueError):  # plain numbers need no parsing of ours
            joined = "\0".join(column)
            if "_" not in joined and (self.decimal == "." or "." not in joined):
                plain = joined.replace(",", ".").split("\0") if self.decimal == "," else column
                values = np.fromiter(map(float, plain), float, len(column))
                return values if np.isfinite(values).all() else column
        values = np.empty(len(column))
        for row, cell in enumerate(column):
            values[row] = self.number(cell)
            if not math.isfinite(values[row]):
                return column
        return values


def labels(column: Iterable[Any], date_format: str | None = None) -> pd.Index:
    """Return cells as integers if all are such, as dates if they have one reading, else as text."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiuM" and not date_format:
        if column.dtype.kind == "M":
            return pd.DatetimeIndex(column)
        if whole(column):
            return pd.Index(column.astype(np.int64))
    column = list(column)
    if isinstance(column[0], pd.Timestamp) and column[0].tz:  # text would lose the zone
        with contextlib.suppress(TypeError, ValueError):
            return pd.DatetimeIndex(column)
    words = [text(cell) for cell in column]
    # One index has one zone, so offsets that change with the season become UTC.
    utc = bool(_OFFSET.search(words[0])) and len(set(_OFFSET.findall("\n".join(words)))) > 1
    if date_format:
        try:
            return pd.to_datetime(words, format=date_format, utc=utc)
        except (ValueError, re.error) as error:
            reason = re.split(r"\. (You might|Pass utc)", str(error))[0]
            raise InputError(f"date_format does not fit the row labels: {reason}.") from None
    if all(map(_INTEGER.fullmatch, words)):
        return pd.Index([int(word) for word in words])
    readings = []
    if is_date(words[0]) and all(words):
        for form in _DATE_FORMATS:
            with contextlib.suppress(ValueError):
                pd.to_datetime(words[:1], format=form)
                readings.append(pd.to_datetime(words, format=form, utc=utc))
    if readings and all(reading.equals(readings[0]) for reading in readings):
        return readings[0]
    return pd.Index(words)


def whole(values: Column) -> bool:
    """Return whether a column holds only integers."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    return all(
        bool(((part == np.floor(part)) & (np.abs(part) < 2**53)).all())
        for part in (values[:100], values)
    )
