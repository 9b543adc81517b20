"""Gains in two Parquet files. As losses they are (4, -1), (-2, 6) and (1, 1)."""

import json
import sys
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from tests.cli.running import run

GAINS = pd.DataFrame({"A": [-4.0, 2, -1], "B": [1.0, -6, -1], "q": [0.5, 0.25, 0.25]})
DIRECT = ("--set", "measure.kind=first-aggregate")
STUDY = """
[scenarios]
partitions = "parts"
probability_column = "q"
convention = "pnl"
[measure]
kind = "first-inject"
aggregation = "shortfall"
acceptance = { kind = "expectation", bound = 0.25 }
"""


def study(first=GAINS[:1], second=GAINS[1:]):
    Path("parts").mkdir()
    first.to_parquet("parts/0.parquet")
    second.to_parquet("parts/1.parquet")
    Path("study.toml").write_text(STUDY)
    return "study.toml"


def record(*words):
    result = run(*words, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    """One worker with one thread, which does not share the command's current folder."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    options["local_directory"] = tmp_path_factory.mktemp("dask")
    here = Path.cwd()
    monkeypatch.chdir(options["local_directory"])
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as local:
        monkeypatch.chdir(here)
        yield local


def test_every_pass_runs_on_the_cluster(cluster, monkeypatch):
    def elsewhere(*_, **__):
        pytest.fail("a partition was read in this process")

    monkeypatch.setattr("dask.threaded.get_async", elsewhere)
    monkeypatch.setitem(sys.modules, "matplotlib", None)  # the plots only take time
    # B's sixth unit of loss has the probability 0.25, so the bound saves that one unit.
    words = (study(), "--dask", cluster.scheduler_address)
    solved = record("solve", *words, "--out", "out")
    assert solved["allocation"] == pytest.approx({"A": 4, "B": 5})
    assert np.allclose(sr.load_result("out").injections, [[4, 5]] * 3)
    rows = record("sweep", *words, *DIRECT, "--over", "bound=0.5")["analysis"]["sweep"]["table"]
    assert [row["risk"] for row in rows] == pytest.approx([4 - 0.5])


def test_reading_options_apply():
    solved = record("solve", study(), "--read", "convention=loss", *DIRECT)
    assert solved["risk"] == pytest.approx(0.5 * 1 + 0.25 * 2 - 0.25)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (GAINS[:1], GAINS[1:].assign(C=1.0), "differ in the columns 'C'"),
        (GAINS[:1].assign(C=1.0), GAINS[1:], "differ in the columns 'C'"),
        (GAINS[:1], GAINS[1:].assign(A="none"), "column 'A' of type"),
        (
            GAINS[:1].assign(scenario=1),
            GAINS[1:].assign(scenario=[2, 3]),
            "'scenario', which is named",
        ),
        (GAINS[:1].assign(Total=-3), GAINS[1:].assign(Total=[-4, -2]), "'Total', which is the sum"),
        (GAINS[:1].assign(weights=1), GAINS[1:].assign(weights=2), "'weights' would count"),
    ],
)
def test_no_column_is_lost_or_slips_in(first, second, message):
    result = run("check", study(first, second))
    assert result.exit_code == 2
    assert message in result.stderr


def test_numbered_columns_keep_their_labels():
    pd.DataFrame([[1.0, 2.0]]).to_parquet("array.parquet")
    assert list(sr.PartitionedScenarios("array.parquet").institutions) == [0, 1]


def test_a_sweep_leaves_a_dask_array_in_its_partitions(monkeypatch):
    def build(bound):
        return sr.FirstAggregate(sr.aggregation.Sum(), sr.risk.WorstCase() <= bound)

    losses = da.from_array(-GAINS[["A", "B"]].to_numpy(), chunks=2)
    monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("read whole"))
    assert sr.sweep(build, {"bound": [0, 1]}, losses)["risk"].tolist() == [4, 3]
