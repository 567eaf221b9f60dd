"""`Consumer.drain`: requests as dictionaries from a queue or an iterable, and their replies."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import Any

from streamfm.consumer.batcher import Batcher
from streamfm.consumer.messages import FAULTS, described, parse_object, reply_fields
from streamfm.consumer.requests import MOST_REQUEST_BYTES, Origin, Request, oversized, subject_bytes
from streamfm.errors import InputError
from streamfm.threads import stop

_SHUT_DOWN = getattr(asyncio, "QueueShutDown", ())  # from Python 3.13
_BURST = 1024  # requests taken before other tasks may run


class Drain(Origin):
    """One run of `Consumer.drain`. Calling `start` gives the running batcher."""

    def __init__(self, start: Callable[[], Batcher]) -> None:
        self._start = start
        self._open: set[Request] = set()  # taken, and not yet yielded
        self._held_bytes = 0
        self._answered: deque[Request] = deque()
        self._ready, self._space = asyncio.Event(), asyncio.Event()

    async def deliver(self, requests: list[Request]) -> None:
        """Keeps the requests for the reader. It never waits."""
        self._answered += requests
        self.stalled = True
        self._ready.set()

    async def replies(
        self, source: asyncio.Queue[Any] | AsyncIterable[Any]
    ) -> AsyncGenerator[dict[str, Any]]:
        """Yields a reply for each request of the source. Cancelling drops the rest.

        If the source fails, its error is raised after the replies to the requests before it.
        """
        batcher = self._start()
        items = _items(source) if isinstance(source, asyncio.Queue) else source
        feeder = asyncio.create_task(self._feed(batcher, items))
        feeder.add_done_callback(lambda _: self._ready.set())
        try:
            while self._open or not feeder.done():
                await self._ready.wait()
                self._ready.clear()
                while self._answered:
                    request = self._answered.popleft()
                    self._open.remove(request)
                    self._held_bytes -= request.cost
                    self._space.set()
                    yield {"id": request.ticket, **reply_fields(request)}
                    if isinstance(source, asyncio.Queue):
                        source.task_done()
                self.stalled = False
                batcher.wake()
            feeder.result()
        finally:
            for request in self._open:
                request.abandoned = True
            batcher.wake()
            await stop([feeder])

    async def _feed(self, batcher: Batcher, items: AsyncIterable[Any]) -> None:
        async for item in items:
            request = self._request(item)
            await batcher.submit([request])
            self._open.add(request)
            self._held_bytes += request.cost
            if len(self._open) % _BURST == 0:
                await asyncio.sleep(0)
            while self._held_bytes > batcher.limit // 4:
                self._space.clear()
                await self._space.wait()

    def _request(self, item: Any) -> Request:
        if isinstance(item, str | bytes):
            item = {"id": item, "pattern": item}
        if not isinstance(item, dict):
            problem = f"a request is a dict, a str or bytes, not {type(item).__name__}"
            return Request.refused(self, None, InputError(problem))
        fields = dict(item)
        id_ = fields.pop("id", None)
        try:
            query, subject = parse_object(fields)
        except FAULTS as fault:
            return Request.refused(self, id_, described(fault))
        if (size := subject_bytes(subject)) > MOST_REQUEST_BYTES:
            return Request.refused(self, id_, oversized())
        return Request(self, id_, query, subject, size)


async def _items(queue: asyncio.Queue[Any]) -> AsyncGenerator[Any]:
    try:
        while (item := await queue.get()) is not None:
            yield item
    except _SHUT_DOWN:
        return
    queue.task_done()
