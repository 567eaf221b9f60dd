"""The backend of a collection: it asks every shard, and combines the answers.

No match spans two records, and so none spans two shards. A query has every shard's answer, or
fails.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from typing import TypeVar

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings, offsets_of
from streamfm.building.layout import Layout
from streamfm.errors import IndexChangedError, IndexFormatError, StorageError, UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.records import Records
from streamfm.index.backend import Backend, Sink, Traffic
from streamfm.index.searching import PATTERN_BYTES
from streamfm.pipeline.budget import Budget
from streamfm.pipeline.workers import Workers
from streamfm.search.head import Spans
from streamfm.search.requests import REQUEST_BYTES
from streamfm.shards import operations
from streamfm.shards.catalog import Catalog, Shard
from streamfm.shards.operations import RESULT_BYTES, Batch
from streamfm.shards.runner import Runner

T = TypeVar("T")
#: For each alphabet, the usual number of distinct symbols, and of requests per step.
_USUAL = {"dna": (4, 1.2), "protein": (22, 2.2), "bytes": (128, 2.2)}


class Collection(Backend):
    """Shards that answer as one index."""

    def __init__(self, catalog: Catalog, runner: Runner, budget: Budget, workers: Workers) -> None:
        self.name, self.info = catalog.name, catalog.manifest.info
        self.alphabet = Alphabet.of(self.info.alphabet, self.info.ignore_case)
        self.budget, self.workers, self.work = budget, workers, runner.work
        self._catalog, self._runner, self._shards = catalog, runner, catalog.shards
        self._first_positions = np.array([shard.first_position for shard in self._shards])

    @property
    def traffic(self) -> Traffic:
        return self._runner.traffic

    def costs(self, lengths: Ints) -> Ints:
        columns, requests = _USUAL[self.info.alphabet]
        skipped = Layout().lookup_length_for(columns, self.info.symbols // self.info.shards)
        steps: Ints = (lengths - skipped).clip(skipped // 2)
        return PATTERN_BYTES + RESULT_BYTES + steps * round(requests * REQUEST_BYTES + 0.5)

    async def count(self, spans: Spans, held: int) -> Ints:
        return await self._combined(self._ask_all(operations.count, spans, held), np.add)

    async def intervals(self, spans: Spans, held: int) -> Ints:
        raise UsageError(
            f"{self.name}: each shard of a collection has rows of its own; for intervals, open "
            f"one, such as {self._shards[0].name}"
        )

    async def longest_suffix(self, spans: Spans, held: int) -> Ints:
        return await self._combined(self._ask_all(operations.longest_suffix, spans, held), _longer)

    async def estimate(self, spans: Spans) -> Ints:
        return await self._combined(self._ask_all(operations.estimate, spans, 0), np.add)

    async def locate(self, spans: Spans, held: int, limit: int, sink: Sink) -> Ints:
        counts = self._runner.locate(self._shards, _batch(spans, held), limit, sink)
        return await self._combined(counts, np.add)

    async def records_at(self, positions: Ints) -> Records:
        calls = ((s, (positions[own] - s.first_position,)) for s, own in self._split(positions))
        async with self._answers(self._runner.run(operations.records_at, calls)) as answers:
            return Records.join([shard.placed(records) async for shard, records in answers])

    async def records(self) -> AsyncGenerator[Records]:
        async with self._answers(self._catalog.records()) as blocks:
            async for block in blocks:
                yield block

    async def read(self, starts: Ints, ends: Ints) -> Bytes:
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], ends[order]
        calls = (
            (shard, (starts[own] - shard.first_position, ends[own] - shard.first_position))
            for shard, own in self._split(starts)
        )
        async with self._answers(self._runner.run(operations.read, calls)) as answers:
            text = np.concatenate([np.empty(0, np.uint8), *[part async for _, part in answers]])
        texts = Strings(text, offsets_of(ends - starts))
        return (await self.workers.run(texts.take, np.argsort(order))).data

    async def replaced(self) -> bool:
        return await self._catalog.source.replaced()

    async def close(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self.workers.close)
            stack.push_async_callback(self._catalog.source.close)
            await self._runner.close()

    def _ask_all(
        self, operation: Callable[..., Awaitable[Ints]], spans: Spans, held: int
    ) -> AsyncGenerator[tuple[Shard, Ints]]:
        calls = ((shard, ()) for shard in self._shards)
        return self._runner.run(operation, calls, _batch(spans, held))

    async def _combined(
        self, run: AsyncGenerator[tuple[Shard, Ints]], combine: Callable[[Ints, Ints], Ints]
    ) -> Ints:
        async with self._answers(run) as answers:
            total = (await anext(answers))[1]
            async for _, results in answers:
                total = combine(total, results)
        return total

    @asynccontextmanager
    async def _answers(self, run: AsyncGenerator[T]) -> AsyncIterator[AsyncGenerator[T]]:
        """Closes the run. A shard that went with its manifest is no damage."""
        try:
            async with aclosing(run):
                yield run
        except StorageError as error:
            if await self._surely_replaced():
                message = f"{error}; {self.name} was replaced while open; open it again"
                raise IndexChangedError(message) from error
            raise

    async def _surely_replaced(self) -> bool:
        try:
            return await self.replaced()
        except (StorageError, IndexFormatError):
            return False

    def _split(self, positions: Ints) -> Iterator[tuple[Shard, slice]]:
        """The shards that hold any of these ascending positions, and which ones."""
        cuts = np.append(np.searchsorted(positions, self._first_positions), len(positions))
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            yield self._shards[number], slice(cuts[number], cuts[number + 1])


def _batch(spans: Spans, held: int) -> Batch:
    return Batch(spans, held + RESULT_BYTES * len(spans.starts))


def _longer(one: Ints, other: Ints) -> Ints:
    """The longer suffix of each pattern. Where both reach it, their counts add."""
    lengths = np.maximum(one[:, 0], other[:, 0])
    counts = one[:, 1] * (one[:, 0] == lengths) + other[:, 1] * (other[:, 0] == lengths)
    return np.stack([lengths, counts], axis=1)
