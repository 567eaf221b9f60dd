"""Opens an index wherever it lies. Reading only its header or its records imports no numba."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Generator
from contextlib import aclosing, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from streamfm.errors import UsageError
from streamfm.format.records import Records
from streamfm.index.info import Info, stream_records
from streamfm.index.verifying import find_damage
from streamfm.pipeline.budget import Budget, parse_size, thread_count
from streamfm.pipeline.producer import Producer
from streamfm.pipeline.workers import Workers
from streamfm.storage import Location, open_source

if TYPE_CHECKING:
    from distributed import Client

    from streamfm.index.backend import Backend
    from streamfm.index.public import Index


class Opening:
    """An index about to be opened: use it with `async with`, or await it and close it yourself."""

    def __init__(self, open_backend: Callable[[], Awaitable[Backend]]) -> None:
        self._open_backend = open_backend

    def __await__(self) -> Generator[Any, None, Index]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Index:
        backend = await self._open_backend()
        from streamfm.index.public import Index
        from streamfm.index.queries import Session

        self._index = Index(Session(backend, self._open_backend))
        return self._index

    async def __aexit__(self, *_: object) -> None:
        await self._index.close()


def open_index(
    location: Location,
    *,
    memory: int | str | Budget | None = None,
    resident: int | str | None = None,
    threads: int | None = None,
    scheduler: str | Client | None = None,
) -> Opening:
    """Opens a path, an `http(s)://` or `s3://` URL, `"-"`, or an async stream of bytes.

    `memory` bounds the library's buffers, and is by default half of what is available. Up to
    `resident` of it may keep sections of the index between passes. Sizes are bytes, or like `"1G"`.
    Cancelling the opening leaves nothing open.
    """
    if scheduler is not None:
        raise UsageError("a cluster runs the shards of a collection; leave --scheduler out")
    kept = None if resident is None else parse_size(resident)
    return Opening(partial(_open_backend, location, Budget.of(memory), kept, thread_count(threads)))


async def read_info(location: Location) -> Info:
    """The facts in the header. Cancelling leaves nothing open."""
    async with _producer(location) as producer:
        producer.check_size()
        return Info.of(producer.header)


async def read_records(location: Location) -> AsyncGenerator[Records]:
    """Every record, in order. Cancelling or closing leaves nothing open."""
    async with _producer(location) as producer, aclosing(stream_records(producer)) as blocks:
        async for block in blocks:
            yield block


async def verify(location: Location) -> AsyncGenerator[str]:
    """A line per fault, and `IndexFormatError` at one that ends the check. Cancelling stops it."""
    async with _producer(location) as producer, aclosing(find_damage(producer)) as faults:
        async for fault in faults:
            yield fault


@asynccontextmanager
async def _producer(location: Location) -> AsyncIterator[Producer]:
    source = await open_source(location)
    try:
        yield await Producer.open(source)
    finally:
        await source.close()


async def _open_backend(
    location: Location, budget: Budget, resident: int | None, threads: int
) -> Backend:
    source, workers = await open_source(location), Workers(threads)
    try:
        producer = await Producer.open(source)
        from streamfm.index.single import Single

        return await Single.open(producer, budget, resident, workers)
    except BaseException:
        await source.close()
        workers.close()
        raise
