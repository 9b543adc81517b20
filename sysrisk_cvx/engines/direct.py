"""First-aggregate measures, which need no optimisation: one pass gives the risk and its slopes."""

from typing import NamedTuple

import numpy as np

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.engines.model import Model, overflow_error, weighted


class Evaluation(NamedTuple):
    """R = ρ(Λ(X)) - bound, the density q of ρ, and E[ξ_i X_i] for ξ = q ∇Λ."""

    model: Model
    risk: float
    density: Array
    exposures: Array
    caveat: str | None

    def densities(self) -> Array:
        """Return ξ."""
        density, aggregation = self.density, self.model.aggregation
        return self.model.collect(
            lambda x, rows: weighted(density[rows], aggregation.subgradient(x)), len(self.exposures)
        )


def evaluate(model: Model) -> Evaluation:
    """Evaluate a first-aggregate model, convex or not."""
    aggregation, p = model.aggregation, model.p

    def value(x: Array, rows: slice) -> tuple[Array, str | None]:
        counted = x if p[rows].all() else x[p[rows] > 0]
        return aggregation.value(x), aggregation.caveat(counted) if len(counted) else None

    values, caveats = zip(*model.scan(value), strict=True)
    system, caveat = np.concatenate(values), next(filter(None, caveats), None)
    risk = model.rate(system) - model.bound
    if not np.isfinite(risk):
        raise overflow_error(caveat)
    density = model.density(system)
    mass = p * density

    def exposure(x: Array, rows: slice) -> Array:
        counted = mass[rows] != 0
        if not counted.any():
            return np.zeros(x.shape[1])
        x = x if counted.all() else x[counted]
        return mass[rows][counted] @ (aggregation.subgradient(x) * x)

    exposures = np.sum(model.scan(exposure), axis=0)
    if not np.isfinite(exposures).all():
        raise overflow_error()
    return Evaluation(model, risk, density, exposures, caveat)
