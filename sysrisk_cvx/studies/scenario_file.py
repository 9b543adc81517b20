"""Scenarios from a file, a folder or a frame, by reading options."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from sysrisk_cvx.scenarios import Scenarios, derived
from sysrisk_cvx.tables import losses, sources
from sysrisk_cvx.tables.options import Label, ScenarioOptions
from sysrisk_cvx.tables.table import caution

_log = logging.getLogger("sysrisk_cvx")


@dataclass(frozen=True)
class Reading:
    """Scenarios, with an account of where they came from and how they were understood."""

    scenarios: Scenarios
    source: str
    convention: str = "loss"
    weights: str = "equal"
    notes: Sequence[str] = ()
    #: Columns of the file that other arguments asked for, such as the state of each scenario.
    extras: Mapping[Label, pd.Series] = field(default_factory=dict)


def read_scenarios(
    path: Any,
    *,
    probability_column: Label | Literal[False] | None = None,
    convention: Literal["loss", "pnl"] = "loss",
    **options: Any,
) -> Scenarios:
    """Read scenarios from a file, a folder of Parquet files, or a frame in memory.

    The encoding, delimiter, notation of numbers, header, row labels, probabilities and totals are
    recognised. A table that could be read in two ways raises an `InputError` that names the cell
    and the option that settles it. Numbers that are left out unasked give a `SysRiskWarning`, and
    all that was inferred is logged to ``sysrisk_cvx`` at level INFO.

    Parameters
    ----------
    path : str, path, frame or array
        A table of shape (scenarios, institutions): delimited text, which may be compressed or
        zipped; xlsx, xls, ods, Parquet, npy, Stata or MATLAB; a folder or pattern of Parquet
        files; or a frame of pandas, Polars, Arrow or Dask.
    probability_column : label or False, optional
        The column of probabilities, which sum to 1 or to 100. By default one that is called
        ``probability`` or ``weight``, in any letter case; without one, weights are equal.
    convention : {"loss", "pnl"}, default "loss"
        Whether a positive number is a loss or a gain.

    Other Parameters
    ----------------
    normalize : bool, default False
        Divide the probabilities by their sum, whatever it is.
    periods : int or False, optional
        The number of all years or simulations, if the table omits those without a loss. Rows with
        one label add up, and the omitted periods become one scenario, ``"no loss"``. False says
        that none are omitted.
    where : dict, optional
        Keep the rows that have this value, or one of a list, in each named column.
    start, end : str, date or number, optional
        Keep the rows whose labels lie in this range, as in `Scenarios.between`.
    missing : number, str or list, optional
        What stands for a gap, such as -99.99. An empty list says that no number does.
    complete_rows : bool, default False
        Leave out the rows with a gap, which is otherwise refused.
    index_column : label or False, optional
        The column that labels the scenarios; False if none does.
    columns, ignore_columns : list of labels, optional
        The only columns to take as institutions, or columns to leave out.
    totals : {"drop", "keep"}, optional
        What to do with rows and columns that look like totals.
    layout : {"wide", "transposed", "long"}, optional
        One row a scenario, one row an institution, or one row for each pair.
    institution_column, value_column : label, optional
        With `index_column`, the three columns of a long table.
    fill : float, optional
        The value for pairs that a long table leaves out.
    header_row : int or False, optional
        The row of column names, counted from 1; False if there is none.
    skip_rows : list of int, optional
        Rows to leave out, counted from 1.
    sheet, encoding, delimiter, decimal, date_format : str, optional
        For example ``"Losses"``, ``"cp1250"``, ``";"``, ``","`` and ``"%d/%m/%Y"``.

    Returns
    -------
    Scenarios
        Losses, positive for a loss. Labels that are all integers or all dates get that type.
    """
    given = {"probability_column": probability_column, "convention": convention, **options}
    reading = read(path, ScenarioOptions.checked(_plain(given), "read_scenarios"))
    _log.info("%s: %s", reading.source, "; ".join([f"weights: {reading.weights}", *reading.notes]))
    return reading.scenarios


def _plain(value: Any) -> Any:
    """Return options with the lists and numbers of Python in place of their likes."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | pd.Index | np.ndarray):
        return [_plain(item) for item in value] if np.iterable(value) else _plain(value[()])
    if isinstance(value, np.datetime64 | pd.Period):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def read(
    source: Any,
    options: ScenarioOptions,
    extras: Collection[Label] = (),
    if_present: Collection[str] = (),
) -> Reading:
    """Read scenarios, and the `extras` columns beside them.

    The options in `if_present` name columns that the file is allowed to lack.
    """
    name = "a table in memory"
    if isinstance(source, str | os.PathLike):
        source = name = os.path.expanduser(source)
    with sources.reading(name):
        table = sources.open_table(source, options)
        found = losses.interpret(table, options, extras, if_present)
        scenarios = derived(found.frame, found.probabilities)
    for message in table.cautions:
        caution(f"{name}: {message}")
    return Reading(scenarios, name, options.convention, found.account, table.notes, found.extras)
