"""Which firms and which days carry the risk of 19 US financial firms, in USD million.

Usage: python examples/crisis_days.py DATA/us_financials
"""

import sys
from pathlib import Path

import sysrisk_cvx as sr

scenarios = sr.read_scenarios(Path(sys.argv[1]) / "daily_losses.csv")
measure = sr.FirstAggregate(sr.aggregation.Shortfall(), sr.risk.Entropic(theta=2e-5))
result = measure.solve(scenarios)

print(f"Risk: {result.risk:,.0f}\n\nLargest allocations")
print(result.allocation.nlargest(5).round().to_string())

# A firm's density is the day's own on the days when it loses, and 0 on the others.
weights = scenarios.probabilities * result.densities.max(axis=1)
print("\nDays with the largest stressed probability")
print(weights.nlargest(5).round(4).to_string())
