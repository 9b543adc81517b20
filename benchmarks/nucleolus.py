"""Time the nucleolus, in seconds and in yardsticks.

    python -m benchmarks.nucleolus DATA [--widest]

DATA holds us_financials/ and clearing_house/. A yardstick is a fixed plain cvxpy solve, timed in
the same run, so that the target holds on any machine.
"""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

import sysrisk_cvx as sr
from benchmarks.models import yardstick
from examples.default_fund import member_losses

TARGET = 20  # yardsticks, for 16 US firms
TAIL = sr.risk.ExpectedShortfall(0.975)


def main(data, widest):
    unit = yardstick()
    print(f"One yardstick is {unit:.2f} s")

    def run(title, measure, losses):
        start = time.perf_counter()
        result = sr.attribution.attribute(measure, losses, "nucleolus")
        seconds = time.perf_counter() - start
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
