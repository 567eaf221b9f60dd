"""`Consumer`: single queries from concurrent callers and from queues, answered in shared passes."""

from __future__ import annotations

import asyncio
import operator
from collections.abc import AsyncGenerator, AsyncIterable
from typing import Any, Self, cast

from streamfm.consumer.batcher import Batcher
from streamfm.consumer.draining import Drain
from streamfm.consumer.requests import COUNT, MOST_REQUEST_BYTES, Kind, Origin, Request, oversized
from streamfm.index.batches import Pattern, as_bytes
from streamfm.index.hits import Hits
from streamfm.index.public import Index, session_of
from streamfm.index.regions import Region
from streamfm.pipeline.budget import parse_size

Pair = tuple[int, int]


class Consumer:
    """Gathers single queries, and answers them together. Each means what it does on `Index`.

    A request waits for the batch in hand or, if there is none, `max_wait` seconds at most. Requests
    take up to `backlog` bytes beside the index's memory; beyond that, callers wait their turn.
    Cancelling a call drops its request and no other.
    """

    def __init__(self, index: Index, *, max_wait: float = 0.002, backlog: int | str = "64M"):
        self._batcher = Batcher(session_of(index), max_wait, parse_size(backlog))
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

    async def count(self, pattern: Pattern, *, both_strands: bool = False) -> int:
        """How often the pattern occurs."""
        return cast(int, await self._ask(Kind("count", True) if both_strands else COUNT, pattern))

    async def intervals(self, pattern: Pattern) -> Pair:
        """The start and the end of the pattern's interval of B."""
        return cast(Pair, await self._ask(Kind("intervals"), pattern))

    async def estimate(self, pattern: Pattern, *, both_strands: bool = False) -> Pair:
        """A lower and an upper bound on the count."""
        return cast(Pair, await self._ask(Kind("estimate", bool(both_strands)), pattern))

    async def longest_suffix(self, pattern: Pattern, *, both_strands: bool = False) -> Pair:
        """The length and the count of the longest suffix that occurs."""
        return cast(Pair, await self._ask(Kind("longest_suffix", bool(both_strands)), pattern))

    async def screen(
        self, pattern: Pattern, k: int, *, step: int = 1, both_strands: bool | None = None
    ) -> Pair:
        """The pattern's windows of length `k`, and how many of them are found."""
        strands = None if both_strands is None else bool(both_strands)
        kind = Kind("screen", strands, k=operator.index(k), step=operator.index(step))
        return cast(Pair, await self._ask(kind, pattern))

    async def locate(
        self,
        pattern: Pattern,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
    ) -> Hits:
        """The pattern's hits. More than 10,000, or 1 MiB of text, is a `MemoryBudgetError`."""
        limit, sides = (None if n is None else operator.index(n) for n in (max_hits, context))
        kind = Kind("locate", bool(both_strands), limit, sides, bool(whole_record))
        return cast(Hits, await self._ask(kind, pattern))

    async def extract(self, region: Region) -> bytes:
        """The text of the region. More than 1 MiB is a `MemoryBudgetError`."""
        if not isinstance(region, tuple | list):
            return cast(bytes, await self._ask(Kind("extract"), region))
        name, start, end = region
        place = operator.index(start), operator.index(end)
        return cast(bytes, await self._ask(Kind("extract"), name, place))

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

    async def _ask(self, kind: Kind, text: Pattern, place: Pair | None = None) -> Any:
        if len(data := as_bytes(text)) > MOST_REQUEST_BYTES:
            raise oversized()
        future = asyncio.get_running_loop().create_future()
        request = Request(self._callers, future, kind, (data, *place) if place else data, len(data))
        try:
            await self._started().submit([request])
            return await future
        finally:
            request.abandoned = True


class _Callers(Origin):
    async def deliver(self, requests: list[Request]) -> None:
        for request in requests:
            if request.ticket.cancelled():
                continue
            if isinstance(request.outcome, Exception):
                request.ticket.set_exception(request.outcome)
            else:
                request.ticket.set_result(request.outcome)
