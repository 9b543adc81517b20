"""Scenarios that stay in their partitions, because the table is too large for memory."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, files, labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import (
    Scenarios,
    ScenariosLike,
    as_scenarios,
    checked_probabilities,
    names_probabilities,
)

T = TypeVar("T")


class PartitionedScenarios(Scenarios):
    """Losses in a Dask collection or a folder of Parquet files, which are never held whole.

    ``measure.solve`` takes them like any scenarios. Each pass over the table runs on the current
    Dask scheduler, which is that of your ``Client`` if you have one. This process holds about a
    dozen numbers for each scenario. It needs the extra ``dask``.

    Parameters
    ----------
    losses : Dask array, Dask DataFrame, or path of a Parquet file or folder
        Of shape (scenarios, institutions); positive means a loss. Scenarios are numbered 0, 1, ...
        Every column but `probability_column` is an institution; a pandas index is no column.
        The table is read once to be checked, and again for each pass, so it must not change.
    probabilities : array or Dask array of shape (scenarios,), optional
        Non-negative and summing to 1; equal by default.
    probability_column : label, optional
        The column that holds the probabilities instead.
    """

    in_memory = False

    def __init__(
        self, losses: Any, probabilities: Any = None, *, probability_column: Any = None
    ) -> None:
        dask = files.optional("dask", "dask", "A partitioned table")
        parts, columns = _partitions(losses)
        labels.require_unique(columns, "losses")
        chosen = np.zeros(len(columns), dtype=bool)
        if probability_column is not None:
            if probabilities is not None:
                raise InputError("Give probabilities or probability_column, not both.")
            chosen[labels.positions([probability_column], columns, "probability_column")] = True
        self._columns = columns[~chosen]
        for label in self._columns:
            if names_probabilities(label):
                raise InputError(
                    f"The column {checks.show(label)} would count as an institution. "
                    f"Pass probability_column={label!r}, or rename or drop it."
                )

        with _reading(losses):
            found = _compute([dask.delayed(_inspect)(part, chosen, columns) for part in parts])
        counts, weights, faults = zip(*found, strict=True)
        starts = np.cumsum([0, *counts])
        for start, fault in zip(starts, faults, strict=False):
            if fault:
                raise InputError(
                    f"losses has a missing or infinite value in row {start + fault[0]}, column "
                    f"{checks.show(fault[1])}. Fill it in or drop the scenario."
                )
        if not starts[-1] or self._columns.empty:
            raise InputError("losses is empty. Give at least one scenario and institution.")
        self._index = pd.RangeIndex(starts[-1])
        given = np.concatenate(weights) if chosen.any() else probabilities
        self._p = checked_probabilities(given, self._index)
        self._p.flags.writeable = False
        self._parts = [
            (dask.delayed(_numbers)(part, ~chosen), int(start), int(start + count))
            for part, start, count in zip(parts, starts, counts, strict=False)
            if count
        ]

    @classmethod
    def from_pnl(cls, pnl: Any, probabilities: Any = None, **options: Any) -> Self:
        """Return the scenarios for a table in which positive means a gain: ``losses = -pnl``."""
        scenarios = cls(pnl, probabilities, **options)
        scenarios._parts = [(0.0 - part, start, stop) for part, start, stop in scenarios._parts]
        return scenarios

    @property
    def losses(self) -> NoReturn:
        """Not available: the table is not in memory."""
        self.to_numpy()

    def to_numpy(self) -> NoReturn:
        """Not available: the table is not in memory."""
        raise InputError(
            "This needs the whole table in memory, which PartitionedScenarios avoid. They serve "
            "measure.solve with the default method; for anything else, take a sample as Scenarios."
        )

    def map(self, function: Callable[[Array, int], T]) -> list[T]:
        """Return ``function(losses, first row)`` for each partition, computed where it lies."""
        dask = files.optional("dask", "dask", "A partitioned table")
        shared = dask.delayed([function], traverse=False)  # sent once, not with every task
        return _compute([dask.delayed(_call)(shared, *part[:2]) for part in self._parts])

    def take(self, rows: Indices) -> Array:
        """Return the losses in these rows, which must be in rising order."""
        cuts = ((p, a, rows[slice(*np.searchsorted(rows, [a, b]))]) for p, a, b in self._parts)
        tasks = [part[wanted - start] for part, start, wanted in cuts if wanted.size]
        return np.vstack([np.zeros((0, self.shape[1])), *_compute(tasks)])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def as_table(scenarios: ScenariosLike) -> Scenarios:
    """Accept a bare table wherever it is solved; a Dask collection stays in its partitions."""
    lazy = hasattr(type(scenarios), "__dask_graph__")
    return PartitionedScenarios(scenarios) if lazy else as_scenarios(scenarios)


def _partitions(losses: Any) -> tuple[Sequence[Any], pd.Index]:
    """Return a delayed object for each run of rows, and the labels of the columns."""
    if isinstance(losses, str | os.PathLike):
        frames = files.optional("dask.dataframe", "dask", "A partitioned table")
        with _reading(losses):
            _require_same_columns(Path(losses).expanduser())
            losses = frames.read_parquet(losses)
        if losses.columns.empty:
            raise InputError("The folder holds no Parquet files with columns. Check the path.")
    if not hasattr(losses, "to_delayed") or losses.ndim != 2:
        raise InputError(
            "losses must be a Dask array or DataFrame of scenarios by institutions, or the path "
            f"of a Parquet folder, not {checks.show(losses)}. For a table in memory use Scenarios."
        )
    labelled = hasattr(losses, "columns")
    for label, dtype in losses.dtypes.items() if labelled else [(0, losses.dtype)]:
        if dtype.kind not in "fiu":
            raise InputError(
                f"losses has the column {checks.show(label)} of type {dtype}, which is not a "
                "number. If the column labels the scenarios, drop it."
            )
    if labelled:
        return losses.to_delayed(), pd.Index(losses.columns)
    whole_rows = losses if losses.numblocks[1] == 1 else losses.rechunk({1: -1})
    return list(whole_rows.to_delayed()[:, 0]), pd.RangeIndex(losses.shape[1])


@contextlib.contextmanager
def _reading(losses: Any) -> Iterator[None]:
    """Name the files that cannot be read. An error in a user's own Dask graph stays as it is."""
    try:
        yield
    except (KeyError, OSError, ValueError) as error:
        if not isinstance(losses, str | os.PathLike):
            raise
        reason = str(error)
        if isinstance(error, KeyError):  # Dask cannot follow all that pandas records
            reason += ". Save it with column names that are text, and with index=False."
        raise InputError(f"{losses} cannot be read as Parquet: {reason}") from None


def _require_same_columns(folder: Path) -> None:
    """Refuse files that differ, since Dask reads only the columns of the first from each."""
    parquet = files.optional("pyarrow.parquet", "dask", "A partitioned table")
    first: tuple[Path, set[str]] | None = None
    for file in sorted(folder.rglob("[!._]*")):
        if file.suffix in (".parquet", ".parq", ".pq") and file.is_file():
            names = {name for name in parquet.read_schema(file).names if not name.startswith("__")}
            first = first or (file, names)
            if odd := sorted(names ^ first[1]):
                raise InputError(
                    f"{first[0].name} and {file.name} differ in the columns {checks.listing(odd)}. "
                    "Give every file the same."
                )


def _numbers(part: Any, columns: checks.Mask) -> Array:
    x = part.to_numpy(dtype=float, na_value=np.nan) if hasattr(part, "columns") else part
    return np.ascontiguousarray(x if columns.all() else x[:, columns], dtype=float)


def _inspect(part: Any, chosen: checks.Mask, columns: pd.Index) -> tuple[int, Array, Any]:
    """Return a partition's length, its probabilities, and its first entry that is not finite."""
    x = _numbers(part, np.ones(len(columns), dtype=bool))
    bad = np.argwhere(~np.isfinite(x))[:1]
    return len(x), x[:, chosen].ravel(), (bad[0, 0], columns[bad[0, 1]]) if bad.size else None


def _call(shared: list[Callable[[Array, int], T]], x: Array, start: int) -> T:
    with np.errstate(all="ignore"):  # trial points may overflow; the certificate judges
        return shared[0](x, start)


def _compute(tasks: list[Any]) -> list[Any]:
    with warnings.catch_warnings():  # a pass carries a weight for each scenario, by design
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(files.optional("dask", "dask", "A partitioned table").compute(*tasks))
