import sys
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import sysrisk_cvx as sr
from sysrisk_cvx.reports import Section, folder, load_result, plot, wording, write_report
from sysrisk_cvx.results.provenance import describe
from tests import models


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join("".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.parts.append(" " if tag in ("td", "th", "dd") else "")

    def handle_data(self, data):
        self.parts.append(data)

    def values(self, attribute):
        return [found[attribute] for _, found in self.tags if attribute in found]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_report_has_the_model_the_figures_and_the_evidence(result, tmp_path):
    paths = write_report(tmp_path / "out", result, title="Study", facts={"Read": "losses.csv"})
    assert set(paths) == set((tmp_path / "out").iterdir())
    page = Page(paths[0])
    for words in (
        f"The system needs {result.risk:.4g} of capital",
        f"Systemic risk {result.risk:.4f}",
        f"D {result.allocation['D']:.2f}",
        "Λ(x) = Σ wi (xi − bi)⁺",
        "level = 0.5",
        "groups = {pool: [A, B]}",
        "Floor for D lowered by 1 −1.00",
        f"Gap {result.certificate.gap:.1e}",
        result.provenance["hashes"]["inputs"],
        "Read losses.csv",
    ):
        assert words in page.text
    assert [source[:19] for source in page.values("src")] == ["data:image/svg+xml;"]
    assert page.values("href") == [path.name for path in paths[1:]]
    assert load_result(tmp_path / "out").injections.equals(result.injections)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "injections.csv", index_col="scenario"), result.injections
    )


def test_a_warning_stands_above_the_figures(result, tmp_path, no_plots):
    text = Page(write_report(tmp_path, result, facts={"Warning": "Out of range."})[0]).text
    assert text.index("Out of range.") < text.index("The system needs")


def test_labels_stay_text(awkward, tmp_path):
    markup = "<script>alert(1)</script>"
    table = pd.DataFrame({markup: [markup, "{{ 6 * 7 }}"]}, [markup, '"><iframe>'])
    section = Section(f"../{markup}", table, markup, lambda _: plot.regimes(awkward.allocation))
    paths = write_report(
        tmp_path,
        awkward,
        title=markup,
        description=markup,
        facts=[(markup,) * 2],
        sections=[section],
    )
    page = Page(paths[0])
    assert not {"script", "iframe", "link"} & {tag for tag, _ in page.tags}
    assert page.text.count(markup) >= 12
    assert "{{ 6 * 7 }}" in page.text
    assert tmp_path / "script_alert_1_script.csv" in paths


def test_without_extras_the_report_says_how_to_get_them(result, tmp_path, monkeypatch, no_plots):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    page = Page(write_report(tmp_path, result)[0])
    assert not page.values("src")
    assert 'pip install ".[plot]"' in page.text
    assert 'pip install ".[excel]"' in page.text
    assert (tmp_path / "allocation.csv").exists()


def test_sections_alone_make_a_report(tmp_path):
    table = pd.DataFrame({"bound": [0.5, 0.25], "risk": [1234.5, np.nan], "gap": [1e-9, 0.5]})
    sections = [
        Section("Sweep", table, plot=plot.sweep),
        Section("sweep", pd.DataFrame(np.ones((1300, 3))), plot=plot.frontier),
        Section("", pd.DataFrame()),
    ]
    paths = write_report(tmp_path, sections=sections)
    assert [path.name for path in paths[2:]] == ["sweep.csv", "sweep_2.csv", "table.csv"]
    page = Page(paths[0])
    assert "bound risk gap 0.50 1,234.5 1e−09 0.25 0.5" in page.text
    assert len(page.values("src")) == 1
    assert "could not be drawn. A frontier has two columns" in page.text
    assert "Shown: 200 of 1,300 rows" in page.text
    assert pd.read_csv(paths[3]).shape == (1300, 3)


def test_a_section_cannot_take_the_name_of_a_table(result, tmp_path, no_plots):
    write_report(tmp_path, result, sections=[Section("Allocation", pd.Series([7]))])
    assert len(pd.read_csv(tmp_path / "allocation.csv")) == 4
    assert pd.read_csv(tmp_path / "allocation_2.csv")["value"].tolist() == [7]


def test_a_new_report_removes_only_its_own_stale_files(result, aggregate, tmp_path, no_plots):
    write_report(tmp_path, result)
    (tmp_path / "budgets.csv").write_text("edited")
    (tmp_path / "losses.csv").write_text("mine")
    written = {path.name for path in write_report(tmp_path, aggregate([1, 2]))}
    assert set(contents(tmp_path)) - written == {"budgets.csv", "losses.csv"}


def test_a_failure_leaves_the_old_report_whole(result, aggregate, tmp_path, no_plots, monkeypatch):
    write_report(tmp_path, result)
    before = contents(tmp_path)
    monkeypatch.setattr(wording, "explain", lambda record: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_report(tmp_path, aggregate([1, 2]))
    assert contents(tmp_path) == before


def test_large_tables_go_into_an_archive(result, tmp_path, monkeypatch, no_plots):
    monkeypatch.setattr(folder, "MOST_CELLS", folder.MOST_CELLS | {"json": 5, "csv": 5})
    assert "are in result.zip" in Page(write_report(tmp_path, result)[0]).text
    assert not (tmp_path / "densities.csv").exists()
    assert load_result(tmp_path).densities.equals(result.densities)


def test_an_archive_of_another_result_is_not_taken_for_the_report(
    result, aggregate, tmp_path, no_plots
):
    sr.save_result(aggregate([1, 2]), tmp_path / "result.zip")
    write_report(tmp_path, result)
    with pytest.raises(sr.InputError, match="different results"):
        load_result(tmp_path)


def test_a_table_too_large_for_memory_still_gets_its_report(out_of_memory, tmp_path):
    page = Page(write_report(tmp_path, out_of_memory)[0])
    assert "1,000,000,000 scenarios" in page.text
    assert "are left out" in page.text
    assert "Who pays" in page.text
    assert load_result(tmp_path).risk == out_of_memory.risk


def test_a_loaded_result_gives_the_same_model(tmp_path, no_plots):
    measure = sr.FirstInject(
        sr.aggregation.Custom(lambda x: cp.max(x, axis=1)) + 2 * sr.aggregation.Sum(),
        {"tail": sr.risk.WorstCase() <= 1, "mean": sr.risk.Expectation() <= 50},
        sr.allocation.Deterministic(cost=[2, 2.1]),
    )
    write_report(tmp_path / "a", measure.solve([[1, 2], [3, 1]]))
    text = Page(write_report(tmp_path / "b", load_result(tmp_path / "a"))[0]).text
    for words in ("cp.max(x, axis=1)", "(weight 2): Sum", "Acceptance (mean)", "The least cost of"):
        assert words in text
    assert "If the acceptance bound (tail) is raised" in text
    assert "bound (mean)" not in text


def test_every_block_has_a_definition():
    def parts(part):
        return [part, *(each for inner in part.parts for each in parts(inner))]

    blocks = [block for block, _ in models.AGGREGATIONS.values()]
    blocks += [make(6) for make in (*models.RISKS.values(), *models.ALLOCATIONS.values())]
    for part in (part for block in blocks for part in parts(wording.explain(describe(block)))):
        symbol = {"Aggregation": "Λ", "Risk": "ρ", "Loss": "h(x)", "Injections": "One "}
        assert symbol[part.role.split()[0]] in part.definition


def test_bad_arguments_are_named(result, tmp_path):
    (tmp_path / "file").touch()
    for call, message in [
        (lambda: write_report(tmp_path), "nothing to report"),
        (lambda: write_report(tmp_path / "file", result), "is a file"),
        (lambda: write_report(result, tmp_path), "directory must be a path"),
        (lambda: write_report(tmp_path, sections={"a": result.densities}), "list of Section"),
        (lambda: write_report(tmp_path, result, facts=["abc"]), "facts must be"),
        (lambda: Section("a", [1]), "must be a DataFrame"),
        (lambda: Section("a", result.densities, plot="sweep"), "plot must be a function"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            call()
