"""The folder in which a sweep keeps its points, each under a hash of all that decides it."""

import contextlib
import hashlib
import json
import os
import pickle
from types import BuiltinFunctionType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from sysrisk_cvx import __version__
from sysrisk_cvx._util import files
from sysrisk_cvx.scenarios import Scenarios

FORMAT = 1

Row = dict[str, Any]

_README = "The points of a sweep, kept so that it can resume. This folder may be deleted.\n"
#: Outcomes that the inputs decide. Any other may go better at the next attempt.
_FINAL = ("solved", "infeasible", "unbounded")
#: Code that is known by its name. A user's function may read anything, so no hash can stand for it.
_LIBRARIES = {"sysrisk_cvx", "builtins", "copyreg", "datetime", "numpy", "pandas", "pyarrow"}


class SavedPoints:
    """The rows under ``out/points``. Without a folder nothing is saved or found."""

    def __init__(self, out: str | os.PathLike[str] | None) -> None:
        self._folder = None if out is None else files.checked_path(out, "out") / "points"
        self._latest: tuple[Any, str | None] = (None, None)
        if self._folder:  # a folder that cannot be written should fail before any solve
            with files.atomic(self._folder / "README.txt") as draft:
                draft.write_text(_README, encoding="utf-8")

    def key(self, measure: Any, scenarios: Any, settings: dict[str, Any]) -> str | None:
        """Return the hash of a point; None if it would not show every change of the inputs."""
        if not self._folder or type(scenarios) is not Scenarios:
            return None
        if self._latest[0] is not scenarios:
            axes = [axis.to_numpy() for axis in (scenarios.index, scenarios.institutions)]
            self._latest = scenarios, _digest([axes, scenarios.to_numpy()])
        table = self._latest[1]
        return table and _digest([FORMAT, __version__, measure, table, settings])

    def get(self, key: str | None) -> Row | None:
        """Return the row that was saved under a key, unless its file is missing or damaged."""
        if self._folder and key:
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                saved = json.loads((self._folder / f"{key}.json").read_bytes())
                if saved["format"] == FORMAT and saved["check"] == _check(key, saved["row"]):
                    return saved["row"]
        return None

    def put(self, key: str | None, point: dict[str, Any], row: Row) -> None:
        """Save a row in one step, so that an interruption leaves no half of it.

        The point's parameters go with it, since another release cannot find a row by its hash.
        """
        if self._folder and key and row["status"] in _FINAL:
            record = {"format": FORMAT, "version": __version__, "check": _check(key, row)}
            record |= {"point": {name: _plain(value) for name, value in point.items()}, "row": row}
            with files.atomic(self._folder / f"{key}.json") as draft:
                draft.write_text(json.dumps(record, indent=1), encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.integer | np.floating | np.bool_):
        value = value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def _check(key: str, row: Row) -> str:
    return hashlib.sha256(json.dumps([key, row]).encode()).hexdigest()


class _DataPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | BuiltinFunctionType) and (
            str(value.__module__).partition(".")[0] not in _LIBRARIES
        ):
            raise pickle.PicklingError("the value holds a user's code")
        return NotImplemented


def _digest(value: Any) -> str | None:
    """Return a hash of a value's whole content, or None if it is not only data."""
    digest = hashlib.sha256()
    pickler = _DataPickler(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # equal values give equal bytes, whether or not they are one object
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return digest.hexdigest()
