"""`serve`: its token and what it says at the start. As in `consume`, the slow imports wait."""

from __future__ import annotations

import re
import resource
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from streamfm.cli import options
from streamfm.cli.consume import batching, stopping_on_sigterm
from streamfm.cli.runner import Invocation, importing
from streamfm.errors import InputError, printable

if TYPE_CHECKING:
    from streamfm.engine.info import Info

_LONGEST_TOKEN = 4096
_DESCRIPTORS = 1 << 16


async def serve(
    invocation: Invocation,
    target: options.Target,
    host: str,
    port: int,
    token_file: str | None,
    allow_host: tuple[str, ...],
    max_wait: float,
    request_seconds: float,
) -> None:
    """Runs until SIGTERM comes. Cancelling abandons the requests in hand."""
    stopping, console = stopping_on_sigterm(), invocation.console
    token = None if token_file is None else _read_token(token_file)
    with importing():
        from streamfm.consumer.web.guards import Guards
        from streamfm.consumer.web.server import Server, listen

    _allow_many_connections()
    with listen(host, port) as listener:  # before the index, which may take long to open
        guards = Guards(listener.getsockname()[0], [host, *allow_host], token)
        if guards.is_open and token is None:
            console.warn(
                f"anyone who can reach {printable(host)} can search this index and read all its "
                "text; give --token-file, or leave --host out"
            )
        async with batching(invocation, target, max_wait, request_seconds, token_file) as batcher:
            server = Server(batcher, guards, _facts, stopping)
            console.close()  # a line of progress would never end
            shown = f"[{host}]" if ":" in host else host
            console.notice(f"serving on http://{shown}:{listener.getsockname()[1]}/")
            await server.serve(listener)


def _facts(info: Info) -> dict[str, Any]:
    """What `info --json` prints, and always the fields."""
    from streamfm.cli.reports import facts_of

    return {**facts_of(info), "fields": info.fields}


def _read_token(path: str) -> str:
    with open(path, "rb") as file:
        token = file.read(2 * _LONGEST_TOKEN).decode("utf-8-sig", "replace").strip()
    if not re.fullmatch(f"[ -~]{{1,{_LONGEST_TOKEN}}}", token):
        raise InputError(
            f"{printable(path)}: a token is one line of 1 to {_LONGEST_TOKEN:,} printable ASCII "
            "characters; `openssl rand -hex 24` makes one"
        )
    return token


def _allow_many_connections() -> None:
    """Each takes a descriptor, and the usual limit of 1,024 is one that a process may raise."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
