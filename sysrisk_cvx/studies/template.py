"""A first problem file for a table of losses."""

from pathlib import Path
from typing import Any

from sysrisk_cvx.aggregation import Shortfall
from sysrisk_cvx.risk import ExpectedShortfall
from sysrisk_cvx.studies.document import FORMAT, seen_from, written
from sysrisk_cvx.studies.scenario_file import Reading

_LEVEL = 0.975
_TEMPLATE = """\
# Solve this study with:  sysrisk solve {name} --out report
format = {format}
title = {title}
# For the report, name the unit of the losses:
# unit = "USD million"

[scenarios]
# {rows:,} scenarios of {columns:,} institutions. Weights: {weights}.
# The path is relative to this file.
file = {file}
# "loss" if a positive number is a loss, "pnl" if it is a gain.
{options}

[measure]
# "first-inject" finds the least capital that makes the system acceptable.
# "first-aggregate" measures the system loss against the bound, and takes no allocation.
kind = "first-inject"

# The system loss of a scenario. "shortfall" adds up the losses, and gains offset none of them.
aggregation = {{ kind = "shortfall" }}

# The mean system loss in the worst {tail:.1%} of cases may be at most the bound.
# {reason}
# Replace it by the loss that the system can bear, in the unit of the table.
acceptance = {{ kind = "expected-shortfall", level = {level}, bound = {bound!r} }}

# Each institution gets a fixed amount today. With lower = 0 none gives capital up.
allocation = {{ kind = "deterministic", lower = 0 }}
# Or one fund, shared out once the losses are known:
# allocation = {{ kind = "scenario-dependent", lower = 0 }}
# Or one fund a group:
# allocation = {{ kind = "grouped", groups = {{ first = {group} }}, lower = 0 }}

# Take out the # before a section to add it to the report. `sysrisk kinds` lists all analyses.
# [analysis.bootstrap]
# [analysis.explain]
# [analysis.sweep]
# grid = {{ level = [0.95, {level}, 0.99] }}
"""


def starter(reading: Reading, options: dict[str, Any], destination: Path) -> str:
    """Return a commented problem file, to be saved at `destination`, that solves as it is."""
    scenarios, source = reading.scenarios, Path(reading.source)
    risk = ExpectedShortfall(_LEVEL)(Shortfall()(scenarios), scenarios.to_numpy()[1])
    settings = {"convention": reading.convention} | options
    return _TEMPLATE.format(
        name=written(destination.name),
        format=FORMAT,
        title=written(f"Systemic risk of {source.name}"),
        rows=scenarios.shape[0],
        columns=scenarios.shape[1],
        weights=reading.weights,
        file=written(seen_from(destination, source)),
        options="\n".join(f"{key} = {written(value)}" for key, value in settings.items()),
        tail=1 - _LEVEL,
        level=_LEVEL,
        reason=f"Without any capital it is {risk:,.6g}, and this bound is about half of that.",
        bound=float(f"{risk / 2:.2g}"),
        group=written([str(label) for label in scenarios.institutions[:2]]),
    )
