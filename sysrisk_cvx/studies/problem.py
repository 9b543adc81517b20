"""Problem files: a measure and its scenarios, written as TOML."""

import dataclasses
import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from sysrisk_cvx import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios
from sysrisk_cvx.studies import kinds, scenario_file
from sysrisk_cvx.studies.build import Builder
from sysrisk_cvx.studies.plan import Call, ScenarioFile, leaves, plan
from sysrisk_cvx.studies.references import Reference
from sysrisk_cvx.studies.scenario_file import Reading
from sysrisk_cvx.studies.schema import Schema
from sysrisk_cvx.studies.tables import sources, text
from sysrisk_cvx.studies.tables.options import FileOptions, Label, ScenarioOptions

FORMAT = 1
_MOST_BYTES = 50_000_000


class _Sections(Schema):
    format: int = FORMAT
    title: str = ""
    description: str = ""
    scenarios: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    measure: dict[str, Any]
    solve: dict[str, Any] = {}  # noqa: RUF012


class _Settings(Schema):
    method: Literal["auto", "conic", "decomposition"] = "auto"
    solver: str | None = None


@dataclass(frozen=True)
class Problem:
    """A problem file after it has been read. `load_problem` makes one.

    Attributes
    ----------
    title, description : str
        As in the file. The title is the file's name by default.
    measure : FirstAggregate or FirstInject
    scenarios : Scenarios
    reading
        How the scenarios were understood: `source`, `convention`, `weights` and `notes`.
    method, solver
        The defaults for `solve`.
    """

    title: str
    description: str
    measure: Any
    reading: Reading
    method: str = "auto"
    solver: str | None = None

    @property
    def scenarios(self) -> Scenarios:
        """The losses and their probabilities."""
        return self.reading.scenarios

    def check(self) -> None:
        """Raise an error if the measure does not fit the scenarios, without solving."""
        self.measure.check(self.scenarios)

    def solve(self, method: str | None = None, solver: str | None = None) -> Any:
        """Return the result of the measure on the scenarios; arguments override the file's."""
        return self.measure.solve(
            self.scenarios, method=method or self.method, solver=solver or self.solver
        )


def load_problem(
    path: str | os.PathLike[str],
    scenarios: "str | os.PathLike[str] | ScenariosLike | None" = None,
    **options: Any,
) -> Problem:
    """Read a problem file and the tables that it names. Nothing in it is executed.

    Parameters
    ----------
    path : str or path
        The TOML file. The paths in it are relative to it.
    scenarios : path, Scenarios or table of losses, optional
        Replaces the file's scenarios. Another file is read with the problem's `convention`,
        `layout` and choice of columns, but its own encoding, delimiter and so on. It may lack the
        problem's probability column and index column.
    **options
        Options of `read_scenarios`, which override those in ``[scenarios]``.

    Returns
    -------
    Problem
        With `.measure`, `.scenarios`, `.check()` and `.solve()`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a problem file, not {checks.show(path)}.")
    path = Path(path).expanduser()
    with sources.reading(path):
        sections = _sections(path)
        settings = _Settings.checked(sections.solve, "solve")
        measure = plan(sections.measure, "measure", "measure")
        if scenarios is None and not sections.scenarios:
            raise InputError('There are no scenarios. Add [scenarios] with file = "...".')
        unused = {} if scenarios is None or "kind" in sections.scenarios else {"file": ""}
        source = plan(unused | sections.scenarios, "scenarios", "scenarios")
    ScenarioOptions.checked(options, "The reading options")
    extras = [
        leaf.column
        for leaf in leaves(measure)
        if isinstance(leaf, Reference) and leaf.file is None and leaf.column is not None
    ]
    builder = Builder(path.parent)
    builder.reading = reading = _scenarios(builder, source, scenarios, options, extras)
    built = builder.build(measure)
    reading = dataclasses.replace(reading, notes=(*reading.notes, *builder.notes))
    title = sections.title or path.stem
    return Problem(title, sections.description, built, reading, settings.method, settings.solver)


def _sections(path: Path) -> _Sections:
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES or path.suffix.lower() in {".csv", ".xlsx", ".parquet", ".npy"}:
        raise InputError("This is a table, not a problem file. `sysrisk init` writes one for it.")
    content = text.decode(data)[1].replace("\r\n", "\n").replace("\r", "\n")
    try:
        document = tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = content.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = " Write a path with / or in single quotes." if "\\" in line else ""
        quoted = f": {checks.show(line)}" if line else ""
        raise InputError(f"This is not valid TOML. {error}{quoted}.{hint}") from None
    if document.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"format is {checks.show(document['format'])}, and this version reads format = "
            f"{FORMAT}. If the file is newer, upgrade sysrisk_cvx."
        )
    return _Sections.checked(document, "top level")


def _scenarios(
    builder: Builder,
    source: ScenarioFile | Call,
    replacement: Any,
    options: dict[str, Any],
    extras: list[Label],
) -> Reading:
    stated = source.model_dump(exclude={"file"}) if isinstance(source, ScenarioFile) else {}
    if isinstance(replacement, str | os.PathLike):
        kept = {key: value for key, value in stated.items() if key not in FileOptions.model_fields}
        lenient = {"probability_column", "index_column", "ignore_columns"} - set(options)
        merged = ScenarioOptions(**kept | options)
        return scenario_file.read(Path(replacement), merged, extras, lenient)
    if replacement is None and isinstance(source, ScenarioFile):
        merged = ScenarioOptions(**stated | options)
        return scenario_file.read(builder.path(source.file), merged, extras)
    if options:
        raise InputError(
            f"The options {checks.listing(options)} are for scenarios read from a file, and "
            "these are not. Leave them out."
        )
    if replacement is None and isinstance(source, Call):
        scenarios, origin = builder.build(source), kinds.kebab(source.target.__name__)
        origin = f"the generator {origin!r}"
    else:
        scenarios, origin = as_scenarios(replacement), "a table in memory"
    p = scenarios.to_numpy()[1]
    return Reading(scenarios, origin, weights="equal" if p.min() == p.max() else "as given")
