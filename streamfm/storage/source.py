"""What every source of bytes offers. Nothing here knows what the bytes mean."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from enum import Enum

from streamfm.arrays import Bytes, Ints


class Access(Enum):
    """How a source can move."""

    RANDOM = "random"  # to any offset: a file, a server that honours Range
    REWIND = "rewind"  # forward, or back to the start: a server that ignores Range
    ONCE = "once"  # forward only: a pipe


class Source(ABC):
    """One version of one file, open for reading. It serves one `read` at a time."""

    name: str  #: safe to print: no credentials and no signature
    access: Access  #: final once the first bytes have been read
    size: int | None  #: if known; final once the first bytes have been read
    local: bool = False  #: whether the operating system can cache it
    reads: int = 0  #: read calls or network requests made so far
    bytes_read: int = 0  #: bytes fetched so far, skipped ones included

    @abstractmethod
    def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """Yields blocks that, joined, are exactly the bytes of the ranges `[start, end)`.

        The ranges are ascending, disjoint and not empty. The source decides how to fetch them,
        always moving forward, and reads ahead into at most about `buffer` bytes. Blocks may have
        any size above 0, may be read-only or unaligned, and stay valid after the next is taken.
        If the file ends early, so do the blocks, with no error.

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
