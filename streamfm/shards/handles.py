"""Lets a shard stay in memory without a file handle or a connection, when those are scarce."""

from __future__ import annotations

import os
import resource
from collections.abc import AsyncGenerator
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing

from streamfm.arrays import Bytes, Ints
from streamfm.storage import Source, open_source
from streamfm.storage.file import FileSource

_UNLIMITED = 1 << 20


def handle_limit() -> int:
    """How many file handles the process may have."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return limit if 0 < limit < _UNLIMITED else _UNLIMITED


def spare_handles() -> int:
    """How many more handles would leave half of the limit free; 0 if the system does not tell."""
    try:
        return handle_limit() // 2 - len(os.listdir("/dev/fd"))
    except OSError:
        return 0


class Reopening(Source):
    """A source that opens its file again if it is read after `close`.

    Another file in its place fails the checksums, which the header that was first read seeds.
    """

    def __init__(self, location: str, name: str, thread: ThreadPoolExecutor) -> None:
        """A local file is read on the `thread`, so that it needs none of its own."""
        self.name, self.size, self._location, self._thread = name, None, location, thread
        self.openings = 0
        self._source: Source | None = None

    async def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """See `Source.read`."""
        if self._source is None:
            self._source = await open_source(self._location)
            self._source.reads, self._source.bytes_read = self.reads, self.bytes_read
            self.openings += 1
            if isinstance(self._source, FileSource):
                self._source.read_on(self._thread)
        source = self._source
        try:
            async with aclosing(source.read(starts, ends, buffer=buffer)) as blocks:
                async for block in blocks:
                    yield block
        finally:
            self.access, self.size, self.local = source.access, source.size, source.local
            self.latency, self.bandwidth = source.latency, source.bandwidth
            self.reads, self.bytes_read = source.reads, source.bytes_read

    async def replaced(self) -> bool:
        """Never: it goes on to whatever is at its location."""
        return False

    async def close(self) -> None:
        """See `Source.close`."""
        source, self._source = self._source, None
        if source:
            await source.close()
