"""What the solvers do beside solving: signals, warnings and licences."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from tests import models

MEASURE, TABLE = models.measure("shortfall", "shortfall", "pool"), models.table()


@pytest.mark.parametrize(
    ("solver", "outcome"),
    [
        ("SCS", {"info": {"status": "interrupted", "status_val": -5}}),
        ("OSQP", SimpleNamespace(info=SimpleNamespace(status="interrupted"))),
    ],
)
def test_ctrl_c_that_a_solver_traps_is_raised(solver, outcome, monkeypatch):
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *_, **__: outcome)
    with pytest.raises(KeyboardInterrupt):
        MEASURE.solve(TABLE, solver=solver)


def test_a_solver_without_its_licence_is_named(monkeypatch):
    def refuse(*_, **__):
        raise OSError("licence has expired")

    monkeypatch.setattr(SolvingChain, "solve_via_data", refuse)
    with pytest.raises(ValueError, match="solver 'SCS' does not run: licence has expired"):
        MEASURE.solve(TABLE, solver="SCS")


def test_solves_on_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        risks = list(pool.map(lambda _: MEASURE.solve(TABLE, solver="SCS").risk, range(24)))
    assert warnings.filters == before
    assert risks == pytest.approx([MEASURE.solve(TABLE).risk] * 24)
