"""The head of an index, which always stays in memory, and where each pattern's search begins."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import NO_INTS, Bytes, Ints, Strings
from streamfm.format.header import Header
from streamfm.format.sections import Kind, Section
from streamfm.format.tables import place_of
from streamfm.jit import equal_mask, inline, leading_zeros, lean_kernel, unsigned
from streamfm.search.bounds import Level
from streamfm.search.lookup import Lookup, entry_of, interval_of, prefetch_entry

ABSENT = -1  #: the column of a symbol that the index lacks
START, END = 0, 1
PADDING = 64  #: bytes before a text of columns, which is scanned backwards a word at a time
_LOOKAHEAD = 32  # patterns, to see the lookup table's cache misses coming
COMPLEMENT = np.frombuffer(
    bytearray(range(256)).translate(bytes.maketrans(b"ACGTUacgtu", b"TGCAAtgcaa")), np.uint8
)


class Spans(NamedTuple):
    """Patterns, as ranges of a text of columns. They may overlap, so windows need no copies."""

    text: Bytes
    starts: Ints
    ends: Ints

    @property
    def lengths(self) -> Ints:
        """The length of each pattern."""
        return self.ends - self.starts


class Progress(NamedTuple):
    """Where the searches for some patterns stand, exactly."""

    text: Bytes  #: of columns
    cursors: Ints  #: per pattern; the next step takes `text[cursor - 1]`
    steps: Ints  #: per pattern, how many steps remain
    intervals: Ints  #: per pattern, the rows of what is matched so far
    #: Empty, or per pattern a column that the next step takes instead, or `ABSENT` for none.
    substitutes: Ints = NO_INTS

    def found(self, spans: Spans) -> Ints:
        """The rows `(start, end)` of each span that was matched whole, or else `(0, 0)`."""
        _clear_partial(self, spans)
        return self.intervals


class Table(NamedTuple):
    """A whole table in memory, at about two bytes a value. Keys are `column * stride + cell`."""

    bases: Ints  #: the first value of each group of cells
    lows: NDArray[np.uint16]  #: the low bits of each value, which is at most 65,535 above its base
    group: int  #: cells in a group, as a power of two
    stride: int
    level: Level

    @staticmethod
    def shape(section: Section, columns: int) -> tuple[int, int]:
        """The group and the stride. Each column has a spare group, for its last value."""
        group = min(section.shift, (0xFFFF // section.spacing + 1).bit_length() - 1)
        return group, ((section.pieces // columns) << section.shift) + (1 << group)

    @classmethod
    def size(cls, section: Section, columns: int) -> int:
        """The bytes that a table takes in this form."""
        group, stride = cls.shape(section, columns)
        return columns * (2 * stride + 8 * (stride >> group))

    @classmethod
    def empty(cls, section: Section, columns: int) -> Table:
        """Space for `fill_table` to fill."""
        group, stride = cls.shape(section, columns)
        arrays = (
            np.empty((columns * stride) >> group, np.int64),
            np.empty(columns * stride + 4, np.uint16),
        )
        return cls(*arrays, group, stride, level_of(section, columns))


def level_of(table: Section, columns: int) -> Level:
    """How a table's requests are keyed."""
    return Level.of_table(table.spacing, (table.pieces // columns) << table.shift, table.shift)


def thinned(table: Section) -> Section:
    """The table that has every other sample of this one."""
    return replace(table, spacing=2 * table.spacing, shift=table.shift - 1)


@lean_kernel
def fill_table(table: Table, pieces: Ints, values: Ints, shift: int) -> None:
    """Copies decoded pieces of `1 << shift` cells into a table, which may be `thinned`."""
    level, size = table.level, 1 << table.group
    step = 1 << (shift - level.shift)
    for slot in range(len(pieces)):
        column, cell = divmod(pieces[slot] << level.shift, level.stride)
        key, place = column * table.stride + cell, place_of(slot << shift, shift)
        for first in range(0, 1 << level.shift, size):
            table.bases[(key + first) >> table.group] = values[place + first * step]
        for at in range(1 << level.shift):
            table.lows[unsigned(key + at)] = values[unsigned(place + at * step)]
        if cell + (1 << level.shift) == level.stride:
            key, place = key + (1 << level.shift), place + (1 << shift)
            table.bases[key >> table.group] = table.lows[key] = values[place]


@inline
def value_above(base: int, low: int) -> int:
    """The value that has these low 16 bits, and is at most 65,535 above the base."""
    return base + ((low - base) & 0xFFFF)


@inline
def value_at(table: Table, key: int) -> int:
    """The value of a key."""
    return value_above(table.bases[unsigned(key >> table.group)], table.lows[unsigned(key)])


class Head:
    """The header, the lookup table and the first table, decoded."""

    def __init__(self, header: Header, lookup: Lookup, first_table: Table) -> None:
        self.header, self.lookup, self.first_table = header, lookup, first_table
        columns = len(header.columns)
        #: The tables, coarsest first, and then B.
        self.levels = [level_of(table, columns) for table in header.tables]
        self.levels.append(Level.of_rows(header[Kind.B].shift))
        by_symbol = np.full(257, ABSENT)  # the last stands for SEPARATOR
        by_symbol[header.columns] = np.arange(columns)
        self.column_of_symbol: Ints = by_symbol
        #: Per byte. `ABSENT` becomes 255, which is a real column only where no byte is absent.
        self.column_of: Bytes = by_symbol[header.alphabet.symbol_of].astype(np.uint8)

    def stage_of(self, table: Table) -> int:
        """The number of the table that a resident one was loaded from."""
        return sum(level.spacing > table.level.spacing for level in self.levels)

    def spans(self, patterns: Strings, strands: int = 1) -> Spans:
        """The patterns as columns. Two strands are mirror images: span `i` and span `-1 - i`."""
        return lay_out(patterns, strands, self.column_of, self.column_of[COMPLEMENT])

    def begin(self, spans: Spans, *, whole: bool = True) -> Progress:
        """Takes each pattern's first steps from the lookup table, and counts those that remain.

        A search ends before a symbol that the index lacks. If only `whole` matches are of
        interest, a pattern that cannot be one gets no steps at all.
        """
        count = len(spans.ends)
        state = np.empty(count, np.int64), np.empty(count, np.int64), np.empty((count, 2), np.int64)
        _begin(self.lookup, spans, progress := Progress(spans.text, *state), whole)
        return progress


def lay_out(patterns: Strings, strands: int, forward: Bytes, reverse: Bytes) -> Spans:
    """The patterns through the table `forward`, and for two strands backwards through `reverse`."""
    size, offsets = len(patterns.data), patterns.offsets + PADDING
    text = np.empty(PADDING + strands * size, np.uint8)
    _translate(patterns.data, forward, reverse, text[PADDING:])
    if strands == 2:
        offsets = np.concatenate([offsets, 2 * (size + PADDING) - offsets[-2::-1]])
    return Spans(text, offsets[:-1], offsets[1:])


@lean_kernel
def _translate(data: Bytes, forward: Bytes, reverse: Bytes, out: Bytes) -> None:
    for at in range(len(data)):
        out[at] = forward[data[at]]
    for at in range(len(out) - len(data)):
        out[unsigned(len(out) - 1 - at)] = reverse[data[at]]


@inline
def searchable_from(text: Bytes, start: int, end: int, columns: int) -> int:
    """Where the longest suffix of a span starts that has no symbol which the index lacks."""
    while end > start and columns <= 0xFF:
        lacking = equal_mask(text, end - 64, 0xFF)
        if lacking:
            return max(start, end - leading_zeros(lacking))
        end -= 64
    return start


@lean_kernel
def _begin(lookup: Lookup, spans: Spans, progress: Progress, whole: bool) -> None:
    text, entries = spans.text, progress.cursors
    for p in range(len(entries)):
        start, end = spans.starts[p], spans.ends[p]
        first = searchable_from(text, start, end, lookup.columns)
        steps = progress.steps[p] = 0 if whole and first > start else end - first
        entries[p] = entry_of(lookup, text, end) if steps >= lookup.length else 0
    for p in range(len(entries)):
        prefetch_entry(lookup, entries[min(p + _LOOKAHEAD, len(entries) - 1)])
        start, end, cursor = 0, lookup.rows, spans.ends[p]
        if progress.steps[p] >= lookup.length:
            low, high = interval_of(lookup, entries[p])
            if low < high:
                start, end, cursor = low, high, cursor - lookup.length
                progress.steps[p] -= lookup.length
            else:
                progress.steps[p] = 0 if whole else max(lookup.length - 1, 0)
        progress.intervals[p, START], progress.intervals[p, END] = start, end
        progress.cursors[p] = cursor


@lean_kernel
def _clear_partial(progress: Progress, spans: Spans) -> None:
    for p in range(len(spans.starts)):
        whole = (progress.cursors[p] == spans.starts[p]) & (spans.starts[p] < spans.ends[p])
        progress.intervals[p, START] *= whole
        progress.intervals[p, END] *= whole
