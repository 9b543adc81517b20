import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.reports import plot
from tests.reports.test_plots import names, widths


def test_a_reverse_stress_shows_both_probabilities(result):
    stress = sr.analysis.reverse_stress(result.measure, result.scenarios, result, 1.1)
    ax = plot.reverse_stress(stress)
    assert names(ax) == [str(label) for label in stress.table.index]
    assert widths(ax.containers[0]) == stress.table["stressed"].tolist()
    assert widths(ax.containers[1]) == stress.table["probability"].tolist()
    with pytest.raises(sr.InputError, match="reverse_stress returns"):
        plot.reverse_stress(result)
