"""Problems that each need one of the engines' safeguards.

Each is a file in hard/, named after its difficulty, in the folder of what is expected of it.
`python -m benchmarks.stress ... --save FOLDER` writes such files.
"""

from pathlib import Path

import numpy as np
import pytest

import sysrisk_cvx as sr
from benchmarks import stress_files
from benchmarks import stress_judge as judge
from benchmarks.stress_problems import Problem
from sysrisk_cvx.engines.model import structure
from tests import models

HARD = Path(__file__).parent / "hard"
#: Files of hard/feasible that the default method does not solve, with the error and its reason.
KNOWN_FAILURES = {}


def stored(folder):
    cases = []
    for path in sorted((HARD / folder).glob("*.npz")):
        marks = []
        if path.stem in KNOWN_FAILURES:
            raises, reason = KNOWN_FAILURES[path.stem]
            marks.append(pytest.mark.xfail(raises=raises, reason=reason, strict=True))
        cases.append(pytest.param(path, id=path.stem, marks=marks))
    assert cases, f"hard/{folder} is empty"
    return pytest.mark.parametrize("task", cases, indirect=True)


@pytest.fixture
def task(request):
    return Problem(**stress_files.load(request.param))


def faults(task, result):
    with np.errstate(all="ignore"):
        errors = judge.errors(task, judge.Answer.of(result), np.random.default_rng(0))
    return {name: error for name, error in errors.items() if not error <= judge.TOLERANCES[name]}


def allocations_apart(task):
    conic, apart = task.solve("conic"), task.solve("decomposition")
    assert apart.certificate.method == "decomposition"
    found = judge.differences(task, judge.Answer.of(conic), judge.Answer.of(apart))
    return found["engines: allocation"]


@stored("decomposition")
def test_decomposition_needs_no_retry(task):
    result = task.solve("decomposition")
    assert result.certificate.method == "decomposition"
    assert not faults(task, result)


@stored("conic")
def test_the_conic_engine_needs_no_other(task):
    assert not faults(task, task.solve("conic"))


@stored("ties")
def test_the_engines_pick_the_same_optimum(task):
    assert allocations_apart(task) < 1e-5


@stored("flat")
def test_a_nearly_flat_optimum_keeps_to_the_tie_rule(task):
    assert allocations_apart(task) < 1e-3  # its face is 0.4 wide


@stored("infeasible-conic")
def test_a_narrow_miss_is_called_infeasible(task):
    with pytest.raises(sr.InfeasibleError, match=r"constraints\[0\]"):
        task.solve("conic")


@stored("infeasible-decomposition")
def test_decomposition_alone_calls_a_narrow_miss_infeasible(task, monkeypatch):
    monkeypatch.setattr(structure, "fits_one_program", lambda *_: False)
    with pytest.raises(sr.InfeasibleError, match=r"constraints\[0\]"):
        task.solve("decomposition")


@stored("unbounded")
def test_decomposition_alone_sees_that_a_risk_is_unbounded(task, monkeypatch):
    monkeypatch.setattr(structure, "fits_one_program", lambda *_: False)
    with pytest.raises(sr.UnboundedError):
        task.solve()


@stored("no-false-verdict")
def test_a_model_with_a_solution_gets_no_false_verdict(task):
    assert not faults(task, task.solve("decomposition"))


@stored("feasible")
def test_the_default_method_is_right(task):
    assert not faults(task, task.solve())


def test_the_price_of_a_cap_on_a_member_at_the_edge_of_the_tail():
    scenarios = models.table(173, ties=True)
    block, bound = models.AGGREGATIONS["shortfall-weighted"]

    def solve(cap):
        pool = sr.allocation.ScenarioDependent(lower=-0.5, upper={"D": cap})
        measure = sr.FirstInject(block, sr.risk.ExpectedShortfall(0.75) <= bound, pool)
        return measure.solve(scenarios, "decomposition")

    slope = (solve(1.501).risk - solve(1.499).risk) / 0.002
    assert solve(1.5).shadow_prices["upper[D]"] == pytest.approx(slope)
