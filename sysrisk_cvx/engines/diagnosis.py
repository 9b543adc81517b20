"""Why a model has no solution, in the user's terms."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.cones import StandardForm, clarabel_solve, polish
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.errors import InfeasibleError, NumericalError, UnboundedError

_FLAT = 1e-5  # the least relative change of slopes that a solver tells from none


class FlatError(NumericalError):
    """The aggregation is too flat for these losses, which no further attempt can change."""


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


def require_curvature(model: InjectModel, origin: Array, unit: float) -> None:
    """Refuse a curved Λ that is so flat on these losses that its optimum would pass for a tie."""
    if len(model.layout.groups) == 1 and model.symmetric(model.layout.groups[0]):
        return
    for condition in model.conditions:
        aggregation = condition.aggregation
        if aggregation.piecewise_linear or aggregation.growth_rate:  # a rate sets the unit itself
            continue
        # From the mean residual loss, one institution at a time gains or loses a few units.
        centre, moves = model.mean_losses - origin, 3 * unit * np.eye(len(origin))
        low, high = aggregation.subgradient(centre - moves), aggregation.subgradient(centre + moves)
        if 0 < np.abs(high - low).max() < _FLAT * np.abs(high).max():
            raise FlatError(
                f"The aggregation is almost linear for losses of the size {unit:.1g}, so the "
                "allocation cannot be resolved. It has no unit parameter: give the losses in a "
                "unit in which they are near 1."
            )


def recedes(
    excess: Callable[[Array], float], origin: Array, move: Array, upper: Array, unit: float
) -> bool:
    """Return whether amounts stay as acceptable as at the `origin`, however far they `move`.

    A little more capital, where no cap forbids it, makes up for the error of the direction.
    """
    direction = move / np.abs(move).max()
    direction = np.where(np.abs(direction) > 1e-6, direction, 0) + 1e-4 * np.isinf(upper)
    return excess(np.minimum(origin + 1e15 * unit * direction, upper)) <= max(excess(origin), 0)


def conflict(
    problem: cp.Problem,
    limits: dict[str, cp.Constraint],
    scaled: list[cp.Variable],
    scales: dict[str, float],
) -> InfeasibleError | None:
    """Name limits that cannot hold together, none of them idle; None if all can hold.

    The acceptance bounds, which have `scales`, are raised by the least amount that admits a
    solution. A solver finds that amount more surely than it proves a narrow miss.
    """
    ids = {constraint.id for constraint in limits.values()}
    fixed = [constraint for constraint in problem.constraints if constraint.id not in ids]
    rise = cp.Variable()
    raised = limits | {name: limits[name].expr <= size * rise for name, size in scales.items()}

    def infeasible(names: list[str]) -> bool:
        trial = cp.Problem(cp.Minimize(rise), [rise >= -1, *fixed, *(raised[n] for n in names)])
        present = {variable.id for variable in trial.variables()}
        form = StandardForm(trial, [v for v in (rise, *scaled) if v.id in present])
        point = clarabel_solve(form.data)
        if point.status == "infeasible":
            return True
        least, doubt = form.dual_value(polish(form.data, point)[0])
        return least > 1e-8 + 10 * doubt

    return in_conflict(irreducible(list(limits), infeasible)) if infeasible(list(limits)) else None


def irreducible(names: list[str], infeasible: Callable[[list[str]], bool]) -> list[str]:
    """Drop each limit without which the others are still infeasible."""
    needed = names
    for name in names:
        if len(needed) > 1 and infeasible(rest := [other for other in needed if other != name]):
            needed = rest
    return needed


def in_conflict(needed: list[str]) -> InfeasibleError:
    """Return the error for limits that cannot hold together."""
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
