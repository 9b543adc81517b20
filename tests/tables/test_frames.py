"""Frames of any library, and partitions, pass the same checks."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sysrisk_cvx as sr

RANDOM = np.random.default_rng(0)
LOSSES = pd.DataFrame(RANDOM.normal(size=(30, 2)) * [1, 50], columns=["A", "B"])
DAYS = pd.bdate_range("2024-01-01", periods=30)[RANDOM.permutation(30)]
CONTAINERS = {
    "pandas": lambda frame: frame,
    "Polars": pl.from_pandas,
    "lazy Polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Dask": lambda frame: dd.from_pandas(frame, npartitions=4),
    "records": lambda frame: frame.to_records(index=False),
}
DOORS = {name: lambda f, make=make: sr.Scenarios(make(f)) for name, make in CONTAINERS.items()}
DOORS["partitions"] = lambda frame: sr.PartitionedScenarios(dd.from_pandas(frame, npartitions=4))


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def values(scenarios):
    if scenarios.in_memory:
        return scenarios.losses
    rows = np.arange(scenarios.shape[0])
    return pd.DataFrame(scenarios.take(rows), columns=scenarios.institutions)


@pytest.mark.parametrize("door", DOORS)
def test_labels_are_kept(door):
    assert values(DOORS[door](LOSSES)).to_dict() == LOSSES.to_dict()


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("probability", 1 / 30),
        ("PeriodWeight", 0.001),
        ("when", DAYS),
        ("held", pd.to_timedelta(np.arange(30), "ns")),
        ("Stichtag", DAYS.strftime("%Y%m%d").astype(int)),
        ("stamp", DAYS.as_unit("ms").asi8),
        ("scenario", np.arange(30)),
        ("Total", LOSSES.sum(axis=1)),
    ],
)
def test_a_column_that_is_no_loss_is_refused(door, name, column):
    with pytest.raises(sr.InputError, match=f"'{name}'"):
        DOORS[door](LOSSES.assign(**{name: column}))


@pytest.mark.parametrize("door", ["pandas", "partitions"])
@pytest.mark.parametrize("column", [np.arange(30), RANDOM.permutation(30), 1 / 30])
def test_one_that_may_be_a_loss_gives_a_warning(door, column):
    with pytest.warns(sr.SysRiskWarning, match="'C'.*counts as an institution"):
        assert DOORS[door](LOSSES.assign(C=column)).shape == (30, 3)


@pytest.mark.parametrize("door", ["pandas", "partitions"])
@pytest.mark.parametrize("kind", [float, np.float32])
def test_a_code_for_a_gap_is_refused(door, kind):
    table = LOSSES / 100
    table.loc[[3, 29], "A"] = -99.99
    with pytest.raises(sr.InputError, match=r"-99\.99 stands in 2 cells.*missing"):
        DOORS[door](table.astype(kind))


def test_a_total_row_is_refused():
    with pytest.raises(sr.InputError, match="'Total', which is the sum"):
        sr.Scenarios(pd.concat([LOSSES, LOSSES.sum().to_frame("Total").T]))


@pytest.mark.parametrize(
    "table",
    [
        {"A": [1, 2, 3, 4, 5], "B": [0.5, 0.5, 0.5, 0.5, 0.5]},
        {"A": [21_345, 33_456, 48_765], "B": [1_200, 2_300, 4_100]},
        {"A": [1.2e9, 1.5e9, 1.6e9], "B": [1e6, 2.5e6, 4e6]},
        {"Bank": [1, 2], "T": [3, 4], "TotalEnergies": [7, 0]},
        (RANDOM.normal(size=(20_000, 5)) * 100).round(),
        (RANDOM.normal(size=(20_000, 5)) * 100).round(2),
        RANDOM.integers(1e9, 2e9, size=(50, 4)),
        (RANDOM.random((500, 3)) < 0.1) * [999, 950, 20],
    ],
)
def test_ordinary_losses_pass(table):
    frame = pd.DataFrame(table).rename(columns=str)
    assert np.array_equal(sr.Scenarios(frame).losses, frame)


@pytest.mark.parametrize("container", CONTAINERS)
def test_read_scenarios_takes_a_frame_apart(container):
    p = np.arange(30) / 435
    scenarios = sr.read_scenarios(CONTAINERS[container](LOSSES.assign(day=DAYS, probability=p)))
    assert scenarios.losses.to_dict() == LOSSES.set_axis(DAYS).to_dict()
    assert scenarios.probabilities.tolist() == pytest.approx(p)


def test_other_arguments_keep_the_labels_of_a_foreign_frame():
    prices = pl.DataFrame({"A": [100, 80], "B": [10, 11]})
    losses = sr.distributions.historical(prices, exposures={"B": 10, "A": 5}).losses
    assert losses.iloc[0].to_dict() == pytest.approx({"A": 1, "B": -1})
    assert list(sr.dependence.var_bounds(pl.from_pandas(LOSSES), 0.9).worst) == pytest.approx(
        list(sr.dependence.var_bounds(LOSSES, 0.9).worst)
    )


@pytest.mark.parametrize("door", [sr.Scenarios, sr.PartitionedScenarios, sr.read_scenarios])
def test_partitions_go_by_label(tmp_path, door):
    LOSSES[:10].to_csv(tmp_path / "1.csv", index=False)
    LOSSES[10:][["B", "A"]].to_csv(tmp_path / "2.csv", index=False)
    assert np.allclose(values(door(dd.read_csv(tmp_path / "*.csv"))), LOSSES, rtol=1e-12)
    LOSSES[10:].assign(C=1.5).to_csv(tmp_path / "2.csv", index=False)
    with pytest.raises(sr.InputError, match="differ in the columns 'C'"):
        door(dd.read_csv(tmp_path / "*.csv"))


def test_probabilities_go_by_label():
    p = pd.Series(np.arange(30) / 435)
    shuffled = dd.from_pandas(LOSSES.sample(frac=1, random_state=1), npartitions=3, sort=False)
    for given in (p, p.to_dict(), dd.from_pandas(p, npartitions=2)):
        scenarios = sr.PartitionedScenarios(shuffled, given)
        assert np.allclose(scenarios.probabilities @ values(scenarios), p @ LOSSES)
    with pytest.raises(sr.InputError, match="duplicate label"):
        sr.PartitionedScenarios(dd.from_pandas(LOSSES.set_axis([4, 7] * 15), npartitions=2), p)


def test_a_partition_that_changes_is_refused():
    frame = dd.from_pandas(LOSSES, npartitions=2)
    random = np.random.default_rng(0)
    restless = frame.map_partitions(lambda part: part.iloc[random.permutation(15)], meta=LOSSES[:0])
    with pytest.raises(sr.InputError, match="persist"):
        values(sr.PartitionedScenarios(restless))


def save(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path, index=False)


@pytest.mark.parametrize("door", [sr.PartitionedScenarios, sr.read_scenarios])
@pytest.mark.parametrize(
    "names",
    [
        ["part.2.parquet", "part.10.parquet"],
        ["a.parquet", "b.parquet.gzip"],
        ["a.parquet", "b.PARQUET"],
        ["batch=1/000", "batch=2/000"],
    ],
)
def test_each_part_of_a_folder_counts_once(tmp_path, door, names):
    table = LOSSES.assign(probability=np.float32(1 / 30))
    save(table[:10], tmp_path / names[0])
    pq.write_metadata(pq.read_schema(tmp_path / names[0]), tmp_path / "_metadata")
    save(table[10:][["B", "probability", "A"]], tmp_path / names[1])
    for stray in ("_temporary/0/a.parquet", ".ipynb_checkpoints/a.parquet"):
        save(table, tmp_path / stray)
    (tmp_path / "README.md").write_text("Synthetic losses")
    for location in (tmp_path, f"{tmp_path}/*", tmp_path.as_uri()):
        scenarios = door(location, probability_column="probability")
        assert values(scenarios).to_dict() == LOSSES.to_dict()
        assert scenarios.probabilities.tolist() == pytest.approx([1 / 30] * 30)


@pytest.mark.parametrize("door", [sr.PartitionedScenarios, sr.read_scenarios])
def test_faults_of_a_folder(tmp_path, door):
    save(LOSSES, tmp_path / "a.parquet")
    LOSSES.to_csv(tmp_path / "c.csv")
    with pytest.warns(sr.SysRiskWarning, match=r"c\.csv' left out"):
        door(tmp_path)
    save(LOSSES.assign(C=1.5), tmp_path / "b.parquet")
    for location in (tmp_path, f"{tmp_path}/*.parquet", tmp_path.as_uri()):
        with pytest.raises(sr.InputError, match="differ in the columns 'C'"):
            door(location)
    (tmp_path / "b.parquet").write_bytes(b"")
    with pytest.raises(sr.InputError, match=r"not a readable Parquet file: b\.parquet"):
        door(tmp_path)


def test_a_folder_for_each_institution_is_a_long_table(tmp_path):
    for name in LOSSES:
        save(LOSSES[name].rename("loss").reset_index(), tmp_path / f"bank={name}" / "0.parquet")
    with pytest.raises(sr.InputError, match='layout="long"'):
        sr.PartitionedScenarios(tmp_path)
    assert sr.read_scenarios(tmp_path, layout="long").losses.to_dict() == LOSSES.to_dict()
