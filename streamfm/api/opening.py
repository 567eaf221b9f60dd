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
from streamfm.shards.catalog import Catalog, open_either
from streamfm.storage import Location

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

    A collection opens by its folder or its manifest. With `scheduler`, an address or a
    `distributed.Client`, its shards run on that Dask cluster.

    `memory` bounds the library's buffers, and is by default half of what is available. Up to
    `resident` of it may keep sections of the index between passes. Sizes are bytes, or like `"1G"`.
    Cancelling the opening leaves nothing open.
    """
    kept = None if resident is None else parse_size(resident)
    means = Budget.of(memory), kept, thread_count(threads), scheduler
    return Opening(partial(_open_backend, location, *means))


async def read_info(location: Location) -> Info:
    """The facts in the header, or in the manifest. Cancelling leaves nothing open."""
    async with _opened(location) as found:
        if isinstance(found, Catalog):
            return found.manifest.info
        found.check_size()
        return Info.of(found.header)


async def read_records(location: Location) -> AsyncGenerator[Records]:
    """Every record, in order. Cancelling or closing leaves nothing open."""
    async with _opened(location) as found:
        blocks = found.records() if isinstance(found, Catalog) else stream_records(found)
        async with aclosing(blocks):
            async for block in blocks:
                yield block


async def verify(location: Location) -> AsyncGenerator[str]:
    """A line per fault, and `IndexFormatError` at one that ends the check. Cancelling stops it."""
    async with _opened(location) as found:
        faults = found.find_damage() if isinstance(found, Catalog) else find_damage(found)
        async with aclosing(faults):
            async for fault in faults:
                yield fault


@asynccontextmanager
async def _opened(location: Location) -> AsyncIterator[Producer | Catalog]:
    found = await open_either(location)
    try:
        yield found
    finally:
        await found.source.close()


async def _open_backend(
    location: Location,
    budget: Budget,
    resident: int | None,
    threads: int,
    scheduler: str | Client | None,
) -> Backend:
    found, workers = await open_either(location), Workers(threads)
    try:
        if isinstance(found, Catalog):
            from streamfm.shards.opening import open_collection

            return await open_collection(found, budget, resident, workers, scheduler)
        if scheduler is not None:
            raise UsageError(
                f"{found.source.name}: a cluster runs the shards of a collection, and this is one "
                "index; leave --scheduler out, or build with --shard-size"
            )
        from streamfm.index.single import Single

        return await Single.open(found, budget, resident, workers)
    except BaseException:
        await found.source.close()
        workers.close()
        raise
