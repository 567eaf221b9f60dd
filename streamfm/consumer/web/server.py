"""The routes, and the server's life from listening to draining."""

from __future__ import annotations

import asyncio
import json
import logging
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.resources import files
from importlib.util import find_spec
from typing import Any, NamedTuple

from aiohttp import HttpVersion11, web

from streamfm.arrays import Strings
from streamfm.consumer.batcher import GRACE_SECONDS, Batcher
from streamfm.consumer.messages import FAULTS, described, error_json, parse_line
from streamfm.consumer.requests import MOST_REQUEST_BYTES
from streamfm.consumer.web.exchanges import SMALL_BYTES, Exchange, Exchanges, unavailable
from streamfm.consumer.web.guards import Guards, Refusal, check_json
from streamfm.engine.info import Info
from streamfm.errors import StorageError, printable
from streamfm.inputs.normalize import normalize
from streamfm.session.results import as_text

TRANSFER_SECONDS = 30.0  #: for a client to send a body, and to take a reply
_IDLE_SECONDS = 75  # a little longer than proxies keep a connection
_WAITING_CONNECTIONS = 4096
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_JSON = {**_HEADERS, "Content-Type": "application/json"}
_PAGE = {
    **_HEADERS,
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Referrer-Policy": "same-origin",
}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_log = logging.getLogger("streamfm.consumer")


class _Route(NamedTuple):
    methods: tuple[str, ...]
    handle: Callable[[web.BaseRequest], Awaitable[web.Response]]
    needs_token: bool = True


def listen(host: str, port: int) -> socket.socket:
    """A listening socket, on a free port if 0 is asked for."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=_WAITING_CONNECTIONS)
    except (OSError, TypeError) as error:  # the second is for a name that cannot be encoded
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StorageError(
            f"{printable(host)}:{port}: cannot listen: {cause}; choose another --port or --host"
        ) from error


class Server:
    """Answers HTTP requests until `stopping` is set. `facts` makes the reply to `/info`."""

    def __init__(
        self,
        batcher: Batcher,
        guards: Guards,
        facts: Callable[[Info], dict[str, Any]],
        stopping: asyncio.Event,
    ) -> None:
        self._batcher, self._guards, self._facts, self._stopping = batcher, guards, facts, stopping
        self._exchanges = Exchanges(batcher)
        self._registry = None
        if find_spec("prometheus_client"):
            from streamfm.consumer.metrics import registry_of

            self._registry = registry_of(batcher)
        get, post = ("GET", "HEAD"), ("POST",)
        self._routes = {
            "/query": _Route(post, partial(self._posted, self._exchanges.answer)),
            "/normalize": _Route(post, partial(self._posted, self._normalized)),
            "/info": _Route(get, self._info),
            "/metrics": _Route(get, self._metrics),
            "/health": _Route(get, self._health, needs_token=False),
        }
        for file in (files("streamfm.consumer.web") / "page").iterdir():
            if kind := _TYPES.get(file.name.rpartition(".")[2]):
                path = "/" if file.name == "index.html" else f"/page/{file.name}"
                self._routes[path] = _Route(get, partial(_file, file.read_bytes(), kind), False)

    async def serve(self, listener: socket.socket) -> None:
        """Serves until `stopping` is set and all accepted requests are answered.

        Cancelling drops those requests.
        """
        server = web.Server(
            self._handle,
            handler_cancellation=True,
            access_log=None,
            logger=_log,
            keepalive_timeout=_IDLE_SECONDS,
            auto_decompress=False,
            read_bufsize=SMALL_BYTES,
        )
        await (runner := web.ServerRunner(server, shutdown_timeout=GRACE_SECONDS)).setup()

        async def accept() -> None:
            await (site := web.SockSite(runner, listener, backlog=_WAITING_CONNECTIONS)).start()
            await self._stopping.wait()
            await site.stop()

        try:
            await self._batcher.run_with(accept(), self._stopping)
        except BaseException:
            for connection in server.connections:
                connection.force_close()
            raise
        finally:
            await runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        try:
            self._guards.check_site(request.headers)
            if (route := self._routes.get(request.path)) is None:
                raise Refusal(404, "there is no such route; queries go to POST /query")
            if request.method not in route.methods:
                allowed = {"Allow": ", ".join(route.methods)}
                raise Refusal(405, f"this route takes {route.methods[0]}", allowed)
            if route.needs_token:
                self._guards.check_token(request.headers)
            return await route.handle(request)
        except Refusal as refusal:
            body, headers = error_json(b"null", str(refusal)) + b"\n", {**_JSON, **refusal.headers}
            return web.Response(body=body, status=refusal.status, headers=headers)

    async def _posted(
        self,
        answer: Callable[[Exchange, bytes], Awaitable[tuple[int, bytes]]],
        request: web.BaseRequest,
    ) -> web.Response:
        """Reads a body and answers it. A client that leaves cancels this, and so its work."""
        check_json(request.headers)
        with self._exchanges.begun() as exchange:
            body = await self._read(request, exchange)
            self._check_running()
            status, reply = await answer(exchange, body)
            headers = {**_JSON, **unavailable().headers} if status == 503 else _JSON
            response = web.Response(body=reply, status=status, headers=headers)
            if len(reply) > SMALL_BYTES:  # it counts as held until the client has taken it
                exchange.replies.clear()
                await _send(request, response)
            return response

    async def _read(self, request: web.BaseRequest, exchange: Exchange) -> bytes:
        _check_size(request.content_length or 0)
        if "Expect" in request.headers and request.version == HttpVersion11:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        body, deadline = bytearray(), asyncio.get_running_loop().time() + TRANSFER_SECONDS
        try:
            while not request.content.at_eof():
                if not (chunk := request.content.read_nowait()):
                    async with asyncio.timeout_at(deadline):
                        chunk = await request.content.readany()
                body += chunk
                _check_size(len(body))
                if not self._exchanges.hold(exchange, len(chunk)):
                    raise unavailable()
        except TimeoutError:
            raise Refusal(408, f"the body took more than {TRANSFER_SECONDS:g} s to come") from None
        except web.RequestPayloadError:
            raise Refusal(400, "the body is not framed as its headers say") from None
        return bytes(body)

    def _check_running(self) -> None:
        if self._stopping.is_set():
            raise unavailable("the server is stopping; ask again in a moment")

    async def _normalized(self, _: Exchange, body: bytes) -> tuple[int, bytes]:
        """A message's pattern as it is searched for. The positions in `matches` refer to this."""
        try:
            if not isinstance(pattern := parse_line(body)[2], bytes):
                raise Refusal(400, "the message needs a pattern")
            if (backend := self._batcher.session.backend).alphabet.normalized:
                pattern = (await backend.workers.run(normalize, Strings.of([pattern])))[0]
        except FAULTS as fault:
            raise Refusal(400, str(described(fault))) from None
        return 200, json.dumps({"text": as_text(pattern)}).encode() + b"\n"

    async def _info(self, _: web.BaseRequest) -> web.Response:
        await asyncio.shield(self._batcher.look())
        return _json(self._facts(self._batcher.session.backend.info))

    async def _health(self, _: web.BaseRequest) -> web.Response:
        self._check_running()
        if not self._exchanges.is_healthy:
            raise unavailable("the server has just failed to read the index; its log says why")
        return _json({"status": "ok"})

    async def _metrics(self, _: web.BaseRequest) -> web.Response:
        if self._registry is None:
            raise Refusal(
                501,
                "the server lacks the metrics extra; in streamfm's checkout, run "
                "pip install '.[metrics]'",
            )
        from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

        headers = {**_HEADERS, "Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(self._registry), headers=headers)


def _check_size(size: int) -> None:
    if size > MOST_REQUEST_BYTES:
        raise Refusal(
            413,
            f"a body may take {MOST_REQUEST_BYTES:,} bytes at most; send fewer messages at once, "
            "or for a longer pattern use the query's own command",
        )


async def _send(request: web.BaseRequest, response: web.Response) -> None:
    """Writes a reply, and drops the connection of a client that does not take it."""
    try:
        async with asyncio.timeout(TRANSFER_SECONDS):
            await response.prepare(request)
            await response.write_eof()
    except (TimeoutError, ConnectionError):
        if request.transport:
            request.transport.abort()


async def _file(content: bytes, kind: str, _: web.BaseRequest) -> web.Response:
    return web.Response(body=content, content_type=kind, charset="utf-8", headers=_PAGE)


def _json(value: object) -> web.Response:
    return web.Response(body=json.dumps(value).encode() + b"\n", headers=_JSON)
