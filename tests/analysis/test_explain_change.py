from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sysrisk_cvx as sr
from sysrisk_cvx import aggregation as agg
from sysrisk_cvx import allocation, risk
from sysrisk_cvx.analysis import explain_change
from tests import models

OLD, NEW = models.table(0).losses, models.table(1).losses * [1, 2, 1, 3]
TAIL, MEAN = (sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(level)) for level in (0.75, 0))
POOL = models.measure("shortfall", "shortfall", "pool-limited")


def mixed(ranks, margins):
    """By definition, for tables of one length: each column's values in the order of the ranks."""
    return pd.DataFrame({k: np.sort(margins[k])[ranks[k].argsort().argsort()] for k in ranks})


def test_the_parts_are_the_mean_over_all_orders():
    measures = TAIL, sr.FirstAggregate(agg.Shortfall(), risk.Entropic(0.5))

    def charges(done):
        table = mixed(NEW if "dependence" in done else OLD, NEW if "margins" in done else OLD)
        return measures["model" in done].solve(table).allocation

    found = explain_change(measures[0], OLD, NEW, measures[1])
    for cause in ("margins", "dependence", "model"):
        firsts = [order[: order.index(cause)] for order in permutations(found.table.columns)]
        effect = sum(charges({*first, cause}) - charges(first) for first in firsts) / 6
        assert_allclose(found.table[cause], effect, atol=1e-12)


def test_own_and_others_are_the_mean_over_both_orders():
    def charge(ranks, renewed):
        return TAIL.solve(mixed(ranks, OLD.assign(**NEW[list(renewed)]))).allocation["B"]

    steps = [(r, rest) for r in (OLD, NEW) for rest in ("", "ACD")]
    own = np.mean([charge(r, rest + "B") - charge(r, rest) for r, rest in steps])
    found = explain_change(TAIL, OLD, NEW, own=["B"])
    assert found.margins.loc["B"].tolist() == pytest.approx(
        [own, found.table["margins"]["B"] - own]
    )
    assert found.margins["own"].isna().sum() == 3
    assert "own = 4" in repr(found)


@pytest.mark.parametrize("ties", [False, True])
def test_a_change_of_scale_has_no_dependence_part(ties):
    table = models.table(ties=ties)
    scaled = sr.Scenarios(table.losses * [1, 1.5, 1, 1], table.probabilities)
    for after in (scaled, models.shuffled(scaled)):
        found = explain_change(POOL, table, after)
        assert_allclose(found.table[["dependence", "model"]], 0, atol=1e-6)
        assert_allclose(found.margins["own"], found.charges["change"] * [0, 1, 0, 0], atol=1e-6)
        assert found.risk_after > found.risk_before


def test_a_reordering_has_no_margins_part():
    table = models.table(ties=True).losses
    found = explain_change(POOL, table, table.apply(np.random.default_rng(0).permutation))
    assert not found.margins.to_numpy().any()
    assert_allclose(found.table["dependence"], found.charges["change"])
    assert found.charges["change"].abs().min() > 1e-3


def test_the_same_distribution_in_more_rows_changes_nothing():
    table = models.table()
    longer = sr.Scenarios(pd.concat([table.losses] * 3), np.tile(table.probabilities, 3) / 3)
    assert_allclose(explain_change(TAIL, table, longer).table, 0, atol=1e-12)


def test_means_owe_nothing_to_dependence_whatever_the_lengths_and_probabilities():
    before, after = models.table(0, rows=17), models.table(1, rows=60)
    found = explain_change(MEAN, before, after)
    means = [table.probabilities @ table.losses for table in (before, after)]
    assert_allclose(found.margins["own"], means[1] - means[0])
    assert_allclose(found.table["dependence"], 0, atol=1e-12)


def test_gaussian_parts_are_those_of_the_closed_form():
    def shortfall(scale, correlation):  # of the sum of two, at 90%
        return 1.754983 * np.sqrt(1 + scale**2 + 2 * scale * correlation)

    before = sr.distributions.gaussian([[1, 0], [0, 1]], size=2**13, sampling="sobol", seed=0)
    after = sr.distributions.gaussian([[1, 1.6], [1.6, 4]], size=2**15, sampling="sobol", seed=1)
    found = explain_change(sr.FirstAggregate(agg.Sum(), risk.ExpectedShortfall(0.9)), before, after)
    margins = np.mean([shortfall(2, r) - shortfall(1, r) for r in (0, 0.8)])
    dependence = np.mean([shortfall(s, 0.8) - shortfall(s, 0) for s in (1, 2)])
    assert_allclose(found.table.sum(), [margins, dependence, 0], atol=0.01)


def test_entry_and_exit_add_up_and_swapping_the_sides_changes_only_signs():
    before, after = OLD[["A", "B", "C"]], models.table(1, rows=40).losses[["D", "B", "A"]]
    measures = [
        sr.FirstInject(
            agg.Shortfall(), risk.ExpectedShortfall(0.75) <= 1, allocation.Grouped([g], lower=0)
        )
        for g in (["A", "C"], ["A", "D"])
    ]
    found = explain_change(measures[0], before, after, measures[1], own=0)
    change = (
        measures[1].solve(after).allocation.sub(measures[0].solve(before).allocation, fill_value=0)
    )
    assert_allclose(found.table.sum(axis=1), change, atol=1e-12)
    assert (found.entered, found.left) == (("D",), ("C",))
    assert_allclose(found.margins.loc[["C", "D"], "own"], change[["C", "D"]])
    back = explain_change(measures[1], after, before, measures[0], own=0)
    assert_allclose(back.table.loc[found.table.index], -found.table, atol=1e-9)


def test_an_exit_alone_is_all_margins():
    found = explain_change(TAIL, OLD, OLD.drop(columns="D"))
    assert_allclose(found.margins_from_entry_and_exit, found.charges["change"])
    assert_allclose(found.margins["others"], found.charges["change"] * [1, 1, 1, 0])


def test_heavy_ties_are_mentioned_and_do_not_depend_on_the_order_of_rows():
    before, after = OLD.clip(lower=0.3), models.table(1, rows=30).losses.clip(lower=0)
    found = explain_change(TAIL, before, after)
    assert "ranked by lot" in found.notes[0]
    assert_allclose(explain_change(TAIL, before[::-1], after[::-1]).table, found.table, atol=1e-12)


def test_a_compared_file_is_read_with_the_sign_of_the_problem(tmp_path):
    (-OLD).to_csv(tmp_path / "old.csv", index=False)
    (-NEW).to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "study.toml").write_text("""
        scenarios = { file = "new.csv", convention = "pnl" }
        measure = { kind = "first-aggregate", aggregation = "sum", acceptance = "expectation" }
        analysis.explain-change.before = { file = "old.csv" }
    """)
    found = sr.load_problem(tmp_path / "study.toml").analyze("explain-change")
    assert_allclose(found.table["margins"], NEW.mean() - OLD.mean())


def test_what_cannot_be_compared_is_named():
    with pytest.raises(sr.InputError, match="no institution in common"):
        explain_change(TAIL, OLD, NEW.to_numpy())
    capped = sr.FirstInject(agg.Sum(), risk.WorstCase(), allocation.Deterministic(upper=1))
    with pytest.raises(sr.InfeasibleError, match="margins of after with the dependence of before"):
        explain_change(capped, {"A": [0, 1], "B": [0, 1]}, {"A": [0, 2], "B": [2, 0]})


def test_one_problem_file_compares_two_periods_of_the_us_table(data):
    table = data / "us_financials/daily_losses.csv"
    problem = sr.load_problem(Path(__file__).parents[2] / "examples/us_crisis.toml", table)
    found = problem.analyze("explain-change", own=0)
    days = pd.read_csv(table, index_col=0, parse_dates=True)
    calm, crisis = (
        problem.measure.solve(days[a:b]) for a, b in [("2005", "2006"), ("2007", "2009")]
    )
    assert_allclose(found.table.sum(axis=1), crisis.allocation - calm.allocation, atol=1e-6)


def test_a_compared_period_may_lie_outside_that_of_the_problem(tmp_path):
    (tmp_path / "days.csv").write_text("date,A\n2005-01-03,1\n2005-01-04,3\n2008-01-02,7\n")
    (tmp_path / "study.toml").write_text("""
        scenarios = { file = "days.csv", start = "2008" }
        measure = { kind = "first-aggregate", aggregation = "sum", acceptance = "expectation" }
        analysis.explain-change.before = { end = "2005" }
    """)
    found = sr.load_problem(tmp_path / "study.toml").analyze("explain-change")
    assert (found.risk_before, found.risk_after) == (2, 7)
