"""The points of a sweep."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.partitioned import as_table
from sysrisk_cvx.scenarios import Scenarios

MOST_POINTS = 1_000_000

#: For each parameter, how its value is shown in the table and the value itself.
_Choice = dict[str, tuple[Any, Any]]


class Point(NamedTuple):
    """The parameters as the table shows them and as `build` gets them, and the scenarios."""

    shown: dict[str, Any]
    values: dict[str, Any]
    scenarios: Callable[[], Any]


def points(grid: Any, scenarios: Any, reserved: Collection[str] = ()) -> list[Point]:
    """Return the points of `sweep`. No parameter may have a `reserved` name."""
    choices, sets = parameter_choices(grid), _scenario_sets(scenarios)
    taken = {*reserved, *(() if None in sets else ["scenarios"])}
    for name in {name for choice in choices for name in choice}:
        if not isinstance(name, str) or name in taken:
            raise InputError(
                f"grid has the parameter {checks.show(name)}. Call it by a word that is not a "
                f"column of the result: {checks.listing(sorted(taken))}."
            )
    result = []
    for (label, source), choice in itertools.product(sets.items(), choices):
        values = {name: value for name, (_, value) in choice.items()}
        shown = {} if label is None else {"scenarios": label}
        shown |= {name: word for name, (word, _) in choice.items()}
        result.append(Point(shown, values, partial(_scenarios, source, values)))
    return result


def parameter_choices(grid: Any) -> list[_Choice]:
    """Return each combination of parameters that a grid stands for."""
    if isinstance(grid, Mapping):
        axes = {name: _axis(name, values) for name, values in grid.items()}
        if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
            raise InputError(
                f"grid has {count:,} points, and the limit is {MOST_POINTS:,}. Use fewer values."
            )
        return [dict(zip(axes, pairs, strict=True)) for pairs in itertools.product(*axes.values())]
    listed = grid.to_dict("records") if isinstance(grid, pd.DataFrame) else grid
    listed = list(listed) if isinstance(listed, Iterable) else []
    if not listed or not all(isinstance(point, Mapping) for point in listed):
        raise InputError(
            "grid must be a dict like {'bound': [1, 2, 3]}, or a list of points like "
            f"[{{'bound': 1}}], not {checks.show(grid)}."
        )
    return [{name: (_shown(value), value) for name, value in point.items()} for point in listed]


def _axis(name: str, values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, str) or not np.iterable(values):
        values = [values]
    named = values.items() if isinstance(values, Mapping) else ((v, v) for v in values)
    pairs = [(_shown(word), value) for word, value in named]
    if not pairs:
        raise InputError(f"grid has no values for {checks.show(name)}. Give at least one.")
    return pairs


def _shown(value: Any) -> Any:
    return value if value is None or isinstance(value, Real | str | np.generic) else str(value)


def _scenario_sets(scenarios: Any) -> dict[Any, Any]:
    """Return the sets of scenarios by name; a single one is called None."""
    sets = dict(enumerate(scenarios)) if isinstance(scenarios, list | tuple) else scenarios
    if isinstance(sets, Mapping) and any(map(_is_table, sets.values())):
        return {name: _checked(table, f"scenarios[{name!r}]") for name, table in sets.items()}
    return {None: scenarios if callable(scenarios) else _checked(scenarios, "scenarios")}


def _is_table(value: Any) -> bool:
    return isinstance(value, Scenarios) or len(getattr(value, "shape", ())) == 2


def _checked(table: Any, name: str) -> Any:
    try:
        return as_table(table)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _scenarios(source: Any, values: dict[str, Any]) -> Any:
    return as_table(source(**values)) if callable(source) else source
