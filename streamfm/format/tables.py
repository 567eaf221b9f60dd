"""The codecs of the rank tables and the lookup table: columns of ascending values.

A piece is its first value and the differences to the next `1 << shift`. They are packed or, in the
compact form, a zstd frame of bytes. Decoded, a piece keeps that last value too, so both ends of a
cell are always neighbours in memory.
"""

from __future__ import annotations

import numpy as np
from zstandard import ZstdCompressionParameters, ZstdCompressor

from streamfm.arrays import Bytes, Ints
from streamfm.format import frames
from streamfm.format.packing import (
    GROUP,
    VARINT_BYTES,
    capacity,
    pack,
    packed_end,
    read_varint,
    unpack,
    write_varint,
)
from streamfm.format.pieces import COMPACT, PLAIN, Chunk, check
from streamfm.format.sections import CHECKSUM_BYTES, MAX_ROWS, Codec, Kind, Section
from streamfm.jit import (
    inline,
    leading_zeros,
    lean_kernel,
    load_word,
    store_word,
    unsigned,
)

_OVERREAD = 64  # gather reads a whole request's cells, also past the end of a piece
_LARGE = 255  # in the compact form, a difference of this much or more has the rest after the frame
_FAULT = "has impossible values"


@inline
def place_of(key: int, shift: int) -> int:
    """Where a key's value lies among decoded pieces."""
    return key + (key >> shift)


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece."""
    return 8 * ((1 << section.shift) + 1)


def allocate(section: Section, pieces: int) -> Ints:
    """Room for this many decoded pieces."""
    return np.empty(pieces * ((1 << section.shift) + 1) + _OVERREAD, np.int64)


def decode(section: Section, chunk: Chunk, out: Ints, slot: int = 0) -> None:
    """Decodes a chunk's pieces into consecutive slots.

    Values ascend within a piece, in a table by at most its spacing, and are below `MAX_ROWS`.
    """
    step = section.spacing if section.kind == Kind.TABLE else MAX_ROWS - 1
    listed, has_forms = frames.none_for(chunk), section.codec == Codec.STEPS
    target = section.shift, step, out[slot * ((1 << section.shift) + 1) :]
    fault, compact = _decode_plain(chunk.data, chunk.offsets, has_forms, listed, *target)
    check(section, chunk, fault, _FAULT)
    if compact:
        small = frames.expand(section, chunk, listed)
        fault = _decode_compact(chunk.data, chunk.offsets, small, listed, *target)
        check(section, chunk, fault, _FAULT)


class Encoder:
    """Encodes pieces of `Codec.STEPS`. Only one thread may use it.

    A piece takes the compact form if that is at most `share` of its plain size, and if the plain
    form has more than `least_bits` bits a value.
    """

    def __init__(self, share: float, least_bits: int = 0) -> None:
        self._share, self._least_bits = share, least_bits
        # Short matches cost more than the bytes that they stand for.
        tuning = ZstdCompressionParameters.from_level(1, source_size=1 << 14, min_match=7)
        self._compress = ZstdCompressor(compression_params=tuning).compress

    def piece(self, first_value: int, differences: Ints) -> bytes:
        """One piece."""
        out = np.empty(9 + capacity(len(differences)), np.uint8)
        plain = out[: _encode_plain(first_value, differences, out)].tobytes()
        if not self._share or 8 * len(plain) <= self._least_bits * len(differences):
            return plain
        small = np.empty(len(differences), np.uint8)
        rests = np.empty(VARINT_BYTES * len(differences), np.uint8)
        size = _split_large(differences, small, rests)
        frame = self._compress(small.data)
        parts = plain[1:9], len(frame).to_bytes(4, "little"), frame, rests[:size].tobytes()
        compact = b"".join([bytes([COMPACT]), *parts])
        return compact if len(compact) <= self._share * len(plain) else plain


@lean_kernel
def _decode_plain(
    data: Bytes, offsets: Ints, has_forms: bool, listed: Ints, shift: int, step: int, out: Ints
) -> tuple[int, bool]:
    """Lists the frames of compact pieces. Returns a piece at fault or -1, and if there are any."""
    count, widest, compact = 1 << shift, 64 - leading_zeros(step), False
    for piece in range(len(offsets) - 1):
        at, end = offsets[piece] + has_forms + 8, offsets[piece + 1] - CHECKSUM_BYTES
        if at > end or not 0 <= load_word(data, at - 8) < MAX_ROWS:
            return piece, compact
        place = place_of(piece << shift, shift)
        out[place] = load_word(data, at - 8)
        form = data[offsets[piece]] if has_forms else PLAIN
        if form == COMPACT:
            frame_end = at + 4 + (load_word(data, at) & 0xFFFFFFFF)
            if frame_end > end:
                return piece, compact
            frames.note(listed, piece, at + 4, frame_end, count)
            compact = True
            continue
        if form != PLAIN or packed_end(data, at, end, count, widest) < 0:
            return piece, compact
        unpack(data, at, count, out, place + 1, out[place])
        excess = 0  # negative once a value or a step is too large
        for group in range(count // GROUP):
            first = place + group * GROUP
            excess |= MAX_ROWS - 1 - out[unsigned(first + GROUP)]
            if data[unsigned(at + group)] == widest:  # a narrower group cannot pass the step
                for i in range(first, first + GROUP):
                    excess |= step - out[unsigned(i + 1)] + out[unsigned(i)]
        if excess < 0:
            return piece, compact
    return -1, compact


@lean_kernel
def _decode_compact(
    data: Bytes, offsets: Ints, small: Bytes, listed: Ints, shift: int, step: int, out: Ints
) -> int:
    count, first = 1 << shift, 0
    for piece in range(len(listed)):
        if not listed[piece, frames.SIZE]:
            continue
        at, end = listed[piece, frames.END], offsets[piece + 1] - CHECKSUM_BYTES
        place = place_of(piece << shift, shift)
        value, excess = out[place], 0
        for i in range(count):
            difference = int(small[unsigned(first + i)])
            if difference == _LARGE:
                rest, at = read_varint(data, at, end)
                if rest < 0 or value >= MAX_ROWS:
                    return piece
                difference += rest
            value += difference
            excess |= step - difference
            out[unsigned(place + 1 + i)] = value
        if excess < 0 or value >= MAX_ROWS:
            return piece
        first += count
    return -1


@lean_kernel
def _encode_plain(first_value: int, differences: Ints, out: Bytes) -> int:
    out[0] = PLAIN
    store_word(out, 1, first_value)
    return pack(differences, 0, len(differences), out, 9)


@lean_kernel
def _split_large(differences: Ints, small: Bytes, rests: Bytes) -> int:
    at = 0
    for i in range(len(differences)):
        small[i] = min(differences[i], _LARGE)
        if differences[i] >= _LARGE:
            at = write_varint(rests, at, differences[i] - _LARGE)
    return at
