"""Time the nucleolus, in seconds of CPU and in yardsticks.

    python -m benchmarks.nucleolus DATA [--widest]

DATA holds us_financials/ and clearing_house/. A yardstick is a fixed plain cvxpy solve, timed in
the same run, so that the target holds on any machine.
"""

import argparse
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import sysrisk_cvx as sr
from examples.default_fund import member_losses

TARGET = 20  # yardsticks, for 16 US firms
TAIL = sr.risk.ExpectedShortfall(0.975)


def yardstick(rows=2_000, columns=10):
    """Return the CPU seconds of a plain capital program on synthetic Student losses."""
    rng = np.random.default_rng(1)
    loadings, sizes = rng.uniform(0.3, 0.8, columns), np.exp(rng.normal(0, 1.2, columns))
    common = rng.standard_normal((rows, 1)) * loadings
    own = rng.standard_normal((rows, columns)) * np.sqrt(1 - loadings**2)
    losses = sizes * (common + own) / np.sqrt(rng.chisquare(5, (rows, 1)) / 5)
    seconds = []
    for _ in range(3):
        start = time.process_time()
        capital, edge = cp.Variable((1, columns)), cp.Variable()
        uncovered = cp.sum(cp.pos(losses - np.ones((rows, 1)) @ capital), axis=1)
        shortfall = edge + cp.sum(cp.pos(uncovered - edge)) / (0.1 * rows)
        cp.Problem(cp.Minimize(cp.sum(capital)), [shortfall <= 5]).solve(solver="CLARABEL")
        seconds.append(time.process_time() - start)
    return float(np.median(seconds))


def main(data, widest):
    unit = yardstick()
    print(f"One yardstick is {unit:.2f} s of CPU")

    def run(title, measure, losses):
        start = time.process_time()
        result = sr.attribution.attribute(measure, losses, "nucleolus")
        seconds = time.process_time() - start
        print(f"{title:28}{seconds:6.1f} s {seconds / unit:6.1f} yardsticks  {result.method}")
        return seconds / unit

    firms = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col=0)
    taken = run(f"16 US firms (target {TARGET})", TAIL, firms.iloc[:, :16])
    run("19 US firms", TAIL, firms)
    run(
        "19 US firms, cover-2",
        sr.FirstAggregate(sr.aggregation.LargestLosses(2, 1000), TAIL),
        firms,
    )
    if widest:
        members = member_losses(data / "clearing_house", 10_000).losses
        run("25 clearing members", TAIL, members[members.std().nlargest(25).index])
    return taken <= TARGET


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--widest", action="store_true", help="also time 25 players")
    arguments = parser.parse_args()
    sys.exit(not main(arguments.data, arguments.widest))
