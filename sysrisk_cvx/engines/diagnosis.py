"""Why a model has no solution, in the user's terms."""

import cvxpy as cp
import numpy as np

from sysrisk_cvx import checks
from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.cones import StandardForm, clarabel_solve
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.errors import InfeasibleError, UnboundedError


def require_reachable(model: InjectModel) -> None:
    """Refuse a bound that the largest admissible injection does not meet.

    Without constraints of the user's own this decides feasibility, since Λ and ρ are monotone.
    """
    size = max(model.scan(lambda x, rows: max(x.max(), -x.min())))
    for condition in model.conditions:
        _require_reachable(condition, model.layout.upper, size)


def _require_reachable(model: Model, upper: Array, size: float) -> None:
    aggregation, plenty = model.aggregation, 1e30 * max(size, abs(model.bound), 1)
    subject = f"The {model.name} bound {model.bound:g}"

    def least(caps: Array) -> float:
        most = np.minimum(caps, plenty)
        if np.isinf(caps).all():  # then all rows are alike
            return model.rate(np.full(len(model.p), aggregation.value(-most[None, :])[0]))
        return model.rate(np.concatenate(model.scan(lambda x, rows: aggregation.value(x - most))))

    def misses(value: float, caps: Array) -> bool:
        # A strictly increasing Λ only approaches its limit for ever larger injections.
        if aggregation.strictly_increasing and np.isinf(caps).all():
            return value >= model.bound - 1e-15 * abs(model.bound)
        return value > model.bound + 1e-12 * max(abs(model.bound), min(abs(value), size))

    if not misses(capped := least(upper), upper):
        return
    unlimited = np.full(len(upper), np.inf)
    if misses(free := least(unlimited), unlimited):
        raise InfeasibleError(
            f"{subject} cannot be met: no injection, however large, "
            f"brings the risk of the system loss below {free:g}. Raise the bound."
        )
    matter = [
        label
        for i, label in enumerate(model.scenarios.institutions)
        if np.isfinite(upper[i])
        and least(np.where(np.arange(len(upper)) == i, np.inf, upper)) < capped
    ] or model.scenarios.institutions[np.isfinite(upper)]
    raise InfeasibleError(
        f"{subject} conflicts with the caps (upper) on "
        f"{checks.listing(matter)}: with every injection at its cap, the risk of the system loss "
        f"is still {capped:.8g}. Raise the bound to that, or raise the caps."
    )


def conflict(
    problem: cp.Problem, limits: dict[str, cp.Constraint], scaled: list[cp.Variable]
) -> InfeasibleError | None:
    """Name limits that cannot hold together, none of them idle; None if all can hold."""
    ids = {constraint.id for constraint in limits.values()}
    fixed = [constraint for constraint in problem.constraints if constraint.id not in ids]

    def infeasible(names: list[str]) -> bool:
        trial = cp.Problem(cp.Minimize(0), fixed + [limits[name] for name in names])
        present = {variable.id for variable in trial.variables()}
        form = StandardForm(trial, [variable for variable in scaled if variable.id in present])
        return clarabel_solve(form.data).status == "infeasible"

    needed = list(limits)
    if not infeasible(needed):
        return None
    for name in limits:
        if len(needed) > 1 and infeasible(rest := [other for other in needed if other != name]):
            needed = rest
    words = {
        "acceptance": "the acceptance bound",
        "lower": "the floors (lower)",
        "upper": "the caps (upper)",
    }
    named = " and ".join(words.get(name, name) for name in needed)
    return InfeasibleError(f"No injection of this allocation set meets {named}. Relax one of them.")


def unbounded(model: InjectModel, direction: Array) -> UnboundedError:
    """Explain a direction of the budgets in which the cost falls for ever."""
    names, moves = model.layout.names, np.abs(direction) > 1e-4 * np.abs(direction).max()
    falling, rising = names[moves & (direction < 0)], names[moves & (direction > 0)]
    actions = [f"taken from {checks.listing(falling)}"] * bool(len(falling))
    actions += [f"given to {checks.listing(rising)}"] * bool(len(rising))
    return UnboundedError(
        f"The risk is unbounded below: capital can be {' and '.join(actions)} without end, at an "
        "ever lower cost, and the system stays acceptable. The aggregation lets gains offset "
        "losses at unequal rates, or ignores an institution. Set a floor with lower=, or "
        "choose an aggregation that discounts gains."
    )
