"""An open index, which answers streams of patterns a batch at a time."""

from __future__ import annotations

import operator
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import Any, TypeVar

from streamfm.errors import IndexChangedError, UsageError
from streamfm.inputs import PatternBlock
from streamfm.pipeline.backend import Backend, Traffic
from streamfm.pipeline.info import Stats
from streamfm.queries.batches import batches
from streamfm.queries.blocks import Patterns
from streamfm.queries.query import Answer, Query

T = TypeVar("T")


class Session:
    """Its callers lock the backend a batch at a time, and so share its budget.

    Cancelling a coroutine here leaves it usable.
    """

    def __init__(
        self, backend: Backend, reopen: Callable[[], Awaitable[Backend]] | None = None
    ) -> None:
        self.backend = backend
        self._reopen = reopen
        self._patterns = self._symbols = 0
        self._earlier = Traffic(0, 0, 0)  # of the backends that this one has replaced

    @property
    def stats(self) -> Stats:
        """The work done so far."""
        traffic = Traffic(*map(operator.add, self._earlier, self.backend.traffic))
        return Stats(self._patterns, self._symbols, *traffic, self.backend.resources.scratch.peak)

    def tally(self, block: PatternBlock) -> PatternBlock:
        """Counts patterns in the statistics."""
        self._patterns += len(block)
        self._symbols += len(block.patterns.data)
        return block

    async def answers(self, query: Query[Any, T], patterns: Patterns) -> AsyncGenerator[Answer[T]]:
        """Yields results in input order. Cancelling or closing it abandons the batch in hand."""
        backend, first = self.backend, 0
        query = query.checked(backend)
        async with aclosing(batches(backend, patterns, query, prepare=self.tally)) as gathered:
            async for batch in gathered:
                async with aclosing(query.answers(backend, batch, first)) as answers:
                    async for answer in answers:
                        yield answer
                first += batch.size
                del batch
        backend.resources.scratch.shrink()

    async def results(self, query: Query[Any, T], patterns: Patterns) -> AsyncGenerator[T]:
        """As `answers`, without the batches."""
        async with aclosing(self.answers(query, patterns)) as answers:
            async for answer in answers:
                yield answer.results

    async def gathered(self, query: Query[Any, T], patterns: Patterns) -> list[T]:
        """All the blocks of `results`, of which there is at least one."""
        return [query.empty(), *[block async for block in self.results(query, patterns)]]

    async def refresh(self) -> bool:
        """Moves to the new index if the one at this location was replaced, and says whether it did.

        If the new one cannot be opened, the error is raised and the old one stays.
        """
        old = self.backend
        async with old.lock():
            if not self._reopen or not await old.replaced():
                return False
            self.backend = await self._reopen()
            self.backend.mutex, self.backend.refusal = old.mutex, old.refusal
            old.refusal = partial(
                IndexChangedError, f"{old.name}: replaced in mid-query; ask again"
            )
            self._earlier = Traffic(*map(operator.add, self._earlier, old.traffic))
            await old.close()
            return True

    async def close(self) -> None:
        """Waits for the batch in hand, and releases everything. Later queries are refused."""
        self.backend.refusal = partial(UsageError, f"{self.backend.name}: the index is closed")
        async with self.backend.mutex:
            try:
                await self.backend.close()
            finally:
                self.backend.resources.close()
