"""The code in the README, the docs and the docstrings runs, and prints what they say."""

import doctest
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest

import sysrisk_cvx as sr
from tests.blocks.catalogue import DOCTEST_NAMES
from tests.cli.running import run

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
#: A python block, and the text block with its output if one follows directly.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\s*^```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
#: A link within the repository: its file, and its heading.
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]*)(?:#([^)\s]+))?\)")
MODULES = [
    module.name
    for module in pkgutil.walk_packages(sr.__path__, "sysrisk_cvx.")
    if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8")
]


def pages_with(pattern):
    chosen = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return pytest.mark.parametrize(
        "page", chosen, ids=lambda page: page.relative_to(ROOT).as_posix()
    )


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    for file, heading in LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))):
        yield (page.parent / file).resolve() if file else page, heading


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)


@pages_with(BLOCK)
def test_the_code_of_a_page(page, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code, expected = block.groups()
        line = text.count("\n", 0, block.start(1))
        exec(compile("\n" * line + code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        if expected is not None:
            same = doctest.OutputChecker().check_output(expected, printed, FLAGS)
            assert same, f"{page.name}, line {line}, prints\n{printed}\nand not\n{expected}"


@pages_with(LINK)
def test_the_links_of_a_page(page):
    for target, heading in links(page):
        assert target.exists()
        assert not heading or heading in anchors(target), f"{target.name} has no #{heading}"


def test_the_readme_links_every_page():
    assert set(ROOT.glob("docs/*.md")) - {target for target, _ in links(PAGES[0])} == set()


def test_the_commands_of_the_tutorial():
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    commands = re.findall(r"^sysrisk (.*)", text, re.MULTILINE)
    outcomes = [run(*shlex.split(command)) for command in commands]
    assert [outcome.exit_code for outcome in outcomes] == [0, 0, 0]
    assert "287.205" in outcomes[1].output  # as from Python, further up that page


@pytest.mark.parametrize("name", MODULES)
def test_the_docstrings_of_a_module(name):
    module = importlib.import_module(name)
    outcome = doctest.testmod(module, extraglobs=DOCTEST_NAMES, optionflags=FLAGS, verbose=False)
    assert outcome.attempted
    assert not outcome.failed
