"""Runs shards in this process.

They take turns, each with all the working memory and all the threads. A small call on remote shards
would spend its time waiting, so it asks them side by side, each in a *booth*: an equal share of the
memory and of the connections. As many shards stay open between calls as there is memory for.
"""

from __future__ import annotations

import asyncio
import operator
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

from streamfm.arrays import Strings
from streamfm.budget import MIB
from streamfm.engine.memory import LEAST_BESIDE_HEAD, MemoryPlan
from streamfm.engine.parts import Parts
from streamfm.engine.resources import Resources, Traffic
from streamfm.errors import IndexFormatError, StorageError
from streamfm.reader.backend import Operation
from streamfm.reader.reader import Reader
from streamfm.reader.sieve import shared_batch
from streamfm.reader.walks import Sink
from streamfm.shards.handles import Reopening, handle_limit, spare_handles
from streamfm.shards.manifest import Shard
from streamfm.shards.runner import LEAST_WORK, Runner, ShardCall, ShardSink, reader_of
from streamfm.storage import is_url
from streamfm.storage.ranges import CONNECTION_BYTES
from streamfm.threads import stop

R = TypeVar("R")
_OPEN_BYTES = 32 << 10  # of the objects of an open shard
_LAST_TEXT_BYTES = 256 << 10  # see `Store.last_text`
_LEAST_BOOTH = 8 * MIB
_LEAST_CONNECTIONS, _MOST_CONNECTIONS = 4, 1024  # of one booth, and of all


class _Booths(NamedTuple):
    """How many shards may work side by side, and what each may take."""

    number: int
    working_bytes: int
    buffer: int  #: which also bounds its connections

    @classmethod
    def of(cls, shards: int, memory: int, fixed: int) -> _Booths:
        """They share the `memory`, and each takes `fixed` bytes for its head and its chunks."""
        connections = min(handle_limit() // 4, _MOST_CONNECTIONS)
        count = min(shards, memory // (_LEAST_BOOTH + fixed), connections // _LEAST_CONNECTIONS)
        if count < 2:
            return cls(0, 0, 0)
        size = memory // count - fixed
        return cls(count, size * 3 // 4, min(size // 8, connections // count * CONNECTION_BYTES))

    def narrowed(self, plan: MemoryPlan) -> MemoryPlan:
        """A shard's plan while it is in a booth."""
        return replace(
            plan,
            buffer=min(plan.buffer, self.buffer),
            widest_chunk=plan.chunk,
            working_bytes=min(plan.working_bytes, self.working_bytes),
        )


@dataclass
class _Open:
    """A shard that is open, or is being opened or closed."""

    source: Reopening
    closing: AsyncExitStack
    in_booth: bool = False
    reader: Reader | None = None
    plan: MemoryPlan | None = None  #: outside a booth
    tallied: Traffic = Traffic(0, 0, 0)  # noqa: RUF009
    openings: int = 0  #: of the source, when it was last left
    users: int = 0
    failed: bool = False  #: then it is opened afresh, since it may have been restored


class Local(Runner):
    """The runner without a cluster."""

    def __init__(self, shards: Sequence[Shard], resources: Resources) -> None:
        super().__init__()
        self._resources, budget, resident = resources, resources.budget, resources.resident
        heads, sizes = [s.entry.head for s in shards], [s.entry.size for s in shards]
        budget.require(max(heads) + LEAST_BESIDE_HEAD, "this collection")
        spare = budget.size - LEAST_BESIDE_HEAD
        totals = list(accumulate(map(_idle_bytes, shards), initial=0))
        kept = bisect_right(totals, min(spare // 4, spare - max(heads))) - 1
        kept = max(kept, int(len(shards) == 1))
        self._kept = {shard.location for shard in shards[:kept]}  #: these stay open
        self._all_kept, passing_head = kept == len(shards), max(heads[kept:], default=0)
        self._heads = min(totals[kept] + passing_head, spare)
        spare -= self._heads
        # Resident sections are for all the shards, or else for the one in hand that does not stay.
        # Where only a sliver of them would fit, larger batches gain more.
        self._size = sum(sizes) if self._all_kept else max(sizes[kept:])
        self._resident = spare // 2 if self._size <= 2 * spare else 0
        if resident is not None:
            self._resident = min(resident, self._resident)
        # The last quarter is for buffers.
        self.working_bytes = LEAST_WORK + (spare - self._resident) * 3 // 4
        remote, fixed = is_url(shards[0].location), passing_head + resources.workers.threads * MIB
        self._booths = _Booths.of(len(shards) * remote, self.working_bytes * 3 // 4, fixed)
        self._thread = ThreadPoolExecutor(1, "streamfm-file")
        self._open: dict[str, _Open] = {}
        self._waiting: list[asyncio.Future[None]] = []  # for a shard to be opened or left
        self._passing: set[str] = set()  # open outside the booths, and not to stay
        self._in_booths = self._large_calls = 0
        self._spare_handles: int | None = None  # counted at most once in a call

    async def call(
        self,
        operation: Callable[..., Awaitable[R]],
        calls: Iterable[ShardCall],
        size: int,
        *shared: Any,
    ) -> AsyncGenerator[tuple[Shard, R]]:
        in_booth, self._spare_handles = self._fits_booth(size), None
        running: deque[asyncio.Task[tuple[Shard, R]]] = deque()

        async def visit(shard: Shard, arguments: tuple[Any, ...]) -> tuple[Shard, R]:
            async with self._reader(shard, in_booth) as reader:
                return shard, await operation(reader, *shared, *arguments)

        self._large_calls += not in_booth
        try:
            for each in calls:
                if not in_booth:
                    yield await visit(*each)
                    continue
                if len(running) == self._booths.number:
                    yield await running.popleft()
                running.append(asyncio.create_task(visit(*each)))
            while running:
                yield await running.popleft()
        finally:
            self._large_calls -= not in_booth
            self._wake()
            await stop(running)

    async def run(
        self,
        shards: Sequence[Shard],
        operation: Operation[R],
        patterns: Parts[Strings],
        size: int,
        sink: Sink,
    ) -> AsyncGenerator[Parts[R]]:
        calls = ((shard, (ShardSink(sink, shard),)) for shard in shards)
        with shared_batch(patterns) as shared:
            if self._fits_booth(size):
                shared = replace(patterns, held_bytes=0)
            elif len(shards) == 1:
                shared = patterns
            async with aclosing(self.call(_results, calls, size, operation, shared)) as answers:
                async for _, results in answers:
                    yield results

    async def close(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._thread.shutdown)
            while self._open:
                stack.push_async_callback(self._open.popitem()[1].closing.aclose)

    def _fits_booth(self, size: int) -> bool:
        return 2 * size < self._booths.working_bytes

    def _admits(self, shard: Shard, in_booth: bool) -> bool:
        """Beside a large call there is room for one booth, so that a short call can pass it.

        For the same reason, two shards that do not stay open may be open outside the booths.
        """
        entry = self._open.get(shard.location)
        if entry and not entry.reader:
            return False
        if in_booth:
            return self._in_booths < (1 if self._large_calls else self._booths.number)
        if self._in_booths > 1:
            return False
        if entry:
            return not (entry.in_booth and entry.users)
        return shard.location in self._kept or len(self._passing) < 2

    @asynccontextmanager
    async def _reader(self, shard: Shard, in_booth: bool) -> AsyncIterator[Reader]:
        while not self._admits(shard, in_booth):
            self._waiting.append(changed := asyncio.get_running_loop().create_future())
            await changed
        if not (entry := self._open.get(shard.location)):
            source = Reopening(shard.location, shard.name, self._thread)
            entry = self._open[shard.location] = _Open(source, AsyncExitStack())
            if not (in_booth or shard.location in self._kept):
                self._passing.add(shard.location)
                entry.closing.callback(self._passing.discard, shard.location)
        entry.users += 1
        self._in_booths += in_booth
        try:
            if not entry.reader:
                opening = reader_of(shard, self._resources_of(shard, in_booth), entry.source)
                entry.reader = await entry.closing.enter_async_context(opening)
                entry.plan = entry.reader.store.memory
                self._wake()
            if entry.users == 1 and entry.in_booth != in_booth:
                assert entry.plan
                entry.reader.replan(self._booths.narrowed(entry.plan) if in_booth else entry.plan)
                entry.in_booth = in_booth
            yield entry.reader
        except (StorageError, IndexFormatError):
            entry.failed = True
            raise
        finally:
            try:
                await self._leave(shard, entry)
            finally:
                self._in_booths -= in_booth
                self._wake()

    async def _leave(self, shard: Shard, entry: _Open) -> None:
        """Counts what was read. The last user closes the shard, or its handles, if need be."""
        entry.users -= 1
        read = Traffic(0, 0, 0)
        if reader := entry.reader:
            read = Traffic(*map(operator.sub, reader.traffic, entry.tallied))
            entry.tallied = reader.traffic
            self.tally(shard, read)
        if entry.users:
            return
        if reader and not entry.failed and shard.location in self._kept:
            if self._may_keep(entry, reader, read.reads):
                return
            if not reader.store.producer.copy:  # which takes a handle too
                await entry.source.close()
                return
        entry.reader = None  # others wait until it is closed
        try:
            await entry.closing.aclose()
        finally:
            del self._open[shard.location]

    def _may_keep(self, entry: _Open, reader: Reader, reads: int) -> bool:
        """Whether there is room for the handles that a shard may have opened for so many reads."""
        if entry.source.local:
            handles, entry.openings = entry.source.openings - entry.openings, entry.source.openings
        else:
            handles = min(reads, reader.store.memory.buffer // CONNECTION_BYTES)
            handles += bool(reads and reader.store.producer.copy)
        if not handles:
            return True
        if self._spare_handles is None:
            self._spare_handles = spare_handles()
        self._spare_handles -= handles
        return self._spare_handles >= 0

    def _resources_of(self, shard: Shard, in_booth: bool) -> Resources:
        """A shard's budget is the whole, less the heads and the resident sections of the others."""
        resident = 0 if in_booth or shard.location in self._kept else self._resident
        if self._all_kept:
            resident = self._resident * shard.entry.size // self._size
        others = self._heads - shard.entry.head + self._resident - resident
        budget = replace(self._resources.budget, size=self._resources.budget.size - others)
        return replace(self._resources, budget=budget, resident=resident)

    def _wake(self) -> None:
        waiting, self._waiting = self._waiting, []
        for changed in waiting:
            if not changed.done():
                changed.set_result(None)


def _idle_bytes(shard: Shard) -> int:
    """What a shard takes while it stays open, with nothing but its head resident."""
    text = min(shard.entry.symbols, _LAST_TEXT_BYTES) if shard.store_text else 0
    return shard.entry.head + _OPEN_BYTES + text


async def _results(
    reader: Reader, operation: Operation[R], patterns: Parts[Strings], sink: Sink
) -> Parts[R]:
    return await reader.keep(await operation.run(reader, patterns, sink))
