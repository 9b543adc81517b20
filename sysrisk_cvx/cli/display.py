"""What the commands print. Everything from a user's file is passed as `Text`, never as markup."""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

    from sysrisk_cvx.cli.findings import Finding

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_DIGITS = 6
_MOST_ROWS, _MOST_FURTHER_ROWS = 200, 40


def say(message: str, stderr: bool = False) -> None:
    """Print one sentence."""
    _console(stderr).print(_text(message), soft_wrap=True)


def heading(title: str) -> None:
    """Print a title."""
    _console().print(_text(title, "bold"), end="\n\n")


def failure(status: str, message: str) -> None:
    """Print an error on standard error, unwrapped so that it can be searched for."""
    lines = Text("\n").join(map(_text, message.splitlines()))
    _console(stderr=True).print(Text(f"{status.capitalize()}:", "bold red"), lines, soft_wrap=True)


@contextlib.contextmanager
def working(activity: str) -> Iterator[None]:
    """Show a spinner while a step runs, if someone is watching."""
    console = _console(stderr=True)
    with console.status(activity) if console.is_terminal else contextlib.nullcontext():
        yield


def facts(rows: Iterable[tuple[str, str]]) -> None:
    """Print names with their text. A name that repeats is shown once."""
    grid, previous = Table.grid(padding=(0, 2)), None
    grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in rows:
        grid.add_row(_text("" if name == previous else name), _text(value))
        previous = name
    if grid.rows:
        _print(grid)


def result(result: Any) -> None:
    """Print the risk, its allocation, the budgets, the prices of the limits and the certificate."""
    allocation = result.allocation
    heading(f"Systemic risk  {_figures([result.risk])[0]}")
    total = allocation.sum()
    table = [["Institution", *allocation.index, "Total"], ["Allocation"]]
    table[1] += _figures([*allocation, total])
    if total > 0 and allocation.min() >= -1e-6 * total:  # shares of mixed signs would mislead
        table.append(["Share", *(f"{abs(value) / total:.1%}" for value in (*allocation, total))])
    _print(_table(table, footer=True))
    budgets = result.budgets
    if budgets is not None and len(budgets) < len(allocation):
        _print(_table([["Group", *budgets.index], ["Budget", *_figures(budgets)]]))
    prices = result.shadow_prices
    prices = prices[(prices.abs() > 1e-7) | prices.index.str.startswith("acceptance")]
    _print(_table([["Limit", *prices.index], ["Shadow price", *(f"{p:z.6g}" for p in prices)]]))
    proof = result.certificate
    route = ", ".join(str(part) for part in (proof.method, proof.solver) if part)
    say(f"Certified: gap {proof.gap:.1e}, violation {proof.violation:.1e} ({route})")
    print()


def finding(finding: "Finding") -> None:
    """Print what an analysis found. Long tables are left to ``--out`` and ``--json``."""
    heading(f"Analysis  {finding.title}")
    facts(finding.facts())
    skipped = []
    for name, table in finding.tables().items():
        if name and len(table) > _MOST_FURTHER_ROWS:
            skipped.append(name)
        elif finding.kind == "sweep":
            _frame(table.drop(columns=["reason", "gap"]), "Point")
            facts((f"Point {point}", text) for point, text in table["reason"].items() if text)
        else:
            _frame(table, name.replace("_", " ").capitalize())
    if skipped:
        say(f"--out and --json also give: {', '.join(skipped)}.")
        print()


def _frame(frame: "pd.DataFrame", corner: str) -> None:
    """Print a table, with its columns in as many parts as the screen needs."""
    shown = frame.iloc[:_MOST_ROWS]
    first = [corner or shown.index.name or "", *shown.index]
    parts: list[list[list[Any]]] = []
    room = 0
    for name, values in shown.items():
        column = [name, *_cells(values)]
        width = max(Text(str(cell)).cell_len for cell in column) + 3
        if width > room:
            parts.append([first])
            room = min(_console().width, 120) - max(len(str(cell)) for cell in first)
        parts[-1].append(column)
        room -= width
    for part in parts[:4]:
        _print(_table(part))
    if len(frame) > len(shown) or len(parts) > 4:
        say(f"--out and --json give all {len(frame):,} rows and {frame.shape[1]:,} columns.")
        print()


def _cells(values: "pd.Series") -> list[Any]:
    if values.dtype.kind == "f":
        return _figures(values)
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    return values.astype(object).where(values.notna(), "").tolist()


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, 200)  # a pipe has no right edge to wrap at
    return console


def _text(value: Any, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(value)), style)


def _figures(values: Iterable[float]) -> list[str]:
    """Return numbers with the same decimals, enough for the largest to show its digits."""
    numbers = list(values)
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0)
    form = f"z,.{max(2, _DIGITS - 1 - math.floor(math.log10(largest))) if largest else 0}f"
    if largest and not 1e-4 <= largest < 1e15:
        form = f".{_DIGITS - 1}e"
    return ["" if math.isnan(number) else format(number, form) for number in numbers]


def _table(columns: Sequence[Sequence[Any]], footer: bool = False) -> Table:
    """Return a table of columns, each with its heading first; the first column holds labels."""
    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, show_footer=footer)
    for k, column in enumerate(columns):
        ends = _text(column[0]), _text(column[-1])
        table.add_column(*ends, justify="right" if k else "left", overflow="fold")
    for row in zip(*(column[1 : -1 if footer else None] for column in columns), strict=True):
        table.add_row(*map(_text, row))
    return table


def _print(table: Table) -> None:
    console = _console()
    with console.capture() as capture:
        console.print(table)
    print(*(line.rstrip() for line in capture.get().splitlines()), sep="\n", end="\n\n", flush=True)
