"""Risk measures that take the worst of several scenarios or probability measures."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array, Indices
from sysrisk_cvx.block import Form
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.risk.base import RiskMeasure, Tail, tie_tolerance
from sysrisk_cvx.scenarios import checked_probabilities


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(RiskMeasure):
    """ρ(L) = max L over the scenarios of positive probability."""

    homogeneous = True
    piecewise_linear = True
    law_invariant = True

    def value(self, losses: Array, p: Array) -> float:
        return float(losses.max())

    def density(self, losses: Array, p: Array) -> Array:
        worst = losses.max()
        tied = losses >= worst - tie_tolerance(losses, worst)
        return tied / p[tied].sum()

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return Form(cp.max(losses))

    def tails(self, losses: Array, p: Array) -> list[tuple[Tail, Array]]:
        return [(Tail(1.0, np.ones(len(p))), p * self.density(losses, p))]


@dataclass(frozen=True, eq=False, repr=False)
class StressTest(RiskMeasure):
    """ρ(L) = max L over some named scenarios.

    Parameters
    ----------
    scenarios : list of labels
        Row labels of the stress scenarios; for an array, row numbers. Each must have a positive
        probability, however small.

    Examples
    --------
    >>> StressTest([0, 2])([1, 2, 3, 10])
    3.0
    """

    scenarios: Any
    _rows: Any = field(default=None, init=False, repr=False)

    homogeneous = True
    piecewise_linear = True

    def __post_init__(self) -> None:
        self._store(scenarios=labels.label_list(self.scenarios, "scenarios"))
        if not self.scenarios:
            raise InputError("scenarios is empty. Name at least one stress scenario.")

    def bind(self, index: pd.Index, probabilities: Array) -> Self:
        distinct = index.unique()
        chosen = index.isin(distinct[labels.positions(self.scenarios, distinct, "scenarios")])
        _require_possible(chosen, index, probabilities, "The stress test")
        return self._with(_rows=np.flatnonzero(chosen[probabilities > 0]))

    @property
    def watched(self) -> Indices:
        return self._rows

    def value(self, losses: Array, p: Array) -> float:
        return float(losses[self._rows].max())

    def density(self, losses: Array, p: Array) -> Array:
        density = np.zeros(len(losses))
        density[self._rows] = WorstCase().density(losses[self._rows], p[self._rows])
        return density

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return Form(cp.max(losses[self._rows]))

    def tails(self, losses: Array, p: Array) -> list[tuple[Tail, Array]]:
        caps = np.bincount(self._rows, minlength=len(p)).astype(float)
        return [(Tail(1.0, caps), p * self.density(losses, p))]


@dataclass(frozen=True, eq=False, repr=False)
class GeneralizedScenario(RiskMeasure):
    """ρ(L) = max_k {E_{Q_k}[L] - γ_k}: the worst of several penalised views.

    Parameters
    ----------
    measures : array of shape (views, scenarios), list of Series, or DataFrame
        The probability vectors Q_k, one a row. A Series, a dict and the columns of a DataFrame
        are aligned by scenario label. No view may weigh a scenario of probability 0.
    penalties : float or sequence of shape (views,), default 0
        The penalties γ_k, in the unit of the system loss.

    Examples
    --------
    >>> views = [[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]]
    >>> GeneralizedScenario(views, penalties=[0, 1])([1, 2, 3, 10])
    5.5
    """

    measures: Any
    penalties: Any = 0.0

    piecewise_linear = True

    def __post_init__(self) -> None:
        views = self.measures
        names = views.index if isinstance(views, pd.DataFrame) else None
        if names is not None:
            views = [row for _, row in views.iterrows()]
        if isinstance(views, str | dict) or not isinstance(views, Collection) or not len(views):
            raise InputError("measures must be a list of probability vectors, one for each view.")
        views = tuple(labels.parameter(v, f"measures[{k}]", least=0) for k, v in enumerate(views))
        names = pd.RangeIndex(len(views)) if names is None else names
        penalties = labels.align(labels.parameter(self.penalties, "penalties"), names, "penalties")
        self._store(measures=views, penalties=penalties)

    @property
    def homogeneous(self) -> bool:
        return not self.penalties.any()

    def bind(self, index: pd.Index, probabilities: Array) -> Self:
        views = np.array(
            [checked_probabilities(v, index, f"measures[{k}]") for k, v in enumerate(self.measures)]
        )
        _require_possible(views.sum(axis=0) > 0, index, probabilities, "A view in measures")
        return self._with(measures=views[:, probabilities > 0])

    def value(self, losses: Array, p: Array) -> float:
        return float(np.max(self.measures @ losses - self.penalties))

    def density(self, losses: Array, p: Array) -> Array:
        values = self.measures @ losses - self.penalties
        tied = values >= values.max() - tie_tolerance(losses, values.max())
        return self.measures[tied].mean(axis=0) / p

    def form(self, losses: cp.Expression, p: Array, scale: float) -> Form:
        return Form(cp.max(self.measures @ losses - self.penalties / scale))


def _require_possible(used: checks.Mask, index: pd.Index, p: Array, subject: str) -> None:
    ignored = used & (p == 0)
    if ignored.any():
        raise InputError(
            f"{subject} uses the scenario {checks.listing(index[ignored])} of probability 0, "
            "which no measure counts. Give it a small positive probability."
        )
