"""Ways to run the command, and a small study for it."""

import os
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

from sysrisk_cvx.cli.commands import app

ROOT = Path(__file__).parents[2]
TWO_POOLS = ROOT / "problems/four_banks_two_pools.toml"
STUDY = """
[scenarios]
file = "losses.csv"
[measure]
kind = "{kind}"
aggregation = {{ kind = "{aggregation}" }}
acceptance = {acceptance}
{allocation}
"""


def run(*arguments):
    return CliRunner().invoke(app, [str(item) for item in arguments], catch_exceptions=False)


def process(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=True)


def study(allocation="", aggregation="shortfall", acceptance='"worst-case"', kind="first-inject"):
    parts = {"kind": kind, "aggregation": aggregation, "acceptance": acceptance}
    line = f"allocation = {allocation}" if allocation else ""
    Path("study.toml").write_text(STUDY.format(**parts, allocation=line))
    return "study.toml"
