"""Totals and other summaries, which must not pass as a scenario or an institution."""

import re
from collections.abc import Iterable

import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells
from sysrisk_cvx.tables.table import Table

_TOTAL = "(grand |sub ?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe)?|итого|合计|合計"
_SUMMARY = re.compile(
    rf"({_TOTAL})( .*)?|.* ({_TOTAL})|average|avg|mean|median|std|stdev|min(imum)?|max(imum)?"
)
_HINT = re.compile("tot|sum|som|gesamt|итого|合|av|me|std|min|max")  # quick, for millions of labels
#: Names that mark a total only if the figures add up.
_MAYBE_TOTAL = re.compile(r"(all|overall|system|portfolio|aggregated?|combined|net)( .*)?")
_CHOICE = 'Set totals = "drop" to leave it out, or totals = "keep" if it is data.'
_SAMPLE = 2000
_MOST_SUSPECTS = 10  # each costs a pass over the sample


def is_summary(label: object) -> bool:
    """Return whether a label is one like ``Total`` or ``Average``."""
    return (
        isinstance(label, str)
        and bool(_HINT.search(label.lower()))
        and bool(_SUMMARY.fullmatch(cells.key(label)))
    )


def sums(x: Array, names: Iterable[object], offset: int = 0) -> frozenset[int]:
    """Return the columns that are called like a total and are one. `names` start at `offset`."""
    words = {j: name for j, name in enumerate(names, offset) if isinstance(name, str)}
    called = [j for j, name in words.items() if is_summary(name) or _may_be_total(name)]
    if not called or x.shape[1] < 3:
        return frozenset()
    x = x[:: 1 + len(x) // _SAMPLE]
    rest = ((j, np.delete(x, j, axis=1).T) for j in called[:_MOST_SUSPECTS] if x[:, j].any())
    return frozenset(j for j, others in rest if _is_sum(x[:, j], others, strict=True))


def drop_rows(table: Table, data: list[int], tags: list[int], policy: str | None) -> None:
    """Leave out the rows that are called a total and are one; refuse doubtful ones."""
    if policy == "keep":
        return
    named = {
        i: cells.text(cell)
        for j in (*tags, *data[:1])
        if table.columns[j].dtype == object and _may_hold_summary(table.columns[j])
        for i, cell in enumerate(table.columns[j])
        if is_summary(cell)
    }
    last = len(table) - 1
    if not named and data and last >= 2:
        label = cells.text(table.columns[tags[0]][last]) if tags else ""
        # In a short table of named scenarios, "both fail" may well be the sum of the others.
        telling = last >= 8 or (last >= 3 and not label) or _may_be_total(label)
        adds_up = telling and all(_row_is_sum(table, j, last, [last], True) for j in data)
        if adds_up and any(table.lenient(j)[last] for j in data):
            if policy is None:
                raise InputError(
                    f"The last one, {table.row_name(last)}, is the sum of the others. {_CHOICE}"
                )
            named = {last: label}
    for i, label in named.items():
        if policy is None and not all(_row_is_sum(table, j, i, list(named), False) for j in data):
            raise InputError(
                f"{label!r} in {table.row_name(i)} looks like a summary, but is not the sum of "
                f"the others. {_CHOICE}"
            )
        _note(table, f"{table.row_name(i)} left out as a total: {checks.show(label)}", policy)
    table.drop_rows(named)
    if not len(table):
        raise InputError('The table holds nothing but totals. If they are data: totals = "keep".')


def drop_columns(table: Table, data: list[int], policy: str | None) -> list[int]:
    """Return the data columns without those that are called a total and are one."""
    if policy == "keep" or len(data) < 2:
        return data
    rows = slice(None, None, 1 + len(table) // _SAMPLE)
    named = [j for j in data if is_summary(table.names[j])]
    rest = [j for j in data if j not in set(named)]
    if not rest:  # "Total A", "Total B": the word says nothing if all have it
        named, rest = [], list(data)
    values = np.array([table.lenient(j)[rows] for j in rest])
    for j in named:
        if policy is None and not _is_sum(table.lenient(j)[rows], values, strict=False):
            raise InputError(
                f"The {table.column_name(j)} looks like a summary, but is not the sum of the "
                f"others. {_CHOICE}"
            )
    if not named and np.count_nonzero(values.any(axis=1)) >= 3:
        hinted = [k for k, j in enumerate(rest) if _may_be_total(table.names[j])]
        for k in (*hinted[:_MOST_SUSPECTS], *((len(rest) - 1, 0) if len(table) >= 4 else ())):
            if values[k].any() and _is_sum(values[k], np.delete(values, k, axis=0), strict=True):
                if policy is None:
                    raise InputError(
                        f"The {table.column_name(rest[k])} is the sum of the others. {_CHOICE}"
                    )
                named = [rest.pop(k)]
                break
    for j in named:
        _note(table, f"{table.column_name(j)} left out as a total", policy)
    return rest


def _note(table: Table, note: str, policy: str | None) -> None:
    if policy is None:
        table.leave_out(note, 'Set totals = "drop" to confirm.')
    else:
        table.notes.append(note)


def _may_hold_summary(column: cells.Column) -> bool:
    return bool(_HINT.search(" ".join(cell for cell in column if isinstance(cell, str)).lower()))


def _may_be_total(label: str) -> bool:
    return bool(_MAYBE_TOTAL.fullmatch(cells.key(label)))


def _row_is_sum(table: Table, column: int, row: int, summaries: list[int], strict: bool) -> bool:
    values = table.lenient(column)
    blank = not strict and np.isnan(values[row])
    return blank or _is_sum(values[row], np.delete(values, summaries), strict)


def _is_sum(total: Array, parts: Array, strict: bool) -> bool:
    """Compare within the rounding of printed figures; closely, if no label says it is a total."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.nansum(np.abs(parts), axis=0)
        slack = 1e-3 * np.abs(total).mean() if strict else 1e-2 * (size + size.mean())
        return bool(np.all(np.abs(total - np.nansum(parts, axis=0)) <= slack))
