"""Accounts that set a figure beside others: regimes, proposals, stand-alone figures, bounds."""

from functools import partial

import numpy as np
import pandas as pd

from sysrisk_cvx._util.text import printable
from sysrisk_cvx.analysis import Diversification, Frontier, Premium, Regimes, Verdict
from sysrisk_cvx.dependence.bounds import Bounds
from sysrisk_cvx.networks.clearing import Clearing, Effect
from sysrisk_cvx.reports import grids, phrases, plot
from sysrisk_cvx.reports.accounts.base import Account, account, beside, by_institution, largest
from sysrisk_cvx.reports.numbers import about, percent


@account.register
def _regimes(found: Regimes) -> Account:
    solved = found.table[np.isfinite(found.table["risk"])].sort_values("risk", kind="stable")
    (cheap, dear), (least, most) = (
        map(printable, solved.index[[0, -1]]),
        solved["risk"].iloc[[0, -1]],
    )
    text = f"The cheapest regime is “{cheap}”, at {about(least)}."
    if beside(most - least, most) != "0":
        more = f", which is {percent(most / least - 1)} more" if least > 0 else ""
        text += f" The dearest is “{dear}”, at {about(most)}{more}."
    elif len(solved) > 1:
        text = f"All regimes with a solution need the same, {about(least)}."
    names = {
        "risk": "Systemic risk",
        "cost": f"More than “{printable(found.baseline)}”",
        "relative_cost": "In percent",
    }
    table = found.table.rename(columns=names).rename_axis("Regime")
    charges = by_institution(found.allocations.dropna(axis=1, how="all"))
    tables = [
        grids.amounts(table, shares=["In percent"]),
        grids.amounts(charges, "Who pays under each regime", total=True),
    ]
    notes = [f"“{printable(name)}” has no solution. {why}" for name, why in found.failures.items()]
    return Account("What each regime costs", text, tables, notes, partial(plot.regimes, found))


@account.register
def _diversification(found: Diversification) -> Account:
    alone, together = found.stand_alone.sum(), found.allocation.sum()
    text = (
        f"On their own the institutions would need {about(alone)}, and together they need "
        f"{about(together)}. The benefit of standing together is {beside(found.benefit, together)}."
    )
    names = {"allocation": "Charge", "stand_alone": "On its own", "benefit": "Benefit"}
    note = (
        "On its own, an institution gets a fixed share of the bound, by default an equal one. That "
        "favours small institutions, so a negative benefit does not show that one is overcharged."
    )
    table = grids.amounts(by_institution(found.table, names), total=True)
    return Account("What each would need on its own", text, [table], [note])


@account.register
def _verdict(found: Verdict) -> Account:
    amount = about(abs(found.top_up), 3)
    if not found.acceptable:
        text = f"The proposal is not enough: each institution would need {amount} more."
        text = text if np.isfinite(found.top_up) else "The proposal is not enough, with any top-up."
    else:
        text = "The proposal makes the system acceptable"
        text += f", and each institution could spare {amount}." if found.top_up < 0 else "."
    if not found.admissible:
        text += " It breaks the rules on how capital may be held."
    table = found.table.rename(index=lambda name: phrases.limit(name)[0]).rename_axis("Condition")
    table.columns = ["Risk with the proposal", "Bound", "Room left"]
    return Account("Whether the proposal is enough", text, [grids.amounts(table)], found.breaches)


@account.register
def _frontier(found: Frontier) -> Account:
    first, second = (f"{about(amount)} for {printable(k)}" for k, amount in found.optimum.items())
    text = f"Every pair on or above the curve is acceptable. The solution has {first} and {second}."
    table = grids.amounts(found.table.reset_index(drop=True))
    heading = "How one side's capital can stand in for another's"
    return Account(heading, text, [table], plot=partial(plot.frontier, found))


@account.register
def _premium(found: Premium) -> Account:
    text = (
        f"Insuring the system's large losses costs {about(found.premium)}. They occur with a "
        f"probability of {percent(found.probability)}."
    )
    table = grids.amounts(
        by_institution(found.table, {"contribution": "Part of the premium"}), total=True
    )
    return Account("The price of insuring against distress", text, [table])


def bounds(found: Bounds, figure: str = "risk") -> Account:
    """Return the account of bounds on this figure of the total loss."""
    text = (
        f"Whatever the dependence, the {figure} of the total loss lies between "
        f"{about(found.best.low)} and {about(found.worst.high)}. If all losses move together it "
        f"is {about(found.comonotone)}."
    )
    table = pd.DataFrame([found.best, found.worst], ["Best case", "Worst case"], dtype=float)
    table.columns = ["Lower estimate", "Upper estimate"]
    notes = [] if found.converged else ["The search stopped before it reached its tolerance."]
    return Account(
        f"The {figure} if the dependence is unknown", text, [grids.amounts(table)], notes
    )


account.register(Bounds, bounds)


@account.register
def _clearing(found: Clearing) -> Account:
    names = {
        "default_probability": "Defaults",
        "by_contagion": "Defaults by contagion",
        "mean_shortfall": "Unpaid, on average",
        "mean_bailout": "Bail-out, on average",
    }
    table = by_institution(found.table, {k: name for k, name in names.items() if k in found.table})
    text = (
        f"At least one institution defaults in {_any_default(found)} of cases. The likeliest to is "
        f"{printable(table.index[0])}, in {percent(table.iloc[0, 0])}."
    )
    text = text if table.iloc[0, 0] else "No institution defaults in any scenario."
    shown = grids.amounts(table, shares=["Defaults", "Defaults by contagion"])
    return Account("Who defaults in the network", text, [shown])


@account.register
def _effect(found: Effect) -> Account:
    text = (
        f"At least one institution defaults in {_any_default(found.before)} of cases without the "
        f"capital, and in {_any_default(found.after)} with it. The largest charge is that of "
        f"{largest(found.table['allocation'])}."
    )
    shares = {
        f"{key}_{side}": f"{words}, {side}"
        for key, words in (("default_probability", "Defaults"), ("by_contagion", "By contagion"))
        for side in ("before", "after")
    }
    unpaid = {f"mean_shortfall_{side}": f"Mean unpaid, {side}" for side in ("before", "after")}
    table = by_institution(found.table, {"allocation": "Charge"} | shares | unpaid)
    return Account(
        "What the capital does to defaults", text, [grids.amounts(table, shares=shares.values())]
    )


def _any_default(clearing: Clearing) -> str:
    return percent(clearing.probabilities.to_numpy() @ clearing.defaults.to_numpy().any(axis=1))
