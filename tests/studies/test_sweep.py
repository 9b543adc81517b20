import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import sweep
from tests.cli.running import ROOT, run

LOSSES = pd.DataFrame({"A": [4.0, -2, 1], "B": [-1.0, 6, 1]})
REGIMES = {"fixed": sr.allocation.Deterministic(), "pool": sr.allocation.ScenarioDependent(lower=0)}
GRID = {"allocation": REGIMES, "bound": [-1, 0, 0.5]}
#: Under the worst case, fixed capital covers 4 and 6 but for the bound, and a pool covers 6.
RISKS = [np.nan, 10, 9, np.nan, 6, 5.5]


def inject(bound, allocation=REGIMES["fixed"]):
    return sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.WorstCase() <= bound, allocation)


def aggregate(weights=1.0):
    return sr.FirstAggregate(sr.aggregation.Sum(weights), sr.risk.WorstCase())


def assert_known(table):
    assert table["risk"].tolist() == pytest.approx(RISKS, abs=1e-5, nan_ok=True)
    assert table["status"].tolist() == ["infeasible", "solved", "solved"] * 2


@pytest.fixture
def solves(monkeypatch):
    """The measures that were solved in this process."""
    seen, solve = [], sr.FirstAggregate.solve

    def counted(measure, *arguments, **options):
        seen.append(measure)
        return solve(measure, *arguments, **options)

    monkeypatch.setattr(sr.FirstAggregate, "solve", counted)
    return seen


def test_one_tidy_row_a_point():
    table = sweep(inject, GRID, LOSSES)
    assert_known(table)
    assert list(table)[:8] == [
        *("allocation", "bound", "risk", "status", "reason", "gap"),
        *("allocation[A]", "allocation[B]"),
    ]
    assert table["allocation"].tolist() == ["fixed"] * 3 + ["pool"] * 3
    assert (table["reason"] != "").tolist() == [True, False, False] * 2
    figures = table.loc[2, ["allocation[A]", "allocation[B]", "shadow_price[acceptance]"]]
    assert figures.tolist() == pytest.approx([3.5, 5.5, -2], abs=1e-5)


@pytest.mark.parametrize(
    "grid",
    [
        {"weights": np.array([1.0, 2])},
        {"weights": range(1, 3)},
        [{"weights": 1}, {"weights": 2}],
        pd.DataFrame({"weights": [1, 2]}),
    ],
)
def test_forms_of_a_grid(grid):
    assert sweep(aggregate, grid, LOSSES)[["weights", "risk"]].to_numpy().tolist() == [
        [1, 4],
        [2, 8],
    ]


def test_sets_of_scenarios():
    other = sr.Scenarios({"B": [1, 2], "C": [7, 0]})
    table = sweep(aggregate, {"weights": [1, 2]}, {"calm": LOSSES, "other": other})
    assert table["scenarios"].tolist() == ["calm", "calm", "other", "other"]
    assert table["risk"].tolist() == [4, 8, 8, 16]
    assert table["allocation[C]"].isna().tolist() == [True, True, False, False]
    assert sweep(aggregate, {}, [LOSSES, other])["risk"].tolist() == [4, 8]
    assert sweep(aggregate, {}, LOSSES.to_dict("list"))["risk"].tolist() == [4]
    scaled = sweep(lambda size: aggregate(), {"size": [1, 3]}, lambda size: size * LOSSES)
    assert scaled["risk"].tolist() == [4, 12]


def test_every_failure_is_a_row():
    builders = {
        "raises": lambda: 1 / 0,
        "refused": lambda: aggregate(-1),
        "misfit": lambda: aggregate([1, 2, 3]),
        "nothing": lambda: None,
        "good": aggregate,
    }
    table = sweep(lambda make: make(), {"make": builders}, LOSSES)
    assert table["status"].tolist() == ["error", *["bad input"] * 3, "solved"]
    assert table["reason"][0] == "ZeroDivisionError: division by zero"
    assert "3 values where 2" in table["reason"][2]


def test_a_warning_stays_with_its_point():
    @dataclass
    class Doubtful:
        size: int

        def solve(self, scenarios, **settings):
            if self.size % 2:
                warnings.warn(f"Beyond {self.size}.", sr.SysRiskWarning, stacklevel=1)
            return aggregate().solve(scenarios)

    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as threads:
        table = sweep(Doubtful, {"size": range(6)}, LOSSES, threads)
    assert table["reason"].tolist() == ["", "Beyond 1.", "", "Beyond 3.", "", "Beyond 5."]
    assert warnings.filters == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"build": aggregate()}, "build must be a function"),
        ({"grid": [1, 2]}, "grid must be a dict"),
        ({"grid": {"weights": []}}, "no values for 'weights'"),
        ({"grid": {"risk": [1]}}, "parameter 'risk'"),
        ({"grid": dict.fromkeys("abcd", range(100))}, "100,000,000 points"),
        ({"scenarios": {"x": LOSSES * np.nan}}, r"scenarios\['x'\]: .*missing"),
        ({"executor": 4}, "executor must be"),
        ({"out": __file__}, "cannot be written"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(sr.InputError, match=message):
        sweep(**{"build": aggregate, "grid": {}, "scenarios": LOSSES} | changes)


def test_threads():
    with ThreadPoolExecutor(2) as threads:
        assert_known(sweep(inject, GRID, LOSSES, threads))


def test_processes_take_a_lambda_and_report_what_cannot_be_sent():
    local = sr.allocation.Deterministic(constraints=lambda y: [y >= 0])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_known(sweep(lambda **point: inject(**point), GRID, LOSSES, pool))
        table = sweep(inject, {"bound": 0, "allocation": [local, REGIMES["pool"]]}, LOSSES, pool)
    assert table["status"].tolist() == ["error", "solved"]
    assert "lambda" in table["reason"][0]


def test_a_dask_cluster_of_two_processes(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=loopback,
            local_directory=tmp_path / "dask",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_known(sweep(inject, GRID, LOSSES, client, out=tmp_path))
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) == 6
        words = ["sweep", str(ROOT / "problems/worst_case.toml"), "--over", "bound=0", "--dask"]
        assert run(*words, cluster.scheduler_address).exit_code == 0
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) == 7
    assert len(list(tmp_path.glob("points/*.json"))) == 6


def test_an_interrupted_sweep_resumes(tmp_path, solves):
    def interrupted(weights):
        if weights == 3:
            raise KeyboardInterrupt
        return aggregate(weights)

    grid = {"weights": [1, 2, 3, 4]}
    with pytest.raises(KeyboardInterrupt):
        sweep(interrupted, grid, LOSSES, out=tmp_path)
    table = sweep(aggregate, grid, LOSSES.copy(), out=tmp_path)
    assert [measure.aggregation.weights for measure in solves] == [1, 2, 3, 4]
    pd.testing.assert_frame_equal(table, sweep(aggregate, grid, LOSSES), check_exact=True)


def test_the_files_alone_give_the_table(tmp_path):
    table = sweep(inject, GRID | {"bound": np.arange(-1, 2)}, LOSSES, out=tmp_path)
    saved = [json.loads(path.read_text()) for path in tmp_path.glob("points/*.json")]
    read = pd.DataFrame([file["point"] | file["row"] for file in saved])
    read = read.sort_values(["allocation", "bound"], ignore_index=True)
    pd.testing.assert_frame_equal(read, table, check_like=True, check_exact=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"build": lambda: aggregate(1 + 1e-15)},
        {"build": lambda: sr.FirstAggregate(sr.aggregation.Shortfall(), sr.risk.WorstCase())},
        {"build": lambda: sr.FirstAggregate(sr.aggregation.Sum(), sr.risk.WorstCase() <= 1)},
        {"scenarios": LOSSES.replace(1.0, 1 + 1e-15)},
        {"scenarios": LOSSES.rename(columns={"A": "a"})},
        {"scenarios": LOSSES.rename(index={0: 7})},
        {"scenarios": sr.Scenarios(LOSSES, [0.5, 0, 0.5])},
        {"method": "conic"},
    ],
)
def test_a_point_whose_inputs_changed_is_solved_again(tmp_path, solves, changes):
    arguments = {"build": aggregate, "grid": {}, "scenarios": LOSSES, "out": tmp_path}
    for _ in range(2):
        sweep(**arguments)
        sweep(**arguments | changes)
    assert len(solves) == 2


SETTINGS = {"factor": 1}


def scaled_sum(x):
    return SETTINGS["factor"] * (x @ np.ones(2))


def test_a_function_may_read_anything_so_its_point_is_never_reused(tmp_path, monkeypatch):
    def build():
        return sr.FirstAggregate(sr.aggregation.Custom(scaled_sum), sr.risk.WorstCase())

    assert sweep(build, {}, LOSSES, out=tmp_path)["risk"][0] == pytest.approx(4)
    monkeypatch.setitem(SETTINGS, "factor", 2)
    assert sweep(build, {}, LOSSES, out=tmp_path)["risk"][0] == pytest.approx(8)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:40],
        lambda text: "[]",
        lambda text: text.replace('"risk": 4.0', '"risk": 5.0'),
        lambda text: text.replace('"format": 1', '"format": 2'),
    ],
)
def test_a_damaged_or_newer_point_is_solved_again(tmp_path, solves, spoil):
    sweep(aggregate, {}, LOSSES, out=tmp_path)
    [path] = tmp_path.glob("points/*.json")
    assert json.loads(path.read_text())["format"] == 1
    path.write_text(spoil(path.read_text()))
    assert sweep(aggregate, {}, LOSSES, out=tmp_path)["risk"][0] == 4
    assert len(solves) == 2
