"""How much memory and how many cores a job may use, and how much memory the process holds.

The functions that measure or release the process's memory do nothing without /proc or glibc.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streamfm.errors import MemoryBudgetError, UsageError

try:
    import resource
except ImportError:  # every command and every query imports this module
    raise ImportError("streamfm runs on Linux and macOS; on Windows, use it in WSL") from None

MIB = 1 << 20
#: What the command line needs besides its buffers: Python, numba, the kernels and the readers.
PROCESS_BYTES = 176 * MIB
_ADDRESS_BYTES = 1024 * MIB  # address space that libraries, stacks and heaps reserve but never use
_SMALL_JOB = 448 * MIB  # assumed free under a tight `ulimit -v`; half of it can open an index
OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNITS = ["", "K", "M", "G", "T", "P"]


def parse_size(size: int | str) -> int:
    """The bytes in a size like `512M` or `1.5G`, in powers of 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGTP])I?)?B?", str(size).strip().upper())
    if not match:
        raise UsageError(f"{size!r} is not a size; write one like 512M or 4G")
    return int(float(match[1]) * 1024 ** _UNITS.index(match[2] or ""))


def format_size(size: int) -> str:
    """The size, rounded up, as `parse_size` takes it."""
    power = next((p for p in range(len(_UNITS)) if size < 10_000 << 10 * p), len(_UNITS) - 1)
    return f"{-(-size >> 10 * power)}{_UNITS[power]}"


@dataclass(frozen=True)
class Budget:
    """The bytes that our own buffers may take."""

    size: int
    overhead: int = 0  #: the part of the user's cap that is set aside for the process itself
    default: bool = False  #: whether the user named no cap
    whole_process: bool = False  #: whether the process is ours, as on the command line

    @classmethod
    def of(cls, memory: Budget | int | str | None, *, whole_process: bool = False) -> Budget:
        """The budget that a `memory` argument stands for. None is half of what is available."""
        if isinstance(memory, Budget):
            return memory
        cap = available_memory() // 2 if memory is None else parse_size(memory)
        overhead = PROCESS_BYTES if whole_process else 0
        return cls(cap - overhead, overhead, memory is None, whole_process)

    def option(self, size: int) -> str:
        """The option or argument that a user would write to get a budget of this size."""
        cap = format_size(size + self.overhead)
        return f"--memory {cap}" if self.whole_process else f'memory="{cap}"'

    def require(self, size: int, job: str) -> None:
        """Raises `MemoryBudgetError`, naming a cap that would do, if `size` is over the budget."""
        if size > self.size:
            raise MemoryBudgetError(
                f"{job} needs more memory than the budget allows; the least that would do is "
                f"{self.option(size)}"
            )


def available_memory() -> int:
    """What the machine has free, as far as this process's cgroups and address space allow."""
    limits = []
    with suppress(OSError, TypeError):
        found = re.search(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())
        limits.append(int(found[1]) << 10)  # type: ignore[index]
    if not limits:
        try:
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        except (AttributeError, ValueError):
            limits.append(4096 * MIB)
    for folder in _cgroups():
        stat = _words(folder / "memory.stat")
        facts = dict(zip(stat[::2], stat[1::2], strict=False))
        # The page cache counts as free, except for files in a tmpfs, which cannot be evicted.
        used = sum(int(facts.get(key, 0)) for key in ("anon", "total_rss"))
        shared = int(facts.get("total_shmem", facts.get("shmem", 0)))
        others = max(used - resident_bytes(), 0) + shared
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            if (words := _words(folder / name)) and words[0].isdigit():
                limits.append(max(int(words[0]) - others, 0))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(max(address_space - _ADDRESS_BYTES, min(address_space * 2 // 3, _SMALL_JOB)))
    return min(limits)


def thread_count(threads: int | None) -> int:
    """The threads that a `threads` argument stands for. None is the cores available."""
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        quotas = []
        for folder in _cgroups():
            first = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
            for words in _words(folder / "cpu.max"), first:
                if len(words) == 2 and words[0].isdigit():
                    quotas.append(-(-int(words[0]) // int(words[1])))
        return min([cores or 1, *quotas])
    if threads < 1:
        raise UsageError(f"threads must be at least 1, not {threads}")
    return threads


def _cgroups() -> list[Path]:
    """The folders of this process's cgroups, of either version, and of their ancestors."""
    folders: list[Path] = []
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for controller in {controllers, *controllers.split(",")}:
                group = CGROUP_ROOT / controller / path.lstrip("/")
                folders += [f for f in (group, *group.parents) if f.is_relative_to(CGROUP_ROOT)]
    return folders


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LEAST_HOARD, _LARGEST_IN_HEAP = 8 * MIB, 32 * MIB


def restrain_allocator(hoard: int = 0) -> None:
    """Lets glibc keep about `hoard` freed bytes for reuse, which is quicker than new pages.

    With a large hoard all threads share one heap, because glibc trims other heaps regardless.
    """
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        if hoard > _LEAST_HOARD:
            mallopt(_M_ARENA_MAX, 1)
        hoard = min(max(hoard, _LEAST_HOARD), 1024 * MIB)
        mallopt(_M_TRIM_THRESHOLD, hoard)
        mallopt(_M_MMAP_THRESHOLD, min(hoard // 2, _LARGEST_IN_HEAP))


def release_memory() -> None:
    """Returns freed memory to the system, so that it does not add to the next phase's peak."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def resident_bytes() -> int:
    """The process's resident memory, or 0 if the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0
