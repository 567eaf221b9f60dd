"""Objects at URLs, and other async work, for code that runs on a worker thread.

Setting `stop` cancels the step in hand, and the waiting thread raises `InputError`.
"""

from __future__ import annotations

import asyncio
import io
import sys
from collections.abc import AsyncGenerator, Awaitable, Generator
from concurrent.futures import Future
from contextlib import aclosing, closing
from threading import Event, Thread
from typing import Any, TypeVar

import numpy as np

from streamfm import storage
from streamfm.arrays import Bytes
from streamfm.errors import IndexChangedError, InputError, printable

R = TypeVar("R")
#: Seconds between looks at `stop`.
_PATIENCE = 0.05
#: Enough bytes in flight to hide a bucket's latency, and few enough for a small memory budget.
_READ_AHEAD = 8 << 20
_FAR = 1 << 62


class Bridge:
    """Runs coroutines on an event loop in another thread: the one given, or one of its own."""

    def __init__(
        self, name: str, stop: Event | None, loop: asyncio.AbstractEventLoop | None = None
    ) -> None:
        self.name, self._stop = printable(name), stop
        self._thread: Thread | None = None
        if loop is None:
            started: Future[asyncio.AbstractEventLoop] = Future()
            self._done = asyncio.Event()
            self._thread = Thread(target=asyncio.run, args=[self._serve(started)], daemon=True)
            self._thread.start()
            loop = started.result()
        self._loop = loop

    async def _serve(self, started: Future[asyncio.AbstractEventLoop]) -> None:
        started.set_result(asyncio.get_running_loop())
        await self._done.wait()

    def run(self, step: Awaitable[R], *, stoppable: bool = True) -> R:
        """Waits for the step's result."""

        async def watched() -> R:
            task = asyncio.ensure_future(step)
            while not task.done():
                if stoppable and self._stop is not None and self._stop.is_set():
                    task.cancel()
                    await asyncio.gather(task, return_exceptions=True)
                    raise InputError(f"{self.name}: reading was stopped.")
                await asyncio.wait([task], timeout=_PATIENCE)
            return task.result()

        return asyncio.run_coroutine_threadsafe(watched(), self._loop).result()

    def close(self) -> None:
        """Ends the loop, if it is this bridge's own."""
        if self._thread is not None and not sys.is_finalizing():
            self._loop.call_soon_threadsafe(self._done.set)
            self._thread.join()
            self._thread = None


class UrlFile(io.RawIOBase):
    """One version of an object, read with the storage layer's retries."""

    def __init__(self, url: str, stop: Event | None) -> None:
        self._bridge = Bridge(storage.display_name(url), stop)
        self._source: storage.Source | None = None
        self._blocks: AsyncGenerator[Bytes] | None = None
        self._position = 0
        try:
            self._source = self._bridge.run(storage.open_source(url))
            self._first = b"".join(self._range(0, 1))  # tells the size, and what the server can do
        except BaseException:
            self.close()
            raise
        self.size = self._source.size
        self._seekable = self._source.access is storage.Access.RANDOM and self.size is not None

    def _range(self, start: int, end: int) -> Generator[bytes]:
        self._blocks = self._fetch(start, end)
        while (block := self._bridge.run(anext(self._blocks, None))) is not None:
            yield block.tobytes()

    async def _fetch(self, start: int, end: int) -> AsyncGenerator[Bytes]:
        assert self._source is not None
        blocks = self._source.read(np.array([start]), np.array([end]), buffer=_READ_AHEAD)
        try:
            async with aclosing(blocks):
                async for block in blocks:
                    yield block
        except IndexChangedError as error:
            message = f"{self._bridge.name}: it changed while it was read. Try again."
            raise InputError(message) from error

    def chunks(self, size: int) -> Generator[bytes]:
        """All the bytes, at most `size` at a time."""
        if self._first:
            yield self._first
            if self.size != 1:
                for block in self._range(1, self.size or _FAR):
                    yield from (block[at : at + size] for at in range(0, len(block), size))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._seekable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size or 0)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, end = self._position, self.size or 0
        end = end if size < 0 else min(end, start + size)
        data = b"".join(self._range(start, end)) if 0 <= start < end else b""
        self._position += len(data)
        return data

    def close(self) -> None:
        if not (self.closed or sys.is_finalizing()):
            with closing(self._bridge):
                self._bridge.run(self._release(), stoppable=False)
        super().close()

    async def _release(self) -> Any:
        if self._blocks is not None:
            await self._blocks.aclose()
        if self._source is not None:
            await self._source.close()


def objects_at(url: str, stop: Event | None) -> tuple[bool, list[tuple[str, int | None]]]:
    """Whether the URL is a prefix in a bucket, and the URL and size of each object there."""
    name = storage.display_name(url)
    if not url.lower().startswith("s3:"):
        with UrlFile(url, stop) as file:
            return False, [(url, file.size)]
    with closing(Bridge(name, stop)) as bridge:
        has_key = not url.endswith("/") and url.count("/") > 2
        if has_key and (size := bridge.run(storage.stored_size(url))) is not None:
            return False, [(url, size)]
        found = bridge.run(storage.list_objects(url.rstrip("/") + "/"))
    if not found:
        raise InputError(f"{printable(name)}: there is no such object or prefix. Check the URL.")
    return True, [(key, size) for key, size in found if not key.endswith("/")]
