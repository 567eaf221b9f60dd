"""Redis Streams, read in a consumer group.

A request stays pending on the server until the script that adds its reply acknowledges it. Those
in hand are claimed anew at every beat, so only what a dead consumer or a lost connection left
behind grows idle, and is reclaimed. A fault of the server is waited out, and loses nothing.
"""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
import socket
import struct
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis
from redis.exceptions import RedisError, ResponseError

from streamfm.consumer import scripts
from streamfm.consumer.answers import MOST_REQUEST_BYTES, Origin, Request, oversized
from streamfm.consumer.batcher import Batcher
from streamfm.consumer.messages import FAULTS, described, json_string, parse_object, reply_json
from streamfm.errors import InputError, StorageError, UsageError, printable
from streamfm.storage import display_name
from streamfm.threads import stop

_PAUSES = (0.25, 1.0, 2.0, 4.0, 8.0)  # seconds, after each fault of the index's storage
MOST_DELIVERIES = 5
_BLOCK_MS = 200
_TIMEOUT_SECONDS = 10
_PER_CALL = 1000  # entries, so that the server is never busy for long
_ADDRESS_BYTES = 200
_REFUSAL = b'{"id": %b, "error": "the key that reply_to names cannot take a stream entry"}'
_log = logging.getLogger("streamfm.consumer")


@dataclass(frozen=True)
class RedisQueue:
    """Where the requests and the replies are."""

    url: str
    requests: str
    replies: str
    group: str
    reclaim_after: float  #: the seconds for which a dead consumer's requests wait


class _Entry(NamedTuple):
    id: bytes
    deliveries: int
    size: int
    fields: dict[bytes, bytes]


class _Address(NamedTuple):
    entry: bytes
    id: bytes
    reply_to: bytes | None


class RedisOrigin(Origin):
    """Serves a queue until `stopping` is set."""

    def __init__(self, batcher: Batcher, queue: RedisQueue, stopping: asyncio.Event) -> None:
        self._batcher, self._queue, self._stopping = batcher, queue, stopping
        self._server = display_name(queue.url.partition("?")[0] if _is_unix(queue) else queue.url)
        self._name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(3)}"
        self._in_hand: set[bytes] = set()
        self._reclaiming = True
        self._complaint = ""
        self._client = _client(queue.url)
        batcher.pauses = _PAUSES

    async def serve(self) -> None:
        """Refuses a server that does not work at the start. Cancelling leaves requests pending."""
        async with self._client:
            try:
                await self._join()
                await self._client.xpending_range(*self._group, "-", "+", 1, idle=1)
                if await self._client.type(self._queue.replies) not in (b"stream", b"none"):
                    raise ResponseError(f"{printable(self._queue.replies)} is not a stream")
            except (RedisError, OSError) as error:
                raise StorageError(
                    f"{self._server}: {error}; check the URL and the keys; it needs Redis 7"
                ) from None
            _log.info("%s: serving %s as %s", self._server, self._queue.requests, self._name)
            beating = asyncio.create_task(self._beat())
            try:
                await self._batcher.run_with(self._feed())
            finally:
                await stop([beating])
            await self._persist(self._tidy)

    async def deliver(self, requests: list[Request]) -> None:
        """Waits until the server has the replies. Cancelling leaves the rest pending."""
        arguments: list[bytes] = []
        size = 0
        for request in requests:
            entry, id_, reply_to = request.ticket
            key, quoted = os.fsencode(self._queue.replies), json_string(id_)
            reply = reply_json(quoted, request)
            if reply_to is None:
                arguments += entry, key, id_, reply, b""
            else:
                arguments += entry, key + b":" + reply_to, id_, reply, _REFUSAL % quoted
            size += len(reply)
            full = size >= MOST_REQUEST_BYTES or len(arguments) >= 5 * _PER_CALL
            if full or request is requests[-1]:
                await self._persist(partial(self._script, scripts.REPLY, *arguments))
                self._in_hand.difference_update(arguments[::5])
                arguments, size = [], 0

    @property
    def _group(self) -> tuple[str, str]:
        return self._queue.requests, self._queue.group

    async def _join(self) -> None:
        try:
            await self._client.xgroup_create(*self._group, id="0", mkstream=True)
        except ResponseError as error:
            if "BUSYGROUP" not in str(error):
                raise

    async def _script(self, script: str, *arguments: bytes | str | int) -> Any:
        keys = self._queue.requests, self._queue.replies
        command = "EVAL", script, 2, *keys, self._queue.group, self._name, *arguments
        return await self._client.execute_command(*command)  # type: ignore[no-untyped-call]

    async def _persist(self, action: Callable[[], Awaitable[Any]]) -> Any:
        """Tries until it works. Once stopping, a failure gives None."""
        pause = 0.05
        while True:
            try:
                result = await action()
            except (RedisError, OSError) as error:
                if str(error) != self._complaint:
                    _log.warning("%s: %s; trying again", self._server, str(error).rstrip("."))
                self._complaint = str(error)
                if isinstance(error, ResponseError):  # the stream or the group may be gone
                    with suppress(RedisError, OSError):
                        await self._join()
                if self._stopping.is_set():
                    return None
                await asyncio.sleep(pause := min(2 * pause, 1))
            else:
                if pause > 0.05 and self._complaint:
                    _log.info("%s: working again", self._server)
                    self._complaint = ""
                return result

    async def _feed(self) -> None:
        while not self._stopping.is_set():
            if entries := await self._persist(self._take):
                self._in_hand.update(entry.id for entry in entries)
                await self._batcher.submit([self._request(entry) for entry in entries])

    async def _take(self) -> list[_Entry]:
        if self._reclaiming:
            idle = max(1, round(1000 * self._queue.reclaim_after))
            if packed := await self._script(scripts.TAKE, idle, MOST_REQUEST_BYTES):
                entries = list(_unpacked(packed))
                _log.info("reclaimed %d requests", len(entries))
                return entries
            self._reclaiming = False
        if packed := await self._script(scripts.TAKE, "", MOST_REQUEST_BYTES):
            return list(_unpacked(packed))
        stream, group = self._group  # a script cannot wait
        read: Any = await self._client.xreadgroup(group, self._name, {stream: ">"}, 1, _BLOCK_MS)
        return [
            _Entry(id_, 1, sum(len(key) + len(text) + 8 for key, text in fields.items()), fields)
            for _, entries in read or []
            for id_, fields in entries
        ]

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(self._queue.reclaim_after / 4)
            await self._persist(self._renew)
            self._reclaiming = True
            await self._persist(self._tidy)

    async def _renew(self) -> None:
        pending: list[Any] = list(self._in_hand)
        for first in range(0, len(pending), _PER_CALL):
            ids = pending[first : first + _PER_CALL]
            await self._client.xclaim(*self._group, self._name, 0, ids, justid=True)

    async def _tidy(self) -> None:
        await self._script(scripts.TIDY)

    def _request(self, entry: _Entry) -> Request:
        fields = entry.fields
        address = _Address(entry.id, fields.pop(b"id", entry.id), fields.pop(b"reply_to", None))
        try:
            if entry.size > MOST_REQUEST_BYTES:
                raise InputError(str(oversized()))
            if entry.deliveries > MOST_DELIVERIES:
                raise InputError(
                    f"given up, since {MOST_DELIVERIES} consumers took it and none replied; see "
                    "their logs, and send it again"
                )
            query, subject = parse_object(dict(map(_decoded, fields.items())))
        except FAULTS as fault:
            size = len(address.id) + len(address.reply_to or b"")
            error = described(fault, f"entry {entry.id.decode()}")
            return Request.refused(self, address, error, size)
        return Request(self, address, query, subject, entry.size + _ADDRESS_BYTES)


def _client(url: str) -> Redis:
    try:
        client = Redis.from_url(
            url,
            protocol=2,
            socket_timeout=_TIMEOUT_SECONDS,
            socket_connect_timeout=_TIMEOUT_SECONDS,
        )
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError, RedisError):  # whose message may quote the password
        raise UsageError(
            "the Redis URL is not like redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss://... or "
            "unix://PATH; percent-encode any / ? # or @ in a password"
        ) from None
    return client


def _is_unix(queue: RedisQueue) -> bool:
    return queue.url.startswith("unix:")


def _unpacked(packed: bytes) -> Iterator[_Entry]:
    """The entries that `scripts.TAKE` gives."""
    at = 0
    while at < len(packed):
        deliveries, size, count = struct.unpack_from("<3I", packed, at)
        at += 12
        texts = []
        for _ in range(1 + count):
            start = at + 4
            at = start + int.from_bytes(packed[at:start], "little")
            texts.append(packed[start:at])
        yield _Entry(texts[0], deliveries, size, dict(zip(texts[1::2], texts[2::2], strict=True)))


def _decoded(field: tuple[bytes, bytes]) -> tuple[str, Any]:
    key, value = field[0].decode(errors="replace"), field[1]
    if key in ("op", "pattern"):
        return key, value.decode(errors="replace") if key == "op" else value
    try:
        return key, msgspec.json.decode(value)
    except msgspec.DecodeError:
        raise InputError(f'{key} must be a JSON value, such as 5, true or "text"') from None
