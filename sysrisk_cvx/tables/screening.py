"""The checks of a table that is taken as it is, as `Scenarios` takes a frame.

No column can be given another role here. So what is surely no loss is refused, and what only may
be none gives a warning.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import cells, codes, evidence, names, totals
from sysrisk_cvx.tables.evidence import Doubt, Profile
from sysrisk_cvx.tables.table import caution

#: Shorter tables are typed by hand, and 1, 2, 3 or two halves are the numbers that people type.
_LEAST_NUMBERING, _LEAST_ROWS = 20, 3


@dataclass(frozen=True)
class Remedies:
    """What to tell the user, with ``{0}`` for the name of the column or the code."""

    drop: str
    weights: str
    keep: str
    code: str


@dataclass(frozen=True)
class Survey:
    """All that the checks need to know of some rows."""

    profiles: list[Profile]
    codes: Array
    #: The columns that are called a total, and are the sum of the others.
    sums: frozenset[int]

    @classmethod
    def of(cls, x: Array, columns: pd.Index) -> Self:
        """Return the survey of finite numbers under these names."""
        lows, highs = x.min(axis=0), x.max(axis=0)
        profiles = [evidence.profile(x[:, j], (lows[j], highs[j])) for j in range(len(columns))]
        return cls(profiles, codes.tally(x, lows.min(), highs.max()), totals.sums(x, columns))

    def then(self, later: Self) -> Self:
        """Return the survey of these rows followed by the `later` ones."""
        profiles = [a.then(b) for a, b in zip(self.profiles, later.profiles, strict=True)]
        return type(self)(profiles, self.codes + later.codes, self.sums & later.sums)


def require_no_codes(survey: Survey, remedies: Remedies) -> None:
    """Refuse a table in which a code for a gap repeats."""
    if found := codes.repeated(survey.codes, []):
        raise InputError(f"{found[1]} {remedies.code.format(f'{found[0]:.10g}')}")


def require_institutions(survey: Survey, columns: pd.Index, remedies: Remedies) -> None:
    """Refuse labels, probabilities and totals that would count as institutions."""
    weights = [_weight_doubt(j, name, survey.profiles) for j, name in enumerate(columns)]
    doubts = [(doubt, remedies.weights) for doubt in weights if doubt]
    if len(columns) > 1:
        labels = [name if isinstance(name, str) else None for name in columns]
        found = evidence.label_doubts(labels, survey.profiles)
        doubts += [(doubt, remedies.drop) for doubt in found]
        doubts += [(Doubt(j, "is the sum of the others", True), remedies.drop) for j in survey.sums]
    for doubt, remedy in sorted(doubts, key=lambda pair: not pair[0].sure):
        name = checks.show(columns[doubt.column])
        message = f"The table has the column {name}, which {doubt.reason}. {remedy.format(name)}"
        if doubt.sure:
            raise InputError(f"{message} {remedies.keep}")
        if survey.profiles[0].count >= (_LEAST_NUMBERING if doubt.numbering else _LEAST_ROWS):
            caution(f"{message} It counts as an institution now. {remedies.keep}")


def _weight_doubt(j: int, name: Any, profiles: Sequence[Profile]) -> Doubt | None:
    column = profiles[j]
    called = column.low >= 0 and (names.is_probability(name) or cells.key(name) == "p")
    # In some of a table's rows they no longer sum to 1, and only the name can tell.
    telling = "probabilit" in str(name).lower() or abs(column.total - 1) < evidence.ROUNDING
    if called and telling:
        return Doubt(j, "looks like probabilities", sure=True)
    return evidence.weight_doubt(j, name, column) if len(profiles) > 1 else None


def require_no_total_row(x: Array, index: pd.Index) -> None:
    """Refuse a last row that is called a total, and is one."""
    if totals.sums(x.T, index[-1:], len(index) - 1):
        raise InputError(
            f"The table has the row {checks.show(index[-1])}, which is the sum of the others. "
            'Drop it. If it is a scenario, use sr.read_scenarios(table, totals="keep").'
        )
