"""The partitions of a Dask collection or a Parquet folder, and the work on each of them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, files, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import codes, folders, formats, frames, names
from sysrisk_cvx.tables.screening import Survey

#: How many entries of a partition are kept, to notice if it comes back changed.
_WITNESSES = 256


class Parts(NamedTuple):
    """A delayed object for each run of rows, and the type of each column by its label."""

    tasks: Sequence[Any]
    dtypes: pd.Series
    labelled: bool


class Plan(NamedTuple):
    """What to take from each partition."""

    columns: pd.Index
    institutions: pd.Index
    #: The label of the column of probabilities, in a list that may be empty.
    weights: list[Any]
    gap_codes: list[float]
    with_labels: bool


class Findings(NamedTuple):
    """What a first pass learns of one partition."""

    rows: int
    weights: Array
    #: The row and column of the first entry that is missing or infinite.
    fault: tuple[int, Any] | None
    survey: Survey | None
    row_labels: pd.Index | None
    witnesses: Array


def split(losses: Any) -> Parts:
    """Return the partitions of a Dask collection, or of the Parquet files under a name."""
    dask = files.optional("dask", "dask", "A partitioned table")
    if isinstance(losses, str | os.PathLike):
        pieces, empty = folders.pieces(os.path.expanduser(losses))
        for key in filter(names.is_institution, pieces[0].keys):
            raise InputError(
                f"The folders are split by {key!r}, so their rows are not scenarios. "
                'Read them with sr.read_scenarios(path, layout="long").'
            )
        return Parts([dask.delayed(_read)(_Opaque(piece)) for piece in pieces], empty.dtypes, True)
    if not hasattr(losses, "to_delayed") or losses.ndim != 2:
        raise InputError(
            "losses must be a Dask array or DataFrame of scenarios by institutions, or the path "
            f"of a Parquet folder, not {checks.show(losses)}. For a table in memory use Scenarios."
        )
    if hasattr(losses, "columns"):
        return Parts(losses.to_delayed(), losses.dtypes, True)
    whole_rows = losses if losses.numblocks[1] == 1 else losses.rechunk({1: -1})
    dtypes = pd.Series([losses.dtype] * losses.shape[1], dtype=object)
    return Parts(list(whole_rows.to_delayed()[:, 0]), dtypes, False)


class _Opaque:
    """Keeps Dask from searching an argument for tasks, and from taking it apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _read(piece: _Opaque) -> pd.DataFrame:
    with formats.damage(f"Parquet file: {piece.value.path}"):
        return piece.value.read()


def inspections(parts: Parts, plan: Plan) -> list[Any]:
    """Return the tasks that give the `Findings` of each partition."""
    dask = files.optional("dask", "dask", "A partitioned table")
    return [dask.delayed(_inspect)(task, _Opaque(plan)) for task in parts.tasks]


def losses(task: Any, plan: Plan, findings: Findings) -> Any:
    """Return the task that gives the losses of a partition."""
    dask = files.optional("dask", "dask", "A partitioned table")
    return dask.delayed(_unchanged)(task, _Opaque(plan), findings.rows, findings.witnesses)


def _numbers(part: Any, plan: Plan, wanted: Any) -> Array:
    if not isinstance(part, pd.DataFrame):
        return np.asarray(part if len(wanted) == part.shape[1] else part[:, wanted], dtype=float)
    part = frames.by_label(part, plan.columns)
    part = part if plan.columns.equals(pd.Index(wanted)) else part[wanted]
    if len(part) and any(dtype.kind not in "fiu" for dtype in part.dtypes):
        require_numbers(part.infer_objects().dtypes)
    return part.to_numpy(dtype=float, na_value=np.nan)


def require_numbers(dtypes: pd.Series) -> None:
    """Refuse columns of text, dates or durations."""
    for label, dtype in dtypes.items():
        if dtype.kind not in "fiu":
            raise InputError(
                f"losses has the column {checks.show(label)} of type {dtype}, which is not a "
                "number. If it labels the scenarios, drop it, or list the others in columns."
            )


def _inspect(part: Any, given: _Opaque) -> Findings:
    plan = given.value
    x = _numbers(part, plan, plan.institutions)
    weights = _numbers(part, plan, plan.weights).ravel() if plan.weights else np.empty(0)
    bad = ~np.isfinite(x)
    if plan.gap_codes:
        bad |= codes.marks(x, plan.gap_codes)
    fault = next(((row, plan.institutions[j]) for row, j in np.argwhere(bad)[:1]), None)
    labelled = isinstance(part, pd.DataFrame)
    survey = Survey.of(x, plan.institutions) if labelled and x.size and not fault else None
    index = part.index if labelled and plan.with_labels else None
    return Findings(len(x), weights.copy(), fault, survey, index, _witnesses(x))


def _witnesses(x: Array) -> Array:
    places = np.linspace(0, x.size - 1, min(x.size, _WITNESSES)).astype(np.intp)
    return x[np.unravel_index(places, x.shape)] if x.size else np.empty(0)


def _unchanged(part: Any, plan: _Opaque, rows: int, witnesses: Array) -> Array:
    """Return a partition's losses. A shuffle or an unseeded draw may give others at each pass."""
    x = np.ascontiguousarray(_numbers(part, plan.value, plan.value.institutions))
    rounding = 1e-6 * np.abs(witnesses).max()  # workers may differ in the last digits
    if len(x) != rows or np.abs(_witnesses(x) - witnesses).max() > rounding:
        raise InputError(
            "A partition changed its rows or their order between two passes. "
            "Call .persist() on the collection, or save it as Parquet first."
        )
    return x


def aligned(probabilities: pd.Series | Mapping[Any, Any], indexes: list[pd.Index]) -> Any:
    """Return probabilities that have labels in the order of the partitions' rows."""
    given = pd.Series(probabilities)
    index = indexes[0].append(indexes[1:])
    if given.index.equals(index):
        return given.to_numpy()
    counted = all(part.equals(pd.RangeIndex(len(part))) for part in indexes)
    numbered = given.index.dtype.kind in "iu" and index.dtype.kind not in "iuf"
    if counted or numbered:  # the labels can only mean the numbers of the scenarios
        return given
    labels.require_unique(index, "The table that probabilities refers to")
    labels.require_unique(given.index, "probabilities")
    if len(given) != len(index):
        raise InputError(f"probabilities has {len(given):,} labels for {len(index):,} scenarios.")
    return given.to_numpy()[
        labels.positions(index, given.index, "The table, beside probabilities,")
    ]
