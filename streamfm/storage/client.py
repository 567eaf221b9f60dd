"""IndexFile requests for one URL: obstore's settings and the choice of credentials.

Reads are never retried here, since only the caller knows the byte from which to resume.
"""

from __future__ import annotations

import os
from base64 import b64encode
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import unquote_to_bytes

import obstore
from obstore.exceptions import BaseError
from obstore.store import HTTPStore, S3Store

from streamfm.errors import StorageError
from streamfm.storage.faults import Cause, RequestError, translated
from streamfm.storage.locations import display_name, has_valid_host, scheme_of, split_url

if TYPE_CHECKING:
    from obstore import GetOptions, GetResult
    from obstore.store import ClientConfig, RetryConfig

T = TypeVar("T")

RETRIES = 5
STALL_SECONDS = 10.0
PART_BYTES, MOST_PARTS, PARTS_AT_ONCE = 8 << 20, 10_000, 4

_CREDENTIAL_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_NO_KEYS = "no AWS credentials are set (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY)"


class Client:
    """The connections to one http, https or s3 URL."""

    def __init__(self, url: str, *, folder: bool = False) -> None:
        self.name = display_name(url)
        self.is_s3 = scheme_of(url) == "s3"
        if scheme_of(url) not in ("http", "https", "s3"):
            raise StorageError(f"{self.name}: only http://, https:// and s3:// URLs can be read")
        _, user, _, path, _ = split_url(url)
        if not has_valid_host(url):
            raise StorageError(f"{self.name}: not a valid URL; escape any / ? or # in a password")
        if self.is_s3 and (user is not None or not (folder or path.strip("/"))):
            raise StorageError(f"{self.name}: an S3 URL has the form s3://bucket/key")
        self._url = url
        self._key = path[1:] if self.is_s3 else ""
        configured = any(map(os.environ.get, _CREDENTIAL_VARIABLES))
        unsigned = _is_set("AWS_SKIP_SIGNATURE")
        self._signed = configured and not unsigned
        self._may_use_role = not (configured or unsigned or _is_set("AWS_EC2_METADATA_DISABLED"))
        # By whether they sign. A store's connections close with its last reference, so none is
        # kept in a local variable, where a traceback would hold on to it.
        self._stores: dict[bool, HTTPStore | S3Store] = {}
        self._prepare(signed=self._signed)

    def _prepare(self, *, signed: bool) -> None:
        self._stores[signed] = self._connect(_reading(), {"max_retries": 0}, signed=signed)

    def _connect(
        self, options: ClientConfig, retries: RetryConfig, *, signed: bool
    ) -> HTTPStore | S3Store:
        scheme, user, host, path, query = split_url(self._url)
        target = _endpoint() if self.is_s3 else scheme
        options["allow_http"] = target.lower().startswith("http://")
        if user is not None:  # obstore ignores a user and password in the URL
            token = b64encode(unquote_to_bytes(user if ":" in user else user + ":")).decode()
            options["default_headers"] = {"Authorization": f"Basic {token}"}
        try:
            if self.is_s3:
                return S3Store(
                    host, skip_signature=not signed, client_options=options, retry_config=retries
                )
            url = scheme + host + path + query
            return HTTPStore(url, client_options=options, retry_config=retries)
        except (BaseError, ValueError):
            cause = (
                "the AWS_ variables are incomplete or wrong" if self.is_s3 else "not a valid URL"
            )
        raise StorageError(f"{self.name}: {cause}")

    async def get(self, span: tuple[int, int] | None) -> GetResult:
        """The response to a GET of a range, or of everything. Cancelling drops the connection."""
        options: GetOptions = {"range": span} if span else {}
        return await self._read(
            lambda signed: obstore.get_async(self._stores[signed], self._key, options=options)
        )

    async def listing(self) -> list[tuple[str, int]]:
        """The key and size of every object in this folder of a bucket. Safe to cancel."""
        prefix = self._key.strip("/") or None
        found = await self._read(lambda signed: self._stores[signed].list(prefix).collect_async())
        return [(entry["path"], entry["size"]) for entry in found]

    async def _read(self, request: Callable[[bool], Awaitable[T]]) -> T:
        async def send(*, signed: bool) -> T:
            async def call() -> T:
                return await request(signed)

            return await translated(call(), self.name)

        try:
            return await send(signed=self._signed)
        except RequestError as error:
            if error.kind is not Cause.DENIED or self._signed or not self.is_s3:
                raise
        # Only a bucket that is not public is worth the wait for the instance's role.
        if self._may_use_role:
            self._prepare(signed=True)
            try:
                response = await send(signed=True)
            except RequestError as error:
                if error.kind in (Cause.MISSING, Cause.PAST_END, Cause.BUSY, Cause.DENIED):
                    raise
            else:
                self._signed = True
                return response
        raise RequestError(f"{self.name}: access denied (403), and {_NO_KEYS}", Cause.DENIED)

    async def put(self, local: Path, size: int) -> None:
        """Uploads a file, retrying each part. Cancelling leaves the old object or the new one."""
        signed = self._signed or self._may_use_role
        self._stores[signed] = self._connect(
            {"timeout": "10min"}, {"max_retries": RETRIES}, signed=signed
        )

        async def request() -> None:
            part = max(PART_BYTES, -(-size // MOST_PARTS))
            await obstore.put_async(
                self._stores[signed],
                self._key,
                local,
                chunk_size=part,
                max_concurrency=PARTS_AT_ONCE,
            )

        try:
            await translated(request(), self.name)
        except RequestError as error:
            if self._signed or error.kind in (Cause.MISSING, Cause.BUSY):
                raise
            raise RequestError(f"{error}; {_NO_KEYS}", error.kind) from None

    async def delete(self) -> None:
        """Removes the object, if it is there. Safe to cancel."""
        signed = self._signed or self._may_use_role
        self._prepare(signed=signed)

        async def request() -> None:
            await self._stores[signed].delete_async(self._key)

        await translated(request(), self.name)

    def close(self) -> None:
        """Closes the idle connections, and each of the others as its response is dropped."""
        self._stores.clear()


def _reading() -> ClientConfig:
    # `timeout` covers a whole response, which may be a pass over a terabyte.
    stall = f"{round(STALL_SECONDS * 1000)}ms"
    return {"timeout": "30days", "read_timeout": stall, "connect_timeout": "3s"}


def _endpoint() -> str:
    return next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "")


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "on", "yes", "y")
