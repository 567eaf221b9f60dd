"""The codec of DNA's stored text: two bits a base, and lists of what those leave out.

    packed piece = 0 | bases, four to a byte | runs of lower case | runs of other bytes

A piece that zstd makes much smaller, such as one of near-identical records, is a 1 and a frame.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format import frames
from streamfm.format.packing import VARINT_BYTES, read_varint, write_varint
from streamfm.format.pieces import COMPACT, PLAIN, Chunk, check
from streamfm.format.sections import CHECKSUM_BYTES, Section
from streamfm.jit import inline, lean_kernel, store_word, unsigned

_LOWER = 0x20  # the bit by which a lower-case letter differs
_OTHER = 8  # the code of a byte that is no base. Codes 4 to 7 are the bases in lower case.
_CODES = np.full(256, _OTHER, np.uint8)
_CODES[list(b"ACGTacgt")] = range(8)
#: The four letters of each packed byte, as one integer.
_LETTERS = np.array(
    [sum(b"ACGT"[byte >> 2 * i & 3] << 8 * i for i in range(4)) for byte in range(256)]
)
_FRAME_SHARE = 3 / 4  # a frame decodes far more slowly, so it must leave at most this much
_RUN_BYTES = 2 * VARINT_BYTES + 1


def encode(text: Bytes, compress: Callable[[memoryview], bytes]) -> bytes:
    """One piece, which the text fills exactly."""
    frame = bytes([COMPACT]) + compress(text.data)
    most = int(len(frame) / _FRAME_SHARE)
    if most <= len(text) // 4:
        return frame
    out = np.empty(most + 2 * _RUN_BYTES, np.uint8)
    length = _pack(text, out, most)
    return out[:length].tobytes() if length <= most else frame


def decode(section: Section, chunk: Chunk) -> Bytes:
    """A chunk's pieces, end to end, at a byte for each position."""
    text, listed = np.empty((len(chunk), 1 << section.shift), np.uint8), frames.none_for(chunk)
    fault = _unpack(chunk.data, chunk.offsets, 1 << section.shift, text.ravel(), listed)
    check(section, chunk, fault, "has an impossible form or run")
    if len(framed := np.flatnonzero(listed[:, frames.SIZE])) == len(chunk):
        return frames.expand(section, chunk, listed, text.ravel())
    if len(framed):
        text[framed] = frames.expand(section, chunk, listed).reshape(len(framed), -1)
    return text.ravel()


@inline
def _write_run(out: Bytes, at: int, reached: int, start: int, end: int) -> int:
    """Writes a run's length, and its distance from the one before. Returns where they end."""
    return write_varint(out, write_varint(out, at, end - start), start - reached)


@lean_kernel
def _pack(text: Bytes, out: Bytes, most: int) -> int:
    """Returns the length of the packed piece. It gives up once that passes `most`."""
    out[0], seen = PLAIN, 0
    for i in range(len(text) // 4):
        byte = 0
        for base in range(4):
            code = _CODES[text[unsigned(4 * i + base)]]
            byte, seen = byte | (code & 3) << 2 * base, seen | code
        out[unsigned(1 + i)] = byte
    at = 1 + len(text) // 4
    for flag in 4, _OTHER:
        start = reached = 0
        while seen & flag and start < len(text) and at <= most:
            end = start + 1
            if _CODES[text[unsigned(start)]] & flag:
                # Other bytes are written over the bases, so a run of lower case may include them.
                while end < len(text) and (
                    text[end] == text[start] if flag == _OTHER else _CODES[text[end]] >= 4
                ):
                    end += 1
                at, reached = _write_run(out, at, reached, start, end), end
                out[at] = text[start]
                at += flag == _OTHER
            start = end
        out[at] = 0
        at += 1
    return at


@lean_kernel
def _unpack(data: Bytes, offsets: Ints, size: int, text: Bytes, listed: Ints) -> int:
    """Decodes the packed pieces, and lists the others. Returns a piece at fault, or else -1."""
    for piece in range(len(listed)):
        at, end, first = offsets[piece] + 1, offsets[piece + 1] - CHECKSUM_BYTES, piece * size
        if at <= end and data[at - 1] == COMPACT:
            frames.note(listed, piece, at, end, size)
            continue
        if at + size // 4 > end or data[at - 1] != PLAIN:
            return piece
        for i in range(size // 8):
            low, high = data[unsigned(at + 2 * i)], data[unsigned(at + 2 * i + 1)]
            store_word(text, first + 8 * i, _LETTERS[low] | _LETTERS[high] << 32)
        at += size // 4
        for has_bytes in range(2):
            reached = first
            while True:
                length, at = read_varint(data, at, end)
                if length == 0:
                    break
                gap, at = read_varint(data, at, end)
                start, reached, at = reached + gap, reached + gap + length, at + has_bytes
                if min(length, gap) < 0 or reached > first + size or at > end:
                    return piece
                kept, added = (0, data[at - 1]) if has_bytes else (255, _LOWER)
                for i in range(start, reached):
                    text[unsigned(i)] = text[unsigned(i)] & kept | added
    return -1
