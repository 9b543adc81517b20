"""Scenarios from a file."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import PROBABILITY, Scenarios
from sysrisk_cvx.tables import cells, columns, reshape, sources
from sysrisk_cvx.tables.options import Label, ScenarioOptions
from sysrisk_cvx.tables.table import Table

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
    path: str | os.PathLike[str],
    *,
    probability_column: Label | Literal[False] | None = None,
    convention: Literal["loss", "pnl"] = "loss",
    **options: Any,
) -> Scenarios:
    """Read scenarios from a CSV, TSV, xlsx, Parquet or npy file.

    The encoding, delimiter, notation of numbers, header, row labels, probabilities and totals are
    recognised. A file that could be read in two ways raises an `InputError` that names the cell
    and the option that settles it. What was inferred is logged to ``sysrisk_cvx`` at level INFO.

    Parameters
    ----------
    path : str or path
        A table of shape (scenarios, institutions). Text may be compressed by gzip, bzip2 or xz.
    probability_column : label or False, optional
        The column of probabilities, which sum to 1 or to 100. By default one that is called
        ``probability`` or ``weight``, in any letter case; without one, weights are equal.
    convention : {"loss", "pnl"}, default "loss"
        Whether a positive number is a loss or a gain.

    Other Parameters
    ----------------
    normalize : bool, default False
        Divide the probabilities by their sum, whatever it is.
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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {checks.show(path)}.")
    given = {"probability_column": probability_column, "convention": convention, **options}
    lists = {key: list(v) for key, v in given.items() if isinstance(v, tuple | range | pd.Index)}
    reading = read(Path(path), ScenarioOptions.checked(given | lists, "read_scenarios"))
    _log.info("%s: %s", path, "; ".join([f"weights: {reading.weights}", *reading.notes]))
    return reading.scenarios


def read(
    path: Path,
    options: ScenarioOptions,
    extras: Collection[Label] = (),
    if_present: Collection[str] = (),
) -> Reading:
    """Read scenarios, and the `extras` columns beside them.

    The options in `if_present` name columns that the file is allowed to lack.
    """
    path = Path(os.path.expanduser(path))
    with sources.reading(path):
        table = sources.open_table(path, options)
        if options.layout == "transposed":
            table = reshape.arranged(table, options)[0]
        options = _without_absent(table, options, if_present)
        if options.layout != "transposed":
            table, options = reshape.arranged(table, options, _reserved(table, options, extras))
        weights = _probability_column(table, options)
        roles = columns.assign(table, options, _reserved(table, options, extras))
        if options.layout is None:
            _refuse_other_layouts(table, roles)
        if not options.columns:
            _refuse_unused_probabilities(table, roles.data, options)
        if weights is None and options.probability_column is None:
            _refuse_unnamed_probabilities(table, roles, options)
            if options.normalize and "probability_column" not in if_present:
                raise InputError(
                    "normalize is set, but no column is called like probabilities. "
                    "Name it in probability_column, or leave normalize out."
                )
        sign = -1 if options.convention == "pnl" else 1
        frame = columns.numeric_frame(table, roles, options, sign=sign)
        p, account = (None, "equal") if weights is None else _weights(table, weights, options)
        beside = {
            name: pd.Series(columns.values(table, table.find(name, "column")), frame.index)
            for name in extras
        }
        scenarios = Scenarios(frame, p)
        return Reading(scenarios, str(path), options.convention, account, table.notes, beside)


def _without_absent(
    table: Table, options: ScenarioOptions, keys: Collection[str]
) -> ScenarioOptions:
    changes: dict[str, Any] = {}
    for key in keys:
        value = getattr(options, key)
        if isinstance(value, list):
            changes[key] = [name for name in value if table.matches(name)]
        elif value is not None and not table.matches(value):
            changes[key] = None
    return options.model_copy(update=changes)


def _reserved(table: Table, options: ScenarioOptions, extras: Collection[Label]) -> list[int]:
    weights = _probability_column(table, options)
    wanted = [table.find(name, "column") for name in extras]
    return sorted({*wanted, *([] if weights is None else [weights])})


def _probability_column(table: Table, options: ScenarioOptions) -> int | None:
    if options.probability_column is False:
        return None
    if options.probability_column is not None:
        return table.find(options.probability_column, "probability_column")
    claimed = [*(options.columns or ()), *options.ignore_columns]
    taken = {j for name in claimed for j in table.matches(name)}
    free = (j for j in range(len(table.names)) if j not in taken)
    found = [j for j in free if _is_called_probability(table, j, options)]
    if len(found) > 1:
        raise InputError(
            f"The columns {checks.listing(table.names[j] for j in found)} could each hold the "
            "probabilities. Name one in probability_column, and the rest in ignore_columns."
        )
    return found[0] if found else None


def _is_called_probability(table: Table, column: int, options: ScenarioOptions) -> bool:
    name = cells.key(table.names[column])
    if name != "p":
        return bool(PROBABILITY.fullmatch(name))
    values = table.lenient(column)  # P is a ticker too
    fractions = values.min() >= 0 and 0 < values.max() <= 1
    return options.normalize or fractions or _sums_to(values, 100)


def _sums_to(values: Array, *totals: float) -> bool:
    return bool(values.min() >= 0 and any(abs(values.sum() / t - 1) < 2e-3 for t in totals))


def _weights(table: Table, column: int, options: ScenarioOptions) -> tuple[Array, str]:
    p, account = table.numbers(column), table.column_name(column)
    if p.min() < 0:
        raise InputError(
            f"The probability in {table.where(int(p.argmin()), column)} is negative: {p.min():g}. "
            "Correct the cell."
        )
    total = p.sum()
    tolerance = 1e-6 if table.columns[column].dtype == np.float32 else checks.SUM_TOLERANCE
    if abs(total - 1) <= tolerance:
        return (p if abs(total - 1) <= checks.SUM_TOLERANCE else p / total), account
    if abs(total / 100 - 1) <= tolerance:
        return p / total, f"{account}, in percent"
    if options.normalize and total > 0:
        return p / total, f"{account}, divided by its sum {total:.12g}"
    raise InputError(
        f"The probabilities in {account} sum to {total:.12g}, not to 1 or 100%. "
        "If they are rounded or relative weights, set normalize = true. If the column is an "
        "institution, list the data in columns."
    )


def _refuse_unused_probabilities(table: Table, data: list[int], options: ScenarioOptions) -> None:
    for j in data:
        if _is_called_probability(table, j, options):
            raise InputError(
                f"The {table.column_name(j)} is named like probabilities, and would count as an "
                "institution. List it in ignore_columns, or if it is one, list the data in columns."
            )


def _refuse_unnamed_probabilities(
    table: Table, roles: columns.Roles, options: ScenarioOptions
) -> None:
    data = roles.data if len(roles.data) > 1 and not options.columns else []
    for j in (*data, *roles.unchosen) if len(table) > 1 else ():
        values = table.lenient(j)
        percent = "%" in table.names[j] and _sums_to(values, 100)
        if percent or (_sums_to(values, 1) and np.count_nonzero(values) > 1):
            raise InputError(
                f"The {table.column_name(j)} adds up like probabilities. Set probability_column = "
                f'"{table.names[j]}" if it holds them, or probability_column = false if not.'
            )


def _is_grid(labels: list[str], codes: Array) -> bool:
    """Return whether each label has a row for each of a few whole numbers, or nearly so."""
    size, distinct = len(labels), len(set(codes))
    unique = len(set(zip(labels, codes, strict=True))) == size
    return cells.whole(codes) and unique and 1 < distinct <= size / 2


def _refuse_other_layouts(table: Table, roles: columns.Roles) -> None:
    """Refuse a table that would pass as wide, but has the marks of another layout."""
    tags = [[cells.text(cell) for cell in table.columns[j][:10_000]] for j in roles.tags]
    by_firm = [columns.INSTITUTION.fullmatch(cells.key(name)) for name in table.names]
    repeats = [len(set(words)) < len(words) for words in tags]
    pairs = (
        len(tags) > 1 and len(roles.data) == 1 and (all(repeats) or (any(by_firm) and any(repeats)))
    )
    if len(tags) == 1 and len(roles.data) == 2 and repeats[0]:  # institutions may be numbers
        pairs = any(_is_grid(tags[0], table.lenient(j)[: len(tags[0])]) for j in roles.data)
    if pairs or (any(by_firm[j] for j in (*roles.tags, *roles.data[:-1])) and any(repeats[:1])):
        guess = "long"
    elif (
        all(cells.is_date(table.names[j]) for j in roles.data[:5] or [0])
        or any(by_firm[j] for j in roles.tags)
        or any(PROBABILITY.fullmatch(cells.key(word)) for words in tags for word in words[:500])
    ):
        guess = "transposed"
    else:
        return
    each = "institution" if guess == "transposed" else "pair of scenario and institution"
    raise InputError(
        f"The table with the columns {checks.listing(table.names, 4)} seems to have one row for "
        f'each {each}. Set layout = "{guess}" if so, or layout = "wide" if rows are scenarios '
        "(with index_column = false if no column labels them)."
    )
