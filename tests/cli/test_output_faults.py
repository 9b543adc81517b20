"""Output that cannot be written ends in a message."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import sysrisk_cvx as sr
from tests.cli.running import ROOT, run, study


@pytest.mark.parametrize("obstacle", ["locked", "losses.csv"])
def test_the_folder_is_checked_before_the_solve(monkeypatch, obstacle):
    monkeypatch.setattr(sr.Problem, "solve", lambda *_: pytest.fail("solved first"))
    Path("locked").mkdir(mode=0)
    try:
        if obstacle == "locked" and os.access("locked", os.W_OK):
            pytest.skip("this user may enter any folder")
        result = run("solve", study(), "--out", f"{obstacle}/below/report")
    finally:
        Path("locked").chmod(0o700)
    assert result.exit_code == 2
    assert "report cannot be written" in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk():
    command = [sys.executable, "-m", "sysrisk_cvx", "solve", study(), "--json"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert done.returncode == 2
    assert done.stderr.decode().startswith("Bad input: The output cannot be written")
    assert len(done.stderr.splitlines()) == 1
