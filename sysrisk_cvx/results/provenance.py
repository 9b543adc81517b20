"""Inputs as plain data and as hashes, and the versions of the code that used them."""

import contextlib
import dis
import functools
import hashlib
import inspect
import json
import math
import platform
import tokenize
from collections.abc import Iterator, Mapping, Set
from importlib import metadata
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx import __version__
from sysrisk_cvx.block import Block
from sysrisk_cvx.scenarios import Scenarios

_MOST_NUMBERS = 10_000  # a larger parameter is recorded by its hash
_PACKAGES = ("cvxpy", "clarabel", "scs", "numpy", "scipy", "pandas")
_SOLVER_PACKAGES = {"highs": "highspy", "gurobi": "gurobipy", "copt": "coptpy", "scip": "pyscipopt"}


def inputs(measure: Any, scenarios: Scenarios | None, shape: tuple[int, int]) -> dict[str, Any]:
    """Return the problem and the hashes of its parts, as JSON data."""
    parts = {
        "measure": digest(measure),
        "scenarios": None if scenarios is None else digest(scenarios),
    }
    return {
        "problem": {"measure": describe(measure), "shape": list(shape)},
        "hashes": {"inputs": digest(parts) if parts["scenarios"] else None, **parts},
    }


@functools.cache
def versions(solver: str = "cvxpy") -> dict[str, str]:
    """Return the versions of the package, of what it computes with, and of a further solver."""
    found = {"sysrisk_cvx": __version__, "python": platform.python_version()}
    for package in (*_PACKAGES, _SOLVER_PACKAGES.get(solver.lower(), solver.lower())):
        with contextlib.suppress(metadata.PackageNotFoundError, ValueError):
            found[package] = metadata.version(package)
    return found


def digest(value: Any) -> str:
    """Return the SHA-256 of scenarios, a block or plain data. Saved results rely on it."""
    if isinstance(value, Scenarios):
        rows = value.index.to_numpy()
        rows = rows if rows.dtype.kind in "iu" else value.index.astype(object).to_numpy()
        value = [list(value.institutions), *map(_array_digest, (rows, *value.to_numpy()))]
    return _data_digest(describe(value, sources=False))


def describe(value: Any, sources: bool = True, within: tuple[int, ...] = ()) -> Any:
    """Return a block, or any argument of one, as JSON data.

    A block becomes its ``kind`` and the ``arguments`` that differ from the defaults. A function
    becomes its name, a hash of its code, the values it refers to and, if wanted, its source.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value
    if id(value) in within or len(within) > 20:
        return {"object": type(value).__name__}
    inner = functools.partial(describe, sources=sources, within=(*within, id(value)))
    match value:
        case Block():
            arguments = {name: inner(item) for name, item in value._arguments().items()}
            return {"kind": type(value).__name__, "arguments": arguments}
        case Scenarios():
            return {"shape": list(value.shape), "sha256": digest(value)}
        case pd.DataFrame():
            labels = {"labels": inner(value.index), "columns": inner(value.columns)}
            return labels | {"values": inner(value.to_numpy())}
        case pd.Series():
            return {"labels": inner(value.index), "values": inner(value.to_numpy())}
        case Mapping():
            return {"labels": inner(list(value)), "values": inner(list(value.values()))}
        case np.ndarray() | pd.Index() if value.size > _MOST_NUMBERS:
            return {"shape": list(value.shape), "sha256": _array_digest(np.asarray(value))}
        case np.ndarray() | pd.Index():
            return inner(value.tolist())
        case list() | tuple():
            items = [inner(item) for item in value]
            long = len(items) > _MOST_NUMBERS
            return {"shape": [len(items)], "sha256": _data_digest(items)} if long else items
        case Set():
            return sorted(map(inner, value), key=str)
        case CodeType():
            constants = [repr(c) if isinstance(c, bytes) else inner(c) for c in value.co_consts]
            return digest([value.co_code.hex(), constants, value.co_names])
        case FunctionType():
            used = {"code": inner(value.__code__), "uses": inner(_used_by(value))}
            return {"function": value.__name__} | used | (_source(value) if sources else {})
        case functools.partial():
            return {"object": "partial", "uses": inner([value.func, value.args, value.keywords])}
        case MethodType():
            return {"object": "method", "uses": inner([value.__func__, value.__self__])}
        case cp.Expression():
            numbers = [leaf.value for leaf in (*value.parameters(), *value.constants())]
            return {"object": str(value), "uses": inner(numbers)}
        case ModuleType() | type():
            return {"object": value.__name__}
    if type(value).__str__ is object.__str__ and hasattr(value, "__dict__"):
        return {"object": type(value).__name__, "uses": inner(vars(value))}
    return str(value)


def _data_digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def _array_digest(values: np.ndarray) -> str:
    """Hash in pieces, so that no large table is copied; 1 and 1.0 agree, as do 0.0 and -0.0."""
    running, step = hashlib.sha256(), 1 + (1 << 18) // max(1, values[:1].size)
    for start in range(0, len(values), step):
        piece = values[start : start + step]
        if piece.dtype.kind in "fiub":
            running.update(np.ascontiguousarray(piece + 0.0, dtype="<f8").data)
        else:
            running.update("".join(f"{json.dumps(str(item))}," for item in piece.flat).encode())
    return running.hexdigest()


def _used_by(function: FunctionType) -> dict[str, Any]:
    """Return a function's defaults, captured values and globals; foreign functions by name."""
    used = {name: function.__globals__.get(name) for name in _names(function.__code__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable is not assigned yet
            used[name] = cell.cell_contents
    used |= {"(defaults)": function.__defaults__} | (function.__kwdefaults__ or {})
    for name, item in used.items():
        if isinstance(item, FunctionType) and item.__module__ != function.__module__:
            used[name] = item if "<" in item.__qualname__ else item.__qualname__
    return {name: item for name, item in used.items() if not isinstance(item, ModuleType | None)}


def _names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _source(function: FunctionType) -> dict[str, str]:
    try:
        source = inspect.getsource(function).strip()
    except (OSError, SyntaxError, tokenize.TokenError):  # typed at a prompt, or edited since
        return {}
    lone = function.__name__ == "<lambda>" and source.count("lambda") == 1
    return {"source": source[source.index("lambda") :] if lone else source}
