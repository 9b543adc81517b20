"""Systems that several test files use, and plain reference implementations."""

import itertools

import numpy as np
import pandas as pd

import sysrisk_cvx as sr

FOUR_BANKS = sr.Scenarios(
    pd.DataFrame(
        [[-100, -50, 25, -50], [50, 25, -50, -50], [-100, -50, 25, 25], [50, 25, -50, 25]],
        columns=list("ABCD"),
    ),
    [0.64, 0.16, 0.16, 0.04],
)


def hedged(rows, columns, seed=0):
    """Synthetic losses with unequal probabilities, in which the first column is a hedge."""
    rng = np.random.default_rng(seed)
    loadings = np.append(-0.6, np.ones(columns - 1))
    own = 0.6 * rng.normal(size=(rows, columns))
    losses = (rng.normal(size=(rows, 1)) + own) * loadings + 0.1
    names = [chr(ord("A") + k) for k in range(columns)]
    return sr.Scenarios(pd.DataFrame(losses, columns=names), rng.dirichlet(np.full(rows, 5)))


def with_losses(scenarios, losses):
    table = pd.DataFrame(losses, scenarios.index, scenarios.institutions)
    return sr.Scenarios(table, scenarios.probabilities)


def risk_function(measure, scenarios):
    """r(λ), by a full solve."""
    x = scenarios.to_numpy()[0]
    return lambda levels: measure.solve(with_losses(scenarios, x * levels)).risk


def shapley_by_orders(function, size):
    corners = {c: function(np.array(c, float)) for c in itertools.product([0, 1], repeat=size)}
    increments = []
    for order in itertools.permutations(range(size)):
        rank = np.argsort(order)
        chain = [corners[tuple((rank < k).astype(int))] for k in range(size + 1)]
        increments.append(np.diff(chain)[rank])
    return np.mean(increments, axis=0)
