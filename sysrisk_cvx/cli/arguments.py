"""The options that commands share, and the values that are typed as KEY=VALUE."""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from sysrisk_cvx.errors import InputError


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM.toml", help="The problem file.")]
OtherScenarios = Annotated[
    Path | None, _option("--scenarios", "FILE", "Use this table in place of the problem's.")
]
ReadingOptions = Annotated[
    list[str] | None,
    _option("--read", "KEY=VALUE", "How to read the scenarios, like convention=pnl. Repeatable."),
]
Changes = Annotated[
    list[str] | None,
    _option("--set", "KEY=VALUE", "Change a key of the problem, like bound=100. Repeatable."),
]
Method = Annotated[str | None, _option("--method", "NAME", "auto, conic or decomposition.")]
Solver = Annotated[str | None, _option("--solver", "NAME", "A cvxpy solver, such as SCS.")]
TimeLimit = Annotated[
    float | None, _option("--time-limit", "SECONDS", "Stop a solve that takes longer.")
]
Verbose = Annotated[bool, typer.Option("--verbose", help="Log each iteration of the solve.")]
Workers = Annotated[
    int | None, _option("--workers", "N", "Run sweeps and bootstraps in N processes.")
]
Scheduler = Annotated[
    str | None, _option("--dask", "ADDRESS", "Run on the Dask cluster with this scheduler.")
]
Out = Annotated[Path | None, _option("--out", "DIR", "Write the tables and report.html here.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def pairs(words: Iterable[str] | None, option: str) -> Iterator[tuple[str, str]]:
    """Yield the two sides of each KEY=VALUE."""
    seen = set()
    for word in words or ():
        key, equals, text = (part.strip() for part in word.partition("="))
        if not (equals and key):
            raise InputError(f"{option} takes KEY=VALUE, like level=0.99, not {word!r}.")
        if key in seen:
            raise InputError(f"{option} has the key {key!r} twice. Give it once.")
        seen.add(key)
        yield key, text


def joined(words: list[str]) -> list[str]:
    """Return ``--key value``, ``--key=value`` and a bare ``--key`` as KEY=VALUE."""
    result, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        if word.startswith("--") and "=" not in word:
            word += "=" + (rest.pop(0) if rest and not rest[0].startswith("--") else "true")
        key, equals, text = word.removeprefix("--").partition("=")
        result.append(key.replace("-", "_") + equals + text)
    return result


def value(text: str) -> Any:
    """Return a value as in a problem file, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text.startswith("{") or re.match(r"\[.*[{\"]", text):
            raise InputError(
                f'{text!r} is not valid TOML. Write it like {{ kind = "grouped", lower = 0 }}, '
                "inside single quotes."
            ) from None
    if text.startswith("[") and text.endswith("]"):
        return values(text[1:-1])
    return float(text) if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text) else text


def values(text: str) -> list[Any]:
    """Return the values between commas, which may be lists or tables themselves."""
    items, depth = [""], 0
    for part in re.split(r"""("[^"]*"|'[^']*'|[][{},])""", text):
        depth += (part in ("[", "{")) - (part in ("]", "}"))
        if part == "," and not depth:
            items.append("")
        else:
            items[-1] += part
    return [value(item.strip()) for item in items if item.strip()]


def axis(text: str) -> list[Any]:
    """Return the values of ``--over``: ``1,2,3``, ``[1,2,3]``, or ``FIRST:LAST:COUNT``."""
    items = values(text)
    if len(ends := [value(part) for part in text.split(":")] if "{" not in text else []) == 3:
        first, last, count = ends
        if all(type(end) in (int, float) for end in ends):
            if not isinstance(count, int) or not 2 <= count <= 100_000:
                raise InputError(f"--over {text}: the count of values must be 2 to 100,000.")
            if not math.isfinite(last - first):
                raise InputError(f"--over {text}: the first and last value must be finite.")
            start, span = Decimal(str(first)), Decimal(str(last)) - Decimal(str(first))
            items = [float(start + span * k / (count - 1)) for k in range(count)]
            whole = type(first) is type(last) is int and (last - first) % (count - 1) == 0
            return [int(item) for item in items] if whole else items
    return items[0] if len(items) == 1 and isinstance(items[0], list) else items


def reading_options(words: list[str] | None) -> dict[str, Any]:
    """Return the checked options of ``--read``."""
    from sysrisk_cvx.tables.options import ScenarioOptions

    options = {
        key.replace("-", "_"): text if key == "sheet" and text.isdigit() else value(text)
        for key, text in pairs(words, "--read")
    }
    ScenarioOptions.checked(options, "--read")
    return options


def located(given: Any, key: str, problem: Path) -> Any:
    """Return a typed value with its tables named as the problem file would name them."""
    from sysrisk_cvx.studies.document import seen_from
    from sysrisk_cvx.tables.formats import is_table_name

    if isinstance(given, dict):
        return {name: located(item, name, problem) for name, item in given.items()}
    if isinstance(given, list):
        return [located(item, key, problem) for item in given]
    if isinstance(given, str) and key in ("file", "partitions"):
        return seen_from(problem, Path(given))
    if isinstance(given, str) and is_table_name(given):
        return {"file": seen_from(problem, Path(given))}
    return given
