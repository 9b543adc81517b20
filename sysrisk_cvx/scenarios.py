"""A finite set of scenarios: a table of losses and the probability of each row."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import frames, screening, times

_REMEDIES = screening.Remedies(
    drop="If it is none of the losses, write sr.read_scenarios(table, ignore_columns=[{0}]).",
    weights="If it holds probabilities, write sr.read_scenarios(table, probability_column={0}).",
    keep="If it is an institution, list them all in sr.read_scenarios(table, columns=...).",
    code="Write sr.read_scenarios(table, missing={0}) if it is one, or missing=[] if it is not.",
)


class Scenarios:
    """Losses of several institutions in finitely many scenarios.

    Parameters
    ----------
    losses : DataFrame or array of shape (scenarios, institutions)
        Positive means a loss. The columns of an array are labelled 0, 1, ...; a Series or a flat
        array is one institution, and a list of dicts or Series is rows aligned by label. The
        numbers are copied. A frame may be of pandas, Polars, Arrow or Dask. Every column is an
        institution, so one of dates, ids, weights or totals is refused; `read_scenarios` takes
        such a frame apart.
    probabilities : sequence, dict or Series of shape (scenarios,), optional
        Non-negative and summing to 1; equal by default. A dict or Series is aligned by row label.
        No measure counts a scenario of probability 0.

    Examples
    --------
    >>> Scenarios({"A": [1, -2], "B": [3, 0]}, [0.25, 0.75]).shape
    (2, 2)
    """

    #: Whether `losses` and `to_numpy` are available.
    in_memory = True

    def __init__(self, losses: Any, probabilities: Any = None) -> None:
        losses = frames.as_pandas(losses)
        frame = _frame(losses)
        labels.require_unique(frame.columns, "losses")
        x = _finite_values(frame)
        if _is_labelled(losses):
            survey = screening.Survey.of(x, frame.columns)
            screening.require_institutions(survey, frame.columns, _REMEDIES)
            screening.require_no_total_row(x, frame.index)
            screening.require_no_codes(survey, _REMEDIES)
        self._hold(frame, x, probabilities)

    def _hold(self, frame: pd.DataFrame, x: Array, probabilities: Any) -> None:
        self._index, self._columns = frame.index.view(), frame.columns.view()
        self._x = _read_only(np.array(x, order="C"))
        self._p = _read_only(checked_probabilities(probabilities, frame.index))

    @classmethod
    def from_pnl(cls, pnl: Any, probabilities: Any = None) -> Self:
        """Return the scenarios for a table in which positive means a gain: ``losses = -pnl``."""
        scenarios = cls(pnl, probabilities)
        scenarios._x = _read_only(0.0 - scenarios._x)
        return scenarios

    @property
    def losses(self) -> pd.DataFrame:
        """The losses, scenarios by institutions; positive means a loss."""
        return pd.DataFrame(self._x, index=self.index, columns=self.institutions, copy=False)

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario."""
        return pd.Series(self._p, index=self.index, name="probability", copy=False)

    @property
    def institutions(self) -> pd.Index:
        """The column labels."""
        return self._columns.view()  # an Index is immutable but for its name

    @property
    def index(self) -> pd.Index:
        """The row labels."""
        return self._index.view()

    @property
    def shape(self) -> tuple[int, int]:
        """The number of scenarios and the number of institutions."""
        return len(self._index), len(self._columns)

    def to_numpy(self) -> tuple[Array, Array]:
        """Return read-only arrays of the losses and the probabilities, without a copy."""
        return self._x, self._p

    def between(self, start: Any = None, end: Any = None) -> "Scenarios":
        """Return the scenarios whose labels lie from `start` to `end`, with both included.

        The probabilities are those given that one of these scenarios occurs.

        Parameters
        ----------
        start, end : str, date or number, optional
            A time like ``"2008"``, ``"2008-09"`` or ``"2008-09-15"`` counts whole. Labels that are
            numbers go by their value. The rows may be in any order.

        Examples
        --------
        >>> days = ["2008-08-29", "2008-09-15", "2008-09-30", "2008-10-01"]
        >>> Scenarios(pd.DataFrame({"A": [1, 9, 4, 2]}, days)).between("2008-09", "2008-09").shape
        (2, 1)
        """
        losses = self.losses
        kept = times.between(self._index, start, end)
        p = self._p[kept]
        if not p.any():
            raise InputError(
                "The scenarios from start to end have no probability. Widen the range."
            )
        return derived(losses[kept], p / p.sum())

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<Scenarios: {rows:,} × {columns}, institutions {checks.listing(self._columns)}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _x=_read_only(state["_x"]), _p=_read_only(state["_p"]))


ScenariosLike: TypeAlias = "Scenarios | pd.DataFrame | ArrayLike"


def as_scenarios(scenarios: ScenariosLike, probabilities: Any = None) -> Scenarios:
    """Accept a bare table wherever scenarios are expected."""
    if not isinstance(scenarios, Scenarios):
        return Scenarios(scenarios, probabilities)
    if probabilities is not None:
        raise InputError("The Scenarios have probabilities already. Leave out `probabilities`.")
    return scenarios


def derived(
    frame: pd.DataFrame, probabilities: Any = None, kind: type[Scenarios] = Scenarios
) -> Any:
    """Return scenarios from losses that were computed here, or whose columns were judged before."""
    labels.require_unique(frame.columns, "losses")
    scenarios = kind.__new__(kind)
    scenarios._hold(frame, _finite_values(frame), probabilities)
    return scenarios


def checked_probabilities(values: Any, index: pd.Index, name: str = "probabilities") -> Array:
    """Return a probability for each row of `index`; equal ones for None."""
    if values is None:
        return np.full(len(index), 1 / len(index))
    if frames.is_dask(values):
        values = values.compute()
    if isinstance(values, pd.Series) and values.index.equals(index):
        values = values.to_numpy()
    single = getattr(values, "dtype", None) == np.float32
    if isinstance(values, pd.Series | Mapping):
        p = labels.align(labels.parameter(values, name), index, name)
    else:
        p = checks.floats(values, name)
    if p.shape != (len(index),):
        raise InputError(f"{name} has the shape {p.shape}, but there are {len(index)} scenarios.")
    bad = np.flatnonzero(~(np.isfinite(p) & (p >= 0)))
    if bad.size:
        raise InputError(
            f"{name} holds {p[bad[0]]:g} in row {checks.show(index[bad[0]])}. "
            "A probability must be a number that is not negative or missing."
        )
    return checks.normalised(p, name, 1e-6 if single else checks.SUM_TOLERANCE)


def _is_labelled(losses: Any) -> bool:
    labelled = pd.Series | Mapping
    rows = isinstance(losses, list) and bool(losses) and isinstance(losses[0], labelled)
    return rows or isinstance(losses, pd.DataFrame | labelled)


def _frame(losses: Any) -> pd.DataFrame:
    if isinstance(losses, Scenarios):
        raise InputError("losses are Scenarios already. Pass them as they are, or their .losses.")
    if isinstance(losses, str | PathLike):
        raise InputError(
            f"losses must be a table, not {checks.show(losses)}. Read a file with "
            "sr.read_scenarios(path)."
        )
    if _is_labelled(losses):
        frame = frames.built(losses, "losses")
    else:
        values = checks.floats(losses, "losses")
        if values.ndim not in (1, 2):
            raise InputError(
                f"losses must be a table of scenarios by institutions, not of shape {values.shape}."
            )
        frame = pd.DataFrame(values, copy=False)
    if frame.empty:
        raise InputError(
            f"losses is empty, of shape {frame.shape}. Give at least one scenario and institution."
        )
    return frame


def _finite_values(frame: pd.DataFrame) -> Array:
    for label, dtype in frame.dtypes.items():
        if dtype.kind not in "fiu":
            _require_numbers(frame[label], label)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in frame.dtypes)
    x = (frame if plain else frame.apply(pd.to_numeric).astype(float)).to_numpy(dtype=float)
    if not (np.isfinite(x.min()) and np.isfinite(x.max())):
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise InputError(
            f"losses has {'a missing' if np.isnan(x[row, column]) else 'an infinite'} value in row "
            f"{checks.show(frame.index[row])}, column {checks.show(frame.columns[column])}. "
            "Fill it in, or write sr.read_scenarios(table, complete_rows=True)."
        )
    return x


def _require_numbers(column: pd.Series, label: Any) -> None:
    # A missing date would pass as a number later on.
    for row, value in (column if column.dtype.kind in "mM" else column.dropna()).items():
        if isinstance(value, bool | str | complex) or not pd.api.types.is_number(value):
            raise InputError(
                f"losses has {checks.show(value)} in row {checks.show(row)}, column "
                f"{checks.show(label)}, which is not a number. "
                "If the column labels the scenarios, make it the index, or write "
                "sr.read_scenarios(table)."
            )


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
