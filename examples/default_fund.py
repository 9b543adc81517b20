"""Size a clearing house's default fund by the cover rule, and share it among the members.

    python examples/default_fund.py DATA/clearing_house

The folder holds three tables, as in the repository yarmenti/MSRA:

    positions.csv     units held, one row a member and one column an underlying
    UDL.csv           each underlying's price ("UDL value") and Student returns ("Nu", "Coef")
    correlation.csv   the correlations of the t copula that joins the returns
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sysrisk_cvx as sr

SCENARIOS = 10_000
COPULA_DF = 6
MARGIN_LEVEL = 0.99
FUND_LEVEL = 0.999

#: For comparison, the measure of Armenti et al. (2016): the least contributions that leave expected
#: losses at no more than half of the expected gains.
MEASURE = sr.FirstInject(
    aggregation=sr.aggregation.GainLoss(loss_weight=1, gain_weight=0.5),
    acceptance=sr.risk.Expectation() <= 0,
    allocation=sr.allocation.Deterministic(lower=0),
)


def member_losses(folder: str | Path, size: int, seed: int = 0) -> sr.Scenarios:
    """Draw `size` equally likely scenarios of the members' losses."""
    positions, underlyings, correlation = (
        pd.read_csv(Path(folder) / f"{name}.csv", index_col=0)
        for name in ("positions", "UDL", "correlation")
    )
    # A Student law is symmetric, so a fall in price has the law of a rise.
    laws = {
        name: stats.t(row["Nu"], scale=row["Coef"] * row["UDL value"])
        for name, row in underlyings.iterrows()
    }
    falls = sr.distributions.copula(laws, correlation, df=COPULA_DF, size=size, seed=seed)
    return sr.distributions.portfolio(positions, falls)


def funds(losses: pd.DataFrame, margins: pd.Series) -> pd.Series:
    """Return the size of the fund under each standard."""
    extreme, tail = sr.risk.ValueAtRisk(FUND_LEVEL), sr.risk.ExpectedShortfall(FUND_LEVEL)
    cover_1, cover_2 = (sr.aggregation.LargestLosses(count, margins) for count in (1, 2))
    measures = {
        "cover-1": sr.FirstAggregate(cover_1, extreme),
        "cover-2": sr.FirstAggregate(cover_2, extreme),
        "tail of cover-2": sr.FirstAggregate(cover_2, tail),
        "Armenti et al.": MEASURE,
    }
    return pd.Series({name: measure.solve(losses).risk for name, measure in measures.items()})


def splits(losses: pd.DataFrame, margins: pd.Series) -> pd.DataFrame:
    """Return each member's part of the tail of cover-2 under three rules."""
    # With the margins as thresholds the fund is the same, but the dual rule would hand the margins
    # of the members in the tail back to all in equal parts.
    beyond_margin = losses - margins
    tail = sr.FirstAggregate(sr.aggregation.LargestLosses(2), sr.risk.ExpectedShortfall(FUND_LEVEL))
    result, shapley = tail.solve(beyond_margin), sr.attribution.attribute(tail, beyond_margin)
    table = {
        "by margin": result.risk * margins / margins.sum(),
        "dual": result.allocation,
        "Shapley": shapley.allocation,
        "its error": shapley.standard_error,
    }
    return pd.DataFrame(table).sort_values("by margin", ascending=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scenarios", type=int, default=SCENARIOS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=8, help="how many of the largest to list")
    arguments = parser.parse_args()

    try:
        losses = member_losses(arguments.folder, arguments.scenarios, arguments.seed).losses / 1e6
    except (OSError, sr.SysRiskError) as error:
        parser.error(str(error))
    margins = losses.apply(sr.risk.ValueAtRisk(MARGIN_LEVEL))
    # Shuffling each column keeps every member's own distribution, and removes the dependence.
    shuffled = np.random.default_rng(arguments.seed).permuted(losses, axis=0)
    tables = {"fund": losses, "if independent": pd.DataFrame(shuffled, columns=losses.columns)}
    sizes = pd.DataFrame({name: funds(table, margins) for name, table in tables.items()})
    print(f"The fund for {len(margins)} members at {FUND_LEVEL:.1%}, in millions")
    print(sizes.to_string(float_format="{:,.1f}".format))

    table = splits(losses, margins)
    print("\nWho pays for the tail of cover-2")
    print(table.head(arguments.members).to_string(float_format="{:.1f}".format))
    free = (table[["dual", "Shapley"]] <= 1e-12 * table["dual"].sum()).sum()
    print(f"\nMembers that pay nothing: {free['dual']} by the dual, {free['Shapley']} by Shapley.")
    print(f"This rests on {arguments.scenarios:,} synthetic scenarios; --scenarios draws more.")
