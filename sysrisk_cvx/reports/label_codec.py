"""Labels as JSON data, and back with their types. Files hold these tags, so none may change."""

import contextlib
import datetime as dt
import decimal
import fractions
import math
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class _Codec(NamedTuple):
    kind: Any
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Return an index as JSON data."""
    if isinstance(index, pd.MultiIndex):
        return {"levels": [encode_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    record: dict[str, Any] = {"name": encode(index.name)}
    if isinstance(index, pd.RangeIndex):
        return record | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        record |= {"categories": encode_index(index.categories), "ordered": bool(index.ordered)}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        record |= {"unit": index.unit, "frequency": index.freqstr}
    elif index.dtype == object or index.dtype.kind in "iuf":
        record["dtype"] = str(index.dtype)
    return record | {"values": [encode(label) for label in index]}


def decode_index(record: dict[str, Any]) -> pd.Index:
    """Return the index that `encode_index` described."""
    if "levels" in record:
        return pd.MultiIndex.from_arrays([decode_index(level) for level in record["levels"]])
    name = decode(record["name"])
    if "range" in record:
        return pd.RangeIndex(*record["range"], name=name)
    labels = [decode(value) for value in record["values"]]
    index = pd.Index(labels, record.get("dtype"), name=name, tupleize_cols=False)
    if "categories" in record:
        return pd.CategoricalIndex(index, decode_index(record["categories"]), record["ordered"])
    if "unit" in record and index.dtype.kind in "mM":
        index = index.as_unit(record["unit"])
        with contextlib.suppress(ValueError):  # a calendar of the user's own has no name
            index.freq = record["frequency"]
    return index


def encode(label: Any) -> Any:
    """Return a label as it is if JSON has its type, and otherwise as ``{tag: data}``."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    tag, codec = next(item for item in _CODECS.items() if isinstance(label, item[1].kind))
    return {tag: codec.encode(label)}


def decode(data: Any) -> Any:
    """Return the label that `encode` described."""
    if isinstance(data, list):
        raise TypeError("a label is a list")
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    return _CODECS[tag].decode(content)


def _moment(moment: dt.datetime) -> list[str | None]:
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    if moment.tzinfo is not None and not isinstance(moment.tzinfo, dt.timezone) and zone is None:
        moment = moment.astimezone(dt.UTC)  # a zone without a name would mix offsets
    return [moment.isoformat(), zone]


def _zoned(moment: dt.datetime, zone: str | None) -> dt.datetime:
    if zone and isinstance(moment, pd.Timestamp):
        return moment.tz_convert(zone)  # from the library of zones that this pandas prefers
    return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment


def _each(function: Callable[[Any], Any], kind: type) -> Callable[[Any], Any]:
    return lambda items: kind(map(function, items))


# The first that fits counts, so a subclass stands before its base.
_CODECS = {
    "tuple": _Codec(tuple, _each(encode, list), _each(decode, tuple)),
    "set": _Codec(frozenset, _each(encode, list), _each(decode, frozenset)),
    "float": _Codec(float, str, float),
    "missing": _Codec(type(pd.NaT) | type(pd.NA), str, {"NaT": pd.NaT, "<NA>": pd.NA}.__getitem__),
    "timestamp": _Codec(pd.Timestamp, _moment, lambda d: _zoned(pd.Timestamp(d[0]), d[1])),
    "datetime": _Codec(
        dt.datetime, _moment, lambda d: _zoned(dt.datetime.fromisoformat(d[0]), d[1])
    ),
    "date": _Codec(dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": _Codec(dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": _Codec(dt.timedelta, lambda t: str(pd.Timedelta(t)), pd.Timedelta),
    "period": _Codec(
        pd.Period, lambda p: [p.ordinal, p.freqstr], lambda d: pd.Period(ordinal=d[0], freq=d[1])
    ),
    "interval": _Codec(
        pd.Interval,
        lambda i: [encode(i.left), encode(i.right), i.closed],
        lambda d: pd.Interval(*map(decode, d)),
    ),
    "decimal": _Codec(decimal.Decimal, str, decimal.Decimal),
    "fraction": _Codec(
        fractions.Fraction, lambda f: [f.numerator, f.denominator], lambda d: fractions.Fraction(*d)
    ),
    "bytes": _Codec(bytes, bytes.hex, bytes.fromhex),
    "uuid": _Codec(uuid.UUID, str, uuid.UUID),
    "text": _Codec(object, str, str),
}
