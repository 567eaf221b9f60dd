"""Who may ask: the checks of a request's headers. No I/O.

A page of another site cannot use the server. It cannot send JSON without the server's consent,
which is never given. If it points its own name at the server's address, the `Host` gives it away.
"""

from __future__ import annotations

import hmac
import socket
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from streamfm.storage.locations import is_loopback


class Refusal(Exception):
    """Ends a request with this status and message, and any further headers."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers or {}


class Guards:
    """The checks of a server on `address`. It answers to `names`, `localhost` and any address."""

    def __init__(self, address: str, names: Iterable[str], token: str | None) -> None:
        self.is_open = not is_loopback(address)  #: whether other machines may reach it
        machine = [socket.gethostname()] if self.is_open else []
        self._given = {_name(name) for name in names} - {""}
        self._names = self._given | {"localhost", *map(_name, machine)}
        self._token = None if token is None else token.encode()

    def check_site(self, headers: Mapping[str, str]) -> None:
        """Refuses a request that is meant for another host, or comes from another site's page."""
        host, origin = headers.get("Host", ""), headers.get("Origin")
        # Other machines know a server by names that it cannot guess. Its token then guards it.
        any_name = self.is_open and self._token is not None
        if not (any_name or _name(host) in self._names or _is_address(host)):
            raise Refusal(
                403, "the server does not answer to this Host; start it with --allow-host NAME"
            )
        site = host if origin is None else origin.partition("://")[2]
        if site != host and (_name(site) not in self._given or is_loopback(_name(site))):
            raise Refusal(403, "a page of another site may not use this server")

    def check_token(self, headers: Mapping[str, str]) -> None:
        """Refuses a request without the token, if there is one."""
        if self._token is None:
            return
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        is_right = hmac.compare_digest(given.strip().encode(errors="replace"), self._token)
        if not (is_right and scheme.lower() == "bearer"):
            raise Refusal(
                401,
                "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`",
                {"WWW-Authenticate": "Bearer"},
            )


def check_json(headers: Mapping[str, str]) -> None:
    """Refuses a body that is not declared as plain JSON.

    A form on any site can send the other content types without the server's consent.
    """
    if headers.get("Content-Type", "").partition(";")[0].strip().lower() != "application/json":
        raise Refusal(
            415, "send the header `Content-Type: application/json`, as `curl --json` does"
        )
    if headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Refusal(415, "send the body without a Content-Encoding")


@lru_cache(64)
def _name(host: str) -> str:
    """A host without its port, in lower case."""
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


@lru_cache(64)
def _is_address(host: str) -> bool:
    try:
        ip_address(_name(host))
    except ValueError:
        return False
    return True
