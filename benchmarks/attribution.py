"""Time exact Shapley, sampled Shapley and Aumann-Shapley against their targets.

    python -m benchmarks.attribution DATA

DATA holds us_financials/ and clearing_house/. The million scenarios are synthetic.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sysrisk_cvx as sr
from examples.default_fund import member_losses
from sysrisk_cvx.aggregation import Exponential, GainLoss, Shortfall, Sum
from sysrisk_cvx.risk import Entropic, Expectation, ExpectedShortfall


def run(title, target, measure, scenarios, rule, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = sr.attribution.attribute(measure, scenarios, rule, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    error = max(result.error, result.standard_error.max()) / abs(result.risk)
    print(
        f"  {title:40}{wall:6.1f} s ({cpu:4.1f} s of CPU; target {target} s)  "
        f"error {error:.1e} of the total, {result.method}",
        flush=True,
    )


def main(data):
    print("Exact Shapley, US financials, 4,688 days")
    firms = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col=0)
    tail = ExpectedShortfall(0.975)
    run("16 firms, ES of the sum", 10, tail, firms.iloc[:, :16], "shapley", method="exact")
    measure = sr.FirstAggregate(Shortfall(1000), tail)
    run("16 firms, ES of shortfalls", 10, measure, firms.iloc[:, :16], "shapley", method="exact")

    print("Sampled Shapley, clearing house, 74 members × 10,000 scenarios")
    members = member_losses(data / "clearing_house", 10_000)
    for name, aggregation in {
        "shortfalls": Shortfall(),
        "losses less half the gains": GainLoss(),
    }.items():
        measure = sr.FirstAggregate(aggregation, ExpectedShortfall(0.99))
        run(f"ES of {name}", 30, measure, members, "shapley")

    print("Aumann-Shapley, 1,000,000 × 30 correlated normal losses")
    scenarios = sr.distributions.gaussian(0.3 + 0.7 * np.eye(30), size=1_000_000, seed=0)
    for title, measure in {
        "entropic (θ = 0.075) of the sum": sr.FirstAggregate(Sum(), Entropic(0.075)),
        "entropic (θ = 5) of the sum": sr.FirstAggregate(Sum(), Entropic(5)),
        "entropic (θ = 0.075) of shortfalls": sr.FirstAggregate(Shortfall(), Entropic(0.075)),
        "entropic, as a first-inject measure": sr.FirstInject(
            Exponential(0.3), Expectation() <= 30, sr.allocation.ScenarioDependent()
        ),
        "mean of exponential losses": sr.FirstAggregate(Exponential(0.3), Expectation()),
    }.items():
        run(title, 10, measure, scenarios, "aumann-shapley")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    main(parser.parse_args().data)
