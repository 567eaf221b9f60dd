"""An open index's sections: streamed as verified chunks, or kept in memory once that pays.

Cancelling a coroutine here stops its reads, waits for its kernels, and keeps what was loaded.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import aclosing
from typing import Any, Self, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.errors import OnePassError
from streamfm.format import bwt, records, samples, tables
from streamfm.format.header import Kind, Section
from streamfm.format.pieces import Chunk
from streamfm.jit import has_compiled
from streamfm.pipeline.memory import MemoryPlan, memory_for
from streamfm.pipeline.process import release_memory, resident_bytes
from streamfm.pipeline.producer import Producer
from streamfm.pipeline.workers import Workers
from streamfm.search.direct import Decoded, pair_masks, sum_pairs
from streamfm.search.head import Head
from streamfm.storage import Access

R = TypeVar("R")

_CODECS = {Kind.LOOKUP: tables, Kind.TABLE: tables, Kind.B: bwt, Kind.RECORDS: records}
_WIDEST_SPAN = 1 << 16  # pieces from a sparse chunk's first to its last
_COMPILER_BYTES = 48 << 20  # if one kernel was not cached, the next may be compiled in mid-pass


class Store:
    """The head, the resident sections, and a way to scan the others."""

    head: Head

    def __init__(self, producer: Producer, memory: MemoryPlan, workers: Workers) -> None:
        self.producer, self.memory, self.workers = producer, memory, workers
        self.header = producer.header
        self.decoded: Decoded | None = None
        self._demand = dict.fromkeys(self.header.sections, 0)  # pieces read so far
        self._pipe = producer.source.access is Access.ONCE

    @classmethod
    async def open(cls, producer: Producer, memory: MemoryPlan, workers: Workers) -> Self:
        """Loads the head."""
        self = cls(producer, memory, workers)
        producer.buffer = memory.buffer
        producer.reserve(memory.resident_end)
        await producer.keep(self.header.tables[0].end)
        lookup = await self._load(self.header[Kind.LOOKUP])
        self.head = Head(self.header, lookup, await self._load(self.header.tables[0]))
        return self

    def one_pass(self, through: Kind) -> bool:
        """Whether the sections up to this one can be read only once."""
        return self._pipe and self.memory.resident_end < self.header[through].end

    def second_pass_error(self, why: str, through: Kind, work: int | None = None) -> OnePassError:
        """Names the budget that would keep the sections up to this one, or give so much work."""
        threads = self.workers.threads
        size = memory_for(self.header, threads, resident_end=self.header[through].end)
        if work is not None:
            size = min(size, memory_for(self.header, threads, work=work))
        budget = self.memory.budget
        limit = "--resident" if budget.overhead else "`resident`"
        return OnePassError(
            f"{self.producer.source.name}: {why}, but a pipe gives one pass and this index is not "
            f"kept in memory. Leave out {limit} and allow at least {budget.option(size)}, or give "
            "the index as a file or URL"
        )

    def room(self, planned: int) -> int:
        """The bytes that requests may take: as planned, but never less than an eighth of the work.

        A cap on the process also covers what no plan sees, such as the compiler and compressors,
        so there the requests give way to whatever else has been measured.
        """
        memory = self.memory
        if memory.budget.overhead:
            unloaded = max(0, memory.resident_end - self.producer.kept)
            unloaded += 0 if self.decoded else memory.direct
            allowed = memory.budget.size + memory.budget.overhead - memory.transient - unloaded
            allowed -= _COMPILER_BYTES if has_compiled() else 0
            if resident_bytes() + planned > allowed:
                release_memory()
                planned = min(planned, allowed - resident_bytes())
        return max(planned, memory.work // 8)

    async def scan(
        self, section: Section, pieces: Ints, use: Callable[[Chunk], R], bucket: int = 0
    ) -> list[R]:
        """Streams these pieces, and uses each verified chunk on a worker thread."""
        if not len(pieces):
            return []
        await self.admit(section, len(pieces))

        def verified(chunk: Chunk) -> R:
            self.producer.verify(section, chunk)
            return use(chunk)

        most = self.fitting(section, self.memory.chunk)
        if bucket:  # handing a chunk to a thread costs as much as gathering a bucket from it
            share = max(bucket, len(pieces) // (8 * self.workers.threads), most)
            most = min(share, self.fitting(section, self.memory.widest_chunk))
        chunks = self.producer.chunks(section, pieces, cuts(pieces, most, bucket or 1))
        async with aclosing(chunks):
            return await self.workers.map(verified, chunks)

    async def decode_whole(self) -> Decoded:
        """Loads what direct search reads. The memory plan must allow it."""
        if self.decoded is None:
            header, section = self.header, self.header[Kind.B]
            await self.producer.keep(section.end)
            if header.alphabet.two_bit:
                values, rows = await self._load_pairs(section), bwt.allocate(section, 0)
            else:
                single = len(header.tables) == 1
                values = self.head.first_table if single else await self._load(header.tables[-1])
                rows = await self._load(section)
            self.decoded = Decoded(values, self.head.levels[-1], rows, header.columns)
        return self.decoded

    async def _load_pairs(self, section: Section) -> Ints:
        columns = self.header.columns
        values = np.empty((section.pieces, 2 * len(columns) << section.shift - 6), np.int64)

        def pair(chunk: Chunk) -> None:
            own = values[chunk.numbers[0] : chunk.numbers[-1] + 1].ravel()
            pair_masks(decode(section, chunk), columns, own)

        await self.scan(section, np.arange(section.pieces), pair)
        await self.workers.run(sum_pairs, values.ravel(), self.header.first_rows[columns])
        return values.ravel()

    async def _load(self, section: Section) -> Any:
        codec = _codec(section)
        whole = codec.allocate(section, section.pieces)
        pieces = np.arange(section.pieces)
        await self.scan(section, pieces, lambda c: codec.decode(section, c, whole, c.numbers[0]))
        return whole

    async def decoded_section(self, section: Section) -> Any:
        """The section whole, or None. Text is slow to decode, so a long walk decodes it once."""
        transform, finest = self.header[Kind.B], self.header.tables[-1]
        if not self.memory.direct or self.header.alphabet.two_bit:
            return None
        if self.decoded is None and self._demand[transform] < transform.pieces:
            return None
        decoded = await self.decode_whole()
        return {transform: decoded.rows, finest: decoded.values}.get(section)

    async def admit(self, section: Section, pieces: int) -> None:
        """Keeps a section that may stay, once it has been read about as much as loading takes."""
        self._demand[section] += pieces
        worthwhile = self._pipe or 2 * sum(self._demand.values()) >= sum(
            s.pieces for s in self.header.sections if s.end <= section.end
        )
        if section.end <= self.memory.resident_end and worthwhile:
            await self.producer.keep(section.end)
        elif self._pipe:
            await self.producer.keep(self.memory.resident_end)
            kept = self.producer.kept
            if kept < section.end and max(section.offset, kept) < self.producer.position:
                last = Kind(self.header.sections[-1].kind)
                raise self.second_pass_error("this query needs another pass", last)

    @staticmethod
    def fitting(section: Section, size: int) -> int:
        """How many decoded pieces fit in so many bytes."""
        return max(1, int(size // _codec(section).decoded_bytes(section)))


def _codec(section: Section) -> Any:
    return _CODECS.get(Kind(section.kind), samples)


def decode(section: Section, chunk: Chunk) -> Any:
    """A chunk of a table, of B or of samples, as its gather takes it."""
    codec = _codec(section)
    if codec is samples:
        return samples.decode(section, chunk)
    decoded = codec.allocate(section, len(chunk))
    codec.decode(section, chunk, decoded)
    return decoded


def cuts(pieces: Ints, most: int, bucket: int) -> Iterator[int]:
    """Cuts pieces into chunks: between buckets if it can, so that each bucket is gathered once."""
    first = 0
    while first < len(pieces):
        yield first
        last = min(first + most, int(np.searchsorted(pieces, pieces[first] + _WIDEST_SPAN)))
        if last < len(pieces):
            aligned = int(np.searchsorted(pieces, pieces[last] // bucket * bucket))
            last = aligned if aligned > first else last
        first = last
    yield len(pieces)
