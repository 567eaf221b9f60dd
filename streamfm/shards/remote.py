"""Runs shards on Dask workers, which open them straight from shared storage.

A task opens its shard, answers and closes it, so a worker keeps no state that could die with it.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing, closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from streamfm.arrays import Ints, offsets_of
from streamfm.index.backend import Sink, Traffic
from streamfm.index.single import Single
from streamfm.pipeline.budget import MIB, Budget
from streamfm.pipeline.workers import Workers
from streamfm.shards import operations
from streamfm.shards.catalog import Shard
from streamfm.shards.cluster import Cluster
from streamfm.shards.runner import Call, R, Runner
from streamfm.shards.tasks import Place

MOST_HITS = 1 << 22  #: in one task's result
_HIT_BYTES = 128  # of the working space, for each hit that is in transit
_LEAST_WORK = 4 * MIB
_TASKS_PER_THREAD = 8  # submitted ahead; their results wait on the workers


class Remote(Runner):
    """The runner on a cluster."""

    def __init__(
        self,
        cluster: Cluster,
        budget: Budget,
        share: int | None,
        resident: int | None,
        workers: Workers,
    ) -> None:
        """A batch fits this process's budget, and the `share` that a worker gives a task."""
        super().__init__()
        budget.require(2 * _LEAST_WORK, "this collection")
        self._cluster, self._resident, self._workers = cluster, resident, workers
        self.work = max(min(budget.size, share or budget.size) * 3 // 4, _LEAST_WORK)

    async def run(
        self, operation: Callable[..., Awaitable[R]], calls: Iterable[Call], *shared: Any
    ) -> AsyncGenerator[tuple[Shard, R]]:
        ahead = _TASKS_PER_THREAD * (await self._cluster.capacity())[0]
        waiting = (_Task(operation, shard, own, self._resident) for shard, own in calls)
        running: deque[tuple[Shard, Any]] = deque()
        with closing(self._cluster.group(operation.__name__, *shared)) as group:
            while (new := list(islice(waiting, ahead - len(running)))) or running:
                running += zip([task.shard for task in new], group.submit(new), strict=True)
                shard, future = running.popleft()
                result, traffic = await self._cluster.result(future, shard.name)
                group.release(future)
                self.tally(shard, traffic)
                yield shard, result

    async def locate(
        self, shards: Sequence[Shard], batch: operations.Batch, limit: int, sink: Sink
    ) -> AsyncGenerator[tuple[Shard, Ints]]:
        room = min(self.work // _HIT_BYTES, MOST_HITS)
        run = self.run(operations.locate_some, ((s, ()) for s in shards), batch, limit, room)
        async with aclosing(run) as answers:
            async for shard, (counts, hits, rows) in answers:
                own = operations.shifted(sink, 0, shard.first_position)
                if hits is not None:
                    await self._workers.run(own, *hits)
                elif rows is not None:
                    await self._locate_rows(shard, _pieces(rows, counts.clip(max=limit), room), own)
                yield shard, counts

    async def close(self) -> None:
        await self._cluster.close()

    async def _locate_rows(
        self, shard: Shard, pieces: Iterable[tuple[Ints, ...]], sink: Sink
    ) -> None:
        calls = ((shard, piece) for piece in pieces)
        async with aclosing(self.run(operations.locate_rows, calls)) as answers:
            async for _, hits in answers:
                await self._workers.run(sink, *hits)


@dataclass(frozen=True)
class _Task:
    """One operation on one shard. It names the shard by its location, and holds no credentials."""

    operation: Callable[..., Awaitable[Any]]
    shard: Shard
    own: tuple[Any, ...]
    resident: int | None

    def __call__(self, place: Place, *shared: Any) -> tuple[Any, Traffic]:
        return asyncio.run(self._answer(place.budget, shared))

    async def _answer(self, budget: Budget, shared: tuple[Any, ...]) -> tuple[Any, Traffic]:
        with closing(Workers(1)) as workers:
            async with self.shard.opened() as producer:
                single = await Single.open(producer, budget, self.resident, workers)
                return await self.operation(single, *shared, *self.own), single.traffic


def _pieces(rows: Ints, sizes: Ints, room: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Cuts runs of rows, one for each pattern, into the arguments of `locate_rows`."""
    patterns = np.flatnonzero(sizes)
    offsets = offsets_of(sizes[patterns])
    for start in range(0, int(offsets[-1]), room):
        first = int(np.searchsorted(offsets, start, "right")) - 1
        last = min(int(np.searchsorted(offsets, start + room)), len(patterns))
        cuts, own = offsets[first : last + 1].clip(start, start + room), patterns[first:last]
        yield own, rows[own] + cuts[:-1] - offsets[first:last], np.diff(cuts)
