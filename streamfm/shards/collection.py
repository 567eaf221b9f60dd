"""The backend of a collection: it asks every shard, and combines the answers.

No match spans two records, and so none spans two shards. A query has every shard's answer, or
fails.
"""

from __future__ import annotations

import logging
import math
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.engine.costs import (
    DECODE_SECONDS,
    DISK_SPEED,
    NETWORK_SPEED,
    USUAL_REQUESTS,
    CostModel,
)
from streamfm.engine.parts import Parts
from streamfm.engine.resources import Resources, Traffic
from streamfm.errors import IndexChangedError, IndexFormatError, StorageError, UsageError
from streamfm.format.header import usual_lookup_length
from streamfm.format.records import Records
from streamfm.format.stated import afford
from streamfm.reader.backend import Backend, Operation
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.scratch.space import Scratch
from streamfm.shards.cluster import Cluster
from streamfm.shards.local import Local
from streamfm.shards.manifest import Catalog, Shard
from streamfm.shards.remote import Remote
from streamfm.shards.runner import Runner
from streamfm.storage import is_url

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")


_USUAL_COLUMNS = {"dna": 4, "protein": 22, "bytes": 128}
_RESULT_BYTES = 16  # per pattern, of the total over the shards so far
_AMPLE_BATCH = 3 << 29  # by the cost model; once it is sifted, it takes a fifth of that
_OPENING_SECONDS = 0.02  # to decode a shard's head


class Collection(Backend):
    """Shards that answer as one index."""

    def __init__(
        self, catalog: Catalog, runner: Runner, costs: CostModel, resources: Resources
    ) -> None:
        super().__init__(catalog.name, catalog.manifest.info, costs, resources)
        self.most_sent = runner.most_sent
        self._catalog, self._runner, self._shards = catalog, runner, catalog.shards
        self._first_positions = np.array([shard.first_position for shard in self._shards])

    @property
    def traffic(self) -> Traffic:
        return self._runner.traffic

    def batch_limits(self, passes: int, earlier: int) -> tuple[int, int]:
        """Even with memory to spare, a batch grows only as far as the shards' passes reward it."""
        memory, limit = self.costs.batch_limits(passes, earlier)
        if self.budget.default and limit == memory:
            frugal, _ = replace(self.costs, frugal=True).batch_limits(passes, earlier)
            memory = limit = min(memory, max(frugal, _AMPLE_BATCH))
        return memory, limit

    def require_one_file(self, purpose: str) -> None:
        raise UsageError(
            f"{self.name}: each shard of a collection has rows of its own; for {purpose}, open "
            f"one, such as {self._shards[0].name}"
        )

    async def _run(self, operation: Operation[T], patterns: Parts[Strings], sink: Sink) -> Parts[T]:
        if not (chosen := [shard for shard in self._shards if shard.may_pass(operation.tests)]):
            return operation.nothing(patterns)
        totals_bytes = 0 if patterns.spilled else _RESULT_BYTES * patterns.size
        shared = replace(patterns.sparing(totals_bytes), last=False)
        run = self._runner.run(chosen, operation, shared, self._batch_bytes(patterns), sink)
        async with self._answers(run) as shards:
            totals = await anext(shards)
            async for results in shards:
                totals = await totals.map(operation.combine, results).kept(self.resources)
        return totals

    async def _records(self, positions: Ints, fields: Sequence[str]) -> Records:
        calls = (
            (s, (positions[some] - s.first_position, fields)) for s, some in self._split(positions)
        )
        run = self._runner.call(Reader.records, calls, self._places_bytes(len(positions)))
        async with self._answers(run) as answers:
            parts, size = [], 0
            async for shard, records in answers:
                parts.append(shard.placed(records))
                size += len(records.names.data)
                afford(self.budget, size, self.name)
        return Records.join(parts)

    async def all_records(self) -> AsyncGenerator[Records]:
        async with self._answers(self._catalog.records()) as blocks:
            async for block in blocks:
                yield block

    async def _text(self, starts: Ints, ends: Ints) -> Strings:
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], ends[order]
        calls = (
            (shard, (starts[some] - shard.first_position, ends[some] - shard.first_position))
            for shard, some in self._split(starts)
        )
        size = self._places_bytes(len(starts), int((ends - starts).sum()))
        async with self._answers(self._runner.call(Reader.text, calls, size)) as answers:
            texts = Strings.join([part async for _, part in answers])
        return await self.workers.run(texts.take, np.argsort(order))

    async def replaced(self) -> bool:
        return await self._catalog.source.replaced()

    async def _close(self) -> None:
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._catalog.source.close)
            await self._runner.close()

    @asynccontextmanager
    async def _answers(self, run: AsyncGenerator[T]) -> AsyncIterator[AsyncGenerator[T]]:
        """Closes the run. If a shard is gone because the collection was replaced, it says that."""
        try:
            async with aclosing(run):
                yield run
        except StorageError as error:
            replaced = False
            with suppress(StorageError, IndexFormatError):
                replaced = await self.replaced()
            if replaced:
                message = f"{error}; {self.name} was replaced while open; open it again"
                raise IndexChangedError(message) from error
            raise

    def _split(self, positions: Ints) -> Iterator[tuple[Shard, slice]]:
        """The shards that hold any of these ascending positions, and which ones."""
        cuts = np.append(np.searchsorted(positions, self._first_positions), len(positions))
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            yield self._shards[number], slice(cuts[number], cuts[number + 1])


def _average_costs(catalog: Catalog, runner: Runner, resources: Resources) -> CostModel:
    """The cost model of the average shard, from the manifest alone."""
    info, remote = catalog.manifest.info, is_url(catalog.shards[0].location)
    counting = sum(
        size for name, size in info.sections.items() if name == "B" or name.startswith("table of")
    )
    latency, bandwidth = NETWORK_SPEED if remote else DISK_SPEED
    seconds = (
        _OPENING_SECONDS
        + 6 * latency
        + counting / info.shards * (1 / bandwidth + 4 * DECODE_SECONDS)
    )
    return CostModel(
        runner.working_bytes,
        resources.workers.threads,
        resources.scratch,
        usual_lookup_length(_USUAL_COLUMNS[info.alphabet], info.symbols // info.shards),
        USUAL_REQUESTS[info.alphabet],
        2,
        seconds,
        frugal=False,
    )


async def open_collection(
    catalog: Catalog, resources: Resources, scheduler: str | Client | None
) -> Collection:
    """Reads no shard yet. Cancelling leaves no connection to the cluster."""
    if advice := catalog.advice():
        logging.getLogger("streamfm.queries").info("%s", advice)
    if scheduler is None:
        local = Local(catalog.shards, resources)
        return Collection(catalog, local, _average_costs(catalog, local, resources), resources)
    if catalog.shards[0].location != catalog.shards[0].name:
        raise UsageError(
            f"{catalog.name}: the URL has a password or a query, and those are never sent to a "
            "cluster; use a bucket, for which each worker has its own credentials"
        )
    cluster = await Cluster.connect(scheduler)
    try:
        _, share = await cluster.capacity()
        remote = Remote(cluster, resources, share, catalog.shards[0].alphabet.is_dna)
        # Each further batch would load every shard from shared storage again, so a batch grows as
        # far as a task's share of the scratch space allows.
        own = resources.scratch
        costs = replace(
            _average_costs(catalog, remote, resources),
            scratch=Scratch(own.folder, own.asked, await cluster.most_neighbours()),
            pass_seconds=math.inf,
        )
        return Collection(catalog, remote, costs, resources)
    except BaseException:
        await cluster.close()
        raise
