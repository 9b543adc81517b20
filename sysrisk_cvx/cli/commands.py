"""The commands. They import the numerical code late, to keep help quick."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sysrisk_cvx import __version__
from sysrisk_cvx.cli import arguments as given
from sysrisk_cvx.cli.failures import reported

#: The commands that run analyses: their kinds, and their help.
_SHORTCUTS = {
    "attribute": (
        ["attribute"],
        """Share the risk among the institutions by a rule.

        The rules are shapley (the default), aumann-shapley, euler, dual and nucleolus. Other keys
        are those of `sysrisk kinds attribute`.

        \b
        Examples:
          sysrisk attribute study.toml --rule aumann-shapley
          sysrisk attribute study.toml --rule shapley --non-negative overall
          sysrisk analyze study.toml compare-rules       all rules side by side
        """,
    ),
    "compare": (
        ["compare-regimes"],
        """Show what each restriction on the allocation costs.

        \b
        Examples:
          sysrisk compare study.toml
          sysrisk compare study.toml --set bound=500 --out regimes
        """,
    ),
    "bounds": (
        ["var-bounds", "es-bounds"],
        """Bound the total loss's VaR and ES over all dependences.

        Only the law of each column counts. A table will do in place of a problem file.

        \b
        Examples:
          sysrisk bounds losses.csv --level 0.99
          sysrisk bounds problems/unknown_dependence.toml
        """,
    ),
    "sweep": (
        ["sweep"],
        """Solve a problem over a grid of values for its keys.

        A point that fails is a row with its reason. With --out, an interrupted sweep resumes.

        \b
        Examples:
          sysrisk sweep study.toml --over bound=100,200,400 --over level=0.95,0.99
          sysrisk sweep study.toml --over bound=0:1000:21 --workers 4 --out curve
          sysrisk sweep study.toml --over scenarios.file=calm.csv,stress.csv
        """,
    ),
    "analyze": (
        [],
        """Run one analysis of a problem or a table.

        sysrisk analyze PROBLEM.toml NAME [--KEY VALUE]...

        NAME is a section [analysis.NAME] of the file, or any analysis that `sysrisk kinds` lists.

        \b
        Examples:
          sysrisk analyze study.toml diversification
          sysrisk analyze study.toml sensitivity --shock shock.csv
          sysrisk analyze study.toml bootstrap --resamples 500 --workers 4
          sysrisk analyze losses.csv covar --level 0.95
        """,
    ),
}
#: The options of an analysis are its keys, which are known only once it has been imported.
_OPEN = {"allow_extra_args": True, "ignore_unknown_options": True}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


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
      sysrisk init losses.csv                  write losses.toml, a study of this table
      sysrisk check losses.toml                see how it is read
      sysrisk solve losses.toml --out report   get the risk, its allocation and a report

    Exit codes: 0 done, 2 bad input, 3 infeasible, 4 unbounded, 5 numerical failure.
    """  # noqa: D301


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
    read: given.ReadingOptions = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented problem file for a table of losses.

    \b
    Examples:
      sysrisk init losses.csv
      sysrisk init book.xlsx --read sheet=Stress --read convention=pnl -o stress.toml
    """  # noqa: D301
    with reported():
        _actions().initialize(losses, output, read, force)


@app.command()
def check(
    problem_file: given.ProblemFile,
    scenarios: given.OtherScenarios = None,
    read: given.ReadingOptions = None,
    changes: given.Changes = None,
    as_json: given.AsJson = False,
) -> None:
    """Validate a problem and its tables without solving.

    \b
    Examples:
      sysrisk check study.toml
      sysrisk check study.toml --scenarios losses.csv --read decimal=,
    """  # noqa: D301
    with reported():
        _actions().check(_actions().opened(problem_file, scenarios, read, changes), as_json)


@app.command()
def solve(
    problem_file: given.ProblemFile,
    scenarios: given.OtherScenarios = None,
    read: given.ReadingOptions = None,
    changes: given.Changes = None,
    method: given.Method = None,
    solver: given.Solver = None,
    time_limit: given.TimeLimit = None,
    verbose: given.Verbose = False,
    workers: given.Workers = None,
    scheduler: given.Scheduler = None,
    out: given.Out = None,
    as_json: given.AsJson = False,
) -> None:
    """Solve a problem, and run the analyses that it lists.

    \b
    Examples:
      sysrisk solve problems/four_banks_two_pools.toml
      sysrisk solve study.toml --scenarios pnl.xlsx --read convention=pnl
      sysrisk solve study.toml --set bound=500 --out report
      sysrisk solve study.toml --json > result.json
    """  # noqa: D301
    settings = {"method": method, "solver": solver, "time_limit": time_limit}
    settings["verbose"] = "true" if verbose else None
    changes = [*(changes or ()), *(f"solve.{k}={v}" for k, v in settings.items() if v is not None)]
    with reported():
        study = _actions().opened(problem_file, scenarios, read, changes)
        _actions().run(study, None, workers, scheduler, out, as_json)


def _analysis_command(kinds: list[str]) -> Any:
    """Return a command that runs some kinds, or without any the one that its first word names."""

    def command(
        context: typer.Context,
        problem_file: given.ProblemFile,
        scenarios: given.OtherScenarios = None,
        read: given.ReadingOptions = None,
        changes: given.Changes = None,
        over: Annotated[
            list[str] | None,
            typer.Option(
                metavar="KEY=VALUES",
                help="A key and its values, like bound=10,20,30. Repeatable.",
                hidden=kinds != ["sweep"],
            ),
        ] = None,
        workers: given.Workers = None,
        scheduler: given.Scheduler = None,
        out: given.Out = None,
        as_json: given.AsJson = False,
    ) -> None:
        words = list(context.args)
        with reported():
            study = _actions().opened(problem_file, scenarios, read, changes, or_table=True)
            wanted = kinds or [words.pop(0) if words else ""]
            study, names = _actions().requested(study, wanted, words, over)
            _actions().run(study, names, workers, scheduler, out, as_json)

    return command


for _name, (_kinds, _help) in _SHORTCUTS.items():
    app.command(_name, help=_help, context_settings=_OPEN)(_analysis_command(_kinds))


@app.command("kinds")
def list_kinds(
    kind: Annotated[str | None, typer.Argument(metavar="[KIND]", help="One to explain.")] = None,
) -> None:
    """List all that a problem file can name, with its keys.

    \b
    Examples:
      sysrisk kinds
      sysrisk kinds expected-shortfall
    """  # noqa: D301
    with reported():
        _actions().explain(kind)


def _actions() -> Any:
    from sysrisk_cvx.cli import actions

    return actions
