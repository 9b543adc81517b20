"""Accounts of the analyses whose value does not tell what it is, so that their kind must."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx._util.text import printable
from sysrisk_cvx.reports import grids, plot
from sysrisk_cvx.reports.accounts import comparisons
from sysrisk_cvx.reports.accounts.base import Account, beside, by_institution, largest
from sysrisk_cvx.reports.numbers import about


def _sweep(table: pd.DataFrame) -> Account:
    grid = table.iloc[:, : table.columns.get_loc("risk")]
    grid = grid.rename(columns=lambda key: str(key).replace(".", " ").replace("_", " "))
    grid = grid.map(_parameter)
    points = [" with ".join(map("{} {}".format, grid.columns, row)) for row in grid.to_numpy()]
    risks = table["risk"].to_numpy(float)
    solved = np.isfinite(risks)
    text = f"None of the {len(table):,} cases has a solution."
    if solved.any():
        low, high = (
            np.nanargmin(np.where(solved, risks, np.nan)),
            np.nanargmax(np.where(solved, risks, np.nan)),
        )
        text = (
            f"The risk runs from {about(risks[low])} ({points[low]}) to {about(risks[high])} "
            f"({points[high]})."
        )
        if not solved.all():
            text += f" Of the {len(table):,} cases, {np.sum(~solved):,} could not be solved."
    summary = grid.rename(columns=str.capitalize).assign(**{"Systemic risk": risks})
    if not solved.all():
        summary["Why not"] = table["reason"]
    tables = [grids.amounts(summary.reset_index(drop=True))]
    charges = table.loc[solved, table.columns.str.startswith("allocation[")].astype(float).T
    if charges.size:
        charges.index = [name[len("allocation[") : -1] for name in charges.index]
        charges.columns = [
            point[:1].upper() + point[1:] for point, ok in zip(points, solved, strict=True) if ok
        ]
        tables.append(grids.amounts(by_institution(charges), "Who pays in each case"))
    draw = partial(plot.sweep, table) if solved.any() else None
    return Account("How the figure depends on the assumptions", text, tables, plot=draw)


def _parameter(value: Any) -> str:
    """Return a value of a sweep's grid with all its digits. A year or a seed gets no separator."""
    amount = isinstance(value, float) or (isinstance(value, Integral) and abs(int(value)) >= 10_000)
    return about(float(value), 12) if amount else printable(value)


def _ranges(table: pd.DataFrame) -> Account:
    widths = table["high"] - table["low"]
    text = "Every optimal solution gives the same charges."
    if beside(widths.max(), table["allocation"].abs().sum()) != "0":
        text = (
            "Other solutions cost the same, and divide it differently. The widest range is that of "
            f"{largest(widths)}."
        )
    notes = (
        []
        if table["exact"].all()
        else ["Optimal solutions reach these ends; others may lie beyond."]
    )
    names = {"allocation": "Charge", "low": "Least", "high": "Most"}
    shown = grids.amounts(by_institution(table, names))
    return Account("How much of each charge is a matter of choice", text, [shown], notes)


def _covar(table: pd.DataFrame) -> Account:
    text = (
        "The system's value at risk rises most, from an institution's normal state to its "
        f"distress, for {largest(table['delta_covar'].nlargest(1))}."
    )
    names = {
        "delta_covar": "ΔCoVaR",
        "covar": "System's VaR in its distress",
        "median_covar": "System's VaR in its normal state",
        "var": "Its own VaR",
        "scenarios": "Scenarios used",
    }
    shown = grids.amounts(by_institution(table, names))
    return Account("Whose distress goes with the system's (CoVaR)", text, [shown])


def _marginal_shortfall(values: pd.Series) -> Account:
    top = values.nlargest(1)
    text = f"In the system's worst cases, the largest average loss is that of {largest(top)}."
    shown = grids.amounts(
        by_institution(values.to_frame("Marginal expected shortfall")), total=True
    )
    return Account("Who loses when the system does", text, [shown])


def largest_entry(table: pd.DataFrame) -> str:
    """Return a sentence on a table of which nothing else is known."""
    figures = table.select_dtypes(float)
    sizes = np.nan_to_num(np.abs(figures.to_numpy()), nan=0, posinf=0)
    if not sizes.any():
        return ""
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    name = printable(figures.columns[column]).replace("_", " ")
    return (
        f"The largest figure is {about(figures.iloc[row, column])}, for "
        f"{printable(figures.index[row])} under “{name}”."
    )


BY_KIND: dict[str, Callable[[Any], Account]] = {
    "var-bounds": partial(comparisons.bounds, figure="value at risk"),
    "es-bounds": partial(comparisons.bounds, figure="expected shortfall"),
    "sweep": _sweep,
    "allocation-range": _ranges,
    "covar": _covar,
    "marginal-expected-shortfall": _marginal_shortfall,
}
