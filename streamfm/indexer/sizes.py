"""How a build divides its memory, and how much disk it needs.

Ranking, sorting and merging hand over through scratch files, so each has the whole budget in turn.
"""

from __future__ import annotations

from dataclasses import dataclass

from streamfm.budget import MIB, Budget, release_memory, resident_bytes
from streamfm.format.sections import USUAL_SAMPLE_SPACING
from streamfm.indexer.layout import Layout

LEAST_BYTES = 64 * MIB
BLOCK_SYMBOL_BYTES = 6.125  #: see `sorting_bytes`
_SORTER_BYTES = 10 * MIB  # the suffix sorter's buckets, and the slabs read off its result
_SEGMENT_BYTES = 16
_SAMPLE_BYTES = 6  # in the index: a suffix sample, and half an inverse one
_SAMPLE_SCRATCH_BYTES = 48  # two generations of samples, and the inverse ones while they are sorted
_MOST_NARROW = 2_000_000_000  # symbols; with their second bytes they stay below 2**31
_SLAB_ROW_BYTES = 128  # where every row is sampled, and several slabs are under way


@dataclass(frozen=True)
class Sizes:
    """How much each phase takes on at a time."""

    block: int  #: bytes for sorting a block, and for ranking
    slab: int  #: rows that are merged at a time
    run: int  #: bytes for sorting ranks or samples
    steps: int = 1 << 62  #: the most symbols in a slice of a ranking, however many would fit
    blockwise: int = 16  #: a run with fewer blocks than this grows a block at a time

    @classmethod
    def of(cls, budget: Budget) -> Sizes:
        """The largest sizes that fit a budget. Refuses one that is too small to build in."""
        budget.require(LEAST_BYTES, "building")
        slab = min(budget.size // 4 // _SLAB_ROW_BYTES, 1 << 20)
        return cls(budget.size - _SORTER_BYTES, slab, min(budget.size // 8, 256 * MIB))

    @staticmethod
    def budget_for(writer: int) -> int:
        """The least budget that leaves `writer` bytes for writing, beside slabs and runs."""
        return -(-writer * 8 // 5)


def sorting_bytes(symbols: int, segments: int) -> int:
    """What a block takes: its suffix array, two bytes a symbol, and some bits."""
    suffix = 4 if symbols <= _MOST_NARROW else 8
    return symbols * (suffix + 2) + symbols // 8 + segments * _SEGMENT_BYTES


def disk_bytes(symbols: int, old_rows: int, sizes: Sizes, layout: Layout) -> tuple[int, int]:
    """About the most scratch space that ordinary text takes, and the size of its index."""
    block = min(symbols, sizes.block // 6)
    merges = old_rows or block < symbols
    rows = symbols + old_rows
    more = max(0, rows // layout.sampling - rows // USUAL_SAMPLE_SPACING) if layout.sampling else 0
    text = rows // 3 if layout.store_text else 0
    scratch = 4 * rows + 10 * block if merges else 9 * rows // 2
    scratch += 7 * symbols * bool(old_rows) + _SAMPLE_SCRATCH_BYTES * more + text
    return scratch, 3 * rows // 5 + _SAMPLE_BYTES * more + text


def shortfall(budget: Budget, growth: int = 0) -> int:
    """How many bytes of the budget a phase must give up, because the process itself has grown.

    Kernels and threads stay in memory once they are used, and compiling leaves more. This is how
    far they, with `growth` more bytes, exceed the budget's overhead, up to two thirds of the
    budget. It is 0 in the library, whose cap is not on the whole process.
    """
    release_memory()
    excess = resident_bytes() + growth - budget.overhead if budget.whole_process else 0
    return max(0, min(excess, budget.size * 2 // 3))
