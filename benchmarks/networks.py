"""Time the clearing of 100,000 synthetic scenarios of 30 banks, and the capital before contagion.

Run it from the repository root as `python -m benchmarks.networks [SCENARIOS]`.
"""

import sys
import time

import numpy as np

import sysrisk_cvx as sr
from tests.networks.references import fixed_point_payments, outside_loss

BANKS = 30


def timed(function, *arguments):
    cpu, wall = time.process_time(), time.perf_counter()
    result = function(*arguments)
    return result, f"{time.perf_counter() - wall:6.2f} s ({time.process_time() - cpu:5.2f} s CPU)"


def main(size):
    rng = np.random.default_rng(0)
    debts = rng.exponential(size=(BANKS, BANKS)) * (1 - np.eye(BANKS))
    outside = debts.sum(axis=1) * rng.uniform(0.5, 2, BANKS)
    assets = np.maximum(outside + debts.sum(axis=1) - debts.sum(axis=0) + 1, 10)
    shares = sr.networks.relative_liabilities(debts, outside)
    x = 0.6 * rng.normal(size=(size, 1)) + 0.8 * rng.normal(size=(size, BANKS))
    scenarios = sr.Scenarios(x)
    networks = {
        "EisenbergNoe": sr.aggregation.EisenbergNoe(debts, assets, outside),
        "Contagion": sr.aggregation.Contagion(shares),
        "Contagion, bail-outs at 1.3": sr.aggregation.Contagion(shares, 1.3),
    }

    exact = networks["EisenbergNoe"](scenarios)
    plain = outside_loss(fixed_point_payments(x, debts, assets, outside), debts, outside)
    print(f"Largest difference from a plain fixed point: {np.abs(exact - plain).max():.1e}\n")

    print("One pass: values and slopes")
    for name, network in networks.items():
        block = network.bind(scenarios.institutions)
        for margin in (2, 1, 0):
            (_, slopes), seconds = timed(block.evaluate, x + block.buffers - margin)
            print(f"  {name:30}{(slopes > 0).sum() / size:5.1f} defaults a scenario {seconds}")

    print("\nDeterministic capital")
    for name, network in networks.items():
        for acceptance in (sr.risk.ExpectedShortfall(0.975) <= 5, sr.risk.Expectation() <= 1):
            result, seconds = timed(sr.FirstInject(network, acceptance).solve, scenarios)
            print(
                f"  {name:30}{acceptance!r:40}{seconds}  risk {result.risk:9.5f}"
                f"  gap {result.certificate.gap:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
