"""Matches requests to an index's sections, which are streamed, or kept in memory once that pays.

Cancelling a coroutine here stops its reads, waits for its kernels, and keeps what was loaded.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import aclosing
from functools import partial
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.budget import release_memory, resident_bytes
from streamfm.errors import MemoryBudgetError, OnePassError
from streamfm.format import bwt, tables
from streamfm.format.codecs import decode, pieces_within
from streamfm.format.header import Kind, Section
from streamfm.format.pieces import Chunk
from streamfm.jit import has_compiled
from streamfm.pipeline.memory import MemoryPlan, memory_for
from streamfm.pipeline.producer import Producer
from streamfm.search.direct import Decoded, pair_masks, sum_pairs
from streamfm.search.gather import collect, file_keys, gather_cells, gather_samples, gather_windows
from streamfm.search.head import Head
from streamfm.search.requests import Arena, Portion, Requests
from streamfm.search.stages import Job, Search
from streamfm.storage import Access
from streamfm.threads import Workers

R = TypeVar("R")

_WIDEST_SPAN = 1 << 16  # pieces from a sparse chunk's first to its last
_COMPILER_BYTES = 48 << 20  # if one kernel was not cached, the next may be compiled in mid-pass


class Store:
    """The head, the resident sections, and a way to scan the others."""

    head: Head

    def __init__(self, producer: Producer, memory: MemoryPlan, workers: Workers) -> None:
        self.producer, self.memory, self.workers = producer, memory, workers
        self.header = producer.header
        self.decoded: Decoded | None = None
        self._pieces_read = dict.fromkeys(self.header.sections, 0)  # pieces read so far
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
        limit = "--resident" if budget.whole_process else "`resident`"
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
        if memory.budget.whole_process:
            unloaded = max(0, memory.resident_end - self.producer.kept)
            unloaded += 0 if self.decoded else memory.direct
            allowed = memory.budget.size + memory.budget.overhead - memory.transient - unloaded
            allowed -= _COMPILER_BYTES if has_compiled() else 0
            if resident_bytes() + planned > allowed:
                release_memory()
                planned = min(planned, allowed - resident_bytes())
        return max(planned, memory.working_bytes // 8)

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

        most = pieces_within(section, self.memory.chunk)
        if bucket:  # handing a chunk to a thread costs as much as gathering a bucket from it
            share = max(bucket, len(pieces) // (8 * self.workers.threads), most)
            most = min(share, pieces_within(section, self.memory.widest_chunk))
        chunks = self.producer.chunks(section, pieces, cuts(pieces, most, bucket or 1))
        async with aclosing(chunks):
            return await self.workers.map(verified, chunks)

    async def decode_whole(self) -> Decoded:
        """Loads what direct search reads. The memory plan must allow it."""
        if self.decoded is None:
            header, section = self.header, self.header[Kind.B]
            await self.producer.keep(section.end)
            if header.alphabet.is_dna:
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
        codec: Any = bwt if section.kind == Kind.B else tables
        whole = codec.allocate(section, section.pieces)
        pieces = np.arange(section.pieces)
        await self.scan(section, pieces, lambda c: codec.decode(section, c, whole, c.numbers[0]))
        return whole

    async def decoded_section(self, section: Section) -> Any:
        """The section whole, or None. Text is slow to decode, so a long walk decodes it once."""
        transform, finest = self.header[Kind.B], self.header.tables[-1]
        if not self.memory.direct or self.header.alphabet.is_dna:
            return None
        if self.decoded is None and self._pieces_read[transform] < transform.pieces:
            return None
        decoded = await self.decode_whole()
        return {transform: decoded.rows, finest: decoded.values}.get(section)

    async def admit(self, section: Section, pieces: int) -> None:
        """Keeps a section that may stay, once it has been read about as much as loading takes."""
        self._pieces_read[section] += pieces
        worthwhile = self._pipe or 2 * sum(self._pieces_read.values()) >= sum(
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


#: Answers a portion of the requests from a decoded chunk.
Gather = Callable[[Portion, Any], None]

_CHUNK_REQUESTS = 1 << 15  # beside so many, what Python spends on a chunk is small
_LANE_KEYS = 1 << 15


class Scheduler(Store):
    """Runs passes over one open index."""

    async def search(self, search: Search) -> int:
        """Takes every job through all the stages. Returns the passes: as few as fit."""
        alone, passes = False, 0
        while search.jobs:
            passes += 1
            jobs = search.jobs[:1] if alone else search.jobs
            await self._run_pass(search, jobs)
            waiting = [job for job in jobs if job.dropped] + search.jobs[len(jobs) :]
            if len(waiting) == len(search.jobs) and len(jobs) == 1:
                raise MemoryBudgetError(
                    "a pattern is too long for the budget; "
                    f"try {self.memory.budget.option(4 * self.memory.budget.size)}"
                )
            alone, search.jobs = len(waiting) == len(search.jobs), waiting
        return passes

    async def _run_pass(self, search: Search, jobs: list[Job]) -> None:
        head, header = self.head, self.header
        served: list[tuple[Section, Gather]] = [
            (table, partial(gather_cells, level=level))
            for table, level in zip(header.tables[1:], head.levels[1:], strict=True)
        ]
        windows = partial(gather_windows, symbol_of=header.columns, finest=head.levels[-1])
        served.append((header[Kind.B], windows))
        lanes, steps = search.start_pass(jobs), int(search.progress.steps.sum())

        async def ask_and_serve(ask: Callable[..., None], section: Section, gather: Gather) -> None:
            asked = self._requests([section], search.arena, lanes, steps)
            await self.workers.each(partial(ask, asked=asked), jobs)
            await self._serve(section, asked, gather)

        for stage, (section, gather) in enumerate(served):
            await ask_and_serve(partial(search.narrow, stage=stage), section, gather)
        if search.following:
            await ask_and_serve(search.settle, header[Kind.SUFFIX_SAMPLES], gather_samples)
            await self.workers.each(search.report_followed, jobs)
        else:
            await self.workers.each(search.settle, jobs)

    async def ask(
        self, gathers: dict[Section, Gather], keys: Ints, arena: Arena, values: Ints
    ) -> None:
        """Fills `values`, which may be `keys`, with one for each key. The arena must hold them.

        The sections have the same keys, and each in turn may overwrite the answer.
        """
        firsts = range(0, len(keys), _LANE_KEYS)
        asked = self._requests(list(gathers), arena, len(firsts), len(keys))
        held: list[Any] = [None] * len(firsts)

        def file(lane: int) -> None:
            own = keys[firsts[lane] : firsts[lane] + _LANE_KEYS]
            held[lane] = file_keys(asked, lane, own)

        def take(lane: int) -> None:
            collect(asked.arena[held[lane]], values[firsts[lane] : firsts[lane] + _LANE_KEYS])
            arena.give_back(held[lane])

        await self.workers.each(file, range(len(firsts)))
        for section, gather in gathers.items():
            await self._serve(section, asked.coarsened(section.shift), gather)
        await self.workers.each(take, range(len(firsts)))

    def _requests(
        self, sections: list[Section], arena: Arena, lanes: int, expected: int
    ) -> Requests:
        """Where requests are dense, smaller chunks pay for themselves by staying in the cache."""
        section = min(sections, key=lambda section: section.shift)
        least = 1 << max(other.shift for other in sections) - section.shift
        most = pieces_within(section, self.memory.chunk)
        dense = max(most // 4, section.pieces * _CHUNK_REQUESTS // (expected + 1))
        per_chunk = max(least, min(most, dense))
        return Requests.empty(arena, lanes, section.pieces, section.shift, per_chunk)

    async def _serve(self, section: Section, asked: Requests, gather: Gather) -> None:
        pieces, bucket = np.flatnonzero(asked.wanted), 1 << asked.bucket_shift - asked.shift
        if (whole := await self.decoded_section(section)) is not None:
            parts = np.split(pieces, list(cuts(pieces, bucket, bucket))[1:-1])
            portions = [asked.portion(part, whole=True) for part in parts if len(part)]
            await self.workers.each(lambda portion: gather(portion, whole), portions)
            return

        def answer(chunk: Chunk) -> None:
            for first, last in pairwise(cuts(chunk.numbers, bucket, bucket)):
                part = chunk.slice(first, last)
                gather(asked.portion(part.numbers), decode(section, part))

        await self.scan(section, pieces, answer, bucket)
