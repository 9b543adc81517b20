"""Check the marginals and the bootstrap against known answers, and time the allocation range.

    python -m benchmarks.analysis [marginals] [coverage] [range]

All scenarios are synthetic and Gaussian.
"""

import argparse
import time

import numpy as np
from scipy import stats

import sysrisk_cvx as sr
from sysrisk_cvx.aggregation import Quadratic, Shortfall, Sum
from sysrisk_cvx.risk import Expectation, ExpectedShortfall

#: Armenti et al. (2016, section 4.1) under the shock (X_1, 0): α, the covariance, and the exact
#: R(X; Y), RA_1(X; Y) and RA_2(X; Y).
MARGINALS = [
    (0.0, [[1, 0.5], [0.5, 1]], [0.38131542, 0.536181518, -0.154866099]),
    (1.0, [[1, 0.5], [0.5, 1]], [0.481029143, 0.375595047, 0.105434096]),
    (0.5, [[1, 0.45], [0.45, 2.25]], [0.433249102, 0.480141578, -0.0468924755]),
    (1.0, [[1, -0.5], [-0.5, 1]], [0.384681193, 0.437884695, -0.0532035011]),
]
COVARIANCE = np.array([[1.0, 0.9], [0.9, 4.0]])


def draw(covariance, size, seed):
    return np.random.default_rng(seed).multivariate_normal([0] * len(covariance), covariance, size)


def marginals(seeds=3):
    print(f"Marginals on 1,000,000 scenarios, worst of {seeds} seeds (target: within 0.01)")
    for alpha, covariance, exact in MARGINALS:
        measure, errors, cpu = (
            sr.FirstInject(Quadratic(alpha), Expectation() <= 1),
            [],
            time.process_time(),
        )
        for seed in range(seeds):
            x = draw(covariance, 1_000_000, seed)
            found = sr.analysis.sensitivity(measure, x, x * [1, 0])
            errors.append(np.abs(np.append(found.risk, found.allocation) - exact))
        errors, cpu = np.max(errors, axis=0), (time.process_time() - cpu) / seeds
        print(
            f"  α = {alpha:<4}covariance {covariance[0][1]:<6}risk off by {errors[0]:.4f}, "
            f"allocation by {errors[1:].max():.4f}, step {found.step:.2g}, {cpu:.1f} s of CPU",
            flush=True,
        )


def known_cases():
    """Return measures by name, each with its exact allocation for the law N(0, COVARIANCE)."""
    tail = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    return {
        "first-aggregate": (
            sr.FirstAggregate(Sum(), ExpectedShortfall(0.9)),
            tail * COVARIANCE.sum(axis=1) / np.sqrt(COVARIANCE.sum()),
        ),
        "first-inject": (
            sr.FirstInject(Shortfall(), Expectation() <= 0.5),
            sr.distributions.gaussian_shortfall(COVARIANCE, 0.5).allocation.to_numpy(),
        ),
    }


def covered(measure, exact, size, samples, resamples, level=0.95):
    """Return the share of samples whose intervals hold the exact risk, and each allocation."""
    truth, hits = np.append(exact.sum(), exact), []
    for seed in range(samples):
        found = sr.analysis.bootstrap(
            measure, draw(COVARIANCE, size, seed), resamples=resamples, level=level, seed=seed
        )
        low, high = (np.append(found.risk[end], found.allocation[end]) for end in ("low", "high"))
        hits.append((low <= truth) & (truth <= high))
    return np.mean(hits, axis=0)


def coverage(samples=400, resamples=39):
    noise = np.sqrt(0.95 * 0.05 / samples)
    print(f"Coverage of 95% intervals in {samples} samples (± {noise:.1%}): risk, allocations")
    for name, (measure, exact) in known_cases().items():
        for size in (250, 2_000):
            shares = covered(measure, exact, size, samples, resamples)
            print(f"  {name:16}{size:6,} scenarios ", *(f"{s:.1%}" for s in shares), flush=True)


def ranges():
    print("Allocation range of deterministic capital, 100,000 × 30")
    x = draw(0.5 + 0.5 * np.eye(30), 100_000, 0)
    for measure in (
        sr.FirstInject(Shortfall(), Expectation() <= 0.3),
        sr.FirstInject(Shortfall(), ExpectedShortfall(0.975) <= 3),
        sr.FirstInject(Quadratic(1), Expectation() <= 1),
    ):
        cpu = time.process_time()
        table = sr.analysis.allocation_range(measure, x)
        print(
            f"  {measure.aggregation!r}, {measure.acceptance!r}: widest "
            f"{(table.high - table.low).max():.1e}, {time.process_time() - cpu:.1f} s of CPU",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"marginals": marginals, "coverage": coverage, "range": ranges}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    for part in parser.parse_args().parts or parts:
        parts.get(part, lambda: parser.error(f"choose from {', '.join(parts)}"))()
