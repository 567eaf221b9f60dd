"""The interface of the clients of web servers and buckets, and their timeouts and retries.

A client never retries a GET, since only its caller knows the byte from which to resume.
"""

from __future__ import annotations

import asyncio
import random
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from streamfm.errors import StorageError
from streamfm.storage.faults import RequestError
from streamfm.storage.locations import display_name, has_valid_host

#: The pauses double, so the retries outlast a server's restart of a few seconds.
RETRIES, FIRST_PAUSE_SECONDS = 5, 0.2
#: Short, so that a mistyped host is soon reported.
CONNECT_SECONDS = 3.0
#: More time, to resolve the host's name. A resolver waits 5 s for each server that is silent.
RESOLVE_SECONDS = 30.0
#: The longest silence within a response. Its whole length has no limit: it may be a terabyte.
STALL_SECONDS = 10.0


@dataclass
class Response(ABC):
    """The bytes `[start, end)` of a file. It holds a connection until it is closed."""

    start: int
    end: int
    size: int  #: of the whole file
    tag: object  #: the ETag, or else the time of the last change

    @abstractmethod
    async def block(self, least: int) -> memoryview | bytes:
        """The next bytes, which are empty only at the end. It may wait until it has `least`."""

    @abstractmethod
    def close(self) -> None:
        """Drops the connection, unless the response was read to its end."""


class Client(ABC):
    """The connections to one URL. Creating it sends nothing."""

    def __init__(self, url: str) -> None:
        self.name = display_name(url)
        if not has_valid_host(url):
            raise StorageError(f"{self.name}: not a valid URL; escape any / ? or # in a password")

    @abstractmethod
    async def get(self, span: tuple[int, int] | None, *, afresh: bool = False) -> Response:
        """The response to a GET of a range, or of everything. Cancelling drops the connection.

        The response starts no later than the range, and may end before or after the range does.
        With `afresh`, no remembered redirect is used. Raises `RequestError`.
        """

    @abstractmethod
    async def close(self) -> None:
        """Closes the connections. Safe to call twice, and to cancel."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


async def pause_or_give_up(error: RequestError, failures: int) -> None:
    """Pauses before a retry, or raises if `failures`, the number in a row, is too high."""
    if failures > RETRIES:
        message = f"{error}; gave up after {RETRIES} retries"
        raise RequestError(message, error.kind, code=error.code) from None
    if failures:
        await asyncio.sleep(FIRST_PAUSE_SECONDS * 2 ** (failures - 1) * random.uniform(0.5, 1))
