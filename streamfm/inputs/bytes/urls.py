"""Objects at URLs, for blocking code on a worker thread.

Setting `stop` cancels the request under way, and the waiting thread raises `InputError`.
"""

from __future__ import annotations

import io
import sys
from collections.abc import AsyncGenerator, Generator
from contextlib import aclosing, closing
from functools import partial
from threading import Event
from typing import Any

import numpy as np

from streamfm import storage
from streamfm.arrays import Bytes
from streamfm.errors import IndexChangedError, InputError, printable
from streamfm.inputs.messages import check_stop
from streamfm.threads import Bridge

#: Enough bytes in flight to hide a bucket's latency, and few enough for a small memory budget.
_READ_AHEAD = 8 << 20
_FAR = 1 << 62  # the end of an object whose size is not known


class UrlFile(io.RawIOBase):
    """An object as a blocking file, with retries. Reading fails if the object is replaced."""

    def __init__(self, url: str, stop: Event | None) -> None:
        self._name = storage.display_name(url)
        self._bridge = Bridge(partial(check_stop, url, stop))
        self._source: storage.Source | None = None
        self._blocks: Generator[Bytes] | None = None
        self._position = 0
        try:
            self._source = self._bridge.run(storage.open_source(url, strict=True))
            self._first = b"".join(self._range(0, 1))  # tells the size, and what the server can do
        except BaseException:
            self.close()
            raise
        self.size = self._source.size
        self._seekable = self._source.access is storage.Access.RANDOM and self.size is not None

    def _range(self, start: int, end: int) -> Generator[bytes]:
        self._blocks = self._bridge.iterate(self._fetch(start, end))
        return (block.tobytes() for block in self._blocks)

    async def _fetch(self, start: int, end: int) -> AsyncGenerator[Bytes]:
        assert self._source is not None
        blocks = self._source.read(np.array([start]), np.array([end]), buffer=_READ_AHEAD)
        try:
            async with aclosing(blocks):
                async for block in blocks:
                    yield block
        except IndexChangedError as error:
            message = f"{printable(self._name)}: it changed while it was read. Try again."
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

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if not (self.closed or sys.is_finalizing()):
            with closing(self._bridge):
                if self._blocks is not None:
                    self._blocks.close()
                if self._source is not None:
                    self._bridge.run(self._source.close(), stoppable=False)
        super().close()


def objects_at(url: str, stop: Event | None) -> tuple[bool, list[tuple[str, int | None]]]:
    """Whether the URL is a prefix in a bucket, and the URL and size of each object there."""
    name = storage.display_name(url)
    if not storage.is_bucket(url):
        with UrlFile(url, stop) as file:
            return False, [(url, file.size)]
    with closing(Bridge(partial(check_stop, url, stop))) as bridge:
        has_key = not url.endswith("/") and url.count("/") > 2
        if has_key and (size := bridge.run(storage.stored_size(url))) is not None:
            return False, [(url, size)]
        found = bridge.run(storage.list_objects(url.rstrip("/") + "/"))
    if not found:
        raise InputError(f"{printable(name)}: there is no such object or prefix. Check the URL.")
    return True, [(key, size) for key, size in found if not key.endswith("/")]
