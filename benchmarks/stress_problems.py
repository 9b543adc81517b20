"""The seeded problems of the stress run.

Whether one has a solution is known from how it is made. Its limits admit a `witness` injection, and
its bounds are what that injection achieves. Where the witness is also the most that may be given,
a bound a little below is infeasible, and one a little above is nearly so.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import sysrisk_cvx as sr
from benchmarks import stress_blocks as blocks


class Condition(NamedTuple):
    """The condition ``value(residual losses) <= bound``, and the name of its shadow price."""

    name: str
    value: Callable
    bound: float


@dataclass
class Problem:
    """A measure with its scenarios, and all that a judge needs in plain arrays."""

    traits: list[str]
    expected: str
    measure: sr.FirstInject
    x: np.ndarray
    p: np.ndarray
    conditions: list[Condition]
    groups: np.ndarray  # the budget of each institution
    states: np.ndarray  # the split of each scenario
    lower: np.ndarray
    upper: np.ndarray
    constraints: Any
    cost: Callable  # of the budgets: the cost and its gradient

    def solve(self, method="auto", shock=0):
        """Return the result, for losses that are higher by `shock`."""
        return self.measure.solve(sr.Scenarios(self.x + shock, self.p), method)


def problem(seed):
    """Return the problem of this seed."""
    rng, traits = np.random.default_rng(seed), []

    def has(trait, chance):
        traits.extend([trait] * bool(drawn := rng.random() < chance))
        return drawn

    name, rated = rng.choice(blocks.AGGREGATIONS), rng.choice(blocks.RISKS)
    kind = rng.choice(["deterministic", "deterministic", "grouped", "pool", "states"])
    unbounded = rng.random() < 0.01
    tight = not unbounded and has("nearly infeasible", 0.2)
    constrained = not unbounded and has("constraints", 0.15)
    several = not unbounded and has("several conditions", 0.15)
    name = "sum-weighted" if unbounded else name
    # Tables stay short where every scenario needs cvxpy: in one conic program, or in `Custom`.
    no_formula = name in ("contagion", "custom", "combination")
    conic = kind in ("grouped", "pool") and (constrained or several or no_formula)
    most = 20 if conic and rated == "distortion" else 100 if conic or name == "custom" else 3000
    x, p, sizes = _table(rng, has, name, most)
    rows, n = x.shape

    groups = {"deterministic": np.arange(n), "grouped": np.arange(n) // 2}.get(
        kind, np.zeros(n, int)
    )
    states = np.arange(rows) % {"deterministic": 1, "states": 3}.get(kind, rows)
    witness = p @ x + rng.uniform(-0.3, 1.5, n) * sizes
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    priced = not unbounded and has("cost", 0.2)
    # Without floors, unequal prices can pay for moving capital without end.
    if not unbounded and (has("floors", 0.35) or priced):
        lower = np.minimum(witness, rng.choice([0, 0, -1, 0.5], n) * sizes)
    if not unbounded and has("caps", 0.2):
        upper = np.where(rng.random(n) < 0.5, witness + rng.uniform(0, 1, n) * sizes, np.inf)
    constraints, margin = None, 0.0
    if tight:
        margin = rng.choice([1, 1, 1, -1]) * 10 ** rng.uniform(-8, -2)
        margin = margin if margin > 0 else min(margin, -1e-5)
        if constrained:
            constraints = lambda y: [y[..., i] <= witness[i] for i in range(n)]  # noqa: E731
        else:
            upper = witness
    elif constrained:
        constraints = _constraints(rng, kind, witness, sizes, p)

    pairs = [(name, rated)] + [("shortfall", rng.choice(["worst", "shortfall"]))] * several
    parts, conditions = zip(
        *(
            _condition(
                rng, f"acceptance[{k}]", *pair, x, p, sizes, witness, margin if k == 0 else 0.01
            )
            for k, pair in enumerate(pairs)
        ),
        strict=True,
    )
    given_cost, cost = _cost(rng, groups.max() + 1, sizes.max(), priced)
    options = {"lower": lower, "upper": upper, "constraints": constraints, "cost": given_cost}
    allocation = {
        "deterministic": lambda: sr.allocation.Deterministic(**options),
        "grouped": lambda: sr.allocation.Grouped(
            [np.flatnonzero(groups == g).tolist() for g in np.unique(groups)], **options
        ),
        "pool": lambda: sr.allocation.ScenarioDependent(**options),
        "states": lambda: sr.allocation.StateContingent(states, **options),
    }[kind]()
    first = conditions[0]
    infeasible = tight and first.value(x - witness) > first.bound
    return Problem(
        [f"{rows} × {n}", str(name), str(rated), str(kind), *traits],
        "unbounded" if unbounded else "infeasible" if infeasible else "feasible",
        sr.FirstInject(None, list(parts), allocation),
        *(x, p, list(conditions), groups, states, lower, upper, constraints, cost),
    )


def _table(rng, has, name, most):
    """Return synthetic losses, their probabilities, and the size of each institution."""
    rows, n = int(3 * (most / 3) ** rng.random()), rng.integers(2, 7)
    x = 0.6 * rng.normal(size=(rows, 1)) + 0.8 * rng.normal(size=(rows, n))
    if has("heavy tails", 0.4):
        freedom = rng.choice([1.5, 2, 3])
        x /= np.sqrt(rng.chisquare(freedom, (rows, 1)) / freedom)
    p = rng.dirichlet(np.full(rows, 2.0)) if rng.random() < 0.5 else np.ones(rows)
    if has("ties", 0.3):
        x, p = np.round(2 * x) / 2, np.ones(rows)
        x[:, -1] = x[:, rng.choice([0, -1])]
    if has("rare scenarios", 0.3):
        rare = np.argsort(-x.sum(axis=1)) if rng.random() < 0.5 else rng.permutation(rows)
        rare = rare[: 1 + rows // 10]
        p[rare] = 0
        p /= p.sum()
        p[rare] = 10 ** np.append(-9, rng.uniform(-9, -5, len(rare) - 1))
    sizes = rng.uniform(0.5, 1, n) if rng.random() < 0.5 else np.ones(n)
    if has("sizes 1e6 apart", 0.25):
        sizes = rng.permutation(10 ** np.append([0, -6], rng.uniform(-6, 0, n - 2)))
    if name == "coupled":  # its rate is fixed, so the losses keep its exponents below 20
        sizes *= min(1, 10 / max(np.abs(x).max(), 1))
    elif name not in blocks.UNIT_BOUND and name != "critical":
        sizes *= 10.0 ** rng.integers(-3, 10)
    return x * sizes, p / p.sum(), sizes


def _condition(rng, label, name, rated, x, p, sizes, witness, margin):
    """Return a condition that the witness meets with `margin` times its spread to spare."""
    aggregation = blocks.aggregation(name, rng, x, sizes)
    system, worse = (aggregation.formula(x - witness + shift) for shift in (0, 2 * sizes))
    spread = np.median(worse - system) or sizes.max()
    risk = blocks.risk_measure(rated, rng, p, spread)

    def value(residual):
        system = aggregation.formula(residual)
        # A stress test ignores the other scenarios, whether or not their system loss overflows.
        return risk.formula(system) if rated == "stress" or np.isfinite(system).all() else np.inf

    # A bound that is exactly the least value of a flat Λ would hang on the last digit.
    reached = value(x - witness)
    bound = reached + (margin or 1e-3) * max(value(x - witness + sizes) - reached, 1e-2 * spread)
    return sr.acceptance.On(aggregation.block, risk.block <= bound), Condition(label, value, bound)


def _constraints(rng, kind, witness, sizes, p):
    """Return a user's constraints, which the witness meets."""
    mix, room = rng.uniform(0, 1, len(sizes)), rng.uniform(0, 0.5)
    pair = np.eye(len(sizes))[0] / sizes[0] - np.eye(len(sizes))[1] / sizes[1]

    def joint_cap(y):
        return [y @ mix <= mix @ (witness + room * sizes)]

    def in_step(y):
        return [y @ pair == pair @ witness]

    def near(y):
        return [cp.norm(y - witness) <= (0.1 + room) * sizes.max()]

    def on_average(y):
        return [p @ y[:, 0] <= witness[0] + room * sizes[0]]

    return rng.choice([joint_cap, in_step, near if kind == "deterministic" else on_average])


def _cost(rng, count, size, priced):
    """Return the cost as a user gives it, and a function for its value and gradient."""
    prices = rng.uniform(0.5, 2, count) if priced else np.ones(count)
    if not priced or rng.random() < 0.5:
        return prices if priced else None, lambda d: (prices @ d, prices)
    bend = 0.05 / size
    return (
        lambda d: prices @ d + 0.05 * size * cp.sum_squares(cp.pos(d / size)),
        lambda d: (
            prices @ d + bend * np.sum(blocks.plus(d) ** 2),
            prices + 2 * bend * blocks.plus(d),
        ),
    )
