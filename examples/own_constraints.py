"""Add a cvxpy constraint of your own, and let its shadow price predict what relaxing it saves."""

import numpy as np
import pandas as pd

import sysrisk_cvx as sr

rng = np.random.default_rng(0)
synthetic = rng.normal(size=(200, 1)) + rng.normal(size=(200, 3)) * [1.0, 2.0, 0.5]
losses = pd.DataFrame(synthetic, columns=["A", "B", "C"])


def solve(limit):
    """Find the capital if A and B together may get at most `limit`."""
    measure = sr.FirstInject(
        sr.aggregation.Quadratic(systemic_weight=1),
        sr.risk.Expectation() <= 1,
        sr.allocation.Deterministic(constraints=lambda y: [y[0] + y[1] <= limit]),
    )
    return measure.solve(losses)


result = solve(limit=0.0)
print(result)
predicted = 0.001 * result.shadow_prices["constraints[0]"]
print(f"Predicted change for a limit of 0.001: {predicted:.6f}")
print(f"Change found by solving again:         {solve(limit=0.001).risk - result.risk:.6f}")
