"""Share out a clearing house's default fund, by systemic risk and in proportion to margins.

    python examples/default_fund.py DATA/clearing_house

The folder holds three tables, as in the repository yarmenti/MSRA:

    positions.csv     units held, one row a member and one column an underlying
    UDL.csv           each underlying's price ("UDL value") and Student returns ("Nu", "Coef")
    correlation.csv   the correlations of the t copula that joins the returns
"""

import argparse
from pathlib import Path

import pandas as pd
from scipy import stats

import sysrisk_cvx as sr

SCENARIOS = 10_000
COPULA_DF = 6
MARGIN_LEVEL = 0.99

#: The least contributions that leave expected losses at no more than half of the expected gains.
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


def shares(scenarios: sr.Scenarios) -> pd.DataFrame:
    """Return each member's margin and contribution, and its share of their totals in percent."""
    table = pd.DataFrame(
        {
            "margin": scenarios.losses.apply(sr.risk.ValueAtRisk(MARGIN_LEVEL)),
            "contribution": MEASURE.solve(scenarios).allocation,
        }
    )
    table[["by margin %", "by risk %"]] = 100 * table / table.sum()
    table["difference"] = table["by risk %"] - table["by margin %"]
    return table.sort_values("contribution", ascending=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scenarios", type=int, default=SCENARIOS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, default=8, help="how many of the largest to list")
    arguments = parser.parse_args()

    try:
        table = shares(member_losses(arguments.folder, arguments.scenarios, arguments.seed))
    except (OSError, sr.SysRiskError) as error:
        parser.error(str(error))
    table[["margin", "contribution"]] /= 1e6
    print("Amounts in millions, and shares of their totals")
    print(table.head(arguments.members).to_string(float_format="{:.2f}".format))
    print(f"\nDefault fund of {len(table)} members: {table['contribution'].sum():,.1f} million")
    print(f"The two rules place {table['difference'].abs().sum() / 2:.1f}% of it differently.")
    print(f"This rests on {arguments.scenarios:,} synthetic scenarios; --scenarios draws more.")
