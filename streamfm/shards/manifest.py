"""The manifest of a collection, as docs/scaling.md specifies it, and the shards that it lists.

A `Manifest` that came from `unpack` passed its checksum, and names only files in its own folder.
No shard is read before its header has been compared with the manifest. Imports no numba.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta
from xxhash import xxh3_64_hexdigest

from streamfm.arrays import Strings
from streamfm.budget import Budget
from streamfm.engine.info import Info, find_damage, stream_records
from streamfm.engine.producer import Producer
from streamfm.errors import IndexFormatError, IndexVersionError, StorageError, printable
from streamfm.format import header as index_format
from streamfm.format.alphabet import KINDS, Alphabet
from streamfm.format.header import MANIFEST_NAME, MAX_FILE_BYTES, MAX_SAMPLE_SPACING, Header
from streamfm.format.records import Records
from streamfm.format.sections import MAX_ROWS, RECORD, USUAL_SAMPLE_SPACING
from streamfm.storage import (
    Source,
    absolute,
    child,
    display_name,
    open_source,
    read_start,
)
from streamfm.storage.source import SourceOwner

if TYPE_CHECKING:
    from streamfm.format.where import Test

VERSION = 3
MAX_BYTES = 64 << 20

_VERSION = re.compile(rb'\{"streamfm_collection": (\d{1,9}),')
#: The facts that a collection and each of its shards have in common.
_SHARED = "alphabet", "ignore_case", "count_only", "store_text", "sample_spacing", "normalized"
_SMALL_BYTES = 1 << 17  # a manifest of this size fits any budget, whatever it holds
_COPIES, _VALUE_BYTES = 8, 100  # parsing takes so many times a manifest's size, and this per value
_HEAD_SLACK = 1 << 16
_MANY_SHARDS = 16
_LONGEST_EXTREME = 256  # bytes

_Count = Annotated[int, Meta(ge=0, lt=MAX_FILE_BYTES)]
_Positive = Annotated[int, Meta(ge=1, lt=1 << 62)]


@dataclass(frozen=True)
class Entry:
    """What the manifest says of one shard."""

    path: Annotated[str, Meta(pattern=r"\A\w[\w.-]*\Z")]  #: of a file in the manifest's folder
    checksum: str  #: of its header, which seeds every other checksum in it
    records: _Count
    symbols: _Count
    size: _Positive
    head: _Count  #: the memory that it takes while open and idle
    #: The `ordering.extremes` of each field that it has, or none where they are too long to keep.
    extremes: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)

    @classmethod
    async def of(cls, producer: Producer, path: str) -> Entry:
        """The entry of an open shard, whose records it reads. Cancelling stops the reads."""
        from streamfm.engine.memory import head_memory  # these import numba
        from streamfm.format.ordering import extremes

        header, names = producer.header, Info.of(producer.header).fields
        found: dict[str, list[bytes]] = {name: [] for name in names}
        async with aclosing(stream_records(producer, names)) as blocks:
            async for block in blocks:
                for name, values in block.fields.items():
                    found[name] = extremes(Strings.of(found[name] + extremes(values)))
        sizes = header.records, header.symbols, header.size, head_memory(header)
        texts = {name: _as_texts(values) for name, values in found.items()}
        return cls(path, f"{header.checksum:016x}", *sizes, texts)


def _as_texts(extremes: list[bytes]) -> tuple[str, ...]:
    with suppress(UnicodeError):
        if all(len(value) <= _LONGEST_EXTREME for value in extremes):
            return tuple(value.decode() for value in extremes)
    return ()


@dataclass(frozen=True)
class Manifest:
    """The shards in order, and what they share."""

    alphabet: Annotated[str, Meta(pattern=rf"\A({'|'.join(KINDS)})\Z")]
    ignore_case: bool
    count_only: bool
    shard_size: _Positive
    unmatchable: _Count
    sections: dict[str, _Count]
    shards: Annotated[tuple[Entry, ...], Meta(min_length=1)]
    format_version: _Positive  #: the highest among the shards
    store_text: bool
    sample_spacing: Annotated[int, Meta(ge=0, le=MAX_SAMPLE_SPACING)]
    normalized: Annotated[str, Meta(pattern=r"\A([0-9]{1,5}\.[0-9]{1,5}\.[0-9]{1,5})?\Z")]
    fields: tuple[str, ...] = ()  #: those that any shard stores
    kept_fields: tuple[str, ...] = ()

    @classmethod
    def empty(cls, model: Info, shard_size: int) -> Manifest:
        """The start of a collection of shards like this one."""
        shared = {name: getattr(model, name) for name in _SHARED}
        totals: dict[str, Any] = {"unmatchable": 0, "sections": {}, "format_version": 1}
        return cls(shard_size=shard_size, shards=(), **totals, **shared)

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
            format_version=max([self.format_version, *(info.format_version for _, info in shards)]),
            fields=_union([self.fields, *(info.fields[1:] for _, info in shards)]),
            kept_fields=_union([self.kept_fields, *(info.kept_fields for _, info in shards)]),
        )

    @property
    def info(self) -> Info:
        """The facts of the whole collection."""
        return Info(
            records=sum(shard.records for shard in self.shards),
            symbols=sum(shard.symbols for shard in self.shards),
            unmatchable=self.unmatchable,
            shards=len(self.shards),
            size=sum(shard.size for shard in self.shards),
            sections=dict(self.sections),
            format_version=self.format_version,
            fields=() if self.count_only else (RECORD, *self.fields),
            kept_fields=self.kept_fields,
            **{name: getattr(self, name) for name in _SHARED},
        )

    def pack(self) -> bytes:
        """The file's bytes: a line for each key, and one for each shard."""
        facts = asdict(self)
        shards = ",\n".join(map(json.dumps, facts.pop("shards")))
        lines = "".join(f'"{key}": {json.dumps(value)},\n' for key, value in facts.items())
        body = f'{lines}"shards": [\n{shards}\n]}}\n'.encode()
        return _first_line(body, VERSION) + b"\n" + body

    @classmethod
    def unpack(cls, data: bytes, name: str) -> Manifest:
        """Reads and checks a manifest."""
        if not (match := _VERSION.match(data)):
            raise IndexFormatError(f"{name}: not a streamfm manifest, or damaged at its start")
        if (version := int(match[1])) > VERSION:
            raise IndexVersionError(
                f"{name}: the manifest has version {version}, and this release reads up to "
                f"version {VERSION}; upgrade streamfm"
            )
        first_line, _, body = data.partition(b"\n")
        if first_line != _first_line(body, version) or not version:
            raise _damaged(name, "it fails its checksum")
        try:
            facts = msgspec.json.decode(data)
            if version == 1:
                spacing = 0 if facts.get("count_only") else USUAL_SAMPLE_SPACING
                facts.update(
                    format_version=1, store_text=False, sample_spacing=spacing, normalized=""
                )
            manifest = msgspec.convert(facts, cls)  # it leaves unknown keys to later releases
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            what = f"a value is missing or impossible ({printable(str(error)[:200])})"
            raise _damaged(name, what) from None
        if manifest.format_version > index_format.VERSION:
            raise IndexVersionError(
                f"{name}: a shard has format version {manifest.format_version}, and this release "
                f"reads up to version {index_format.VERSION}; upgrade streamfm"
            )
        if manifest.format_version > version or not manifest._is_possible():
            raise _damaged(name, "its sizes or options are impossible")
        return manifest

    def _is_possible(self) -> bool:
        info = self.info
        return (
            info.records + info.symbols < MAX_ROWS
            and info.unmatchable <= info.symbols
            and max(info.size, sum(shard.head for shard in self.shards)) < MAX_FILE_BYTES
            and self.count_only == (self.sample_spacing == 0)
            and not (self.count_only and self.store_text)
            and len({RECORD, *self.fields}) == 1 + len(self.fields)
            and set(self.kept_fields) <= set(self.fields)
        )


def _union(lists: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for names in lists for name in names))


def _first_line(body: bytes, version: int) -> bytes:
    return f'{{"streamfm_collection": {version}, "checksum": "{xxh3_64_hexdigest(body)}",'.encode()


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
    alphabet: Alphabet
    sample_spacing: int
    store_text: bool

    @property
    def name(self) -> str:
        """What it is called in messages."""
        return display_name(self.location)

    @asynccontextmanager
    async def opened(
        self, source: Source | None = None, *, searched: bool = True
    ) -> AsyncIterator[Producer]:
        """The file, if it is the one in the manifest. Cancelling leaves nothing open.

        If it is to be `searched`, its head must also fit the memory that was planned for it.
        """
        async with await Producer.open(source or self.location) as producer:
            header = producer.header
            if not self._is(header) or (searched and not self._has_room_for(header)):
                raise IndexFormatError(
                    f"{self.name}: this is not the shard that the manifest lists; restore it, or "
                    "build again with --force"
                )
            yield producer

    def _is(self, header: Header) -> bool:
        info, entry = Info.of(header), self.entry
        return (
            (f"{header.checksum:016x}", header.size) == (entry.checksum, entry.size)
            and (header.records, header.symbols) == (entry.records, entry.symbols)
            and (header.alphabet, info.store_text) == (self.alphabet, self.store_text)
            and info.sample_spacing == self.sample_spacing
        )

    def _has_room_for(self, header: Header) -> bool:
        """Whether its head takes about what the manifest says. Releases differ a little in that."""
        from streamfm.engine.memory import head_memory  # imports numba

        return head_memory(header) <= self.entry.head * 3 // 2 + _HEAD_SLACK

    def may_pass(self, tests: Iterable[Test]) -> bool:
        """False only if none of its records passes all the tests. It reads only the manifest."""
        for test in tests:
            lacking = () if test.field == RECORD else ("",)  # a field that it lacks is empty
            extremes = self.entry.extremes.get(test.field, lacking)
            if extremes and not test.may_pass([value.encode() for value in extremes]):
                return False
        return True

    def placed(self, records: Records) -> Records:
        """Its records, numbered and placed as the collection's."""
        numbers, starts = records.numbers + self.first_record, records.starts + self.first_position
        return replace(records, numbers=numbers, starts=starts)


class Catalog(SourceOwner):
    """An open manifest, and the shards that it lists."""

    def __init__(self, source: Source, folder: str, manifest: Manifest, budget: Budget) -> None:
        self._budget = budget
        self.source, self.manifest, self.name = source, manifest, display_name(folder)
        self.shards: list[Shard] = []
        self.folder = absolute(folder)  #: a URL or an absolute path
        record = position = 0
        alphabet = Alphabet.of(manifest.alphabet, manifest.ignore_case, manifest.normalized)
        shared = alphabet, manifest.sample_spacing, manifest.store_text
        for entry in manifest.shards:
            self.shards.append(
                Shard(entry, child(self.folder, entry.path), record, position, *shared)
            )
            record += entry.records
            position += entry.records + entry.symbols

    @classmethod
    async def open(cls, folder: str, budget: Budget | None = None) -> Catalog:
        """Reads the folder's manifest, if it fits the budget. Cancelling leaves nothing open."""
        budget = budget or Budget.of(None)
        most = min(max(budget.size // _COPIES, _SMALL_BYTES) + 1, MAX_BYTES)
        source = await open_source(child(folder, MANIFEST_NAME))
        try:
            if len(data := await read_start(source, most)) > _SMALL_BYTES:
                needed = _COPIES * len(data) + _VALUE_BYTES * sum(map(data.count, b",:[{"))
                whole = min(max(source.size or 0, len(data)), MAX_BYTES)
                budget.require(needed * whole // len(data), f"{source.name}: this manifest")
            return cls(source, folder, Manifest.unpack(data, source.name), budget)
        except BaseException:
            await source.close()
            raise

    def advice(self) -> str | None:
        """A notice for those who search the collection, if it has many small shards."""
        small = sum(2 * shard.symbols < self.manifest.shard_size for shard in self.manifest.shards)
        if small < _MANY_SHARDS:
            return None
        return (
            f"{printable(self.name)}: {small:,} of its shards are small, and each must be "
            "searched; `streamfm compact` merges them"
        )

    async def records(self, fields: Sequence[str] = ()) -> AsyncGenerator[Records]:
        """Every record in order, with these fields. Cancelling or closing leaves no shard open."""
        for shard in self.shards:
            async with shard.opened(searched=False) as producer:
                producer.check_size()
                producer.budget = self._budget
                async with aclosing(stream_records(producer, fields)) as blocks:
                    async for block in blocks:
                        yield shard.placed(block)

    async def find_damage(self) -> AsyncGenerator[str]:
        """A line per fault, each naming its shard. Cancelling or closing leaves no shard open."""
        found: list[tuple[Entry, Info]] = []
        for shard in self.shards:
            try:
                async with shard.opened() as producer, aclosing(find_damage(producer)) as faults:
                    found.append((shard.entry, Info.of(producer.header)))
                    sound = True
                    async for fault in faults:
                        sound = False
                        yield f"{shard.name}: {fault}"
                    if sound and producer.header.version >= 3:
                        entry = await Entry.of(producer, shard.entry.path)
                        if entry.extremes != shard.entry.extremes:
                            yield f"{shard.name}: the manifest is wrong about its fields' values"
            except (StorageError, IndexFormatError) as error:
                yield str(error)
        if len(found) == len(self.shards):
            empty = Manifest.empty(found[0][1], self.manifest.shard_size)
            if empty.extended(found) != self.manifest:
                yield f"{self.source.name}: its totals are not those of its shards"
