"""The same scenarios under other probabilities, chosen to agree with some views."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sysrisk_cvx._util.checks import Array
from sysrisk_cvx.distributions import entropy, views
from sysrisk_cvx.distributions.pooling import pool
from sysrisk_cvx.errors import InputError
from sysrisk_cvx.scenarios import Scenarios, ScenariosLike, as_scenarios, derived

#: How far an expected shortfall may exceed its upper end, relative to its size: the accuracy of
#: the cuts that raise it to the lower end, with room to spare.
_EXCESS = 1e-7


@dataclass(init=False, repr=False, eq=False)
class ReweightedScenarios(Scenarios):
    """`Scenarios` with an account of the views that gave them their probabilities.

    Attributes
    ----------
    table : DataFrame
        A row a view: its figure ``before`` and ``after``, and its range from ``low`` to ``high``.
    relative_entropy : float
        Σ q log(q / p) in nats, for the new probabilities q and the old ones p.
    effective_scenarios : float
        1 / Σ q²: how many equally likely scenarios would estimate a mean as well.
    """

    table: pd.DataFrame
    relative_entropy: float
    effective_scenarios: float


def reweight(
    scenarios: ScenariosLike,
    means: Any = None,
    *,
    events: Any = None,
    tails: Any = None,
    variables: Any = None,
) -> ReweightedScenarios:
    """Return the scenarios with the least change of their probabilities that meets some views.

    The new probabilities q minimise the relative entropy Σ q log(q / p) to the old ones
    (entropy pooling; Meucci, 2008). The losses stay as they are.

    Each figure in a view is a number, or a pair (low, high) in which None or infinity is an open
    end. Its subject is an institution's loss, ``"total"`` for the sum of all, or a variable.

    Parameters
    ----------
    scenarios : Scenarios, DataFrame or array of shape (scenarios, institutions)
        Positive means a loss. A scenario of probability 0 keeps it.
    means : dict or Series, optional
        The expected value of each subject, like ``{"A": 1.2, "total": (5, None)}``.
    events : dict of name to dict, optional
        Each has a ``probability``, and says what happens by one or more of: ``above`` and
        ``below``, strict limits on the subject ``of`` (the total by default); ``rows``, a list of
        labels or a column of booleans; ``start`` and ``end``, dates that are both included.
    tails : dict of subject to dict, or to a list of dicts, optional
        Each has a ``level``, and a ``value_at_risk``, an ``expected_shortfall`` or both. A value
        at risk v means P(L > v) ≤ 1 - level ≤ P(L ≥ v). To bring an expected shortfall down, give
        the value at risk too, as one number.
    variables : dict, optional
        Further subjects by name: a dict of weights on institutions, or one value a scenario,
        such as an interest rate.

    Raises
    ------
    InfeasibleError
        If no probabilities meet the views. It names those that conflict.

    Examples
    --------
    >>> reweight({"A": [0, 10]}, means={"A": 8}).probabilities.round(6).tolist()
    [0.2, 0.8]
    """
    scenarios = as_scenarios(scenarios)
    further = {name: content for name, content, _ in views.named(variables, "variables")}
    subjects = views.Subjects(scenarios, further)
    stated = [views.mean_view(subjects, *view) for view in views.named(means, "means")]
    stated += [views.event_view(subjects, *view) for view in views.named(events, "events")]
    for view in views.named(tails, "tails"):
        stated += views.tail_views(subjects, *view)
    if not stated:
        raise InputError('There is no view. Give means, events or tails, like means={"A": 1.2}.')

    p = scenarios.to_numpy()[1]
    q = pool(p, [statement.view for statement in stated])
    for statement in stated:
        _require_upper_end(statement, p, q)
    reweighted = derived(scenarios.losses, q, ReweightedScenarios)
    reweighted.table = pd.DataFrame(
        [(s.figure(p), s.low, s.high, s.figure(q)) for s in stated],
        pd.Index([statement.view.name for statement in stated], name="view"),
        ["before", "low", "high", "after"],
    )
    reweighted.relative_entropy = entropy.relative_entropy(q, p)
    reweighted.effective_scenarios = entropy.effective_number(q)
    return reweighted


def _require_upper_end(statement: views.Statement, p: Array, q: Array) -> None:
    """Refuse an upper end that binds on a view known only by its cuts, since that is not convex."""
    if statement.view.moments:
        return
    found = statement.figure(q)
    if found - statement.high > _EXCESS * (abs(found) + abs(statement.figure(p))):
        raise InputError(
            f"The view {statement.view.name} would have to come down from {found:.6g} to "
            f"{statement.high:.6g}. That depends on where the tail starts: give its "
            "value_at_risk too, as one number."
        )
