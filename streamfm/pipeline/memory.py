"""Divides a budget between the head, the buffers, the resident sections and the batch."""

from __future__ import annotations

from dataclasses import dataclass

from streamfm.budget import MIB, Budget
from streamfm.format import bwt, tables
from streamfm.format.header import Header, Kind

_LEAST_WORK = 4 * MIB
_LEAST_BUFFER = MIB
_THREAD_BYTES = 7 * MIB  # a trace, the planned requests, and two chunks of the least size
LEAST_BESIDE_HEAD = _LEAST_BUFFER + _THREAD_BYTES + _LEAST_WORK


@dataclass(frozen=True)
class MemoryPlan:
    """All sizes are in bytes."""

    budget: Budget
    threads: int
    buffer: int  #: for reading ahead
    chunk: int  #: of a decoded chunk: it fits a core's cache
    widest_chunk: int  #: where a bucket is wider than that, a chunk may grow to this
    lane_steps: int
    resident_end: int  #: the file may stay in memory up to this offset
    direct: int  #: of the finest table and B decoded, if they may stay too; else 0
    working_bytes: int  #: for the batch and its requests

    @property
    def transient(self) -> int:
        """What a pass takes beside its requests."""
        return self.buffer + self.threads * (_THREAD_BYTES + 2 * (self.widest_chunk - self.chunk))

    @classmethod
    def of(
        cls, header: Header, budget: Budget, resident: int | None, threads: int, *, pipe: bool
    ) -> MemoryPlan:
        """Resident sections get at most half of what is spare, or from a pipe seven eighths."""
        budget.require(least_memory(header), "this index")
        spare = budget.size - least_memory(header)
        threads = min(threads, 1 + spare // (4 * _THREAD_BYTES))
        buffer = min(spare // 10, 63 * MIB)
        growth = min(spare // 32 // threads, 7 * MIB)
        spare -= (threads - 1) * _THREAD_BYTES + buffer + 2 * threads * growth
        share = spare * 7 // 8 if pipe else spare // 2
        head_end = header.tables[0].end
        limit = head_end + (share if resident is None else min(resident, share))

        transform, finest = header[Kind.B], header.tables[-1]
        direct = transform.pieces * bwt.decoded_bytes(transform)
        direct += finest.pieces * tables.decoded_bytes(finest)
        if header.alphabet.is_dna:
            direct = transform.pieces << transform.shift
        if (header.size if pipe else transform.end) + direct > limit:
            direct = 0
        end = max(s.end for s in header.sections if s.end + direct <= limit)
        if pipe and end < transform.end:  # a second pass would need B
            end = head_end
        work = _LEAST_WORK + spare - direct - (end - head_end)
        buffer += _LEAST_BUFFER
        return cls(budget, threads, buffer, MIB, MIB + growth, 1 << 15, end, direct, work)


def least_memory(header: Header) -> int:
    """The smallest budget that opens an index."""
    return head_memory(header) + LEAST_BESIDE_HEAD


def head_memory(header: Header) -> int:
    """What an open index takes while it is idle, with nothing else resident."""
    head = header[Kind.LOOKUP], header.tables[0]
    size = head[1].end + sum(section.pieces * tables.decoded_bytes(section) for section in head)
    flags = 2 * max(section.pieces for section in header.sections)
    return size + flags


def memory_for(header: Header, threads: int, *, work: int = 0, resident_end: int = 0) -> int:
    """A budget whose plan for a pipe has so much room for work, or keeps so much of the file."""
    size = least_memory(header)
    while True:
        plan = MemoryPlan.of(header, Budget(size), None if resident_end else 0, threads, pipe=True)
        if plan.working_bytes >= work and plan.resident_end >= resident_end:
            return size
        size += size // 32
