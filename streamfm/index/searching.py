"""Decides how the searches of a batch are run on one file. The answers are the same every way.

The usual way is one pass. If the index fits in memory and enough has been asked, it is searched
directly. And where passes are nearly free, a short one first weeds out the absent patterns.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.format.header import Kind
from streamfm.pipeline.scheduler import Scheduler
from streamfm.search.direct import search_directly
from streamfm.search.head import Progress, Spans, begin
from streamfm.search.requests import REQUEST_BYTES, Arena
from streamfm.search.stages import Following, Observer, Search

PATTERN_BYTES = 88  #: the state of one search, its span, and its results
_MOST_REQUESTS = 16  # per step, at the usual spacings
_SLICE_SYMBOLS = 1 << 19
_DIRECT_BYTES_PER_STEP = 32  # decoding so many costs what a direct step saves
_AMPLE_BATCH = 1 << 28  # where passes are free, larger batches only hold the results back
_WEEDING_STEPS = 12  # after so many beyond the lookup table, few matches are by chance


class Searcher:
    """Cancelling a coroutine here abandons the searches, whose progress is then of no use."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._memory = scheduler, scheduler.memory
        # A file that is small beside the memory comes from the page cache, for less than fresh
        # memory for a larger batch would cost. A user who names a budget gets the fewest passes.
        self._free_passes = self._memory.budget.default and scheduler.producer.source.local
        self._ample = max(_AMPLE_BATCH, 4 * scheduler.header[Kind.B].end)
        # Guesses at first, and then what the last large batch showed.
        self._requests_per_step = 1.2 if scheduler.header.alphabet.two_bit else 2.2
        self._weeding_pays = False
        self._steps_asked = 0
        self._spare: Arena | None = None  # with memory to spare, reused: new pages must be zeroed

    @property
    def batch_limit(self) -> int:
        """The cost of the largest batch that is worth gathering."""
        work = self._memory.work
        if self._memory.direct:
            return min(work, max(_AMPLE_BATCH, 2 * self._memory.direct))
        return min(work, self._ample) if self._free_passes else work

    def costs(self, lengths: Ints) -> Ints:
        """The bytes that a search for a pattern of each length is expected to take."""
        skipped = self._scheduler.header.lookup_length
        steps: Ints = (lengths - skipped).clip(skipped // 2)
        return PATTERN_BYTES + steps * round(self._requests_per_step * REQUEST_BYTES + 0.5)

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
        self, progress: Progress, held: int, following: Following | None = None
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
            await self._stream_weeding(progress, held)
        else:
            await self.stream(progress, held, following=following)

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
        held: int,
        *,
        prune: bool = True,
        following: Following | None = None,
        observer: Observer | None = None,
    ) -> None:
        """Takes the steps in as few passes as fit. The options are those of `Search`."""
        scheduler, steps = self._scheduler, int(progress.steps.sum())
        room = scheduler.room(self._memory.work - held - PATTERN_BYTES * len(progress.steps))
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

    async def _stream_weeding(self, progress: Progress, held: int) -> None:
        """Bounds seldom prove absence, so in one pass an absent pattern costs all its steps."""
        steps = int(progress.steps.sum())
        later = (progress.steps - _WEEDING_STEPS).clip(0)
        weeded_at = progress.cursors - _WEEDING_STEPS
        if self._weeding_pays:
            progress.steps[:] -= later
            await self.stream(progress, held)
            progress.steps[:] = np.where(progress.cursors == weeded_at, later, 0)
        await self.stream(progress, held)
        self._weeding_pays = 8 * int(later[progress.cursors > weeded_at].sum()) > steps
