"""The kinds of section that an index has, their codecs, and their limits. Imports no numba."""

from __future__ import annotations

from dataclasses import dataclass
from dataclasses import field as attribute
from enum import IntEnum
from typing import NamedTuple

from streamfm.errors import printable
from streamfm.format.alphabet import KINDS

CHECKSUM_BYTES = 8
PAGE_PIECES = 512  #: pieces that one page of a section's directory describes
MAX_ROWS = 1 << 47
USUAL_SAMPLE_SPACING = 32
MAX_SHIFT = 24
MAX_RECORDS_BYTES = 64 << 20  #: of one piece of the records or of a field, decompressed
MAX_FIELDS = 200
MAX_FIELD_NAME_BYTES = 255


RECORD = "record"  #: the field that every index has, and that needs no section: a record's name
FILE = "file"  #: the field of the path or URL that a record was read from
#: Stored like a field, but hidden from users: a digest of a record's file, to notice a change.
STAMP = ""
_PIECE_SLACK = 4096  # for a piece's ranks, the headers of its frames and its checksum


class Kind(IntEnum):
    """What a section holds. Sections stand in this order, though the numbers do not."""

    LOOKUP = 1
    TABLE = 2
    B = 3
    SUFFIX_SAMPLES = 4
    INVERSE_SAMPLES = 5
    RECORDS = 6
    FIELD = 8
    TEXT = 7


#: What each kind that this release knows is called in messages.
KIND_NAMES = {int(kind): kind.name.lower().replace("_", " ") for kind in Kind} | {Kind.B: "B"}


class Codec(IntEnum):
    """How a section's pieces are encoded."""

    DIFFERENCES = 1
    TWO_BIT = 2
    ZSTD = 3
    SAMPLES = 4
    RECORDS = 5
    STEPS = 6
    BASES = 7
    BYTES = 8
    TEXT = 9
    FIELD = 10
    PACKED_TEXT = 11


class _Use(NamedTuple):
    kinds: tuple[Kind, ...]
    alphabets: tuple[str, ...]
    versions: tuple[int, ...]
    key_bytes: int  #: no piece takes more for each key; 0 if its keys do not bound it


#: Where each codec may be used.
CODECS: dict[int, _Use] = {
    Codec.DIFFERENCES: _Use((Kind.LOOKUP, Kind.TABLE), KINDS, (1,), 8),
    Codec.TWO_BIT: _Use((Kind.B,), ("dna",), (1,), 1),
    Codec.ZSTD: _Use((Kind.B,), ("protein", "bytes"), (1,), 2),
    Codec.SAMPLES: _Use((Kind.SUFFIX_SAMPLES, Kind.INVERSE_SAMPLES), KINDS, (1, 2, 3), 24),
    Codec.RECORDS: _Use((Kind.RECORDS,), KINDS, (1, 2, 3), 0),
    Codec.STEPS: _Use((Kind.LOOKUP, Kind.TABLE), KINDS, (2, 3), 9),
    Codec.BASES: _Use((Kind.B,), ("dna",), (2, 3), 1),
    Codec.BYTES: _Use((Kind.B,), ("protein", "bytes"), (2, 3), 2),
    Codec.PACKED_TEXT: _Use((Kind.TEXT,), ("dna",), (3,), 2),
    Codec.TEXT: _Use((Kind.TEXT,), KINDS, (2, 3), 2),
    Codec.FIELD: _Use((Kind.FIELD,), KINDS, (3,), 0),
}


def directory_bytes(pieces: int) -> int:
    """The size of the pages in front of a section's pieces."""
    return 8 * pieces + (8 + CHECKSUM_BYTES) * -(-pieces // PAGE_PIECES)


@dataclass(frozen=True)
class Section:
    """A run of pieces. Piece `i` answers the keys from `i << shift` up to `(i + 1) << shift`."""

    kind: int
    codec: int
    optional: bool
    shift: int
    spacing: int
    pieces: int
    offset: int
    length: int
    ranks: bool = False  #: whether each piece of B starts with `LF` of its first row
    #: No position reaches this. `Header.unpack` narrows it to the index's own extent.
    extent: int = attribute(default=MAX_ROWS, compare=False)
    field: str = ""  #: the name of the field that it holds, if it is of that kind
    kept: bool = False  #: whether that field came from `--keep`, which an append inherits

    @property
    def largest_piece(self) -> int:
        """No piece takes more bytes in the file."""
        key_bytes = self.kind in KIND_NAMES and CODECS[self.codec].key_bytes
        return (key_bytes << self.shift if key_bytes else 2 * MAX_RECORDS_BYTES) + _PIECE_SLACK

    @property
    def end(self) -> int:
        """The offset of the byte after the section."""
        return self.offset + self.length

    @property
    def name(self) -> str:
        """What the section is called in messages."""
        if self.kind == Kind.TABLE:
            return f"table of spacing {self.spacing}"
        if self.kind == Kind.FIELD:
            return "file stamps" if self.field == STAMP else f"field {printable(self.field)}"
        return KIND_NAMES.get(self.kind) or f"section of kind {self.kind}"
