"""Further tables that go with a set of scenarios, put in its shape and order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, derived
from sysrisk_cvx.tables import frames


def table_like(value: Any, scenarios: Scenarios, name: str, default: float | None = None) -> Array:
    """Return a table, or one number an institution, in the shape and order of the losses.

    A dict may hold numbers and columns. It, or a Series, may leave institutions out if there is a
    `default`.
    """
    if isinstance(value, Scenarios):
        value = value.losses
    elif isinstance(own := frames.as_pandas(value), pd.DataFrame) and own is not value:
        unlabelled = own.index.equals(pd.RangeIndex(len(own))) and len(own) == len(scenarios.index)
        value = own.set_axis(scenarios.index) if unlabelled else own
    if isinstance(value, pd.DataFrame):
        labels.require_unique(value.columns, name)
        value, default = dict(value.items()), None
    if isinstance(value, Mapping):
        numbers = {label: k for k, label in enumerate(value)}
        spare = None if default is None else len(numbers)
        order = labels.align(numbers, scenarios.institutions, name, spare).astype(int)
        columns = [_column(v, scenarios.index, f"{name}[{k!r}]") for k, v in value.items()]
        columns.append(np.full(len(scenarios.index), default or 0.0))
        table = np.column_stack([columns[k] for k in order])
    elif isinstance(value, pd.Series) or checks.floats(value, name).ndim < 2:
        row = labels.align(labels.parameter(value, name), scenarios.institutions, name, default)
        return np.broadcast_to(row, scenarios.shape)
    else:
        table = checks.floats(value, name)
    if table.shape != scenarios.shape:
        raise InputError(
            f"{name} has the shape {table.shape}, but the losses have {scenarios.shape}. "
            "Give a table like them, or one number an institution."
        )
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(
            f"{name} is {table[row, column]} in row {checks.show(scenarios.index[row])}, column "
            f"{checks.show(scenarios.institutions[column])}. Give a finite number."
        )
    return table


def _column(value: Any, index: pd.Index, name: str) -> Array:
    if isinstance(value, pd.Series) and value.index.equals(index):
        value = value.to_numpy()
    if isinstance(value, pd.Series | Mapping) or np.ndim(value) != 1:
        return labels.align(labels.parameter(value, name), index, name)
    return labels.align(checks.floats(value, name), index, name)


def with_losses(scenarios: Scenarios, x: Array, p: Array) -> Scenarios:
    """Return other losses and probabilities under the same labels."""
    return derived(pd.DataFrame(x, scenarios.index, scenarios.institutions, copy=False), p)
