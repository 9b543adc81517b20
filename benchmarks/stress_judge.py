"""Errors of a result, measured without the package's blocks or its certificate.

Each is an amount of money divided by `size`. Together the first four are the conditions of
optimality: the injections are admissible and acceptable, the densities are slopes of the priced
conditions, and at these densities no other admissible injection pays better.
"""

import cvxpy as cp
import numpy as np

#: The largest error of a right answer.
TOLERANCES = {
    "limits": 1e-6,
    "acceptance": 1e-6,
    "slopes": 1e-6,
    "optimality": 1e-6,
    "accounts": 1e-6,
    "subgradient": 1e-6,
    "engines: risk": 1e-6,
}
#: Beyond this, two optimal answers have broken a tie differently.
TIES = {"engines: allocation": 1e-5, "engines: densities": 1e-5}


def size(problem, result):
    """Return the larger of the risk and the system's mean gross loss, before or after injection."""
    x, y = problem.x, result.injections.to_numpy()
    return max(abs(result.risk), *(problem.p @ np.abs(table).sum(axis=1) for table in (x, x - y)))


def errors(problem, result, rng):
    """Return the errors that need no further solve."""
    money = size(problem, result)
    found = {
        "limits": _limits(problem, result, money),
        "acceptance": _acceptance(problem, result, money),
        "slopes": _slopes(problem, result, money, rng),
        "optimality": _optimality(problem, result, money),
        "accounts": _accounts(problem, result),
    }
    return {name: float(error / money) for name, error in found.items()}


def subgradient_error(problem, result, shock, shocked):
    """Return how far R(X + shock) lies below R(X) + E[ξ · shock]."""
    tangent = result.risk + problem.p @ (result.densities.to_numpy() * shock).sum(axis=1)
    return {"subgradient": max(tangent - shocked.risk, 0) / size(problem, result)}


def differences(problem, result, other):
    """Return how far the two engines are apart."""
    money = size(problem, result)
    return {
        "engines: risk": abs(result.risk - other.risk) / money,
        "engines: allocation": (result.allocation - other.allocation).abs().max() / money,
        "engines: densities": np.max(problem.p @ np.abs(result.densities - other.densities)),
    }


def _limits(problem, result, money):
    y, budgets = result.injections.to_numpy(), result.budgets.to_numpy()
    first = np.unique(problem.states, return_index=True)[1]
    breaches = [
        np.max(problem.lower - y),
        np.max(y - problem.upper),
        np.abs(y @ _membership(problem) - budgets).max(),
        np.abs(y - y[first][problem.states]).max(),
    ]
    if problem.constraints:
        here, there = (_user_constraints(problem, cp.Constant(y[first] + d)) for d in (0, money))
        for constraint, moved in zip(here, there, strict=True):  # each in a unit of its own
            rate = np.abs(moved.expr.value - constraint.expr.value).max() / money
            breaches.append(np.max(constraint.violation()) / max(rate, 1 / max(money, 1)))
    return np.max(breaches)


def _acceptance(problem, result, money):
    """Return the capital that is still missing, or the price of a bound that is not met exactly."""
    residual, worst = problem.x - result.injections.to_numpy(), 0.0
    for name, value, bound in problem.conditions:
        steps = (t for t in money * np.geomspace(1e-14, 1, 15) if value(residual - t) <= bound)
        priced = abs(result.shadow_prices[name] * (value(residual) - bound))
        worst = np.max([worst, next(steps, np.inf), priced])
    return worst


def _slopes(problem, result, money, rng):
    """Probe that ξ is a subgradient of Σ_k λ_k ρ_k(Λ_k(·)) at the residual losses."""
    residual = problem.x - result.injections.to_numpy()
    mass, (rows, n) = problem.p[:, None] * result.densities.to_numpy(), residual.shape
    prices = [(-result.shadow_prices[c.name], c.value) for c in problem.conditions]

    def priced(table):
        return sum(price * value(table) for price, value in prices if price)

    heaviest = np.arange(rows)[:, None] == np.argmax(mass.sum(axis=1))
    directions = [np.ones(n), *np.eye(n), heaviest * rng.normal(size=n), rng.normal(size=(rows, n))]
    moves = [
        sign * step * money * d for d in directions for sign in (1, -1) for step in (1e-3, 0.1)
    ]
    here = priced(residual)
    return np.nanmax([0, *(here + np.sum(mass * m) - priced(residual + m) for m in moves)])


def _optimality(problem, result, money):
    """Return what the best admissible move of a tenth of `size` gains, if ξ values it."""
    first, member = np.unique(problem.states, return_index=True)[1], _membership(problem)
    y, xi, reach = result.injections.to_numpy()[first], result.densities.to_numpy(), money / 10
    down, up = (np.clip(room / reach, 0, 1) for room in (y - problem.lower, problem.upper - y))
    prices = problem.cost(result.budgets.to_numpy())[1]

    def by_state(table):
        return np.column_stack([np.bincount(problem.states, problem.p * c) for c in table.T])

    if problem.constraints is None:  # with ν as multipliers, each entry can be judged alone
        nu = result.budget_densities.to_numpy()
        gains = by_state(xi - (nu * prices) @ member.T)
        return reach * (
            np.maximum(gains * up, -gains * down).sum() + np.abs(problem.p @ nu - 1).sum()
        )
    move, spent = cp.Variable(y.shape), cp.Variable((1, member.shape[1]))
    own = _user_constraints(problem, y + reach * move)
    scaled = [_rescaled(constraint, move) for constraint in own]
    gain = cp.sum(cp.multiply(by_state(xi), move)) - cp.sum(spent @ prices)
    limits = [move >= -down, move <= up, move @ member == np.ones((len(y), 1)) @ spent]
    best = cp.Problem(cp.Maximize(gain), limits + scaled)
    # An interior point may breach a limit by 1e-9, which a price of 1e5 would turn into a gain.
    return reach * best.solve("HIGHS" if best.is_lp() else "CLARABEL")


def _rescaled(constraint, move):
    """Return a constraint in a unit near 1, loosened by its breach, which `_limits` judges."""
    move.value = np.random.default_rng(0).uniform(0.5, 1, move.shape)
    there, move.value = constraint.expr.value, np.zeros(move.shape)
    here = constraint.expr.value
    unit = np.abs(there - here).max()
    if isinstance(constraint, cp.constraints.Equality):
        return (constraint.expr - here) / unit == 0
    return (constraint.expr - np.maximum(here, 0)) / unit <= 0


def _accounts(problem, result):
    """Return the error in the risk, the allocation and the penalty, given the tables."""
    p, y, budgets = problem.p, result.injections.to_numpy(), result.budgets.to_numpy()
    nu = result.budget_densities.to_numpy()[:, problem.groups]
    exposure = p @ (result.densities.to_numpy() * problem.x).sum(axis=1)
    return np.max(
        [
            abs(result.risk - problem.cost(budgets)[0]),
            abs(result.allocation.sum() - budgets.sum()),
            np.abs(result.allocation.to_numpy() - p @ (nu * y)).max(),
            abs(exposure - result.penalty - result.risk),
        ]
    )


def _user_constraints(problem, splits):
    return problem.constraints(splits[0] if splits.shape[0] == 1 else splits[problem.states])


def _membership(problem):
    return np.eye(problem.groups.max() + 1)[problem.groups]
