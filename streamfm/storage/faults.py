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


class Kind(Enum):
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

    def __init__(self, message: str, kind: Kind = Kind.OTHER) -> None:
        super().__init__(message)
        self.kind = kind


_STATUS = re.compile(r"non-2xx status code: (\d{3})")
_STATUS_KINDS = {
    401: Kind.DENIED,
    403: Kind.DENIED,
    408: Kind.BUSY,
    416: Kind.PAST_END,
    429: Kind.BUSY,
}
#: A pattern to look for in obstore's message, and what it means. The first match counts.
_CAUSES = [
    (r"BareRedirect", Kind.OTHER, "redirected to nowhere; for S3, set AWS_REGION to the bucket's"),
    (r"TooManyRedirects", Kind.OTHER, "too many redirects"),
    (r"BadScheme", Kind.OTHER, "redirected from https to plain http"),
    (r"MissingContentLength", Kind.OTHER, "the server sends no Content-Length; pipe the file in"),
    (r"ConnectionRefused", Kind.UNREACHABLE, "connection refused"),
    (r"dns error", Kind.UNREACHABLE, "host not found"),
    (r"InvalidCertificate", Kind.OTHER, "the server's certificate is not trusted"),
    (r"\bConnect,", Kind.UNREACHABLE, "cannot connect"),
    (r"kind: Timeout", Kind.BROKEN, "the server stopped responding"),
    (r"HttpError \{", Kind.BROKEN, "the connection was dropped"),
]


async def translated(request: Awaitable[T], name: str) -> T:
    """Awaits a call of obstore, raising `RequestError` if it fails. Cancelling aborts the call."""
    try:
        return await request
    except (BaseError, OSError, ValueError) as error:
        kind, cause = _explain(error)
    raise RequestError(f"{name}: {cause}", kind)


def _explain(error: Exception) -> tuple[Kind, str]:
    if isinstance(error, FileNotFoundError):
        return Kind.MISSING, "not found (404)"
    if isinstance(error, NotSupportedError):
        return Kind.NO_RANGES, "the server stopped honouring Range"
    text = str(error)
    if match := _STATUS.search(text):
        status = int(match[1])
        kind = _STATUS_KINDS.get(status, Kind.BUSY if status >= 500 else Kind.OTHER)
        cause = f"the server answered {status} {responses.get(status, '')}".rstrip()
        return kind, cause + ("; check the credentials" if kind is Kind.DENIED else "")
    for pattern, kind, cause in _CAUSES:
        if re.search(pattern, text):
            return kind, cause
    return Kind.OTHER, f"the request or its answer is not valid ({type(error).__name__})"
