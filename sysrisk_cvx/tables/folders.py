"""The Parquet files under a folder, a pattern or a URL."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pandas as pd

from sysrisk_cvx._util import checks, files
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.tables import formats
from sysrisk_cvx.tables.table import caution

#: Row groups are read together up to this many cells, which are 256 MB of floats.
_PIECE_CELLS = 32_000_000
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file."""

    filesystem: Any
    path: str
    groups: list[int]
    rows: int
    #: The names and values of the folders like ``batch=1`` that the file lies in.
    keys: dict[str, str]

    def read(self) -> pd.DataFrame:
        """Return the rows. A stored pandas index is the index."""
        with _opened(self.filesystem, self.path) as file:
            return file.read_row_groups(self.groups, use_threads=False).to_pandas(use_threads=False)


def is_pattern(location: str) -> bool:
    """Return whether a name that no file has is a URL or stands for several files."""
    return not os.path.lexists(location) and ("://" in location or "*" in location)


def pieces(location: str) -> tuple[list[Piece], pd.DataFrame]:
    """Return the pieces in the order of their names, and a frame with their columns but no rows."""
    fsspec = files.optional("fsspec", "parquet", "Reading a folder of Parquet files")
    try:
        filesystem, root = fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:  # each remote store has a package of its own
        raise InputError(f"This URL cannot be opened: {error}.") from None
    found: list[Piece] = []
    first: tuple[PurePosixPath, pd.DataFrame] | None = None
    for path, name in _listed(filesystem, root):
        keys = dict(unquote(part).split("=", 1) for part in name.parts[:-1] if "=" in part)
        with formats.damage(f"Parquet file: {name}"), _opened(filesystem, path) as file:
            empty = file.schema_arrow.empty_table().to_pandas()
            found += [Piece(filesystem, path, *run, keys) for run in _runs(file.metadata)]
        first = first or (name, empty)
        if len(odd := empty.columns.symmetric_difference(first[1].columns, sort=False)):
            raise InputError(
                f"{first[0]} and {name} differ in the columns {checks.listing(odd)}. "
                "Give every file the same."
            )
    if first is None or not found:
        raise InputError("There are no Parquet files with rows here. Check the path.")
    return found, first[1]


def _opened(filesystem: Any, path: str) -> Any:
    parquet = files.optional("pyarrow.parquet", "parquet", "Reading Parquet")
    local = "file" in filesystem.protocol  # Arrow's own reader is quicker
    return parquet.ParquetFile(path, filesystem=None if local else filesystem)


def _listed(filesystem: Any, root: str) -> Iterator[tuple[str, PurePosixPath]]:
    """Yield each Parquet file, known by its content, with its name below the root."""
    base, matches = PurePosixPath(root), [root]
    if not filesystem.exists(root) and _WILDCARD.search(root):
        matches = filesystem.glob(root)
        base = next(folder for folder in base.parents if not _WILDCARD.search(str(folder)))
    elif filesystem.isfile(root):
        yield root, PurePosixPath(base.name)
        return
    paths = {path for match in matches for path in filesystem.find(match)}
    strays = []
    for path in sorted(paths, key=_natural):
        name = PurePosixPath(path).relative_to(base)
        if any(part.startswith(("_", ".")) for part in name.parts):  # as Spark and Arrow skip them
            continue
        with filesystem.open(path, "rb") as file:
            start = file.read(len(formats.PARQUET))
        if start == formats.PARQUET or re.search(r"\.(parquet|parq|pq)$", path, re.I):
            yield path, name
        elif formats.is_table_name(path):
            strays.append(str(name))
    if strays:
        caution(f"{root}: {checks.listing(strays)} left out, as no Parquet. Convert or move them.")


def _natural(path: str) -> list[Any]:
    """Put part.2 before part.10, as Dask does."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path))]


def _runs(metadata: Any) -> Iterator[tuple[list[int], int]]:
    """Yield the row groups that are read together, and their number of rows."""
    groups: list[int] = []
    rows = 0
    for group in range(metadata.num_row_groups):
        size = metadata.row_group(group).num_rows
        if rows and (rows + size) * metadata.num_columns > _PIECE_CELLS:
            yield groups, rows
            groups, rows = [], 0
        groups.append(group)
        rows += size
    if rows:
        yield groups, rows
