"""Serves requests from a Redis stream, as a member of a consumer group.

A request stays pending on the server until the script that adds its reply acknowledges it. A
consumer regularly claims its own pending requests again. So only those that a dead consumer or a
lost connection left behind grow idle, and others then take them over. When the server fails, the
consumer waits for it and loses nothing.

A request can be trimmed only once it has a reply. So if requests have filled the server, replies
are added beyond its maxmemory, up to a limit, and the queue drains.
"""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
import socket
import struct
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.connection import parse_url
from redis.exceptions import NoPermissionError, OutOfMemoryError, RedisError, ResponseError

from streamfm.budget import format_size
from streamfm.consumer import scripts
from streamfm.consumer.batcher import Batcher
from streamfm.consumer.messages import FAULTS, described, json_string, parse_object, reply_json
from streamfm.consumer.requests import MOST_REQUEST_BYTES, Origin, Request, oversized
from streamfm.errors import InputError, StorageError, UsageError, printable
from streamfm.storage import display_name
from streamfm.threads import stop

_PAUSES = (0.25, 1.0, 2.0, 4.0, 8.0)  # seconds, after each fault of the index's storage
MOST_DELIVERIES = 5
_BLOCK_MS = 200
_TIMEOUT_SECONDS = 10
_PER_CALL = 1000  # entries, so that the server is never busy for long
_ADDRESS_BYTES = 200
#: How far replies may take the server beyond its maxmemory. That is room for millions of counts,
#: and keeps replies that nobody reads from filling the host's memory.
OVERDRAFT_BYTES = 256 << 20
_WARNING_SECONDS = 60  # between warnings that the server is full
#: Options of a URL that other programs may share, and that would change what this one is sent.
_IGNORED = "protocol", "legacy_responses", "decode_responses", "encoding", "max_connections"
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


class _StreamEntry(NamedTuple):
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

    redelivers = True

    def __init__(self, batcher: Batcher, queue: RedisQueue, stopping: asyncio.Event) -> None:
        self._batcher, self._queue, self._stopping = batcher, queue, stopping
        self._server = display_name(queue.url.partition("?")[0] if _is_unix(queue) else queue.url)
        self._name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(3)}"
        self._in_hand: set[bytes] = set()
        self._reclaiming = True
        self._complaint = ""
        self._next_warning = 0.0
        self._client = _client(queue.url)
        batcher.pauses = _PAUSES

    async def serve(self) -> None:
        """Serves until stopped. Raises `StorageError` if the server is unusable at the start.

        Cancelling leaves the unanswered requests pending, for another consumer.
        """
        async with self._client:
            if obstacle := await self._start():
                raise StorageError(f"{self._server}: {obstacle}")
            _log.info("%s: serving %s as %s", self._server, self._queue.requests, self._name)
            beating = asyncio.create_task(self._beat())
            try:
                await self._batcher.run_with(self._feed(), self._stopping)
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
                await self._persist(partial(self._reply, arguments))
                self._in_hand.difference_update(arguments[::5])
                arguments, size = [], 0

    @property
    def _group(self) -> tuple[str, str]:
        return self._queue.requests, self._queue.group

    async def _start(self) -> str | None:
        """Joins the group. If that is impossible, returns the reason as words for the user."""
        try:
            if obstacle := _unfit(await self._greeting()):
                return obstacle
            if words := await self._script(scripts.OBSTACLE):
                return printable(words)
            await self._script(scripts.JOIN)
        except NoPermissionError as error:
            return f"{error}; it must be allowed scripts (+eval), and both streams' keys"
        except (RedisError, OSError) as error:
            if str(error).startswith("unknown command"):  # the rest quotes the script
                return "this server runs no scripts; enable its command EVAL"
            return f"{str(error).rstrip('.')}; check the URL; it needs Redis 7"
        return None

    async def _greeting(self) -> dict[bytes, Any]:
        """What the server says of itself to any user. A proxy may say nothing."""
        with suppress(ResponseError):
            facts = await self._client.execute_command("HELLO")  # type: ignore[no-untyped-call]
            return dict(zip(facts[::2], facts[1::2], strict=True))
        return {}

    async def _reply(self, arguments: list[bytes]) -> None:
        try:
            await self._script(scripts.REPLY, *arguments)
        except OutOfMemoryError:
            await self._tidy()
            if await self._overdraft() > OVERDRAFT_BYTES:
                raise OutOfMemoryError(
                    f"it is over {format_size(OVERDRAFT_BYTES)} beyond its maxmemory, so replies "
                    "must wait; delete those that were read, or raise maxmemory"
                ) from None
            if time.monotonic() >= self._next_warning:
                self._next_warning = time.monotonic() + _WARNING_SECONDS
                _log.warning(
                    "%s: it is full, and takes no new requests; replying beyond its maxmemory",
                    self._server,
                )
            await self._script(scripts.REPLY_EVEN_IF_FULL, *arguments)
            await self._tidy()

    async def _overdraft(self) -> int:
        """The bytes in use beyond maxmemory, or 0 if this user may not ask."""
        with suppress(ResponseError):
            memory = await self._client.info("memory")
            counted = memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0)
            return int(counted - memory["maxmemory"]) if memory["maxmemory"] else 0
        return 0

    async def _script(self, script: str, *arguments: bytes | str | int) -> Any:
        keys = self._queue.requests, self._queue.replies
        command = "EVAL", script, 2, *keys, self._queue.group, self._name, *arguments
        return await self._client.execute_command(*command)  # type: ignore[no-untyped-call]

    async def _persist(self, action: Callable[[], Awaitable[Any]]) -> Any:
        """Repeats the action until it works. After `stopping` is set, a failure gives None."""
        pause, task = 0.05, asyncio.current_task()
        while True:
            if task and task.cancelling():  # the client's `wait_for` can swallow that, before 3.12
                raise asyncio.CancelledError
            try:
                result = await action()
            except (RedisError, OSError) as error:
                if str(error) != self._complaint:
                    _log.warning("%s: %s; trying again", self._server, str(error).rstrip("."))
                self._complaint = str(error)
                if isinstance(error, ResponseError) and not isinstance(error, OutOfMemoryError):
                    # After a failover the name leads to another server, which may lack the group.
                    with suppress(RedisError, OSError):
                        await self._client.connection_pool.disconnect(inuse_connections=False)
                        await self._script(scripts.JOIN)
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

    async def _take(self) -> list[_StreamEntry]:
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
            _StreamEntry(
                id_, 1, sum(len(key) + len(text) + 8 for key, text in fields.items()), fields
            )
            for _, entries in read or []
            for id_, fields in entries
        ]

    async def _beat(self) -> None:
        """Regularly renews this consumer's claims, asks for idle requests, and trims the stream."""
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

    def _request(self, entry: _StreamEntry) -> Request:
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
        given: dict[str, Any] = {k: v for k, v in parse_url(url).items() if k not in _IGNORED}
        # A shorter timeout would cut off the wait for a request, and lose what came meanwhile.
        timeout = max(given.pop("socket_timeout", _TIMEOUT_SECONDS), 5 * _BLOCK_MS / 1000)
        given.setdefault("socket_connect_timeout", _TIMEOUT_SECONDS)
        pool = ConnectionPool(**given, protocol=2, socket_timeout=timeout)
        pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError, RedisError):  # whose message may quote the password
        raise UsageError(
            "the Redis URL is not like redis://[USER:PASSWORD@]HOST[:PORT][/DB], rediss://... or "
            "unix://PATH; percent-encode any / ? # or @ in a password"
        ) from None
    return Redis.from_pool(pool)


def _unfit(greeting: dict[bytes, Any]) -> str | None:
    """Why a server of this kind cannot hold the queue."""
    mode, version = greeting.get(b"mode"), greeting.get(b"version", b"")
    if mode == b"cluster":
        return "this is Redis Cluster, which is not supported; give the URL of a single server"
    if mode == b"sentinel":
        return "this is a Sentinel; give the URL of the primary that it watches"
    if greeting.get(b"role") == b"replica":
        return "this is a replica, which takes no writes; give the URL of its primary"
    if version.startswith(b"6."):
        return f"this is Redis {printable(version)}; it needs Redis 7 or later"
    return None


def _is_unix(queue: RedisQueue) -> bool:
    return queue.url.startswith("unix:")


def _unpacked(packed: bytes) -> Iterator[_StreamEntry]:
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
        yield _StreamEntry(
            texts[0], deliveries, size, dict(zip(texts[1::2], texts[2::2], strict=True))
        )


def _decoded(field: tuple[bytes, bytes]) -> tuple[str, Any]:
    key, value = field[0].decode(errors="replace"), field[1]
    if key in ("op", "pattern"):
        return key, value.decode(errors="replace") if key == "op" else value
    try:
        return key, msgspec.json.decode(value)
    except msgspec.DecodeError:
        raise InputError(f'{key} must be a JSON value, such as 5, true or "text"') from None
