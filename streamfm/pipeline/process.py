"""The memory of the whole process, for caps that cover it. Where there is no glibc, no effect."""

from __future__ import annotations

import ctypes
import mmap
from contextlib import suppress
from pathlib import Path

_ALLOCATOR_LIMITS = {-1: 8 << 20, -3: 4 << 20}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD


def restrain_allocator() -> None:
    """Keeps glibc from hoarding up to 64 MiB for each thread."""
    with suppress(OSError, AttributeError, TypeError):
        for option, size in _ALLOCATOR_LIMITS.items():
            ctypes.CDLL(None).mallopt(option, size)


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
