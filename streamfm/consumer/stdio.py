"""JSON Lines in and out, read and written in bulk. Every line that is not blank gets one reply.

The input stays in the mode that it came in, since other processes may share it. A thread waits on
it only for a moment at a time, so that stopping loses nothing that was read.
"""

from __future__ import annotations

import asyncio
import codecs
import os
import select
from collections.abc import Callable

from streamfm.consumer.batcher import Batcher
from streamfm.consumer.messages import FAULTS, described, id_in, parse_line, reply_json
from streamfm.consumer.requests import MOST_REQUEST_BYTES, Origin, Request, oversized
from streamfm.errors import StorageError

_READ_BYTES = 1 << 18
_WRITE_BYTES = 1 << 20
_MOST_LINES = 2048  # submitted at once: short lines take far more as requests
_POLL_SECONDS = 0.1


class Stdio(Origin):
    """Serves the requests of one descriptor, and gives the replies to `write`, in a thread."""

    def __init__(self, batcher: Batcher, source: int, write: Callable[[bytes], None]) -> None:
        self._batcher, self._source, self._write = batcher, source, write
        self._number = 0  # of the last line

    async def serve(self, stopping: asyncio.Event) -> None:
        """Answers each whole line read before the end or `stopping`. Cancelling drops the rest."""
        await self._batcher.run_with(self._feed(stopping), stopping)

    async def deliver(self, requests: list[Request]) -> None:
        """Waits until the replies are written. Cancelling may cut one short."""
        data = bytearray()
        for request in requests:
            data += reply_json(request.ticket, request)
            data += b"\n"
            if len(data) >= _WRITE_BYTES or request is requests[-1]:
                await asyncio.to_thread(self._write, bytes(data))
                data.clear()

    async def _feed(self, stopping: asyncio.Event) -> None:
        rest = b""
        while not stopping.is_set():
            data = await asyncio.to_thread(self._read)
            if data == b"":
                return await self._submit([rest])
            if data:
                *lines, rest = (rest + data).split(b"\n")
                rest = rest[: MOST_REQUEST_BYTES + 1]  # enough to refuse it
                await self._submit(lines)
        return None

    async def _submit(self, lines: list[bytes]) -> None:
        if not self._number and lines and len(lines[0]) <= MOST_REQUEST_BYTES:
            lines[0] = lines[0].removeprefix(codecs.BOM_UTF8)
        for first in range(0, len(lines), _MOST_LINES):
            requests = map(self._request, lines[first : first + _MOST_LINES])
            await self._batcher.submit(list(filter(None, requests)))

    def _request(self, line: bytes) -> Request | None:
        self._number += 1
        if len(line) > MOST_REQUEST_BYTES:
            return Request.refused(self, b"null", described(oversized(), f"line {self._number}"))
        try:
            id_, query, subject = parse_line(line)
        except FAULTS as fault:
            if not line.strip():
                return None
            error = described(fault, f"line {self._number}")
            return Request.refused(self, id_in(line), error, len(line))
        return Request(self, id_, query, subject, len(line))

    def _read(self) -> bytes | None:
        """The bytes that have arrived. They are empty at the end, and None if none came in time."""
        try:
            if select.select([self._source], [], [], _POLL_SECONDS)[0]:
                return os.read(self._source, _READ_BYTES)
        except BlockingIOError:
            pass
        except OSError as error:
            raise StorageError(f"standard input: cannot read: {error.strerror}") from error
        return None
