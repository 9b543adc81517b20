"""A finite set of scenarios: a table of losses and the probability of each row."""

import re
from collections.abc import Mapping
from os import PathLike
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.errors import InputError

#: What people call a column of probabilities, in lower case and without punctuation.
PROBABILITY = re.compile(
    r"(scenario )?(probabilit(y|ies|e|a)|probs?|proba|likelihood|chance|weights?"
    r"|wahrscheinlichkeit)( in)?( pct| percent| per cent)?"
)


class Scenarios:
    """Losses of several institutions in finitely many scenarios.

    Parameters
    ----------
    losses : DataFrame or array of shape (scenarios, institutions)
        Positive means a loss. The columns of an array are labelled 0, 1, ...; a Series or a flat
        array is one institution, and a list of dicts or Series is rows aligned by label. The
        numbers are copied.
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
        frame = _frame(losses)
        labels.require_unique(frame.columns, "losses")
        self._index, self._columns = frame.index.view(), frame.columns.view()
        self._x = _read_only(np.array(_finite_values(frame), order="C"))
        _refuse_probability_column(self._x, frame.columns)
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


def checked_probabilities(values: Any, index: pd.Index, name: str = "probabilities") -> Array:
    """Return a probability for each row of `index`; equal ones for None."""
    if values is None:
        return np.full(len(index), 1 / len(index))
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


def names_probabilities(label: Any) -> bool:
    """Return whether a column is called like probabilities."""
    words = " ".join(re.findall(r"[^\W_]+", str(label).lower()))
    return words == "p" or bool(PROBABILITY.fullmatch(words))


def _frame(losses: Any) -> pd.DataFrame:
    if isinstance(losses, Scenarios):
        raise InputError("losses are Scenarios already. Pass them as they are, or their .losses.")
    if isinstance(losses, str | PathLike):
        raise InputError(
            f"losses must be a table, not {checks.show(losses)}. Read a file with "
            "sr.read_scenarios(path)."
        )
    labelled = pd.Series | Mapping
    labelled_rows = isinstance(losses, list) and losses and isinstance(losses[0], labelled)
    if labelled_rows or isinstance(losses, pd.DataFrame | labelled):
        try:
            frame = pd.DataFrame(losses, copy=False)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"losses is not a table: {error}.") from None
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
            "Fill it in or drop the scenario."
        )
    return x


def _require_numbers(column: pd.Series, label: Any) -> None:
    # A missing date would pass as a number later on.
    for row, value in (column if column.dtype.kind in "mM" else column.dropna()).items():
        if isinstance(value, bool | str | complex) or not pd.api.types.is_number(value):
            raise InputError(
                f"losses has {checks.show(value)} in row {checks.show(row)}, column "
                f"{checks.show(label)}, which is not a number. "
                "If the column labels the scenarios, make it the index."
            )


def _refuse_probability_column(x: Array, columns: pd.Index) -> None:
    """Refuse probabilities that were left among the losses, and would count as an institution."""
    for i, label in enumerate(columns):
        if not names_probabilities(label) or x[:, i].min() < 0:
            continue
        # In some of a table's rows they no longer sum to 1, and only the name can tell.
        if "probabilit" in str(label).lower() or abs(x[:, i].sum() - 1) < 1e-6:
            raise InputError(
                f"losses has the column {checks.show(label)}, which looks like probabilities. "
                f"Write Scenarios(table.drop(columns={label!r}), table[{label!r}]), or rename "
                "the column if it is an institution."
            )


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
