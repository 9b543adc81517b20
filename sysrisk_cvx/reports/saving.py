"""Saving a result, and loading it again."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sysrisk_cvx._util import files
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.files import PathLike
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.reports import document, sheets
from sysrisk_cvx.results.provenance import digest
from sysrisk_cvx.results.result import Result
from sysrisk_cvx.scenarios import ScenariosLike, as_scenarios
from sysrisk_cvx.tables import encodings, sources

#: The most cells that one scenario table may have in a JSON file or a workbook.
MOST_TEXT_CELLS = 5_000_000
_MEMBER = "result.json"
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def save_result(result: Result, path: PathLike, *, tables: bool = True) -> Path:
    """Write a result with its problem, the hashes of its inputs and the versions that made it.

    The file appears whole or not at all. It does not hold the losses.

    Parameters
    ----------
    result : Result
    path : str or path
        The suffix chooses the format. ``.json``, and ``.zip`` for large tables, are exact and
        `load_result` reads them. ``.xlsx`` has a sheet a table; ``.csv`` has a row a figure.
    tables : bool, default True
        Whether to include the tables with a row a scenario, if the result has them. A CSV file
        never does: see `save_table`.

    Returns
    -------
    Path
        The file that was written.
    """
    document.require_result(result)
    path = files.checked_path(path, suffixes=(".json", ".zip", ".xlsx", ".csv"))
    suffix = path.suffix.lower()
    frames = document.scenario_tables(result) if tables and suffix != ".csv" else {}
    if frames and suffix != ".zip" and document.cells(result) > MOST_TEXT_CELLS:
        raise InputError(
            f"Each scenario table has {document.cells(result):,} cells, and a {suffix} file takes "
            f"{MOST_TEXT_CELLS:,}. Save as .zip, or set tables=False."
        )
    with files.atomic(path) as draft:
        if suffix == ".csv":
            sheets.write_csv(draft, sheets.figure_list(result))
        elif suffix == ".xlsx":
            large = sheets.scenario_tables(result) if frames else {}
            sheets.write_workbook(draft, sheets.result_sheets(result) | large)
        else:
            (write_json if suffix == ".json" else write_zip)(draft, result, frames)
    return path


def load_result(
    path: PathLike, scenarios: "ScenariosLike | None" = None, measure: Any = None
) -> Result:
    """Read a result that `save_result` wrote as ``.json`` or ``.zip``. Nothing in it is executed.

    Parameters
    ----------
    path : str or path
    scenarios, measure : optional
        The inputs that the result is believed to come from. Each is checked against the saved
        hash, and becomes the result's `scenarios` or `measure`.

    Raises
    ------
    InputError
        If the file was changed after saving, or an input is not the one that was solved.
    """
    path = files.checked_path(path)
    if path.is_dir():
        return _from_folder(path, scenarios, measure)
    given = {
        "scenarios": None if scenarios is None else as_scenarios(scenarios),
        "measure": measure,
    }
    with sources.reading(path):
        try:
            result = document.from_document(*_read(path))
        except InputError:
            raise
        except (*_DAMAGE, MemoryError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"This is not a readable result ({type(error).__name__}: {error}). Name a whole "
                ".json or .zip file from sr.save_result."
            ) from None
        hashes = result.provenance["hashes"]
        for name, value in given.items():
            if value is not None and hashes[name] is None:
                raise InputError(f"The file has no hash of the {name}. Leave that argument out.")
            if value is not None and digest(value) != hashes[name]:
                raise InputError(
                    f"The result was not computed from the {name} given: the hash is "
                    f"{digest(value)[:12]}, and the file has {hashes[name][:12]}. "
                    "Check the numbers, the labels and their order."
                )
    vars(result).update(given)
    return result


def _from_folder(folder: Path, scenarios: Any, measure: Any) -> Result:
    """Return the result of a report, from the archive if that holds its tables."""
    paths = [path for name in ("result.zip", _MEMBER) if (path := folder / name).is_file()]
    if not paths:
        raise InputError(f"The folder {folder} holds no {_MEMBER}. Name a saved result.")
    result, *others = (load_result(path, scenarios, measure) for path in paths)
    if any((other.risk, other.provenance) != (result.risk, result.provenance) for other in others):
        raise InputError(f"{paths[0]} and {paths[1]} hold different results. Name one of them.")
    return result


def write_json(path: Path, result: Result, frames: dict[str, Any]) -> None:
    """Write the document with its tables inside, one row a line."""
    tables = {name: frame.to_numpy() for name, frame in frames.items()}
    with path.open("wb") as file:
        file.write(_head(result, tables).removesuffix(b"\n}") + b',\n  "tables": {')
        for k, (name, table) in enumerate(tables.items()):
            if not np.isfinite(table).all():
                table = np.vectorize(document.number, otypes=[object])(table)
            rows = json.dumps(table.tolist(), separators=(",", ":")).replace("],[", "],\n      [")
            file.write(f'{"," if k else ""}\n    "{name}": {rows}'.encode())
        file.write(b"\n  }\n}\n")


def write_zip(path: Path, result: Result, frames: dict[str, Any]) -> None:
    """Write the document with its tables beside it, as npy files."""
    tables = {name: frame.to_numpy() for name, frame in frames.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MEMBER, _head(result, tables))
        for name, table in tables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, table, allow_pickle=False)


def _head(result: Result, tables: dict[str, Array]) -> bytes:
    record = document.to_document(result, tables)
    content = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False)
    return content.encode(errors="backslashreplace")  # which is JSON's escape for a lone surrogate


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if path.exists() and not path.is_file():
        raise InputError("This is a pipe or a device. Name a file.")
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    if not zipped:
        record = _parse(path.read_bytes())
        tables = record.get("tables", {})
        return record, {name: np.array(rows, dtype=float) for name, rows in tables.items()}
    with zipfile.ZipFile(path) as archive:
        names, tables = archive.namelist(), {}
        record = _parse(archive.read(_MEMBER) if _MEMBER in names else b"")
        for name in names:
            if name.endswith(".npy") and "/" not in name:
                with archive.open(name) as member:
                    tables[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    return record, tables


def _parse(data: bytes) -> dict[str, Any]:
    content = encodings.decode(data)[1] if b"{" in data[:4096] else ""
    record = json.loads(content) if content.lstrip().startswith("{") else None
    document.check_format(record)
    return record or {}
