"""Runs shards on Dask workers.

A task opens its shard from shared storage, answers and closes it, so a worker keeps no state that
could die with it. Patterns and results travel compressed, a part at a time. So a batch can be far
larger than a task's memory, and the patterns that a shard lacks take next to nothing.
"""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import (
    AsyncGenerator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import aclosing, closing
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import zstandard

from streamfm.arrays import Bytes, Ints, Strings, offsets_of
from streamfm.budget import MIB
from streamfm.engine.parts import Computed, Part, Parts
from streamfm.engine.resources import Resources, Traffic
from streamfm.reader.backend import Operation
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Rows, Sink, pieces_of
from streamfm.scratch.space import Scratch
from streamfm.scratch.spillable import Spillable
from streamfm.shards.cluster import Allowance, Cluster
from streamfm.shards.manifest import Shard
from streamfm.shards.runner import LEAST_WORK, Runner, ShardCall, ShardSink, reader_of
from streamfm.threads import Workers, run_blocking

R = TypeVar("R")
_Hits = tuple[Any, ...]  # the arguments of one call of `Sink.add`
MOST_HITS = 1 << 22  #: in one task's result
_HIT_BYTES = 128  # of the working space, for each hit that is in transit
_TASKS_PER_THREAD = 8  # submitted ahead; their results wait on the workers
_MOST_SENT = 512 * MIB  # of a batch, which the scheduler holds too
_BASES_PER_BYTE = 3  # once they are compressed


class Remote(Runner):
    """The runner on a cluster."""

    def __init__(
        self, cluster: Cluster, resources: Resources, share: int | None, dna: bool
    ) -> None:
        """The `share` is the memory that a worker gives a task."""
        super().__init__()
        budget = resources.budget
        budget.require(2 * LEAST_WORK, "this collection")
        self._cluster, self._workers = cluster, resources.workers
        self._resident, self._scratch = resources.resident, resources.scratch
        memory = min(budget.size, share or budget.size)
        self.working_bytes = max(memory * 3 // 4, LEAST_WORK)
        # This process and a worker each hold a few copies of what is sent, while it travels.
        sent = min(max(memory, LEAST_WORK) // 6, _MOST_SENT)
        self.most_sent = sent * (_BASES_PER_BYTE if dna else 1)

    async def call(
        self,
        operation: Callable[..., Awaitable[R]],
        calls: Iterable[ShardCall],
        size: int,
        *shared: Any,
    ) -> AsyncGenerator[tuple[Shard, R]]:
        ahead = _TASKS_PER_THREAD * (await self._cluster.capacity())[0]
        limits = self._resident, self._scratch.asked, await self._cluster.most_neighbours()
        waiting = (_ShardTask(operation, shard, arguments, *limits) for shard, arguments in calls)
        running: deque[tuple[Shard, Any]] = deque()
        with closing(self._cluster.group(operation.__name__, *shared)) as group:
            while (new := list(islice(waiting, ahead - len(running)))) or running:
                running += zip([task.shard for task in new], group.submit(new), strict=True)
                shard, future = running.popleft()
                result, traffic, spilled = await self._cluster.result(future, shard.name)
                group.release(future)
                self.tally(shard, traffic)
                self._scratch.peak = max(self._scratch.peak, spilled)
                yield shard, result

    async def run(
        self,
        shards: Sequence[Shard],
        operation: Operation[R],
        patterns: Parts[Strings],
        size: int,
        sink: Sink,
    ) -> AsyncGenerator[Parts[R]]:
        most = min(self.working_bytes // _HIT_BYTES, MOST_HITS)
        calls = ((shard, (most,)) for shard in shards)
        sent = await _packed(patterns.map(_flattened), self._workers)  # names stay here
        batch = patterns.holding([Computed(_strings, [part]) for part in sent])
        batch = replace(batch, held_bytes=2 * sum(len(part.data) for part in sent))
        async with aclosing(self.call(search, calls, size, operation, batch)) as answers:
            async for shard, (results, hits, deferred) in answers:
                await self._hand_over(shard, hits, pieces_of(deferred, most), sink)
                yield patterns.holding(results)

    async def close(self) -> None:
        await self._cluster.close()

    async def _hand_over(
        self, shard: Shard, hits: list[_Hits], deferred: Iterator[Ints], sink: Sink
    ) -> None:
        """Gives the sink a shard's hits, and those of the rows that further tasks walk."""
        add = ShardSink(sink, shard).add
        await self._workers.each(lambda some: add(*some), hits)
        if (runs := next(deferred, None)) is not None:
            calls = ((shard, (each,)) for each in chain([runs], deferred))
            async with aclosing(self.call(walk, calls, size=0)) as answers:
                async for _, hits in answers:
                    await self._workers.each(lambda some: add(*some), hits)


class _Packed(NamedTuple):
    """The value of a part, compressed."""

    data: bytes

    def load(self) -> Any:
        return pickle.loads(zstandard.decompress(self.data))


async def _packed(parts: Parts[Any], workers: Workers) -> list[_Packed]:
    packed = [_Packed(b"")] * len(parts.parts)

    def pack(at: int) -> None:
        data = pickle.dumps(parts.parts[at].content.load(), 5)
        packed[at] = _Packed(zstandard.compress(data, 1))

    await workers.each(pack, range(len(packed)))
    return packed


def _flattened(patterns: Strings) -> tuple[Bytes, Ints]:
    """Lengths compress far better than offsets."""
    return patterns.data, patterns.lengths


def _strings(flattened: tuple[Bytes, Ints]) -> Strings:
    return Strings(flattened[0], offsets_of(flattened[1]))


@dataclass(frozen=True)
class _ShardTask:
    """One operation on one shard. It names the shard by its location, and holds no credentials."""

    operation: Callable[..., Awaitable[Any]]
    shard: Shard
    arguments: tuple[Any, ...]
    resident: int | None
    scratch_size: int | None
    neighbours: int  #: the tasks that may share one machine's scratch space, this one included

    def __call__(self, allowance: Allowance, *shared: Any) -> tuple[Any, Traffic, int]:
        """The result, what was read, and the most scratch space that was taken."""
        scratch = Scratch(allowance.scratch, self.scratch_size, self.neighbours)
        resources = Resources(allowance.budget, self.resident, Workers(1), scratch)
        return *run_blocking(self._answer(resources, shared)), scratch.peak

    async def _answer(self, resources: Resources, shared: tuple[Any, ...]) -> tuple[Any, Traffic]:
        with closing(resources):
            async with reader_of(self.shard, resources) as reader:
                return await self.operation(reader, *shared, *self.arguments), reader.traffic


class _Parcel(Sink):
    """The hits that one task sends back. Rows with more than `most` hits in all are deferred."""

    def __init__(self, most: int) -> None:
        self._left = most
        self.hits: list[_Hits] = []
        self.deferred: list[Ints] = []

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        self.hits.append((labels, positions, *more))

    def defer(self, runs: Ints) -> bool:
        self._left -= int(runs[2].sum())
        if self._left < 0:
            self.deferred.append(runs[:, runs[2] > 0])
        return self._left < 0


async def search(
    reader: Reader, operation: Operation[R], patterns: Parts[Strings], most: int
) -> tuple[list[_Packed], list[_Hits], list[Ints]]:
    """A task: the operation's results on one shard, its hits, and the rows that it deferred."""
    resources = reader.store.resources
    if resources.scratch.free < sum(part.state_bytes for part in patterns.parts):
        patterns = replace(patterns, spilled=False)  # it is then searched a few parts at a time
    results = await operation.run(reader, patterns, parcel := _Parcel(most))
    return await _packed(results, resources.workers), parcel.hits, parcel.deferred


async def walk(reader: Reader, runs: Ints) -> list[_Hits]:
    """A task: the hits of deferred rows."""
    parcel = _Parcel(int(runs[2].sum()))
    await reader.locate(Parts([Part(Spillable(Rows(runs)), 0, 0, 0, 0)]), parcel)
    return parcel.hits
