"""An open index, which gathers patterns into batches and answers a batch at a time."""

from __future__ import annotations

import asyncio
import operator
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Iterable
from contextlib import aclosing
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.errors import IndexChangedError, MemoryBudgetError, UsageError
from streamfm.inputs import PatternBlock
from streamfm.pipeline.backend import Backend, Traffic
from streamfm.pipeline.info import Stats
from streamfm.queries.query import BATCH_COPIES, Query

T = TypeVar("T")


class Answer(NamedTuple, Generic[T]):
    """Results, and the batch that they belong to."""

    batch: PatternBlock
    first: int  #: the place of the batch's first pattern in the input
    results: T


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
        traffic = map(operator.add, self._earlier, self.backend.traffic)
        return Stats(self._patterns, self._symbols, *traffic)

    def tally(self, batch: PatternBlock) -> None:
        """Counts a batch in the statistics."""
        self._patterns += len(batch)
        self._symbols += len(batch.patterns.data)

    async def answers(self, query: Query[Any, T], patterns: Patterns) -> AsyncGenerator[Answer[T]]:
        """Yields results in input order. Cancelling or closing it abandons the batch in hand."""
        backend, first = self.backend, 0
        query = query.checked(backend)
        async with aclosing(batches(backend, patterns, query)) as gathered:
            async for batch in gathered:
                self.tally(batch)
                async with aclosing(query.answers(backend, batch, first)) as blocks:
                    async for results in blocks:
                        yield Answer(batch, first, results)
                first += len(batch)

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
            await self.backend.close()


Pattern = str | bytes | bytearray | memoryview
#: The command line passes whole blocks, so that Python never sees its patterns one by one.
Patterns = Iterable[Pattern | PatternBlock] | AsyncIterable[Pattern | PatternBlock]

_BLOCK_BYTES = 1 << 18
_WALK_WORTH = 4  # a batch that walks takes dozens of passes, so a larger one is worth gathering


def longest_pattern(backend: Backend, query: Query[Any, Any]) -> int:
    """The length beyond which one pattern does not fit the budget."""
    per_symbol = query.symbol_bytes(backend)
    # One pattern cannot wait for another pass, so it must fit even at twice the expected cost.
    return backend.working_bytes // (2 * per_symbol + 8 * BATCH_COPIES)


async def batches(
    backend: Backend, patterns: Patterns, query: Query[Any, Any]
) -> AsyncGenerator[PatternBlock]:
    """Yields batches in input order. From a pipe, a second one is refused before the first.

    Cancelling or closing drops the patterns that were read and not yet yielded.
    """
    pending: list[PatternBlock] = []
    spent = count = 0
    limit = min(backend.working_bytes, backend.batch_limit * (_WALK_WORTH if query.locating else 1))
    async with aclosing(_blocks(patterns)) as blocks:
        async for block in blocks:
            _check_lengths(backend, query, block)
            while len(block):
                totals = spent + _costs(backend, query, block).cumsum()
                fitting = int(np.searchsorted(totals, limit, "right"))
                fitting = min(max(fitting, not count), query.most_patterns(backend) - count)
                if fitting == len(block):
                    pending.append(block)
                    spent, count = int(totals[-1]), count + fitting
                    break
                if query.reads and backend.one_pass(locating=query.locating):
                    await _refuse(backend, query, int(totals[-1]), blocks)
                pending.append(block.slice(0, fitting))
                block = block.slice(fitting, len(block))
                pending, spent, count = [PatternBlock.join(pending)], 0, 0
                yield pending.pop()
    if pending:
        pending = [PatternBlock.join(pending)]
        yield pending.pop()


def _costs(backend: Backend, query: Query[Any, Any], block: PatternBlock) -> Ints:
    parts = block.patterns, block.names, block.entries
    own = {id(part): part for part in parts if part is not None}.values()
    return query.costs(backend, block.patterns.lengths) + BATCH_COPIES * sum(
        part.lengths + 8 for part in own
    )


def _check_lengths(backend: Backend, query: Query[Any, Any], block: PatternBlock) -> None:
    length, longest = int(block.patterns.lengths.max(initial=0)), longest_pattern(backend, query)
    if length > longest:
        needed = backend.budget.size + 3 * backend.working_bytes * (length - longest) // longest
        raise MemoryBudgetError(
            f"a pattern of {length:,} symbols is too long for the budget, which allows "
            f"{longest:,}; use {backend.budget.option(needed)}"
        )


async def _refuse(
    backend: Backend, query: Query[Any, Any], cost: int, blocks: AsyncGenerator[PatternBlock]
) -> None:
    async for block in blocks:
        cost += int(_costs(backend, query, block).sum())
        if cost > 2 * backend.info.size:  # keeping the index is cheaper, however many follow
            break
    else:
        why = "the patterns do not fit one batch"
        raise backend.second_pass_error(why, locating=query.locating, needed=cost)
    raise backend.second_pass_error("the patterns do not fit one batch", locating=query.locating)


async def _blocks(patterns: Patterns) -> AsyncGenerator[PatternBlock]:
    if isinstance(patterns, Pattern):
        raise TypeError("expected a list of patterns, but got one pattern; put it in a list")
    packer = _Packer()
    if isinstance(patterns, AsyncIterable):
        async for pattern in patterns:
            for block in packer.add(pattern):
                yield block
    else:
        for pattern in patterns:
            for block in packer.add(pattern):
                yield block
                await asyncio.sleep(0)
    for block in packer.flush():
        yield block


class _Packer:
    """Packs single patterns into blocks."""

    def __init__(self) -> None:
        self._patterns: list[bytes] = []
        self._size = 0

    def add(self, pattern: Pattern | PatternBlock) -> list[PatternBlock]:
        if isinstance(pattern, PatternBlock):
            return [*self.flush(), pattern]
        self._patterns.append(data := as_bytes(pattern))
        self._size += len(data) + 40
        return self.flush() if self._size >= _BLOCK_BYTES else []

    def flush(self) -> list[PatternBlock]:
        packed = Strings.of(self._patterns)
        self._patterns, self._size = [], 0
        return [PatternBlock(packed, packed, None)] if len(packed) else []


def as_bytes(text: Pattern) -> bytes:
    """A pattern or a name as bytes. A `str` is encoded as UTF-8."""
    if isinstance(text, str):
        try:
            return text.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            return text.encode(errors="surrogatepass")
    if isinstance(text, Pattern):
        return bytes(text)
    raise TypeError(f"expected str or bytes, not {type(text).__name__}")
