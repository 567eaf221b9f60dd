"""Finds a collection, and opens its shards as files. Imports no numba.

No shard is read before its header has been compared with the manifest.
"""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, replace

import numpy as np

from streamfm.errors import IndexFormatError, StorageError
from streamfm.format.records import Records
from streamfm.index.info import stream_records
from streamfm.index.verifying import find_damage
from streamfm.pipeline.producer import Producer
from streamfm.shards.manifest import MAX_BYTES, NAME, Entry, Manifest
from streamfm.storage import Location, Source, child, display_name, is_url, open_source, parent


@dataclass(frozen=True)
class Shard:
    """A shard, where it lies, and its place in the collection."""

    entry: Entry
    location: str  #: a URL or an absolute path
    first_record: int
    first_position: int

    @property
    def name(self) -> str:
        """What it is called in messages."""
        return display_name(self.location)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Producer]:
        """The file, if it is the one in the manifest. Cancelling leaves nothing open."""
        async with opened(self.location) as producer:
            header, entry = producer.header, self.entry
            found = f"{header.checksum:016x}", header.records, header.symbols
            if found != (entry.checksum, entry.records, entry.symbols):
                raise IndexFormatError(
                    f"{self.name}: this is not the shard that the manifest lists; restore it, or "
                    "build again with --force"
                )
            yield producer

    def placed(self, own: Records) -> Records:
        """Its records, numbered and placed as the collection's."""
        numbers, starts = own.numbers + self.first_record, own.starts + self.first_position
        return replace(own, numbers=numbers, starts=starts)


class Catalog:
    """An open manifest, and the shards that it lists."""

    def __init__(self, source: Source, folder: str, manifest: Manifest) -> None:
        self.source, self.manifest, self.name = source, manifest, display_name(folder)
        self.shards: list[Shard] = []
        folder, record, position = absolute(folder), 0, 0
        for entry in manifest.shards:
            self.shards.append(Shard(entry, child(folder, entry.path), record, position))
            record += entry.records
            position += entry.records + entry.symbols

    @classmethod
    async def open(cls, folder: str) -> Catalog:
        """Reads the folder's manifest. Cancelling leaves nothing open."""
        source = await open_source(child(folder, NAME))
        try:
            return cls(source, folder, Manifest.unpack(await read_small(source), source.name))
        except BaseException:
            await source.close()
            raise

    async def records(self) -> AsyncGenerator[Records]:
        """Every record, in order. Cancelling or closing leaves no shard open."""
        for shard in self.shards:
            async with shard.opened() as producer, aclosing(stream_records(producer)) as blocks:
                async for block in blocks:
                    yield shard.placed(block)

    async def find_damage(self) -> AsyncGenerator[str]:
        """A line per fault, each naming its shard. Cancelling or closing leaves no shard open."""
        for shard in self.shards:
            try:
                async with shard.opened() as producer, aclosing(find_damage(producer)) as faults:
                    async for fault in faults:
                        yield f"{shard.name}: {fault}"
            except (StorageError, IndexFormatError) as error:
                yield str(error)


async def open_either(location: Location) -> Producer | Catalog:
    """An index file or a collection; the caller closes its `source`. Safe to cancel.

    A URL is taken for a file first, so that one costs no further request.
    """
    if (folder := _evident_folder(location)) is not None:
        return await Catalog.open(folder)
    try:
        return await _open_file(location)
    except (StorageError, IndexFormatError) as error:
        if not (is_url(location) and _may_be_folder(error)):
            raise
        try:
            return await Catalog.open(str(location))
        except StorageError:
            raise error from None


@asynccontextmanager
async def opened(location: Location) -> AsyncIterator[Producer]:
    """An index file, for the time of a block. Cancelling leaves nothing open."""
    producer = await _open_file(location)
    try:
        yield producer
    finally:
        await producer.source.close()


async def read_small(source: Source) -> bytes:
    """A file no larger than a manifest may be, or so much of it. Cancelling stops the read."""
    whole = source.read(np.array([0]), np.array([MAX_BYTES]), buffer=1 << 20)
    async with aclosing(whole) as blocks:
        return b"".join([block.tobytes() async for block in blocks])


def absolute(location: str) -> str:
    """The location, as a process in another folder must be given it."""
    return location if is_url(location) else os.path.join(os.getcwd(), location)


async def _open_file(location: Location) -> Producer:
    source = await open_source(location)
    try:
        return await Producer.open(source)
    except BaseException:
        await source.close()
        raise


def _evident_folder(location: Location) -> str | None:
    """The collection's folder, where that can be told without a request."""
    if not isinstance(location, str | os.PathLike) or location == "-":
        return None
    text, name = os.fspath(location), display_name(location)
    if name.endswith("/") if is_url(location) else os.path.isdir(text):
        if not (is_url(location) or os.path.lexists(child(text, NAME))):
            raise StorageError(
                f"{name}: is a folder with no {NAME}, so not a collection; if its build was "
                "interrupted, run that again"
            )
        return text
    return parent(text) if os.path.basename(name) == NAME else None


def _may_be_folder(error: Exception) -> bool:
    """A server answers for a folder with a refusal or a listing. Silence is not asked twice."""
    from streamfm.storage.faults import Kind, RequestError  # imports obstore

    if isinstance(error, RequestError):
        return error.kind not in (Kind.UNREACHABLE, Kind.BROKEN, Kind.BUSY)
    return isinstance(error, StorageError) or "not a streamfm index" in str(error)
