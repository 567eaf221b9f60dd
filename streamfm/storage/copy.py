"""A local copy of a part of a file that is costly or impossible to read again."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncGenerator
from typing import IO

import numpy as np
from xxhash import xxh3_64

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.scratch.space import Scratch, read_at, write_at
from streamfm.storage.ranges import Ranges

_BLOCK_BYTES = 1 << 20


class LocalCopy:
    """A copy of the bytes from `start` up to `end`, which `extend` moves towards `limit`."""

    def __init__(self, scratch: Scratch, start: int, limit: int) -> None:
        self.start = self.end = start
        self.limit = limit
        self._scratch = scratch
        self._file: IO[bytes] | None = None
        self._checksum, self._lock = xxh3_64(), threading.Lock()
        scratch.account_for_copy(reserved=limit - start)

    def extend(self, block: Bytes) -> None:
        """Adds the bytes that follow `end`. If the disk fails, the copy ends where it is."""
        if block.size and (size := min(len(block), self.limit - self.end)):
            try:
                self._file = self._file or self._scratch.new_file()
                write_at(self._file, self.end - self.start, block[:size].data)
            except OSError:
                self.stop()
            else:
                with self._lock:
                    self._checksum.update(block[:size].data)
                    self.end += size
                self._scratch.account_for_copy(written=size)

    def stop(self) -> None:
        """Keeps what is copied, and gives up the space for the rest."""
        self._scratch.account_for_copy(reserved=self.end - self.limit)
        self.limit = self.end

    async def read(self, wanted: Ranges) -> AsyncGenerator[Bytes]:
        """The bytes of ranges that lie in the copy. Cancelling leaves it usable."""
        offsets = offsets_of(wanted.lengths)
        for first in range(0, int(offsets[-1]), _BLOCK_BYTES):
            yield await asyncio.to_thread(self._read, wanted.starts, offsets, first)

    def check(self) -> None:
        """Reads the whole copy, and raises if it is not what was written. Any thread may call it.

        Pieces have checksums of their own. This only tells whether a bad piece is the fault of the
        index or of the scratch disk.
        """
        with self._lock:
            offsets, expected = np.array([0, self.end - self.start]), self._checksum.digest()
        found = xxh3_64()
        for first in range(0, int(offsets[-1]), _BLOCK_BYTES):
            found.update(self._read(np.array([self.start]), offsets, first).data)
        if found.digest() != expected:
            raise self._scratch.damage()

    def close(self) -> None:
        """Removes the copy."""
        self._scratch.account_for_copy(self.start - self.limit, self.start - self.end)
        self.limit = self.end = self.start
        if self._file:
            self._file.close()

    def _read(self, starts: Ints, offsets: Ints, first: int) -> Bytes:
        """One block of the ranges' bytes, starting at byte `first` of all the ranges joined."""
        assert self._file
        block = np.empty(min(_BLOCK_BYTES, offsets[-1] - first), np.uint8)
        number, at = int(offsets.searchsorted(first, "right")) - 1, first
        while at < first + len(block):
            end = min(int(offsets[number + 1]), first + len(block))
            place = int(starts[number] + at - offsets[number]) - self.start
            try:
                read_at(self._file, place, block[at - first : end - first].data)
            except OSError as error:
                raise self._scratch.failure(f"cannot read it back: {error.strerror}") from error
            number, at = number + 1, end
        return block
