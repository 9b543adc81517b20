"""Which engine runs, what it refuses, and what a long solve shows."""

import signal

import numpy as np
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx._util import machine, passes, progress
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.model import structure
from tests import models

MEASURE = sr.FirstInject(agg.Shortfall(), risk.ExpectedShortfall(0.9) <= 1)
LONG = models.table(rows=1000)


def test_auto_takes_the_faster_engine():
    assert MEASURE.solve(models.table(rows=4)).certificate.method == "conic"
    assert MEASURE.solve(LONG).certificate.method == "decomposition"


def test_a_distortion_on_a_long_table_is_taken_apart_even_by_programs():
    aggregation = models.AGGREGATIONS["combination"][0]
    for rated, apart in ((risk.Expectation(), False), (risk.Distortion(np.square), True)):
        measure = sr.FirstInject(aggregation, rated <= 1, allocation.ScenarioDependent())
        certificate = measure.solve(models.table(rows=70)).certificate
        assert (certificate.method == "decomposition") == apart


def test_constraints_that_couple_scenarios_get_one_program():
    coupled = allocation.ScenarioDependent(constraints=lambda y: [y[0, 0] == y[1, 0]])
    result = sr.FirstInject(agg.Shortfall(), MEASURE.acceptance, coupled).solve(
        models.table(), "decomposition"
    )
    assert result.certificate.method == "conic"
    assert result.injections.iloc[0, 0] == pytest.approx(result.injections.iloc[1, 0])


def test_a_failed_decomposition_is_retried_or_raises(monkeypatch):
    scenarios = models.table(rows=150)
    expected = MEASURE.solve(scenarios).risk
    monkeypatch.setattr(settings, "MOST_ITERATIONS", 0)
    result = MEASURE.solve(scenarios)
    assert (result.certificate.method, result.risk) == ("conic", pytest.approx(expected))
    *failed, last = result.stats.attempts
    assert {(a.engine, a.outcome) for a in failed} == {
        ("decomposition", "the search found no proof of optimality")
    }
    assert last[:3] == ("conic", "CLARABEL", "certified")
    monkeypatch.setattr(structure, "available_memory", lambda: 1e3)
    with pytest.raises(sr.NumericalError, match="no proof of optimality"):
        MEASURE.solve(scenarios)


@pytest.mark.parametrize("kind", [sr.FirstInject, sr.FirstAggregate])
def test_a_conic_request_beyond_memory_is_refused(kind, monkeypatch):
    monkeypatch.setattr(structure, "available_memory", lambda: 1e6)
    with pytest.raises(sr.InputError, match=r"1,000 × 4 .* method='decomposition'"):
        kind(agg.Shortfall(), MEASURE.acceptance).solve(LONG, "conic")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_only(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    MEASURE.solve(LONG)
    output = capsys.readouterr()
    assert (output.out, "Solving" in output.err, bool(output.err)) == ("", terminal, terminal)


def test_ctrl_c_stops_a_pass_midway(monkeypatch):
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 4)
    blocks = []

    class Interrupted(agg.Quadratic):
        def evaluate(self, x):
            blocks.append(len(x))
            if len(blocks) == 50:
                signal.raise_signal(signal.SIGINT)
            return super().evaluate(x)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sr.FirstInject(Interrupted(1), risk.Expectation() <= 1).solve(models.table(rows=5000))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(blocks) < 5000


def test_the_answer_does_not_depend_on_the_cores(monkeypatch):
    monkeypatch.setattr(passes, "BLOCK_ENTRIES", 200)
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(machine, "cores", lambda cores=cores: cores)
        results.append(MEASURE.solve(LONG).allocation)
    assert np.array_equal(*results)
