"""Masters that hold pieces, shared lifts, swaps or a curved tail give the one program's answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders import pieces, swaps
from tests.engines.compare import DUAL, PRIMAL, assert_same

ROWS, BANKS = 70, 6
RNG = np.random.default_rng(5)
SHARES = RNG.uniform(0, 0.15, (3, BANKS, BANKS)) * (1 - np.eye(BANKS))
SECTORS = [[0, 1], [2, 3], [4, 5]]
OWN, TAIL = allocation.Deterministic(lower=0), risk.ExpectedShortfall(0.7)
ASSETS = allocation.Assets(RNG.uniform(0, 2, (ROWS, 1)), [1.05])
MODELS = {
    "cover 2": (agg.LargestLosses(2), TAIL, OWN),
    "network": (agg.Contagion(SHARES[0]), TAIL, OWN),
    "network, entropic": (agg.Contagion(SHARES[0]), risk.Entropic(0.2), OWN),
    "network by scenario": (agg.Contagion(SHARES, states=np.arange(ROWS) % 3), TAIL, OWN),
    "network by state": (
        agg.Contagion(SHARES[0]),
        risk.Expectation(),
        allocation.StateContingent(np.arange(ROWS) % 2, lower=0),
    ),
    "sectors": (agg.Shortfall(), TAIL, allocation.Grouped(SECTORS, lower=0)),
    "a fund": (agg.Shortfall(), TAIL, OWN + allocation.Fund(cost=1.3)),
    "assets": (agg.Shortfall(), risk.Expectation(), OWN + ASSETS),
}


def losses(rounded, rows=ROWS):
    rng = np.random.default_rng(1)
    x = 2 * rng.normal(size=(rows, BANKS)) + rng.normal(size=(rows, 1))
    return np.round(x) if rounded else x


def halving(aggregation, measure, sets, x):
    """The model that takes away half of the risk."""
    bound = sr.FirstAggregate(aggregation, measure).solve(x).risk / 2
    return sr.FirstInject(aggregation, measure <= bound, sets)


def calls(monkeypatch, owner, name):
    """Record the calls of a method, so that a test knows that it has met it."""
    made, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: made.append(name) or method(*given))
    return made


def assert_as_one_program(measure, x, fields=PRIMAL + DUAL):
    result = measure.solve(x, "decomposition")
    assert [attempt.outcome for attempt in result.stats.attempts] == ["certified"]
    expected = measure.solve(x, "conic")
    assert result.risk == pytest.approx(expected.risk, rel=1e-8)
    assert_same(result, expected, 1e-5, fields)


@pytest.fixture
def only_pieces(monkeypatch):
    monkeypatch.setattr(settings, "LEAST_PIECED_ENTRIES", 0)
    monkeypatch.setattr(settings, "FEW_WHOLE_ENTRIES", 0)
    stated = calls(monkeypatch, pieces.PieceKinks, "state")
    yield
    assert stated


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_pieces(only_pieces, name, rounded):
    x = losses(rounded)
    assert_as_one_program(halving(*MODELS[name], x), x)


@pytest.mark.parametrize("name", ["network", "a fund"])
def test_pieces_alone_give_optimal_densities_on_ties(only_pieces, monkeypatch, name):
    monkeypatch.setattr(settings, "MOST_WHOLE_ENTRIES", 0)
    x = losses(rounded=True)
    assert_as_one_program(halving(*MODELS[name], x), x, PRIMAL)


@pytest.mark.parametrize("weighted", [False, True])
def test_swaps(monkeypatch, weighted):
    stated = calls(monkeypatch, swaps.SwapCells, "_state_cuts")
    p = np.random.default_rng(2).dirichlet(np.full(40, 4.0)) if weighted else None
    x = sr.Scenarios(losses(False, 40), p)
    assert_as_one_program(halving(agg.Shortfall(), risk.Wang(0.8), OWN, x), x, PRIMAL)
    assert stated


@pytest.mark.parametrize("radius", [0.01, 0.5])
def test_a_robust_tail(monkeypatch, radius):
    monkeypatch.setattr(settings, "LEAST_PIECED_ENTRIES", 0)
    x = losses(False, 200)
    measure = halving(agg.Shortfall(), risk.Robust(risk.ExpectedShortfall(0.9), radius), OWN, x)
    assert_as_one_program(measure, x, ("risk", "allocation"))


def test_default_losses_take_few_steps():
    rng = np.random.default_rng(0)
    defaults = rng.normal(size=(1500, 40)) + rng.normal(size=(1500, 1)) > 2.6
    x = defaults * rng.uniform(1, 30, 40)
    result = halving(agg.Shortfall(), risk.ExpectedShortfall(0.95), OWN, x).solve(x)
    assert result.stats.iterations < 60
    assert result.risk == pytest.approx(result_of_a_linear_program(x, 0.95), rel=1e-8)


def result_of_a_linear_program(x, level):
    x = x[x.any(axis=1)]
    d, edge = cp.Variable(x.shape[1], nonneg=True), cp.Variable(nonneg=True)
    system = x.sum(axis=1) - sparse.csr_array(1.0 * (x > 0)) @ d  # no capital exceeds its exposure
    tail = edge + cp.sum(cp.pos(system - edge)) / (1500 * (1 - level))
    before = np.sort(x.sum(axis=1))[-round(1500 * (1 - level)) :].mean()
    limits = [tail <= before / 2, d <= x.max(axis=0)]
    return cp.Problem(cp.Minimize(cp.sum(d)), limits).solve(cp.HIGHS)


@pytest.mark.parametrize("measure", [TAIL, risk.Expectation()], ids=repr)
def test_institutions_alone_beside_a_pool_by_state(measure):
    x = losses(rounded=True)
    sets = allocation.Grouped([[0, 1, 2], [3], [4], [5]], np.arange(ROWS) % 2, lower=0)
    assert_as_one_program(halving(agg.Shortfall(), measure, sets, x), x)
