"""Searches the text itself, for patterns that would have too many hits or seeds in the index."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints, Strings, ranges
from streamfm.jit import equal_mask, lean_kernel, trailing_zeros, unsigned
from streamfm.search.tolerance import MATCH

WIDTH = 32  #: the most symbols of a piece
MOST_LANES = 512  #: whose state stays in a core's first cache
Words = NDArray[np.uint32]
_FOUND = 1 << 14


def occurrences(text: Bytes, pattern: Bytes, end: int) -> Iterator[Ints]:
    """The places before `end` at which a pattern starts, some at a time."""
    at, end = 0, min(end, len(text) - len(pattern) + 1)
    while at < end:
        at, count = _occurrences(text, pattern, at, end, out := np.empty(_FOUND, np.int64))
        yield out[:count]


@lean_kernel
def _occurrences(text: Bytes, pattern: Bytes, at: int, end: int, out: Ints) -> tuple[int, int]:
    """Compares four of the pattern's bytes at 64 places at once, and the rest where those agree."""
    count, last = 0, len(pattern) - 1
    while at < end and count + 64 <= len(out):
        mask = -1
        if at + last + 64 <= len(text):
            for third in range(4):
                offset = last * third // 3
                mask &= equal_mask(text, at + offset, pattern[unsigned(offset)])
        while mask and at + trailing_zeros(mask) < end:
            start, same, mask = at + trailing_zeros(mask), 0, mask & (mask - 1)
            while same <= last and text[unsigned(start + same)] == pattern[unsigned(same)]:
                same += 1
            out[unsigned(count)] = start
            count += same > last
        at += 64
    return at, count


class PatternPieces(NamedTuple):
    """Pieces of patterns, which are compared with the text side by side, each in a vector's lane.

    If a pattern is cut into P pieces, a hit with N differences holds one with at most N / P.
    """

    spans: Ints  #: per lane: twice its pattern, plus 1 on the reverse strand
    shifts: Ints  #: from the piece's last symbol in the text to that of its pattern
    lengths: Ints
    allowed: Ints
    classes: Bytes  #: per byte of the text; bytes of one class match the same letters
    masks: Words  #: by class and lane: which symbols match, with the last in the highest bit

    @classmethod
    def of(
        cls, patterns: Strings, spans: Ints, pieces: Ints, allowed: Ints, costs: Bytes
    ) -> PatternPieces:
        """Piece number `pieces[i]` of `spans[i]`, for each lane. `allowed` is per pattern."""
        owners, reverse = spans >> 1, spans & 1
        sizes = patterns.offsets[owners + 1] - patterns.offsets[owners]
        counts = -(-sizes // WIDTH)
        starts, ends = sizes * pieces // counts, sizes * (pieces + 1) // counts
        lengths = ends - starts
        lanes, bits = np.arange(len(spans)).repeat(lengths), ranges(WIDTH - lengths, lengths)
        places = np.where(reverse[lanes], starts[lanes] + WIDTH - 1 - bits, ranges(starts, lengths))
        letters = patterns.data[patterns.offsets[owners][lanes] + places]
        matching = np.ones((len(spans), WIDTH, 256), np.bool_)  # the unused bits match anything
        matching[lanes, bits] = costs[reverse[lanes], letters] == MATCH
        words = np.packbits(matching.transpose(2, 0, 1), axis=2, bitorder="little")
        by_byte = np.ascontiguousarray(words).view(np.uint32)[:, :, 0]
        masks, classes = np.unique(by_byte, axis=0, return_inverse=True)
        shifts = np.where(reverse, starts + 1 - sizes, sizes - ends)
        limits = allowed[owners] // counts
        return cls(spans, shifts, lengths, limits, classes.astype(np.uint8), masks.copy())

    def near(self, text: Bytes) -> Iterator[tuple[Ints, Ints]]:
        """The places where a piece ends with few enough edits, and its lane; some at a time."""
        up = (-1 << WIDTH - self.lengths).astype(np.uint32)
        down, excess = np.zeros_like(up), (self.lengths - self.allowed - 1).astype(np.int32)
        at = 0
        while at < len(text):
            out = np.empty((2, _FOUND), np.int64)
            at, count = _near(text, at, self.classes, self.masks, up, down, excess, out)
            yield out[0, :count], out[1, :count]


@lean_kernel
def _near(
    text: Bytes,
    at: int,
    classes: Bytes,
    masks: Words,
    up: Words,
    down: Words,
    excess: NDArray[np.int32],
    out: Ints,
) -> tuple[int, int]:
    """Myers's bit-parallel edit distance. `excess` is negative where a piece is near enough."""
    count, lanes = 0, len(up)
    while at < len(text) and count + lanes <= out.shape[1]:
        equal, signs = masks[classes[text[unsigned(at)]]], np.int32(0)
        for lane in range(lanes):
            same, plus, minus = equal[lane], up[lane], down[lane]
            zero = np.uint32((np.uint32((same & plus) + plus) ^ plus) | same | minus)
            rises, falls = np.uint32(minus | ~(zero | plus)), np.uint32(plus & zero)
            excess[lane] = left = np.int32(
                excess[lane] + np.int32(rises >> 31) - np.int32(falls >> 31)
            )
            rises, falls, signs = (
                np.uint32(rises << 1),
                np.uint32(falls << 1),
                np.int32(signs | left),
            )
            up[lane], down[lane] = falls | ~(zero | rises), rises & zero
        if signs < 0:
            for lane in range(lanes):
                out[0, count], out[1, count] = at, lane
                count += excess[lane] < 0
        at += 1
    return at, count
