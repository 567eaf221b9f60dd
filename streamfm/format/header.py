"""The header of an index file, as docs/format.md draws it. Imports no numba.

A `Header` that came from `unpack` is consistent: every size that a kernel relies on follows from
the symbol counts and has been checked against them.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from xxhash import xxh3_64_intdigest

from streamfm.arrays import Ints
from streamfm.errors import IndexFormatError, IndexVersionError, NotAnIndexError
from streamfm.format.alphabet import KINDS, Alphabet
from streamfm.format.sections import (
    CHECKSUM_BYTES,
    CODECS,
    KIND_NAMES,
    MAX_ROWS,
    MAX_SHIFT,
    RECORD,
    STAMP,
    Kind,
    Section,
    directory_bytes,
)

MAGIC = b"\x89SFM\r\n\x1a\n"
VERSION = 3
MANIFEST_NAME = "manifest.json"  #: the file that makes a folder a collection
MAX_LOOKUP_ENTRIES = 1 << 24
MAX_FINEST_SPACING = 1 << 12
MAX_RATIO = 1 << 10
MAX_SPACING = 1 << 31
MAX_SAMPLE_SPACING = 1 << 10
MAX_FILE_BYTES = 1 << 56


_PREFIX = struct.Struct("<8sII")  # magic, version, length of the header
_FACTS = struct.Struct("<QBBHIQQQ256Q")
_UNICODE = struct.Struct("<HHH2x")  # since version 2
_SECTION = struct.Struct("<BBBBBBBxQQQQ")
_MAX_LENGTH = 1 << 16
_MAX_USUAL_LOOKUP_LENGTH = 12


#: The largest shift of each kind, so that a decoded piece fits a thread's memory. The pieces of
#: records and fields vary in size, and each states its size.
_MOST_SHIFT: dict[int, int] = {
    Kind.LOOKUP: 17,
    Kind.TABLE: 17,
    Kind.B: 20,
    Kind.SUFFIX_SAMPLES: 17,
    Kind.INVERSE_SAMPLES: 17,
    Kind.RECORDS: MAX_SHIFT,
    Kind.FIELD: MAX_SHIFT,
    Kind.TEXT: 20,
}


#: The sections that may follow B, without the fields. Counting needs none of them.
_ENDINGS: tuple[list[Kind], ...] = (
    [],
    [Kind.RECORDS],
    [Kind.SUFFIX_SAMPLES, Kind.INVERSE_SAMPLES, Kind.RECORDS],
    [Kind.SUFFIX_SAMPLES, Kind.RECORDS, Kind.TEXT],
)


def codecs_for(kind: int, alphabet: Alphabet, version: int = VERSION) -> list[int]:
    """The codecs that a section of this kind may have. A build writes the first."""
    return [
        codec
        for codec, use in CODECS.items()
        if kind in use.kinds and alphabet.kind in use.alphabets and version in use.versions
    ]


def usual_lookup_length(columns: int, rows: int) -> int:
    """The length of the strings in the lookup table: the greatest that keeps it far below B."""
    entries = min(rows // 32, 1 << 20 if rows < 1 << 30 else 1 << 22)
    return sum(columns**length <= entries for length in range(1, _MAX_USUAL_LOOKUP_LENGTH + 1))


@dataclass(frozen=True)
class Header:
    """All that is known of an index before its sections are read."""

    identity: int  #: a hash of the contents of the sections
    alphabet: Alphabet
    lookup_length: int
    records: int
    symbols: int  #: the records' total length, unmatchable characters included
    separators: int
    counts: tuple[int, ...]  #: how often each of the 256 symbols occurs
    sections: tuple[Section, ...]
    version: int = VERSION

    @cached_property
    def rows(self) -> int:
        """The length of B."""
        return self.separators + sum(self.counts)

    @property
    def extent(self) -> int:
        """The number of positions: each record takes its length, and one more."""
        return self.symbols + self.records

    @cached_property
    def columns(self) -> Ints:
        """The symbols that occur. A table has one column for each."""
        return np.flatnonzero(np.array(self.counts, np.uint64))

    @cached_property
    def first_rows(self) -> Ints:
        """`C`: for each symbol, the first row whose suffix starts with it; then `rows`."""
        return np.cumsum([self.separators, *self.counts], dtype=np.int64)

    @cached_property
    def tables(self) -> tuple[Section, ...]:
        """The sections of the rank tables, coarsest first."""
        return tuple(section for section in self.sections if section.kind == Kind.TABLE)

    @cached_property
    def field_sections(self) -> dict[str, Section]:
        """The section of each stored field, `STAMP` included, in file order."""
        return {s.field: s for s in self.sections if s.kind == Kind.FIELD}

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the stored fields, in file order. `RECORD` is not among them."""
        return tuple(name for name in self.field_sections if name != STAMP)

    @property
    def size(self) -> int:
        """The length of the file."""
        return self.sections[-1].end

    @cached_property
    def checksum(self) -> int:
        """The header's checksum. It seeds all others, so no piece passes under another header."""
        return int.from_bytes(self.pack()[-CHECKSUM_BYTES:], "little")

    def has(self, kind: Kind) -> bool:
        """Whether there is a section of this kind."""
        return any(section.kind == kind for section in self.sections)

    def __getitem__(self, kind: Kind) -> Section:
        for section in self.sections:
            if section.kind == kind:
                return section
        raise IndexFormatError(f"the index has no section of {KIND_NAMES[kind]}; build it again")

    @staticmethod
    def length_for(sections: int, version: int = VERSION, fields: Sequence[str] = ()) -> int:
        """The size of a header with this many sections, and with fields of these names."""
        facts = _FACTS.size + _UNICODE.size * (version > 1)
        names = sum(len(_encoded(name)) for name in fields)
        return _PREFIX.size + facts + sections * _SECTION.size + names + CHECKSUM_BYTES

    @property
    def _length(self) -> int:
        return self.length_for(len(self.sections), self.version, [s.field for s in self.sections])

    def pack(self) -> bytes:
        """The header's bytes."""
        alphabet = KINDS.index(self.alphabet.kind), self.alphabet.ignore_case
        sizes = self.lookup_length, self.records, self.symbols, self.separators
        data = _PREFIX.pack(MAGIC, self.version, self._length)
        data += _FACTS.pack(self.identity, *alphabet, len(self.sections), *sizes, *self.counts)
        if self.version > 1:
            data += _UNICODE.pack(*map(int, (self.alphabet.normalized or "0.0.0").split(".")))
        for s in self.sections:
            coding = s.kind, s.codec, s.optional, s.shift, s.ranks, s.kept, len(_encoded(s.field))
            data += _SECTION.pack(*coding, s.spacing, s.pieces, s.offset, s.length)
        data += b"".join(_encoded(section.field) for section in self.sections)
        return data + xxh3_64_intdigest(data).to_bytes(CHECKSUM_BYTES, "little")

    @staticmethod
    def length_in(start: bytes, name: str) -> int:
        """The size of the header that begins with these bytes."""
        if not start.startswith(MAGIC[: len(start)]) or not start:
            raise NotAnIndexError(f"{name}: not a streamfm index: {_looks_like(start)}")
        if len(start) < _PREFIX.size:
            raise damaged(name, "the file ends inside the header")
        _, version, length = _PREFIX.unpack_from(start)
        if version > VERSION:
            raise IndexVersionError(
                f"{name}: the index has format version {version}, and this release reads up to "
                f"version {VERSION}; upgrade streamfm"
            )
        if version < 1 or not Header.length_for(0, version) <= length <= _MAX_LENGTH:
            raise damaged(name, "the header's version or length is impossible")
        return int(length)

    @classmethod
    def unpack(cls, start: bytes, name: str) -> Header:
        """Reads and checks the header at the start of a file."""
        length = cls.length_in(start, name)
        if len(start) < length:
            raise damaged(name, "the file ends inside the header")
        body = start[: length - CHECKSUM_BYTES]
        if xxh3_64_intdigest(body) != int.from_bytes(start[len(body) : length], "little"):
            raise damaged(name, "the header fails its checksum")
        identity, kind, folded, sections, *rest = _FACTS.unpack_from(body, _PREFIX.size)
        version = _PREFIX.unpack_from(body)[1]
        if length < cls.length_for(sections, version) or kind >= len(KINDS):
            raise damaged(name, "the header's alphabet or number of sections is impossible")
        unicode = _UNICODE.unpack_from(body, _PREFIX.size + _FACTS.size) if version > 1 else ()
        entries = body[cls.length_for(0, version) - CHECKSUM_BYTES :]
        normalized = ".".join(map(str, unicode)) if any(unicode) else ""
        alphabet = Alphabet.of(KINDS[kind], bool(folded), normalized)
        lookup_length, records, symbols, separators, *counts = rest
        sizes = lookup_length, records, symbols, separators
        listed = tuple(_sections(entries, sections, symbols + records))
        header = cls(identity, alphabet, *sizes, tuple(counts), listed, version)
        if length != header._length:
            raise damaged(name, "the header's length is not that of its sections")
        if unknown := [s for s in listed if s.kind not in KIND_NAMES and not s.optional]:
            raise IndexVersionError(f"{name}: cannot read its {unknown[0].name}; upgrade streamfm")
        if unknown := [s for s in listed if s.kind in KIND_NAMES and s.codec not in CODECS]:
            raise IndexVersionError(
                f"{name}: this release does not know codec {unknown[0].codec}, which the section "
                f"'{unknown[0].name}' has; upgrade streamfm"
            )
        for subject, holds in header._conditions():
            if not holds:
                raise damaged(name, f"the header gives impossible sizes for {subject}")
        return header

    def pieces_in(self, kind: int, shift: int, spacing: int) -> int:
        """How many pieces a section of this shape has. Keys reach to `rows` itself."""
        if kind == Kind.LOOKUP:
            last_entry: int = len(self.columns) ** self.lookup_length - 1
            return 2 * ((last_entry >> shift) + 1)
        if kind == Kind.TABLE:
            return len(self.columns) * ((self.rows // spacing >> shift) + 1)
        return ((self.rows if kind <= Kind.SUFFIX_SAMPLES else self.extent) >> shift) + 1

    def _conditions(self) -> Iterator[tuple[str, bool]]:
        """Yields each condition of a sound header, after the name of what it is about.

        A condition is evaluated only if those before it hold, and may rely on them.
        """
        columns = len(self.columns)
        yield "the text", columns > 0 and max(self.rows, self.extent) < MAX_ROWS
        yield "the text", self.separators <= sum(self.counts) <= self.symbols
        yield "the alphabet", self.alphabet.kind == "bytes" or not self.alphabet.normalized
        yield "the alphabet", self.columns[-1] < len(self.alphabet.letters)
        yield "the lookup", self.lookup_length <= 24
        yield "the lookup", columns**self.lookup_length <= MAX_LOOKUP_ENTRIES
        known = [section for section in self.sections if section.kind in KIND_NAMES]
        kinds = [section.kind for section in known]
        needed = [Kind.LOOKUP, *[Kind.TABLE] * max(1, len(self.tables)), Kind.B]
        yield "the sections", kinds[: len(needed)] == needed
        ending = [kind for kind in kinds[len(needed) :] if kind != Kind.FIELD]
        yield "the sections", ending in _ENDINGS
        if count := kinds.count(Kind.FIELD):
            fields = self.field_sections
            yield "the fields", Kind.RECORDS in ending and len(fields) == count
            first = kinds.index(Kind.RECORDS) + 1
            yield "the fields", kinds[first : first + count] == [Kind.FIELD] * count
            yield "the fields", {s.shift for s in fields.values()} == {self[Kind.RECORDS].shift}
            yield "the fields", RECORD not in fields
        offset = self._length
        for s in self.sections:
            least = directory_bytes(s.pieces) + CHECKSUM_BYTES * s.pieces
            yield s.name, s.offset == offset and least <= s.length and s.end < MAX_FILE_BYTES
            offset = s.end
        ranked = self.version > 1 and self.has(Kind.SUFFIX_SAMPLES)
        for s in known:
            most = MAX_SPACING if s.kind == Kind.TABLE else 2 * MAX_SAMPLE_SPACING
            yield s.name, s.codec in codecs_for(s.kind, self.alphabet, self.version)
            yield s.name, s.ranks == (ranked and s.kind == Kind.B)
            yield s.name, 6 <= s.shift <= _MOST_SHIFT[s.kind] and 1 <= s.spacing <= most
            yield s.name, s.pieces == self.pieces_in(s.kind, s.shift, s.spacing)
            yield s.name, s.length <= directory_bytes(s.pieces) + s.pieces * s.largest_piece
        for coarse, fine in pairwise(self.tables):
            ratio, rest = divmod(coarse.spacing, fine.spacing)
            yield fine.name, rest == 0 and 2 <= ratio <= MAX_RATIO
        finest = self.tables[-1].spacing  # a cell of it never straddles a word or piece of B
        yield "B", finest <= min(MAX_FINEST_SPACING, 1 << self[Kind.B].shift)
        yield "B", finest.bit_count() == 1 or self.rows + finest <= 64


def _sections(entries: bytes, count: int, extent: int) -> Iterator[Section]:
    """The sections that `count` entries of a header describe. The fields' names follow these."""
    at = count * _SECTION.size
    for entry in _SECTION.iter_unpack(entries[:at]):
        kind, codec, optional, shift, ranks, kept, length, spacing, pieces, offset, size = entry
        name = entries[at : (at := at + length)].decode(errors="surrogateescape")
        shape = kind, codec, optional, shift, spacing, pieces, offset, size
        yield Section(*shape, bool(ranks), extent, name, bool(kept))


def _encoded(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def damaged(name: str, what: str) -> IndexFormatError:
    """The error for a file that is an index, but not a whole one."""
    return IndexFormatError(f"{name}: damaged index: {what}; copy it again, or rebuild it")


def _looks_like(start: bytes) -> str:
    if not start:
        return "it is empty"
    if start[:1] in b">@":
        return "it looks like FASTA or FASTQ; the index comes first, and `streamfm build` makes one"
    if start.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        return "it is compressed; the index comes first, and a compressed one must be unpacked"
    return "the index comes first, and `streamfm build` makes one"
