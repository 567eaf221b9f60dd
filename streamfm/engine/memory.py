"""Divides a budget between the head, the buffers, the resident sections and the batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamfm.budget import MIB, Budget
from streamfm.format import bwt
from streamfm.format.header import Header
from streamfm.format.sections import Kind
from streamfm.search.head import Table, thinned
from streamfm.search.lookup import Lookup

_LEAST_WORKING = 4 * MIB
_LEAST_BUFFER = MIB
_THREAD_BYTES = 7 * MIB  # two chunks of the least size, and what spilling and gathering make
LEAST_BESIDE_HEAD = _LEAST_BUFFER + _THREAD_BYTES + _LEAST_WORKING


_MOST_BUFFER = 63 * MIB  # enough for the requests in flight to object storage
_MOST_GROWTH = 7 * MIB  # of a chunk; its bucket is then a thousandth of 16 G bases
_MOST_RUN_STEPS = 1 << 23
# A thinned table's greatest ratio to the next table, and its widest cell if B is next.
_MOST_RATIO, _WIDEST_CELL = 16, 512


@dataclass(frozen=True)
class MemoryPlan:
    """All sizes are in bytes."""

    budget: Budget
    threads: int
    buffer: int  #: for reading ahead
    chunk: int  #: of a decoded chunk: it fits a core's cache
    widest_chunk: int  #: where a bucket is wider than that, a chunk may grow to this
    run_steps: int  #: the most steps in one run
    resident_end: int  #: the file may stay in memory up to this offset
    direct: int  #: of the finest table and B decoded, if they may stay too; else 0
    table: int  #: the finest table that may stay decoded, counting from the first
    thinned: bool  #: whether only every other sample of that table stays
    working_bytes: int  #: for the batch and its requests

    @property
    def transient(self) -> int:
        """What a pass takes beside its requests."""
        return self.buffer + self.threads * (_THREAD_BYTES + 2 * (self.widest_chunk - self.chunk))

    @classmethod
    def of(
        cls, header: Header, budget: Budget, resident: int | None, threads: int, *, pipe: bool
    ) -> MemoryPlan:
        """Resident sections get at most half of what is spare, or from a pipe seven eighths.

        Direct search comes first, then the file up to the end of B, then a finer table.
        """
        budget.require(least_memory(header), "this index")
        spare = budget.size - least_memory(header)
        threads = min(threads, 1 + spare // (4 * _THREAD_BYTES))
        buffer = min(spare // 10, _MOST_BUFFER)
        growth = min(spare // 32 // threads, _MOST_GROWTH)
        spare -= (threads - 1) * _THREAD_BYTES + buffer + 2 * threads * growth
        share = spare * 7 // 8 if pipe else spare // 2
        head_end, transform = header.tables[0].end, header[Kind.B]
        limit = head_end + (share if resident is None else min(resident, share))
        sizes = [0, *(Table.size(table, len(header.columns)) for table in header.tables[1:])]
        direct = transform.pieces << transform.shift
        if not header.alphabet.is_dna:
            direct = transform.pieces * bwt.decoded_bytes(transform) + sizes[-1]
        needed = header.size if pipe else transform.end
        if needed + direct > limit:
            direct = 0
        left = limit - max(s.end for s in header.sections if s.end <= min(needed, limit))
        left = left if transform.end <= limit else min(limit - head_end, spare // 2)
        table = 0 if direct else max(n for n, size in enumerate(sizes) if size <= left)
        decoded = direct + sizes[table]
        half = _thinned_size(header, table + 1)
        if thin := not (direct or pipe) and half <= left:
            table, decoded = table + 1, int(half)
        end = max(s.end for s in header.sections if s.end + decoded <= limit)
        if end < transform.end and (pipe or table):  # a second pass would need B all the same
            end = head_end
        working = _LEAST_WORKING + spare - decoded - (end - head_end)
        chunks = MIB, MIB + growth
        return cls(
            budget,
            threads,
            buffer + _LEAST_BUFFER,
            *chunks,
            _MOST_RUN_STEPS,
            end,
            direct,
            table,
            thin,
            working,
        )


def _thinned_size(header: Header, number: int) -> float:
    """The bytes of every other sample of a table, or infinity if they cannot take its place.

    The windows of the next level are then twice as wide, which costs less than a stage.
    """
    tables = header.tables
    if number == len(tables) or 2 * tables[number].spacing >= tables[number - 1].spacing:
        return math.inf
    half = thinned(tables[number])
    if number + 1 < len(tables):
        serves = half.spacing <= _MOST_RATIO * tables[number + 1].spacing
    else:  # as any cell of the finest table, it must lie within a piece of B
        serves = half.spacing.bit_count() == 1 and half.spacing <= 1 << header[Kind.B].shift
        serves &= half.spacing <= _WIDEST_CELL
    return Table.size(half, len(header.columns)) if serves else math.inf


def least_memory(header: Header) -> int:
    """The smallest budget that opens an index."""
    return head_memory(header) + LEAST_BESIDE_HEAD


def head_memory(header: Header) -> int:
    """What an open index takes while it is idle, with nothing else resident."""
    lookup, first = header[Kind.LOOKUP], header.tables[0]
    size = first.end + 8 * Lookup.size(lookup) + Table.size(first, len(header.columns))
    flags = 2 * max(section.pieces for section in header.sections)
    return size + flags


def memory_for(
    header: Header, threads: int, *, working_bytes: int = 0, resident_end: int = 0
) -> int:
    """A budget whose plan for a pipe has so much working memory, or keeps so much of the file."""
    size = least_memory(header)
    while True:
        plan = MemoryPlan.of(header, Budget(size), None, threads, pipe=True)
        if plan.working_bytes >= working_bytes and plan.resident_end >= resident_end:
            return size
        size += size // 32
