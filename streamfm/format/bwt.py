"""The codecs of B: two bit planes for DNA, and a zstd frame of bytes for the rest.

In both a separator is stored as symbol 0, and a piece that has any ends in a zstd frame with one
bit per row. Decoded, either kind answers `occurrences`, which is all that search needs.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np
from zstandard import ZstdCompressionParameters, ZstdCompressor, ZstdDecompressor

from streamfm.arrays import Bytes, Ints
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import CHECKSUM_BYTES, Codec, Section
from streamfm.format.pieces import Chunk
from streamfm.jit import equal_mask, inline, kernel, load_word, shift_right, unsigned

BASES = 4
_OVERREAD = 2  # words; a window's mask may reach past the last piece
_local = threading.local()


class Rows(NamedTuple):
    """Decoded pieces of B. A *word* is 64 rows."""

    two_bit: bool
    masks: Ints  #: per word: for DNA the rows of each base, else the rows of the separators
    text: Bytes  #: per row, but not for DNA: its symbol


@inline
def occurrences(rows: Rows, word: int, symbol: int) -> int:
    """The mask of the rows of a word that hold this symbol."""
    if rows.two_bit:
        return int(rows.masks[unsigned(word * BASES + symbol)])
    mask = equal_mask(rows.text, word * 64, symbol)
    return mask & ~int(rows.masks[unsigned(word)]) if symbol == 0 else mask


@inline
def symbol_at(rows: Rows, row: int) -> int:
    """`B[row]`."""
    if rows.two_bit:
        symbol = SEPARATOR
        for base in range(BASES):
            symbol += (shift_right(occurrences(rows, row >> 6, base), row) & 1) * (base + 1)
        return symbol
    if shift_right(rows.masks[unsigned(row >> 6)], row) & 1:
        return SEPARATOR
    return int(rows.text[unsigned(row)])


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece."""
    return (8 * BASES if section.codec == Codec.TWO_BIT else 8 + 64) << section.shift - 6


def allocate(section: Section, pieces: int) -> Rows:
    """Room for so many decoded pieces."""
    words = (pieces << section.shift - 6) + _OVERREAD
    if section.codec == Codec.TWO_BIT:
        return Rows(True, _cache_aligned(words * BASES * 8).view(np.int64), np.empty(0, np.uint8))
    return Rows(False, np.empty(words, np.int64), _cache_aligned(words * 64))


def decode(section: Section, chunk: Chunk, out: Rows, slot: int = 0) -> None:
    """Decodes a chunk's pieces into consecutive slots."""
    words = 1 << section.shift - 6
    if out.two_bit:
        _spread_planes(chunk.data, chunk.offsets, words, out.masks[slot * words * BASES :])
        frames = chunk.offsets[:-1] + 16 * words, chunk.offsets[1:] - CHECKSUM_BYTES
        for piece in np.flatnonzero(frames[0] < frames[1]).tolist():
            marks = decompress(chunk.data[frames[0][piece] : frames[1][piece]].data)
            first = (slot + piece) * words * BASES
            out.masks[first : first + words * BASES : BASES] &= ~np.frombuffer(marks, np.int64)
        return
    out.masks[slot * words : (slot + len(chunk)) * words] = 0
    text = out.text.data
    for piece, payload in enumerate(chunk.payloads(), slot):
        end = 4 + int.from_bytes(payload[:4], "little")
        text[piece << section.shift : piece + 1 << section.shift] = decompress(payload[4:end])
        if end < len(payload):
            marks = decompress(payload[end:])
            out.masks[piece * words : (piece + 1) * words] = np.frombuffer(marks, np.int64)


def decompress(frame: memoryview) -> bytes:
    """One zstd frame, on any thread."""
    try:
        decompressor: ZstdDecompressor = _local.decompressor
    except AttributeError:
        decompressor = _local.decompressor = ZstdDecompressor()
    return decompressor.decompress(frame)


def encode(symbols: Symbols, codec: int, shift: int, level: int) -> list[bytes]:
    """The pieces of these rows, which fill them exactly."""
    # B is runs rather than phrases: without short matches it is smaller, and decodes faster.
    tuning = ZstdCompressionParameters.from_level(level, source_size=1 << shift, min_match=7)
    compress = ZstdCompressor(compression_params=tuning).compress
    text, marks = np.empty(len(symbols), np.uint8), np.empty(len(symbols) // 64, np.int64)
    _split_separators(symbols, text, marks)
    if codec == Codec.TWO_BIT:
        planes = np.empty(2 * len(marks), np.int64)
        _gather_planes(text, planes)
        pieces = [piece.tobytes() for piece in planes.reshape(-1, 2 << shift - 6)]
    else:
        frames = (compress(piece.data) for piece in text.reshape(-1, 1 << shift))
        pieces = [len(frame).to_bytes(4, "little") + frame for frame in frames]
    by_piece = marks.reshape(len(pieces), -1)
    for piece in np.flatnonzero(by_piece.any(axis=1)).tolist():
        pieces[piece] += compress(by_piece[piece].tobytes())
    return pieces


@kernel
def symbols_of(rows: Rows, count: int) -> Symbols:
    """The first `count` decoded rows, as plain symbols. Whole words at a time, it vectorises."""
    symbols = np.empty(count + 63, np.int16)
    for word in range(count + 63 >> 6):
        if rows.two_bit:
            a, c, g, t = rows.masks[word * BASES : (word + 1) * BASES]
            low, high, marks = c | t, g | t, ~(a | c | g | t)
            for bit in range(64):
                base = (low >> bit & 1) + 2 * (high >> bit & 1)
                symbols[unsigned(word * 64 + bit)] = base - (marks >> bit & 1)
        else:
            marks = rows.masks[word]
            for bit in range(64):
                row = unsigned(word * 64 + bit)
                symbols[row] = rows.text[row] - (marks >> bit & 1)
    return symbols[:count]


def _cache_aligned(size: int) -> Bytes:
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size]


@kernel
def _spread_planes(data: Bytes, offsets: Ints, words: int, masks: Ints) -> None:
    for piece in range(len(offsets) - 1):
        start = offsets[piece]
        for word in range(words):
            low, high = load_word(data, start + 16 * word), load_word(data, start + 16 * word + 8)
            at = (piece * words + word) * BASES
            masks[unsigned(at)] = ~high & ~low
            masks[unsigned(at + 1)] = ~high & low
            masks[unsigned(at + 2)] = high & ~low
            masks[unsigned(at + 3)] = high & low


@kernel
def _split_separators(symbols: Symbols, text: Bytes, marks: Ints) -> None:
    for row in range(len(symbols)):
        text[row] = symbols[row] == SEPARATOR
    for word in range(len(marks)):
        marks[word] = equal_mask(text, word * 64, 1)
    for row in range(len(symbols)):
        text[row] = max(symbols[row], 0)


@kernel
def _gather_planes(text: Bytes, planes: Ints) -> None:
    for word in range(len(planes) // 2):
        both = equal_mask(text, word * 64, 3)
        planes[2 * word] = equal_mask(text, word * 64, 1) | both
        planes[2 * word + 1] = equal_mask(text, word * 64, 2) | both
