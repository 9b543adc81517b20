"""One synthetic table, in every form and with any labels among its columns, reads alike."""

import csv
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import io

import sysrisk_cvx as sr
from tests.tables.advice import followed

LABEL_NAMES = ["Stichtag", "TradeDate", "id", "key", "x7", "jour", "Run", "AsOf"]


def label_columns(random, rows):
    """Return each kind of label, in rising, falling or random order."""
    days = pd.bdate_range("2023-11-01", periods=3 * rows)[
        np.sort(random.choice(3 * rows, rows, False))
    ]
    order = [np.arange(rows), np.arange(rows)[::-1], random.permutation(rows)][random.integers(3)]
    days = days[order]
    return [
        days.strftime("%Y-%m-%d"),
        days.strftime("%Y%m%d").astype(int),
        days.as_unit("s").asi8 + random.integers(86_400, size=rows),
        days.as_unit("ms").asi8,
        (days - pd.Timestamp("1899-12-30")).days,
        order + 1,
        random.integers(7_000_000, 9_000_000, size=rows),
        [f"case {k}" for k in order],
    ]


def table(seed):
    """Return losses, their probabilities, and a table of both with labels, shuffled."""
    random = np.random.default_rng(seed)
    rows, width = random.integers(20, 40), random.integers(3, 6)
    losses = pd.DataFrame(random.normal(size=(rows, width)).round(4) * 20).add_prefix("firm")
    whole, p = losses.copy(), np.full(rows, 1 / rows)
    if random.random() < 0.5:
        whole["probability"] = p = random.dirichlet(np.ones(rows))
    kinds = label_columns(random, rows)
    for name in random.choice(LABEL_NAMES, random.integers(3), replace=False):
        whole[str(name)] = np.asarray(kinds[random.integers(len(kinds))])
    return losses, p, whole[random.permutation(list(whole)).tolist()]


def written(method, suffix="", **options):
    def save(frame, path):
        getattr(frame, method)(f"{path}{suffix}", **options)
        return f"{path}{suffix}"

    return save


def by_r(frame, path):
    numbered = frame.set_axis([str(k + 1) for k in range(len(frame))])
    numbered.to_csv(path, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    return path


def in_parts(frame, path):
    path.mkdir()
    frame[:7].to_parquet(path / "0.parquet", index=False)
    frame[7:].iloc[:, ::-1].to_parquet(path / "1.parquet", index=False)
    return path


def by_matlab(frame, path):
    io.savemat(path, {name: column.to_numpy() for name, column in frame.items()}, appendmat=False)
    return path


FORMS = {
    "CSV": written("to_csv", index=False),
    "CSV with row numbers": written("to_csv"),
    "decimal commas": written("to_csv", sep=";", decimal=",", encoding="utf-16", index=False),
    "zip": written("to_csv", ".zip", index=False),
    "R": by_r,
    "xlsx": written("to_excel", ".xlsx", index=False),
    "ods": written("to_excel", ".ods", index=False),
    "Parquet": written("to_parquet"),
    "folder": in_parts,
    "Stata": written("to_stata", write_index=False),
    "MATLAB": by_matlab,
    "pandas": lambda frame, _: frame,
    "Polars": lambda frame, _: pl.from_pandas(frame),
    "Arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "Dask": lambda frame, _: dd.from_pandas(frame, npartitions=3),
}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.filterwarnings("ignore:.*left out as labels")
@pytest.mark.parametrize("form", FORMS)
def test_it_reads_alike_or_the_advice_leads_there(tmp_path, form):
    for seed in range(12):
        losses, p, whole = table(seed + 100 * list(FORMS).index(form))
        source = FORMS[form](whole, tmp_path / str(seed))
        scenarios, options = followed(source)
        if isinstance(scenarios, sr.InputError):
            assert "List the data in columns" in str(scenarios)
            scenarios = sr.read_scenarios(source, **options, columns=list(losses))
        assert sorted(scenarios.institutions) == list(losses), seed
        assert np.allclose(scenarios.losses[list(losses)], losses, rtol=1e-14, atol=0), seed
        assert np.allclose(scenarios.probabilities, p, rtol=1e-12, atol=0), seed


@pytest.mark.parametrize(
    ("door", "form"),
    [
        *((sr.Scenarios, form) for form in ("pandas", "Polars", "Arrow", "Dask")),
        *((sr.PartitionedScenarios, form) for form in ("Dask", "folder")),
    ],
)
def test_without_options_nothing_else_passes_for_losses(tmp_path, door, form):
    for seed in range(20):
        losses, _, whole = table(seed)
        whole = whole.drop(columns="probability", errors="ignore") if seed % 4 else whole
        source = FORMS[form](whole, tmp_path / str(seed))
        with warnings.catch_warnings(action="error"):
            if whole.shape == losses.shape:
                assert list(door(source).institutions) == list(whole)
            else:
                with pytest.raises((sr.InputError, sr.SysRiskWarning)):
                    door(source)
