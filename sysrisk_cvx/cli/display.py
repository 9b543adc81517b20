"""What the commands print. Everything from a user's file is passed as `Text`, never as markup."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from sysrisk_cvx.studies.problem import Problem
    from sysrisk_cvx.studies.scenario_file import Reading

_SIGNS = {"loss": "a positive number is a loss", "pnl": "a positive number is a gain"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_DIGITS = 6
_MOST_LABELS = 30
_MOST_CHARACTERS = 400


def say(message: str) -> None:
    """Print one sentence."""
    _console().print(_text(message), soft_wrap=True)


def failure(heading: str, message: str) -> None:
    """Print an error on standard error, unwrapped so that it can be searched for."""
    lines = Text("\n").join(map(_text, message.splitlines()))
    _console(stderr=True).print(Text(f"{heading}:", "bold red"), lines, soft_wrap=True)


@contextlib.contextmanager
def working(activity: str) -> Iterator[None]:
    """Show a spinner while a step runs, if someone is watching."""
    console = _console(stderr=True)
    with console.status(activity) if console.is_terminal else contextlib.nullcontext():
        yield


def reading(reading: "Reading", more: Iterable[tuple[str, str]] = ()) -> None:
    """Print where the scenarios came from and how they were understood."""
    rows, columns = reading.scenarios.shape
    names = ", ".join(map(str, reading.scenarios.institutions[:_MOST_LABELS]))
    _facts(
        ("Read", reading.source),
        ("Scenarios", f"{rows:,}"),
        ("Institutions", f"{columns:,}: {names}{', ...' if columns > _MOST_LABELS else ''}"),
        ("Sign", _SIGNS[reading.convention]),
        ("Weights", reading.weights),
        *(("" if k else "Notes", note) for k, note in enumerate(reading.notes)),
        *more,
    )


def problem(problem: "Problem") -> None:
    """Print what was read: the title, the scenarios and the model."""
    _console().print(_text(problem.title, "bold"), end="\n\n")
    measure = problem.measure
    parts = [
        (field.name.replace("_", " ").capitalize(), repr(getattr(measure, field.name)))
        for field in dataclasses.fields(measure)
        if field.repr and getattr(measure, field.name) is not None
    ]
    cut = [(k, v if len(v) <= _MOST_CHARACTERS else v[:_MOST_CHARACTERS] + "...") for k, v in parts]
    reading(problem.reading, [("Measure", type(measure).__name__), *cut])


def result(result: Any) -> None:
    """Print the risk, its allocation, the budgets, the prices of the limits and the certificate."""
    console, allocation = _console(), result.allocation
    console.print(_text(f"Systemic risk  {_figures([result.risk])[0]}", "bold"), end="\n\n")
    total = allocation.sum()
    table = [["Institution", *allocation.index, "Total"], ["Allocation"]]
    table[1] += _figures([*allocation, total])
    if total > 0 and allocation.min() >= -1e-6 * total:  # shares of mixed signs would mislead
        table.append(["Share", *(f"{abs(value) / total:.1%}" for value in (*allocation, total))])
    _table(table, footer=True)
    budgets = result.budgets
    if budgets is not None and len(budgets) < len(allocation):
        _table([["Group", *budgets.index], ["Budget", *_figures(budgets)]])
    prices = result.shadow_prices
    prices = prices[(prices.abs() > 1e-7) | (prices.index == "acceptance")]
    _table([["Limit", *prices.index], ["Shadow price", *(f"{p + 0:.6g}" for p in prices)]])
    proof = result.certificate
    route = ", ".join(str(part) for part in (proof.method, proof.solver) if part)
    say(f"Certified: gap {proof.gap:.1e}, violation {proof.violation:.1e} ({route})")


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
    largest = max(map(abs, numbers))
    if largest and not 1e-4 <= largest < 1e15:
        return [f"{number:.{_DIGITS - 1}e}" for number in numbers]
    decimals = max(2, _DIGITS - 1 - math.floor(math.log10(largest or 1)))
    return [f"{number:z,.{decimals}f}" for number in numbers]


def _facts(*rows: tuple[str, str]) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in rows:
        grid.add_row(name, _text(value))
    _print(grid)


def _table(columns: Sequence[Sequence[Any]], footer: bool = False) -> None:
    """Print columns, each with its heading first; the first column holds labels."""
    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, show_footer=footer)
    for k, column in enumerate(columns):
        last = _text(column[-1])
        table.add_column(column[0], last, justify="right" if k else "left", overflow="fold")
    for row in zip(*(column[1 : -1 if footer else None] for column in columns), strict=True):
        table.add_row(*map(_text, row))
    _print(table)


def _print(table: Table) -> None:
    console = _console()
    with console.capture() as capture:
        console.print(table)
    print(*(line.rstrip() for line in capture.get().splitlines()), sep="\n", end="\n\n", flush=True)
