"""Pieces, the directory pages that say where they lie, and the checksums of both.

Each page and each piece ends in an xxh3 of itself, seeded with the header's checksum, its
section's offset and its number. So it passes only in its own place in its own index.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from streamfm.arrays import Bytes, Ints
from streamfm.errors import IndexFormatError
from streamfm.format.header import Header
from streamfm.format.sections import CHECKSUM_BYTES, PAGE_PIECES, Kind, Section, directory_bytes

PAGE_BYTES = directory_bytes(PAGE_PIECES)
PLAIN, COMPACT = 0, 1  #: the forms that a piece of B or of a table may have, since version 2


class BadPiece(IndexFormatError):
    """A piece or a page passes its checksum, but no build can have written it.

    The message names no file. It is a clause to give to `header.damaged`.
    """


def bad_piece(section: Section, number: int, what: str) -> BadPiece:
    """The error for one piece."""
    article = "" if section.kind == Kind.B else "the "
    return BadPiece(f"piece {number} of {article}{section.name} {what}")


def check(section: Section, chunk: Chunk, fault: int, what: str) -> None:
    """Raises for the piece at place `fault` in the chunk, which a kernel gives. -1 is no fault."""
    if fault >= 0:
        raise bad_piece(section, chunk.numbers[fault], what)


@dataclass(frozen=True)
class Chunk:
    """Some pieces, or some pages, of one section: ascending, and laid end to end."""

    numbers: Ints
    data: Bytes
    offsets: Ints  #: where each starts in `data`, and where the last one's checksum ends

    def __len__(self) -> int:
        return len(self.numbers)

    def slice(self, first: int, last: int) -> Chunk:
        """Some of the pieces, sharing their bytes with these."""
        return Chunk(self.numbers[first:last], self.data, self.offsets[first : last + 1])

    def keys(self, shift: int) -> tuple[int, int]:
        """The first key of the first piece, and the key after the last piece."""
        return int(self.numbers[0]) << shift, int(self.numbers[-1]) + 1 << shift

    def payloads(self) -> Iterator[memoryview]:
        """Each piece without its checksum."""
        view = self.data.data
        return (view[a : b - CHECKSUM_BYTES] for a, b in pairwise(self.offsets.tolist()))

    def failures(self, seed: int) -> list[int]:
        """The numbers of the pieces that fail their checksum."""
        view = self.data.data
        return [
            number
            for number, (a, b) in zip(
                self.numbers.tolist(), pairwise(self.offsets.tolist()), strict=True
            )
            if checksum(view[a : b - CHECKSUM_BYTES], seed, number) != view[b - CHECKSUM_BYTES : b]
        ]


def seed_of(header: Header, section: Section, *, pages: bool = False) -> int:
    """The seed of a section's pieces, or of its pages."""
    return xxh3_64_intdigest((section.offset + pages).to_bytes(8, "little"), header.checksum)


def checksum(payload: bytes | memoryview, seed: int, number: int) -> bytes:
    """The eight bytes that follow a payload."""
    return xxh3_64_digest(payload, seed ^ number)[::-1]


def page_ranges(section: Section, pages: Ints) -> tuple[Ints, Ints]:
    """Where these pages start and end in the file."""
    starts = section.offset + pages * PAGE_BYTES
    return starts, np.minimum(starts + PAGE_BYTES, section.offset + directory_bytes(section.pieces))


def piece_ranges(pages: Chunk, pieces: Ints, section: Section) -> tuple[Ints, Ints]:
    """Where these pieces start and end in the file, from the pages that describe them.

    The ranges ascend and lie inside the section. Each has room for a checksum, and none is larger
    than a piece of the section can be.
    """
    entries = pages.data.view(np.int64)
    page_starts = pages.offsets[np.searchsorted(pages.numbers, pieces // PAGE_PIECES)] // 8
    at = page_starts + pieces % PAGE_PIECES
    starts, ends = entries[at], entries[at + 1]
    low, sizes = section.offset + directory_bytes(section.pieces), ends - starts
    wrong = (starts < low) | (ends > section.end) | (ends < starts)
    wrong |= (sizes < CHECKSUM_BYTES) | (sizes > section.largest_piece)
    wrong[1:] |= starts[1:] < ends[:-1]
    if wrong.any():
        raise bad_piece(section, pieces[wrong.argmax()], "has an impossible place in the directory")
    return starts, ends
