import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from cvxadmm.linsolve.system import memory_limit
from cvxadmm.parallel.executor import useful_threads
from cvxadmm.support import machine

OWN, MOUNTS, TOP = "/proc/self/cgroup", "/proc/self/mountinfo", "/sys/fs/cgroup"
NO_LIMIT = "9223372036854771712"


@pytest.fixture
def system(monkeypatch):
    """Sixteen cores, and only the files put in this dict."""
    files = {}

    def read_text(path, *args):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()] + "\n"

    monkeypatch.setattr(machine, "Path", type("File", (type(Path()),), {"read_text": read_text}))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(machine, "_container_cores", machine._container_cores.__wrapped__)
    return files


LAYOUTS = {
    "v2": {OWN: "0::/", f"{TOP}/memory.max": "3000", f"{TOP}/cpu.max": "250000 100000"},
    "v2, limited further up": {
        OWN: "0::/jobs/7/step",
        f"{TOP}/jobs/7/step/memory.max": "max",
        f"{TOP}/jobs/7/step/cpu.max": "max 100000",
        f"{TOP}/jobs/7/memory.max": "9000",
        f"{TOP}/jobs/7/cpu.max": "30000 10000",
        f"{TOP}/jobs/memory.high": "3000",
        f"{TOP}/other/memory.max": "1",
    },
    "v1, on the host": {
        OWN: "5:cpuset:/elsewhere\n4:cpu,cpuacct:/a\n3:memory:/b/c\n0::/",
        f"{TOP}/memory/memory.limit_in_bytes": NO_LIMIT,
        f"{TOP}/memory/b/c/memory.limit_in_bytes": "3000",
        f"{TOP}/cpu/cpu.cfs_quota_us": "-1",
        f"{TOP}/cpu/cpu.cfs_period_us": "100000",
        f"{TOP}/cpu/a/cpu.cfs_quota_us": "300000",
        f"{TOP}/cpu/a/cpu.cfs_period_us": "100000",
    },
    "v1, with the container's group mounted elsewhere": {
        OWN: "4:cpu,cpuacct:/pod/1\n3:memory:/pod/1/inner",
        MOUNTS: "1 0 8:1 / / rw - ext4 /dev/sda rw\n"
        "2 1 0:2 /pod/1 /groups/m ro master:9 - cgroup cgroup rw,memory\n"
        "3 1 0:3 /pod/1 /groups/c ro - cgroup cgroup rw,cpu,cpuacct",
        "/groups/m/inner/memory.limit_in_bytes": "3000",
        "/groups/c/cpu.cfs_quota_us": "300000",
        "/groups/c/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_sets_the_memory_and_the_threads(system, layout):
    system.update(LAYOUTS[layout])
    assert memory_limit.__wrapped__() == 1000
    assert useful_threads([SimpleNamespace(cost=1e9)] * 50) == 3


@pytest.mark.parametrize("text", [None, "", "max", "-1", "?"])
def test_without_a_readable_limit_the_machine_counts(system, text):
    if text is not None:
        system.update(dict.fromkeys([OWN, MOUNTS, f"{TOP}/memory.max", f"{TOP}/cpu.max"], text))
    assert machine.container_memory() == float("inf") and machine.cores() == 16


@pytest.mark.parametrize(("quota", "cores"), [("10000 100000", 1), ("6400000 100000", 16)])
def test_a_quota_leaves_one_core_at_least_and_the_affinity_at_most(system, quota, cores):
    system[f"{TOP}/cpu.max"] = quota
    assert machine.cores() == cores
