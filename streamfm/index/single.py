"""The backend of one index file."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.errors import OnePassError
from streamfm.format.header import Kind
from streamfm.format.pieces import Chunk
from streamfm.format.records import Records
from streamfm.format.records import decode as decode_records
from streamfm.index import walking
from streamfm.index.backend import Backend, Sink, Traffic
from streamfm.index.info import Info, stream_records
from streamfm.index.searching import PATTERN_BYTES, Searcher
from streamfm.pipeline.budget import Budget
from streamfm.pipeline.memory import MemoryPlan
from streamfm.pipeline.producer import Producer
from streamfm.pipeline.scheduler import Scheduler
from streamfm.pipeline.workers import Workers
from streamfm.search.head import Progress, Spans
from streamfm.search.stages import Following
from streamfm.storage import Access


class Single(Backend):
    """The operations on one file."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.header = header = scheduler.header
        self.name = scheduler.producer.source.name
        self.info, self.alphabet = Info.of(header), header.alphabet
        self.budget, self.work = scheduler.memory.budget, scheduler.memory.work
        self.workers = scheduler.workers
        self.searcher = Searcher(scheduler)

    @classmethod
    async def open(
        cls, producer: Producer, budget: Budget, resident: int | None, workers: Workers
    ) -> Single:
        """Loads the head. It uses no more of the workers' threads than the budget allows."""
        producer.check_size()
        pipe = producer.source.access is Access.ONCE
        memory = MemoryPlan.of(producer.header, budget, resident, workers.threads, pipe=pipe)
        workers.threads = memory.threads
        return cls(await Scheduler.open(producer, memory, workers))

    @property
    def batch_limit(self) -> int:
        return self.searcher.batch_limit

    @property
    def traffic(self) -> Traffic:
        producer = self.scheduler.producer
        return Traffic(producer.passes, producer.source.reads, producer.source.bytes_read)

    def costs(self, lengths: Ints) -> Ints:
        return self.searcher.costs(lengths)

    def one_pass(self, *, locating: bool = False) -> bool:
        return self.scheduler.one_pass(Kind.RECORDS if locating else Kind.B)

    def second_pass_error(
        self, why: str, *, locating: bool = False, work: int | None = None
    ) -> OnePassError:
        return self.scheduler.second_pass_error(why, Kind.RECORDS if locating else Kind.B, work)

    async def count(self, spans: Spans, held: int) -> Ints:
        return _sizes(await self.intervals(spans, held))

    async def intervals(self, spans: Spans, held: int) -> Ints:
        progress = await self.searcher.begin(spans, whole=True)
        await self.searcher.finish(progress, held)
        return _whole_matches(spans, progress)

    async def longest_suffix(self, spans: Spans, held: int) -> Ints:
        progress = await self.searcher.begin(spans, whole=False)
        await self.searcher.finish(progress, held)
        lengths, (starts, ends) = spans.ends - progress.cursors, progress.intervals.T
        return np.stack([lengths, (ends - starts) * (lengths > 0)], axis=1)

    async def estimate(self, spans: Spans) -> Ints:
        progress = await self.searcher.begin(spans, whole=True)
        possible = (progress.cursors - progress.steps == spans.starts) & (spans.lengths > 0)
        bounds = await self.searcher.estimate(progress)
        bounds[~possible] = 0
        return bounds

    async def locate(self, spans: Spans, held: int, limit: int, sink: Sink) -> Ints:
        progress = await self.searcher.begin(spans, whole=True)
        followed = np.zeros(len(spans.starts), np.bool_)

        def found(patterns: Ints, positions: Ints) -> None:
            followed[patterns] = True
            sink(patterns, positions)

        room = min(self.work // (512 * self.workers.threads), 1 << 22)
        spacing = self.header[Kind.SUFFIX_SAMPLES].spacing
        following = Following(spans, limit, spacing, room, found)
        await self.searcher.finish(progress, held + self.work // 8, following=following)
        intervals = _whole_matches(spans, progress)
        starts, counts = intervals[:, 0], _sizes(intervals)
        wanted = np.where(followed, 0, counts.clip(max=limit))
        if wanted.any() and self.scheduler.one_pass(Kind.SUFFIX_SAMPLES):
            why = (
                "locating needs more passes for patterns that are very frequent, or shorter than "
                f"{spacing + self.header.lookup_length - 1} symbols "
                f"({np.count_nonzero(wanted):,} here)"
            )
            raise self.second_pass_error(why, locating=True)
        room = self.scheduler.room(self.work - held - PATTERN_BYTES * len(starts))
        await walking.locate(self.scheduler, starts, wanted, room, sink)
        return counts

    async def records_at(self, positions: Ints) -> Records:
        section = self.header[Kind.RECORDS]

        def holding(chunk: Chunk) -> Records:
            block = decode_records(section, chunk, repeats=True)
            first, last = np.searchsorted(positions, chunk.keys(section.shift))
            return block.take(_distinct(block.holding(positions[first:last])))

        pieces = _distinct(positions >> section.shift)
        found = Records.join(await self.scheduler.scan(section, pieces, holding))
        return found.take(np.flatnonzero(np.diff(found.numbers, prepend=-1)))

    async def records(self) -> AsyncGenerator[Records]:
        await self.scheduler.admit(self.header[Kind.RECORDS], self.header[Kind.RECORDS].pieces)
        async with aclosing(stream_records(self.scheduler.producer)) as blocks:
            async for block in blocks:
                yield block

    async def read(self, starts: Ints, ends: Ints) -> Bytes:
        return await walking.extract(
            self.scheduler, starts, ends, self.scheduler.room(self.work // 3)
        )

    async def replaced(self) -> bool:
        return await self.scheduler.producer.source.replaced()

    async def close(self) -> None:
        await self.scheduler.producer.source.close()
        self.workers.close()


def _whole_matches(spans: Spans, progress: Progress) -> Ints:
    progress.intervals[(progress.cursors != spans.starts) | (spans.starts == spans.ends)] = 0
    return progress.intervals


def _sizes(intervals: Ints) -> Ints:
    sizes: Ints = intervals[:, 1] - intervals[:, 0]
    return sizes


def _distinct(ascending: Ints) -> Ints:
    return ascending[np.flatnonzero(np.diff(ascending, prepend=-1))]
