"""The decoder of each codec. `sections.CODECS` says which codecs a section may have.

Each decoder checks what it reads, and raises `pieces.BadPiece` at a fault.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.format import bwt, fields, packed_text, records, samples, stored_text, tables
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Codec, Section

_MOST_PIECES = 1024  # in a chunk, since even a tiny piece needs room for its ranks and frames


class Decoder(NamedTuple):
    """How the pieces of one codec are read."""

    decoded_bytes: Callable[[Section], int]  #: about the size of one decoded piece
    decode: Callable[[Section, Chunk], Any]  #: a verified chunk, as the searches take it
    #: What decoding each piece takes, for the codecs where that may be more than `decoded_bytes`.
    stated_bytes: Callable[[Section, Chunk], Ints] | None = None


def _into_new(module: Any) -> Decoder:
    def decode_chunk(section: Section, chunk: Chunk) -> Any:
        decoded = module.allocate(section, len(chunk))
        module.decode(section, chunk, decoded)
        return decoded

    return Decoder(module.decoded_bytes, decode_chunk)


DECODERS: dict[int, Decoder] = {
    Codec.DIFFERENCES: _into_new(tables),
    Codec.TWO_BIT: _into_new(bwt),
    Codec.ZSTD: _into_new(bwt),
    Codec.SAMPLES: Decoder(samples.decoded_bytes, samples.decode, samples.stated_bytes),
    Codec.RECORDS: Decoder(
        records.decoded_bytes, partial(records.decode, repeats=True), records.stated_bytes
    ),
    Codec.STEPS: _into_new(tables),
    Codec.BASES: _into_new(bwt),
    Codec.BYTES: _into_new(bwt),
    Codec.TEXT: Decoder(stored_text.decoded_bytes, stored_text.decode),
    Codec.FIELD: Decoder(fields.decoded_bytes, fields.decode, fields.stated_bytes),
    Codec.PACKED_TEXT: Decoder(stored_text.decoded_bytes, packed_text.decode),
}


def decode(section: Section, chunk: Chunk) -> Any:
    """A verified chunk of any section, decoded."""
    return DECODERS[section.codec].decode(section, chunk)


def pieces_within(section: Section, size: int) -> int:
    """How many decoded pieces fit in `size` bytes, but at least one."""
    return max(1, min(size // DECODERS[section.codec].decoded_bytes(section), _MOST_PIECES))


def parts_within(
    section: Section, chunk: Chunk, size: int, afford: Callable[[int], None] | None = None
) -> Iterator[Chunk]:
    """Cuts a chunk into parts that each decode within `size` bytes, or are one piece.

    Pieces of samples, records and fields vary in size, so `pieces_within` can only guess for them.
    `afford` is called with the memory that the largest piece takes, and may raise.
    """
    decoder = DECODERS[section.codec]
    if decoder.stated_bytes:
        sizes = decoder.stated_bytes(section, chunk)
    else:
        sizes = np.full(len(chunk), decoder.decoded_bytes(section))
    if afford:
        afford(int(sizes.max()))
    return (chunk.slice(*run) for run in runs(offsets_of(sizes), size))
