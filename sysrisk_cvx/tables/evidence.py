"""What the values of a column, with its name, say against its being losses.

A `Profile` sums up all rows of a column, and those of two partitions join. So a file, a frame and
a folder are judged by the same rules, whatever the order of their columns.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.tables import cells, names, times

#: From this many rows, an order or a narrow range is no accident of a short table.
LONG = 8
#: How far printed probabilities may miss their sum.
ROUNDING = 2e-3
_FEW = 3  # rows; fewer are in order by chance
_SHORTEST_COUNT = 5  # rows; a shorter run 1, 2, 3 is suspect only in the first column
_MOSTLY = 0.9  # of the steps; a counter may skip or start again
_NARROW = 0.1  # of the least value; five years of Unix time span less
_DWARFS = 100  # times the largest loss elsewhere
_LEAST_CODE = 10_000  # smaller whole numbers are everyday losses
_SMALL_WEIGHT = 0.01  # a smaller constant is suspect even if the rows repeat it to beyond 1
_HEAD = 100  # rows that are enough to rule a pattern out
_SUM_ROUNDING = 1e-12  # relative, of a column's sum and its sum of squares


@dataclass(frozen=True)
class Profile:
    """The figures of a column. Those from `first` on are taken only if it could be labels."""

    count: int
    low: float
    high: float
    total: float
    whole: bool
    first: float = math.nan
    last: float = math.nan
    #: How many steps from a row to the next go up, down, up by 1, and down by 1.
    steps: tuple[int, ...] = (0, 0, 0, 0)
    squares: float = math.nan
    #: Whether all values are round figures, like 25,000.
    rounded: bool = True
    #: The forms of time that all values fit.
    forms: tuple[str, ...] = ()

    def then(self, later: Self) -> Self:
        """Return the profile of these rows followed by the `later` ones."""
        seam = _steps(np.array([self.last, later.first]))
        return replace(
            self,
            count=self.count + later.count,
            low=min(self.low, later.low),
            high=max(self.high, later.high),
            total=self.total + later.total,
            whole=self.whole and later.whole,
            last=later.last,
            steps=tuple(map(sum, zip(self.steps, seam, later.steps, strict=True))),
            squares=self.squares + later.squares,
            rounded=self.rounded and later.rounded,
            forms=tuple(form for form in self.forms if form in later.forms),
        )

    @property
    def natural(self) -> bool:
        """Whether all values are whole and none is negative."""
        return self.whole and self.low >= 0

    @property
    def counts_up(self) -> bool:
        """Whether each value is one more than the last."""
        return self.count > 1 and self.steps[2] == self.count - 1

    @property
    def narrow(self) -> bool:
        """Whether the values differ by little, against their size."""
        return self.high - self.low <= _NARROW * self.low

    @property
    def is_level(self) -> bool:
        """Whether the values move a little around a high level, as times do in any unit."""
        return times.FIRST_YEAR <= self.low < self.high and self.narrow

    @property
    def resembles_ids(self) -> bool:
        """Whether the values are long whole numbers of one length, and no round figures."""
        large = self.whole and self.low >= _LEAST_CODE and not self.rounded
        return large and len(f"{self.low:.0f}") == len(f"{self.high:.0f}")

    def is_ordered(self, distinct: int) -> bool:
        """Return whether the values rise or fall throughout, and take this many values."""
        return min(self.steps[:2]) == 0 and max(self.steps[:2]) >= distinct - 1

    def sums_to(self, total: float) -> bool:
        """Return whether the values are shares of a total, and no one of them is all of it."""
        return self.low >= 0 and abs(self.total / total - 1) < ROUNDING and self.high < self.total


class Doubt(NamedTuple):
    """Why a column may not be losses. It is `sure` if chance is ruled out."""

    column: int
    reason: str
    sure: bool = False
    #: Whether it would go away if the table were known to have no row labels.
    numbering: bool = False


def profile(values: Array, ends: tuple[float, float] | None = None) -> Profile:
    """Return the profile of some finite numbers, whose least and largest may be known."""
    low, high = ends or (values.min(), values.max())
    with np.errstate(over="ignore"):
        total = values.sum() if low >= 0 else math.nan
    whole = all((part == np.floor(part)).all() for part in (values[:_HEAD], values))
    plain = Profile(len(values), float(low), float(high), float(total), whole)
    sparse = np.count_nonzero(values[:_HEAD] == 0) > _HEAD / 2  # as the losses of rare defaults are
    if not (plain.natural or plain.is_level) or sparse or high >= 2**63:
        return plain
    unit = 10.0 ** max(2, len(str(int(high))) - 5)  # round figures have five digits at most
    return replace(
        plain,
        first=values[0],
        last=values[-1],
        steps=_steps(values),
        squares=float(values @ values),
        rounded=not any((part % unit).any() for part in (values[:_HEAD], values)),
        forms=times.forms(values) if whole else (),
    )


def _steps(values: Array) -> tuple[int, ...]:
    steps = np.diff(values)
    return tuple(map(np.count_nonzero, (steps > 0, steps < 0, steps == 1, steps == -1)))


def is_label(name: Any, column: Profile) -> bool:
    """Return whether name and values agree that a column labels the rows."""
    if names.is_label(name):
        return column.natural
    if column.forms and not column.rounded and names.is_time(name):
        return True
    return names.hints_label(name) and column.counts_up


def label_doubts(
    labels: Sequence[Any], columns: Sequence[Profile], first: bool = False
) -> Iterator[Doubt]:
    """Yield the columns that may be dates or ids.

    A label is None if the column has no name. If `first`, the first column stands where row
    labels are expected.
    """
    others = _Company(columns)
    for j, (name, column) in enumerate(zip(labels, columns, strict=True)):
        doubts = [
            _time_doubt(j, column, others),
            _name_doubt(j, name, column),
            _numbering_doubt(j, column, others, name is not None, first and j == 0),
        ]
        if found := [doubt for doubt in doubts if doubt]:
            yield max(found, key=lambda doubt: doubt.sure)


class _Company:
    """What is usual among the columns of a table, so that an odd one stands out."""

    def __init__(self, columns: Sequence[Profile]) -> None:
        ordinary = [c for c in columns if not (c.forms or c.resembles_ids or c.is_level)]
        self._largest = max((max(-c.low, c.high) for c in ordinary), default=math.inf)
        #: Whether a column that could be times, or is whole, is the exception.
        self.few_times = sum(bool(c.forms) for c in columns) <= len(columns) / 2
        self.few_whole = sum(c.whole for c in columns) <= len(columns) / 2

    def is_dwarfed_by(self, column: Profile) -> bool:
        return column.low > _DWARFS * self._largest > 0


def _time_doubt(j: int, column: Profile, others: _Company) -> Doubt | None:
    if column.rounded:
        return None
    form = next(iter(column.forms), None)
    span = f"runs from {column.first:.15g} to {column.last:.15g}"
    if form in times.CALENDARS:
        return Doubt(j, f"{span}, all valid dates", sure=column.count >= _FEW)
    if form in times.UNIX and f"{column.high:.0f}"[0] not in "12":
        form = None  # all before 2001, and so likelier to be amounts
    # Losses can lie in the range of years or Unix times too, so it takes further signs.
    dwarfs = others.is_dwarfed_by(column)
    signs = dwarfs + column.narrow + column.is_ordered(_FEW) + (column.count >= LONG)
    if form is None:
        unknown = dwarfs and column.is_level and signs > 2
        return Doubt(j, f"{span}, far beyond the others, like times") if unknown else None
    if column.count < 2 or signs < 2 or not (dwarfs or others.few_times):
        return None
    if form in times.UNIX:
        sure = signs > 2 or (dwarfs and column.narrow)
        return Doubt(j, f"{span}, all valid Unix times", sure)
    return Doubt(j, f"{span}, all valid {'years' if form == 'Y' else 'spreadsheet dates'}")


def _name_doubt(j: int, name: Any, column: Profile) -> Doubt | None:
    if not cells.key(name):
        return None
    if is_label(name, column):
        sure = column.count >= _SHORTEST_COUNT or (column.count > 1 and len(str(name)) > 3)
        return Doubt(j, "is named like labels, and holds such numbers", sure, numbering=True)
    if names.is_label(name):
        return Doubt(j, "is named like labels", numbering=True)
    codes = column.natural or (column.whole and names.is_label(names.words(name)))
    if codes and column.count > 1 and len(str(name)) > 1 and names.hints_label(name):
        return Doubt(j, "is named like labels, and holds whole numbers", numbering=True)
    return None


def _numbering_doubt(
    j: int, column: Profile, others: _Company, named: bool, first: bool
) -> Doubt | None:
    if not column.natural:
        return None
    n = column.count
    shortest = LONG if not named else _FEW if first else _SHORTEST_COUNT
    counter = column.counts_up and n >= shortest
    if n >= LONG:
        counter |= max(column.steps[2:]) >= _MOSTLY * (n - 1) or _is_shuffled_count(column)
        counter |= first and named and column.steps[0] == n - 1
        counter |= others.few_whole and column.is_ordered(LONG)
    if counter:
        start = f"{column.first:.0f}"
        if column.counts_up:
            start += f", {column.first + 1:.0f}, {column.first + 2:.0f}"
        return Doubt(j, f"runs {start}, ..., {column.last:.0f} like a numbering", numbering=True)
    if n >= _FEW and column.resembles_ids and others.few_whole and others.is_dwarfed_by(column):
        reason = f"holds whole numbers like {column.first:.0f}, far beyond the others, as ids do"
        return Doubt(j, reason, numbering=True)
    return None


def _is_shuffled_count(column: Profile) -> bool:
    """Compare the range and two moments with those of consecutive numbers."""
    n, middle = column.count, (column.low + column.high) / 2
    return (
        column.high - column.low == n - 1
        and math.isclose(column.total, n * middle, rel_tol=_SUM_ROUNDING)
        and math.isclose(column.squares, n * (middle**2 + (n**2 - 1) / 12), rel_tol=_SUM_ROUNDING)
    )


def weight_doubt(j: int, name: Any, column: Profile) -> Doubt | None:
    """Return why a column may be probabilities, if there is a reason."""
    if column.count < 2 or column.low < 0:
        return None
    hinted = names.hints_weight(name)
    telling = hinted and len(cells.key(name)) > 1  # P and W are tickers too
    if column.sums_to(1) or ("%" in str(name) and column.sums_to(100)):
        return Doubt(j, "adds up like probabilities", sure=telling)
    if 0 < column.low == column.high:
        small = column.total <= 1 or column.high <= _SMALL_WEIGHT
        percent = column.count >= _FEW and column.sums_to(100)
        if small or percent or (hinted and cells.key(name) != "p"):
            reason = f"is {column.low:g} in every row, like a weight"
            return Doubt(j, reason, sure=telling and column.low < 1)
    if telling and 0 < column.total < 1:
        return Doubt(j, "is named like weights, and sums to less than 1")
    return None
