"""Small seeded tables, and a grid of models in which every block appears."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, loss, risk

BANKS = ["A", "B", "C", "D"]


def table(seed=0, rows=24, ties=False):
    """Synthetic correlated losses. With `ties`: halves and equal weights, so that much is tied."""
    rng = np.random.default_rng(seed)
    x = 0.7 * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 4)) * [1, 0.5, 0.8, 1.2]
    losses = pd.DataFrame(np.round(2 * x) / 2 if ties else x, columns=BANKS)
    return sr.Scenarios(losses, None if ties else rng.dirichlet(np.full(rows, 3.0)))


def by_bank(*values):
    return dict(zip(BANKS, values, strict=True))


# Each aggregation with a bound that binds. Parameters are labelled, so columns can be reordered.
AGGREGATIONS = {
    "sum": (agg.Sum(), 0.5),
    "shortfall": (agg.Shortfall(), 0.6),
    "shortfall-weighted": (agg.Shortfall(by_bank(0, 0.5, -0.5, 0), by_bank(1, 2, 1, 0.5)), 0.6),
    "gain-loss": (agg.GainLoss(1, 0.5), 0.0),
    "exponential": (agg.Exponential(0.8), 4.0),
    "exponential-unequal": (agg.Exponential(by_bank(0.5, 1, 0.7, 1.2), by_bank(2, 1, 1, 0.5)), 4.0),
    "quadratic": (agg.Quadratic(0.5), 1.0),
    "mixed-linear": (agg.Mixed(loss.Linear(2), 0.5), 0.6),
    "mixed-quadratic": (agg.Mixed(loss.Quadratic(), 1), 0.5),
    "mixed-exponential": (agg.Mixed(loss.Exponential(0.5), 0.3), 0.5),
    "coupled": (agg.CoupledExponential(1), 1.0),
    "critical": (agg.CriticalNodes(["A", "D"], 0.5), 0.6),
    "combination": (agg.Shortfall(weights=by_bank(1, 2, 1, 3)) + 0.5 * agg.Quadratic(1), 1.0),
    "custom": (agg.Custom(lambda x: cp.max(x, axis=1) + 0.2 * cp.sum(x, axis=1)), 0.5),
}


def views(rows):
    tilts = np.random.default_rng(5).dirichlet(np.full(rows, 2.0), size=3)
    return pd.DataFrame(tilts)


RISKS = {
    "expectation": lambda rows: risk.Expectation(),
    "worst": lambda rows: risk.WorstCase(),
    "shortfall": lambda rows: risk.ExpectedShortfall(0.75),
    "entropic": lambda rows: risk.Entropic(0.7),
    "evar": lambda rows: risk.EntropicValueAtRisk(0.5),
    "expectile": lambda rows: risk.Expectile(0.8),
    "spectral": lambda rows: risk.Spectral([0.5, 0.875], [0.6, 0.4]),
    "distortion": lambda rows: risk.Distortion(lambda u: u**3),
    "utility": lambda rows: risk.UtilityShortfall(loss.Quadratic(), 0.2),
    "stress": lambda rows: risk.StressTest([1, 4, 7, 8]),
    "views": lambda rows: risk.GeneralizedScenario(views(rows), [0, 0.05, 0.1]),
}

PAIRS = {"one": ["A", "C"], "two": ["B", "D"]}
ALLOCATIONS = {
    "deterministic": lambda rows: allocation.Deterministic(),
    "deterministic-limited": lambda rows: allocation.Deterministic(
        lower={"B": 1.0}, upper={"A": 0.5}
    ),
    "grouped": lambda rows: allocation.Grouped(PAIRS),
    "grouped-floor": lambda rows: allocation.Grouped([["A", "B", "D"]], lower=0),
    "pool": lambda rows: allocation.ScenarioDependent(),
    "pool-limited": lambda rows: allocation.ScenarioDependent(lower=-0.5, upper={"D": 1.5}),
    "states": lambda rows: allocation.StateContingent(pd.Series(np.arange(rows) % 3), lower=-1),
}

GRID = list(itertools.product(AGGREGATIONS, RISKS, ALLOCATIONS))


def measure(aggregation, acceptance, allocation, rows=24):
    block, bound = AGGREGATIONS[aggregation]
    return sr.FirstInject(block, RISKS[acceptance](rows) <= bound, ALLOCATIONS[allocation](rows))


def shuffled(scenarios, seed=1):
    rng = np.random.default_rng(seed)
    rows, columns = (rng.permutation(size) for size in scenarios.shape)
    return sr.Scenarios(scenarios.losses.iloc[rows, columns], scenarios.probabilities.iloc[rows])
