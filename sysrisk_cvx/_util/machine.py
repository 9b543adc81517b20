"""The cores and the memory that this process may use."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """Return the number of cores that this process may keep busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _core_quota()))


def available_memory() -> float:
    """Return the bytes that this process may use: the least that any limit on it leaves."""
    return min(psutil.virtual_memory().total, _memory_quota(), _address_space())


def _address_space() -> float:
    """Return what is left under ``ulimit -v`` and ``-d``, which count the libraries too."""
    if sys.platform != "linux":  # elsewhere these limits are absent or not enforced
        return math.inf
    process = psutil.Process()
    used = process.memory_info()
    left = [math.inf]
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit = process.rlimit(kind)[0]
        if limit != psutil.RLIM_INFINITY:
            left.append(max(limit - taken, 0))
    return min(left)


@functools.cache
def _memory_quota() -> float:
    limits = [math.inf]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # cgroup v2 and v1
            limits += _numbers(group / name)
    return min(limits)


@functools.cache
def _core_quota() -> float:
    limits = [math.inf]
    for group in _control_groups("cpu"):
        older = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or older:
            case [quota, period] if quota > 0:  # -1 means no limit
                limits.append(quota / period)
    return min(limits)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's control group and of each one above it."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = _GROUPS / controller if controllers else _GROUPS
            own = PurePosixPath(name.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[float]:
    """Return the numbers in a file; none if it is absent or says ``max``."""
    try:
        return [float(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
