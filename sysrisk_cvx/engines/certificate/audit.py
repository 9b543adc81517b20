"""The KKT conditions of an answer, recomputed in NumPy from its tables.

violation   the breach of the conditions, the limits and the budget equations
gap         |cost - (E[ξ X] - α)| + Σ_k |λ_k (ρ_k - bound_k)| + the error of the multipliers
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines import settings
from sysrisk_cvx.engines.certificate.lagrangian import breach
from sysrisk_cvx.engines.certificate.stationarity import Stationarity
from sysrisk_cvx.engines.model import Answer, InjectModel, price_level
from sysrisk_cvx.errors import NumericalError
from sysrisk_cvx.results.certificate import TOLERANCE, Certificate


class Audit(NamedTuple):
    """The figures that follow from an answer's tables, with their certificate."""

    risk: float
    allocation: Array
    exposure: float
    certificate: Certificate
    caveat: str | None


def audit(model: InjectModel, answer: Answer) -> Audit:
    """Recompute everything that can be from the answer's tables, and compare."""
    layout, p, budgets = model.layout, model.p, answer.budgets
    tables = answer.rows
    stationarity = Stationarity(model, answer)

    def measure(x: Array, rows: slice) -> tuple[Any, ...]:
        y, xi, nu = tables(x, rows)
        residual = x - y
        aggregations = [condition.aggregation.on(rows) for condition in model.conditions]
        systems = [aggregation.value(residual) for aggregation in aggregations]
        live = slice(None) if p[rows].all() else np.flatnonzero(p[rows])
        caveats = (each.on(live).caveat(residual[live]) for each in aggregations if p[rows].any())
        mean = p[rows] @ nu
        if layout.deterministic and np.all(y == y[0]):  # the common case, at a third of the cost
            y, shares = y[:1], y[0] * mean[layout.group_of]
        else:
            shares = p[rows] @ (nu[:, layout.group_of] * y)
        spent = np.abs(y @ layout.membership - budgets).max()
        outside = np.max([spent, np.max(layout.lower - y), np.max(y - layout.upper)])
        exposure = float(p[rows] @ np.einsum("si,si->s", xi, x))
        moments = stationarity.moments(residual, y, xi, rows)
        return systems, shares, mean, exposure, outside, moments, next(filter(None, caveats), None)

    blocks = model.scan(measure)
    systems, shares, means, exposures, breaches, moments, caveats = zip(*blocks, strict=True)
    totals = np.sum(means, axis=0)
    allocation, exposure = np.sum(shares, axis=0), float(np.sum(exposures))
    risk = layout.cost_of(budgets)
    excess = np.array(
        [
            condition.rate(np.concatenate([block[k] for block in systems])) - condition.bound
            for k, condition in enumerate(model.conditions)
        ]
    )

    size = max(abs(risk), _cost_of_a_unit(model, budgets, answer.unit))
    size = max(size, settings.EXPOSURE_ROUNDING * abs(exposure))
    slackness = np.abs(answer.prices.acceptance * excess).sum()
    splits = _splits(model, answer) if layout.constraints else None
    own = -np.inf if splits is None else _signed_breach(model, splits, answer.unit)
    binding = splits if own >= -settings.NEARLY_BINDING else None
    error = stationarity.error(moments, excess, allocation, binding, size * TOLERANCE / 2)
    error = np.maximum(answer.dual_error, error)
    gap = (abs(risk - (exposure - answer.penalty)) + error + slackness) / size
    capital = max(answer.unit, np.abs(budgets).max())
    violation = np.max(
        [
            0.0,
            np.max(excess / answer.scales),
            np.max(breaches) / answer.unit,
            np.abs(allocation @ layout.membership - budgets).max() / capital,
            np.abs(totals - 1).max(),
            own,
        ]
    )
    certificate = Certificate(float(gap), float(violation), answer.method, answer.solver)
    allocation /= totals[layout.group_of]  # or a large sure loss would magnify the last digits of ν
    return Audit(risk, allocation, exposure, certificate, next(filter(None, caveats), None))


def require_passed(certificate: Certificate) -> Certificate:
    """Raise unless the certificate passes."""
    if not certificate.passed:
        raise NumericalError(f"gap {certificate.gap:.0e}, violation {certificate.violation:.0e}")
    return certificate


def _cost_of_a_unit(model: InjectModel, budgets: Array, unit: float) -> float:
    """Return how much the risk moves with a unit of loss. A dear budget counts only if used."""
    typical, prices = price_level(model, budgets, unit) * unit, model.layout.cost
    if callable(prices):
        return typical
    bill = float(prices @ np.abs(budgets))
    return min(typical, settings.DEAR * max(bill, prices.min() * unit))


def _splits(model: InjectModel, answer: Answer) -> Array:
    """Return the injections of each state."""
    layout = model.layout
    if layout.states is None:
        return answer.rows(model.x, slice(None)).injections
    blank = np.zeros((1, len(layout.lower)))  # the losses play no part in these injections
    first_rows = np.unique(layout.states, return_index=True)[1]
    return np.vstack([answer.rows(blank, slice(r, r + 1)).injections for r in first_rows])


def constraint_violation(model: InjectModel, splits: Array, unit: float) -> float:
    """Return the largest breach of a user's constraint, relative to the size of its terms.

    `splits` has a row for each state.
    """
    return float(np.maximum(_signed_breach(model, splits, unit), 0))


def _signed_breach(model: InjectModel, splits: Array, unit: float) -> float:
    """Return `constraint_violation`, or minus the least slack if all are slack inequalities."""
    return breach(partial(model.layout.user_constraints, rows=len(model.p)), splits, unit)
