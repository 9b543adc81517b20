"""Limits on memory and cores, as containers, batch systems and shells set them."""

import sys

import pytest

from sysrisk_cvx._util import machine
from tests.cli.running import process

V2 = "0::/jobs/mine"
V1 = "4:memory:/jobs/mine\n2:cpu,cpuacct:/jobs/mine\n0::/"


@pytest.mark.parametrize(
    ("membership", "limits", "cores"),
    [
        (V2, {"jobs/mine/memory.max": "1000000", "jobs/mine/cpu.max": "250000 100000"}, 3),
        (V2, {"jobs/mine/memory.max": "max", "jobs/memory.max": "1000000"}, 64),
        (V2, {"memory.max": "1000000", "cpu.max": "50000 100000", "jobs/cpu.max": "max 1000"}, 1),
        (
            V1,
            {
                "memory/jobs/mine/memory.limit_in_bytes": "9223372036854771712",
                "memory/jobs/memory.limit_in_bytes": "1000000",
                "cpu/jobs/mine/cpu.cfs_quota_us": "-1",
                "cpu/jobs/mine/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "400000",
                "cpu/cpu.cfs_period_us": "100000",
            },
            4,
        ),
    ],
)
def test_control_groups(tmp_path, monkeypatch, membership, limits, cores):
    for name, content in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("_memory_quota", "_core_quota"):  # without their caches
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert machine.available_memory() == 1e6
    assert machine.cores() == cores


LIMITED = """
import resource, sys
import numpy as np, psutil
import sysrisk_cvx as sr

np.lib.format.open_memmap(sys.argv[1], "w+", float, (2_000_000, 100))  # a sparse file
measure = sr.FirstInject(sr.aggregation.Shortfall(), sr.risk.ExpectedShortfall(0.9) <= 1)
losses = np.random.default_rng(0).normal(size=(20_000, 20))
read = sr.read_scenarios
for room in (1e9, 2e9):  # too little to map the file, and enough
    limit = int(psutil.Process().memory_info().vms + room)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
    for call in (lambda: read(sys.argv[1]), lambda: measure.solve(losses, "conic")):
        try:
            call()
        except sr.InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_work_beyond_the_address_space_is_refused(tmp_path):
    lines = process("-c", LIMITED, tmp_path / "x.npy").stdout.splitlines()
    assert "does not fit in the memory" in lines[0]
    assert "takes 3.2 GB" in lines[2]
    assert all("too large for the conic engine" in line for line in (lines[1], lines[3]))
