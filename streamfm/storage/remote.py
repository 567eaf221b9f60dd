"""An object behind HTTP or S3, fetched in ranges or, if the server ignores Range, as a stream.

The first response fixes the version, and every later one is compared with it before any of its
bytes are used. A fetch that is not the earliest in flight always fits the buffer, so it never
holds a server that answers one request at a time while an earlier fetch waits.
"""

from __future__ import annotations

import asyncio
import random
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TYPE_CHECKING

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.errors import IndexChangedError
from streamfm.storage.client import RETRIES, Client
from streamfm.storage.faults import Cause, RequestError, translated
from streamfm.storage.forward import ForwardSource
from streamfm.storage.ranges import LANE_BYTES, Medium, Ranges, plan_fetches
from streamfm.storage.source import Access, Backlog
from streamfm.threads import stop

if TYPE_CHECKING:
    from obstore import GetResult

#: A web server may stand in front of a single disk, so a dense read stays on one connection.
WEB = Medium(latency=0.01, bandwidth=100e6, concurrency=64)
S3 = Medium(latency=0.01, bandwidth=100e6, concurrency=64, stripe=8 << 20)
FIRST_PAUSE_SECONDS = 0.2


class RemoteSource(ForwardSource):
    """An http, https or s3 URL. Creating it sends nothing."""

    def __init__(self, url: str) -> None:
        client = Client(url)
        super().__init__(client.name)
        self.access = Access.RANDOM
        self._client = client
        self._medium = S3 if client.is_s3 else WEB
        self._version: tuple[object, ...] | None = None
        self._stream: AsyncGenerator[Bytes] | None = None  # if the server ignores Range
        self._fetching: set[asyncio.Task[None]] = set()

    async def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """See `Source.read`. Cancelling drops the connections of the fetches in flight."""
        if self.access is Access.RANDOM:
            try:
                async with aclosing(self._read_ranges(Ranges(starts, ends), buffer)) as blocks:
                    async for block in blocks:
                        yield block
                return
            except RequestError as error:
                if error.kind is not Cause.NO_RANGES or self._version:
                    raise
            self.access = Access.REWIND
        async with aclosing(super().read(starts, ends, buffer=buffer)) as blocks:
            async for block in blocks:
                yield block

    async def _read_ranges(self, wanted: Ranges, buffer: int) -> AsyncGenerator[Bytes]:
        wanted = (wanted if self.size is None else wanted.within(0, self.size)).merged()
        fetches = plan_fetches(wanted, self._medium, buffer)
        totals = _wanted_before(wanted, fetches.ends)
        lanes = self._medium.lanes(buffer)
        active: deque[tuple[asyncio.Task[None], Backlog]] = deque()
        issued = yielded = 0
        try:
            while active or issued < len(fetches):
                while issued < len(fetches) and (
                    not active
                    or (
                        self._version and len(active) < lanes and totals[issued] <= yielded + buffer
                    )
                ):
                    span = int(fetches.starts[issued]), int(fetches.ends[issued])
                    active.append(self._issue(span, wanted, buffer))
                    issued += 1
                task, backlog = active[0]
                if await backlog.ready(task):
                    block = backlog.take(len(backlog.blocks[0]))
                    yielded += len(block)
                    yield block
                elif self._version:
                    active.popleft()
                else:  # even the first fetch lay past the end
                    return
        finally:
            await stop(task for task, _ in active)

    def _issue(
        self, span: tuple[int, int], wanted: Ranges, buffer: int
    ) -> tuple[asyncio.Task[None], Backlog]:
        backlog = Backlog(self.name)

        async def fetch() -> None:
            offset = span[0]
            async with aclosing(self._body(*span)) as blocks:
                async for block in blocks:
                    await backlog.wait_below(buffer)
                    backlog.put(wanted.pick(block, offset))
                    offset += len(block)

        task = asyncio.create_task(fetch())
        self._fetching.add(task)
        task.add_done_callback(self._fetching.discard)
        return task, backlog

    async def _body(self, start: int, end: int | None) -> AsyncGenerator[Bytes]:
        """The bytes from `start` to `end` or the end of the file, resumed after faults."""
        failures = 0
        while self.size is None or start < min(end or self.size, self.size):
            # obstore loses an unfinished block in a fault, so after a try that brought nothing,
            # take each byte as it comes.
            least = 1 if failures else LANE_BYTES
            try:
                async with aclosing(self._response(start, end, least)) as blocks:
                    async for block in blocks:
                        start += len(block)
                        failures = -1
                        yield block
                return
            except RequestError as error:
                failures += 1
                await self._pause_or_raise(error, failures)

    async def _pause_or_raise(self, error: RequestError, failures: int) -> None:
        # A host that has never answered is more likely mistyped than restarting.
        passing = [Cause.BROKEN, Cause.BUSY]
        passing += [Cause.UNREACHABLE, Cause.NO_RANGES] if self._version else []
        if error.kind not in passing:
            raise error
        if failures > RETRIES:
            raise RequestError(f"{error}; gave up after {RETRIES} retries", error.kind) from None
        if failures:
            await asyncio.sleep(FIRST_PAUSE_SECONDS * 2 ** (failures - 1) * random.uniform(0.5, 1))

    async def _response(self, start: int, end: int | None, least: int) -> AsyncGenerator[Bytes]:
        """One try at `_body`, in blocks of at least `least` bytes."""
        response = await self._request(start, end)
        if response is None:
            return
        offset, promised = response.range
        stream = response.stream(least)
        try:
            while (data := await translated(anext(stream, None), self.name)) is not None:
                self.bytes_read += len(data)
                block = np.frombuffer(data, np.uint8)[max(0, start - offset) :]
                offset += len(data)
                if len(block):
                    yield block
        finally:
            del response, stream  # drops the connection, even if a traceback keeps this frame
        if offset != promised:
            raise RequestError(f"{self.name}: the response has the wrong length", Cause.BROKEN)

    async def _request(self, start: int, end: int | None) -> GetResult | None:
        """A response of the right version, or None if the file ends before `start`."""
        self._check_open()
        self.reads += 1
        try:
            response = await self._client.get(None if end is None else (start, end))
        except RequestError as error:
            if error.kind is not Cause.PAST_END:
                raise
            if self._version is None:
                self.size = 0 if start == 0 else None
                return None
        else:
            meta = response.meta
            version = meta["size"], meta["e_tag"] or meta["last_modified"]
            if self._version in (None, version):
                self._version, self.size = version, meta["size"]
                return response
            del response
        raise IndexChangedError(f"{self.name}: was replaced while open; open it again")

    async def _pull(self) -> Bytes:
        self._stream = self._stream or self._body(self._received, None)
        try:
            return await anext(self._stream, np.empty(0, np.uint8))
        except BaseException:
            self._stream = None  # the error has ended it; the next pull skips to the same byte
            raise

    async def _rewind(self) -> None:
        await stop([self._filler] if self._filler else [])
        self._start()
        stream, self._stream = self._stream, None
        if stream:
            await stream.aclose()

    async def replaced(self) -> bool:
        """See `Source.replaced`. An object that is gone was not replaced. Safe to cancel."""
        if self._version is None:
            return False
        try:
            # A signed URL allows no HEAD.
            async with aclosing(self._body(0, 1 if self.access is Access.RANDOM else None)) as body:
                await anext(body, None)
        except IndexChangedError:
            return True
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise
        return False

    async def close(self) -> None:
        """See `Source.close`. Cancelling only cuts short the wait for its tasks to end."""
        self._closed = True
        self._client.close()
        try:
            await stop(self._fetching)
        finally:
            await self._rewind()


def _wanted_before(wanted: Ranges, offsets: Ints) -> Ints:
    """How many wanted bytes lie before each offset."""
    counts = wanted.starts.searchsorted(offsets)
    totals: Ints = offsets_of(wanted.lengths)[counts]
    totals -= np.maximum(wanted.ends[counts - 1] - offsets, 0)
    return totals
