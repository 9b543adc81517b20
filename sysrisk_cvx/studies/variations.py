"""The sweep of a problem file: each point is the same file with other values under some keys."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.schema import Schema
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.studies import grids
from sysrisk_cvx.studies.build import Builder
from sysrisk_cvx.studies.scenario_file import Reading
from sysrisk_cvx.studies.study import Study
from sysrisk_cvx.studies.sweep import sweep


class _Section(Schema):
    kind: str
    grid: dict[str, Any]


class Variations:
    """The points of a section with ``kind = "sweep"``, checked as far as needs no table."""

    def __init__(self, study: Study, spec: Mapping[str, Any], place: str) -> None:
        self._study, self._grid = study, dict(_axes(_Section.checked(spec, place).grid))
        self._keys = {name: study.key(name) for name in self._grid}
        if not self._keys or len({*self._keys.values()}) < len(self._keys):
            raise InputError(f"{place}.grid must have keys, like bound = [1, 2], each only once.")
        for name, key in self._keys.items():
            if key[0] not in ("measure", "scenarios"):
                raise InputError(
                    f"{place}.grid has {checks.show(name)}. Vary keys of measure or scenarios."
                )
        self._require_one_valid(place)

    def run(self, reading: Reading | None, **options: Any) -> pd.DataFrame:
        """Return the table. `reading` is that of the unchanged study; `options` are `sweep`'s."""
        varied = [name for name, key in self._keys.items() if key[0] == "scenarios"]
        latest: list[Any] = [[], reading]

        def read(point: dict[str, Any]) -> Reading:
            choice = [id(point[name]) for name in varied]
            if choice != latest[0]:
                latest[:] = choice, self._at(point).read(Builder(self._study.path.parent))
            return latest[1]

        def build(**point: Any) -> Any:
            builder = Builder(self._study.path.parent, read(point))
            return builder.build(self._at(point).measure_plan())

        # With the scenarios outermost, each set of them is read or drawn once.
        grid = {name: self._grid[name] for name in varied} | self._grid
        return sweep(build, grid, lambda **point: read(point).scenarios, **options)

    def _at(self, point: Mapping[str, Any]) -> Study:
        return self._study.changed({self._keys[name]: value for name, value in point.items()})

    def _require_one_valid(self, place: str) -> None:
        """Refuse a mistake that all points share. One that only some have is a row of each."""
        errors = []
        for choice in grids.parameter_choices(self._grid)[:1000]:
            try:
                study = self._at({name: value for name, (_, value) in choice.items()})
                if study.measure_plan() is None or study.scenario_plan() is None:
                    raise InputError("A sweep needs [measure] and [scenarios]. Add them.")
            except InputError as error:
                errors.append(error)
            else:
                return
        raise InputError(f"{place}: {errors[0]}")


def _axes(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the keys and their values. TOML makes nested tables of a dotted key without quotes."""
    for name, values in grid.items():
        if "." not in name and isinstance(values, Mapping) and _only_lists(values):
            yield from _axes(values, f"{prefix}{name}.")
        else:
            yield prefix + name, values


def _only_lists(value: Any) -> bool:
    if isinstance(value, Mapping):
        return bool(value) and all(map(_only_lists, value.values()))
    return isinstance(value, list)
