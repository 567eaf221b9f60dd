"""The memory of the whole process, for caps that cover it. Where there is no glibc, no effect."""

from __future__ import annotations

import ctypes
import mmap
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LEAST_HOARD, _MOST_HOARD = 8 << 20, 64 << 20


def restrain_allocator(hoard: int = 0) -> None:
    """Lets glibc keep about so much freed memory for each thread. Fresh pages must be zeroed."""
    hoard = min(max(hoard, _LEAST_HOARD), _MOST_HOARD)
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, hoard)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, hoard // 2)


def release_memory() -> None:
    """Returns freed memory to the system. glibc would keep it, on top of what comes next."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def resident_bytes() -> int:
    """The process's resident memory, or 0 if the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0
