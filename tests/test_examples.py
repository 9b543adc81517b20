"""Every script in examples/ runs. One whose docstring names DATA/folder gets that data set."""

import ast
import re
import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = sorted(Path(__file__).parents[1].glob("examples/*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_a_script_runs_and_prints(script, request, tmp_path, monkeypatch, capsys):
    usage = ast.get_docstring(ast.parse(script.read_text("utf-8")))
    folder = re.search(r"\bDATA\b/?([\w/]*)", usage)
    arguments = [str(request.getfixturevalue("data") / folder[1])] if folder else []
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
