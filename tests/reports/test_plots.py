import sys
from itertools import pairwise
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.reports import load_result, plot, save_result
from sysrisk_cvx.reports.plot import canvas


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def widths(bars):
    return [bar.get_width() for bar in bars]


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


def drawn_text(draw):
    svg = ElementTree.fromstring(canvas.svg(draw))
    return {node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")}


def test_allocation_shows_each_figure_beside_its_label(result):
    ax = plot.allocation(result)
    assert dict(zip(names(ax), widths(ax.containers[0]), strict=True)) == dict(result.allocation)
    assert widths(ax.containers[0]) == sorted(result.allocation, reverse=True)
    alone = sr.analysis.diversification(result.measure, result.scenarios).stand_alone
    assert list(ax.lines[-1].get_xdata()) == pytest.approx(list(alone[names(ax)]))


def test_stand_alone_risks_can_be_given(result):
    ax = plot.allocation(result, sr.risk.WorstCase())
    assert list(ax.lines[-1].get_xdata()) == list(result.scenarios.losses.max()[names(ax)])
    assert "WorstCase" in legend(ax)[1]
    ax = plot.allocation(result, {"D": 4, "C": np.inf, "B": np.inf, "A": np.inf})
    assert ax.lines[-1].get_xydata().tolist() == [[4, names(ax).index("D")]]
    assert plot.allocation(result, False).get_legend() is None


def test_a_substitute_for_costly_stand_alone_risks_is_named(result, monkeypatch):
    monkeypatch.setattr(plot.results, "_MOST_WORK", 0)
    assert "ExpectedShortfall(level=0.975)" in legend(plot.allocation(result))[1]


def test_the_density_of_an_expected_shortfall_lies_in_its_tail(aggregate):
    ax = plot.density(aggregate(np.random.default_rng(0).normal(size=(200, 3))))
    assert names(ax)[:2] == ["first 1%", "1% to 2.5%"]
    assert widths(ax.containers[0]) == pytest.approx([0.1, 0.15, 0.25, 0.5, 0, 0, 0], abs=1e-12)
    assert widths(ax.containers[1]) == pytest.approx([0.01, 0.015, 0.025, 0.05, 0.15, 0.25, 0.5])


def test_few_scenarios_are_named_and_ranked_by_system_loss():
    losses = pd.DataFrame({"A": [1, 3, 0, 9], "B": [1, -3, 0, 9]}, ["x", "y", "z", "never"])
    measure = sr.FirstAggregate(sr.aggregation.Shortfall(), sr.risk.Expectation())
    result = measure.solve(sr.Scenarios(losses, [0.25, 0.5, 0.25, 0]))
    ax = plot.density(result)
    assert names(ax) == ["y", "x", "z"]
    assert widths(ax.containers[0]) == pytest.approx([0.5, 0.5, 0])
    assert widths(plot.density(result, "B").containers[0]) == [0, 1, 0]


def test_injections_show_the_worst_scenarios(result):
    ax = plot.injections(result, worst=3)
    worst = result.scenarios.losses.clip(lower=0).sum(axis=1).nlargest(3).index
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, worst))
    assert np.array_equal(ax.collections[0].get_array(), result.injections.loc[worst, names(ax)].T)


def test_a_loaded_result_plots_without_its_losses(result, tmp_path):
    loaded = load_result(save_result(result, tmp_path / "r.json"))
    assert plot.allocation(loaded).get_legend() is None
    assert "highest density" in plot.density(loaded).get_xlabel()
    assert "highest density" in plot.injections(loaded).get_xlabel()


def test_regimes_show_risk_and_cost(result):
    ax = plot.regimes(pd.Series({"pool": 10, "alone": 12.5, "capped": np.inf}))
    assert [text.get_text() for text in ax.texts] == ["10", "12.5  (+2.5)", "no solution"]
    regimes = sr.analysis.compare_regimes(result.measure, result.scenarios)
    assert widths(plot.regimes(regimes).containers[0]) == list(regimes.table["risk"])


def test_a_sweep_has_a_curve_for_each_other_parameter(result):
    def build(level, bound):
        return sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.ExpectedShortfall(level) <= bound)

    table = sr.sweep(build, {"level": [0.5, 0.9], "bound": [2, -1, 1]}, result.scenarios)
    ax = plot.sweep(table)
    assert legend(ax) == ["level = 0.5", "level = 0.9", "no solution"]
    expected = table[table["level"] == 0.9].sort_values("bound")[["bound", "risk"]]
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), expected)
    assert set(ax.lines[2].get_xdata()) == {-1}
    assert ax.get_xlim()[0] < -1
    assert legend(plot.sweep(table[table["bound"] == 1], y="allocation")) == list("ABCD")


def test_the_frontier_is_drawn_through_the_optimum(result):
    frontier = sr.analysis.frontier(result.measure, result.scenarios, "pool", "C", points=5)
    line, optimum = plot.frontier(frontier).lines
    assert optimum.get_xydata().tolist() == [list(frontier.optimum)]
    assert sorted(line.get_xydata().tolist()) == sorted(frontier.table.to_numpy().tolist())


def test_rules_stand_side_by_side(result):
    measure, options = sr.risk.ExpectedShortfall(0.5), {"method": "sampling", "samples": 64}
    comparison = sr.attribution.compare_rules(
        measure, result.scenarios, ["euler", "shapley"], **options
    )
    ax = plot.attribution(comparison)
    assert legend(ax) == ["euler", "shapley"]
    assert widths(ax.containers[1]) == list(comparison.allocations.loc[names(ax), "shapley"])
    whiskers = [np.ptp(ends[:, 0]) for ends in ax.collections[0].get_segments()]
    assert whiskers == pytest.approx(list(4 * comparison.standard_errors.loc[names(ax), "shapley"]))
    single = sr.attribution.attribute(measure, result.scenarios, "euler")
    assert legend(plot.attribution(single)) == ["euler"]


def test_labels_are_drawn_as_they_are(awkward):
    wanted = {"<script>alert(1)</script>", "$x$", "$\\frac$"}
    table = pd.DataFrame(1.0, awkward.allocation.index, ["_$a$", "$b$"])
    curves = pd.DataFrame({"$p$": sorted(wanted), "risk": 1.0})
    for draw, more in [
        (lambda: plot.allocation(awkward, False), wanted),
        (lambda: plot.density(awkward, "$x$"), {"<b>$y_$"}),
        (lambda: plot.injections(awkward), wanted | {"<b>$y_$"}),
        (lambda: plot.regimes(table["$b$"]), wanted),
        (lambda: plot.attribution(table), wanted | {" _$a$", "$b$"}),
        (lambda: plot.sweep(curves), wanted | {"$p$", "Risk by $p$"}),
        (lambda: plot.frontier(table), {"Capital for $b$"}),
    ]:
        assert more <= drawn_text(draw)
    assert not plt.get_fignums()


def test_74_institutions_are_all_named_without_overlap():
    sizes = np.geomspace(1, 1e8, 74)
    losses = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 74)) * sizes)
    pool = sr.allocation.ScenarioDependent()
    measure = sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.WorstCase() <= 0, pool)
    result = measure.solve(losses.add_prefix("Clearing member "))
    rules = pd.concat([result.allocation] * 3, axis=1, keys=list("abc"))
    for ax in (plot.allocation(result, False), plot.injections(result), plot.attribution(rules)):
        ax.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert sorted(names(ax)) == sorted(result.allocation.index)
        assert all(upper.y0 >= lower.y1 and upper.x0 >= 0 for upper, lower in pairwise(boxes))


def test_beyond_100_institutions_the_smallest_are_added_up(aggregate):
    ax = plot.allocation(aggregate([[*range(1, 120), -500]]), False)
    assert names(ax)[-2:] == ["119", "21 others together"]
    assert widths(ax.containers[0])[-2:] == pytest.approx([-500, sum(range(22))])


def test_a_plot_goes_on_the_axes_given(result):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3))
    assert plot.density(result, ax=right) is right
    assert not left.containers
    assert list(figure.get_size_inches()) == [9, 3]


def test_bad_input_is_named(result, aggregate):
    table = pd.DataFrame({"bound": [1], "risk": [2.0], "status": ["solved"]})
    for call, message in [
        (lambda: plot.allocation(table), "result must come from"),
        (lambda: plot.allocation(result, {"A": 1}), "stand_alone has no value for 'B'"),
        (lambda: plot.density(result, "E"), "unknown label 'E'"),
        (lambda: plot.injections(result, 0), "worst must be"),
        (lambda: plot.injections(aggregate([1, 2])), "no injections"),
        (lambda: plot.sweep(table, x="bond"), "Did you mean 'bound'"),
        (lambda: plot.sweep(table, y="status"), "must hold real numbers"),
        (lambda: plot.frontier(table), "two columns"),
        (lambda: plot.regimes(table[:0]), "empty"),
        (lambda: plot.attribution([1, 2]), "must be a DataFrame"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            call()
    assert not plt.get_fignums()


def test_a_missing_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(sr.InputError, match=r'pip install "\.\[plot\]"'):
        plot.density(result)
