"""The records of finished indexes, with their fields and text, as the input of a build."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from xxhash import xxh3_128_hexdigest

from streamfm.arrays import Bytes, Flags, Ints, Strings
from streamfm.budget import MIB
from streamfm.errors import StorageError, UsageError
from streamfm.format.codecs import decode
from streamfm.format.header import Header
from streamfm.format.records import Records
from streamfm.format.sections import Kind
from streamfm.indexer.array_files import ItemReader
from streamfm.indexer.recover import inversion
from streamfm.indexer.recover.stored import Stored
from streamfm.indexer.settings import Build
from streamfm.indexer.sizes import shortfall
from streamfm.indexer.text import Unplaced
from streamfm.indexer.workspace import Workspace
from streamfm.inputs import RecordBlock
from streamfm.storage import display_name, download, is_url
from streamfm.threads import run_blocking

_SLAB = 1 << 20  # positions
_SPOOLING_BYTES = 24 * MIB  # what the build holds while it takes the records


@dataclass(frozen=True)
class OldIndex:
    """An index file as it was when the work was planned, and which of its records are to go."""

    location: str
    header: Header
    dropped: bytes = b""  #: a bit for each record, lowest first, or nothing if all stay
    dropped_symbols: int = 0

    @property
    def records(self) -> int:
        """How many records stay."""
        return self.header.records - int.from_bytes(self.dropped, "little").bit_count()

    @property
    def symbols(self) -> int:
        """The total length of the records that stay."""
        return self.header.symbols - self.dropped_symbols

    def check_same(self, header: Header) -> None:
        """Raises `StorageError` if the file, which now has this header, was replaced meanwhile."""
        if header.checksum != self.header.checksum:
            name = display_name(self.location)
            raise StorageError(f"{name}: another build changed it meanwhile; run this again")

    def keeps(self, numbers: Ints) -> Flags:
        """Whether each of these records stays."""
        if not self.dropped:
            return np.ones(len(numbers), np.bool_)
        kept: Flags = np.frombuffer(self.dropped, np.uint8)[numbers >> 3] >> (numbers & 7) & 1 == 0
        return kept


@dataclass(frozen=True)
class Rebuild:
    """The input of an index that takes the place of some old ones."""

    olds: Sequence[OldIndex]

    @property
    def digest(self) -> str:
        """A hash of the old indexes and of which records they lose."""
        contents = [(old.header.checksum, xxh3_128_hexdigest(old.dropped)) for old in self.olds]
        return xxh3_128_hexdigest(repr(contents).encode())

    @property
    def symbols(self) -> int:
        """The total length of the records."""
        return sum(old.symbols for old in self.olds)

    def read(self, build: Build) -> Iterator[RecordBlock | Unplaced]:
        """The records that stay. It uses the budget and the scratch folder of their build."""
        folder = Workspace(Path(build.output), build.scratch).step
        for old in self.olds:
            _check_memory(old, build)
        for old in self.olds:
            with _opened(old, build, folder) as stored:
                memory = min(build.sizes.block if build.sizes else 1 << 62, _memory(build))
                if old.header.has(Kind.SUFFIX_SAMPLES):
                    yield from _blocks(old, stored, _text(stored, memory, folder, build))
                else:
                    segments = inversion.segments(stored, memory, folder, build.check_stop)
                    yield Unplaced(stored.records(), segments)


def _memory(build: Build) -> int:
    return max(build.budget.size - shortfall(build.budget) - _SPOOLING_BYTES, 4 * MIB)


def _check_memory(old: OldIndex, build: Build) -> None:
    """Refuses a count-only index whose B does not fit in memory.

    Without samples there is only one walker for each segment, which would take too many readings.
    """
    if not old.header.has(Kind.SUFFIX_SAMPLES):
        name, needed = display_name(old.location), inversion.least_memory(old.header)
        if not np.isfinite(needed):
            raise UsageError(
                f"{name}: a count-only shard of over 4 billion symbols cannot be merged; give a "
                "--shard-size that leaves it alone"
            )
        build.budget.require(int(needed) + _SPOOLING_BYTES, f"{name}: merging a count-only shard")


@contextmanager
def _opened(old: OldIndex, build: Build, folder: Path) -> Iterator[Stored]:
    """The index as a local file that has been verified."""
    path = folder / "old.sfm" if is_url(old.location) else Path(old.location)
    if is_url(old.location):
        run_blocking(download(old.location, path, old.header.size), build.check_stop)
    stored = Stored(path, display_name(old.location))
    old.check_same(stored.header)
    stored.verify(build.check_stop)
    yield stored
    if is_url(old.location):
        path.unlink()


def _text(stored: Stored, memory: int, folder: Path, build: Build) -> Iterator[Bytes]:
    """A byte for each position."""
    if not stored.header.has(Kind.TEXT):
        return inversion.text_by_position(stored, memory, folder, build.check_stop)
    section = stored.header[Kind.TEXT]
    return (decode(section, chunk) for chunk in stored.chunks(section))


def _blocks(old: OldIndex, stored: Stored, text: Iterator[Bytes]) -> Iterator[RecordBlock]:
    """Cuts the text into the records that stay."""
    reader = ItemReader(text, np.dtype(np.uint8))
    for records in stored.records():
        first, end = int(records.starts[0]), int(records.starts[-1] + records.lengths[-1]) + 1
        if old.dropped:
            records = records.take(np.flatnonzero(old.keeps(records.numbers)))
        for start in range(first, end, _SLAB):
            yield _within(records, start, reader.take(min(_SLAB, end - start)))
    for _ in text:  # so that it tidies up
        pass


def _within(records: Records, start: int, text: Bytes) -> RecordBlock:
    """The block of these records for a piece of the text that begins at position `start`."""
    starts, ends = records.starts - start, records.starts + records.lengths - start
    first, last = starts.searchsorted([0, len(text)]).tolist()
    some = slice(max(first - 1, 0), last)  # the record before may reach into this text
    whole = Strings(text, np.array([0, len(text)]))
    cut = whole.cut(starts[some].clip(0), ends[some].clip(0, len(text)))
    new = records.slice(first, last)
    return RecordBlock(cut.data, cut.offsets[first - some.start : -1], new.names, new.fields)
