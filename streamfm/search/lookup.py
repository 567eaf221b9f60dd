"""The lookup table in memory: the interval of every string of a few symbols, at a word each.

An entry holds its interval's start, and the gap back to the end of the interval before it. Only
suffixes too short for the table lie in a gap, so most gaps are small; the others are listed apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.header import Header
from streamfm.format.sections import Kind, Section
from streamfm.jit import inline, load_word, prefetch, unsigned
from streamfm.search.bounds import within

_GAP_BITS = 15
_LARGE = (1 << _GAP_BITS) - 1


class Lookup(NamedTuple):
    """The intervals of all strings of `length` symbols."""

    entries: Ints
    large: Ints  #: two rows: the numbers of the entries with large gaps, ascending, and the gaps
    length: int
    columns: int
    rows: int

    @staticmethod
    def size(section: Section) -> int:
        """The number of entries, including a final one that marks the end of the last interval."""
        return ((section.pieces // 2) << section.shift) + 1

    @classmethod
    def of(cls, header: Header, entries: Ints, large: Sequence[Ints]) -> Lookup:
        """Makes the table from the entries that `fill_lookup` filled, and the gaps it returned."""
        assert len(entries) == cls.size(header[Kind.LOOKUP])
        listed = np.ascontiguousarray(np.hstack(large))
        return cls(entries, listed, header.lookup_length, len(header.columns), header.rows)


def fill_lookup(entries: Ints, section: Section, pieces: Ints, values: Ints) -> Ints:
    """Adds consecutive decoded pieces to `entries`, and returns the large gaps among them.

    The section has running sums of the intervals' sizes, and then of the gaps; add them in order.
    """
    size, (column, piece) = 1 << section.shift, divmod(int(pieces[0]), section.pieces // 2)
    sums = values[: len(pieces) * (size + 1)].reshape(-1, size + 1)
    first, end = piece * size, (piece + len(pieces)) * size
    block = entries[first:end].reshape(-1, size)
    if end + 1 == len(entries):
        entries[end] = (sums[-1, -1] << _GAP_BITS) + (entries[end] if column else 0)
    if not column:
        np.left_shift(sums[:, :-1], _GAP_BITS, out=block)
        return np.empty((2, 0), np.int64)
    gaps = np.diff(sums)
    block += sums[:, 1:] << _GAP_BITS
    block += np.minimum(gaps, _LARGE)
    large = np.flatnonzero(gaps >= _LARGE)
    return np.stack([first + large, gaps.ravel()[large]])


@inline
def entry_of(lookup: Lookup, text: Bytes, end: int) -> int:
    """The number of the string that ends here in a text of columns. It may read 16 bytes back."""
    if lookup.columns == 4:
        digits = _eight_digits(load_word(text, end - 16)) << 16
        return (digits | _eight_digits(load_word(text, end - 8))) & ((1 << 2 * lookup.length) - 1)
    entry = 0
    for at in range(end - lookup.length, end):
        entry = entry * lookup.columns + text[unsigned(at)]
    return entry


@inline
def _eight_digits(word: int) -> int:
    """The number whose digits in base 4 are a word's bytes. A product gathers four at a time."""
    word = (word & 0x0303030303030303) * 0x40100401
    return (word >> 16 & 0xFF00) | (word >> 56 & 0xFF)


@inline
def prefetch_entry(lookup: Lookup, entry: int) -> None:
    """Starts loading what `interval_of` will read."""
    prefetch(lookup.entries, entry)
    prefetch(lookup.entries, entry + 1)


@inline
def interval_of(lookup: Lookup, entry: int) -> tuple[int, int]:
    """The interval of the string with this number, clamped to B in case the file is forged."""
    start, following = lookup.entries[unsigned(entry)], lookup.entries[unsigned(entry + 1)]
    gap = following & _LARGE
    if gap == _LARGE:
        low, high = 0, lookup.large.shape[1] - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if lookup.large[0, middle] <= entry else (low, middle)
        gap = lookup.large[1, low]
    end = (following >> _GAP_BITS) - gap
    return within(start >> _GAP_BITS, lookup.rows), within(end, lookup.rows)
