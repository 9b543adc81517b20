"""First-aggregate measures, which need no optimisation: one pass gives the risk and its slopes."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx.checks import Array
from sysrisk_cvx.engines.model import Model, weighted
from sysrisk_cvx.engines.passes import over_rows
from sysrisk_cvx.engines.scaling import overflow_error


class Evaluation(NamedTuple):
    """R = ρ(Λ(X)) - bound, the density q of ρ, and E[ξ_i X_i] for ξ = q ∇Λ."""

    model: Model
    risk: float
    density: Array
    exposures: Array

    def densities(self) -> Array:
        """Return ξ."""
        x, table = self.model.x, np.empty(self.model.x.shape)

        def fill(rows: slice) -> None:
            table[rows] = weighted(self.density[rows], self.model.aggregation.subgradient(x[rows]))

        over_rows(fill, x.shape)
        return table


def evaluate(model: Model) -> Evaluation:
    """Evaluate a first-aggregate model, convex or not."""
    x, aggregation = model.x, model.aggregation
    system = np.concatenate(over_rows(lambda rows: aggregation.value(x[rows]), x.shape))
    risk = model.rate(system) - model.bound
    if not np.isfinite(risk):
        raise overflow_error(model)
    density = model.density(system)
    mass = model.p * density

    def exposure(rows: slice) -> Array:
        counted = mass[rows] != 0
        block = x[rows] if counted.all() else x[rows][counted]
        return (
            mass[rows][counted] @ (aggregation.subgradient(block) * block)
            if len(block)
            else 0 * x[0]
        )

    exposures = np.sum(over_rows(exposure, x.shape), axis=0)
    if not np.isfinite(exposures).all():
        raise overflow_error(model)
    return Evaluation(model, risk, density, exposures)
