"""One body of messages, from its bytes through the batcher to the bytes of its reply."""

from __future__ import annotations

import asyncio
import codecs
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate

import msgspec

from streamfm.consumer.batcher import Batcher
from streamfm.consumer.messages import FAULTS, described, error_json, id_in, parse_line, reply_json
from streamfm.consumer.requests import Origin, Request, TimedOut, Unavailable
from streamfm.consumer.web.guards import Refusal
from streamfm.errors import (
    IndexChangedError,
    IndexFormatError,
    InputError,
    MemoryBudgetError,
    StorageError,
    StreamFMError,
)

MOST_MESSAGES = 10_000  #: in one array
MOST_DEPTH = 32  #: of the arrays and objects in an id; nothing else may be nested freely
MOST_REPLY_BYTES = 16 << 20  #: of the results for one array
SMALL_BYTES = 1 << 14  #: a body or a reply of this size is never refused for want of memory
_UNHEALTHY_SECONDS = 10  # after the index could not be read
_BUSY = "the server is busy; ask again in a moment"
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode
_NOT_BRACKETS = re.compile(rb'"(?>(?:[^"\\]+|\\.)*)"|[^"\[\]{}]+')


def unavailable(message: str = _BUSY) -> Refusal:
    """The refusal of a request that may succeed later."""
    return Refusal(503, message, {"Retry-After": "1"})


class Exchange:
    """The messages of one body, and their replies so far."""

    __slots__ = "done", "held_bytes", "missing", "replies", "requests", "status"

    def __init__(self) -> None:
        self.requests: list[Request] = []
        self.replies: list[bytes] = []
        self.missing = 0
        self.held_bytes = 0  #: of the body and the replies
        self.status = 200  #: of the latest error; it is used only if the body is one message
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()


class Exchanges(Origin):
    """All the HTTP requests under way. Their bodies and replies may take as much as the backlog."""

    def __init__(self, batcher: Batcher) -> None:
        self._batcher = batcher
        self._held_bytes = 0
        self._unhealthy_until = 0.0

    @property
    def is_healthy(self) -> bool:
        """False for a while after reading the index has failed."""
        return time.monotonic() >= self._unhealthy_until

    @contextmanager
    def begun(self) -> Iterator[Exchange]:
        """A new exchange. Leaving the block abandons whatever is not yet answered."""
        exchange = Exchange()
        try:
            yield exchange
        finally:
            self._held_bytes -= exchange.held_bytes
            exchange.done.cancel()
            if exchange.missing:
                for request in exchange.requests:
                    request.abandoned = True
                self._batcher.wake()
            exchange.requests.clear()  # they refer to it, and would wait for the garbage collector

    def hold(self, exchange: Exchange, size: int) -> bool:
        """Charges `size` more bytes to the exchange if there is room. Returns whether there was."""
        others = self._held_bytes - exchange.held_bytes
        is_small = exchange.held_bytes + size <= SMALL_BYTES
        if not is_small and others > SMALL_BYTES and self._held_bytes + size > self._batcher.limit:
            return False
        exchange.held_bytes += size
        self._held_bytes += size
        return True

    async def answer(self, exchange: Exchange, body: bytes) -> tuple[int, bytes]:
        """Answers a message or an array of them. Returns the status and the body of the reply.

        Raises `Refusal` if it accepts none of the messages.
        """
        body = body.removeprefix(codecs.BOM_UTF8).lstrip()
        if not (messages := _split(body) if (is_array := body.startswith(b"[")) else [body]):
            return 200, b"[]\n"
        exchange.requests = [self._request(exchange, *each) for each in enumerate(messages)]
        exchange.replies, exchange.missing = [b""] * len(messages), len(messages)
        if not self._batcher.offer(exchange.requests):
            raise unavailable()
        await exchange.done
        if is_array:
            return 200, b"[%b]\n" % b",\n".join(exchange.replies)
        return exchange.status, exchange.replies[0] + b"\n"

    async def deliver(self, requests: list[Request]) -> None:
        """Puts each reply in its place in its exchange. It never waits."""
        for request in requests:
            if not request.abandoned and not (exchange := request.ticket[0]).done.done():
                self._reply(exchange, request)
                if not exchange.missing:
                    exchange.done.set_result(None)

    def _request(self, exchange: Exchange, place: int, message: bytes) -> Request:
        try:
            id_, query, subject = parse_line(message)
            if id_[0] in b"[{" and _depth(id_) > MOST_DEPTH:
                raise RecursionError
        except FAULTS as fault:
            id_ = b"null" if isinstance(fault, RecursionError) else id_in(message)
            return Request.refused(self, (exchange, place, id_), _described(fault), len(message))
        return Request(self, (exchange, place, id_), query, subject, len(message))

    def _reply(self, exchange: Exchange, request: Request) -> None:
        _, place, id_ = request.ticket
        if not isinstance(request.outcome, Exception):
            if exchange.held_bytes > MOST_REPLY_BYTES:
                request.outcome = MemoryBudgetError(
                    f"the replies to one array may take {MOST_REPLY_BYTES:,} bytes; send this "
                    "message again, with fewer others"
                )
            elif self.hold(exchange, len(reply := reply_json(id_, request))):
                exchange.replies[place] = reply
            else:
                request.outcome = Unavailable(_BUSY)
        if isinstance(request.outcome, Exception):
            exchange.status, message = self._public(request.outcome)
            exchange.replies[place] = error_json(id_, message)
        request.outcome, request.subject = 0, b""  # the reply is all that is kept
        exchange.missing -= 1

    def _public(self, error: Exception) -> tuple[int, str]:
        """The status and the words for an error. They never say where the index is."""
        if isinstance(error, IndexChangedError):
            return 503, "the index was replaced in mid-query; ask again"
        if isinstance(error, StorageError | IndexFormatError):
            self._unhealthy_until = time.monotonic() + _UNHEALTHY_SECONDS
            return 500, "the server could not read the index; its log says why"
        if not isinstance(error, StreamFMError):
            return 500, "the server met an internal error; its log says more"
        name = re.escape(self._batcher.session.backend.name.rstrip("/"))
        message = re.sub(rf"(?<!\S){name}(/\S*)?: |(?<!\S){name}/", "", str(error))
        return {TimedOut: 504, Unavailable: 503}.get(type(error), 400), message


def _split(array: bytes) -> list[bytes]:
    try:
        messages = _decode_array(array)
    except FAULTS as fault:
        raise Refusal(400, str(_described(fault))) from None
    if len(messages) > MOST_MESSAGES:
        raise Refusal(413, f"an array may have {MOST_MESSAGES:,} messages at most; send several")
    return list(map(bytes, messages))


def _described(fault: Exception) -> InputError:
    if isinstance(fault, RecursionError):
        return InputError(f"the message is nested too deeply; an id may have {MOST_DEPTH} levels")
    return described(fault, "the message" if isinstance(fault, UnicodeError) else "")


def _depth(json: bytes) -> int:
    return max(accumulate(1 if byte in b"[{" else -1 for byte in _NOT_BRACKETS.sub(b"", json)))
