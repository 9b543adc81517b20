"""The folder in which a sweep keeps its points, each under a hash of all that decides it."""

import contextlib
import hashlib
import json
import os
import pickle
import uuid
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, SimpleNamespace
from typing import Any

from sysrisk_cvx import __version__, checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios

FORMAT = 1

Row = dict[str, Any]

#: Outcomes that the inputs decide. Any other may go better at the next attempt.
_FINAL = ("solved", "infeasible", "unbounded")
#: Code that is known by its name. A user's function may read anything, so no hash can stand for it.
_LIBRARIES = {"sysrisk_cvx", "builtins", "copyreg", "datetime", "numpy", "pandas", "pyarrow"}


class SavedPoints:
    """The rows under ``out/points``. Without a folder nothing is saved or found."""

    def __init__(self, out: str | os.PathLike[str] | None) -> None:
        if out is not None and not isinstance(out, str | os.PathLike):
            raise InputError(f"out must name a folder, not {checks.show(out)}.")
        self._folder = None if out is None else Path(out).expanduser() / "points"
        self._latest: tuple[Any, str | None] = (None, None)
        if self._folder:
            with self._writing():
                self._folder.mkdir(parents=True, exist_ok=True)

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

    def put(self, key: str | None, row: Row) -> None:
        """Save a row in one step, so that an interruption leaves no half of it."""
        if self._folder and key and row["status"] in _FINAL:
            record = {"format": FORMAT, "version": __version__, "check": _check(key, row)}
            draft = self._folder / f"{uuid.uuid4().hex}.part"
            with self._writing():
                draft.write_text(json.dumps(record | {"row": row}, indent=1), encoding="utf-8")
                draft.replace(self._folder / f"{key}.json")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self._folder} cannot be written: {error.strerror}. Choose another folder."
            ) from None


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
