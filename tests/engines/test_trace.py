"""The time limit, the log and the statistics of a solve."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.engines import choice, trace
from tests import models

TABLE = models.table(rows=400)
MEASURES = {
    "benders": sr.FirstInject(agg.Quadratic(1), risk.ExpectedShortfall(0.9) <= 1),
    "generation": sr.FirstInject(
        models.AGGREGATIONS["custom"][0],
        risk.ExpectedShortfall(0.95) <= 1,
        allocation.Grouped(models.PAIRS, lower=0),
    ),
}


@pytest.mark.parametrize("method", ["auto", "conic"])
@pytest.mark.parametrize("name", MEASURES)
def test_the_log_has_a_line_an_iteration(name, method, capsys):
    stats = MEASURES[name].solve(TABLE, method, verbose=True).stats
    output = capsys.readouterr()
    lines = [line.split() for line in output.err.splitlines()]
    numbers = [int(words[2]) for words in lines if words[2].isdigit()]
    assert (output.out, numbers) == ("", list(range(1, stats.iterations + 1)))
    assert stats.iterations > 0
    assert stats.passes > 0
    assert lines[-1][-1] == "certified"
    assert 0 < stats.attempts[0].seconds <= stats.seconds


def test_a_first_aggregate_measure_takes_two_passes():
    stats = sr.FirstAggregate(agg.Shortfall(), risk.ExpectedShortfall(0.9)).solve(TABLE).stats
    assert (stats.passes, stats.iterations, stats.attempts) == (2, 0, ())


@pytest.mark.parametrize("name", MEASURES)
def test_the_bounds_hold_whenever_time_runs_out(name, monkeypatch):
    """The clock ticks once each time that it is read, so no real time is involved."""
    expected, errors = MEASURES[name].solve(TABLE).risk, []
    for limit in itertools.count(1, 7):
        ticks = itertools.count()
        monkeypatch.setattr(trace.Trace, "seconds", property(lambda _, t=ticks: 1e3 * next(t)))
        try:
            MEASURES[name].solve(TABLE, time_limit=1e3 * limit)
            break
        except sr.TimeLimitError as error:
            errors.append(error)
    assert all(e.lower - 1e-8 <= expected <= e.upper + 1e-8 for e in errors)
    assert (errors[0].lower, errors[0].upper) == (-np.inf, np.inf)
    assert errors[-1].lower == pytest.approx(expected)
    assert f"at least {errors[-1].lower:.8g}" in str(errors[-1])
    assert pickle.loads(pickle.dumps(errors[-1])).lower == errors[-1].lower


def test_a_time_limit_ends_a_family_and_a_point_of_a_sweep():
    family = sr.QuasiConvex(lambda m: MEASURES["benders"])
    with pytest.raises(sr.TimeLimitError, match="No bound was reached"):
        family.solve(TABLE, time_limit=1e-9)
    table = sr.sweep(lambda k: MEASURES["benders"], {"k": [1]}, TABLE, time_limit=1e-9)
    assert "time limit" in table["reason"][0]


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan])
def test_a_bad_time_limit(limit):
    with pytest.raises(sr.InputError, match="time_limit"):
        MEASURES["benders"].solve(TABLE, time_limit=limit)


@pytest.mark.parametrize("method", ["auto", "conic", "decomposition"])
def test_an_error_never_advises_what_was_passed(method, monkeypatch):
    failed = SimpleNamespace(certificate=sr.Certificate(1.0, 0.0, "", ""))
    monkeypatch.setattr(choice, "audit", lambda *_: failed)
    with pytest.raises(sr.NumericalError) as raised:
        MEASURES["benders"].solve(models.table(rows=5), method)
    assert ("decomposition" in str(raised.value)) == (method == "conic")
    assert "conic" not in str(raised.value)
