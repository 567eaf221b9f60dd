"""Every query, made of a backend's operations and answered a batch at a time."""

from __future__ import annotations

import asyncio
import operator
import os
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.errors import CountOnlyError, IndexChangedError, UsageError
from streamfm.index.backend import Backend, Traffic, Turn
from streamfm.index.batches import (
    Demand,
    Patterns,
    batches,
    held_by,
    longest_pattern,
    search_demand,
    spans_of,
)
from streamfm.index.hits import Hits
from streamfm.index.info import Stats
from streamfm.index.locating import Locating
from streamfm.index.regions import Parts, Region, extract_parts
from streamfm.index.screening import Screening
from streamfm.inputs import PatternBlock
from streamfm.search.head import Spans

T = TypeVar("T")
_HUGE = 1 << 50  # above any length or count; larger options mean the same


class Answer(NamedTuple, Generic[T]):
    """Results, and the batch that they belong to."""

    batch: PatternBlock
    first: int  #: the place of the batch's first pattern in the input
    results: T


@dataclass(frozen=True)
class Query(Generic[T]):
    """A kind of query with its options."""

    session: Session
    backend: Backend
    demand: Demand
    answer: Callable[[PatternBlock, int], AsyncGenerator[T]]
    nothing: T  #: the results of no patterns

    @property
    def longest(self) -> int:
        """The length of the longest pattern that the budget allows."""
        return longest_pattern(self.backend, self.demand)

    async def stream(self, patterns: Patterns) -> AsyncGenerator[Answer[T]]:
        """Yields results in input order. Cancelling or closing it abandons the batch in hand."""
        first = 0
        async with aclosing(batches(self.backend, patterns, self.demand)) as gathered:
            async for batch in gathered:
                self.session.tally(batch)
                async with aclosing(self.answer(batch, first)) as blocks:
                    async for results in blocks:
                        yield Answer(batch, first, results)
                first += len(batch)


class Session:
    """An open index. Its callers take turns, a batch at a time, and so share its budget.

    Cancelling a coroutine here leaves it usable.
    """

    def __init__(
        self, backend: Backend, reopen: Callable[[], Awaitable[Backend]] | None = None
    ) -> None:
        self.backend = backend
        self._reopen = reopen
        self._lock = asyncio.Lock()
        self._closed = False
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

    def count(self, both_strands: bool = False) -> Query[Ints]:
        """A count per pattern."""
        return self._summed(self.backend.count, both_strands, columns=None)

    def intervals(self) -> Query[Ints]:
        """A start and an end per pattern."""
        return self._summed(self.backend.intervals, False)

    def estimate(self, both_strands: bool = False) -> Query[Ints]:
        """A lower and an upper bound per pattern."""
        backend = self.backend
        query = self._summed(lambda spans, _: backend.estimate(spans), both_strands)
        return replace(query, demand=replace(query.demand, reads=False))

    def longest_suffix(self, both_strands: bool = False) -> Query[Ints]:
        """A length and a count per pattern."""
        if self._strands(both_strands) == 1:
            return self._summed(self.backend.longest_suffix, False)
        answer = partial(_longest_on_either_strand, self.backend)
        return self._query(search_demand(self.backend, 2), answer)

    def screen(self, k: int, step: int = 1, both_strands: bool | None = None) -> Query[Ints]:
        """The windows and the windows found per pattern. DNA takes both strands by default."""
        strands = self._strands(
            self.backend.alphabet.two_bit if both_strands is None else both_strands
        )
        screening = Screening(self.backend, _number("k", k, 1), _number("step", step, 1), strands)
        return self._query(screening.demand, screening.screen)

    def locate(
        self,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Query[Hits]:
        """One or more blocks of hits per batch."""
        self._need_samples("locate")
        if (context is not None or whole_record) and self.backend.one_pass(locating=True):
            raise self.backend.second_pass_error("a hit's text takes many passes", locating=True)
        if scratch is not None and not os.path.isdir(scratch):
            raise UsageError(f"{os.fspath(scratch)}: the scratch folder does not exist")
        locating = Locating(
            self.backend,
            self._turn(),
            self._strands(both_strands),
            _HUGE if max_hits is None else _number("max_hits", max_hits, 0),
            None if context is None else _number("context", context, 0),
            whole_record,
            None if scratch is None else Path(scratch),
        )
        nothing = locating.nothing(np.empty(0, np.int64))
        return Query(self, self.backend, locating.demand, locating.blocks, nothing)

    def extract(self, regions: Sequence[Region]) -> AsyncGenerator[Parts]:
        """The text of the regions, in parts. All are checked before the first part."""
        self._need_samples("extract")
        return extract_parts(self.backend, self._turn(), regions)

    def turn(self) -> AbstractAsyncContextManager[None]:
        """Gives a layer above the backend to itself."""
        return self._turn()()

    async def refresh(self) -> bool:
        """Moves to the new index if the one at this location was replaced, and says whether it did.

        If the new one cannot be opened, the error is raised and the old one stays.
        """
        async with self._turn()():
            if not self._reopen or not await self.backend.replaced():
                return False
            old, self.backend = self.backend, await self._reopen()
            self._earlier = Traffic(*map(operator.add, self._earlier, old.traffic))
            await old.close()
            return True

    async def close(self) -> None:
        """Waits for the batch in hand, and releases everything. Later queries are refused."""
        self._closed = True
        async with self._lock:
            await self.backend.close()

    def _turn(self) -> Turn:
        backend = self.backend

        @asynccontextmanager
        async def turn() -> AsyncIterator[None]:
            async with self._lock:
                if self._closed:
                    raise UsageError(f"{backend.name}: the index is closed")
                if backend is not self.backend:
                    raise IndexChangedError(f"{backend.name}: replaced in mid-query; ask again")
                yield

        return turn

    def _summed(
        self,
        operation: Callable[[Spans, int], Awaitable[Ints]],
        both_strands: bool,
        columns: int | None = 2,
    ) -> Query[Ints]:
        """A query whose results for the two strands add up."""
        strands, workers = self._strands(both_strands), self.backend.workers

        async def answer(batch: PatternBlock) -> Ints:
            spans = await workers.run(spans_of, batch.patterns, strands)
            results = await operation(spans, held_by(batch, spans))
            return results if strands == 1 else results[: len(batch)] + results[len(batch) :]

        return self._query(search_demand(self.backend, strands), answer, columns)

    def _query(
        self,
        demand: Demand,
        answer: Callable[[PatternBlock], Awaitable[Ints]],
        columns: int | None = 2,
    ) -> Query[Ints]:
        turn = self._turn()

        async def in_turn(batch: PatternBlock, _: int) -> AsyncGenerator[Ints]:
            async with turn():
                results = await answer(batch)
            yield results

        nothing = np.empty(0 if columns is None else (0, columns), np.int64)
        return Query(self, self.backend, demand, in_turn, nothing)

    def _strands(self, both_strands: bool) -> int:
        if both_strands and not self.backend.alphabet.two_bit:
            raise UsageError(
                f"{self.backend.name}: only DNA has two strands, and this index is of "
                f"{self.backend.alphabet.kind}"
            )
        return 2 if both_strands else 1

    def _need_samples(self, query: str) -> None:
        if self.backend.info.count_only:
            raise CountOnlyError(
                f"{self.backend.name}: this index can only count; to {query}, build it again "
                "without --count-only"
            )


def _number(name: str, value: int, least: int) -> int:
    if operator.index(value) < least:
        raise UsageError(f"{name} must be at least {least}, not {value}")
    return min(int(value), _HUGE)


async def _longest_on_either_strand(backend: Backend, batch: PatternBlock) -> Ints:
    """A suffix's reverse complement grows at its end, so its length is found by bisection."""
    spans = await backend.workers.run(spans_of, batch.patterns, 2)
    held, reverse_starts = held_by(batch, spans), spans.starts[len(batch) :]
    best = await backend.longest_suffix(spans.select(slice(len(batch))), held)
    low, high = (best[:, 0] - 1).clip(0), batch.patterns.lengths  # it is in (low, high], or no gain
    lengths, counts = np.zeros_like(low), np.zeros_like(low)
    trial = low + 1
    while len(open_ := np.flatnonzero(low < high)):
        starts = reverse_starts[open_]
        found = await backend.count(Spans(spans.text, starts, starts + trial[open_]), held)
        yes, no = open_[found > 0], open_[found == 0]
        low[yes] = lengths[yes] = trial[yes]
        counts[yes], high[no] = found[found > 0], trial[no] - 1
        trial = (low + high + 1) // 2
    counts += best[:, 1] * (lengths <= best[:, 0])
    return np.stack([np.maximum(lengths, best[:, 0]), counts], axis=1)
