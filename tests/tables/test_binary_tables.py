import datetime as dt
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx._util import machine
from sysrisk_cvx.tables import table

FRAME = pd.DataFrame(
    {"A": [1.5, -2.0, 0.1], "B": [3.0, 4.0, -7.0], "Probability": [0.5, 0.25, 0.25]},
    index=pd.to_datetime(["2024-01-02", "2024-01-03", "2024-02-01"]),
)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(("name", "save"), [("x.xlsx", "to_excel"), ("x.parquet", "to_parquet")])
def test_tables_saved_by_pandas(tmp_path, name, save):
    getattr(FRAME, save)(tmp_path / name)
    scenarios = sr.read_scenarios((tmp_path / name).rename(tmp_path / "misnamed.csv"))
    assert scenarios.losses.to_dict() == FRAME[["A", "B"]].to_dict()
    assert scenarios.probabilities.tolist() == [0.5, 0.25, 0.25]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([50, 3, 9], name="seed"),
        pd.Index([-1, -7, 9]),
        pd.MultiIndex.from_arrays([[7, 2, 4], [1, 2, 1]], names=["outer", "inner"]),
    ],
)
def test_a_stored_index_is_no_institution(tmp_path, index):
    FRAME.set_axis(index).to_parquet(tmp_path / "x.parquet")
    scenarios = sr.read_scenarios(tmp_path / "x.parquet")
    assert list(scenarios.institutions) == ["A", "B"]
    assert list(scenarios.index) == list(index.get_level_values(0))


def test_a_workbook_with_remarks_a_title_numbers_as_text_and_a_total(tmp_path):
    rows = [
        ["Stress test"],
        [],
        [None, "Date", "A", "B"],
        [None, dt.datetime(2024, 1, 2), 1.5, "(1,200.5)"],
        [None, dt.datetime(2024, 1, 3), "２．５", 4],
        [None, "Total", "=SUM(C4:C5)", "=SUM(D4:D5)"],
    ]
    path = workbook(tmp_path / "x.xlsx", Notes=[["Read me"], ["Version", 2]], Losses=rows)
    losses = sr.read_scenarios(path, totals="drop").losses
    assert losses.to_dict("list") == {"A": [1.5, 2.5], "B": [-1200.5, 4]}
    assert losses.index[1] == pd.Timestamp("2024-01-03")


def test_two_sheets_of_figures_need_a_choice(tmp_path):
    path = workbook(tmp_path / "x.xlsx", Base=[["A", "B"], [1, 2]], Adverse=[["A", "B"], [5, 9]])
    with pytest.raises(sr.InputError, match=r"'Base', 'Adverse'.*sheet ="):
        sr.read_scenarios(path)
    with pytest.raises(sr.InputError, match="Did you mean 'Adverse'"):
        sr.read_scenarios(path, sheet="adverse")
    assert sr.read_scenarios(path, sheet="Adverse").losses["B"].tolist() == [9]


@pytest.mark.parametrize("cell", [True, "#DIV/0!", "=A2*2", dt.datetime(2024, 1, 2)])
def test_a_cell_of_another_type_is_no_number(tmp_path, cell):
    path = workbook(tmp_path / "x.xlsx", Losses=[["A", "B"], [1.5, 2], [3, cell]])
    with pytest.raises(sr.InputError, match="row 3, column 'B'"):
        sr.read_scenarios(path)


def test_parquet_types(tmp_path):
    frame = pd.DataFrame(
        {"scenario_id": [7, 8], "A": [decimal.Decimal("1.25")] * 2, "B": pd.array([3, None])}
    )
    frame.to_parquet(tmp_path / "x.parquet")
    with pytest.raises(sr.InputError, match="row 2, column 'B' is missing"):
        sr.read_scenarios(tmp_path / "x.parquet")
    losses = sr.read_scenarios(tmp_path / "x.parquet", ignore_columns=["B"]).losses
    assert losses.to_dict() == {"A": {7: 1.25, 8: 1.25}}


def test_npy(tmp_path):
    path, values = tmp_path / "x.npy", np.array([[1, 5], [2, -3], [3, 0]], dtype=np.float32)
    np.save(path, values)
    assert sr.read_scenarios(path).losses.equals(pd.DataFrame(values.astype(float)))
    assert np.array_equal(sr.read_scenarios(path, layout="transposed").losses, values.T)
    for bad in (np.zeros((2, 2, 2)), np.array([{"A": 1}]), values * 1j, values * np.nan):
        np.save(path, bad)
        with pytest.raises(sr.InputError, match=r"x\.npy"):
            sr.read_scenarios(path)


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1\x15", b"\x93NUMPY", b"\xd0\xcf\x11\xe0"])
def test_damaged_files(write, start):
    with pytest.raises(sr.InputError, match="Save it"):
        sr.read_scenarios(write(start + b"cut short"))


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "x.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(sr.InputError, match=r"\.\[excel\]"):
        sr.read_scenarios(tmp_path / "x.xlsx")


def test_size_limits(tmp_path, write, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 69e9)
    table.require_size(10_000_000, 100)
    with pytest.raises(sr.InputError, match="limits are"):
        table.require_size(30_000_000, 100)
    monkeypatch.setattr(machine, "available_memory", lambda: 4.3e9)
    with pytest.raises(sr.InputError, match=r"takes 16\.0 GB, and this process may use 4\.3 GB"):
        table.require_size(10_000_000, 100)
    monkeypatch.setattr(table, "MOST_CELLS", 5)
    np.save(tmp_path / "x.npy", FRAME)
    FRAME.to_parquet(tmp_path / "x.parquet")
    FRAME.to_excel(tmp_path / "x.xlsx")
    write(FRAME.to_csv(), "x.csv")
    for kind in ("npy", "parquet", "xlsx", "csv"):
        with pytest.raises(sr.InputError, match="limits are 5 cells"):
            sr.read_scenarios(tmp_path / f"x.{kind}")
