"""A regular file or block device, read in large blocks by one thread of its own.

The thread reads one block at a time and in order, so a cancelled read cannot disturb the next.
After reading a block, and before handing it on, it checks that the file has not changed.
"""

from __future__ import annotations

import asyncio
import io
import os
import stat
from collections import deque
from collections.abc import AsyncGenerator
from concurrent.futures import ThreadPoolExecutor

import aiofiles.os
import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.errors import IndexChangedError, StorageError
from streamfm.storage.ranges import DISK, Ranges, plan_fetches
from streamfm.storage.source import Access, Source
from streamfm.threads import stop

SMALLEST_BLOCK, LARGEST_BLOCK = 4 << 10, 4 << 20
#: The most fetches in one block, which bounds the time that a cancelled block keeps the disk.
BLOCK_FETCHES = 128


def _version(status: os.stat_result) -> tuple[int, ...]:
    """A value that changes when a file is written or replaced, but not when it is renamed."""
    if stat.S_ISBLK(status.st_mode):
        return (status.st_rdev,)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class FileSource(Source):
    """The bytes of an open file from its current offset on. It takes over the file."""

    access = Access.RANDOM
    local = True
    size: int

    def __init__(self, file: io.FileIO, name: str, path: str | None) -> None:
        self.name = name
        self._file = file
        self._path = path and os.path.abspath(path)
        self._version = _version(os.fstat(file.fileno()))
        self._origin = file.tell()
        self.size = max(0, file.seek(0, os.SEEK_END) - self._origin)
        self._thread = self._own_thread = ThreadPoolExecutor(1, "streamfm-file")

    def read_on(self, thread: ThreadPoolExecutor) -> None:
        """Before the first read: uses this one thread, which other files share, and not its own."""
        self._thread = thread

    async def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """See `Source.read`. Cancelling drops the blocks that were read ahead."""
        self._check_open()
        wanted = Ranges(starts, ends).within(0, self.size).merged()
        if not wanted:
            return
        fetches = plan_fetches(wanted, DISK, buffer)
        size = min(max(buffer // 4, SMALLEST_BLOCK), LARGEST_BLOCK)
        edges = deque(_block_edges(fetches, size).tolist())
        ahead: deque[asyncio.Task[Bytes]] = deque()
        try:
            while ahead or len(edges) > 1:
                while len(edges) > 1 and len(ahead) < max(2, buffer // size - 1):
                    span = edges.popleft(), edges[0]
                    ahead.append(asyncio.create_task(self._block(fetches, wanted, span)))
                block = await ahead.popleft()
                if len(block):
                    yield block
        finally:
            await stop(ahead)

    async def _block(self, fetches: Ranges, wanted: Ranges, span: tuple[int, int]) -> Bytes:
        self._check_open()
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._thread, self._read_block, fetches, wanted, span)

    def _read_block(self, fetches: Ranges, wanted: Ranges, span: tuple[int, int]) -> Bytes:
        """Reads the fetches in `span` end to end into one array, and picks the wanted bytes."""
        fetches, wanted = fetches.within(*span), wanted.within(*span)
        offsets = offsets_of(fetches.lengths)
        block = np.empty(offsets[-1], np.uint8)
        try:
            whole = all(
                self._fill(block[offsets[number] : offsets[number + 1]].data, start)
                for number, start in enumerate(fetches.starts.tolist())
            )
            same = _version(os.fstat(self._file.fileno())) == self._version
        except OSError as error:
            raise StorageError(f"{self.name}: cannot read: {error.strerror}") from error
        if not (whole and same):
            raise IndexChangedError(f"{self.name}: was overwritten while open; open it again")
        owners = fetches.ends.searchsorted(wanted.starts, "right")
        shifts = (fetches.starts - offsets[:-1])[owners]
        return Ranges(wanted.starts - shifts, wanted.ends - shifts).pick(block, 0)

    def _fill(self, target: memoryview, start: int) -> bool:
        self._file.seek(self._origin + start)
        while len(target) and (count := self._file.readinto(target)):
            self.reads += 1
            self.bytes_read += count
            target = target[count:]
        return not len(target)

    async def replaced(self) -> bool:
        """See `Source.replaced`. A file that is gone was not replaced. Safe to cancel."""
        self._check_open()
        try:
            status = await aiofiles.os.stat(
                self._path or self._file.fileno(), executor=self._thread
            )
        except OSError:
            return False
        return _version(status) != self._version

    async def close(self) -> None:
        """See `Source.close`. If this is cancelled, the thread still closes the file and ends."""
        if self._closed:
            return
        self._closed = True
        closing = asyncio.wrap_future(self._thread.submit(self._file.close))
        self._own_thread.shutdown(wait=False)
        await asyncio.shield(closing)
        self._own_thread.shutdown()


def _block_edges(fetches: Ranges, size: int) -> Ints:
    """File offsets that cut the fetches into blocks of at most `size` bytes."""
    offsets = offsets_of(fetches.lengths)
    cuts = np.arange(0, offsets[-1], size)
    owners = offsets.searchsorted(cuts, "right") - 1
    by_size = fetches.starts[owners] + cuts - offsets[owners]
    edges = np.sort(np.concatenate([by_size, fetches.starts[::BLOCK_FETCHES], fetches.ends[-1:]]))
    return edges[np.diff(edges, prepend=-1) > 0]
