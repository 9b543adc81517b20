"""What pooling saves, and who gains: the four banks of Biagini et al. (2019), Example 7.1."""

import pandas as pd

import sysrisk_cvx as sr

scenarios = sr.Scenarios(
    {
        "A": [-100, 50, -100, 50],
        "B": [-50, 25, -50, 25],
        "C": [25, -50, 25, -50],
        "D": [-50, -50, 25, 25],
    },
    probabilities=[0.64, 0.16, 0.16, 0.04],
)
regimes = {
    "each alone": sr.allocation.Deterministic(),
    "A with B, which move together": sr.allocation.Grouped([["A", "B"]]),
    "A with C, which offset": sr.allocation.Grouped([["A", "C"]]),
    "one pool, no cross-subsidy": sr.allocation.ScenarioDependent(lower=0),
    "one pool": sr.allocation.ScenarioDependent(),
}

capital = {}
for name, allocation in regimes.items():
    measure = sr.FirstInject(
        sr.aggregation.Exponential(0.3), sr.risk.Expectation() <= 50, allocation
    )
    result = measure.solve(scenarios)
    capital[name] = {**result.allocation, "risk": result.risk}

print(pd.DataFrame(capital).T.round(2))
