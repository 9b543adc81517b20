"""Scenarios from market data: price histories, and positions in risk factors."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from sysrisk_cvx._util import checks, labels
from sysrisk_cvx._util.checks import Array
from sysrisk_cvx._util.labels import PerInstitution
from sysrisk_cvx.distributions import inputs
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios, derived
from sysrisk_cvx.tables import evidence, times

_GAP = "Fill the gap, drop the row, or leave the column out of exposures."


def portfolio(positions: Any, factor_losses: ScenariosLike) -> Scenarios:
    """Return the losses X_si = Σ_k positions_ik · factor_losses_sk of linear portfolios.

    Parameters
    ----------
    positions : DataFrame or array of shape (institutions, factors), or dict of dicts
        The units held, negative if short. A DataFrame is aligned by its column labels. A dict maps
        each institution to its holdings. Factors that are not named are not held.
    factor_losses : Scenarios, DataFrame or array of shape (scenarios, factors)
        The loss on one unit of each factor. Row labels and probabilities carry over.
    """
    factors = as_scenarios(factor_losses)
    x, p = factors.to_numpy()
    if isinstance(positions, dict):
        rows = {}
        for label, holding in positions.items():
            name = f"The position of {checks.show(label)}"
            rows[label] = labels.align(
                labels.parameter(holding, name), factors.institutions, name, 0
            )
        positions = pd.DataFrame(rows, index=factors.institutions).T
    held = inputs.table(positions, "positions")
    labels.require_unique(held.index, "positions")
    inputs.require(held, np.isfinite(held), "positions", "Write 0 for no position.")
    if inputs.is_labelled(positions):
        x = x[:, labels.positions(held.columns, factors.institutions, "A column of positions")]
    elif held.shape[1] != x.shape[1]:
        raise InputError(
            f"positions has {held.shape[1]} columns for {x.shape[1]} factors. "
            "Give one row an institution and one column a factor."
        )
    losses = pd.DataFrame(x @ held.to_numpy().T, index=factors.index, columns=held.index)
    return derived(losses, p)


def historical(
    prices: Any = None,
    *,
    returns: Any = None,
    exposures: PerInstitution = 1.0,
    horizon: int = 1,
    overlapping: bool = True,
    log_returns: bool = False,
    oldest_first: bool | None = None,
) -> Scenarios:
    """Return equally likely losses exposure · (1 - P_t / P_{t - horizon}), labelled by t.

    A price that falls to 0 is a total loss in the windows that hold the fall. Later windows have
    nothing left to lose and show 0, whether the later data are zeros or gaps.

    Parameters
    ----------
    prices, returns : DataFrame or array of shape (dates, institutions)
        Give one of the two. A return of 0.01 is a gain of 1%.
    exposures : float, sequence, dict or Series
        The money held at the start of each window, negative if short. A dict or Series also
        selects the columns.
    horizon : int
        The length of a window, in rows. Returns compound within it.
    overlapping : bool
        Whether a window starts at every row, or only where the last one ended.
    log_returns : bool
        Whether `returns` holds log(P_t / P_{t-1}).
    oldest_first : bool, optional
        The order of the rows; False means that the newest comes first. It is needed unless the
        labels are times or numbers that ascend, and it must not contradict times.
    """
    if (prices is None) == (returns is None):
        raise InputError("Give either prices or returns.")
    checks.flag(overlapping, "overlapping")
    checks.flag(log_returns, "log_returns")
    if log_returns and returns is None:
        raise InputError("log_returns describes returns. Leave it out when you give prices.")
    name = "prices" if returns is None else "returns"
    frame = inputs.table(prices if returns is None else returns, name)
    frame = _in_order(frame, oldest_first, name)
    amounts = labels.parameter(exposures, "exposures")
    if isinstance(amounts, dict) and amounts:
        frame = frame.iloc[:, labels.positions(amounts, frame.columns, "exposures")]
    else:
        _refuse_labels(frame)
    growth = _price_growth(frame) if returns is None else _return_growth(frame, log_returns)
    horizon = checks.count(horizon, "horizon")
    if horizon > len(growth):
        raise InputError(
            f"horizon is {horizon}, but {name} covers {len(growth)} periods. Give a longer history."
        )
    step = 1 if overlapping else horizon
    compounded = sliding_window_view(growth, horizon, axis=0)[::step].prod(axis=-1)
    losses = (1 - compounded) * labels.align(amounts, frame.columns, "exposures")
    ends = frame.index[-len(growth) :][horizon - 1 :: step]
    return derived(pd.DataFrame(losses + 0.0, index=ends, columns=frame.columns))


def _price_growth(prices: pd.DataFrame) -> Array:
    values = prices.to_numpy()
    gone = np.logical_or.accumulate(values == 0, axis=0)
    inputs.require(prices, np.isfinite(values) | gone, "prices", _GAP)
    inputs.require(prices, ~(values < 0), "prices", "If these are returns, pass returns=.")
    remedy = "It follows a price of 0. If that 0 stands for a missing price, fill it in."
    inputs.require(prices, ~(gone & (values > 0)), "prices", remedy)
    return np.divide(values[1:], values[:-1], out=np.ones_like(values[1:]), where=~gone[:-1])


def _return_growth(returns: pd.DataFrame, logarithmic: bool) -> Array:
    with np.errstate(over="ignore"):
        growth = np.exp(returns.to_numpy()) if logarithmic else 1 + returns.to_numpy()
    gone = np.zeros(growth.shape, dtype=bool)
    gone[1:] = np.logical_or.accumulate(growth[:-1] == 0, axis=0)
    remedy = "It follows a total loss. If that loss stands for a missing price, correct it."
    idle = np.isnan(growth) | (growth == 0) | (growth == 1)
    inputs.require(returns, ~gone | idle, "returns", remedy)
    growth[gone] = 1
    inputs.require(returns, np.isfinite(growth), "returns", _GAP)
    remedy = "No return is below -1. Write -5% as -0.05, or set log_returns."
    inputs.require(returns, growth >= 0, "returns", remedy)
    return growth


def _refuse_labels(frame: pd.DataFrame) -> None:
    """Refuse dates that were left among the prices."""
    complete = frame.loc[:, np.isfinite(frame).all()]
    named = [label if isinstance(label, str) else None for label in complete.columns]
    profiles = [evidence.profile(column.to_numpy()) for _, column in complete.items()]
    for doubt in evidence.label_doubts(named, profiles) if frame.shape[1] > 1 else ():
        if doubt.sure:
            raise InputError(
                f"The column {checks.show(complete.columns[doubt.column])} {doubt.reason}. Make it "
                "the index. If it is an institution, name the columns in exposures."
            )


def _in_order(frame: pd.DataFrame, oldest_first: bool | None, name: str) -> pd.DataFrame:
    """Return a history with its oldest row first, if its labels or the user vouch for the order."""
    if oldest_first is not None:
        checks.flag(oldest_first, "oldest_first")
        frame = frame if oldest_first else frame.iloc[::-1]
    index = frame.index.dropna()
    readings = times.readings(index)
    rising = any(dates.is_monotonic_increasing for dates in readings)
    falling = len(index) > 1 and any(dates.is_monotonic_decreasing for dates in readings)
    if readings:
        labels.require_unique(index, name)
    if readings and not rising:
        remedy = "Sort the rows by date."
        if falling:
            remedy = f"Set oldest_first = {'true' if oldest_first is False else 'false'}."
        raise InputError(f"The dates of {name} must ascend. {remedy}")
    trusted = not falling if readings else _counts_up(index)
    if oldest_first is None and not trusted:
        raise InputError(
            f"The row labels of {name}, like {checks.listing(index[:3])}, do not show their order "
            "in time. Set oldest_first = true, or oldest_first = false if the newest comes first."
        )
    return frame


def _counts_up(index: pd.Index) -> bool:
    """Return whether labels are row numbers, durations, or tuples like (year, month), that rise."""
    if (numbers := times.numbers(index)) is not None:
        index = pd.Index(numbers)
    kinds = {index.get_level_values(k).dtype.kind for k in range(index.nlevels)}
    return len(index) < 2 or (
        kinds <= {*"iufmM"} and index.is_monotonic_increasing and index.is_unique
    )
