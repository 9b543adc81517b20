"""What a `kind` may name, and the keys that it takes, read off the package's own exports.

A new block or generator is usable from problem files as soon as its package exports it.
"""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import pydantic

from sysrisk_cvx.studies.schema import Schema

#: Each family of blocks, with the package that exports it and the name of its base class.
_BLOCKS = {
    "aggregation": ("aggregation", "Aggregation"),
    "loss": ("loss", "LossFunction"),
    "risk": ("risk", "RiskMeasure"),
    "allocation": ("allocation", "AllocationSet"),
}
#: The family of an argument, by a word in its annotation. The first that fits counts.
_ANNOTATIONS = {
    "Acceptance": "acceptance",
    **{base: family for family, (_, base) in _BLOCKS.items()},
    "Scenarios": "scenarios",
    "ScenariosLike": "scenarios",
}
_SCALARS = {"float": float, "bool": bool}


def kebab(name: str) -> str:
    """Return the `kind` of a class or function: ``expected-shortfall``."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|_", "-", name).lower()


def kinds(family: str) -> dict[str, Callable[..., Any]]:
    """Return the classes or functions of a family by their kind."""
    if family == "measure":
        module = importlib.import_module("sysrisk_cvx.measures")
        members = {name: item for name, item in vars(module).items() if not name.startswith("_")}
        return {
            kebab(name): item
            for name, item in members.items()
            if _is_concrete(item) and item.__module__ == module.__name__ and hasattr(item, "solve")
        }
    package, base = _BLOCKS.get(family, ("distributions", ""))
    module = importlib.import_module(f"sysrisk_cvx.{package}")
    members = {kebab(name): getattr(module, name) for name in module.__all__}
    if family == "scenarios":
        return {
            kind: item
            for kind, item in members.items()
            if inspect.isfunction(item)
            and _words(inspect.signature(item).return_annotation)[-1] == "Scenarios"
        }
    return {
        kind: item
        for kind, item in members.items()
        if _is_concrete(item) and issubclass(item, getattr(module, base))
    }


def parameters(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the arguments of a class or function."""
    return dict(inspect.signature(target).parameters)


def family_of(parameter: inspect.Parameter) -> str | None:
    """Return the family of blocks that an argument takes; None if it takes plain data."""
    words = _words(parameter.annotation)
    if parameter.name in ("aggregation", "acceptance", "allocation"):
        return parameter.name
    return next((family for word, family in _ANNOTATIONS.items() if word in words), None)


def needs_python(parameter: inspect.Parameter) -> bool:
    """Return whether an argument can only be a function."""
    return "Callable" in _words(parameter.annotation)[:3]


@cache
def schema(target: Callable[..., Any], *extra: str) -> type[Schema]:
    """Return the model of a target's keys. Each of the `extra` keys is an optional number."""
    fields: dict[str, Any] = dict.fromkeys(("kind", *extra), (float, None))
    fields["kind"] = (str, None)
    for name, parameter in parameters(target).items():
        kind = _SCALARS.get("".join(_words(parameter.annotation)), Any)
        fields[name] = (kind, ... if parameter.default is parameter.empty else None)
    # Aliases let an argument have a name that pydantic keeps for itself, such as "copy".
    aliased: dict[str, Any] = {
        f"key{i}": (kind, pydantic.Field(default, alias=name))
        for i, (name, (kind, default)) in enumerate(fields.items())
    }
    return pydantic.create_model(target.__name__, __base__=Schema, **aliased)


def _is_concrete(item: Any) -> bool:
    return inspect.isclass(item) and dataclasses.is_dataclass(item) and not inspect.isabstract(item)


def _words(annotation: Any) -> list[str]:
    return re.findall(r"\w+", annotation.__name__ if type(annotation) is type else str(annotation))
