"""What differs from one cloud to another, and the checks of their environment variables.

obstore reads the variables itself, but they are checked first. It panics on a value that cannot be
part of a request, and given half of some credentials it silently asks the metadata service.
"""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from obstore.store import AzureStore, GCSStore, S3Store

from streamfm.errors import UsageError
from streamfm.storage.faults import Cause

ObjectStore = S3Store | GCSStore | AzureStore
Action = Literal["read", "list", "write", "delete"]

_ENDPOINT = re.compile(
    r"https?://(\[[0-9a-f:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?(/[\w.~%/-]*)?",
    re.IGNORECASE | re.ASCII,
)
_changing_environment = threading.Lock()


class Account(NamedTuple):
    """Where requests go and how they are signed, as the environment says."""

    endpoint: str
    signed: bool  #: whether there are credentials to sign with from the start
    may_use_role: bool  #: whether the machine's own identity may be asked for instead
    options: Mapping[str, Any]  #: what obstore's store must be told besides the environment


@dataclass(frozen=True)
class Cloud:
    """One kind of object storage."""

    name: str
    prefix: str  #: of its environment variables
    store: Callable[..., ObjectStore]
    #: Reads the environment. It raises `UsageError`, which never quotes a value.
    account: Callable[[], Account]
    no_credentials: str  #: says that there are none, and which variables would give some
    permissions: Mapping[Action, str]
    #: What its error codes mean where their status does not tell, and the way out.
    codes: Mapping[str, tuple[Cause, str]] = field(default_factory=dict)


def is_true(variable: str) -> bool:
    """Whether a variable is set to one of the values that obstore takes for true."""
    return os.environ.get(variable, "").lower() in ("1", "true", "on", "yes", "y")


def check_headers(variables: Iterable[str]) -> None:
    """Refuses a value that could not be sent in a header."""
    for name in variables:
        if not re.fullmatch(r"[!-~]*", os.environ.get(name, "")):
            raise UsageError(f"{name} holds a space, a line end or another stray character")


def checked_endpoint(url: str, origin: str) -> str:
    """The URL without a final slash. `origin` says in a refusal where the URL came from."""
    match = _ENDPOINT.fullmatch(url)
    if not match or int(match["port"] or 0) > 65535:
        raise UsageError(
            f"{origin} is not a URL like https://HOST or http://HOST:PORT; correct it, or unset it "
            "to use the cloud's own"
        )
    return url.rstrip("/")


def endpoint_in(*variables: str) -> str:
    """The endpoint in the first of these variables that is set, or "" if none is.

    An empty one is refused, so that a mistake in a script cannot send data to the public cloud.
    """
    given = [name for name in variables if name in os.environ]
    return checked_endpoint(os.environ[given[0]], given[0]) if given else ""


def chosen_way(ways: Sequence[Sequence[str]]) -> str | None:
    """Finds the first way of giving credentials whose variables are all set.

    Returns its first variable, or None. Raises `UsageError` if no way is complete but the first
    variable of some way is set.
    """
    begun = [way for way in ways if os.environ.get(way[0])]
    for way in begun:
        if all(map(os.environ.get, way)):
            return way[0]
    if begun:
        missing = next(name for name in begun[0] if not os.environ.get(name))
        raise UsageError(f"{begun[0][0]} is set, but {missing} is not; set both, or neither")
    return None


@contextmanager
def hiding_empty_variables(prefix: str) -> Iterator[None]:
    """Keeps obstore from taking an empty variable for a key. `os.environ` is not changed."""
    with _changing_environment:
        empty = [name for name in os.environ if name.startswith(prefix) and not os.environ[name]]
        for name in empty:
            os.unsetenv(name)
        try:
            yield
        finally:
            for name in empty:
                os.putenv(name, "")
