"""Time the models that no formula solves, in yardsticks and against their targets.

    python -m benchmarks.hard_models DATA [--seed N] [NAME ...]

DATA holds the public folder us_financials; all other tables and the networks are synthetic, from
the seed. The time includes the certificate and the tables of densities and injections. The exit
status is 1 if a model misses its target.
"""

import argparse
import time
import warnings
from pathlib import Path

import cvxpy as cp
import pandas as pd

import sysrisk_cvx as sr
from benchmarks.models import balance_sheets, defaults, student, yardstick
from examples.us_financials import SECTORS
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk

TAIL = risk.ExpectedShortfall(0.975)
FIXED, POOL = allocation.Deterministic(lower=0), allocation.ScenarioDependent(lower=0)
TWO_LARGEST = agg.Custom(lambda x: cp.sum_largest(cp.pos(x), 2, axis=1))


def on_us_firms(data, seed):
    """Yield the name, target, losses and measure of each model on 4,688 days of 19 firms."""
    x = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col=0) / 1000
    sheets = balance_sheets(x, seed)
    network, sectors = agg.EisenbergNoe(*sheets), allocation.Grouped(SECTORS, lower=0)
    contagion = agg.Contagion(sr.networks.relative_liabilities(sheets[0], sheets[2]))

    def pool_with(constraints):
        return allocation.ScenarioDependent(lower=0, constraints=constraints)

    shares = pool_with(lambda y: [y <= 0.15 * cp.sum(y, axis=1, keepdims=True)])
    for name, target, *blocks in [
        ("network-pool", 2, network, TAIL <= 20, POOL),
        ("network-sectors", 2, network, TAIL <= 20, sectors),
        ("network-pool-mean", 3, network, risk.Expectation() <= 1, POOL),
        ("contagion-pool", 2, contagion, TAIL <= 20, POOL),
        ("critical-sectors", 2, agg.CriticalNodes(["C", "JPM", "AIG"], 0.03), TAIL <= 20, sectors),
        ("custom-fixed", 2, TWO_LARGEST, TAIL <= 10, FIXED),
        ("custom-pool", 2, TWO_LARGEST, TAIL <= 10, POOL),
        ("capped-pool", 2, agg.Shortfall(), TAIL <= 20, shares),
        ("idle-constraint", 1, agg.Shortfall(), TAIL <= 20, pool_with(lambda y: [y[0, 0] <= 1e4])),
    ]:
        yield name, target, x, sr.FirstInject(*blocks)


def on_synthetic_tables(seed):
    """Yield the same for long, tied and wide tables."""
    x = student(50_000, 30, seed)
    network = agg.EisenbergNoe(*balance_sheets(x, seed))
    yield "network-pool-long", 20, x, sr.FirstInject(network, TAIL <= 30, POOL)

    def shortfall(bound, allowed=FIXED):
        return sr.FirstInject(agg.Shortfall(), bound >= TAIL, allowed)

    yield "rounded", 3, student(20_000, 30, seed).round(), shortfall(30)
    yield "defaults", 4, defaults(20_000, 50, seed), shortfall(100)
    x = student(10_000, 74, seed)
    deciles = allocation.StateContingent(pd.qcut(x.sum(axis=1), 10, labels=False), lower=0)
    yield "ten-states", 8, x, shortfall(80, deciles)
    yield "wide-300", 8, student(10_000, 300, seed), shortfall(300)
    x = student(10_000, 1000, seed)
    yield "wide-1000", 50, x, shortfall(1000)
    yield "wide-pool", 3, x, shortfall(1000, POOL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", sr.SysRiskWarning)  # synthetic assets can turn negative
    unit, missed = yardstick(), 0
    print(f"one yardstick is {unit:.2f} s")
    models = *on_us_firms(options.data, options.seed), *on_synthetic_tables(options.seed)
    for name, target, losses, measure in models:
        if options.names and name not in options.names:
            continue
        start = time.perf_counter()
        result = measure.solve(losses)
        _ = result.densities, result.injections
        yardsticks = (time.perf_counter() - start) / unit
        missed += yardsticks > target
        print(
            f"{name:18} {yardsticks:5.1f} of {target:2}  risk {result.risk:<12.8g} "
            f"{result.stats.iterations} iterations, {len(result.stats.attempts)} attempt",
            flush=True,
        )
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
