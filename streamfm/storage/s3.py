"""Requests for an s3:// URL, through obstore, and what S3's refusals mean.

obstore gives nothing but a message, so that is searched for the status and for S3's own code.
"""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from obstore.exceptions import AlreadyExistsError, BaseError, NotSupportedError, PreconditionError
from obstore.store import S3Store

from streamfm.errors import StorageError
from streamfm.storage import client
from streamfm.storage.aws import account
from streamfm.storage.client import RETRIES, Client, Response, pause_or_give_up
from streamfm.storage.faults import NO_LENGTH, TRUST_ADVICE, Cause, RequestError, explain_status
from streamfm.storage.locations import split_url

if TYPE_CHECKING:
    from obstore import BytesStream, GetOptions, GetResult, PutMode
    from obstore.store import ClientConfig

T = TypeVar("T")

PART_BYTES, MOST_PARTS, PARTS_AT_ONCE = 8 << 20, 10_000, 4

_NO_KEYS = "no AWS credentials are set (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY)"
_TO_READ = (
    "s3:GetObject; without s3:ListBucket on the bucket, a key that does not exist is refused in "
    "the same way"
)
_REGION = "set AWS_REGION to the bucket's region"
_RENEW = "renew the credentials, AWS_SESSION_TOKEN included"
#: What S3's own codes mean, where their status does not tell, and the way out.
_CODES = {
    "AuthorizationHeaderMalformed": (Cause.OTHER, _REGION),
    "IllegalLocationConstraintException": (Cause.OTHER, _REGION),
    "InvalidRegion": (Cause.OTHER, _REGION),
    "ExpiredToken": (Cause.OTHER, _RENEW),
    "InvalidToken": (Cause.OTHER, _RENEW),
    "TokenRefreshRequired": (Cause.OTHER, _RENEW),
    "InvalidAccessKeyId": (Cause.OTHER, "check AWS_ACCESS_KEY_ID, and the endpoint"),
    "SignatureDoesNotMatch": (Cause.OTHER, "check AWS_SECRET_ACCESS_KEY"),
    "RequestTimeTooSkewed": (Cause.OTHER, "this machine's clock is wrong; set it"),
    "InvalidObjectState": (Cause.OTHER, "the object is archived; restore it first"),
    "NoSuchBucket": (Cause.OTHER, "create the bucket, or check its name and the endpoint"),
    "NotImplemented": (Cause.OTHER, "this store lacks a feature of S3"),
    "RequestTimeout": (Cause.BUSY, "the upload stalled"),
    "IncompleteBody": (Cause.BUSY, "the upload was cut short"),
    "InternalError": (Cause.BUSY, "the store has a fault"),
    "SlowDown": (Cause.BUSY, "the store gets too many requests"),
}
#: A pattern to look for in a message with no status, and what it means. The first match counts.
_CAUSES = [
    (r"BareRedirect", Cause.OTHER, f"S3 answered PermanentRedirect; {_REGION}"),
    (r"TooManyRedirects", Cause.OTHER, "too many redirects"),
    (r"BadScheme", Cause.OTHER, "redirected from https to plain http"),
    (r"MissingContentLength", Cause.OTHER, NO_LENGTH),
    (r"UnexpectedRange", Cause.OTHER, "the store sent another range than was asked for"),
    (
        r"Invalid(Content(Disposition|Encoding|Language|Type)|CacheControl|Metadata)",
        Cause.OTHER,
        "obstore cannot read an object whose Content-Disposition or other metadata is not "
        "ASCII; remove that from the object, or give a presigned https:// URL",
    ),
    (
        r"No CA certificates",
        Cause.OTHER,
        "this machine has no CA certificates, which obstore needs even for http://; install "
        f"them, or {TRUST_ADVICE}",
    ),
    (r"ConnectionRefused", Cause.UNREACHABLE, "connection refused"),
    (r"dns error", Cause.UNREACHABLE, "host not found"),
    (
        r"InvalidCertificate",
        Cause.OTHER,
        f"the server's certificate is not trusted; if its authority is private, {TRUST_ADVICE}",
    ),
    (r"\bConnect,", Cause.UNREACHABLE, "cannot connect"),
    (r"kind: Timeout", Cause.BROKEN, "the server stopped responding"),
    (r"HttpError \{", Cause.BROKEN, "the connection was dropped"),
    (r"Failed to read token file", Cause.OTHER, "the role's token file cannot be read"),
]
_FAULTS = (BaseError, OSError, ValueError)


@dataclass
class _ObjectResponse(Response):
    name: str
    result: GetResult | None
    stream: BytesStream | None = None

    async def block(self, least: int) -> memoryview:
        if self.stream is None:
            assert self.result is not None
            self.stream = self.result.stream(least)
        try:
            return memoryview(await anext(self.stream, b""))
        except _FAULTS as error:
            fault = _translated(error, self.name, _TO_READ)
        raise fault

    def close(self) -> None:
        self.result = self.stream = None  # the connection goes with their last reference


class S3Client(Client):
    """The connections to one object or, with `folder`, to a prefix that may be empty."""

    def __init__(self, url: str, *, folder: bool = False) -> None:
        super().__init__(url)
        _, user, self._bucket, path, _ = split_url(url)
        named = user is None and re.fullmatch(r"[\w.:-]+", self._bucket, re.ASCII)
        if not (named and (folder or path.strip("/"))):
            raise StorageError(f"{self.name}: an S3 URL has the form s3://bucket/key")
        self._key = path[1:]
        self._plain_http, self._signed, self._may_use_role = account()
        # A store's connections close with its last reference, so none is kept in a local
        # variable, where a traceback would hold on to it.
        self._readers = {self._signed: self._connect(signed=self._signed)}

    def _connect(self, *, signed: bool, writing: bool = False, retries: int = 0) -> S3Store:
        options: ClientConfig = {"allow_http": self._plain_http, "timeout": "10min"}
        if not writing:
            options["timeout"] = "30days"
            options["read_timeout"] = f"{round(client.STALL_SECONDS * 1000)}ms"
            options["connect_timeout"] = f"{round(client.CONNECT_SECONDS * 1000)}ms"
        try:
            return S3Store(
                self._bucket,
                skip_signature=not signed,
                client_options=options,
                retry_config={"max_retries": retries},
            )
        except _FAULTS as error:
            known = _known_cause(str(error))
        cause = known[1] if known else "the AWS_ variables are incomplete or wrong"
        raise StorageError(f"{self.name}: {cause}")

    async def get(self, span: tuple[int, int] | None, *, afresh: bool = False) -> Response:
        """See `Client.get`."""
        options: GetOptions = {"range": span} if span else {}
        result = await self._read(
            lambda signed: self._readers[signed].get_async(self._key, options=options), _TO_READ
        )
        tag = result.meta["e_tag"] or result.meta["last_modified"]
        return _ObjectResponse(*result.range, result.meta["size"], tag, self.name, result)

    async def listing(self) -> list[tuple[str, int]]:
        """The key and size of every object in this folder of a bucket. Safe to cancel."""
        prefix = self._key.strip("/") or None
        found = await _retried(
            lambda: self._read(
                lambda signed: self._readers[signed].list(prefix).collect_async(), "s3:ListBucket"
            )
        )
        return [(entry["path"], entry["size"]) for entry in found]

    async def put(self, local: Path, size: int) -> None:
        """Uploads a file. Cancelling leaves the old object or the new one."""
        part = max(PART_BYTES, -(-size // MOST_PARTS))
        await self._write(
            lambda store: store.put_async(
                self._key, local, chunk_size=part, max_concurrency=PARTS_AT_ONCE
            ),
            "s3:PutObject",
            retries=RETRIES if size > part else 0,  # only obstore can send one part again
        )

    async def swap(self, old: bytes | None, new: bytes) -> bool:
        """See `swap_object`."""
        held, tag = await self._content()
        if held != old:
            return False
        mode: PutMode = "create" if old is None else {"e_tag": tag} if tag else "overwrite"
        try:
            await self._write(lambda s: s.put_async(self._key, new, mode=mode), "s3:PutObject")
        except RequestError as error:
            if error.kind is Cause.CONFLICT:  # perhaps with our own try, whose answer was lost
                return (await self._content())[0] == new
            if error.code != "NotImplemented":
                raise
            await self._write(lambda s: s.put_async(self._key, new), "s3:PutObject")
        return True

    async def delete(self) -> None:
        """Removes the object, if it is there. Safe to cancel."""
        await self._write(lambda store: store.delete_async(self._key), "s3:DeleteObject")

    async def close(self) -> None:
        """Closes the idle connections, and each of the others as its response is closed."""
        self._readers.clear()

    async def _content(self) -> tuple[bytes | None, str | None]:
        """The whole object and its ETag, if there is one."""

        async def fetch(signed: bool) -> tuple[bytes, str | None]:
            result = await self._readers[signed].get_async(self._key)
            tag = result.meta["e_tag"]
            return bytes(await result.bytes_async()), tag

        try:
            return await _retried(lambda: self._read(fetch, _TO_READ))
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise
        return None, None

    async def _send(self, request: Callable[[], Awaitable[T]], permission: str) -> T:
        try:
            return await request()
        except _FAULTS as error:
            fault = _translated(error, self.name, permission)
        raise fault

    async def _read(self, request: Callable[[bool], Awaitable[T]], permission: str) -> T:
        """Sends `request(signed)`: unsigned first, if no credentials are set."""
        signed = self._signed
        try:
            return await self._send(lambda: request(signed), permission)
        except RequestError as error:
            if error.kind is not Cause.DENIED or signed:
                raise
        # Only a bucket that is not public is worth the wait for the instance's role.
        if self._may_use_role:
            self._readers[True] = self._connect(signed=True)
            try:
                result = await self._send(lambda: request(True), permission)
            except RequestError as error:
                answered = Cause.MISSING, Cause.PAST_END, Cause.BUSY, Cause.DENIED
                if error.code or error.kind in answered:
                    raise
            else:
                self._signed = True
                return result
        raise RequestError(f"{self.name}: access denied (403), and {_NO_KEYS}", Cause.DENIED)

    async def _write(
        self, request: Callable[[S3Store], Awaitable[object]], permission: str, retries: int = 0
    ) -> None:
        def start() -> Awaitable[object]:
            signed = self._signed or self._may_use_role
            return request(self._connect(signed=signed, writing=True, retries=retries))

        try:
            await _retried(lambda: self._send(start, permission), Cause.UNREACHABLE)
        except RequestError as error:
            if self._signed or error.kind in (Cause.MISSING, Cause.BUSY, Cause.CONFLICT):
                raise
            raise RequestError(f"{error}; {_NO_KEYS}", error.kind, code=error.code) from None


async def _retried(request: Callable[[], Awaitable[T]], *also: Cause) -> T:
    failures = count(1)
    while True:
        try:
            return await request()
        except RequestError as error:
            if error.kind not in (Cause.BUSY, Cause.BROKEN, *also):
                raise
            await pause_or_give_up(error, next(failures))


def _translated(error: Exception, name: str, permission: str) -> RequestError:
    error.__traceback__ = None  # obstore may keep the error until its next call, and so the store
    text = str(error)
    status = re.search(r"non-2xx status code: (\d{3})", text)
    # A delete that fails has the status 200, and its code in another form.
    found = re.search(r"(?:<Code>|\(code: )([A-Za-z0-9.]{1,64})[<)]", text)
    code = found[1] if found else ""
    if isinstance(error, PreconditionError | AlreadyExistsError):
        kind, cause = Cause.CONFLICT, "another writer changed it meanwhile"
    elif isinstance(error, NotSupportedError):
        kind, cause = Cause.NO_RANGES, "the server stopped honouring Range"
    elif status or code:
        kind, cause = explain_status(int(status[1]) if status else 400)
        if code in _CODES:
            kind, advice = _CODES[code]
            region = re.search(r"<Region>([\w-]{1,32})<", text, re.ASCII)
            cause = f"S3 answered {code}; {advice}"
            cause += f", {region[1]}" if region and advice == _REGION else ""
        elif kind is Cause.DENIED or code == "AccessDenied":
            kind = Cause.DENIED
            cause = f"S3 answered {code or 'Forbidden'} (403); the credentials need {permission}"
        elif code and kind is not Cause.MISSING:
            cause = f"S3 answered {code}" + (f" ({status[1]})" if status else "")
    elif isinstance(error, FileNotFoundError):
        kind, cause = Cause.MISSING, "not found (404)"
    else:
        unknown = f"the request or its answer is not valid ({type(error).__name__})"
        kind, cause = _known_cause(text) or (Cause.OTHER, unknown)
    return RequestError(f"{name}: {cause}", kind, code=code)


def _known_cause(text: str) -> tuple[Cause, str] | None:
    return next(((kind, cause) for sign, kind, cause in _CAUSES if re.search(sign, text)), None)
