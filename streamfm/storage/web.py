"""GET requests for an http or https URL, through aiohttp.

Redirects are followed here, so that where they lead can be remembered, and so that no password,
token or query goes along to another origin.
"""

from __future__ import annotations

import asyncio
import errno
import os
import re
import ssl
import string
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple
from urllib.parse import quote, urljoin

import aiohttp
from yarl import URL

from streamfm.errors import StorageError, printable
from streamfm.storage import client
from streamfm.storage.client import Client, Response
from streamfm.storage.faults import NO_LENGTH, TRUST_ADVICE, Cause, RequestError, explain_status
from streamfm.storage.locations import scheme_of, split_url
from streamfm.storage.proxies import proxy_for
from streamfm.storage.ranges import CONNECTION_BYTES
from streamfm.storage.tokens import authorization_for
from streamfm.storage.waits import seconds_to_wait

MOST_REDIRECTS = 10
#: How long redirects are not remembered, after one has turned out to serve a single request.
FORGET_SECONDS = 300
#: Signed redirects and security policies make headers far longer than aiohttp's 8 KiB.
_HEADER_BYTES = 64 << 10
_REDIRECTS = (301, 302, 303, 307, 308)
_CONTENT_RANGE = re.compile(r"bytes[ =](\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)
#: These characters are not escaped, because a signature may not survive a change in its URL.
_UNESCAPED = "".join(set(string.punctuation) - set('"<>'))
_TRUST_VARIABLES = "SSL_CERT_FILE", "SSL_CERT_DIR"
_FAULTS = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, ValueError)


@dataclass
class _WebResponse(Response):
    name: str
    reply: aiohttp.ClientResponse

    async def block(self, least: int) -> bytes:
        try:
            return await self.reply.content.readany()
        except _FAULTS as error:
            kind, cause = _explain(error)
        raise RequestError(f"{self.name}: {cause}", kind)

    def close(self) -> None:
        self.reply.close()


class Page(NamedTuple):
    """A whole response, of any status. The names of its headers are in lower case."""

    status: int
    headers: dict[str, str]
    body: bytes


@dataclass
class _Shortcut:
    """Where the last redirect led."""

    url: URL
    reused: bool = False  #: whether it has served a second request


class WebClient(Client):
    """The connections to one http or https URL, and to wherever it redirects."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        if (parsed := _parsed(url)) is None:
            raise StorageError(f"{self.name}: not a valid URL")
        self._url = parsed
        self._shortcut: _Shortcut | None = None
        self._no_shortcuts_until = 0.0  # by `time.monotonic`
        self._authorization = authorization_for(parsed, split_url(url)[1])
        self._proxies: dict[URL, str | None] = {}
        self._sessions: dict[asyncio.AbstractEventLoop, aiohttp.ClientSession] = {}
        self._closed = False

    async def get(self, span: tuple[int, int] | None, *, afresh: bool = False) -> Response:
        """See `Client.get`. It goes straight to where the last redirect led, while that works."""
        if afresh:  # the other reads keep their target, even if the URL now leads elsewhere
            return (await self._follow(self._url, span))[0]
        if shortcut := self._shortcut:
            try:
                response = (await self._follow(shortcut.url, span))[0]
            except RequestError as error:
                if error.wait or error.kind is Cause.NO_RANGES:
                    raise
                if not shortcut.reused and error.kind in (Cause.DENIED, Cause.MISSING, Cause.OTHER):
                    # The target was probably signed for one range, and later ones will be too.
                    self._no_shortcuts_until = time.monotonic() + FORGET_SECONDS
                self._shortcut = None
            else:
                shortcut.reused = True
                return response
        response, target = await self._follow(self._url, span)
        if target != self._url and time.monotonic() >= self._no_shortcuts_until:
            self._shortcut = _Shortcut(target)
        return response

    async def page(self) -> Page:
        """The answer to one plain GET, with no redirect followed. Safe to cancel."""
        async with await self._send(self._url, None) as reply:
            try:
                return Page(reply.status, _headers(reply), await reply.read())
            except _FAULTS as error:
                kind, cause = _explain(error)
        raise RequestError(f"{self.name}: {cause}", kind)

    async def _follow(self, url: URL, span: tuple[int, int] | None) -> tuple[Response, URL]:
        for _ in range(1 + MOST_REDIRECTS):
            reply = await self._send(url, span)
            try:
                if reply.status not in _REDIRECTS:
                    return self._response(reply, span), url
                url = self._redirected(url, reply.headers.get("Location"))
            except RequestError:
                reply.close()
                raise
            reply.close()
        raise RequestError(f"{self.name}: too many redirects")

    def _redirected(self, url: URL, location: str | None) -> URL:
        target = None
        with suppress(ValueError):
            target = _parsed(urljoin(str(url), location)) if location else None
        if target is None:
            raise RequestError(f"{self.name}: redirected to something that is no HTTP URL")
        if (url.scheme, target.scheme) == ("https", "http"):
            raise RequestError(f"{self.name}: redirected from https to plain http")
        return target

    async def _send(self, url: URL, span: tuple[int, int] | None) -> aiohttp.ClientResponse:
        headers = {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
        if (origin := url.origin()) == self._url.origin() and self._authorization:
            headers["Authorization"] = self._authorization
        if origin not in self._proxies:
            self._proxies[origin] = proxy_for(str(origin))
        session = await self._session()
        try:
            return await session.get(
                url,
                headers=headers,
                allow_redirects=False,
                proxy=self._proxies[origin],
                ssl=url.scheme == "http" or _trust(*map(os.environ.get, _TRUST_VARIABLES)),
            )
        except _FAULTS as error:
            kind, cause = _explain(error)
        where = "" if origin == self._url.origin() else f"redirected to {printable(str(origin))}: "
        through = " (through a proxy)" if self._proxies[origin] else ""
        raise RequestError(f"{self.name}: {where}{cause}{through}", kind)

    async def _session(self) -> aiohttp.ClientSession:
        """A session serves one loop, and a program may run each of its queries in a new one."""
        for ended in [loop for loop in self._sessions if loop.is_closed()]:
            await self._sessions.pop(ended).close()
        if self._closed:
            raise StorageError(f"{self.name}: is closed")
        if (loop := asyncio.get_running_loop()) not in self._sessions:
            self._sessions[loop] = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0),
                headers={"Accept-Encoding": "identity", "User-Agent": "streamfm"},
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(
                    connect=client.RESOLVE_SECONDS + client.CONNECT_SECONDS,
                    sock_connect=client.CONNECT_SECONDS,
                    sock_read=client.STALL_SECONDS,
                ),
                auto_decompress=False,
                read_bufsize=CONNECTION_BYTES,
                max_line_size=_HEADER_BYTES,
                max_field_size=_HEADER_BYTES,
            )
        return self._sessions[loop]

    def _response(self, reply: aiohttp.ClientResponse, span: tuple[int, int] | None) -> Response:
        if reply.status == 206 and span:
            match = _CONTENT_RANGE.fullmatch(reply.headers.get("Content-Range", ""))
            start, last, size = map(int, match.groups()) if match else (0, 0, 0)
            if not start <= span[0] <= last < size:
                raise RequestError(
                    f"{self.name}: the server's Content-Range lacks the file's size, or is not "
                    "the range that was asked for; pipe the file in"
                )
            end = last + 1
        elif reply.status != 200:
            kind, cause = explain_status(reply.status)
            wait = seconds_to_wait(_headers(reply)) if kind is Cause.BUSY else 0
            if kind is Cause.DENIED and not self._authorization:
                cause += "; a token goes in STREAMFM_TOKEN with STREAMFM_TOKEN_HOST, or in HF_TOKEN"
            raise RequestError(f"{self.name}: {cause}", kind, wait=wait)
        elif span:
            raise RequestError(f"{self.name}: the server stopped honouring Range", Cause.NO_RANGES)
        elif reply.content_length is None:
            raise RequestError(f"{self.name}: {NO_LENGTH}")
        else:
            start, end, size = 0, reply.content_length, reply.content_length
        tag = reply.headers.get("ETag") or reply.headers.get("Last-Modified")
        return _WebResponse(start, end, size, tag, self.name, reply)

    async def close(self) -> None:
        """See `Client.close`."""
        self._closed = True
        while self._sessions:
            with suppress(RuntimeError, ValueError):  # another loop's cannot be waited for
                await self._sessions.popitem()[1].close()


def _parsed(url: str) -> URL | None:
    """A valid HTTP URL without its user and password, escaped only where it must be."""
    if scheme_of(url) not in ("http", "https"):
        return None
    scheme, _, host, path, query = split_url(url)
    try:
        rest = quote(path + query, _UNESCAPED, errors="surrogateescape")
        return URL(f"{URL(scheme + host).origin()}{rest}", encoded=True)
    except ValueError:
        return None


def _headers(reply: aiohttp.ClientResponse) -> dict[str, str]:
    return {name.lower(): ", ".join(reply.headers.getall(name)) for name in reply.headers}


@cache
def _trust(*_: str | None) -> ssl.SSLContext:
    """Loading certificates is slow, so it is done once for each value of `_TRUST_VARIABLES`."""
    return ssl.create_default_context()


def _explain(error: Exception) -> tuple[Cause, str]:
    match error:
        case aiohttp.ClientConnectorCertificateError():
            reason = getattr(error.certificate_error, "verify_message", "").rstrip(".")
            advice = f"if its authority is private, or this machine knows none, {TRUST_ADVICE}"
            return Cause.OTHER, f"the server's certificate is not trusted ({reason}); {advice}"
        case aiohttp.ClientSSLError():
            return Cause.UNREACHABLE, "no TLS connection could be made; does it speak https?"
        case aiohttp.ClientConnectorDNSError():
            return Cause.UNREACHABLE, "host not found"
        case aiohttp.ClientConnectorError() if error.errno == errno.ECONNREFUSED:
            return Cause.UNREACHABLE, "connection refused"
        case aiohttp.ClientConnectorError() | aiohttp.ConnectionTimeoutError():
            return Cause.UNREACHABLE, "cannot connect"
        case aiohttp.ClientHttpProxyError():
            return explain_status(error.status)
        case TimeoutError():
            return Cause.BROKEN, "the server stopped responding"
        case aiohttp.ClientResponseError():
            return Cause.OTHER, "the server's answer is not valid HTTP; check the port"
        case ValueError():
            return Cause.OTHER, "the URL, or that of the proxy, is not valid"
    return Cause.BROKEN, "the connection was dropped"
