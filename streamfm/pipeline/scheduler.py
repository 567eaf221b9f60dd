"""Matches queued requests to the chunks that a producer streams, and moves the bounds on.

It serves one query at a time. Cancelling a coroutine here abandons its pass: the reads stop, the
running kernels end, and the next query starts afresh.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from streamfm.arrays import Ints
from streamfm.errors import MemoryBudgetError
from streamfm.format.header import Kind, Section
from streamfm.format.pieces import Chunk
from streamfm.pipeline.store import Store, cuts, decode
from streamfm.search import walk
from streamfm.search.gather import gather_cells, gather_windows
from streamfm.search.requests import Arena, Portion, Requests
from streamfm.search.stages import Job, Search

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
            await ask_and_serve(search.settle, header[Kind.SUFFIX_SAMPLES], walk.gather_samples)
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
            held[lane] = walk.file_keys(asked, lane, own)

        def collect(lane: int) -> None:
            walk.collect(asked.arena[held[lane]], values[firsts[lane] : firsts[lane] + _LANE_KEYS])
            arena.give_back(held[lane])

        await self.workers.each(file, range(len(firsts)))
        for section, gather in gathers.items():
            await self._serve(section, asked.coarsened(section.shift), gather)
        await self.workers.each(collect, range(len(firsts)))

    def _requests(
        self, sections: list[Section], arena: Arena, lanes: int, expected: int
    ) -> Requests:
        """Where requests are dense, smaller chunks pay for themselves by staying in the cache."""
        section = min(sections, key=lambda section: section.shift)
        least = 1 << max(other.shift for other in sections) - section.shift
        most = self.fitting(section, self.memory.chunk)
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
