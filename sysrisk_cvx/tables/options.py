"""The options that say how a table is to be read. `read_scenarios` documents them."""

import datetime as dt
from typing import Literal

from sysrisk_cvx._util.schema import Schema

Label = str | int
Value = str | int | float | dt.datetime | dt.date


class FileOptions(Schema):
    """How one particular file was saved."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    header_row: Literal[False] | int | None = None
    skip_rows: list[int] = []  # noqa: RUF012 (pydantic copies defaults)


class TableOptions(FileOptions):
    """What the rows and columns of a table are."""

    layout: Literal["wide", "transposed", "long"] | None = None
    index_column: Literal[False] | Label | None = None
    institution_column: Label | None = None
    value_column: Label | None = None
    fill: float | None = None
    columns: list[Label] | None = None
    ignore_columns: list[Label] = []  # noqa: RUF012
    totals: Literal["drop", "keep"] | None = None
    missing: float | str | list[float | str] | None = None
    complete_rows: bool = False
    where: dict[Label, bool | Value | list[Value]] = {}  # noqa: RUF012
    start: Value | None = None
    end: Value | None = None


class ScenarioOptions(TableOptions):
    """What the numbers in a table of scenarios mean."""

    probability_column: Literal[False] | Label | None = None
    normalize: bool = False
    periods: bool | int | None = None  # Literal[False] would let 0 pass for false
    convention: Literal["loss", "pnl"] = "loss"
