"""Accounts of the rules that share a risk among the institutions."""

from functools import partial

import pandas as pd

from sysrisk_cvx.attribution.comparison import Comparison
from sysrisk_cvx.attribution.result import Attribution, Rorac
from sysrisk_cvx.reports import grids, plot
from sysrisk_cvx.reports.accounts.base import Account, account, by_institution, largest
from sysrisk_cvx.reports.numbers import about, percent

_CHECKS = {
    "full_allocation": "Adds up",
    "non_negative": "Nobody is paid",
    "no_undercut": "No group pays more than alone",
}


@account.register
def _attribution(found: Attribution) -> Account:
    rule = _rule(found.rule)
    text = (
        f"The {rule} rule gives the largest part of the {about(found.risk)} to "
        f"{largest(found.allocation)}."
    )
    names = {"allocation": "Part", "share": "Share", "standard_error": "Standard error"}
    table = found.table
    if (table["share"] < 0).any():  # with mixed signs a share would mislead
        table = table.assign(share=0.0)
    names = {k: name for k, name in names.items() if k == "allocation" or table[k].any()}
    shown = grids.amounts(by_institution(table, names).rename_axis(""), shares=["Share"])
    notes = [f"Computed by: {found.method}.", *found.notes]
    return Account(
        f"The risk, shared by the {rule} rule",
        text,
        [shown],
        notes,
        partial(plot.attribution, found),
    )


@account.register
def _comparison(found: Comparison) -> Account:
    parts = found.allocations.rename(columns=_rule)
    gaps = parts.max(axis=1) - parts.min(axis=1)
    text = f"The rules share a risk of {about(found.risk)}. They differ most on {largest(gaps)}."
    checks = found.checks[list(_CHECKS)].rename(index=_rule, columns=_CHECKS).rename_axis("Rule")
    tables = [
        grids.amounts(by_institution(parts), total=True),
        grids.amounts(checks, "Is it fair?"),
    ]
    failed: dict[str, list[str]] = {}
    for name, why in found.failures.items():
        failed.setdefault(why, []).append(_rule(name))
    notes = [f"Left out: {', '.join(rules)}. {why}" for why, rules in failed.items()]
    notes += found.notes
    return Account(
        "The risk, shared by several rules", text, tables, notes, partial(plot.attribution, found)
    )


@account.register
def _rorac(found: Rorac) -> Account:
    text = f"The system's expected {found.convention} is {percent(found.system)} of its capital."
    name = f"Expected {found.convention} over capital"
    table = grids.amounts(by_institution(pd.DataFrame({name: found.units})), shares=[name])
    return Account("The return on each institution's capital", text, [table])


def _rule(name: str) -> str:
    """Return a rule such as ``aumann-shapley/overall`` with the capitals of its authors."""
    rule, _, method = str(name).partition("/")
    rule = rule.title() if "shapley" in rule or rule == "euler" else rule
    return f"{rule} ({method})" if method else rule
