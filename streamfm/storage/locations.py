"""Paths and URLs as text: telling them apart, naming them safely, and moving among folders."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncIterable
from ipaddress import ip_address
from typing import TypeAlias
from urllib.parse import quote

from streamfm.storage.forward import AsyncReader
from streamfm.storage.source import Source

Location: TypeAlias = str | os.PathLike[str] | AsyncReader | AsyncIterable[bytes] | Source

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_WEB_URL = re.compile(r"([^:]+://)(?:([^/?#]*)@)?([^/?#]*)([^?#]*)(\?[^#]*)?.*", re.DOTALL)
_HOST = re.compile(r"(\[[^]]*\]|[^:]*)(:\d*)?")


def scheme_of(location: object) -> str | None:
    """The scheme of a URL in lower case, or None for anything else."""
    match = _SCHEME.match(location) if isinstance(location, str) else None
    return match[1].lower() if match else None


def is_url(location: object) -> bool:
    """Whether this is a string of the form `scheme://...`."""
    return scheme_of(location) is not None


def is_bucket(location: object) -> bool:
    """Whether this is an s3://, gs:// or az:// URL. Only such URLs can be listed and written."""
    return scheme_of(location) in ("s3", "gs", "az")


def is_loopback(host: str) -> bool:
    """Whether this name or address is the machine itself."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def split_url(url: str) -> tuple[str, str | None, str, str, str]:
    """The `scheme://`, the `user:password` if any, the host, the path and the `?query`."""
    match = _WEB_URL.fullmatch(url)
    assert match is not None
    scheme, user, host, path, query = match.groups()
    if is_bucket(url):  # a key is not escaped, and may hold ? and #
        return scheme, user, host, url[match.end(3) :], ""
    return scheme, user, host, path, query or ""


def has_valid_host(url: str) -> bool:
    """Whether the URL has a host, with nothing but a port after it."""
    host = split_url(url)[2]
    return bool(host and _HOST.fullmatch(host))


def display_name(location: Location) -> str:
    """A name that is safe to print: a URL loses its user, password and query."""
    if isinstance(location, Source):
        return location.name
    if not isinstance(location, str | os.PathLike):
        return "the stream"
    if location == "-":
        return "standard input"
    text = os.fsdecode(location)
    if not is_url(location):
        return text
    scheme, _, host, path, _ = split_url(text)
    if not has_valid_host(text):  # perhaps a password with an unescaped / in it
        return scheme + text.rpartition("@")[2].partition("?")[0].removeprefix(scheme)
    return scheme + host + path


def child(location: str, name: str) -> str:
    """The entry `name` of a folder. A URL keeps its credentials and query."""
    if not is_url(location):
        return os.path.join(location, name)
    escaped = name if is_bucket(location) else quote(name)
    return _with_path(location, f"{split_url(location)[3].rstrip('/')}/{escaped}")


def parent(location: str) -> str:
    """The folder that holds a file or folder. A URL keeps its credentials and query."""
    if not is_url(location):
        return os.path.dirname(location.rstrip(os.sep) or location) or os.curdir
    return _with_path(location, split_url(location)[3].rstrip("/").rpartition("/")[0])


def _with_path(url: str, path: str) -> str:
    scheme, user, host, _, query = split_url(url)
    return f"{scheme}{'' if user is None else user + '@'}{host}{path}{query}"


def absolute(location: str) -> str:
    """The location in a form that does not depend on the current folder."""
    return (
        location
        if is_url(location) or os.path.isabs(location)
        else os.path.join(os.getcwd(), location)
    )
