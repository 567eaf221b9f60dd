"""Files, pipes and URLs as chunks of bytes.

A chunk is never empty. No wait on a pipe outlasts the caller's `stop` event, and what a pipe has
given is passed on when it pauses.
"""

from __future__ import annotations

import os
import select
import stat
import time
from collections.abc import Callable, Generator, Iterator
from threading import Event

from streamfm.inputs.bytes.urls import UrlFile
from streamfm.inputs.messages import check_stop, unreadable
from streamfm.storage import is_url

Chunks = Iterator[bytes]

STANDARD_INPUT = "-"
#: Seconds for which bytes from a pipe are gathered into one chunk, and between checks of `stop`.
_POLL_SECONDS = 0.05
#: Without O_NONBLOCK, opening a named pipe waits for its writer and cannot be stopped.
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


def read_chunks(path: str, size: int, stop: Event | None = None) -> Generator[bytes]:
    """The bytes of a file, a pipe or a URL, at most `size` at a time."""
    if is_url(path):
        with UrlFile(path, stop) as file:
            yield from file.chunks(size)
        return
    try:
        descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, _OPEN_FLAGS)
        try:
            may_block = not stat.S_ISREG(os.fstat(descriptor).st_mode) and hasattr(select, "poll")
            plain = iter(lambda: os.read(descriptor, size), b"")
            for chunk in _read_pipe(descriptor, size) if may_block else plain:
                check_stop(path, stop)
                if chunk:
                    yield chunk
        finally:
            os.close(descriptor)
    except OSError as error:
        raise unreadable(path, error) from error


def _read_pipe(descriptor: int, size: int) -> Iterator[bytes]:
    """Yields what has arrived, even if that is nothing, at least every `_POLL_SECONDS`."""
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    ended = False
    while not ended:
        parts, wanted, deadline = [], size, time.monotonic() + _POLL_SECONDS
        while wanted and not ended and (left := deadline - time.monotonic()) > 0:
            if poller.poll(left * 1000):
                parts.append(os.read(descriptor, wanted))
                wanted -= len(parts[-1])
                ended = not parts[-1]
        yield b"".join(parts)


def peek(chunks: Chunks, enough: Callable[[bytearray], bool]) -> tuple[bytes, Chunks]:
    """The first bytes, read until they are `enough` or the input ends, and all the chunks again."""
    head, seen = bytearray(), []
    for chunk in chunks:
        head += chunk
        seen.append(chunk)
        if enough(head):
            break
    return bytes(head), _replay(seen[::-1], chunks)


def _replay(stack: list[bytes], rest: Chunks) -> Chunks:
    while stack:
        yield stack.pop()
    yield from rest


def peek_mark(chunks: Chunks, marks: tuple[bytes, ...]) -> tuple[bytes | None, Chunks]:
    """Which mark the input starts with, and all the chunks again. It reads no more than needed."""
    head, chunks = peek(
        chunks, lambda head: not any(len(head) < len(m) and m.startswith(head) for m in marks)
    )
    return next(filter(head.startswith, marks), None), chunks
