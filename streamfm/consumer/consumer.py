"""`Consumer`: single queries from concurrent callers, answered in shared passes."""

from __future__ import annotations

import asyncio
import operator
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Sequence
from typing import Any, Self, cast

from streamfm.api import Index
from streamfm.budget import parse_size
from streamfm.consumer.batcher import Batcher
from streamfm.consumer.drain import Drain
from streamfm.consumer.requests import MOST_REQUEST_BYTES, Origin, Request, oversized, subject_bytes
from streamfm.queries.amplicons import Amplicons
from streamfm.queries.count import Estimate, Intervals
from streamfm.queries.count_groups import CountGroups
from streamfm.queries.extract import Extract, Region
from streamfm.queries.find import Find
from streamfm.queries.hits import Hits
from streamfm.queries.locate import Locate
from streamfm.queries.longest_suffix import LongestSuffix
from streamfm.queries.matches import Matches, MaximalMatches
from streamfm.queries.screen_groups import ScreenGroups
from streamfm.session.patterns import Pattern, as_bytes
from streamfm.session.query import Question

Pair = tuple[int, int]


class Consumer:
    """Gathers single queries and answers them together. Each has its meaning from `Index`.

    A request waits until the current batch is done or, if there is none, for at most `max_wait`
    seconds. Requests take up to `backlog` bytes beside the index's memory; beyond that, callers
    wait in order. Cancelling a call drops its request and no other.
    """

    def __init__(self, index: Index, *, max_wait: float = 0.002, backlog: int | str = "64M"):
        self._batcher = Batcher(index._session, max_wait, parse_size(backlog))
        self._callers = _Callers()
        self._task: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Answers all that was asked, and refuses more. Cancelling only cuts the wait short.

        The index stays open.
        """
        self._batcher.close()
        if self._task:
            await asyncio.shield(self._task)

    async def count(
        self,
        pattern: Pattern,
        *,
        both_strands: bool = False,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        by: str | None = None,
    ) -> Any:
        """How often the pattern occurs."""
        return await self._ask(CountGroups.of(locals()), pattern)

    async def intervals(self, pattern: Pattern) -> Pair:
        """The start and the end of the pattern's interval of B."""
        return cast(Pair, await self._ask(Intervals(), pattern))

    async def estimate(self, pattern: Pattern, *, both_strands: bool = False) -> Pair:
        """A lower and an upper bound on the count."""
        return cast(Pair, await self._ask(Estimate.of(locals()), pattern))

    async def longest_suffix(self, pattern: Pattern, *, both_strands: bool = False) -> Pair:
        """The length and the count of the longest suffix that occurs."""
        return cast(Pair, await self._ask(LongestSuffix.of(locals()), pattern))

    async def screen(
        self,
        pattern: Pattern,
        k: int,
        *,
        step: int = 1,
        both_strands: bool | None = None,
        words: bool = False,
        include_short: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        by: str | None = None,
        min_fraction: float = 0.0,
        best: bool = False,
    ) -> Any:
        """The pattern's windows of length `k`, and how many of them are found."""
        return await self._ask(ScreenGroups.of(locals()), pattern)

    async def locate(
        self,
        pattern: Pattern,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        per_record: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        show: str | Sequence[str] = (),
    ) -> Hits:
        """The pattern's hits. More than 10,000, or 1 MiB of text, is a `MemoryBudgetError`."""
        return cast(Hits, await self._ask(Locate.of(locals()), pattern))

    async def matches(
        self,
        pattern: Pattern,
        min_length: int,
        *,
        both_strands: bool | None = None,
        max_hits: int | None = None,
        context: int | None = None,
        show: str | Sequence[str] = (),
        whole_words: bool = False,
        words: bool = False,
    ) -> Matches:
        """The pattern's maximal matches. More than 10,000 rows is a `MemoryBudgetError`."""
        return cast(Matches, await self._ask(MaximalMatches.of(locals()), pattern))

    async def find(
        self,
        patterns: Pattern | Sequence[Pattern],
        *,
        all: bool = False,
        without: Pattern | Sequence[Pattern] = (),
        count: bool = False,
        by: str | None = None,
        where: str | Sequence[str] = (),
        show: str | Sequence[str] = (),
        max_records: int | None = None,
        whole_record: bool = False,
        whole_words: bool = False,
        regex: bool = False,
        both_strands: bool = False,
        mismatches: int | str | None = None,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        degenerate: bool = False,
        equate: str | None = None,
    ) -> Any:
        """The records that hold the patterns. More than 10,000 is a `MemoryBudgetError`."""
        listed = tuple(map(as_bytes, [patterns] if isinstance(patterns, Pattern) else patterns))
        return await self._submit(Find.of(locals()), listed)

    async def amplicons(
        self,
        forward: Pattern,
        reverse: Pattern,
        *,
        max_length: int = 5000,
        mismatches: int | str | None = None,
        exact_end: int = 0,
        sequence: bool = False,
        where: str | Sequence[str] = (),
        show: str | Sequence[str] = (),
    ) -> Hits:
        """The products of one pair of primers. More than 10,000 is a `MemoryBudgetError`."""
        pair = as_bytes(forward) + b"\t" + as_bytes(reverse)
        return cast(Hits, await self._ask(Amplicons.of(locals()), pair))

    async def extract(self, region: Region) -> bytes:
        """The text of the region. More than 1 MiB is a `MemoryBudgetError`."""
        if not isinstance(region, tuple | list):
            return cast(bytes, await self._ask(Extract(), region))
        name, start, end = region
        place = operator.index(start), operator.index(end)
        return cast(bytes, await self._ask(Extract(), name, place))

    def drain(
        self, requests: asyncio.Queue[Any] | AsyncIterable[Any]
    ) -> AsyncGenerator[dict[str, Any]]:
        """Yields a reply for each request, until the iterable ends or the queue gives None.

        Both are dictionaries, with the keys of `streamfm consume`. A bare pattern is counted, and
        is its own id. Cancelling or closing this drops the requests that it has taken.
        """
        return Drain(self._started).replies(requests)

    def _started(self) -> Batcher:
        self._task = self._task or asyncio.create_task(self._batcher.run())
        return self._batcher

    def _ask(self, query: Question, text: Pattern, place: Pair | None = None) -> Awaitable[Any]:
        return self._submit(query, (as_bytes(text), *place) if place else as_bytes(text))

    async def _submit(self, query: Question, subject: Any) -> Any:
        if (size := subject_bytes(subject)) > MOST_REQUEST_BYTES:
            raise oversized()
        future = asyncio.get_running_loop().create_future()
        request = Request(self._callers, future, query, subject, size)
        try:
            await self._started().submit([request])
            return await future
        except asyncio.CancelledError:
            request.abandoned = True
            self._batcher.wake()
            raise


class _Callers(Origin):
    async def deliver(self, requests: list[Request]) -> None:
        for request in requests:
            if request.ticket.cancelled():
                continue
            if isinstance(request.outcome, Exception):
                request.ticket.set_exception(request.outcome)
            else:
                request.ticket.set_result(request.outcome)
