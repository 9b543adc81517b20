"""The marginal risk and the allocation marginals along a shock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sysrisk_cvx import checks
from sysrisk_cvx.analysis import inputs
from sysrisk_cvx.analysis.conditions import conditions_of
from sysrisk_cvx.analysis.differences import Slope, central, differ, one_sided
from sysrisk_cvx.checks import Array
from sysrisk_cvx.errors import InfeasibleError, InputError, NumericalError
from sysrisk_cvx.measures import Measure
from sysrisk_cvx.progress import Advance, progress
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios

#: From this many distinct scenarios on, a table is taken as a sample of a distribution.
_SAMPLE = 10_000
_DOUBTFUL = 1e-3  # a relative error that the note mentions


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of a result along a shock Y, per unit of t in X + tY.

    Attributes
    ----------
    risk : float
        R(X; Y), the derivative from the right. Infinite if any such shock makes the model
        infeasible.
    allocation : Series
        RA(X; Y), the derivative of each allocation from the right. It sums to `risk` (with a
        `cost`: to the derivative of the capital).
    kink : bool
        Whether the risk or an allocation behaves differently for t < 0.
    left_risk, left_allocation : float, Series
        The derivatives from the left; without a kink, the same.
    jump : Series
        How far the slightest shock moves each allocation at once, by breaking a tie; usually 0.
        `allocation` is the slope after that jump.
    step : float
        0 for the table's own derivatives; else the t of the central difference that was used.
    error : float
        An estimate of the largest numerical error in `risk` and `allocation`.
    note : str
        What is unusual, in words; empty if nothing is.
    """

    risk: float
    allocation: pd.Series
    kink: bool
    left_risk: float
    left_allocation: pd.Series
    jump: pd.Series
    step: float
    error: float
    note: str

    @property
    def table(self) -> pd.DataFrame:
        """`allocation`, `left_allocation` and `jump`, side by side."""
        return pd.concat([self.allocation, self.left_allocation, self.jump], axis=1)

    def __repr__(self) -> str:
        left = f" (from the left {self.left_risk:.6g})" if self.kink else ""
        body = (self.table if self.kink else self.allocation).to_string()
        return f"marginal risk {self.risk:.6g}{left}\n{body}\n{self.note}".rstrip()


def sensitivity(
    measure: Measure, scenarios: ScenariosLike, shock: Any, *, step: float | None = None
) -> Sensitivity:
    """Return R(X; Y) and RA(X; Y), the derivatives of risk and allocation along X + tY as t ↓ 0.

    These are the marginals of Armenti et al. (2016, section 4). They come from 4 to 28 further
    solves, so they hold for every measure and include the tie rule.

    Parameters
    ----------
    measure : FirstInject or FirstAggregate
    scenarios : Scenarios, DataFrame or array of shape (scenarios, institutions)
    shock : table like the losses, one number an institution, or dict
        The additional losses Y. A dict maps labels to numbers or columns, and institutions that
        it leaves out are not shocked.
    step : float, optional
        0 gives the derivatives of this very table. A positive t gives central differences from
        X - tY to X + tY. The default is 0, except on a sample of 10,000 scenarios or more whose
        allocation is rough at small steps: see the notes.

    Notes
    -----
    Where a gradient jumps, as that of `Quadratic` and of every piecewise-linear model does, the
    allocation of a sample has a kink for each scenario that crosses. Its slope between the kinks
    does not tend to the distribution's derivative, however large the sample. A difference that
    spans many kinks does, and is returned when the two disagree by more than sampling error.
    """
    inputs.require_measure(measure, inputs.Solvable)
    scenarios = as_scenarios(scenarios)
    y = inputs.table_like(shock, scenarios, "shock", default=0.0)
    if step is not None:
        step = checks.number(step, "step", least=0)
    with progress("Sensitivity") as advance:
        path = _Path(measure, scenarios, y, advance)
        if step:
            return _finite_difference(path, step)
        left, right = path.sides(path.risk, path.risk_scale)
        size = 0.0 if step == 0 or differ(left, right, path.risk_scale) else _distinct(scenarios)
        if size >= _SAMPLE and (smoothed := _smoothed(path, right, size)):
            return smoothed
        return _report(path, (left, right), path.sides(path.allocation, path.allocation_scale))


class _Path:
    """The change of risk and allocation along X + tY, with the sizes that t and they have."""

    def __init__(self, measure: Measure, scenarios: Scenarios, y: Array, advance: Advance) -> None:
        x, p = scenarios.to_numpy()
        self.base = base = measure.solve(scenarios)
        self.failure: Exception | None = None

        @cache
        def change(t: float) -> Array:
            advance()
            try:
                moved = measure.solve(inputs.with_losses(scenarios, x + t * y, p))
            except (InfeasibleError, NumericalError) as error:
                self.failure = error
                return np.full(1 + x.shape[1], np.nan)
            return np.append(moved.risk - base.risk, moved.allocation - base.allocation)

        self.risk = lambda t: change(t)[:1]
        self.allocation = lambda t: change(t)[1:]

        xi, sizes = base.densities.to_numpy(), p @ np.abs(y)
        self.dual = float(p @ np.einsum("si,si->s", xi, y))
        price = float(np.max(p @ np.abs(xi))) or 1.0
        self.risk_scale = float(np.sum(p @ np.abs(xi * y)) + price * sizes.sum())
        self.allocation_scale = self.risk_scale / (1.0 if base.budgets is None else price)
        self.length = _length(measure, scenarios, y, sizes)

    def sides(
        self, part: Callable[[float], Array], scale: float, **rungs: int
    ) -> tuple[Slope, Slope]:
        """Return the derivatives of the risk or the allocation, from the left and the right."""
        left, right = (one_sided(part, sign * self.length, scale, **rungs) for sign in (-1, 1))
        return left, right


def _length(measure: Measure, scenarios: Scenarios, y: Array, sizes: Array) -> float:
    """Return the t at which the shock, where it acts, is as large as the losses that it hits."""
    if not sizes.any():
        return 1.0
    x, p = scenarios.to_numpy()
    spread = float(np.average(inputs.spreads(x, p), weights=sizes))
    if isinstance(measure, Measure):  # an exponential bends on the scale of its own rate
        rate = max(c.aggregation.growth_rate for c in conditions_of(measure.bind(scenarios)))
        spread = min(spread, 1 / rate) if rate else spread
    squares = (y / sizes.max()) ** 2
    return spread / (sizes.max() * np.sqrt(np.sum(p @ squares**2) / np.sum(p @ squares)))


def _distinct(scenarios: Scenarios) -> float:
    """Return how many equally likely, distinct scenarios the table is worth."""
    x, p = scenarios.to_numpy()
    codes = pd.factorize(x @ np.sqrt(np.pi + np.arange(x.shape[1])))[0]
    return float(np.round(1 / np.sum(np.bincount(codes, p) ** 2)))


def _smoothed(path: _Path, risk: Slope, size: float) -> Sensitivity | None:
    """Return the marginals of the sampled distribution; None if the table's own will serve."""
    step, noise = 1.5 * path.length * size**-0.2, 2 / np.sqrt(size)
    coarse = central(path.risk, step)
    if not abs(coarse.value - risk.value)[0] <= coarse.error + noise * path.risk_scale:
        return None  # a few scenarios decide the risk, or the step has left the feasible set
    wide, scale = central(path.allocation, step), path.allocation_scale
    left, right = path.sides(path.allocation, scale, rungs=3)
    distance = np.abs((left.value + right.value) / 2 - wide.value).max()
    if left.error + right.error <= _DOUBTFUL * scale and distance <= wide.error + noise * scale:
        return None
    note = (
        "The allocation of this sample is rough at small steps, so its marginals are central "
        f"differences over t = ±{step:.2g}, which estimate those of the distribution. "
        "step=0 gives the table's own."
    )
    return _report(path, (risk, risk), (wide, wide), step, note)


def _finite_difference(path: _Path, step: float) -> Sensitivity:
    risk, allocation = central(path.risk, step), central(path.allocation, step)
    if np.isnan(risk.error):
        raise InputError(
            f"step = {step:g} is too long: within twice that step, {path.failure} Shorten it."
        )
    left, right = path.sides(path.risk, path.risk_scale)
    note = f"These are central differences over t = ±{step:g}."
    if differ(left, right, path.risk_scale):
        note += " They average over a kink at t = 0, whose two sides step=0 gives."
    return _report(path, (risk, risk), (allocation, allocation), step, note, exact=False)


def _report(
    path: _Path,
    risk: tuple[Slope, Slope],
    allocation: tuple[Slope, Slope],
    step: float = 0.0,
    note: str = "",
    exact: bool = True,
) -> Sensitivity:
    """Put the slopes, each from the left and the right, into labelled form and into words."""
    if np.isnan([s.value[0] for s in risk + allocation]).any() and not isinstance(
        path.failure, InfeasibleError
    ):
        raise NumericalError(f"The model cannot be solved under a small shock. {path.failure}")
    base, notes = path.base, [note]
    bent = differ(*risk, path.risk_scale)
    kink = bent or differ(*allocation, path.allocation_scale)
    left, right = (_risk_slope(slope, sign) for slope, sign in zip(risk, (-1, 1), strict=True))
    if not bent:  # then E[ξY] is the same figure without the error of differencing
        known = risk[1]._replace(value=np.array([path.dual]))
        left = right = path.dual if exact and not differ(known, risk[1], path.risk_scale) else right

    def marginals(slope: Slope, total: float, name: str) -> pd.Series:
        values = np.where(np.abs(slope.value) < 1e-8 * path.allocation_scale, 0.0, slope.value)
        weights = np.abs(values)
        full = np.isclose(
            base.allocation.sum(), base.risk, 1e-9, 1e-9 * base.allocation.abs().sum()
        )
        if (
            full
            and np.isfinite(total)
            and weights.any()
            and abs(total - values.sum()) < weights.sum()
        ):
            values = values + (total - values.sum()) * weights / weights.sum()
        return pd.Series(values + 0.0, base.allocation.index, name=name)

    if np.isinf(right):
        notes.append("The slightest shock makes the model infeasible, or makes the risk jump.")
    elif kink:
        notes.append(
            f"The {'risk' if bent else 'allocation'} has a kink here: these derivatives hold for "
            "adding the shock, and those from the left for taking it away."
        )
    if allocation[1].jump.any():
        notes.append(
            "The slightest shock breaks a tie, and the allocation moves by `jump` at once."
        )
    error = max(risk[1].error, allocation[1].error)
    if not step and _DOUBTFUL * max(path.risk_scale, path.allocation_scale) < error < np.inf:
        notes.append(f"Kinks lie so close that the derivatives settled only to {error:.0e}.")
    return Sensitivity(
        risk=right + 0.0,
        allocation=marginals(allocation[1], right, "marginal"),
        kink=kink,
        left_risk=left + 0.0,
        left_allocation=marginals(allocation[0 if kink else 1], left, "left_marginal"),
        jump=pd.Series(allocation[1].jump, base.allocation.index, name="jump"),
        step=float(step),
        error=error,
        note=" ".join(notes).strip(),
    )


def _risk_slope(slope: Slope, side: int) -> float:
    """Return the derivative of the risk, which is infinite where the risk jumps or is infinite."""
    rise = np.nan_to_num(slope.value[0] * 0 + slope.jump[0], nan=1.0)
    return float(np.copysign(np.inf, side * rise) if rise else slope.value[0])
