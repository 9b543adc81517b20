"""The HTML report. Jinja escapes every value, and the page runs and fetches nothing."""

import base64
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup, escape

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.files import MissingExtraError
from sysrisk_cvx._util.text import figures, printable
from sysrisk_cvx.errors import InputError, SysRiskError
from sysrisk_cvx.reports import document, plot, sheets, wording
from sysrisk_cvx.reports.plot import canvas
from sysrisk_cvx.results.certificate import TOLERANCE
from sysrisk_cvx.results.provenance import versions
from sysrisk_cvx.results.result import Result, binding_prices, summary

_MOST_ROWS = 200
#: The widths, in characters, of a table that fits the page in ordinary and in small type.
_ROOM, _MOST_ROOM = 100, 170
_LIMITS = {
    "acceptance": "Raising this bound",
    "lower": "Raising this floor",
    "upper": "Raising this cap",
    "constraints": "Loosening this constraint, or raising an equation's right side,",
}


@dataclass(frozen=True, eq=False)
class Section:
    """A further table for `write_report`, such as an attribution or a sweep.

    Parameters
    ----------
    title : str
        The heading. It also names the table's CSV file.
    table : DataFrame or Series
    text : str, optional
        A paragraph of plain text above the table.
    plot : callable, optional
        Takes the table and returns matplotlib axes, like the functions of `sr.plot`.
    """

    title: str
    table: Any
    text: str = ""
    plot: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        sheets.as_frame(self.table)
        if self.plot is not None and not callable(self.plot):
            raise InputError(
                f"plot must be a function such as sr.plot.sweep, not {checks.show(self.plot)}."
            )


class Picture(NamedTuple):
    """A plot as a data address, or the reason why there is none."""

    source: str = ""
    reason: str = ""


class Grid(NamedTuple):
    """A table as text, with its heading first."""

    rows: list[list[str]]
    numeric: list[bool]
    note: str = ""
    wide: bool = False


def render(
    result: Result | None, sections: Sequence[Section], scenario_plots: bool, **context: Any
) -> str:
    """Return the page. The `context` has its title, description, facts, notes and files."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"formula": _formula, "text": printable, "breakable": _breakable}
    further = [(s, _grid(s.table), _picture(s.plot, s.table) if s.plot else None) for s in sections]
    return environment.get_template("report.html").render(
        written=f"{dt.datetime.now(dt.UTC):%Y-%m-%d %H:%M} UTC",
        sections=further,
        result=result,
        **({"versions": versions()} if result is None else _about(result, scenario_plots)),
        **context,
    )


def _about(result: Result, scenario_plots: bool) -> dict[str, Any]:
    record, tables = result.provenance, summary(result)
    grids = {
        name: Grid(rows, [k > 0 for k in range(len(rows[0]))]) for name, rows in tables.items()
    }
    grids["prices"] = _limits(result)
    pictures = {"allocation": _picture(plot.allocation, result)}
    if scenario_plots:
        pictures["density"] = _picture(plot.density, result)
        if "budgets" in tables:  # otherwise no injection depends on the scenario
            pictures["injections"] = _picture(plot.injections, result)
    return record | {
        "risk": figures([result.risk])[0],
        "capital": figures([result.allocation.sum()])[0],
        "priced": not np.isclose(
            result.risk, result.allocation.sum(), 0, 1e-5 * result.allocation.abs().sum() + 1e-12
        ),
        "penalty": figures([result.penalty, result.risk])[0],
        "model": wording.explain(record["problem"]["measure"]),
        "grids": grids,
        "slack": len(result.shadow_prices) - len(binding_prices(result)),
        "pictures": pictures,
        "tolerance": TOLERANCE,
        "format_version": document.VERSION,
    }


def _limits(result: Result) -> Grid:
    rows = [["Limit", "Shadow price", "Meaning"]]
    for name, price in binding_prices(result).items():
        action = _LIMITS.get(str(name).partition("[")[0], "Raising this limit")
        effect = f"{'raises' if price > 0 else 'lowers'} the risk by {abs(price):.4g} a unit"
        meaning = f"{action} {effect}." if price else "It does not bind."
        rows.append([printable(name), f"{price:.6g}", meaning])
    return Grid(rows, [False, True, False])


def _picture(draw: Callable[[Any], Any], subject: Any) -> Picture:
    try:
        content = canvas.svg(functools.partial(draw, subject))
    except MissingExtraError as error:
        return Picture(reason=str(error))
    except SysRiskError as error:  # the figures stand without their plot
        return Picture(reason=f"This plot could not be drawn. {error}")
    return Picture("data:image/svg+xml;base64," + base64.b64encode(content).decode())


def _grid(table: Any) -> Grid:
    frame = sheets.flat(table)
    columns, numeric, width, note = [], [], 0, ""
    for k, name in enumerate(frame.columns):
        values = list(frame.iloc[:_MOST_ROWS, k])
        texts = _cells(values)
        width += 3 + min(30, max(map(len, [*texts, *re.split(r"[ _\[]", name)])))
        if width > _MOST_ROOM:
            break
        columns.append([name, *texts])
        numeric.append(all(_is_number(value) or sheets.is_missing(value) for value in values))
    if len(frame) > _MOST_ROWS or len(columns) < frame.shape[1]:
        note = (
            f"Shown: {min(len(frame), _MOST_ROWS):,} of {len(frame):,} rows and {len(columns):,} "
            f"of {frame.shape[1]:,} columns. The CSV file has all."
        )
    return Grid(list(map(list, zip(*columns, strict=True))) or [[]], numeric, note, width > _ROOM)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cells(column: list[Any]) -> list[str]:
    """Return a column as text. Numbers share their decimals unless that would hide one."""
    reals = [v for v in column if _is_number(v) and not isinstance(v, Integral) and np.isfinite(v)]
    sizes = [abs(value) for value in reals if value]
    common = bool(sizes) and min(sizes) >= 1e-4 * max(sizes) and max(sizes) >= 1e-4
    texts = figures(reals) if common else [_alone(value) for value in reals]
    while common and all(re.search(r"\.\d*0$|\.$", text) and "e" not in text for text in texts):
        texts = [text[:-1] for text in texts]
    shown = dict(zip(reals, texts, strict=True))

    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if _is_number(value) and value in shown:
            return shown[value]
        return "" if sheets.is_missing(value) else printable(value)

    return [cell(value) for value in column]


def _alone(value: float) -> str:
    return f"{value:.1e}" if 0 < abs(value) < 1e-6 else canvas.short(value, 6).replace("−", "-")


def _breakable(heading: str) -> Markup:
    """Let a heading such as ``allocation[A]`` wrap."""
    return Markup("<wbr>").join(re.split(r"(?<=_)|(?=\[)", heading))


def _formula(text: str) -> Markup:
    """Return a docstring's formula with its subscripts lowered."""
    lowered = re.sub(
        r"(?:(?<=\b\w)|(?<=[\u0300-\u036f])|(?<=\bmin)|(?<=\bmax)|(?<=\binf)|(?<=\bES)|(?<=\bVaR))"
        r"_(?:\{([^{}]*)\}|([a-z]{1,2})\b)",
        lambda found: f"<sub>{found[1] or found[2]}</sub>",
        str(escape(text)),
    )
    return Markup(lowered.replace(" - ", " − "))
