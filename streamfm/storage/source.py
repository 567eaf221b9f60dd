"""What every source of bytes offers. Nothing here knows what the bytes mean."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncGenerator
from enum import Enum
from typing import Self

from streamfm.arrays import Bytes, Ints
from streamfm.errors import StorageError
from streamfm.storage.ranges import DISK


class Access(Enum):
    """How a source can move."""

    RANDOM = "random"  # to any offset: a file, a server that honours Range
    REWIND = "rewind"  # forward, or back to the start: a server that ignores Range
    ONCE = "once"  # forward only: a pipe


class Source(ABC):
    """One version of one file, open for reading. It serves one `read` at a time."""

    name: str  #: safe to print: no credentials and no signature
    access: Access  #: known after the first read; a server may later move to or from REWIND
    size: int | None  #: if known; final once the first bytes have been read
    local: bool = False  #: whether the operating system can cache it
    #: Seconds for one more request or seek, as reads are planned. It is assumed, not measured,
    #: and a source whose `access` is not RANDOM reads through every gap whatever this says.
    latency: float = DISK.latency
    bandwidth: float = DISK.bandwidth  #: bytes a second within one request, assumed likewise
    reads: int = 0  #: read calls or network requests made so far
    bytes_read: int = 0  #: bytes fetched so far, skipped ones included
    _closed = False

    @abstractmethod
    def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """Yields blocks that, joined, are exactly the bytes of the ranges `[start, end)`.

        The ranges are ascending, disjoint and not empty. The source decides how to fetch them,
        always moving forward, and reads ahead into at most about `buffer` bytes. Blocks may have
        any size above 0, may be read-only or unaligned, and stay valid after the next is taken. If
        the file ends early, so do the blocks, with no error.

        Raises `StorageError`, `IndexChangedError` if the file is no longer the version that was
        opened, and `OnePassError` if a pipe is asked for bytes that have gone by. Cancelling or
        closing the generator stops its reads, and leaves the source usable.
        """

    @abstractmethod
    async def replaced(self) -> bool:
        """Whether opening the same location now would give another file. Safe to cancel."""

    @abstractmethod
    async def close(self) -> None:
        """Releases every handle, task and thread. Safe to call twice, and to cancel."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise StorageError(f"{self.name}: is closed")


class SourceOwner:
    """The owner of a source, which it closes at the end of an `async with` block."""

    source: Source

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.source.close()


class Backlog:
    """Blocks on their way from one task to one reader. Cancelling a wait loses nothing."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.blocks: deque[Bytes] = deque()
        self._held_bytes = 0
        self._changed = asyncio.Event()

    def put(self, block: Bytes) -> None:
        """Adds a block, unless it is empty."""
        if len(block):
            self.blocks.append(block)
            self._held_bytes += len(block)
            self._changed.set()

    def take(self, most: int) -> Bytes:
        """Removes the first block, or its first `most` bytes."""
        block = self.blocks.popleft()
        if len(block) > most:
            self.blocks.appendleft(block[most:])
            block = block[:most]
        self._held_bytes -= len(block)
        self._changed.set()
        return block

    async def wait_below(self, limit: int) -> None:
        """Waits until less than `limit` bytes are held, or none."""
        while self._held_bytes >= max(limit, 1):
            self._changed.clear()
            await self._changed.wait()

    async def ready(self, filler: asyncio.Task[None]) -> bool:
        """Waits for a block. If `filler` ends without one, returns False or raises its error."""
        filler.add_done_callback(self._wake)
        try:
            while not self.blocks and not filler.done():
                self._changed.clear()
                await self._changed.wait()
        finally:
            filler.remove_done_callback(self._wake)
        if not self.blocks:
            if filler.cancelled():
                raise StorageError(f"{self._name}: is closed")
            filler.result()
        return bool(self.blocks)

    def _wake(self, _: object) -> None:
        self._changed.set()
