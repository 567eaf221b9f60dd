"""A file on a web server or in a bucket. It is fetched in ranges, or streamed if Range is ignored.

Before a response is used, it is checked to be of the same version as the first. A fetch starts
ahead of its turn only if it fits the buffer. Otherwise it could block a server that answers one
request at a time, while the reader waits for an earlier fetch.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import ExitStack, aclosing, closing

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.errors import IndexChangedError, StorageError
from streamfm.storage.client import Client, Response, pause_or_give_up
from streamfm.storage.faults import Cause, RequestError
from streamfm.storage.forward import ForwardSource
from streamfm.storage.locations import display_name, is_bucket, scheme_of
from streamfm.storage.ranges import CONNECTION_BYTES, Medium, Ranges, plan_fetches
from streamfm.storage.source import Access, Backlog
from streamfm.storage.versions import FIRST_BYTES, Versions
from streamfm.threads import stop

#: A web server may stand in front of a single disk, so a dense read stays on one connection.
WEB = Medium(latency=0.01, bandwidth=100e6, concurrency=64)
BUCKET = Medium(latency=0.01, bandwidth=100e6, concurrency=64, stripe=8 << 20)
#: The longest that a fetch waits at a server's request. It is the usual window of a rate limit.
MOST_WAIT_SECONDS = 300
#: How often a request is repeated in the hope that a load balancer picks the replica we need.
_DRAWS = 16
_log = logging.getLogger("streamfm.storage")


class RemoteSource(ForwardSource):
    """An HTTP or bucket URL. Creating it sends nothing. See `open_source` for `strict`."""

    def __init__(self, url: str, *, strict: bool = False) -> None:
        self._client, self._medium = _client_for(url)
        super().__init__(self._client.name)
        self.access = Access.RANDOM
        self.latency, self.bandwidth = self._medium.latency, self._medium.bandwidth
        self._versions = Versions(self.name, strict=strict)
        self._comparing = asyncio.Lock()
        self._quiet_until = 0.0  # as the server asked, by `time.monotonic`
        self._stream: AsyncGenerator[Bytes] | None = None  # if the server ignores Range
        self._fetching: set[asyncio.Task[None]] = set()

    @property
    def _answered(self) -> bool:
        return self._versions.size is not None

    @property
    def _ranges_work(self) -> bool:
        return self._answered and self.access is Access.RANDOM

    async def read(self, starts: Ints, ends: Ints, *, buffer: int) -> AsyncGenerator[Bytes]:
        """See `Source.read`. Cancelling drops the connections of the fetches in flight."""
        wanted, yielded = Ranges(starts, ends), 0
        if self.access is Access.RANDOM or self._worth_asking_again(wanted):
            await self._rewind()  # an open stream could block a server that serves one at a time
            try:
                async with aclosing(self._read_ranges(wanted, buffer)) as blocks:
                    async for block in blocks:
                        yielded += len(block)
                        yield block
                return
            except RequestError as error:
                if error.kind is not Cause.NO_RANGES:
                    raise
            self.access, wanted = Access.REWIND, wanted.without_first(yielded)
        async with aclosing(super().read(wanted.starts, wanted.ends, buffer=buffer)) as blocks:
            async for block in blocks:
                yield block

    def _worth_asking_again(self, wanted: Ranges) -> bool:
        """Whether to try Range again. A cache may ignore it only until it has the file.

        Asking drops the open stream, so it must promise to save far more than would be sent again.
        """
        if not wanted:
            return False
        resent = self._position if wanted.starts[0] >= self._position else 0
        skipped = int(wanted.ends[-1]) - resent - wanted.merged(self._medium.reach).total
        return skipped > max(self._medium.reach, 4 * resent)

    async def _read_ranges(self, wanted: Ranges, buffer: int) -> AsyncGenerator[Bytes]:
        wanted = (wanted if self.size is None else wanted.within(0, self.size)).merged()
        fetches = plan_fetches(wanted, self._medium, buffer)
        totals = _wanted_before(wanted, fetches.ends)
        connections = self._medium.connections(buffer)
        active: deque[tuple[asyncio.Task[None], Backlog]] = deque()
        issued = yielded = 0
        try:
            while active or issued < len(fetches):
                while issued < len(fetches) and (
                    not active
                    or (
                        self._ranges_work
                        and len(active) < connections
                        and totals[issued] <= yielded + buffer
                    )
                ):
                    span = int(fetches.starts[issued]), int(fetches.ends[issued])
                    active.append(self._issue(span, wanted, buffer))
                    issued += 1
                task, backlog = active[0]
                if await backlog.ready(task):
                    block = backlog.take(len(backlog.blocks[0]))
                    yielded += len(block)
                    yield block
                elif self._answered:
                    active.popleft()
                else:  # even the first fetch lay past the end
                    return
        finally:
            await stop(task for task, _ in active)

    def _issue(
        self, span: tuple[int, int], wanted: Ranges, buffer: int
    ) -> tuple[asyncio.Task[None], Backlog]:
        backlog = Backlog(self.name)

        async def fetch() -> None:
            offset = span[0]
            async with aclosing(self._body(*span)) as blocks:
                async for block in blocks:
                    await backlog.wait_below(buffer)
                    backlog.put(wanted.pick(block, offset))
                    offset += len(block)

        task = asyncio.create_task(fetch())
        self._fetching.add(task)
        task.add_done_callback(self._fetching.discard)
        return task, backlog

    async def _body(
        self, start: int, end: int | None, *, afresh: bool = False
    ) -> AsyncGenerator[Bytes]:
        """The bytes from `start` to `end` or the end of the file, resumed after faults."""
        failures, waited = 0, 0.0
        while self.size is None or start < min(end or self.size, self.size):
            # obstore loses an unfinished block in a fault, so after a try that brought nothing,
            # take each byte as it comes.
            least = 1 if failures > 0 else CONNECTION_BYTES
            try:
                if (response := await self._request(start, end, afresh)) is None:
                    return
                with closing(response):
                    async with aclosing(self._blocks(response, least)) as blocks:
                        offset = response.start
                        async for whole in blocks:
                            self._versions.note(whole, offset)
                            block = whole[start - offset : end and max(0, end - offset)]
                            offset += len(whole)
                            if len(block):
                                start += len(block)
                                failures, waited = -1, 0.0
                                yield block
                            if end and offset > end:  # the server sends more than was asked for
                                return
                failures = 0
            except RequestError as error:
                if error.wait:
                    waited += max(error.wait, 1)
                    self._keep_quiet(error, waited)
                elif self._may_pass(error):
                    await pause_or_give_up(error, failures := failures + 1)
                else:
                    raise

    def _may_pass(self, error: RequestError) -> bool:
        # A host that has never answered is more likely mistyped than restarting.
        """Whether the fault may be temporary, so that the request is worth repeating."""
        passing = {Cause.UNREACHABLE: self._answered, Cause.NO_RANGES: self._ranges_work}
        return passing.get(error.kind, error.kind in (Cause.BROKEN, Cause.BUSY))

    def _keep_quiet(self, error: RequestError, waited: float) -> None:
        """Holds back every request for as long as the server asked."""
        asked = f"{error}, and asks for a wait of {error.wait:,.0f} s"
        if waited > MOST_WAIT_SECONDS:
            limit = f"streamfm waits at most {MOST_WAIT_SECONDS} s in all, so try again later"
            raise RequestError(f"{asked}; {limit}", error.kind) from None
        if (now := time.monotonic()) >= self._quiet_until:  # else another fetch has said it
            _log.warning("%s; waiting", asked)
        self._quiet_until = max(self._quiet_until, now + error.wait)

    async def _blocks(self, response: Response, least: int) -> AsyncGenerator[Bytes]:
        offset = response.start
        while data := await response.block(least):
            self.bytes_read += len(data)
            if (offset := offset + len(data)) > response.end:
                break
            yield np.frombuffer(data, np.uint8)
        if offset != response.end:
            raise RequestError(f"{self.name}: the response has the wrong length", Cause.BROKEN)

    async def _get(self, start: int, end: int | None, afresh: bool) -> Response:
        while (wait := self._quiet_until - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        self._check_open()
        self.reads += 1
        return await self._client.get(None if end is None else (start, end), afresh=afresh)

    async def _request(self, start: int, end: int | None, afresh: bool) -> Response | None:
        """A response from the version that was opened, or None if the file ends before `start`."""
        try:
            for _ in range(_DRAWS):
                response = await self._get(start, end, afresh)
                self.access = Access.RANDOM if end else self.access
                with ExitStack() as unless_admitted:
                    unless_admitted.callback(response.close)
                    if self._versions.admits(response):
                        unless_admitted.pop_all()
                        self.size = response.size
                        return response
                await self._compare(response.tag, afresh)
        except RequestError as error:
            if error.kind is not Cause.PAST_END:
                raise
            if self._answered:
                raise self._versions.changed() from None
            self.size = 0 if start == 0 else None
            return None
        raise IndexChangedError(
            f"{self.name}: its ETag has changed, and nothing shows that it is the same file; open "
            "it again, or have the server give it one lasting ETag"
        )

    async def _compare(self, tag: object, afresh: bool) -> None:
        """Tries to learn whether a new ETag is the same file's, by fetching its first bytes."""
        async with self._comparing:
            for _ in range(_DRAWS):
                if tag in self._versions:
                    return
                end = FIRST_BYTES if self.access is Access.RANDOM else None
                with closing(await self._get(0, end, afresh)) as response:
                    self._versions.admits(response)
                    first = b""
                    async with aclosing(self._blocks(response, 1)) as blocks:
                        async for block in blocks:
                            first += block[: FIRST_BYTES - len(first)].tobytes()
                            if len(first) == FIRST_BYTES:
                                break
                    self._versions.compare(response.tag, first)

    async def _pull(self) -> Bytes:
        self._stream = self._stream or self._body(self._received, None)
        try:
            return await anext(self._stream, np.empty(0, np.uint8))
        except BaseException:
            self._stream = None  # the error has ended it; the next pull skips to the same byte
            raise

    async def _rewind(self) -> None:
        await stop([self._filler] if self._filler else [])
        self._start()
        stream, self._stream = self._stream, None
        if stream:
            await stream.aclose()

    async def replaced(self) -> bool:
        """See `Source.replaced`. An object that is gone was not replaced. Safe to cancel."""
        if not self._answered:
            return False
        try:
            # A signed URL allows no HEAD.
            end = 1 if self.access is Access.RANDOM else None
            async with aclosing(self._body(0, end, afresh=True)) as body:
                await anext(body, None)
        except IndexChangedError:
            return True
        except RequestError as error:
            if error.kind is not Cause.MISSING:
                raise
        return False

    async def close(self) -> None:
        """See `Source.close`. Cancelling only cuts short the wait for its tasks to end."""
        self._closed = True
        async with self._client:
            try:
                await stop(self._fetching)
            finally:
                await self._rewind()


def _client_for(url: str) -> tuple[Client, Medium]:
    """Imports only the library that this kind of URL needs."""
    if is_bucket(url):
        from streamfm.storage.buckets.client import BucketClient

        return BucketClient(url), BUCKET
    if scheme_of(url) in ("http", "https"):
        from streamfm.storage.web import WebClient

        return WebClient(url), WEB
    known = "http://, https://, s3://, gs:// and az://"
    raise StorageError(f"{display_name(url)}: only {known} URLs can be read")


def _wanted_before(wanted: Ranges, offsets: Ints) -> Ints:
    """How many wanted bytes lie before each offset."""
    counts = wanted.starts.searchsorted(offsets)
    totals: Ints = offsets_of(wanted.lengths)[counts]
    totals -= np.maximum(wanted.ends[counts - 1] - offsets, 0)
    return totals
