"""A problem file together with the scenarios and options that it was opened with."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.schema import Schema
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.partitioned import PartitionedScenarios
from sysrisk_cvx.scenarios import as_scenarios
from sysrisk_cvx.studies import document, kinds, scenario_file
from sysrisk_cvx.studies.build import Builder
from sysrisk_cvx.studies.document import Document, Key, Sections
from sysrisk_cvx.studies.plan import Call, Partitions, ScenarioFile, plan
from sysrisk_cvx.studies.scenario_file import Reading
from sysrisk_cvx.tables import names, totals
from sysrisk_cvx.tables.options import FileOptions, ScenarioOptions

_PERIOD = ("start", "end")


@dataclass(frozen=True)
class Study:
    """All that a `Problem` is made from. No table has been read yet."""

    path: Path
    content: Document
    #: A file or table in place of ``[scenarios]``, and reading options that override the file's.
    replacement: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    #: Columns of the scenario file to keep apart, beside those that `content` asks for.
    reserved: tuple[str, ...] = ()

    @property
    def sections(self) -> Sections:
        """The top level of the file."""
        return Sections.checked(self.content, "top level")

    def key(self, written: str) -> Key:
        """Return a key in full, unless setting it would have no effect."""
        key = document.resolve(self.content, written)
        if key[0] == "scenarios" and (self.replacement is not None or key[-1] in self.options):
            raise InputError(
                f"{written} would change nothing, since other scenarios or reading options were "
                "given. Leave out the one or the other."
            )
        return key

    def changed(self, changes: Mapping[Key, Any]) -> Self:
        """Return the study with other values under some keys."""
        # A column that only the old value asked for must not turn into an institution.
        reserved = (*self.reserved, *document.scenario_columns(self.content))
        content = document.changed(self.content, changes)
        return dataclasses.replace(self, content=content, reserved=reserved)

    def analysis(self, name: str) -> dict[str, Any]:
        """Return the keys of ``[analysis.NAME]``, which may be absent if NAME is a kind."""
        sections = self.sections.analysis
        spec = sections.get(name, {})
        if not isinstance(spec, dict):
            raise InputError(
                f"analysis.{name} must be a table of keys, not {checks.show(spec)}. "
                "Each analysis has a section of its own, like [analysis.attribute]."
            )
        kind = spec.get("kind", name)
        known = ["sweep", *kinds.kinds("analysis")]
        if kind not in known:
            hint = checks.suggestion(kind, known if name in sections else [*sections, *known])
            raise InputError(f"analysis.{name}: unknown kind {checks.show(kind)}. {hint}")
        return spec | {"kind": kind}

    def measure_plan(self) -> Call | None:
        """Return the plan of ``[measure]``, if there is one."""
        spec = self.sections.measure
        return plan(spec, ("measure",), "measure") if spec else None

    def scenario_plan(self) -> ScenarioFile | Partitions | Call | None:
        """Return the plan of ``[scenarios]``, if there is one."""
        spec = self.sections.scenarios
        if "partitions" in spec:
            return Partitions.checked(spec, "scenarios")
        unused = {} if self.replacement is None or "kind" in spec else {"file": ""}
        return plan(unused | spec, ("scenarios",), "scenarios") if unused | spec else None

    def compared(self, spec: Mapping[str, Any], place: str) -> Self:
        """Return the study of another file or period, read with the same sign and columns."""
        options = {key: value for key, value in spec.items() if key != "file"}
        ScenarioFile.checked({"file": "", **spec}, place)
        scenarios, inherited = (
            {key: value for key, value in given.items() if key not in _PERIOD}
            for given in (self.sections.scenarios, self.options)
        )
        study = self.changed({("scenarios",): scenarios})
        if "file" not in spec:
            return dataclasses.replace(study, options=inherited | options)
        inherited = {k: v for k, v in inherited.items() if k not in FileOptions.model_fields}
        replacement = Builder(self.path.parent).path(spec["file"])
        return dataclasses.replace(study, replacement=replacement, options=inherited | options)

    def read(self, builder: Builder) -> Reading | None:
        """Read or generate the scenarios, if there are any."""
        source, replacement, options = self.scenario_plan(), self.replacement, self.options
        extras = {*self.reserved, *document.scenario_columns(self.content)}
        stated = (
            source.model_dump(exclude={"file", "partitions"}) if isinstance(source, Schema) else {}
        )
        if isinstance(replacement, str | os.PathLike):
            kept = {k: value for k, value in stated.items() if k not in FileOptions.model_fields}
            lenient = {"probability_column", "index_column", "ignore_columns"} - set(options)
            merged = ScenarioOptions(**kept | options)
            return scenario_file.read(Path(replacement), merged, extras, lenient)
        if replacement is None and isinstance(source, ScenarioFile):
            merged = ScenarioOptions(**stated | options)
            return scenario_file.read(builder.path(source.file), merged, extras)
        if replacement is None and isinstance(source, Partitions):
            parts = Partitions.checked(source.model_dump() | options, "scenarios")
            return _partitioned(builder.path(source.partitions), parts)
        if options:
            raise InputError(
                f"The options {checks.listing(options)} are for scenarios read from a file, and "
                "these are not. Leave them out."
            )
        if replacement is not None:
            scenarios, origin = as_scenarios(replacement), "a table in memory"
        elif isinstance(source, Call):
            scenarios = builder.build(source)
            origin = f"the generator {document.written(self.sections.scenarios)}"
        else:
            return None
        p = scenarios.to_numpy()[1]
        return Reading(scenarios, origin, weights="equal" if p.min() == p.max() else "as given")


def _partitioned(folder: Path, source: Partitions) -> Reading:
    make = PartitionedScenarios.from_pnl if source.convention == "pnl" else PartitionedScenarios
    column = source.probability_column
    scenarios = make(
        folder, probability_column=column, columns=source.columns, missing=source.missing
    )
    for name in () if source.columns else scenarios.institutions:
        if names.is_label(name) or totals.is_summary(name):
            raise InputError(
                f"{folder}: the column {checks.show(name)} is named like labels or a total, and "
                "would count as an institution. List the institutions in columns."
            )
    weights = f"column {column!r}" if column else "equal"
    return Reading(scenarios, str(folder), source.convention, weights)
