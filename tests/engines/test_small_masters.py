"""Masters that hold pieces, hinges, swaps or a curved tail give the one program's answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.benders import defaults, hinges, optimum, pieces, swaps
from sysrisk_cvx.engines.generation import reduction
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
    "assets": (agg.Shortfall(), risk.Expectation(), OWN + ASSETS + allocation.Fund(cost=2.5)),
}
MIXED = agg.Mixed(sr.loss.Linear(2), 0.4)
STATES = np.arange(ROWS) % 3
SWAPS = allocation.Assets(RNG.normal(0.3, 1, (ROWS, 2)), [0.45, 0.5])  # they pay or cost
HINGED = {
    "assets": (agg.Shortfall(), TAIL, OWN + ASSETS),
    "swaps": (agg.Shortfall(weights=np.arange(1, 7)), risk.Expectation(), OWN + SWAPS),
    "a rescue": (agg.Shortfall(), TAIL, OWN + allocation.Rescue(1.4)),
    "states": (agg.Shortfall(), TAIL, OWN + allocation.StateContingent(STATES, lower=0, cost=1.1)),
    "net loss": (MIXED, TAIL, OWN),
    "net loss, mean": (MIXED, risk.Expectation(), OWN),
    "net loss by state": (MIXED, TAIL, allocation.StateContingent(STATES, lower=0)),
    "net loss with assets": (MIXED + agg.Shortfall(), TAIL, OWN + ASSETS),
    "three tails": (agg.Shortfall(), risk.Spectral([0, 0.5, 0.9], [0.2, 0.5, 0.3]), OWN),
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
    monkeypatch.setattr(defaults.DefaultKinks, "of", lambda problem: None)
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


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("name", HINGED)
def test_hinges(monkeypatch, name, rounded):
    stated = calls(monkeypatch, hinges.HingeKinks, "state")
    x = losses(rounded)
    assert_as_one_program(halving(*HINGED[name], x), x)
    assert stated


@pytest.mark.parametrize("measure", [risk.Entropic(0.7), risk.EntropicValueAtRisk(0.6)], ids=repr)
def test_the_curvature_of_an_entropic_measure_is_the_change_of_its_density(measure):
    rng = np.random.default_rng(3)
    system, p, moves = rng.normal(size=30), rng.dirichlet(np.full(30, 5)), rng.normal(size=(30, 3))
    ends = [[measure.density(system + t * move, p) for move in moves.T] for t in (1e-5, -1e-5)]
    expected = (np.subtract(*ends) * p / 2e-5) @ moves
    assert measure._curvature(system, p, moves) == pytest.approx(expected, abs=1e-7)


def test_a_sparse_metric_learns_each_amount():
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, size=(1000, 80)) * rng.lognormal(0, 1, 80) + rng.normal(size=(1000, 1))
    measure = halving(agg.Shortfall(), risk.Expectation(), OWN, x)
    result = measure.solve(x, "decomposition")
    # At the optimum, each institution that has capital falls short equally often.
    short = (x > result.allocation.to_numpy() + 1e-9).mean(axis=0)[result.allocation > 0]
    assert np.ptp(short) <= 1.001e-3
    assert result.stats.iterations < 40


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


@pytest.mark.parametrize("measure", [TAIL, risk.Expectation()], ids=repr)
@pytest.mark.parametrize("kind", ["own", "pools", "states"])
def test_repeated_scenarios_are_merged(monkeypatch, kind, measure):
    monkeypatch.setattr(settings, "SCREENED_ENTRIES", 0)
    merged, rng = calls(monkeypatch, reduction.Repeats, "lifted"), np.random.default_rng(4)
    p = rng.dirichlet(np.full(150, 4.0)) * (np.arange(150) != 7)
    x = sr.Scenarios(losses(False, 30)[rng.integers(30, size=150)], p / p.sum())
    sets = {
        "own": OWN,
        "pools": allocation.Grouped(SECTORS, lower=0),
        "states": allocation.StateContingent(np.arange(150) % 2, lower=0),
    }
    assert_as_one_program(halving(agg.Shortfall(), measure, sets[kind], x), x)
    assert merged


@pytest.mark.parametrize(("sets", "level"), [(OWN, 0.7), (OWN + allocation.Fund(cost=1.3), 0.9)])
def test_a_rough_optimum_wakes_scenarios(monkeypatch, sets, level):
    """With no surplus awake at first, the model is given up before its finish."""
    for name in ("SCREENED_ENTRIES", "MOST_DENSE_AMOUNTS", "FIRST_SURPLUS", "LEAST_SURPLUS"):
        monkeypatch.setattr(settings, name, 0)
    monkeypatch.setattr(settings, "SURPLUS_AN_AMOUNT", 0)
    given_up, x = calls(monkeypatch, optimum.Abandoned, "__init__"), losses(False, 300)
    assert_as_one_program(halving(agg.Shortfall(), risk.ExpectedShortfall(level), sets, x), x)
    assert given_up


def test_each_state_has_a_sample_for_its_curvature():
    rng = np.random.default_rng(0)
    x, states = rng.standard_t(4, size=(5000, 5)), np.arange(5000) % 20
    sets = allocation.StateContingent(states)
    measure = sr.FirstInject(agg.Exponential([1, 0.5, 2, 1, 1.5]), risk.Expectation() <= 5, sets)
    result = measure.solve(x)
    assert [attempt.outcome for attempt in result.stats.attempts] == ["certified"]
    # Within a state, a unit of capital is worth the same to every institution.
    assert np.ptp(result.densities.groupby(states).mean(), axis=1).max() < 1e-7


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
