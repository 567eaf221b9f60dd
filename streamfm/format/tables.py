"""The codec of the rank tables and the lookup table: columns of ascending values.

A piece is its first value and the packed differences to the next `1 << shift`. Decoded, it keeps
that last value too, so both ends of a cell are always neighbours in memory.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.header import Section
from streamfm.format.packing import capacity, pack, unpack
from streamfm.format.pieces import Chunk
from streamfm.jit import inline, kernel, load_word, store_word

_OVERREAD = 64  # gather reads a whole request's cells, also past the end of a piece


@inline
def place_of(key: int, shift: int) -> int:
    """Where a key's value lies among decoded pieces."""
    return key + (key >> shift)


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece."""
    return 8 * ((1 << section.shift) + 1)


def allocate(section: Section, pieces: int) -> Ints:
    """Room for so many decoded pieces."""
    return np.empty(pieces * ((1 << section.shift) + 1) + _OVERREAD, np.int64)


def decode(section: Section, chunk: Chunk, out: Ints, slot: int = 0) -> None:
    """Decodes a chunk's pieces into consecutive slots."""
    _decode(chunk.data, chunk.offsets, section.shift, out, slot)


def encode(first_value: int, differences: Ints) -> bytes:
    """One piece."""
    out = np.empty(8 + capacity(len(differences)), np.uint8)
    return out[: _encode(first_value, differences, out)].tobytes()


@kernel
def _decode(data: Bytes, offsets: Ints, shift: int, out: Ints, slot: int) -> None:
    for piece in range(len(offsets) - 1):
        place = place_of(slot + piece << shift, shift)
        out[place] = load_word(data, offsets[piece])
        unpack(data, offsets[piece] + 8, 1 << shift, out, place + 1, out[place])


@kernel
def _encode(first_value: int, differences: Ints, out: Bytes) -> int:
    store_word(out, 0, first_value)
    return pack(differences, 0, len(differences), out, 8)
