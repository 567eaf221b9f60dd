"""Runs shards in this process: one after another, each on all the threads.

So the shards share one working space, and only their heads and resident sections add up. They stay
open between batches if memory and file handles allow it for all of them; else one is open at most.
"""

from __future__ import annotations

import operator
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from streamfm.arrays import Ints
from streamfm.errors import IndexFormatError, StorageError
from streamfm.index.backend import Sink, Traffic
from streamfm.index.single import Single
from streamfm.pipeline.budget import MIB, Budget
from streamfm.pipeline.memory import LEAST_BESIDE_HEAD
from streamfm.pipeline.workers import Workers
from streamfm.shards import operations
from streamfm.shards.catalog import Shard
from streamfm.shards.runner import Call, R, Runner
from streamfm.storage import is_url

MOST_OPEN = 64
_CONNECTIONS = 64  # that a remote file may keep
_LEAST_WORK = 3 * MIB


class _Open(NamedTuple):
    single: Single
    closing: AsyncExitStack
    tallied: list[int]  # of its traffic


class Local(Runner):
    """The runner without a cluster."""

    def __init__(
        self, shards: Sequence[Shard], budget: Budget, resident: int | None, workers: Workers
    ) -> None:
        super().__init__()
        self._budget, self._workers = budget, workers
        self._open: dict[Shard, _Open] = {}
        heads, sizes = [s.entry.head for s in shards], [s.entry.size for s in shards]
        budget.require(max(heads) + LEAST_BESIDE_HEAD, "this collection")
        spare = budget.size - LEAST_BESIDE_HEAD
        self._keep = sum(heads) <= max(spare // 4, *heads) and _handles_allow(shards)
        at_once = sum if self._keep else max
        self._heads, self._size = at_once(heads), at_once(sizes)
        spare -= self._heads
        # Where only a sliver of the shards could stay, larger batches gain more.
        self._resident = spare // 2 if self._size <= 2 * spare else 0
        if resident is not None:
            self._resident = min(resident, self._resident)
        self.work = _LEAST_WORK + (spare - self._resident) * 3 // 4  # the rest is for buffers

    async def run(
        self, operation: Callable[..., Awaitable[R]], calls: Iterable[Call], *shared: Any
    ) -> AsyncGenerator[tuple[Shard, R]]:
        for shard, own in calls:
            single, _, tallied = await self._opened(shard)
            try:
                result = await operation(single, *shared, *own)
            except (StorageError, IndexFormatError):
                await self._close(shard)  # it may have been restored by the next query
                raise
            finally:
                self.tally(shard, Traffic(*map(operator.sub, single.traffic, tallied)))
                tallied[:] = single.traffic
            del single  # its memory is the next shard's
            yield shard, result

    def locate(
        self, shards: Sequence[Shard], batch: operations.Batch, limit: int, sink: Sink
    ) -> AsyncGenerator[tuple[Shard, Ints]]:
        calls = ((s, (operations.shifted(sink, 0, s.first_position),)) for s in shards)
        return self.run(operations.locate, calls, batch, limit)

    async def close(self) -> None:
        async with AsyncExitStack() as stack:
            for shard in self._open:
                stack.push_async_callback(self._close, shard)

    async def _close(self, shard: Shard) -> None:
        await self._open.pop(shard).closing.aclose()

    async def _opened(self, shard: Shard) -> _Open:
        if shard not in self._open:
            if not self._keep:
                await self.close()
            resident, others = self._resident, 0
            if self._keep:
                resident = self._resident * shard.entry.size // self._size
                others = self._heads - shard.entry.head + self._resident - resident
            budget = replace(self._budget, size=self._budget.size - others)
            async with AsyncExitStack() as stack:
                producer = await stack.enter_async_context(shard.opened())
                single = await Single.open(producer, budget, resident, self._workers)
                self._open[shard] = _Open(single, stack.pop_all(), [0, 0, 0])
        return self._open[shard]


def _handles_allow(shards: Sequence[Shard]) -> bool:
    """Whether keeping them all open leaves half of the process's file handles to others."""
    limit = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 512
    each = _CONNECTIONS if is_url(shards[0].location) else 1
    return len(shards) <= MOST_OPEN and not 0 < limit < 2 * each * len(shards)
