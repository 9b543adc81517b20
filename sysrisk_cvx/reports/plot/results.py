"""Plots of one result."""

import contextlib
import warnings
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx import analysis
from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.errors import InputError, SysRiskError, SysRiskWarning
from sysrisk_cvx.measures import Measure
from sysrisk_cvx.reports.document import require_result
from sysrisk_cvx.reports.plot import canvas
from sysrisk_cvx.results.result import Result
from sysrisk_cvx.risk import ExpectedShortfall, RiskMeasure

_BANDS = (0, 0.001, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1)
_FEW_SCENARIOS = 16
_MOST_WORK = 60_000_000  # a few seconds: the search for each figure passes over the whole table


def allocation(result: Result, stand_alone: Any = None, *, ax: Any = None) -> Any:
    """Plot each institution's allocation against its stand-alone risk, largest first.

    Parameters
    ----------
    result : Result
    stand_alone : Series, dict, sequence, RiskMeasure or False, optional
        The stand-alone risks; a risk measure to apply to each institution's own losses; or False
        for none. By default they come from `sr.analysis.diversification`; where that would take
        long or does not apply, they are expected shortfalls at 97.5%, and the legend says so.
    ax : matplotlib Axes, optional
    """
    require_result(result)
    table, name = result.allocation.to_frame(), "Stand-alone risk"
    if stand_alone is None:
        name = "Stand-alone, with an equal share of the bound"
        stand_alone = _default_stand_alone(result)
    if isinstance(stand_alone, RiskMeasure):
        if result.scenarios is None:
            raise InputError("The result has no losses. Pass scenarios= to load_result.")
        name = f"Own losses under {canvas.text(stand_alone)}"
        x, p = result.scenarios.losses, result.probabilities
        stand_alone = [stand_alone(x.iloc[:, i], p) for i in range(x.shape[1])]
    if stand_alone is not False:
        given = labels.parameter(stand_alone, "stand_alone", infinite=True)
        table["alone"] = labels.align(given, table.index, "stand_alone")
    table = canvas.largest_first(table)
    title = "Allocation against stand-alone risk" if "alone" in table else "Allocation"
    ax, rows = canvas.rows(ax, title, table.index), np.arange(len(table))
    bars = ax.barh(rows, table["allocation"], 0.66, color=canvas.BLUE)
    ax.use_sticky_edges = False
    if "alone" in table:
        finite = table[np.isfinite(table["alone"])]
        at = rows[np.isfinite(table["alone"])]
        ax.hlines(at, finite["allocation"], finite["alone"], canvas.GREY, linewidth=0.8, zorder=0.9)
        (marks,) = ax.plot(finite["alone"], at, "D", color=canvas.ORANGE, ms=5.5, mec="w", mew=0.6)
        name += "" if len(finite) == len(table) else " (where finite)"
        canvas.legend(ax, [(bars, "Allocation"), (marks, name)])
    ax.set_xlabel("Capital")
    return ax


def density(result: Result, institution: Hashable = None, *, ax: Any = None) -> Any:
    """Plot the weight that the optimal density gives to scenarios, beside their probability.

    The weight of a scenario is p_s Σ_i |ξ_si|, as a share of the sum over all scenarios. They are
    ranked by their system loss Λ(X), and more than 16 are collected in bands of probability.

    Parameters
    ----------
    result : Result
        One that lacks its losses has its scenarios ranked by the density.
    institution : label, optional
        Show this institution's density ξ_i alone.
    ax : matplotlib Axes, optional
    """
    require_result(result)
    xi, title = result.densities, "Where the density puts its weight"
    if institution is not None:
        xi = xi.iloc[:, labels.positions([institution], xi.columns, "institution")]
        title += f": {canvas.text(institution)}"
    order, ranking = _worst_first(result)
    p = result.probabilities.to_numpy()[order]
    weight = p * np.abs(xi.to_numpy()).sum(axis=1)[order]
    weight /= weight.sum() or 1
    names = list(xi.index[order[:_FEW_SCENARIOS]])
    if len(order) > _FEW_SCENARIOS:
        names, p, weight = _in_bands(p, weight)
    ax, rows = canvas.rows(ax, title, names, each=0.42), np.arange(len(names))
    entries = []
    for shift, shares, colour, name in (
        (-0.19, weight, canvas.BLUE, "Weight under the density"),
        (0.19, p, canvas.GREY, "Probability"),
    ):
        entries.append((ax.barh(rows + shift, shares, 0.38, color=colour), name))
        ax.bar_label(entries[-1][0], [f"{share:.1%}" for share in shares], padding=3, fontsize=8)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    ax.set_xlim(0, 1.12 * max(p.max(), weight.max()))
    meaning = f"Share (scenarios with the {ranking} first)"
    ax.set(xlabel=meaning if weight.any() else "The density is 0", ylabel="Scenarios")
    canvas.legend(ax, entries)
    return ax


def injections(result: Result, worst: int = 30, *, ax: Any = None) -> Any:
    """Plot what each institution receives in the worst scenarios, as a heat map.

    Parameters
    ----------
    result : Result
        From a first-inject measure.
    worst : int, default 30
        How many scenarios to show, ranked as in `density`.
    ax : matplotlib Axes, optional
    """
    require_result(result)
    worst = checks.count(worst, "worst")
    if (y := result.injections) is None:
        raise InputError("A first-aggregate result has no injections. Use plot.density.")
    order, ranking = _worst_first(result)
    shown = y.iloc[order[:worst]].T
    table = pd.DataFrame(np.column_stack([result.allocation, shown]), shown.index)
    table = canvas.largest_first(table).iloc[:, 1:]
    ax = canvas.rows(ax, "Injections by scenario", table.index, each=0.32, grid="")
    values, count = table.to_numpy(), shown.shape[1]
    reach = np.abs(values).max() or 1.0
    signed = values.min() < -1e-6 * reach
    # Where a few institutions dwarf the rest, a linear scale would leave most rows blank.
    uneven = 0 < np.median(np.abs(values).max(axis=1)) < reach / 20 and len(table) > 25
    scales, limits = canvas.module("colors"), {"vmin": -reach if signed else 0, "vmax": reach}
    knee = 10 ** np.floor(np.log10(reach) - 2)
    norm = scales.SymLogNorm(knee, **limits) if uneven else scales.Normalize(**limits)
    colours = {"cmap": "RdBu" if signed else "Blues", "norm": norm}
    edges = np.arange(count + 1) - 0.5, np.arange(len(table) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, values, rasterized=values.size > 4000, **colours)
    mesh.set(edgecolor="white", linewidth=0.4 if count <= 60 else 0)
    if count <= 8 and len(table) <= 25:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * reach else "black"
            number = canvas.short(value if abs(value) > 1e-6 * reach else 0)
            ax.text(column, row, number, ha="center", va="center", color=colour, fontsize=9)
    ticks = range(0, count, -(-count // 40))
    names = [canvas.text(shown.columns[k]) for k in ticks]
    upright = sum(len(name) + 2 for name in names) > 70
    ax.set_xticks(ticks, names, rotation=90 if upright else 0, fontsize=8)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    which = "Scenarios" if count == len(order) else f"{count:,} of {len(order):,} scenarios"
    ax.set_xlabel(f"{which}, {ranking} first")
    shrink = min(1, 20 / len(table))
    bar = ax.figure.colorbar(mesh, ax=ax, shrink=shrink, anchor=(0, 1), pad=0.02)
    bar.set_label("Injection, on a logarithmic scale" if uneven else "Injection", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    canvas.amounts(bar.ax.yaxis)
    if uneven:
        bar.set_ticks([t for t in bar.get_ticks() if t == 0 or knee / 2 < abs(t) <= reach])
    return ax


def _default_stand_alone(result: Result) -> Any:
    """Return the measure's own stand-alone figures, unless they would take long or do not exist."""
    if result.scenarios is None:
        return False
    rows, count = result.scenarios.shape
    if isinstance(result.measure, Measure):
        separable = getattr(result.measure.aggregation, "separable", False)
        if rows * count ** (2 if separable else 3) <= _MOST_WORK:
            with contextlib.suppress(SysRiskError), warnings.catch_warnings():
                warnings.simplefilter("ignore", SysRiskWarning)  # the solve itself gave these
                return analysis.diversification(result.measure, result.scenarios).stand_alone
    return ExpectedShortfall(0.975)


def _worst_first(result: Result) -> tuple[Indices, str]:
    """Return the rows of positive probability, from the worst, and what they are ranked by."""
    aggregation = getattr(result.measure, "aggregation", None)
    if result.scenarios is None:
        keys, ranking = [result.densities.sum(axis=1)], "highest density"
    else:
        keys, ranking = [result.scenarios.losses.sum(axis=1)], "largest total loss"
        if aggregation is not None:  # in a book that nets out, the total says nothing
            with np.errstate(all="ignore"):
                keys, ranking = [*keys, aggregation(result.scenarios)], "largest system loss"
    order = np.lexsort(-np.array(keys))
    return order[result.probabilities.to_numpy()[order] > 0], ranking


def _in_bands(p: Array, weight: Array) -> tuple[list[str], Array, Array]:
    """Add up by bands of probability; a scenario across an edge is shared in proportion."""
    edges = [edge for edge in _BANDS if edge == 0 or edge >= p[0] * (1 - 1e-9)]
    reached = np.interp(edges, np.r_[0, np.cumsum(p)], np.r_[0, np.cumsum(weight)])
    names = [
        f"{100 * a:g}% to {100 * b:g}%" if a else f"first {100 * b:g}%" for a, b in pairwise(edges)
    ]
    return names, np.diff(edges), np.diff(reached)
