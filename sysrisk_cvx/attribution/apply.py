"""From a rule's name to a labelled result: the baseline, non-negativity, limits and notes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.attribution import dual, euler, values
from sysrisk_cvx.attribution.estimate import Estimate, completed
from sysrisk_cvx.attribution.games import Floor, Game
from sysrisk_cvx.attribution.leaving import ONLY_COALITIONS
from sysrisk_cvx.attribution.limits import Limits
from sysrisk_cvx.attribution.options import Options
from sysrisk_cvx.attribution.participation import LinearGame
from sysrisk_cvx.attribution.result import Attribution
from sysrisk_cvx.attribution.system import System
from sysrisk_cvx.errors import InputError


class Request(NamedTuple):
    """A total, the players and the rule by which they share it."""

    risk: float
    players: pd.Index
    rule: str
    non_negative: str | None
    shares: Callable[[], Array]  # of the baseline; called only if there is one
    expected_loss: Array | None = None
    rounding: float = 0.0
    limits: Limits | None = None


def of_system(
    system: System,
    rule: str,
    non_negative: str | None,
    weights: Any,
    options: Options,
    limits: Limits | None = None,
) -> Attribution:
    """Attribute the risk of a measure."""
    if system.leaves and rule not in ("shapley", "nucleolus"):
        raise InputError(ONLY_COALITIONS)
    request = Request(
        system.risk,
        system.players,
        rule,
        non_negative,
        lambda: dual.player_shares(system, weights),
        system.p @ system.x @ system.membership,
        system.rounding,
        limits,
    )
    require_total(system.risk, non_negative, system.rounding)
    if rule == "dual":
        estimate, at_zero = dual.estimate(system, weights)
        return _labelled(request, estimate, estimate.components, at_zero, None)
    if rule == "euler":
        return _with_baseline(request, euler.contributions(system, options.bandwidth))
    granted = non_negative == "scenario-wise"
    if rule == "aumann-shapley" and options.path == "system-loss":
        return of_game(system.system_loss_game(granted), request, options)
    plain = non_negative in (None, "rescale")
    if rule == "aumann-shapley" and plain:
        constant = euler.if_homogeneous(system, options.bandwidth)
        if constant is not None:  # the gradient is the same all along the path
            return _with_baseline(request, constant)
    game = system.granted_game if granted else system.game
    result = of_game(game, request, options)
    if system.leaves:
        return _noted(result, "An absent institution's debts leave with it.")
    if granted and len(system.players) < system.x.shape[1] and not isinstance(game, LinearGame):
        return _noted(result, "Gains are taken for granted by institution, not netted by group.")
    return result


def of_game(game: Game, request: Request, options: Options) -> Attribution:
    """Attribute a game's value; for the scenario-wise method its gains are granted already."""
    if request.non_negative == "overall":
        return _with_baseline(request, *values.overall(game, request.rule, options))
    game = Floor(game) if request.non_negative == "scenario-wise" else game
    return _with_baseline(request, values.value(game, request.rule, options))


def require_total(risk: float, non_negative: str | None, rounding: float) -> None:
    """Refuse to split a negative risk into non-negative components."""
    if non_negative is not None and risk < -rounding:
        raise InputError(
            f"The total risk is negative, {risk:.6g}, so no non-negative components add up to it. "
            "Leave out `non_negative`, or use a stricter acceptance condition."
        )


def _with_baseline(request: Request, estimate: Estimate, minimum: str | None = None) -> Attribution:
    at_zero = np.zeros(len(request.players))
    if abs(estimate.baseline) > request.rounding:
        at_zero = estimate.baseline * request.shares()
    elif estimate.baseline:  # a solver's noise
        components = completed(estimate.components, estimate.components.sum() + estimate.baseline)
        estimate = estimate._replace(components=components, baseline=0.0)
    if request.non_negative in ("overall", "scenario-wise") and at_zero.min() < 0:
        raise InputError(
            f"The baseline {estimate.baseline:.6g} cannot be shared by negative weights if the "
            "components are to be non-negative. Give other `weights`, such as 'equal'."
        )
    return _labelled(request, estimate, estimate.components + at_zero, at_zero, minimum)


def _labelled(
    request: Request, estimate: Estimate, allocation: Array, at_zero: Array, minimum: str | None
) -> Attribution:
    covariance, notes = estimate.covariance, estimate.notes
    if request.non_negative == "rescale":
        allocation, covariance = values.rescaled(allocation, covariance, request.risk)
    if (limits := request.limits) is not None:
        if request.non_negative is not None:
            limits = limits._replace(lower=np.maximum(limits.lower, 0))
        nearest = limits.nearest(allocation)
        notes += (limits.note(allocation, nearest),)
        if covariance is not None and (nearest != allocation).any():
            covariance = limits.covariance(nearest, covariance)
        allocation = nearest
    if abs(estimate.baseline) > 0:
        equal = np.ptp(at_zero) <= 1e-9 * abs(estimate.baseline)
        how = "equally" if equal else "as `baseline_shares` shows"
        notes += (f"The risk without any player, {estimate.baseline:.6g}, is shared {how}.",)
    variance = 0.0 if covariance is None else np.maximum(covariance.diagonal(), 0)

    def series(numbers: Any, name: str) -> pd.Series:
        return pd.Series(numbers + 0.0, index=request.players, name=name)

    return Attribution(
        risk=request.risk,
        allocation=series(allocation, "allocation"),
        standard_error=series(np.sqrt(variance), "standard_error"),
        error=float(estimate.error),
        baseline=float(estimate.baseline) + 0.0,
        baseline_shares=series(at_zero, "baseline"),
        rule=request.rule,
        non_negative=request.non_negative,
        method=estimate.method,
        minimum=minimum,
        notes=notes,
        _expected_loss=request.expected_loss,
    )


def _noted(result: Attribution, note: str) -> Attribution:
    return replace(result, notes=(*result.notes, note))
