"""Daily losses of 19 US financial firms on 4,688 days, in USD million."""

import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx import allocation

BLOCKS = sr.aggregation.Shortfall(), sr.risk.ExpectedShortfall(0.975) <= 20_000
SECTORS = {
    "insurers": ["AIG", "ALL", "BRK", "MET", "PRU"],
    "investment banks": ["BAC", "C", "GS", "JPM", "MS"],
    "commercial banks": ["AXP", "BK", "COF", "PNC", "STT", "USB", "WFC"],
    "agencies": ["FMCC", "FNMA"],
}
CASES = {
    "deterministic": (sr.FirstInject(*BLOCKS), 167_324.859),
    "sectors": (sr.FirstInject(*BLOCKS, allocation.Grouped(SECTORS, lower=0)), 140_559.204),
    "floor": (sr.FirstInject(*BLOCKS, allocation.ScenarioDependent(lower=0)), 111_047.493),
    "pool": (sr.FirstInject(*BLOCKS, allocation.ScenarioDependent()), 109_339.086),
    "first-aggregate": (sr.FirstAggregate(*BLOCKS), 93_934.730),
}


@pytest.mark.parametrize("name", CASES)
def test_the_risk(name, data):
    measure, expected = CASES[name]
    losses = pd.read_csv(data / "us_financials" / "daily_losses.csv", index_col="date")
    result = measure.solve(losses)
    assert result.risk == pytest.approx(expected, rel=1e-6)
    assert result.allocation.sum() == pytest.approx(expected, rel=1e-6)
    if result.injections is not None:
        system = (losses - result.injections).clip(lower=0).sum(axis=1).nlargest(118)
        tail = system.iloc[:117].sum() + 0.2 * system.iloc[117]  # 2.5% of the days are 117.2
        assert tail / 117.2 == pytest.approx(20_000, rel=1e-6)
