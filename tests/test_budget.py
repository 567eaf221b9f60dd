"""The memory and the cores that a job takes by default, under the limits that hosts set."""

import os
import resource

import pytest

from streamfm import budget
from streamfm.budget import MIB, Budget, available_memory, thread_count

UNLIMITED_V1 = 9223372036854771712


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Writes this process's list of cgroups, and their files. The machine has 64 cores."""
    monkeypatch.setattr(budget, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(budget, "CGROUP_ROOT", tmp_path / "root")
    monkeypatch.setattr(budget, "resident_bytes", lambda: 10 * MIB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def write(own, files):
        (tmp_path / "own").write_text(own)
        for name, content in files.items():
            (path := tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return write


@pytest.mark.parametrize(
    ("own", "files", "mebibytes"),
    [
        ("0::/a/b\n", {"a/b/memory.max": 300 * MIB, "a/b/memory.stat": f"anon {10 * MIB}"}, 300),
        ("0::/a/b\n", {"a/b/memory.max": 300 * MIB}, 300),
        ("0::/a/b\n", {"a/b/memory.max": "max", "a/b/memory.high": 200 * MIB}, 200),
        ("0::/a/b\n", {"a/b/memory.max": 300 * MIB, "a/memory.max": 100 * MIB}, 100),
        # Other processes use 100 MiB, and cached files give way.
        ("0::/\n", {"memory.max": 300 * MIB, "memory.stat": f"anon {110 * MIB}\nfile {MIB}"}, 200),
        # Files in a tmpfs do not give way.
        ("0::/\n", {"memory.max": 300 * MIB, "memory.stat": f"anon 0\nshmem {50 * MIB}"}, 250),
        ("0::/\n", {"memory.high": 100 * MIB, "memory.stat": f"anon {400 * MIB}"}, 0),
        (
            "5:memory:/job\n3:cpu,cpuacct:/job\n0::/job\n",
            {
                "memory/memory.limit_in_bytes": UNLIMITED_V1,
                "memory/job/memory.limit_in_bytes": 300 * MIB,
                "memory/job/memory.stat": f"rss 5\ntotal_rss {60 * MIB}",
            },
            250,
        ),
        # A container sees its own group at the root, under the host's name for it.
        ("5:memory:/docker/1f\n", {"memory/memory.limit_in_bytes": 300 * MIB}, 300),
    ],
)
def test_the_memory_that_cgroups_leave(cgroups, own, files, mebibytes):
    cgroups(own, files)
    assert available_memory() == mebibytes * MIB
    assert Budget.of(None).size == mebibytes * MIB // 2


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("", {}, 64),
        ("0::/a\n", {"a/cpu.max": "max 100000"}, 64),
        ("0::/a\n", {"a/cpu.max": "250000 100000"}, 3),
        ("0::/a/b\n", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "5000 100000"}, 1),
        ("3:cpu,cpuacct:/a\n", quota("cpu,cpuacct/a", 200_000), 2),
        ("3:cpu,cpuacct:/a\n", quota("cpu,cpuacct/a", -1), 64),
        ("3:cpu:/docker/1f\n", quota("cpu", 400_000), 4),
        # Some hosts list the controllers in another order than their folder has them.
        ("3:cpuacct,cpu:/a\n", quota("cpu/a", 200_000), 2),
    ],
)
def test_the_cores_that_cgroups_leave(cgroups, own, files, cores):
    cgroups(own, files)
    assert (thread_count(None), thread_count(7)) == (cores, 7)


def test_a_limit_on_the_address_space_lowers_the_default(cgroups, monkeypatch):
    cgroups("", {})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1500 * MIB, resource.RLIM_INFINITY))
    assert 100 * MIB < available_memory() < 1000 * MIB
