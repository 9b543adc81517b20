"""Plots that compare several solves."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.reports.plot import canvas
from sysrisk_cvx.reports.sheets import as_frame

_MOST_NAMED_CURVES = 12


def regimes(comparison: Any, *, ax: Any = None) -> Any:
    """Plot the risk under each regime, and what it costs beyond the baseline.

    Parameters
    ----------
    comparison : result of `sr.analysis.compare_regimes`, or its table
        A table has a row a regime, a column ``risk`` and optionally ``cost``, which is otherwise
        taken from the cheapest regime. A Series of risks will do.
    ax : matplotlib Axes, optional
    """
    if isinstance(comparison, pd.Series):
        comparison = comparison.rename("risk")
    table = _table(comparison, "table")
    risk = _numbers(table, "risk")
    solved = np.isfinite(risk)
    cost = risk - risk[solved].min(initial=np.inf) if solved.any() else risk
    cost = _numbers(table, "cost") if "cost" in table else cost
    ax = canvas.rows(ax, "The cost of each regime", table.index, each=0.42)
    bars = ax.barh(range(len(table)), np.where(solved, risk, 0), 0.6, color=canvas.BLUE)
    size = np.abs(risk[solved]).max(initial=0)
    notes = []
    for value, extra in zip(risk, cost, strict=True):
        note = canvas.short(value, 4) if np.isfinite(value) else "no solution"
        note = "unbounded" if value == -np.inf else note
        if np.isfinite(value) and 1e-6 * size < abs(extra) < np.inf:
            note += f"  ({'+' if extra > 0 else ''}{canvas.short(extra)})"
        notes.append(note)
    ax.bar_label(bars, notes, padding=4, fontsize=9)
    low, high = risk[solved].min(initial=0), risk[solved].max(initial=0)
    room = (0.3 + 0.15 * (low < 0 < high) + 0.2 * (size >= 1e6)) * (
        high - low or 1
    )  # for the notes
    ax.set_xlim(low - room * (low < 0), high + room * (high > 0 or low == 0 or not solved.all()))
    ax.set_xlabel("Systemic risk (in brackets: the cost against the baseline)")
    return ax


def sweep(
    table: pd.DataFrame, x: Hashable = None, y: Hashable = "risk", by: Any = None, *, ax: Any = None
) -> Any:
    """Plot a column of a sweep against a parameter. A point that failed is marked on the axis.

    Parameters
    ----------
    table : DataFrame
        From `sr.sweep`. Its parameters are the columns before ``risk``.
    x : label, optional
        The parameter along the axis; by default the numeric one with the most values.
    y : label, default "risk"
        A column, or a prefix such as ``"allocation"`` for a curve an institution.
    by : label or list of labels, optional
        The parameters that tell curves apart; by default all others that vary.
    ax : matplotlib Axes, optional
    """
    table = _table(table, "table")
    columns = list(table.columns)
    parameters = columns[: columns.index("risk")] if "risk" in columns else columns[:1]
    if x is None and parameters:
        x = max(parameters, key=lambda name: _rank(table[name]))
    if by is None:
        by = [name for name in parameters if name != x and table[name].astype(str).nunique() > 1]
    by = by if isinstance(by, list) else [by]
    family = [name for name in columns if str(name).startswith(f"{y}[")]
    outputs = {y: ""} if y in columns or not family else {n: n[len(f"{y}[") : -1] for n in family}
    for name in (x, *by):
        _column(table, name)
    values = {name: _numbers(table, name) for name in outputs}

    what, along = canvas.text(y).replace("_", " "), canvas.text(x)
    ax = canvas.axes(ax, f"{what[:1].upper()}{what[1:]} by {along}", 4.6)
    ordered = table[x].dtype.kind in "fiu" and bool(np.isfinite(table[x]).all())
    if ordered:
        at = table[x].to_numpy(dtype=float)
        if at.min() > 0 and at.max() / at.min() >= 100 and np.median(at) < at.max() / 5:
            ax.set_xscale("log")
        else:
            canvas.amounts(ax.xaxis)
    else:
        at, names = pd.factorize(table[x].map(canvas.printable))
        slant = {"rotation": 40, "ha": "right"} if sum(len(n) + 2 for n in names) > 70 else {}
        ax.set_xticks(range(len(names)), map(canvas.text, names), **slant)
    curves: dict[tuple[Any, ...], list[int]] = {}
    for row in np.argsort(at, kind="stable"):
        curves.setdefault(tuple(str(table[name].iloc[row]) for name in by), []).append(row)
    lines = [
        (at[rows], values[name][rows], [member, *map("{} = {}".format, by, key)])
        for name, member in outputs.items()
        for key, rows in curves.items()
    ]
    entries = _curves(ax, lines, "-" if ordered else ":")
    failed = at[~np.isfinite(np.column_stack(list(values.values()))).any(axis=1)]
    if len(failed):
        marks = {"color": "#b2182b", "clip_on": False, "transform": ax.get_xaxis_transform()}
        ax.update_datalim(np.column_stack([failed, failed]), updatey=False)
        entries.append((ax.plot(failed, np.zeros(len(failed)), "x", **marks)[0], "no solution"))
    if entries:
        canvas.legend(ax, entries)
    canvas.amounts(ax.yaxis)
    ax.set(xlabel=along, ylabel=what)
    return ax


def frontier(frontier: Any, *, ax: Any = None) -> Any:
    """Plot the acceptable pairs of two budgets, and the cheapest of them.

    Parameters
    ----------
    frontier : result of `sr.analysis.frontier`, or its table
        A table has two columns; what lies above and to the right of its points is acceptable.
    ax : matplotlib Axes, optional
    """
    table = _table(frontier, "table")
    if table.shape[1] != 2:
        raise InputError(
            f"A frontier has two columns, not {table.shape[1]}. Pass sr.analysis.frontier(...)."
        )
    points = np.column_stack([_numbers(table, name) for name in table.columns])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise InputError("The frontier has no finite point. Give it a longer reach.")
    first, second = points[np.lexsort((-points[:, 1], points[:, 0]))].T
    ax = canvas.axes(ax, "The acceptable frontier", 5.2)
    entries = [(ax.plot(first, second, color=canvas.BLUE, linewidth=2)[0], "Frontier")]
    if hasattr(frontier, "table") and hasattr(frontier, "optimum"):
        (mark,) = ax.plot(*frontier.optimum, "D", color=canvas.ORANGE, ms=8, mec="white")
        entries.append(
            (mark, f"Optimum ({'; '.join(canvas.short(v, 4) for v in frontier.optimum)})")
        )
    right, top = ax.set_xlim(ax.get_xlim())[1], ax.set_ylim(ax.get_ylim())[1]
    region = {"color": canvas.BLUE, "alpha": 0.12, "linewidth": 0}
    area = ax.fill_between([*first, right], [*second, second[-1]], top, **region)
    canvas.legend(ax, [(area, "Acceptable"), *entries])
    for axis, name in zip((ax.xaxis, ax.yaxis), table.columns, strict=True):
        axis.set_label_text(f"Capital for {canvas.text(name)}")
        canvas.amounts(axis)
    return ax


def attribution(comparison: Any, *, ax: Any = None) -> Any:
    """Plot what each attribution rule gives to each institution, side by side.

    Parameters
    ----------
    comparison : result of `sr.attribution.compare_rules` or `attribute`, or a table
        A table has a row an institution and a column a rule. Sampled figures get whiskers of two
        standard errors.
    ax : matplotlib Axes, optional
    """
    errors = getattr(comparison, "standard_errors", None)
    if hasattr(comparison, "rule") and hasattr(type(comparison), "rorac"):
        errors = comparison.standard_error
        comparison = comparison.allocation.rename(comparison.rule)
    table = _table(comparison, "allocations")
    rules, count = list(table.columns), table.shape[1]
    values = np.column_stack([_numbers(table, rule) for rule in rules])
    variances = np.zeros_like(values) if errors is None else np.square(as_frame(errors))
    both = canvas.largest_first(pd.DataFrame(np.column_stack([values, variances]), table.index))
    bars = len(both) * count <= 80
    ax = canvas.rows(ax, "Attribution by rule", both.index, 0.12 * (count + 2) if bars else 0.36)
    entries = []
    for k, rule in enumerate(rules):
        at = np.arange(len(both)) + (k - (count - 1) / 2) * (0.8 if bars else 0.6) / count
        amounts, spread = both[k], 2 * np.sqrt(both[count + k])
        if bars:
            handle = ax.barh(at, amounts, 0.8 / count, color=_style(k)["color"])
            handle_colour = "black"
        else:
            (handle,) = ax.plot(amounts, at, linestyle="", ms=3.5, **_style(k))
            handle_colour = handle.get_color()
        if spread.any():
            ax.errorbar(amounts, at, xerr=spread, fmt="none", ecolor=handle_colour, elinewidth=0.8)
        entries.append((handle, canvas.text(rule)))
    for row in () if bars else range(0, len(both), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f5f7", zorder=0, linewidth=0)
    canvas.legend(ax, entries)
    ax.set_xlabel("Capital" + (" (whiskers: two standard errors)" if np.any(variances) else ""))
    return ax


def _curves(ax: Any, lines: list[Any], dashes: str) -> list[tuple[Any, str]]:
    """Draw curves and return their legend; of many, only the highest are named."""
    named = range(len(lines))
    if len(lines) > _MOST_NAMED_CURVES:
        heights = [-np.abs(y[np.isfinite(y)]).max(initial=0) for _, y, _ in lines]
        named = np.argsort(heights, kind="stable")[: len(canvas.COLOURS)].tolist()
    entries = []
    for k, (x, y, parts) in enumerate(lines[k] for k in named):
        (line,) = ax.plot(x, y, linestyle=dashes, ms=4 if len(x) <= 50 else 2, **_style(k))
        if any(parts):
            entries.append((line, ", ".join(canvas.text(part) for part in parts if part)))
    faint = {"color": canvas.GREY, "linewidth": 0.7, "marker": ".", "ms": 2, "zorder": 1.5}
    rest = [ax.plot(x, y, **faint)[0] for k, (x, y, _) in enumerate(lines) if k not in named]
    return entries + ([(rest[0], f"{len(rest)} others")] if rest else [])


def _style(k: int) -> dict[str, str]:
    colours, markers = canvas.COLOURS + canvas.MORE_COLOURS, canvas.MARKERS
    return {"color": colours[k % len(colours)], "marker": markers[k % len(markers)]}


def _rank(column: pd.Series) -> tuple[bool, int]:
    count = column.astype(str).nunique()
    return column.dtype.kind in "fiu" and count > 1, count


def _table(source: Any, field: str) -> pd.DataFrame:
    plain = isinstance(source, pd.DataFrame | pd.Series)
    table = as_frame(source if plain else getattr(source, field, source))
    if table.empty:
        raise InputError("The table is empty, so there is nothing to plot.")
    return table


def _column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    if list(table.columns).count(name) != 1:
        raise InputError(
            f"The table has no single column {checks.show(name)}. "
            + checks.suggestion(name, table.columns)
        )
    return table[name]


def _numbers(table: pd.DataFrame, name: Hashable) -> checks.Array:
    return checks.floats(_column(table, name), f"The column {checks.show(name)}")
