"""The backend of one index file, and how its searches are run. Every way gives the same answers.

The usual way is one pass. If the index fits in memory and enough has been asked, it is searched
directly. And where passes are nearly free, a short one first weeds out the absent patterns.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import TypeVar

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings, offsets_of, runs
from streamfm.budget import Budget
from streamfm.errors import OnePassError
from streamfm.format.header import Kind
from streamfm.format.pieces import Chunk
from streamfm.format.records import Records
from streamfm.format.records import decode as decode_records
from streamfm.pipeline.backend import Backend, Operation, Sink, Traffic
from streamfm.pipeline.info import Info, stream_records
from streamfm.pipeline.memory import MemoryPlan
from streamfm.pipeline.producer import Producer
from streamfm.pipeline.scheduler import Scheduler
from streamfm.pipeline.walks import extract
from streamfm.search.direct import search_directly
from streamfm.search.head import Progress, Spans, begin
from streamfm.search.requests import REQUEST_BYTES, Arena
from streamfm.search.stages import Following, Observer, Search
from streamfm.storage import Access
from streamfm.threads import Workers

PATTERN_BYTES = 88  #: the state of one search, its span, and its results
_MOST_REQUESTS = 16  # per step, at the usual spacings
_SLICE_SYMBOLS = 1 << 19
_DIRECT_BYTES_PER_STEP = 32  # decoding so many costs what a direct step saves
_AMPLE_BATCH = 1 << 28  # where passes are free, larger batches only hold the results back
_WEEDING_STEPS = 12  # after so many beyond the lookup table, few matches are by chance


#: The requests that a step takes in the stage of B, as measured on genomes and on English.
USUAL_REQUESTS = {"dna": 1.2, "protein": 2.2, "bytes": 2.2}


def search_bytes(lengths: Ints, lookup_length: int, requests_per_step: float) -> Ints:
    """The bytes that a search for a pattern of each length is expected to take."""
    steps: Ints = (lengths - lookup_length).clip(lookup_length // 2)
    return PATTERN_BYTES + steps * round(requests_per_step * REQUEST_BYTES + 0.5)


class Searcher:
    """Cancelling a coroutine here abandons the searches, whose progress is then of no use."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._memory = scheduler, scheduler.memory
        # A file that is small beside the memory comes from the page cache, for less than fresh
        # memory for a larger batch would cost. A user who names a budget gets the fewest passes.
        self._free_passes = self._memory.budget.default and scheduler.producer.source.local
        self._ample = max(_AMPLE_BATCH, 4 * scheduler.header[Kind.B].end)
        # Guesses at first, and then what the last large batch showed.
        self._requests_per_step = USUAL_REQUESTS[scheduler.header.alphabet.kind]
        self._weeding_pays = False
        self._steps_asked = 0
        self._spare: Arena | None = None  # with memory to spare, reused: new pages must be zeroed

    @property
    def batch_limit(self) -> int:
        """The cost of the largest batch that is worth gathering."""
        work = self._memory.working_bytes
        if self._memory.direct:
            return min(work, max(_AMPLE_BATCH, 2 * self._memory.direct))
        return min(work, self._ample) if self._free_passes else work

    def costs(self, lengths: Ints) -> Ints:
        """The bytes that a search for a pattern of each length is expected to take."""
        return search_bytes(lengths, self._scheduler.header.lookup_length, self._requests_per_step)

    async def begin(self, spans: Spans, *, whole: bool) -> Progress:
        """Takes the first steps from the lookup table. See `search.head.begin`."""
        head = self._scheduler.head
        progress = head.unstarted(spans)

        def begin_slice(run: tuple[int, int]) -> None:
            begin(head.lookup, spans.starts[run[0] : run[1]], progress.select(*run), whole)

        slices = runs(offsets_of(spans.lengths + 1), _SLICE_SYMBOLS)
        await self._scheduler.workers.each(begin_slice, slices)
        return progress

    async def finish(
        self, progress: Progress, held_bytes: int, following: Following | None = None
    ) -> None:
        """Moves each search on as far as its pattern's suffix occurs."""
        steps, direct = int(progress.steps.sum()), self._memory.direct
        self._steps_asked += steps
        long = following and steps >= 2 * following.spacing * len(progress.steps)
        if direct and self._steps_asked * _DIRECT_BYTES_PER_STEP >= direct and not long:
            decoded = await self._scheduler.decode_whole()
            slices = runs(offsets_of(progress.steps + 1), _SLICE_SYMBOLS)
            parts = [progress.select(*run) for run in slices]
            await self._scheduler.workers.each(partial(search_directly, index=decoded), parts)
        elif self._free_passes and not following and steps * REQUEST_BYTES > self._ample // 4:
            await self._stream_weeding(progress, held_bytes)
        else:
            await self.stream(progress, held_bytes, following=following)

    async def estimate(self, progress: Progress) -> Ints:
        """The least and the greatest size of each last interval, from the first table alone."""
        head, lane_steps = self._scheduler.head, self._memory.lane_steps
        search = Search(head, progress, Arena(0), lane_steps, sharing=False)
        search.start_pass(search.jobs)
        sizes = np.empty((len(progress.steps), 2), np.int64)
        await self._scheduler.workers.each(
            lambda job: np.copyto(sizes[job.first : job.last], search.estimate(job)), search.jobs
        )
        return sizes

    async def stream(
        self,
        progress: Progress,
        held_bytes: int,
        *,
        prune: bool = True,
        following: Following | None = None,
        observer: Observer | None = None,
    ) -> None:
        """Takes the steps in as few passes as fit. The options are those of `Search`."""
        scheduler, steps = self._scheduler, int(progress.steps.sum())
        room = scheduler.room(
            self._memory.working_bytes - held_bytes - PATTERN_BYTES * len(progress.steps)
        )
        spare = self._spare if self._spare and 8 * self._ample < room else None
        arena, self._spare = spare or Arena(room // REQUEST_BYTES), None
        lane_steps = min(self._memory.lane_steps, max(1, arena.capacity // _MOST_REQUESTS))
        search = Search(scheduler.head, progress, arena, lane_steps, prune, following, observer)
        passes = await scheduler.search(search)
        if steps > 4 * lane_steps and not following:
            observed = 1.03 * arena.peak / steps
            self._requests_per_step = observed if passes == 1 else 1.25 * self._requests_per_step
        if self._free_passes and 8 * max(self._ample, arena.peak * REQUEST_BYTES) < room:
            self._spare, arena.peak = arena, 0

    async def _stream_weeding(self, progress: Progress, held_bytes: int) -> None:
        """Bounds seldom prove absence, so in one pass an absent pattern costs all its steps."""
        steps = int(progress.steps.sum())
        later = (progress.steps - _WEEDING_STEPS).clip(0)
        weeded_at = progress.cursors - _WEEDING_STEPS
        if self._weeding_pays:
            progress.steps[:] -= later
            await self.stream(progress, held_bytes)
            progress.steps[:] = np.where(progress.cursors == weeded_at, later, 0)
        await self.stream(progress, held_bytes)
        self._weeding_pays = 8 * int(later[progress.cursors > weeded_at].sum()) > steps


R = TypeVar("R")


class IndexFile(Backend):
    """The operations on one file."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self.scheduler = scheduler
        self.header = header = scheduler.header
        self.name = scheduler.producer.source.name
        self.info, self.alphabet = Info.of(header), header.alphabet
        self.budget, self.working_bytes = scheduler.memory.budget, scheduler.memory.working_bytes
        self.workers = scheduler.workers
        self.searcher = Searcher(scheduler)

    @classmethod
    async def open(
        cls, producer: Producer, budget: Budget, resident: int | None, workers: Workers
    ) -> IndexFile:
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
        self, why: str, *, locating: bool = False, needed: int | None = None
    ) -> OnePassError:
        return self.scheduler.second_pass_error(why, Kind.RECORDS if locating else Kind.B, needed)

    async def run(
        self, operation: Operation[R], patterns: Strings, held_bytes: int, sink: Sink | None = None
    ) -> R:
        return await operation.run(self, patterns, held_bytes, sink)

    async def search(self, spans: Spans, held_bytes: int, *, whole: bool = True) -> Progress:
        """Searches each span as far as its suffix occurs. See `search.head.begin` for `whole`."""
        progress = await self.searcher.begin(spans, whole=whole)
        await self.searcher.finish(progress, held_bytes + spans.text.nbytes)
        return progress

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
        return await extract(
            self.scheduler, starts, ends, self.scheduler.room(self.working_bytes // 3)
        )

    async def replaced(self) -> bool:
        return await self.scheduler.producer.source.replaced()

    async def close(self) -> None:
        await self.scheduler.producer.source.close()
        self.workers.close()


def _distinct(ascending: Ints) -> Ints:
    return ascending[np.flatnonzero(np.diff(ascending, prepend=-1))]
