import csv
import datetime as dt
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.reports import save_result, save_table, sheets


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_csv_lists_every_figure_with_its_origin(result, tmp_path):
    table = pd.read_csv(save_result(result, tmp_path / "r.csv"), dtype=str).astype({"value": float})
    parts = dict(list(table.set_index("label").groupby("quantity")))
    assert parts["risk"]["value"].item() == result.risk
    for name in ("allocation", "budgets", "shadow_prices"):
        assert parts[name]["value"].to_dict() == getattr(result, name).to_dict()
    assert parts["inputs_sha256"]["text"].item() == result.provenance["hashes"]["inputs"]
    assert parts["format_version"]["text"].item() == "1"
    assert "ExpectedShortfall(level=0.5)" in parts["measure"]["text"].item()


def test_a_workbook_has_a_sheet_a_table(result, tmp_path):
    book = pd.read_excel(save_result(result, tmp_path / "r.xlsx"), sheet_name=None, index_col=0)
    assert book["summary"]["value"]["risk"] == pytest.approx(result.risk, rel=1e-15)
    assert book["summary"]["value"]["sysrisk_cvx_version"] == sr.__version__
    assert book["allocation"]["allocation"].to_dict() == pytest.approx(result.allocation.to_dict())
    for name in ("densities", "injections", "budget_densities"):
        np.testing.assert_allclose(book[name], getattr(result, name), rtol=1e-15)
        assert list(book[name].columns) == list(getattr(result, name).columns)


def test_no_cell_of_a_workbook_is_a_formula_or_an_error(awkward, tmp_path):
    book = openpyxl.load_workbook(save_result(awkward, tmp_path / "r.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value is not None} == {"s", "n"}
    assert {"=SUM(A1)", "#N/A", "@a", "\\x1b[2J\\n"} <= {cell.value for cell in cells}


def test_no_cell_of_a_csv_file_is_a_formula(awkward, tmp_path):
    table = rows(save_table(awkward.injections.rename_axis("=name"), tmp_path / "t.csv"))
    assert table[0][:3] == ["'=name", "<script>alert(1)</script>", "'=SUM(A1)"]
    assert [row[0] for row in table[1:]] == ["'@a", "'+b+1", "'-c", "#N/A", "<b>$y_$", "' =1+1"]
    assert np.array_equal(np.array([row[1:] for row in table[1:]], float), awkward.injections)
    assert ["allocation", "'=SUM(A1)"] in [
        row[:2] for row in rows(save_result(awkward, tmp_path / "r.csv"))
    ]


def test_formulas_hide_in_no_kind_of_column(tmp_path):
    index = pd.MultiIndex.from_tuples([("=a", -1), ("b", 2)], names=["k", "k"])
    table = pd.DataFrame(
        {"k": pd.Categorical(["=c", None]), "mixed": [-1.5, ("=d", 1)], "text": ["-2", "-2+3"]}
    )
    assert rows(save_table(table.set_axis(index), tmp_path / "t.csv")) == [
        ["k", "k", "k", "mixed", "text"],
        ["'=a", "-1", "'=c", "-1.5", "-2"],
        ["b", "2", "", "'=d, 1", "'-2+3"],
    ]


def test_csv_is_marked_as_utf_8_only_if_it_matters(tmp_path):
    assert save_table(pd.Series({"A": 1}), tmp_path / "t.csv").read_bytes() == b",value\nA,1\n"
    marked = save_table(pd.Series({"Zürich": 1}), tmp_path / "t.csv").read_bytes()
    assert marked == ",value\nZürich,1\n".encode("utf-8-sig")


def test_what_excel_cannot_hold_is_written_as_text(tmp_path):
    zoned = pd.Timestamp("2020-01-02 03:00", tz="UTC")
    values = [np.inf, np.nan, 2**60, zoned, dt.date(1850, 1, 1), pd.Timestamp("2020-01-02"), True]
    path = save_table(pd.DataFrame({"v": values, "n": 1}), tmp_path / "a[1]'.xlsx")
    assert [row[0] for row in openpyxl.load_workbook(path).active.values] == [
        *("v", "inf", None, str(2**60), "2020-01-02 03:00:00+00:00", "1850-01-01"),
        *(dt.datetime(2020, 1, 2), True),
    ]


def test_a_table_longer_than_a_sheet_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "_SHEET_ROWS", 5)
    with pytest.raises(sr.InputError, match="more than a worksheet holds"):
        save_table(result.densities, tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(sr.InputError, match=r'pip install "\.\[excel\]"'):
        save_result(result, tmp_path / "r.xlsx")
