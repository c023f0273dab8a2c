"""What this process may use of the machine, which in a container is less than it can see."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

USUAL_MOUNT = "/sys/fs/cgroup"


def _lines(path: Path | str) -> list[str]:
    try:
        return Path(path).read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return []


def _mounts(controller: str) -> Iterator[tuple[str, str]]:
    """(group, folder) wherever a group is mounted. Version 2 has "" for its controller."""
    yield "/", f"{USUAL_MOUNT}/{controller}"
    for line in _lines("/proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup" if controller else "cgroup2"]:
            if not controller or controller in system[-1].split(","):
                yield place[3], place[4]


def _groups(controller: str) -> set[Path]:
    """The folders of this process's control group and of those above it, whose limits all bind."""
    entries = (line.split(":", 2) for line in _lines("/proc/self/cgroup"))
    own = next((e[2] for e in entries if len(e) == 3 and controller in e[1].split(",")), "/")
    group, folders = PurePosixPath(own), set()
    for top, mount in _mounts(controller):
        inside = group.relative_to(top).parts if group.is_relative_to(top) else ()
        folders |= {Path(mount, *inside[:depth]) for depth in range(len(inside) + 1)}
    return folders


def _limit(*paths: Path) -> float:
    """The number in these files, or the ratio of two. "max", −1 and no file all mean no limit."""
    try:
        amount, *period = (int(word) for word in " ".join(sum(map(_lines, paths), [])).split())
    except ValueError:
        return math.inf
    return amount / math.prod(period) if min([amount, *period]) > 0 else math.inf


def container_memory() -> float:
    """The bytes that the control groups allow, before they kill or throttle."""
    files = [group / name for group in _groups("") for name in ("memory.max", "memory.high")]
    files += [group / "memory.limit_in_bytes" for group in _groups("memory")]
    return min(map(_limit, files))


@cache
def _container_cores() -> float:
    quotas = [_limit(group / "cpu.max") for group in _groups("")]
    quotas += [_limit(g / "cpu.cfs_quota_us", g / "cpu.cfs_period_us") for g in _groups("cpu")]
    return min(quotas)


def cores() -> int:
    """How many threads can run at once, given the affinity and any quota of processor time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _container_cores()))


def free_cores(proc: Path = Path("/proc")) -> int:
    """Those of `cores` that no other process wants at this moment. One if that is unknown."""
    try:
        running = int((proc / "loadavg").read_text().split()[3].partition("/")[0])
        own = [path.read_text().rpartition(")")[2] for path in proc.glob("self/task/*/stat")]
    except (OSError, ValueError, IndexError):
        return 1
    others = running - sum(stat.startswith(" R") for stat in own)
    return max(cores() - max(others, 0), 1) if running else 1
