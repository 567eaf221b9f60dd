"""Sources that only move forward: their base class, pipes, and a caller's async stream.

Every byte taken from the stream is either before `_position` or in the backlog, which outlives
each read. So a cancelled read loses nothing that it has not yielded or skipped.
"""

from __future__ import annotations

import asyncio
import contextlib
import io
import os
import sys
from abc import abstractmethod
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable
from typing import Protocol, runtime_checkable

import numpy as np
from aiofiles.threadpool.binary import AsyncFileIO

from streamfm.arrays import Bytes, Ints
from streamfm.errors import OnePassError, StorageError
from streamfm.storage.ranges import Ranges
from streamfm.storage.source import Access, Backlog, Source
from streamfm.threads import stop

PULL_BYTES = 1 << 20


@runtime_checkable
class AsyncReader(Protocol):
    """An object like `asyncio.StreamReader` or a file of aiofiles."""

    def read(self, size: int, /) -> Awaitable[bytes]:
        """Returns at most `size` bytes, and empty bytes only at the end."""


class ForwardSource(Source):
    """Serves ranges from a stream by reading through the gaps."""

    access = Access.ONCE

    def __init__(self, name: str) -> None:
        self.name = name
        self.size = None
        self._filler: asyncio.Task[None] | None = None
        self._start()

    def _start(self) -> None:
        self._backlog = Backlog(self.name)
        self._position = 0  # of the backlog's first byte
        self._received = 0  # of the stream's next byte
        self._ended = False

    @abstractmethod
    async def _pull(self) -> Bytes:
        """The next bytes of the stream, empty only at the end. Cancelling loses none."""

    async def _rewind(self) -> None:
        raise OnePassError(f"{self.name}: can be read only once; save it to a file to read it more")

    async def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """See `Source.read`. After cancelling, the bytes not yet yielded can still be read."""
        self._check_open()
        wanted = Ranges(starts, ends).merged()
        if not wanted:
            return
        if starts[0] < self._position:
            await self._rewind()
        end = int(ends[-1])
        await stop([self._filler] if self._filler else [])  # left by an abandoned read
        filler = self._filler = asyncio.create_task(self._fill(end, buffer))
        try:
            while self._position < end and await self._backlog.ready(filler):
                offset = self._position
                block = self._backlog.take(end - offset)
                self._position += len(block)
                if len(picked := wanted.pick(block, offset)):
                    yield picked
                self._check_open()
        finally:
            await stop([filler])

    async def _fill(self, end: int, buffer: int) -> None:
        while self._received < end and not self._ended:
            await self._backlog.wait_below(buffer)
            block = await self._pull()
            self._ended = not len(block)
            self._received += len(block)
            self._backlog.put(block)

    def _count(self, data: bytes) -> Bytes:
        self.reads += 1
        self.bytes_read += len(data)
        return np.frombuffer(data, np.uint8)

    async def replaced(self) -> bool:
        """Never: a stream cannot be opened again."""
        return False

    async def close(self) -> None:
        """See `Source.close`. Cancelling only cuts short the wait for its task to end."""
        self._closed = True
        await stop([self._filler] if self._filler else [])
        self._start()


class PipeSource(ForwardSource):
    """A pipe or socket, which it takes over. The loop does the waiting, so no thread can hang."""

    def __init__(self, file: io.FileIO, name: str) -> None:
        super().__init__(name)
        self._file = file
        self._was_blocking = os.get_blocking(file.fileno())
        if sys.platform == "linux":
            import fcntl

            with contextlib.suppress(OSError):  # a larger pipe saves reads, but may be refused
                fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, PULL_BYTES)

    async def _pull(self) -> Bytes:
        data = None
        while data is None:
            # Waiting comes first: a named pipe that has had no writer yet reads as ended.
            await self._readable()
            try:
                data = self._file.read(PULL_BYTES)
            except OSError as error:
                raise StorageError(f"{self.name}: cannot read: {error.strerror}") from error
        return self._count(data)

    async def _readable(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        descriptor = self._file.fileno()
        loop.add_reader(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(descriptor)

    async def close(self) -> None:
        """See `Source.close`. The pipe is closed even if this is cancelled."""
        try:
            await super().close()
        finally:
            if not self._file.closed:
                # uvloop changes the mode, which standard input shares with other processes.
                os.set_blocking(self._file.fileno(), self._was_blocking)
                self._file.close()


class StreamSource(ForwardSource):
    """An async reader or iterable of bytes, which stays its owner's to close.

    Cancelling a call on such a stream may lose bytes or end it, so a call that is under way
    outlives a cancelled read, and the next read takes its result.
    """

    def __init__(self, stream: AsyncReader | AsyncIterable[bytes], name: str) -> None:
        super().__init__(name)
        self._next = _puller(stream)
        self._pending: asyncio.Future[bytes] | None = None

    async def _pull(self) -> Bytes:
        if self._pending is None:
            self._pending = asyncio.ensure_future(self._next())
        await asyncio.wait([self._pending])
        try:  # a failed call stays pending, so that later reads fail too
            data = self._pending.result()
        except Exception as error:
            raise StorageError(f"{self.name}: cannot read: {error}") from error
        self._pending = None
        return self._count(data)

    async def close(self) -> None:
        """See `Source.close`. The call under way is cancelled even if this is."""
        try:
            await super().close()
        finally:
            await stop([self._pending] if self._pending else [])


def _puller(stream: AsyncReader | AsyncIterable[bytes]) -> Callable[[], Awaitable[bytes]]:
    """A function that returns the stream's next bytes, which are empty only at the end."""
    if isinstance(stream, AsyncReader):  # first, because iterating over a reader gives lines

        async def read() -> bytes:
            return _owned(await stream.read(PULL_BYTES))

        return read
    items = aiter(stream)

    async def iterate() -> bytes:
        with contextlib.suppress(StopAsyncIteration):
            while not (data := _owned(await anext(items))):
                pass
            return data
        return b""

    return iterate


def _owned(data: bytes) -> bytes:
    """The bytes, copied if the stream could reuse their memory. Anything else is a TypeError."""
    return data if isinstance(data, bytes) else memoryview(data).tobytes()


class DeviceSource(StreamSource):
    """A tape or other device that the loop cannot wait on, read in a worker thread."""

    def __init__(self, file: io.FileIO, name: str) -> None:
        super().__init__(AsyncFileIO(file, None, None), name)
        self._file = file

    async def close(self) -> None:
        """See `Source.close`. The device is closed even if this is cancelled."""
        try:
            await super().close()
        finally:
            self._file.close()
