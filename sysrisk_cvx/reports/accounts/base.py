"""What an account consists of. The other modules register one for each kind of value."""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util.text import printable
from sysrisk_cvx.reports import numbers
from sysrisk_cvx.reports.grids import Grid
from sysrisk_cvx.results.certificate import TOLERANCE


class Account(NamedTuple):
    """A part of the page. Each of its tables may come in several pieces."""

    heading: str
    text: str
    tables: Sequence[list[Grid]] = ()
    notes: Sequence[str] = ()
    #: Returns matplotlib axes.
    plot: Callable[[], Any] | None = None


@singledispatch
def account(value: Any) -> Account | None:
    """Return the account of what an analysis returned; None if its type does not tell."""
    return None


def by_institution(table: pd.DataFrame, names: dict[str, str] | None = None) -> pd.DataFrame:
    """Return some columns under plain names, sorted by the first of them from the largest."""
    table = table if names is None else table[list(names)].rename(columns=names)
    order = np.argsort(-table.iloc[:, 0].to_numpy(float), kind="stable")
    return table.iloc[order].rename_axis(["Institution"] * table.index.nlevels)


def largest(values: pd.Series) -> str:
    """Return the label and the figure of the entry that is largest in size, like "A (12)"."""
    k = int(np.argmax(values.abs().fillna(-1).to_numpy()))
    return f"{printable(values.index[k])} ({numbers.about(values.iloc[k], 3)})"


def beside(value: float, size: float) -> str:
    """Return a figure for a sentence; 0 if it is only rounding beside another of this size."""
    return numbers.about(0 if abs(value) <= TOLERANCE * abs(size) < np.inf else value)
