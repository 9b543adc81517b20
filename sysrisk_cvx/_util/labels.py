"""Labels of institutions and scenarios, and the parameters that are aligned with them."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.errors import InputError

#: A scalar, a sequence in column order, or a dict or Series aligned by label.
PerInstitution: TypeAlias = "float | Sequence[float] | Array | Mapping[Any, float] | pd.Series"


def require_unique(labels: pd.Index, name: str) -> None:
    """Refuse labels that occur more than once."""
    if not labels.is_unique:
        repeated = checks.listing(labels[labels.duplicated()].unique())
        raise InputError(f"{name} has the duplicate label {repeated}. Give each its own label.")


def label_list(values: Any, name: str) -> tuple[Hashable, ...]:
    """Return a collection of labels as a tuple; a lone string is not such a collection."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of labels, not {checks.show(values)}.")
    labels = tuple(sorted(values, key=str) if isinstance(values, set | frozenset) else values)
    for label in labels:
        if isinstance(label, bool | np.bool_) or not isinstance(label, Hashable):
            raise InputError(f"{name} must hold labels, not {checks.show(label)}.")
    return labels


def positions(wanted: Iterable[Hashable], labels: pd.Index, name: str) -> Indices:
    """Return where each wanted label stands among `labels`."""
    wanted = list(wanted)
    found = labels.get_indexer(pd.Index(wanted, tupleize_cols=False))
    if (found < 0).any():
        unknown = wanted[int(np.argmin(found))]
        raise InputError(
            f"{name} names the unknown label {checks.show(unknown)}. "
            + checks.suggestion(unknown, labels)
        )
    if isinstance(labels, pd.DatetimeIndex):  # pandas takes "2008-09" for the first of the month
        for text in (label for label in wanted if isinstance(label, str)):
            if np.arange(len(labels))[labels.get_loc(text)].size > 1:
                raise InputError(f"{name} names {text!r}, a period with many labels. List each.")
    return found


def parameter(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    infinite: bool = False,
) -> Any:
    """Check a parameter that has one number a label, and return a private copy of it.

    The copy is a float, a read-only array or a dict, as the user gave it.
    """
    keys = None
    if isinstance(value, pd.Series):
        require_unique(value.index, name)
        keys, value = list(value.index), value.to_numpy()
    elif isinstance(value, Mapping):
        keys, value = list(value), list(value.values())
    if isinstance(value, str | bool) or value is None:
        raise InputError(f"{name} must hold numbers, not {checks.show(value)}.")
    values = checks.floats(value, name).copy()
    if values.ndim > 1:
        raise InputError(f"{name} must be a number or a flat list, not of shape {values.shape}.")
    bad = np.flatnonzero(np.isnan(values) if infinite else ~np.isfinite(values))
    if bad.size:
        where = f" at {checks.show(keys[bad[0]] if keys else bad[0])}" if values.ndim else ""
        raise InputError(f"{name} is {values.flat[bad[0]]}{where}. Give a finite number.")
    checks.in_range(values, name, above=above, least=least)
    if keys is not None:
        return dict(zip(keys, values.tolist(), strict=True))
    values.flags.writeable = False
    return values if values.ndim else float(values)


def align(value: Any, labels: pd.Index, name: str, default: float | None = None) -> Array:
    """Return a checked `parameter` as one number a label, in the order of `labels`.

    A dict may leave labels out only if there is a `default`.
    """
    if isinstance(value, dict):
        require_unique(labels, f"The table that {name} refers to")
        result = np.full(len(labels), np.nan if default is None else float(default))
        result[positions(value, labels, name)] = list(value.values())
        if np.isnan(result).any():
            missing = checks.listing(labels[np.isnan(result)])
            raise InputError(f"{name} has no value for {missing}. Give one for every label.")
        return result
    if np.ndim(value) and len(value) != len(labels):
        raise InputError(
            f"{name} has {len(value)} values where {len(labels)} are needed, "
            f"one for each of {checks.listing(labels)}."
        )
    return np.broadcast_to(value, len(labels)).astype(float)


def on_rows(values: Indices, rows: Any, index: pd.Index, name: str) -> Indices:
    """Return one code a scenario in the order of `index`: by label, if `rows` is an Index."""
    if isinstance(rows, pd.Index) and not rows.equals(index):
        require_unique(rows, name)
        by_label = dict(zip(rows, values, strict=True))
        return align(by_label, index, name).astype(np.intp)
    if len(values) != len(index):
        raise InputError(
            f"{name} has {len(values)} values, but there are {len(index)} scenarios. "
            "Give one for each."
        )
    return values


def state_codes(states: Any, index: pd.Index) -> Indices:
    """Return the number of each row's state, given `checked_states`."""
    return on_rows(pd.factorize(states)[0], getattr(states, "index", None), index, "states")


def checked_states(value: Any) -> Any:
    """Check one label a scenario, and return a private copy: a Series if the rows are labelled."""
    labelled = isinstance(value, Mapping | pd.Series)
    if not labelled and np.asarray(value, dtype=object).ndim != 1:
        raise InputError("states must be a flat list, with the state of each scenario.")
    states = pd.Series(value, copy=True)
    if states.dtype == object and not all(map(pd.api.types.is_hashable, states)):
        raise InputError("states must hold one label a scenario, not lists or tables.")
    if states.isna().any():
        row = checks.show(states.index[states.isna()][0])
        raise InputError(f"states is missing in row {row}. Give every scenario a state.")
    return states if labelled else states.to_numpy()
