"""Turns obstore's errors into ours.

Its messages quote whole URLs, signatures included. So they are only searched for known causes:
none of their text is passed on, and none of its exceptions is chained to ours.
"""

from __future__ import annotations

import re
from collections.abc import Awaitable
from enum import Enum, auto
from http.client import responses
from typing import TypeVar

from obstore.exceptions import BaseError, NotSupportedError

from streamfm.errors import StorageError

T = TypeVar("T")


class Cause(Enum):
    """What a failed request means for the next step."""

    MISSING = auto()
    DENIED = auto()
    PAST_END = auto()
    NO_RANGES = auto()
    UNREACHABLE = auto()  # no connection was made
    BROKEN = auto()  # a connection dropped or stalled
    BUSY = auto()  # the server asks for another try
    OTHER = auto()


class RequestError(StorageError):
    """A request failed."""

    def __init__(self, message: str, kind: Cause = Cause.OTHER) -> None:
        super().__init__(message)
        self.kind = kind


_STATUS = re.compile(r"non-2xx status code: (\d{3})")
_STATUS_KINDS = {
    401: Cause.DENIED,
    403: Cause.DENIED,
    408: Cause.BUSY,
    416: Cause.PAST_END,
    429: Cause.BUSY,
}
#: A pattern to look for in obstore's message, and what it means. The first match counts.
_CAUSES = [
    (r"BareRedirect", Cause.OTHER, "redirected to nowhere; for S3, set AWS_REGION to the bucket's"),
    (r"TooManyRedirects", Cause.OTHER, "too many redirects"),
    (r"BadScheme", Cause.OTHER, "redirected from https to plain http"),
    (r"MissingContentLength", Cause.OTHER, "the server sends no Content-Length; pipe the file in"),
    (r"ConnectionRefused", Cause.UNREACHABLE, "connection refused"),
    (r"dns error", Cause.UNREACHABLE, "host not found"),
    (r"InvalidCertificate", Cause.OTHER, "the server's certificate is not trusted"),
    (r"\bConnect,", Cause.UNREACHABLE, "cannot connect"),
    (r"kind: Timeout", Cause.BROKEN, "the server stopped responding"),
    (r"HttpError \{", Cause.BROKEN, "the connection was dropped"),
]


async def translated(request: Awaitable[T], name: str) -> T:
    """Awaits a call of obstore, raising `RequestError` if it fails. Cancelling aborts the call."""
    try:
        return await request
    except (BaseError, OSError, ValueError) as error:
        kind, cause = _explain(error)
    raise RequestError(f"{name}: {cause}", kind)


def _explain(error: Exception) -> tuple[Cause, str]:
    if isinstance(error, FileNotFoundError):
        return Cause.MISSING, "not found (404)"
    if isinstance(error, NotSupportedError):
        return Cause.NO_RANGES, "the server stopped honouring Range"
    text = str(error)
    if match := _STATUS.search(text):
        status = int(match[1])
        kind = _STATUS_KINDS.get(status, Cause.BUSY if status >= 500 else Cause.OTHER)
        cause = f"the server answered {status} {responses.get(status, '')}".rstrip()
        return kind, cause + ("; check the credentials" if kind is Cause.DENIED else "")
    for pattern, kind, cause in _CAUSES:
        if re.search(pattern, text):
            return kind, cause
    return Cause.OTHER, f"the request or its answer is not valid ({type(error).__name__})"
