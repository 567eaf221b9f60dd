"""How a build divides its budget, and how much disk it takes.

Sorting, ranking and merging hand over through scratch files, so each has the whole budget in turn.
"""

from __future__ import annotations

from dataclasses import dataclass

from streamfm.pipeline.budget import MIB, Budget
from streamfm.pipeline.process import release_memory, resident_bytes

LEAST_BYTES = 64 * MIB
PIPELINE_BYTES = 28 * MIB  #: of code and threads, which the first ranking brings in
_SORTER_BYTES = 10 * MIB  # its buckets, and the slabs that are read off its result
_SEGMENT_BYTES = 16
_MOST_NARROW = 2_000_000_000  # symbols; with their second bytes they stay below 2**31
_SLAB_ROW_BYTES = 128  # where every row is sampled, and several slabs are under way


@dataclass(frozen=True)
class Sizes:
    """How much each phase takes on at a time."""

    block: int  #: bytes for sorting a block
    slab: int  #: rows that are merged at a time
    run: int  #: bytes for sorting ranks or samples
    steps: int = 1 << 62  #: the most symbols ranked in one pass, however many would fit

    @classmethod
    def of(cls, budget: Budget) -> Sizes:
        """The largest that fit."""
        budget.require(LEAST_BYTES, "building")
        slab = min(budget.size // 4 // _SLAB_ROW_BYTES, 1 << 20)
        return cls(budget.size - _SORTER_BYTES, slab, min(budget.size // 8, 256 * MIB))

    @staticmethod
    def budget_for(writer: int) -> int:
        """The least budget that leaves so much to the writer of the index beside slabs and runs."""
        return -(-writer * 8 // 5)


def sorting_bytes(symbols: int, segments: int) -> int:
    """What a block takes: its suffix array, two bytes a symbol, and some bits."""
    suffix = 4 if symbols <= _MOST_NARROW else 8
    return symbols * (suffix + 2) + symbols // 8 + segments * _SEGMENT_BYTES


def disk_bytes(symbols: int, old_rows: int, sizes: Sizes) -> tuple[int, int]:
    """About the most scratch space that ordinary text takes, and the size of its index."""
    block = min(symbols, sizes.block // 6)
    merges = old_rows or block < symbols
    rows = symbols + old_rows
    return 5 * rows // 2 + (10 if merges else 2) * block, 3 * rows // 5


def shortfall(budget: Budget, growth: int = 0) -> int:
    """How far the process, once grown by so much, exceeds the overhead that its cap allows for.

    Kernels and threads stay once they have been used, and compiling leaves more. A phase gives up
    that much of its budget, up to two thirds. In the library, the rest is the caller's affair.
    """
    release_memory()
    excess = resident_bytes() + growth - budget.overhead if budget.overhead else 0
    return max(0, min(excess, budget.size * 2 // 3))
