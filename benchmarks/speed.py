"""Time the models that a formula splits, side by side in one run.

    python -m benchmarks.speed DATA [CASE ...]

DATA holds the public folders msra_gaussian and clearing_house. The cases are plain, constrained,
gaussian, groups, clearing, tails, growth, memory and small; partitions, which writes 8 GB to a
temporary folder, runs only by name. All tables but the four banks are synthetic.
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import sysrisk_cvx as sr
from benchmarks.models import timed
from examples import default_fund
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk

TAIL = risk.ExpectedShortfall(0.975)
POOL = allocation.ScenarioDependent(lower=0)
C4 = sr.FirstInject(agg.Quadratic(1), risk.Expectation() <= 1)
GROUPS = sr.FirstInject(
    agg.Shortfall(), TAIL <= 10, allocation.Grouped(np.array_split(np.arange(30), 4), lower=0)
)


def one_factor(rows: int, columns: int) -> sr.Scenarios:
    rng = np.random.default_rng(0)
    own = rng.standard_normal((rows, columns)) * rng.uniform(0.4, 1.2, columns)
    return sr.Scenarios(own + rng.standard_normal((rows, 1)) * rng.uniform(0.3, 0.9, columns))


def plain_program(x: np.ndarray, loss: str, bound: float, tail: bool, pooled: bool) -> float:
    """Solve the model as one would write it in cvxpy: vectorised, with no needless variable."""
    rows, columns = x.shape
    if pooled:
        y, capital = cp.Variable(x.shape, nonneg=True), cp.Variable()
        constraints = [cp.sum(y, axis=1) == capital]
    else:
        m = cp.Variable((1, columns))
        y, capital, constraints = np.ones((rows, 1)) @ m, cp.sum(m), []
    if loss == "quadratic":
        total = cp.sum(x - y) + cp.sum_squares(cp.sum(cp.pos(x - y), axis=1)) / 2
        rated = total / rows
    else:
        system = cp.sum((cp.exp if loss == "exponential" else cp.pos)(x - y), axis=1)
        edge = cp.Variable()
        rated = edge + cp.mean(cp.pos(system - edge)) / 0.025 if tail else cp.mean(system)
    problem = cp.Problem(cp.Minimize(capital), [*constraints, rated <= bound])
    try:
        return problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return np.nan


def plain(data: Path) -> None:
    scenarios = one_factor(10_000, 10)
    blocks = {"quadratic": agg.Quadratic(1), "exponential": agg.Exponential(1)}
    for loss, bound, tail, pooled in [
        ("quadratic", 1, False, False),
        ("exponential", 5, False, False),
        ("shortfall", 1, False, False),
        ("shortfall", 5, True, False),
        ("exponential", 5, False, True),
        ("shortfall", 1, False, True),
    ]:
        condition = (TAIL if tail else risk.Expectation()) <= bound
        allowed = POOL if pooled else allocation.Deterministic()
        measure = sr.FirstInject(blocks.get(loss, agg.Shortfall()), condition, allowed)
        ours, result = timed(lambda measure=measure: measure.solve(scenarios), 5)
        model = scenarios.to_numpy()[0], loss, bound, tail, pooled
        theirs, value = timed(lambda model=model: plain_program(*model), 1)
        print(
            f"{loss}, {condition!r}, {'one pool' if pooled else 'deterministic'}: {ours:.3f} s "
            f"against {theirs:.1f} s, {theirs / ours:.0f} times faster; risks differ by "
            f"{abs(result.risk / value - 1):.0e}, gap {result.certificate.gap:.0e}"
        )


def constrained(data: Path) -> None:
    """Every scenario counts, and a constraint keeps them in one program."""
    x = one_factor(4_000, 10).to_numpy()[0]

    def limit(y):
        return [cp.mean(y[:, 0]) <= 0.3]

    def by_hand() -> float:
        y, capital = cp.Variable(x.shape, nonneg=True), cp.Variable()
        accepted = cp.sum(cp.exp(x - y)) / len(x) <= 5
        limits = [cp.sum(y, axis=1) == capital, accepted, *limit(y)]
        return cp.Problem(cp.Minimize(capital), limits).solve(cp.CLARABEL)

    allowed = allocation.ScenarioDependent(lower=0, constraints=limit)
    measure = sr.FirstInject(agg.Exponential(1), risk.Expectation() <= 5, allowed)
    (ours, result), (theirs, value) = timed(lambda: measure.solve(x), 1), timed(by_hand, 1)
    print(
        f"exponential, a pool with a limit on a mean, 4,000 × 10: {ours:.1f} s against "
        f"{theirs:.1f} s, {ours / theirs:.1f} times as long; risks differ by "
        f"{abs(result.risk / value - 1):.0e}"
    )


def partitions(data: Path) -> None:
    measure = sr.FirstInject(agg.Shortfall(), TAIL <= 30, allocation.Deterministic(lower=0))
    rng = np.random.default_rng(0)
    own, common = rng.uniform(0.4, 1.2, 100), rng.uniform(0.3, 0.9, 100)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(50):
            x = own * rng.standard_normal((200_000, 100)) + common * rng.standard_normal(
                (200_000, 1)
            )
            frame = pd.DataFrame(x).add_prefix("firm ")
            path = Path(folder, f"{part:02}.parquet")
            frame.to_parquet(path, index=False, compression=None, use_dictionary=False)
        opening, scenarios = timed(lambda: sr.PartitionedScenarios(folder), 1)
        stats = measure.solve(scenarios).stats
    print(
        f"10 million × 100 in 50 Parquet files: {opening:.0f} s to open, and {stats.seconds:.0f} s "
        f"to solve in {stats.passes} passes"
    )


def msra(data: Path, rows: int) -> sr.Scenarios:
    covariance = np.loadtxt(data / "msra_gaussian" / "cov30.csv", delimiter=",")
    return sr.distributions.gaussian(covariance, size=rows, seed=0)


def gaussian(data: Path) -> None:
    scenarios = msra(data, 2_000_000)
    one_sum = timed(scenarios.to_numpy()[0].sum, 9)[0]
    seconds, result = timed(lambda: C4.solve(scenarios))
    print(
        f"2 million × 30, C4: {seconds:.2f} s, {seconds / one_sum:.0f} times one sum of "
        f"{one_sum:.3f} s; risk {result.risk:.4f}, gap {result.certificate.gap:.0e}"
    )


def groups(data: Path) -> None:
    scenarios = one_factor(1_000_000, 30)
    seconds, result = timed(lambda: GROUPS.solve(scenarios))
    print(f"1 million × 30, four groups: {seconds:.2f} s, gap {result.certificate.gap:.0e}")


def clearing(data: Path) -> None:
    scenarios = default_fund.member_losses(data / "clearing_house", 100_000)
    seconds, result = timed(lambda: default_fund.MEASURE.solve(scenarios))
    # Independently: all members stand at one rank of their own losses, or between two.
    ranked = np.sort(scenarios.to_numpy()[0], axis=0)

    def excess(rank: int) -> float:
        residual = ranked - np.maximum(ranked[rank], 0)
        return np.maximum(residual, residual / 2).sum() / len(ranked)

    low, high = 0, len(ranked) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    found, least, most = result.allocation.to_numpy(), *np.maximum(ranked[[low, high]], 0)
    print(
        f"clearing house, 100,000 × 74: {seconds:.2f} s; fund {result.risk:.4g}, "
        f"{result.risk / 9.399e7 - 1:+.1%} from the authors'; members from {found.min():.0e} to "
        f"{found.max():.0e}, outside their optimal ranges by at most "
        f"{np.max(np.abs(found - np.clip(found, least, most)) / most):.0e} of their own size"
    )


def tails(data: Path) -> None:
    rated, allowed = risk.ExpectedShortfall(0.99), allocation.Deterministic(lower=0)
    measure = sr.FirstInject(agg.GainLoss(), rated <= 0, allowed)
    for rows in (10_000, 100_000):
        scenarios = default_fund.member_losses(data / "clearing_house", rows)
        seconds, result = timed(lambda s=scenarios: measure.solve(s))
        gap = result.certificate.gap
        print(f"clearing house, expected shortfall, {rows:,} × 74: {seconds:.2f} s, gap {gap:.0e}")


def growth(data: Path) -> None:
    for name, measure in {"C4": C4, "four groups": GROUPS}.items():
        tables = (one_factor(rows, 30) for rows in (200_000, 2_000_000))
        short, long = (timed(lambda t=t, m=measure: m.solve(t))[0] for t in tables)
        print(
            f"{name}, 200,000 to 2 million rows: {short:.2f} to {long:.2f} s, {long / short:.1f}×"
        )


def memory(data: Path) -> None:
    scenarios = one_factor(2_000_000, 30)
    table = scenarios.to_numpy()[0].nbytes / 1e6
    for name, measure in {"C4": C4, "four groups": GROUPS}.items():
        tracemalloc.start()
        measure.solve(scenarios)
        peak = table + tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            f"{name}: peak {peak:.0f} MB with a table of {table:.0f}; limit {1.5 * table + 300:.0f}"
        )


def small(data: Path) -> None:
    table = pd.read_csv(Path(__file__).parents[1] / "problems" / "four_banks.csv", index_col=0)
    scenarios = sr.Scenarios(table.drop(columns="probability"), table["probability"])
    for name, pools in {
        "deterministic": [],
        "two pools": ["AC", "BD"],
        "one pool": ["ABCD"],
    }.items():
        allowed = allocation.Grouped([list(pool) for pool in pools])
        measure = sr.FirstInject(agg.Exponential(0.3), risk.Expectation() <= 50, allowed)
        print(
            f"four banks, {name}: {1e3 * timed(lambda m=measure: m.solve(scenarios), 21)[0]:.0f} ms"
        )


if __name__ == "__main__":
    usual = plain, constrained, gaussian, groups, clearing, tails, growth, memory, small
    cases = {case.__name__: case for case in (*usual, partitions)}
    for case in [cases[name] for name in sys.argv[2:]] or usual:
        case(Path(sys.argv[1]))
