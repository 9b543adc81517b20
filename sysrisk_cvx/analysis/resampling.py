"""Bootstrap intervals for the risk and the allocation."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from sysrisk_cvx._util import checks
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.progress import progress
from sysrisk_cvx.alignment import with_losses
from sysrisk_cvx.analysis import inputs
from sysrisk_cvx.errors import InfeasibleError, InputError, SysRiskWarning
from sysrisk_cvx.measures import Measure
from sysrisk_cvx.results.result import Result
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios

_FEW = 10  # scenarios that carry the risk; with fewer, intervals are far too narrow


@dataclass(frozen=True, eq=False)
class Intervals:
    """Confidence intervals for the sampling error of a result, each valid on its own.

    Attributes
    ----------
    risk : Series
        ``estimate``, ``low``, ``high`` and ``standard_error`` of the risk.
    allocation : DataFrame
        The same four columns, with a row an institution.
    level : float
        The confidence level.
    risk_draws, allocation_draws : Series, DataFrame
        The figures of each resample, for intervals of sums, differences or shares. An infeasible
        resample has an infinite risk and no allocation.
    """

    risk: pd.Series
    allocation: pd.DataFrame
    level: float
    risk_draws: pd.Series = field(repr=False)
    allocation_draws: pd.DataFrame = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """The intervals of the allocation."""
        return self.allocation

    def __repr__(self) -> str:
        estimate, low, high, _ = self.risk
        return (
            f"risk {estimate:.6g}, {100 * self.level:g}% interval {low:.6g} to {high:.6g} "
            f"({len(self.risk_draws)} resamples)\n{self.allocation.to_string()}"
        )


def bootstrap(
    measure: Measure,
    scenarios: ScenariosLike,
    *,
    resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    block: int = 1,
    executor: Executor | None = None,
) -> Intervals:
    """Return percentile intervals for the risk and each allocation of a sampled table.

    Each resample multiplies the probabilities by standard exponential weights (the Bayesian
    bootstrap) and solves again. No scenario is dropped or repeated, so states, stress scenarios
    and views keep their meaning.

    Parameters
    ----------
    measure : FirstInject or FirstAggregate
    scenarios : Scenarios, DataFrame or array of shape (scenarios, institutions)
        Random draws. Unequal probabilities are read as importance weights.
    resamples : int, default 200
        The number of solves.
    level : float, default 0.95
        The confidence level.
    seed : int, default 0
        The same seed gives the same intervals, with or without an executor.
    block : int, default 1
        For a time series, the number of consecutive rows over which losses are dependent. The
        weights are then correlated as in the circular block bootstrap.
    executor : concurrent.futures.Executor, optional
        Spreads the solves over threads, processes or a cluster.

    Warns
    -----
    SysRiskWarning
        If fewer than 10 scenarios carry the risk, or if some resamples are infeasible.
    """
    inputs.require_measure(measure, inputs.Solvable)
    scenarios, level = as_scenarios(scenarios), checks.level(level)
    fewest = int(np.ceil(2 / (1 - level) - 1 - 1e-9))
    resamples = checks.count(resamples, f"At level {level:g}, resamples", max(fewest, 2))
    seeds = np.random.SeedSequence(checks.count(seed, "seed", 0)).spawn(resamples)
    block, rows = checks.count(block, "block", 1), len(scenarios.index)
    if block > max(1, rows // 2):
        raise InputError(f"block is {block}, but {rows} scenarios allow at most {rows // 2 or 1}.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {checks.show(executor)}."
        )

    base, draws = measure.solve(scenarios), np.empty((resamples, 1 + scenarios.shape[1]))
    solve = partial(_resample, measure, scenarios, block)
    with progress("Bootstrap", resamples) as advance:
        for k, draw in enumerate((executor.map if executor else map)(solve, seeds)):
            draws[k] = draw
            advance()
    for doubt in _doubts(base, scenarios, draws):
        warnings.warn(doubt, SysRiskWarning, stacklevel=2)

    risks = pd.Series(draws[:, 0], name="risk")
    allocations = pd.DataFrame(draws[:, 1:], columns=scenarios.institutions)
    shares = [_interval(base.allocation.iloc[i], c, level) for i, c in enumerate(draws.T[1:])]
    return Intervals(
        risk=pd.Series(_interval(base.risk, draws[:, 0], level), name="risk"),
        allocation=pd.DataFrame(shares, scenarios.institutions),
        level=level,
        risk_draws=risks,
        allocation_draws=allocations,
    )


def _resample(
    measure: Measure, scenarios: Scenarios, block: int, seed: np.random.SeedSequence
) -> Array:
    x, p = scenarios.to_numpy()
    # A moving sum of gamma variables is standard exponential, with Bartlett's correlations.
    shocks = np.random.default_rng(seed).gamma(1 / block, size=len(p))
    weights = p * np.convolve(np.append(shocks, shocks[: block - 1]), np.ones(block), "valid")
    try:
        result = measure.solve(with_losses(scenarios, x, weights / weights.sum()))
    except InfeasibleError:
        return np.append(np.inf, np.full(x.shape[1], np.nan))
    return np.append(result.risk, result.allocation)


def _interval(estimate: float, draws: Array, level: float) -> dict[str, float]:
    """Return the order statistics between which a further draw falls with probability `level`."""
    ranked = np.sort(draws[~np.isnan(draws)])
    outside = int((len(ranked) + 1) * (1 - level) / 2 + 1e-9)
    low, high = (ranked[outside - 1], ranked[-outside]) if outside else (-np.inf, np.inf)
    known = len(ranked) > 1 and np.isfinite(ranked).all()
    error = float(np.std(ranked, ddof=1)) if known else np.inf
    return {"estimate": estimate, "low": low, "high": high, "standard_error": error}


def _doubts(base: Result, scenarios: Scenarios, draws: Array) -> list[str]:
    doubts = []
    mass = scenarios.to_numpy()[1] * np.abs(base.densities.to_numpy()).sum(axis=1)
    if mass.any() and (carrying := mass.sum() ** 2 / (mass @ mass)) < _FEW - 1e-6:
        doubts.append(
            f"The risk rests on about {carrying:.0f} of the scenarios, too few for a bootstrap: "
            "its intervals will be too narrow. Use more scenarios or a lower level of the measure."
        )
    if failed := int(np.isinf(draws[:, 0]).sum()):
        doubts.append(
            f"{failed} of {len(draws)} resamples are infeasible, so the limits may be too tight "
            "for the true distribution. They count as an infinite risk, and are left out of the "
            "allocation's intervals."
        )
    return doubts
