"""Reading, listing, writing and deleting objects, in the same way for every cloud."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import obstore

from streamfm.errors import StorageError, printable
from streamfm.storage import client
from streamfm.storage.buckets.aws import AWS, SET_REGION
from streamfm.storage.buckets.azure import AZURE
from streamfm.storage.buckets.cloud import (
    Action,
    Cloud,
    ObjectStore,
    hiding_empty_variables,
    is_true,
)
from streamfm.storage.buckets.google import GOOGLE
from streamfm.storage.buckets.refusals import FAULTS, ODD_KEY, known_cause, translated
from streamfm.storage.client import RETRIES, Client, Response, pause_or_give_up
from streamfm.storage.faults import Cause, RequestError
from streamfm.storage.locations import scheme_of, split_url
from streamfm.storage.proxies import proxy_for

if TYPE_CHECKING:
    from obstore import BytesStream, GetOptions, GetResult, PutMode, UpdateVersion
    from obstore.store import ClientConfig

T = TypeVar("T")

CLOUDS = {"s3": AWS, "gs": GOOGLE, "az": AZURE}
PART_BYTES, MOST_PARTS, PARTS_AT_ONCE = 8 << 20, 10_000, 4

#: obstore refuses such keys, or drops a slash from them and so reaches another object.
_ODD_KEY = re.compile(r"(^|/)\.{0,2}(/|$)|[\x00-\x1f\x7f]")
_log = logging.getLogger("streamfm.storage")


@dataclass
class _ObjectResponse(Response):
    name: str
    cloud: Cloud
    result: GetResult | None
    stream: BytesStream | None = None

    async def block(self, least: int) -> memoryview:
        if self.stream is None:
            assert self.result is not None
            self.stream = self.result.stream(least)
        try:
            return memoryview(await anext(self.stream, b""))
        except FAULTS as error:
            fault = translated(error, self.name, self.cloud, "read")
        raise fault

    def close(self) -> None:
        self.result = self.stream = None  # the connection goes with their last reference


class BucketClient(Client):
    """The connections to one object or, with `folder`, to a prefix or a whole bucket."""

    def __init__(self, url: str, *, folder: bool = False) -> None:
        super().__init__(url)
        scheme, (_, user, self._bucket, path, _) = str(scheme_of(url)), split_url(url)
        named = user is None and re.fullmatch(r"[\w.:$-]+", self._bucket, re.ASCII)
        if not (named and (folder or path.strip("/"))):
            raise StorageError(f"{self.name}: such a URL has the form {scheme}://bucket/key")
        self._root = f"{scheme}://{self._bucket}"
        self._key = (path.removesuffix("/") if folder else path)[1:]
        if path not in ("", "/") and _ODD_KEY.search(self._key):
            raise StorageError(f"{printable(self.name)}: {ODD_KEY}")
        self._cloud = CLOUDS[scheme]
        self._account = self._cloud.account()
        self._signed = self._account.signed
        proxy_for(self._account.endpoint)  # obstore heeds the variables, but checks none
        # A store's connections close with its last reference, so none is kept in a local
        # variable, where a traceback would hold on to it.
        self._readers = {self._signed: self._connect(signed=self._signed)}

    def _connect(
        self, *, signed: bool, writing: bool = False, retries: int = 0, **overrides: Any
    ) -> ObjectStore:
        stall = timedelta(seconds=client.STALL_SECONDS)
        options: ClientConfig = {
            "allow_http": self._account.endpoint.lower().startswith("http://"),
            "timeout": "10min" if writing else "30days",
            # This includes resolving the name. If it outlasted a stall, it would be retried as one.
            "connect_timeout": 0.9 * stall,
        }
        if not writing:
            options["read_timeout"] = stall
        try:
            with hiding_empty_variables(self._cloud.prefix):
                return self._cloud.store(
                    self._bucket,
                    skip_signature=not signed,
                    client_options=options,
                    retry_config={"max_retries": retries},
                    **{**self._account.options, **overrides},
                )
        except FAULTS as error:
            known = known_cause(str(error))
        unknown = f"the {self._cloud.prefix} variables, or the credentials they name, are not valid"
        raise StorageError(f"{self.name}: {known[1] if known else unknown}")

    async def get(self, span: tuple[int, int] | None, *, afresh: bool = False) -> Response:
        """See `Client.get`."""
        options: GetOptions = {"range": span} if span else {}
        result = await self._read(
            lambda signed: self._readers[signed].get_async(self._key, options=options)
        )
        tag, size = result.meta["e_tag"] or result.meta["last_modified"], result.meta["size"]
        return _ObjectResponse(*result.range, size, tag, self.name, self._cloud, result)

    async def listing(self) -> list[tuple[str, int]]:
        """See `list_objects`."""
        try:
            entries = await self._usual_listing()
        except RequestError as error:
            if error.kind is not Cause.ODD_KEY or self._cloud is not AWS:
                raise
            entries = await self._exact_listing()
        for key, size in entries:
            if _ODD_KEY.search(key) and (size or not key.endswith("/")):  # else it marks a folder
                _log.warning("%s: skipped, because %s", printable(f"{self._root}/{key}"), ODD_KEY)
        return sorted(
            {(f"{self._root}/{k}", size) for k, size in entries if not _ODD_KEY.search(k)}
        )

    async def _usual_listing(self) -> list[tuple[str, int]]:
        """The key and size of each object, as obstore lists them.

        obstore drops a slash from either end of a key. Where that may have happened, the key is
        looked up, and the slash is put back if no such object exists.
        """
        found = await _retried(
            lambda: self._read(
                lambda signed: self._readers[signed].list(self._key or None).collect_async(), "list"
            )
        )
        entries, times = [], Counter(entry["path"] for entry in found)
        may_lead = not self._key  # keys that start with a slash come before letters and digits
        for key, size in ((entry["path"], entry["size"]) for entry in found):
            leads = may_lead and key > "/"
            doubtful = not size or times[key] > 1 or leads
            if not key or (doubtful and await self._size_of(key) != size):
                key = f"/{key}" if leads and size else f"{key}/"
            elif leads:
                may_lead = False
            entries.append((key, size))
        return entries

    async def _size_of(self, key: str) -> int | None:
        try:
            found = await _retried(lambda: self._read(lambda s: self._readers[s].head_async(key)))
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise
            return None
        return found["size"]

    async def _exact_listing(self) -> list[tuple[str, int]]:
        """Asks S3 for the listing directly, since obstore drops a page that has one odd key."""
        from streamfm.storage.buckets.s3_requests import page_of_keys  # imports aiohttp

        async def sign(url: str) -> str:
            # obstore signs only an object's URL. The # makes the object's key a mere fragment.
            signer: Any = partial(self._connect, signed=True, aws_endpoint_url_s3=f"{url}#")
            presign = partial(obstore.sign_async, method="GET", expires_in=timedelta(minutes=5))
            return await self._send(lambda: presign(signer(), paths="_")) if self._signed else url

        entries, token, prefix = [], "", self._key and f"{self._key}/"
        while True:
            page, token = await _retried(partial(page_of_keys, self._s3_url, prefix, token, sign))
            entries += page
            if not token:
                return entries

    @property
    def _s3_url(self) -> str:
        """The HTTP URL of this bucket, if it is one of S3."""
        hosted = is_true("AWS_VIRTUAL_HOSTED_STYLE_REQUEST")
        if hosted and "aws_endpoint_url_s3" in self._account.options:
            return self._account.endpoint
        return f"{self._account.endpoint}/{self._bucket}"

    async def put(self, local: Path, size: int) -> None:
        """Uploads a file. Cancelling leaves the old object or the new one."""
        part = max(PART_BYTES, -(-size // MOST_PARTS))
        await self._write(
            lambda store: store.put_async(
                self._key, local, chunk_size=part, max_concurrency=PARTS_AT_ONCE
            ),
            retries=RETRIES if size > part else 0,  # only obstore can send one part again
        )

    async def swap(self, old: bytes | None, new: bytes) -> bool:
        """See `swap_object`."""
        held, version = await self._content()
        if held != old:
            return False
        mode: PutMode = "create" if old is None else version or "overwrite"
        try:
            await self._write(lambda store: store.put_async(self._key, new, mode=mode))
        except RequestError as error:
            if error.kind is Cause.CONFLICT:  # perhaps with our own try, whose answer was lost
                return (await self._content())[0] == new
            if error.code != "NotImplemented":
                raise
            await self._write(lambda store: store.put_async(self._key, new))
        return True

    async def delete(self) -> None:
        """Removes the object, if it is there. Safe to cancel."""
        try:
            await self._write(lambda store: store.delete_async(self._key), "delete")
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise

    async def close(self) -> None:
        """Closes the idle connections, and each of the others as its response is closed."""
        self._readers.clear()

    async def _content(self) -> tuple[bytes | None, UpdateVersion | None]:
        """The whole object and its version, for a conditional write. Both are None if absent."""

        async def fetch(signed: bool) -> tuple[bytes, UpdateVersion | None]:
            result = await self._readers[signed].get_async(self._key)
            # S3 and Azure compare the ETag, and Google the version.
            version: Any = {k: v for k, v in result.meta.items() if v and k in ("e_tag", "version")}
            return bytes(await result.bytes_async()), version if "e_tag" in version else None

        try:
            return await _retried(lambda: self._read(fetch))
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise
        return None, None

    async def _send(self, request: Callable[[], Awaitable[T]], action: Action = "read") -> T:
        try:
            return await request()
        except FAULTS as error:
            fault = translated(error, self.name, self._cloud, action)
        if str(fault).endswith(SET_REGION):
            from streamfm.storage.buckets.s3_requests import region_of  # imports aiohttp

            if region := await region_of(self._s3_url):
                fault = RequestError(f"{fault}, {region}", code=fault.code)
        raise fault

    async def _read(self, request: Callable[[bool], Awaitable[T]], action: Action = "read") -> T:
        """Sends `request(signed)`, and returns its result.

        If no credentials are set, it is sent unsigned. If that is denied, it is sent again with the
        machine's own identity, where the cloud's settings allow that.
        """
        signed = self._signed
        try:
            return await self._send(lambda: request(signed), action)
        except RequestError as error:
            if error.kind is not Cause.DENIED or signed:
                raise
        # Only a bucket that is not public is worth the wait for the machine's own identity.
        if self._account.may_use_role:
            self._readers[True] = self._connect(signed=True)
            try:
                result = await self._send(lambda: request(True), action)
            except RequestError as second:
                answered = Cause.MISSING, Cause.PAST_END, Cause.BUSY, Cause.DENIED, Cause.ODD_KEY
                if second.code or second.kind in answered:
                    self._signed = self._signed or second.kind is Cause.ODD_KEY
                    raise
            else:
                self._signed = True
                return result
        message = f"{self.name}: access denied, and {self._cloud.no_credentials}"
        raise RequestError(message, Cause.DENIED)

    async def _write(
        self,
        request: Callable[[ObjectStore], Awaitable[object]],
        action: Action = "write",
        retries: int = 0,
    ) -> None:
        def start() -> Awaitable[object]:
            signed = self._signed or self._account.may_use_role
            return request(self._connect(signed=signed, writing=True, retries=retries))

        try:
            await _retried(lambda: self._send(start, action), Cause.UNREACHABLE)
        except RequestError as error:
            if self._signed or error.kind in (Cause.MISSING, Cause.BUSY, Cause.CONFLICT):
                raise
            message = f"{error}; {self._cloud.no_credentials}"
            raise RequestError(message, error.kind, code=error.code) from None


async def _retried(request: Callable[[], Awaitable[T]], *also: Cause) -> T:
    failures = count(1)
    while True:
        try:
            return await request()
        except RequestError as error:
            if error.kind not in (Cause.BUSY, Cause.BROKEN, *also):
                raise
            await pause_or_give_up(error, next(failures))
