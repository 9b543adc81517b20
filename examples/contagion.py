"""Capital before contagion against a rescue fund after it, on a small synthetic network.

    python examples/contagion.py

Five banks owe each other. Each measure asks for the least money that leaves the expected shortfall
of the cost of contagion at the same bound. A fund that pays afterwards covers every unpaid debt
along the cascade. Capital that is already in place stops the cascade where it starts.
"""

import numpy as np
import pandas as pd

import sysrisk_cvx as sr

#: Who owes whom: two large banks, and three small ones that place their money with them.
DEBTS = {
    "Core 1": {"Core 2": 60, "North": 25, "South": 15},
    "Core 2": {"Core 1": 50, "South": 15, "West": 25},
    "North": {"Core 1": 12},
    "South": {"Core 1": 6, "Core 2": 6},
    "West": {"Core 2": 12},
}
OWED_OUTSIDE = {"Core 1": 25, "Core 2": 25, "North": 8, "South": 8, "West": 8}
VOLATILITY = pd.Series({"Core 1": 8.0, "Core 2": 7.0, "North": 2.0, "South": 2.0, "West": 2.0})
CORRELATION = 0.6
CAPITAL = 0.75 * VOLATILITY
ACCEPTANCE = sr.risk.ExpectedShortfall(0.95) <= 10


def losses_beyond_capital(size: int = 400) -> sr.Scenarios:
    correlation = np.where(np.eye(len(VOLATILITY)), 1, CORRELATION)
    covariance = correlation * np.outer(VOLATILITY, VOLATILITY)
    return sr.distributions.gaussian(
        covariance, mean=-CAPITAL, institutions=list(VOLATILITY.index), size=size, seed=0
    )


if __name__ == "__main__":
    scenarios = losses_beyond_capital()
    network = sr.aggregation.Contagion(sr.networks.relative_liabilities(DEBTS, OWED_OUTSIDE))
    fixed = sr.FirstInject(network, ACCEPTANCE, sr.allocation.Deterministic(lower=0))
    measures = {
        "rescue fund, after contagion": sr.FirstAggregate(network, ACCEPTANCE),
        "capital before, fixed today": fixed,
        "capital before, where needed": sr.FirstInject(
            network, ACCEPTANCE, sr.allocation.ScenarioDependent(lower=0)
        ),
    }
    results = {name: measure.solve(scenarios) for name, measure in measures.items()}

    table = pd.DataFrame({"money": {name: result.risk for name, result in results.items()}})
    table["saved %"] = 100 * (1 - table["money"] / table["money"].iloc[0])
    print(table.round(1), end="\n\n")

    effect = sr.networks.before_and_after(fixed, scenarios, results["capital before, fixed today"])
    print("With capital fixed today:")
    print(effect.table.T.round(3).to_string())
