"""Plots that say why a figure is what it is, and what would change it."""

from typing import Any

import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx.analysis import ReverseStress
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.reports.plot import canvas


def reverse_stress(stress: ReverseStress, *, ax: Any = None) -> Any:
    """Plot the scenarios that gain most probability in a reverse stress test.

    Parameters
    ----------
    stress : ReverseStress
        From `sr.analysis.reverse_stress`.
    ax : matplotlib Axes, optional
    """
    _require(stress, ReverseStress, "reverse_stress")
    table = stress.table.iloc[: canvas.MOST_ROWS]
    ax = canvas.rows(ax, "The scenarios that gain probability", table.index, each=0.36)
    rows, entries = np.arange(len(table)), []
    for shift, column, colour, name in (
        (-0.19, "stressed", canvas.BLUE, "Under stress"),
        (0.19, "probability", canvas.GREY, "As given"),
    ):
        entries.append((ax.barh(rows + shift, table[column], 0.38, color=colour), name))
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    ax.set_xlabel("Probability")
    canvas.legend(ax, entries)
    return ax


def _require(value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"Pass what sr.analysis.{source} returns, not {checks.show(value)}.")
