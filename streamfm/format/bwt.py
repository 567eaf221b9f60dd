"""The codecs of B. Decoded, any of them answers `occurrences`, which is all that search needs.

A plain piece is two bit planes for DNA, and a zstd frame of bytes for the rest. It stores a
separator as symbol 0, and if it has any, it ends in a frame with a bit per row. A compact piece is
one frame: of runs for DNA, and for the rest of bytes, where an unused one stands for the separator.
Version 1 has only plain pieces. In version 2, ranks and the form go in front.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from zstandard import ZstdCompressionParameters, ZstdCompressor

from streamfm.arrays import Bytes, Ints, cache_aligned
from streamfm.format import frames, run_lengths
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.packing import VARINT_BYTES, read_varint, write_varint
from streamfm.format.pieces import COMPACT, PLAIN, Chunk, check
from streamfm.format.sections import CHECKSUM_BYTES, MAX_ROWS, Codec, Section
from streamfm.jit import equal_mask, inline, kernel, lean_kernel, load_word, shift_right, unsigned

BASES = run_lengths.BASES
_OVERREAD = 2  # words; a window's mask may reach past the last piece
#: A piece of DNA with many runs would be slow to decode. So it stays plain if it has more runs a
#: row than this times the `share` of `Encoder`.
_RUNS_PER_ROW = 0.3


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


def _is_dna(section: Section) -> bool:
    return section.codec in (Codec.TWO_BIT, Codec.BASES)


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece."""
    return (8 * BASES if _is_dna(section) else 8 + 64) << (section.shift - 6)


def allocate(section: Section, pieces: int) -> Rows:
    """Room for this many decoded pieces."""
    words = (pieces << (section.shift - 6)) + _OVERREAD
    if _is_dna(section):
        return Rows(True, cache_aligned(words * BASES * 8).view(np.int64), np.empty(0, np.uint8))
    return Rows(False, np.empty(words, np.int64), cache_aligned(words * 64))


def decode(section: Section, chunk: Chunk, out: Rows, slot: int = 0) -> None:
    """Decodes a chunk's pieces into consecutive slots."""
    data, words = chunk.data, 1 << (section.shift - 6)
    contents, marks = frames.none_for(chunk), frames.none_for(chunk)
    bodies = np.empty((len(chunk), 2), np.int64)
    shape = section.codec in (Codec.BASES, Codec.BYTES), section.ranks, out.two_bit, words
    fault, framed, marked = _survey(data, chunk.offsets, *shape, bodies, contents, marks)
    check(section, chunk, fault, "has an impossible form or length")
    bits = frames.expand(section, chunk, marks) if marked else data[:0]
    if out.two_bit:
        runs = frames.expand(section, chunk, contents) if framed else data[:0]
        masks = out.masks[slot * words * BASES :]
        fault = _fill_bases(data, bodies, runs, contents, bits, marks, words, masks)
        check(section, chunk, fault, "has runs that do not fill it")
    else:
        text = frames.expand(section, chunk, contents, out.text[slot << section.shift :])
        _mark_separators(data, bodies, text, bits, marks, words, out.masks[slot * words :])


def piece_ranks(section: Section, chunk: Chunk) -> Ints:
    """For each piece and symbol, `LF` of the piece's first row. It is below `MAX_ROWS`.

    Only a section with `ranks` has them. The entries of symbols that a piece lacks mean nothing.
    """
    ranks = np.empty((len(chunk), BASES if _is_dna(section) else 256), np.int64)
    check(section, chunk, _read_ranks(chunk.data, chunk.offsets, ranks), "has impossible ranks")
    return ranks


class Encoder:
    """Encodes the pieces of B, in order. Given `first_rows`, which is `C`, they carry ranks.

    A piece of DNA takes the compact form if that is at most `share` of its plain size.
    """

    def __init__(
        self, dna: bool, shift: int, level: int, share: float, first_rows: Ints | None = None
    ) -> None:
        self._dna, self._rows, self._share = dna, 1 << shift, share
        self._mapped = None if first_rows is None else first_rows[: BASES if dna else 256].copy()
        # B is runs rather than phrases: without short matches it is smaller, and decodes faster.
        level = min(level, 1) if dna else level
        tuning = ZstdCompressionParameters.from_level(level, source_size=1 << shift, min_match=7)
        self._compress = ZstdCompressor(compression_params=tuning).compress
        self._runs = np.empty(int(self._rows * min(share * _RUNS_PER_ROW, 0.5)), np.uint8)

    def pieces(self, symbols: Symbols) -> list[bytes]:
        """The pieces of the next rows, which fill them exactly."""
        text, marks = np.empty(len(symbols), np.uint8), np.empty(len(symbols) // 64, np.int64)
        _split_separators(symbols, text, marks)
        count, body = len(symbols) // self._rows, self._bases if self._dna else self._bytes
        parts = symbols.reshape(count, -1), text.reshape(count, -1), marks.reshape(count, -1)
        return [
            self._ranks(rows) + body(rows, plain, bits if bits.any() else None)
            for rows, plain, bits in zip(*parts, strict=True)
        ]

    def _ranks(self, rows: Symbols) -> bytes:
        if self._mapped is None:
            return b""
        out = np.zeros(2 + (1 + VARINT_BYTES) * len(self._mapped), np.uint8)
        return out[: _write_ranks(rows, self._mapped, np.zeros((4, 257), np.int64), out)].tobytes()

    def _bases(self, rows: Symbols, text: Bytes, marks: Ints | None) -> bytes:
        if self._share and (count := run_lengths.encode(rows, self._runs)):
            frame = self._compress(self._runs[:count].data)
            if 4 + len(frame) <= self._share * len(rows) / 4:
                return bytes([COMPACT]) + count.to_bytes(4, "little") + frame
        planes = np.empty(len(rows) // 32, np.int64)
        _gather_planes(text, planes)
        return self._plain(planes.tobytes(), marks)

    def _bytes(self, rows: Symbols, text: Bytes, marks: Ints | None) -> bytes:
        if marks is not None and (stand_in := _replace_separators(rows, text)) >= 0:
            return bytes([COMPACT, stand_in]) + self._compress(text.data)
        frame = self._compress(text.data)
        return self._plain(len(frame).to_bytes(4, "little") + frame, marks)

    def _plain(self, rows: bytes, marks: Ints | None) -> bytes:
        return bytes([PLAIN]) + rows + (b"" if marks is None else self._compress(marks.tobytes()))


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


@lean_kernel
def _survey(
    data: Bytes,
    offsets: Ints,
    has_forms: bool,
    ranked: bool,
    dna: bool,
    words: int,
    bodies: Ints,
    contents: Ints,
    marks: Ints,
) -> tuple[int, bool, bool]:
    """Finds each piece's form and where its body starts, and lists its frames.

    Returns the piece at fault or else -1, and whether each of the two lists has any frame.
    """
    framed = marked = False
    for piece in range(len(offsets) - 1):
        at, end = offsets[piece], offsets[piece + 1] - CHECKSUM_BYTES
        if ranked and at < end:
            at += 2 + (load_word(data, at) & 0xFFFF)
        at += has_forms
        if at + 4 > end:
            return piece, framed, marked
        form = data[at - 1] if has_forms else PLAIN
        bodies[piece, 0], bodies[piece, 1] = form, at
        number = load_word(data, at) & 0xFFFFFFFF
        if form == COMPACT and not dna:
            frames.note(contents, piece, at + 1, end, 64 * words)
        elif form == COMPACT and 0 < number <= 32 * words:
            frames.note(contents, piece, at + 4, end, number)
            framed = True
        else:
            rows_end = at + (16 * words if dna else 4 + number)
            if form != PLAIN or rows_end > end:
                return piece, framed, marked
            if not dna:
                frames.note(contents, piece, at + 4, rows_end, 64 * words)
            if rows_end < end:
                frames.note(marks, piece, rows_end, end, 8 * words)
                marked = True
    return -1, framed, marked


@lean_kernel
def _fill_bases(
    data: Bytes,
    bodies: Ints,
    runs: Bytes,
    contents: Ints,
    bits: Bytes,
    marks: Ints,
    words: int,
    masks: Ints,
) -> int:
    run = bit = 0
    for piece in range(len(bodies)):
        start, first = bodies[piece, 1], piece * words
        if bodies[piece, 0] == COMPACT:
            start, run = run, run + contents[piece, frames.SIZE]
            if not run_lengths.decode(runs, start, run, masks, first, words):
                return piece
            continue
        for word in range(words):
            low, high = load_word(data, start + 16 * word), load_word(data, start + 16 * word + 8)
            at = (first + word) * BASES
            masks[unsigned(at)] = ~high & ~low
            masks[unsigned(at + 1)] = ~high & low
            masks[unsigned(at + 2)] = high & ~low
            masks[unsigned(at + 3)] = high & low
        for word in range(marks[piece, frames.SIZE] // 8):
            masks[unsigned((first + word) * BASES)] &= ~load_word(bits, bit)
            bit += 8
    return -1


@lean_kernel
def _mark_separators(
    data: Bytes, bodies: Ints, text: Bytes, bits: Bytes, marks: Ints, words: int, masks: Ints
) -> None:
    """Fills the masks, and leaves symbol 0 in every row that they mark."""
    bit = 0
    for piece in range(len(bodies)):
        stand_in = data[bodies[piece, 1]] if bodies[piece, 0] == COMPACT else 0
        marked = bodies[piece, 0] == COMPACT or marks[piece, frames.SIZE] > 0
        for word in range(piece * words, (piece + 1) * words):
            masks[unsigned(word)] = equal_mask(text, word * 64, stand_in) if marked else 0
        for word in range(marks[piece, frames.SIZE] // 8):
            masks[unsigned(piece * words + word)] &= load_word(bits, bit)
            bit += 8
        for row in range(64 * piece * words, 64 * (piece + 1) * words if stand_in else 0):
            text[unsigned(row)] *= text[unsigned(row)] != stand_in


@lean_kernel
def _read_ranks(data: Bytes, offsets: Ints, ranks: Ints) -> int:
    symbols = ranks.shape[1]
    for piece in range(len(offsets) - 1):
        held, limit = offsets[piece] + 2, offsets[piece + 1] - CHECKSUM_BYTES
        at, value = held + (symbols + 7) // 8, 0
        end = held + (load_word(data, held - 2) & 0xFFFF) if at <= limit else at
        if end > limit:
            return piece
        for symbol in range(symbols):
            if (data[held + (symbol >> 3)] >> (symbol & 7)) & 1:
                step, at = read_varint(data, at, end)
                value += step
                if step < 0 or value >= MAX_ROWS:
                    return piece
            ranks[piece, symbol] = value
    return -1


@lean_kernel
def _write_ranks(rows: Symbols, mapped: Ints, counts: Ints, out: Bytes) -> int:
    """The ranks in front of a piece. Moves `mapped`, which is `LF` by symbol, past its rows.

    It adds to four rows of `counts` in turn, so that a run does not wait on itself.
    """
    for row in range(len(rows)):
        counts[row & 3, unsigned(rows[row] - SEPARATOR)] += 1
    at, value = 2 + (len(mapped) + 7) // 8, 0
    for symbol in range(len(mapped)):
        of = symbol - SEPARATOR
        count = counts[0, of] + counts[1, of] + counts[2, of] + counts[3, of]
        if count:
            out[2 + (symbol >> 3)] |= 1 << (symbol & 7)
            at, value = write_varint(out, at, mapped[symbol] - value), mapped[symbol]
            mapped[symbol] += count
    out[0], out[1] = (at - 2) & 255, (at - 2) >> 8
    return at


@kernel
def _replace_separators(rows: Symbols, text: Bytes) -> int:
    """Writes the least unused byte for each separator, and returns it; or -1 if all are used."""
    used = np.zeros(257, np.bool_)
    for symbol in rows:
        used[unsigned(symbol - SEPARATOR)] = True
    for stand_in in range(256):
        if not used[stand_in - SEPARATOR]:
            for row in range(len(rows) if stand_in else 0):
                text[row] = stand_in if rows[row] == SEPARATOR else rows[row]
            return stand_in
    return -1


@lean_kernel
def _split_separators(symbols: Symbols, text: Bytes, marks: Ints) -> None:
    for row in range(len(symbols)):
        text[row] = symbols[row] == SEPARATOR
    for word in range(len(marks)):
        marks[word] = equal_mask(text, word * 64, 1)
    for row in range(len(symbols)):
        text[row] = max(symbols[row], 0)


@lean_kernel
def _gather_planes(text: Bytes, planes: Ints) -> None:
    for word in range(len(planes) // 2):
        both = equal_mask(text, word * 64, 3)
        planes[2 * word] = equal_mask(text, word * 64, 1) | both
        planes[2 * word + 1] = equal_mask(text, word * 64, 2) | both
