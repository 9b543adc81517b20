"""The report of a command: its findings as chapters, with their keys put into words."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sysrisk_cvx._util.text import printable
from sysrisk_cvx.cli import records
from sysrisk_cvx.cli.findings import Finding
from sysrisk_cvx.studies.problem import Problem
from sysrisk_cvx.studies.study import Study

if TYPE_CHECKING:
    from sysrisk_cvx.reports.accounts import Account

#: Of an analysis without an account of its own, longer tables are left to their files.
_MOST_FURTHER_ROWS = 40


def write(
    out: Path,
    study: Study,
    problem: Problem,
    result: Any,
    found: list[Finding],
    cautions: list[str],
) -> Path:
    """Write the report and the tables, and return the path of the report."""
    from sysrisk_cvx import reports
    from sysrisk_cvx.reports.page import Chapter

    facts = records.reading_facts(problem.reading)
    if "kind" in study.sections.scenarios and study.replacement is None:
        facts[0] = ("Generated", records.shortened(_spoken(study.sections.scenarios)))
    if not result and study.sections.measure:
        facts.append(("Measure", records.shortened(_spoken(study.sections.measure))))
    facts += [("Warning", caution) for caution in cautions]
    for finding in (finding for finding in found if finding.failure):
        status, reason = finding.failure or ("", "")
        facts.append(("Warning", f"The analysis “{finding.name}” failed ({status}). {reason}"))

    finished = [(finding, _account(finding)) for finding in found if finding.value is not None]
    headings = Counter(account.heading for _, account in finished)
    chapters = []
    for finding, account in finished:
        if headings[account.heading] > 1:
            account = account._replace(heading=f"{account.heading} ({finding.name})")
        keys = {k: v for k, v in finding.keys.items() if k != "grid"}  # a sweep shows its grid
        settings = [records.shortened(f"Settings: {_spoken(keys)}.")] * bool(keys)
        account = account._replace(notes=[*account.notes, *settings])
        facts += [(f"Read for “{finding.name}”", note) for note in finding.notes]
        for name, table in (
            finding.tables() or {"": _numbers(finding.value).to_frame("value")}
        ).items():
            if name:
                chapters.append(Chapter(f"{finding.name}: {name}", table))
            else:
                chapters.append(Chapter(finding.name, table, account=account, value=finding.value))
    heading: dict[str, Any] = {
        key: getattr(problem, key) for key in ("title", "description", "unit")
    }
    return reports.write_report(out, result, **heading, facts=facts, sections=chapters)[0]


def _account(finding: Finding) -> "Account":
    """Return the account for the value's type or kind, or else one of its fields as they are."""
    from sysrisk_cvx.reports import accounts, grids, numbers

    if finding.kind in accounts.tables.BY_KIND:
        return accounts.tables.BY_KIND[finding.kind](finding.value)
    if account := accounts.account(finding.value):
        return account
    figures = [f"{_words(k)} is {numbers.about(v)}" for k, v in _numbers(finding.value).items()]
    tables = [
        grids.plain(table, _words(name).capitalize(), numbers.DIGITS)
        for name, table in finding.tables().items()
        if not name or len(table) <= _MOST_FURTHER_ROWS
    ]
    text = f"The {'; the '.join(figures)}." if figures else ""
    if not figures and (first := finding.tables().get("")) is not None:
        text = accounts.tables.largest_entry(first)
    notes = records.fields(finding.value).get("notes", ())
    return accounts.Account(_words(finding.kind).capitalize(), text, tables, notes)


def _numbers(value: Any) -> pd.Series:
    """Return the single numbers in a value, with all their digits."""
    fields = {
        k: v for k, v in records.fields(value).items() if not hasattr(v, "shape") or not v.shape
    }
    flat = pd.json_normalize(records.plain(fields), sep=" ").iloc[0]
    return flat[flat.map(pd.api.types.is_float).astype(bool)].astype(float)


def _spoken(value: Any) -> str:
    """Return a value of a problem file without its syntax."""
    if isinstance(value, list):
        return ", ".join(map(_spoken, value))
    if not isinstance(value, Mapping):
        return ("yes" if value else "no") if isinstance(value, bool) else printable(value)
    name = _words(value["kind"]) if "kind" in value else value.get("file")
    rest = "; ".join(
        f"{_words(key)}{':' * isinstance(item, Mapping)} {_inner(item)}"
        for key, item in value.items()
        if key != "kind" and (key != "file" or "kind" in value)
    )
    return rest if name is None else f"{name} ({rest})" if rest else str(name)


def _inner(value: Any) -> str:
    bare = isinstance(value, Mapping) and not {"kind", "file"} & {*value}
    return f"({_spoken(value)})" if bare else _spoken(value)


def _words(key: str) -> str:
    return str(key).replace("_", " ").replace("-", " ") if str(key).islower() else str(key)
