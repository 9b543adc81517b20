"""A risk measure on merged scenarios: ρ'(L') = ρ(L'[owner]), where `owner` maps old rows to new.

For a ρ that depends on the distribution alone, ρ' is ρ with the summed probabilities. Replacing
losses by their mean within each merged scenario then never raises it (Jensen's inequality), and
leaves it as it is if they all have the same density.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.block import Form
from sysrisk_cvx.engines.model.table import Model
from sysrisk_cvx.risk import RiskMeasure


def merged_risk(condition: Model, owner: Indices) -> RiskMeasure:
    """Return the condition's ρ for the merged scenarios of positive probability."""
    if condition.risk.law_invariant:
        return condition.risk
    live = condition.live
    among_live = np.unique(owner[live], return_inverse=True)[1]
    return _Merged(condition.risk, among_live, condition.p[live])


@dataclass(frozen=True, eq=False, repr=False)
class _Merged(RiskMeasure):
    risk: RiskMeasure
    owner: Indices
    p: Array

    linear = property(lambda self: self.risk.linear)
    piecewise_linear = property(lambda self: self.risk.piecewise_linear)
    strictly_increasing = property(lambda self: self.risk.strictly_increasing)

    @property
    def watched(self) -> Indices:
        return np.unique(self.owner[self.risk.watched])

    def value(self, losses: Array, p: Array) -> float:
        return self.risk.value(losses[self.owner], self.p)

    def density(self, losses: Array, p: Array) -> Array:
        mass = self.p * self.risk.density(losses[self.owner], self.p)
        return np.bincount(self.owner, mass, len(p)) / p

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return self.risk.form(losses[self.owner], self.p, scale)
