"""Ask which US financial firms cause the sector's tail risk, and how much the rule matters.

    python examples/attribution.py DATA/us_financials

The folder holds daily_losses.csv: a row a day and a column a firm, in millions of US dollars.
"""

import argparse
from pathlib import Path

import sysrisk_cvx as sr
from sysrisk_cvx.attribution import attribute, compare_rules

SECTORS = {
    "insurers": ["AIG", "ALL", "BRK", "MET", "PRU"],
    "investment banks": ["BAC", "C", "GS", "JPM", "MS"],
    "commercial banks": ["AXP", "BK", "COF", "PNC", "STT", "USB", "WFC"],
    "agencies": ["FMCC", "FNMA"],
}

#: Each firm absorbs a billion a day. The risk is the mean of the rest on the worst 2.5% of days.
MEASURE = sr.FirstAggregate(sr.aggregation.Shortfall(1000), sr.risk.ExpectedShortfall(0.975))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    days = sr.read_scenarios(parser.parse_args().folder / "daily_losses.csv")

    print("By sector, under three rules")
    print(compare_rules(MEASURE, days, ["dual", "aumann-shapley", "shapley"], groups=SECTORS))

    print("\nBy firm, sampled")
    print(attribute(MEASURE, days, "shapley", samples=512))

    print("\nBy firm, contributions to the value at risk of the net loss")
    print(attribute(sr.risk.ValueAtRisk(0.99), days, "euler"))
