"""What the commands print. Everything from a user's file is passed as `Text`, never as markup."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sysrisk_cvx._util.text import figures, printable
from sysrisk_cvx.results.result import summary

if TYPE_CHECKING:
    import pandas as pd

    from sysrisk_cvx.cli.findings import Finding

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
    heading(f"Systemic risk  {figures([result.risk])[0]}")
    for name, rows in summary(result, None).items():
        _print(_table(list(zip(*rows, strict=True)), footer=name == "allocation"))
    proof = result.certificate
    route = ", ".join(str(part) for part in (proof.method, proof.solver) if part)
    say(f"Certified: gap {proof.gap:.1e}, violation {proof.violation:.1e} ({route})")
    if result.scenarios is not None:
        say(
            f"About {result.effective_scenarios:,.0f} of {len(result.index):,} scenarios carry "
            "this figure. For its sampling error, run the analysis bootstrap."
        )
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
            minor = table.columns.str.fullmatch(r"reason|gap|shadow_price\[(?!acceptance).*")
            skipped.append("the gaps and the prices of other limits")
            grid = table.iloc[:, : table.columns.get_loc("risk")].select_dtypes(float)
            typed = grid.map("{:,.15g}".format)  # common decimals would hide the small ones
            _frame(table.loc[:, ~minor].assign(**typed), "Point")
            facts((f"Point {point}", text) for point, text in table["reason"].items() if text)
        elif not name or table.to_numpy().any():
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
        width = max(_text(cell).cell_len for cell in column) + 3
        if width > room:
            parts.append([first])
            room = min(_console().width, 120) - max(_text(cell).cell_len for cell in first)
        parts[-1].append(column)
        room -= width
    for part in parts[:4]:
        _print(_table(part))
    if len(frame) > len(shown) or len(parts) > 4:
        say(f"--out and --json give all {len(frame):,} rows and {frame.shape[1]:,} columns.")
        print()


def _cells(values: "pd.Series") -> list[Any]:
    if values.dtype.kind == "f":
        return [word.replace("nan", "") for word in figures(values)]
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    return values.astype(object).where(values.notna(), "").tolist()


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not console.is_terminal:
        console.width = max(console.width, 200)  # a pipe has no right edge to wrap at
    return console


def _text(value: Any, style: str = "") -> Text:
    return Text(printable(value), style)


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
