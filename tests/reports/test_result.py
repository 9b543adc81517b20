import hashlib
import json
import pickle
from functools import partial
from importlib import metadata

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

import sysrisk_cvx as sr
from sysrisk_cvx.results import result as module
from sysrisk_cvx.results.provenance import describe, digest

LOSSES = pd.DataFrame({"A": [1000.0, 0.0], "B": [3000.0, -1.0]})


def test_a_result_prints_as_tables(aggregate):
    assert repr(aggregate(LOSSES)) == (
        "Systemic risk  4,000.00\n\n"
        "Institution  Allocation   Share\n"
        "A              1,000.00   25.0%\n"
        "B              3,000.00   75.0%\n"
        "Total          4,000.00  100.0%\n\n"
        "Limit       Shadow price\n"
        "acceptance            -1\n\n"
        "Certified: gap 0.0e+00, violation 0.0e+00 (direct, NumPy)"
    )


def test_budgets_and_binding_floors_are_printed(result):
    lines = [line.split() for line in str(result).splitlines()]
    assert ["lower[D]", "1"] in lines
    assert ["pool", f"{result.budgets['pool']:.5f}"] in lines


def test_shares_of_mixed_signs_are_left_out(aggregate):
    result = aggregate(pd.DataFrame({"A": [5.0], "B": [-2.0]}))
    assert result.table["share"].isna().all()
    assert "Share" not in repr(result)


def test_wide_characters_keep_the_columns_aligned(aggregate):
    table = repr(aggregate(LOSSES.set_axis(["三菱銀行株式会社", "B"], axis=1))).split("\n\n")[1]
    assert len({cell_len(line) for line in table.splitlines()}) == 1


def test_a_long_allocation_is_cut_and_says_so(aggregate):
    assert "more" not in repr(aggregate(np.ones((1, 74))))
    assert ["(400", "more)"] in map(str.split, repr(aggregate(np.ones((1, 500)))).splitlines())


def test_labels_stay_text_in_a_terminal_and_a_notebook(awkward):
    assert "[red]" in repr(awkward)
    assert "\x1b" not in repr(awkward)
    page = awkward._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "mathjax_ignore" in page


def test_printing_and_pickling_hash_nothing(aggregate, monkeypatch):
    monkeypatch.setattr(hashlib, "sha256", None)
    result = pickle.loads(pickle.dumps(aggregate(LOSSES)))
    assert "4,000" in repr(result)
    assert "4,000" in result._repr_html_()


def test_a_pickle_keeps_the_measure_and_the_versions_of_the_solve(result, monkeypatch):
    data, expected = pickle.dumps(result), result.provenance
    monkeypatch.setattr(module, "versions", lambda solver: {"cvxpy": "99"})
    twin = pickle.loads(data)
    assert twin.measure == result.measure
    assert twin.provenance == expected
    assert expected["versions"]["clarabel"] == metadata.version("clarabel")


def test_a_measure_with_a_lambda_is_pickled_as_its_description():
    custom = sr.aggregation.Custom(lambda x: cp.max(x, axis=1))
    result = sr.FirstAggregate(custom, sr.risk.Expectation()).solve(LOSSES)
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert twin.measure is None
    assert twin.provenance == result.provenance
    assert "cp.max(x, axis=1)" in json.dumps(twin.provenance)
    assert twin.densities.equals(result.densities)


def test_a_result_without_tables_prints_and_pickles(out_of_memory):
    twin = pickle.loads(pickle.dumps(out_of_memory))
    assert repr(twin) == repr(out_of_memory)
    assert twin.scenarios is None
    assert twin.provenance["hashes"]["inputs"] is None
    with pytest.raises(sr.InputError, match="does not fit"):
        _ = twin.densities


def test_the_provenance_cannot_be_edited(result):
    result.provenance["hashes"].clear()
    assert len(result.provenance["hashes"]["inputs"]) == 64


def test_every_change_of_the_scenarios_changes_the_hash():
    tables = [
        sr.Scenarios(LOSSES),
        sr.Scenarios(LOSSES.replace(1000.0, np.nextafter(1000, 0))),
        sr.Scenarios(LOSSES, [0.4, 0.6]),
        sr.Scenarios(LOSSES.set_axis(["B", "A"], axis=1)),
        sr.Scenarios(LOSSES.set_axis([1, 2])),
        sr.Scenarios(LOSSES.set_axis(["0", "1"])),
        sr.Scenarios(LOSSES.set_axis(pd.date_range("2020", periods=2))),
        sr.Scenarios(LOSSES.set_axis(pd.date_range("2021", periods=2))),
    ]
    assert len(set(map(digest, tables))) == len(tables)


def test_the_hash_ignores_how_the_numbers_were_stored():
    tables = [
        sr.Scenarios(LOSSES),
        sr.Scenarios(LOSSES.astype("int32").set_axis([0, 1]), [0.5, 0.5]),
        sr.Scenarios(-(0.0 - LOSSES)),
        sr.Scenarios.from_pnl(-LOSSES),
    ]
    assert len(set(map(digest, tables))) == 1


def test_the_hash_sees_into_functions_and_large_parameters():
    def power(k):
        return lambda u: u**k

    def recursive(u):
        return recursive(u)

    states = np.zeros(50_000, dtype=int)
    other = np.where(np.arange(50_000) == 25_000, 1, states)
    values = [
        *(power(2), power(3), lambda u: u**2, lambda u: u**3, lambda u, k=2: u, lambda u, k=3: u),
        *(lambda u: np.sin(u), lambda u: np.cos(u), partial(pow, exp=2), partial(pow, exp=3)),
        *(power(np.eye(2)), power(np.eye(3)), recursive),
        *(sr.allocation.StateContingent(states), sr.allocation.StateContingent(other)),
        *(sr.risk.Expectation() <= 1, sr.risk.Expectation() <= 2, sr.risk.WorstCase() <= 1),
    ]
    assert len(set(map(digest, values))) == len(values)
    assert digest(power(2)) == digest(values[0])
    cap = cp.Parameter(value=1.0)
    before, cap.value = digest(power(cap)), 2.0
    assert digest(power(cap)) != before
    assert len(json.dumps(describe(values), allow_nan=False)) < 10_000
