"""The commands and their arguments. They import the numerical code late, to keep help quick."""

import contextlib
import io
import json
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from sysrisk_cvx import __version__
from sysrisk_cvx.errors import InfeasibleError, InputError, SysRiskError, UnboundedError

#: The exit code and heading of each failure. The first that fits counts; 2 is also for bad usage.
_FAILURES = (
    (InputError, 2, "Bad input"),
    (InfeasibleError, 3, "Infeasible"),
    (UnboundedError, 4, "Unbounded"),
    (SysRiskError, 5, "Numerical failure"),
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="The problem file.")]
OtherScenarios = Annotated[
    Path | None,
    typer.Option("--scenarios", metavar="FILE", help="Use this table in place of the problem's."),
]
ReadingOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="An option for reading the scenarios, such as convention=pnl. May be repeated.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a label must not crash a narrow code page
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="sysrisk")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sysrisk {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Measure the systemic risk in a table of losses, and share it among the institutions.

    \b
    Examples:
      sysrisk init losses.csv      write losses.toml, a study of this table
      sysrisk check losses.toml    see how it is read
      sysrisk solve losses.toml    get the risk and its allocation

    Exit codes: 0 done, 2 bad input, 3 infeasible, 4 unbounded, 5 numerical failure.
    """  # noqa: D301


@app.command()
def solve(
    problem_file: ProblemFile,
    scenarios: OtherScenarios = None,
    read: ReadingOptions = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="auto, conic or decomposition.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="An installed cvxpy solver, such as SCS.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the risk of a problem and its allocation.

    \b
    Examples:
      sysrisk solve problems/four_banks_two_pools.toml
      sysrisk solve study.toml --scenarios pnl.xlsx --read convention=pnl
      sysrisk solve study.toml --json > result.json
    """  # noqa: D301
    from sysrisk_cvx.cli import display, records

    with _reported():
        problem = _load(problem_file, scenarios, read)
        if not as_json:
            display.problem(problem)
        with contextlib.redirect_stdout(sys.stderr), display.working("Solving"):
            result = problem.solve(method, solver)
    if as_json:
        print(json.dumps(records.problem(problem) | records.result(result), indent=2))
    else:
        display.result(result)


@app.command()
def check(
    problem_file: ProblemFile,
    scenarios: OtherScenarios = None,
    read: ReadingOptions = None,
    as_json: AsJson = False,
) -> None:
    """Validate a problem and its tables without solving.

    \b
    Examples:
      sysrisk check study.toml
      sysrisk check study.toml --scenarios losses.csv --read decimal=,
    """  # noqa: D301
    from sysrisk_cvx.cli import display, records

    with _reported():
        problem = _load(problem_file, scenarios, read)
        if not as_json:
            display.problem(problem)
        problem.check()
    if as_json:
        print(json.dumps(records.problem(problem), indent=2))
    else:
        display.say("The problem is valid. Only a solve shows whether its limits can all be met.")


@app.command()
def init(
    losses: Annotated[
        Path, typer.Argument(metavar="LOSSES", help="A CSV, TSV, xlsx, Parquet or npy table.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Where to write. By default the table's name with .toml, in the current folder.",
        ),
    ] = None,
    read: ReadingOptions = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented problem file for a table of losses.

    \b
    Examples:
      sysrisk init losses.csv
      sysrisk init book.xlsx --read sheet=Stress --read convention=pnl -o stress.toml
    """  # noqa: D301
    from sysrisk_cvx.cli import display
    from sysrisk_cvx.studies import scenario_file, template
    from sysrisk_cvx.studies.tables.options import ScenarioOptions

    with _reported():
        options = _options(read)
        with display.working("Reading"):
            reading = scenario_file.read(losses, ScenarioOptions.checked(options, "--read"))
        output = output or Path(Path(losses.name.removesuffix(".gz")).stem + ".toml")
        if output.exists() and output.samefile(reading.source):
            raise InputError(f"{output} is the table itself. Choose another --output.")
        if output.exists() and not force:
            raise InputError(f"{output} exists already. Choose another --output, or add --force.")
        try:
            output.write_text(template.starter(reading, options, output), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{output} cannot be written: {error.strerror}.") from None
    display.reading(reading)
    display.say(f"Wrote {output}. Review its bound, then run: sysrisk solve {output}")


def _load(path: Path, scenarios: Path | None, read: list[str] | None) -> Any:
    from sysrisk_cvx.cli import display
    from sysrisk_cvx.studies.problem import load_problem
    from sysrisk_cvx.studies.tables.options import ScenarioOptions

    options = _options(read)
    ScenarioOptions.checked(options, "--read")
    with display.working("Reading"):
        return load_problem(path, scenarios, **options)


def _options(pairs: list[str] | None) -> dict[str, Any]:
    """Return KEY=VALUE pairs as in a problem file, except that text needs no quotes."""
    options = {}
    for pair in pairs or ():
        key, equals, word = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"--read takes KEY=VALUE, like convention=pnl, not {pair!r}.")
        try:
            value = tomllib.loads(f"value = {word}")["value"]
        except tomllib.TOMLDecodeError:
            listed = word.startswith("[") and word.endswith("]")
            value = [item.strip() for item in word[1:-1].split(",")] if listed else word
        options[key.replace("-", "_")] = word if key == "sheet" and word.isdigit() else value
    return options


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    """Turn an error of the package into a message and an exit code."""
    from sysrisk_cvx.cli import display

    try:
        try:
            yield
        except MemoryError:
            raise InputError("The problem does not fit in memory. Use fewer scenarios.") from None
    except SysRiskError as error:
        code, heading = next(entry[1:] for entry in _FAILURES if isinstance(error, entry[0]))
        display.failure(heading, str(error))
        raise typer.Exit(code) from None
