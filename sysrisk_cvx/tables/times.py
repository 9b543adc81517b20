"""Numbers and labels as points in time, in all the ways in which they can be read as such."""

import contextlib
import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Mask
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells

FIRST_YEAR, _LAST_YEAR = 1900, 2100
_FIELDS = {
    "Y": (FIRST_YEAR, _LAST_YEAR),
    "m": (1, 12),
    "d": (1, 31),
    "H": (0, 23),
    "M": (0, 59),
    "S": (0, 59),
}
#: Dates that are written as digits. Few other numbers are valid as such.
CALENDARS = ("Ym", "Ymd", "YmdH", "YmdHM", "YmdHMS", "dmY", "mdY")
#: Unix times by their unit, from 1980 to 2040. These and the next are known only by their range.
UNIX = {unit: (3.1e8 * 1e3**k, 2.2e9 * 1e3**k) for k, unit in enumerate(("s", "ms", "us", "ns"))}
#: Years, and a spreadsheet's days from 1954 to 2064.
_RANGES = {"Y": _FIELDS["Y"], "serial": (20_000, 60_000), **UNIX}
_SERIAL_ORIGIN = "1899-12-30"

_FORMATS = (
    *(f"{day}-{year}" for day in ("%d-%m", "%m-%d", "%d-%b") for year in ("%Y", "%y")),
    *("%m-%Y", "%b-%y", "%b-%Y", "%B-%y", "%B-%Y"),
)
_CLOCKS = ("", "-%H:%M", "-%H:%M:%S")
_YEAR = r"\b(?:19|20)\d\d\b"  # without one, a loose reading would find dates in any label
#: Parts of a year like 2024Q3, Q3-24 and 3Q24.
_PARTS = (
    r"(?P<year>\d{4})-?(?P<kind>[HQMW])(?P<part>\d\d?)",
    r"(?P<kind>[HQMW])(?P<part>\d\d?)-(?P<year>\d{4}|\d\d)",
    r"(?P<part>\d)(?P<kind>[HQ])-?(?P<year>\d{4}|\d\d)",
)
_MONTHS_A_PART = {"H": 6, "Q": 3, "M": 1, "W": 0}


def forms(values: Array) -> tuple[str, ...]:
    """Return the forms of time in which all these whole numbers are valid, the likeliest first."""
    low, high = values.min(), values.max()
    if low < FIRST_YEAR:
        return ()
    ends = np.array([low, high])
    dates = [form for form in CALENDARS if _fits(ends, form) and _fits(values, form)]
    return (*dates, *(form for form, (a, b) in _RANGES.items() if a <= low and high <= b))


def _fits(values: Array, form: str) -> bool:
    fields = _fields(values, form)
    return all(_FIELDS[k][0] <= v.min() and v.max() <= _FIELDS[k][1] for k, v in fields.items())


def _fields(values: Array, form: str) -> dict[str, Array]:
    """Split numbers into year, month and so on. The first field takes all leading digits."""
    fields = {}
    for letter in form[:0:-1]:
        values, fields[letter] = np.divmod(values, 10_000 if letter == "Y" else 100)
    return fields | {form[0]: values}


def _from_numbers(values: Array, form: str) -> pd.DatetimeIndex:
    if form in UNIX:
        return pd.to_datetime(values, unit=form)
    if form == "serial":
        return pd.to_datetime(values, unit="D", origin=_SERIAL_ORIGIN)
    units = dict(zip("YmdHMS", ("year", "month", "day", "hour", "minute", "second"), strict=True))
    fields = {units[letter]: field for letter, field in _fields(values, form).items()}
    frame = pd.DataFrame({"month": 1, "day": 1} | fields).astype(int)
    return pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))


def numbers(index: pd.Index) -> Array | None:
    """Return labels as numbers if all are such, even if they are held as text."""
    if isinstance(index, pd.MultiIndex | pd.PeriodIndex) or index.dtype.kind in "mM":
        return None
    with contextlib.suppress(TypeError, ValueError):
        return np.asarray(index, dtype=float)
    return None


def readings(index: pd.Index) -> list[pd.DatetimeIndex]:
    """Return each way to read all labels as times: none, one, or as for 01/02/2024 several."""
    if isinstance(index, pd.DatetimeIndex):
        return [index]
    if isinstance(index, pd.PeriodIndex):
        return [index.to_timestamp()]
    if isinstance(index, pd.MultiIndex) or index.empty:
        return []
    if (values := numbers(index)) is not None:
        fitting = forms(values) if np.isfinite(values).all() else ()
        likely = [form for form in fitting if form in CALENDARS] or fitting
        found = [_from_numbers(values, form) for form in likely]
    else:
        found = _from_words(pd.Index([cells.text(label) for label in index]))
    return [times for times in found if not times.hasnans]


def _from_words(words: pd.Index) -> list[pd.DatetimeIndex]:
    dashed = words.str.replace(r"[/. ]", "-", regex=True)
    for pattern in _PARTS:
        if dashed.str.fullmatch(pattern, case=False).all():
            return [_from_parts(dashed.str.upper().str.extract(f"^{pattern}$"))]
    year_first = () if "." in words[0] else ("%y-%m-%d",)  # nobody writes 24.01.31
    dates = [day + clock for day in (*_FORMATS, *year_first) for clock in _CLOCKS]
    found = []
    for spelling, form in ((words, "ISO8601"), *((dashed, form) for form in dates)):
        with contextlib.suppress(ValueError):
            pd.to_datetime(spelling[:1], format=form)  # most forms fail at once
            found.append(pd.to_datetime(spelling, format=form, utc=True))  # offsets may differ
    if not found and words.str.contains(_YEAR).all():
        for first in (False, True):
            with contextlib.suppress(ValueError, OverflowError):
                found.append(pd.to_datetime(words, dayfirst=first, format="mixed", utc=True))
    return found


def _from_parts(parts: pd.DataFrame) -> pd.DatetimeIndex:
    form = "%y" if len(parts["year"][0]) == 2 else "%Y"
    years = pd.to_datetime(parts["year"], format=form, errors="coerce")
    before = parts["part"].astype(int) - 1
    months = before * parts["kind"].map(_MONTHS_A_PART)
    starts = pd.DataFrame({"year": years.dt.year, "month": months + 1, "day": 1})
    weeks = pd.to_timedelta(7 * before * (parts["kind"] == "W"), unit="D")
    return pd.DatetimeIndex(pd.to_datetime(starts, errors="coerce") + weeks)


def between(index: pd.Index, start: Any, end: Any) -> Mask:
    """Return which labels lie from `start` to `end`. A year, month or day counts whole."""
    bounds = [bound for bound in (start, end) if bound is not None]
    values = numbers(index)
    if values is not None and all(_is_on_scale(bound, values) for bound in bounds):
        least = -np.inf if start is None else start
        most = np.inf if end is None else end
        masks = [(values >= least) & (values <= most)]
    else:
        masks = [_within(times, start, end) for times in readings(index)]
    if not masks or any(not np.array_equal(mask, masks[0]) for mask in masks):
        raise InputError(
            f"start and end cannot be compared with row labels like {checks.listing(index[:2])}. "
            "Name the column of dates in index_column, with a date_format if they stay text."
        )
    if not masks[0].any():
        raise InputError(
            f"No row lies between start {checks.show(start)} and end {checks.show(end)}: labels "
            f"run from {cells.text(index[0])} to {cells.text(index[-1])}. Widen the range."
        )
    return masks[0]


def _is_on_scale(bound: Any, values: Array) -> bool:
    """Tell a number like the labels from a time, such as 2024 beside labels like 20240131."""
    if isinstance(bound, bool) or not isinstance(bound, int | float | np.number):
        return False
    theirs = forms(values) if np.isfinite(values).all() else ()
    own = forms(np.array([float(bound)]))
    return not theirs or not own or theirs[0] in own


def _within(times: pd.DatetimeIndex, start: Any, end: Any) -> Mask:
    if times.hasnans:
        raise InputError("start and end need a time for each row, and one has none. Fill it in.")
    clock, inside = times.tz_localize(None), np.ones(len(times), dtype=bool)
    if start is not None:
        inside &= clock >= _span(start, "start", times.tz)[0]
    if end is not None:
        inside &= clock <= _span(end, "end", times.tz)[1]
    return inside


def _span(bound: Any, name: str, zone: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and last moment of a bound, on the clock of the labels."""
    word = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", str(bound))
    with contextlib.suppress(ValueError, OverflowError):
        if re.match(r"\d{4}", word):  # the year comes first, so day and month are not in doubt
            if isinstance(bound, dt.datetime) or ":" in word:
                moment = pd.Timestamp(word)
                moment = moment.tz_convert(zone).tz_localize(None) if moment.tz else moment
                return moment, moment
            period = pd.Period(word)
            return period.start_time, period.end_time
    raise InputError(
        f'{name} is {checks.show(bound)}. Write a time like "2008", "2008-09" or "2008-09-15".'
    )
