"""Tables of losses and their probabilities: what is accepted, and what is refused by name."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx._util.labels import align

FRAME = pd.DataFrame({"A": [1.0, -2, 3], "B": [0.0, 5, 1]}, index=["boom", "calm", "bust"])


@pytest.mark.parametrize(
    "losses",
    [
        FRAME,
        FRAME.astype("Int64"),
        FRAME.astype("float32"),
        FRAME.astype(object),
        FRAME.to_dict("list"),
        [{"A": 1, "B": 0}, {"B": 5, "A": -2}, {"A": 3, "B": 1}],
        [FRAME.iloc[0], FRAME.iloc[1, ::-1], FRAME.iloc[2]],
    ],
)
def test_labelled_tables(losses):
    scenarios = sr.Scenarios(losses)
    assert scenarios.losses.to_dict("list") == FRAME.to_dict("list")
    assert scenarios.probabilities.tolist() == [1 / 3] * 3


def test_an_array_is_numbered_and_a_vector_is_one_institution():
    assert sr.Scenarios(FRAME.to_numpy()).institutions.tolist() == [0, 1]
    assert sr.Scenarios([1, 2, 3]).shape == sr.Scenarios(FRAME["A"]).shape == (3, 1)


def test_from_pnl_flips_the_sign():
    assert sr.Scenarios.from_pnl(FRAME).losses.equals(-FRAME)


@pytest.mark.parametrize(
    "probabilities",
    [
        [0.1, 0.7, 0.2],
        {"bust": 0.2, "boom": 0.1, "calm": 0.7},
        pd.Series([0.7, 0.2, 0.1], ["calm", "bust", "boom"]),
        np.array([0.1, 0.7, 0.2], dtype="float32"),
    ],
)
def test_probabilities_are_aligned_and_sum_to_1(probabilities):
    p = sr.Scenarios(FRAME, probabilities).probabilities
    assert p.to_dict() == pytest.approx({"boom": 0.1, "calm": 0.7, "bust": 0.2})
    assert p.sum() == pytest.approx(1, abs=1e-15)


def test_scenarios_cannot_be_changed():
    losses, p = FRAME.copy(), np.array([0.1, 0.7, 0.2])
    original = sr.Scenarios(losses, p)
    losses.iloc[0, 0], p[0], losses.index.name = 99, 99, "edited"
    for scenarios in (original, pickle.loads(pickle.dumps(original))):
        scenarios.losses.columns.name = "edited"
        for handed in (scenarios.losses, scenarios.probabilities):
            with pytest.raises(ValueError, match="read-only"):
                handed.iloc[0] = 99
        pd.testing.assert_frame_equal(scenarios.losses, FRAME)
        assert scenarios.probabilities.iloc[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (FRAME.replace(5, np.nan), "a missing value in row 'calm', column 'B'"),
        (FRAME.astype("Int64").replace(5, pd.NA), "a missing value in row 'calm', column 'B'"),
        (FRAME.replace(3, -np.inf), "an infinite value in row 'bust', column 'A'"),
        (np.ma.masked_equal([[1, 2]], 2), "a missing value in row 0, column 1"),
        ([{"A": 1, "B": 2}, {"A": 1}], "a missing value in row 1, column 'B'"),
        (FRAME.reset_index(), "'boom' in row 0, column 'index'.*make it the index"),
        (FRAME.assign(day=pd.NaT), "NaT in row 'boom', column 'day'"),
        (FRAME > 0, "True in row 'boom', column 'A'"),
        (FRAME.assign(Probability=[0.1, 0.7, 0.2]), "'Probability', which looks like"),
        (FRAME.assign(probability=[10, 70, 5]), "'probability', which looks like"),
        (FRAME.assign(weights=[0.1, 0.7, 0.2]), "'weights', which looks like"),
        (FRAME[["A", "B", "A"]], "duplicate label 'A'"),
        (FRAME.iloc[:0], "losses is empty"),
        (np.zeros((2, 2, 2)), r"not of shape \(2, 2, 2\)"),
        ([[1, 2], [3]], "losses must hold real numbers"),
        ([[1j]], "complex"),
        (np.array(["2008-09-15"], dtype="datetime64[D]"), "datetime"),
        ("losses.csv", "read_scenarios"),
        (sr.Scenarios(FRAME), "Scenarios already"),
    ],
)
def test_bad_losses(losses, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Scenarios(losses)


def test_an_institution_may_be_called_p():
    assert sr.Scenarios(FRAME.rename(columns={"B": "P"})).shape == (3, 2)


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [
        ([0.6, -0.1, 0.5], "holds -0.1 in row 'calm'"),
        ([0.5, 0.5, np.nan], "holds nan in row 'bust'"),
        ([0.3, 0.3, 0.3], "must sum to 1, not 0.9"),
        ([10, 70, 20], "must sum to 1, not 100"),
        ([0.5, 0.5], "there are 3 scenarios"),
        ({"boom": 0.5, "calm": 0.5}, "no value for 'bust'"),
        ({"boom": 0.5, "clam": 0.5}, "unknown label 'clam'. Did you mean 'calm'"),
        (pd.Series([0.1, 0.7, 0.2]), "unknown label 0"),
    ],
)
def test_bad_probabilities(probabilities, message):
    with pytest.raises(sr.InputError, match=f"probabilities .*{message}"):
        sr.Scenarios(FRAME, probabilities)


def test_a_day_may_be_named_as_text_but_a_month_is_not_taken_for_its_first_day():
    losses = pd.Series([1, 2, 9], pd.date_range("2008-09-01", periods=3))
    assert sr.risk.StressTest(["2008-09-02"])(losses) == 2
    with pytest.raises(sr.InputError, match="'2008-09', a period"):
        sr.risk.StressTest(["2008-09"])(losses)


def test_a_set_of_labels_has_a_reproducible_order():
    assert list(sr.allocation.Grouped([set("FEDCBA")]).groups) == ["A+B+C+D+E+F"]


def test_an_integer_default_does_not_truncate_the_given_values():
    assert align({"A": 0.5}, FRAME.columns, "weights", default=0).tolist() == [0.5, 0]
