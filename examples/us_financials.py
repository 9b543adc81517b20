"""What sector ring-fencing and a ban on cross-subsidy cost on 19 US financial firms.

    python examples/us_financials.py DATA/us_financials

The folder holds daily_losses.csv: a row a day from the end of 2001 to 2019 and a column a firm,
each entry minus the day's return times the firm's market value of mid-2007, in USD million. Every
day is one equally likely scenario. The acceptance condition is an assumption of this study.
"""

import argparse
from pathlib import Path

import sysrisk_cvx as sr
from sysrisk_cvx.allocation import Deterministic, Grouped, ScenarioDependent

SECTORS = {
    "insurers": ["AIG", "ALL", "BRK", "MET", "PRU"],
    "investment banks": ["BAC", "C", "GS", "JPM", "MS"],
    "commercial banks": ["AXP", "BK", "COF", "PNC", "STT", "USB", "WFC"],
    "agencies": ["FMCC", "FNMA"],
}

#: On the worst 2.5% of days, the losses that capital leaves uncovered average at most USD 20 bn.
MEASURE = sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.ExpectedShortfall(0.975) <= 20_000)

#: A negative injection takes from a firm that gains; a floor of 0 forbids that.
REGIMES = {
    "one pool": ScenarioDependent(),
    "no cross-subsidy": ScenarioDependent(lower=0),
    "ring-fenced": Grouped(SECTORS),
    "both": Grouped(SECTORS, lower=0),
    "each firm alone": Deterministic(),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder of daily_losses.csv")
    scenarios = sr.read_scenarios(parser.parse_args().folder / "daily_losses.csv")
    regimes = sr.analysis.compare_regimes(MEASURE, scenarios, REGIMES, baseline="one pool")

    money = "{:,.0f}".format
    print(f"Capital for {scenarios.shape[1]} firms over {scenarios.shape[0]:,} days, USD million")
    print(
        regimes.table.to_string(float_format=money, formatters={"relative_cost": "{:.1%}".format})
    )

    sector_of = {firm: sector for sector, firms in SECTORS.items() for firm in firms}
    print("\nWho pays, by sector")
    print(regimes.allocations.groupby(sector_of, sort=False).sum().to_string(float_format=money))

    print("\nEach firm's own capital, and how far it could move at the same total")
    ends = sr.analysis.allocation_range(MEASURE, scenarios)
    print(ends[["low", "allocation", "high"]].to_string(float_format=money))


if __name__ == "__main__":
    main()
