"""The sections of a problem file as a tree of calls, checked before any table is read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sysrisk_cvx import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk import Acceptance
from sysrisk_cvx.studies import kinds
from sysrisk_cvx.studies.references import checked_reference, is_reference
from sysrisk_cvx.studies.tables.options import ScenarioOptions


class ScenarioFile(ScenarioOptions):
    """Scenarios that are read from a file."""

    file: str


@dataclass(frozen=True)
class Call:
    """A class or function of this package, its arguments, and its place in the problem file."""

    target: Callable[..., Any]
    arguments: dict[str, Any]
    place: str


def plan(spec: Any, family: str | None, place: str) -> Any:
    """Return the tree for a value of the problem file, which is to be a member of `family`."""
    if family is None:
        return _data(spec, place)
    if family == "scenarios" and not (isinstance(spec, Mapping) and "kind" in spec):
        return ScenarioFile.checked(spec, place)
    if family in ("aggregation", "acceptance") and isinstance(spec, list):
        if not spec:
            raise InputError(f"{place} is an empty list. Give it at least one member.")
        members = [plan(item, family, f"{place}[{k}]") for k, item in enumerate(spec, start=1)]
        return Call(_added, {"terms": members}, place) if family == "aggregation" else members
    if family == "aggregation":
        call, outer = _call(spec, family, place, "factor")
        return Call(_scaled, {"term": call, **outer}, place) if outer else call
    if family == "acceptance":
        if isinstance(spec, Mapping) and "measure" in spec and "kind" not in spec:
            return _with_arguments(Acceptance, spec, place)[0]
        own = [name for name in kinds.parameters(Acceptance) if name != "measure"]
        call, outer = _call(spec, "risk", place, *own)
        return Call(Acceptance, {"measure": call, **outer}, place)
    return _call(spec, family, place)[0]


def leaves(node: Any) -> Iterator[Any]:
    """Yield everything in a tree that is not a call, a list or a table of keys."""
    if isinstance(node, Call | dict):
        node = list((node.arguments if isinstance(node, Call) else node).values())
    if isinstance(node, list):
        for item in node:
            yield from leaves(item)
    else:
        yield node


def _call(spec: Any, family: str, place: str, *outer: str) -> tuple[Call, dict[str, Any]]:
    spec = {"kind": spec} if isinstance(spec, str) else spec
    choices = kinds.kinds(family)
    if not isinstance(spec, Mapping):
        raise InputError(f'{place} must be like {{ kind = "..." }}, not {checks.show(spec)}.')
    kind = spec.get("kind")
    if kind is None:
        near = [key for key in spec if checks.suggestion(key, ["kind"]).startswith("Did")]
        hint = f"Did you mean 'kind' for {near[0]!r}?" if near else checks.suggestion("", choices)
        raise InputError(f"{place}: the key 'kind' is missing. {hint}")
    if not isinstance(kind, str) or kind not in choices:
        raise InputError(
            f"{place}: unknown kind {checks.show(kind)}. {checks.suggestion(kind, choices)}"
        )
    return _with_arguments(choices[kind], spec, place, *outer)


def _with_arguments(
    target: Callable[..., Any], spec: Mapping[str, Any], place: str, *outer: str
) -> tuple[Call, dict[str, Any]]:
    """Return the call, and those of the `outer` keys that the target does not take itself."""
    parameters = kinds.parameters(target)
    for name, parameter in parameters.items():
        if kinds.needs_python(parameter) and (name in spec or parameter.default is parameter.empty):
            raise InputError(
                f"{place}: {name} of {target.__name__} is a Python function, and nothing in a "
                "problem file is executed. Build this measure in Python."
            )
    kinds.schema(target, *outer).checked(spec, place)
    arguments = {
        name: plan(value, kinds.family_of(parameters[name]), f"{place}.{name}")
        for name, value in spec.items()
        if name in parameters
    }
    rest = {name: spec[name] for name in outer if name in spec and name not in parameters}
    return Call(target, arguments, place), rest


def _data(value: Any, place: str, nested: bool = False) -> Any:
    if is_reference(value):
        return checked_reference(value, place)
    if isinstance(value, Mapping):
        if any(
            str(item).lower().endswith((".csv", ".xlsx", ".parquet")) for item in value.values()
        ):
            checked_reference(value, place)  # a misspelt "file"
        return {key: _data(item, f"{place}.{key}", True) for key, item in value.items()}
    if isinstance(value, list):
        return [_data(item, place, True) for item in value]
    if nested and isinstance(value, bool):
        raise InputError(f"{place} holds {str(value).lower()}. Write a number or a label.")
    return value


def _added(terms: list[Any]) -> Any:
    return sum(terms)


def _scaled(term: Any, factor: float) -> Any:
    return factor * term
