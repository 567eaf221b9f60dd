"""The manifest of a collection, as docs/scaling.md specifies it, and the shards that it lists.

A `Manifest` that came from `unpack` passed its checksum, and names only files in its own folder.
No shard is read before its header has been compared with the manifest. Imports no numba.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, get_origin, get_type_hints

from xxhash import xxh3_64_hexdigest

from streamfm.errors import IndexFormatError, IndexVersionError, StorageError
from streamfm.format import header as index_format
from streamfm.format.alphabet import KINDS
from streamfm.format.header import MANIFEST_NAME
from streamfm.format.records import Records
from streamfm.pipeline.info import Info, find_damage, stream_records
from streamfm.pipeline.producer import Producer
from streamfm.storage import (
    Source,
    absolute,
    child,
    display_name,
    open_source,
    read_start,
)
from streamfm.storage.source import SourceOwner

VERSION = 1
MAX_BYTES = 64 << 20

_VERSION = re.compile(rb'\{"streamfm_collection": (\d{1,9}),')
_FILE_NAME = re.compile(r"\w[\w.-]*")


@dataclass(frozen=True)
class Entry:
    """What the manifest says of one shard."""

    path: str
    checksum: str  #: of its header, which seeds every other checksum in it
    records: int
    symbols: int
    size: int
    head: int  #: the memory that it takes while open and idle


@dataclass(frozen=True)
class Manifest:
    """The shards in order, and what they share."""

    alphabet: str
    ignore_case: bool
    count_only: bool
    shard_size: int
    unmatchable: int
    sections: dict[str, int]
    shards: tuple[Entry, ...]

    @classmethod
    def empty(cls, model: Info, shard_size: int) -> Manifest:
        """The start of a collection of shards like this one."""
        return cls(model.alphabet, model.ignore_case, model.count_only, shard_size, 0, {}, ())

    def extended(self, shards: Sequence[tuple[Entry, Info]]) -> Manifest:
        """The same collection, with these shards after its own."""
        parts = [self.sections, *(info.sections for _, info in shards)]
        sections: Counter[str] = Counter()
        for part in sorted(parts, key=len, reverse=True):  # the most levels give the file order
            sections.update(part)
        return replace(
            self,
            unmatchable=self.unmatchable + sum(info.unmatchable for _, info in shards),
            sections=dict(sections),
            shards=(*self.shards, *(entry for entry, _ in shards)),
        )

    @property
    def info(self) -> Info:
        """The facts of the whole collection."""
        return Info(
            records=sum(shard.records for shard in self.shards),
            symbols=sum(shard.symbols for shard in self.shards),
            unmatchable=self.unmatchable,
            alphabet=self.alphabet,
            ignore_case=self.ignore_case,
            count_only=self.count_only,
            format_version=index_format.VERSION,
            shards=len(self.shards),
            size=sum(shard.size for shard in self.shards),
            sections=dict(self.sections),
        )

    def pack(self) -> bytes:
        """The file's bytes: a line for each field, and one for each shard."""
        facts = asdict(self)
        shards = ",\n".join(map(json.dumps, facts.pop("shards")))
        lines = "".join(f'"{key}": {json.dumps(value)},\n' for key, value in facts.items())
        body = f'{lines}"shards": [\n{shards}\n]}}\n'.encode()
        return _first_line(body) + b"\n" + body

    @classmethod
    def unpack(cls, data: bytes, name: str) -> Manifest:
        """Reads and checks a manifest."""
        if not (match := _VERSION.match(data)):
            raise IndexFormatError(f"{name}: not a streamfm manifest, or damaged at its start")
        if int(match[1]) > VERSION:
            raise IndexVersionError(
                f"{name}: the manifest has version {int(match[1])}, and this release reads up to "
                f"version {VERSION}; upgrade streamfm"
            )
        first_line, _, body = data.partition(b"\n")
        if first_line != _first_line(body):
            raise _damaged(name, "it fails its checksum")
        try:
            facts = json.loads(data)
            facts["shards"] = tuple(Entry(**_own(Entry, entry)) for entry in facts["shards"])
            manifest = cls(**_own(cls, facts))
        except (ValueError, KeyError, TypeError):
            raise _damaged(name, "a field is missing or of the wrong kind") from None
        if not (manifest.shards and manifest.alphabet in KINDS and manifest.shard_size):
            raise _damaged(name, "its shards, alphabet or shard size are impossible")
        if not all(_FILE_NAME.fullmatch(shard.path) and shard.size for shard in manifest.shards):
            raise _damaged(name, "a shard is not a file in its folder")
        return manifest


_TYPES = {kind: get_type_hints(kind) for kind in (Entry, Manifest)}


def _own(kind: type[Entry | Manifest], facts: dict[str, Any]) -> dict[str, Any]:
    """The fields of this class, each checked. Unknown ones are left for later releases."""
    own = {field.name: facts[field.name] for field in fields(kind)}
    for name, hint in _TYPES[kind].items():
        if type(own[name]) is not (get_origin(hint) or hint) or (hint is int and own[name] < 0):
            raise TypeError(name)
    return own


def _first_line(body: bytes) -> bytes:
    return f'{{"streamfm_collection": {VERSION}, "checksum": "{xxh3_64_hexdigest(body)}",'.encode()


def _damaged(name: str, what: str) -> IndexFormatError:
    return IndexFormatError(
        f"{name}: damaged manifest: {what}; copy it again, or build again with --force"
    )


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
        async with await Producer.open(self.location) as producer:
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


class Catalog(SourceOwner):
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
        source = await open_source(child(folder, MANIFEST_NAME))
        try:
            return cls(
                source, folder, Manifest.unpack(await read_start(source, MAX_BYTES), source.name)
            )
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
