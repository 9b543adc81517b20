"""Time the rearrangement algorithm beside the package `rearrangement-algorithm`.

Both find the best and the worst VaR at 0.999 of 56 Pareto margins on 10,000 points, from the same
quantile functions. Install the peer with `pip install rearrangement-algorithm`. It is under the
GPL and is no dependency of sysrisk_cvx.
"""

import statistics
import time

import numpy as np
import rearrangement_algorithm as peer
from scipy import stats

from sysrisk_cvx.dependence import var_bounds

MARGINS, POINTS, LEVEL, REPEATS = 56, 10_000, 0.999, 3
CASES = {
    "equal, θ = 2": [2.0] * MARGINS,
    "equal, θ = 0.8": [0.8] * MARGINS,
    "unequal, θ from 1.5 to 4": np.linspace(1.5, 4, MARGINS),
}


def ours(laws, seed):
    result = var_bounds(laws, LEVEL, method="rearrangement", points=POINTS, seed=seed)
    return *result.best, *result.worst


def theirs(laws, seed):
    np.random.seed(seed)  # noqa: NPY002 (the peer draws from the global generator)
    ends = []
    for side in ("lower", "upper"):
        (low, _), (high, _) = peer.bounds_VaR(LEVEL, [law.ppf for law in laws], POINTS, method=side)
        ends += [low, high]
    return ends


def measure(name, function, laws):
    seconds = []
    for seed in range(REPEATS):
        start = time.process_time()
        ends = function(laws, seed)
        seconds.append(time.process_time() - start)
    median = statistics.median(seconds)
    text = "best {:.8g} to {:.8g}, worst {:.8g} to {:.8g}".format(*ends)
    print(f"  {name:12}{median:7.2f} s  {text}", flush=True)
    return median


def main():
    for title, thetas in CASES.items():
        laws = [stats.lomax(theta) for theta in thetas]
        print(title)
        if len(set(thetas)) == 1:
            exact = var_bounds(laws, LEVEL, method="closed-form")
            print(f"  {'closed form':23}best {exact.best.low:.8g}, worst {exact.worst.low:.8g}")
        own, other = measure("sysrisk_cvx", ours, laws), measure("peer", theirs, laws)
        print(f"  {other / own:.1f} times as fast")


if __name__ == "__main__":
    main()
