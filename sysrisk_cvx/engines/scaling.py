"""The origin and the units in which a model is solved, taken from a rough solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.aggregation import Aggregation
from sysrisk_cvx.block import rows_of
from sysrisk_cvx.engines.model import InjectModel, Model
from sysrisk_cvx.errors import NumericalError


@dataclass(frozen=True)
class Frame:
    """Sizes that bring a model's numbers near 1.

    Attributes
    ----------
    origin
        A typical injection for each institution.
    unit
        The size of the losses around the origin.
    scales
        For each condition, how much ρ(Λ) moves with a unit of loss.
    row_scales
        For each condition, the size of the system loss in each scenario, at least its scale.
    """

    origin: Array
    unit: float
    scales: Array
    row_scales: tuple[Array, ...]


def frame_at(conditions: Sequence[Model], injections: Array) -> Frame:
    """Return the frame around these injections, one row a scenario or one for all."""
    x, p = conditions[0].x, conditions[0].p
    residual = x - injections
    unit = max(_size(x - p @ x, p), _size(residual, p), 1e-6 * _size(x, p))
    systems = [condition.aggregation.value(residual) for condition in conditions]
    for condition, system in zip(conditions, systems, strict=True):
        if not np.isfinite(system[condition.live]).all():
            raise overflow_error(condition.aggregation.caveat(residual[condition.live]))
        rate = condition.aggregation.growth_rate
        unit = max(unit, _size(residual, p * condition.density(system)), 1e-3 / rate if rate else 0)
    unit = unit or 1.0
    scales = np.array([_scale(condition, residual, unit) for condition in conditions])
    sizes = tuple(
        np.maximum(np.abs(np.where(p > 0, system, 0)), scale)
        for system, scale in zip(systems, scales, strict=True)
    )
    return Frame(p @ np.broadcast_to(injections, x.shape), unit, scales, sizes)


def _scale(condition: Model, residual: Array, unit: float) -> float:
    """Step out of a stretch that is flat, or too flat to reach the bound within a unit."""
    length, scale = lengths([condition.aggregation], unit), 0.0
    slack = max(condition.bound - condition.value(residual), 0)
    for step, enough in ((1e-6, slack), (1e-3, slack), (1.0, 0), (1e3, 0)):
        change = float(np.mean(condition.p @ condition.slopes(residual + step * length) * length))
        if not change < np.inf or (scale := change) > enough:
            break
    return scale or unit


def lengths(aggregations: Sequence[Aggregation], unit: float) -> Array:
    """Return the unit, or an institution's loss over which a Λ grows by the factor e, if less."""
    return 1 / reduce(np.maximum, (each.growth_rates for each in aggregations), np.array(1 / unit))


def in_own_units(z: cp.Variable, aggregations: Sequence[Aggregation], unit: float) -> cp.Expression:
    """Return losses in the `unit`, from a variable with a finer one where Λ grows far faster.

    A cone is scaled as a whole, so one steep exponent would shrink its other entries to nothing.
    """
    length = lengths(aggregations, unit)
    shares = np.minimum(1, 10 * length / length.max())
    return z if np.all(shares == 1) else cp.multiply(rows_of(shares, z.shape[0]), z)


def rough_budgets(model: InjectModel) -> Array:
    """Return budgets that are just acceptable, found along one line from mean to worst losses."""
    layout, p = model.layout, model.p
    totals = model.x @ layout.membership
    mean, worst = p @ totals, totals[model.live].max(axis=0)
    beyond = (_size(totals - mean, p) or _size(totals, p) or 1.0) * layout.sizes

    def budgets(t: float) -> Array:
        inside = np.clip(t, -1, 1)
        return np.clip(mean + inside * (worst - mean) + (t - inside) * beyond, *layout.budget_range)

    def excess(t: float) -> float:
        residual = model.x - model.nearest_splits(budgets(t))[model.states]
        over = max(condition.value(residual) - condition.bound for condition in model.conditions)
        # The root is the least acceptable t, also where the value stays at the bound beyond it.
        return float(np.arcsinh(min(over, 1e300))) or -1e-300

    direction = 1.0 if excess(0.0) > 0 else -1.0
    near, far = 0.0, direction
    while excess(far) * direction > 0:
        if abs(far) > 1e24 or np.array_equal(budgets(far), budgets(far * 16)):
            return budgets(direction)
        near, far = far, far * 16
    rate = max(condition.aggregation.growth_rate for condition in model.conditions)
    tolerance = min(1e-3, 0.1 / (rate * np.max(worst - mean + beyond))) if rate else 1e-3
    root = brentq(excess, near, far, xtol=tolerance, rtol=1e-12, maxiter=500)
    return budgets(root + 2 * tolerance)  # on the acceptable side, where Λ is surely finite


def rough_frame(model: InjectModel) -> Frame:
    """Return the frame around a rough solution."""
    return frame_at(model.conditions, model.nearest_splits(rough_budgets(model))[model.states])


def overflow_error(caveat: str | None = None) -> NumericalError:
    """Return the error for a system loss beyond the range of floating-point numbers."""
    return NumericalError(
        caveat
        or "The system loss overflows the range of floating-point numbers. "
        "Give the losses in a larger unit, or lower the aggregation's exponent."
    )


def _size(table: Array, weights: Array) -> float:
    """Return the weighted mean of the entries' sizes."""
    weights = np.abs(weights)
    return float(np.mean(weights @ np.abs(table)) / weights.sum()) if weights.any() else 0.0
