"""The head of an index, which always stays in memory, and where each pattern's search begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.format.header import Header, Kind, Section
from streamfm.format.tables import place_of
from streamfm.jit import inline, lean_kernel, prefetch, unsigned
from streamfm.search.bounds import Level

ABSENT = -1  #: the column of a byte that the index lacks
START, END = 0, 1


class Spans(NamedTuple):
    """Patterns, as ranges of one buffer. They may overlap, so windows need no copies."""

    text: Bytes
    starts: Ints
    ends: Ints

    @classmethod
    def of(cls, strings: Strings) -> Spans:
        """Each string whole."""
        return cls(strings.data, strings.offsets[:-1], strings.offsets[1:])

    @property
    def lengths(self) -> Ints:
        """The length of each pattern."""
        return self.ends - self.starts

    def select(self, which: slice | Ints) -> Spans:
        """Some of the patterns."""
        return Spans(self.text, self.starts[which], self.ends[which])


class Progress(NamedTuple):
    """Where the searches for some patterns stand, exactly."""

    text: Bytes
    column_of: Ints  #: per byte
    cursors: Ints  #: per pattern; the next step takes `text[cursor - 1]`
    steps: Ints  #: per pattern, how many steps remain
    intervals: Ints  #: per pattern, the rows of `text[cursor:end]`

    def select(self, first: int, last: int) -> Progress:
        """Some of the patterns, sharing their state with these."""
        own = self.cursors[first:last], self.steps[first:last], self.intervals[first:last]
        return Progress(self.text, self.column_of, *own)

    def found(self, spans: Spans) -> Ints:
        """The rows `(start, end)` of each span that was matched whole, or else `(0, 0)`."""
        self.intervals[(self.cursors != spans.starts) | (spans.starts == spans.ends)] = 0
        return self.intervals


class Lookup(NamedTuple):
    """The intervals of all strings of `length` symbols, as running sums of sizes and of gaps."""

    values: Ints
    shift: int
    stride: int
    length: int
    columns: int
    rows: int


class Head:
    """The header, the lookup table and the first table, decoded."""

    def __init__(self, header: Header, lookup: Ints, first_table: Ints) -> None:
        self.header = header
        self.first_table = first_table
        section = header[Kind.LOOKUP]
        shape = section.shift, section.pieces // 2 << section.shift, header.lookup_length
        self.lookup = Lookup(lookup, *shape, len(header.columns), header.rows)
        self.levels = [self._level(table) for table in header.tables]
        self.bwt = Level.of_rows(header[Kind.B].shift)
        by_symbol = np.full(257, ABSENT)  # the last stands for SEPARATOR
        by_symbol[header.columns] = np.arange(len(header.columns))
        self.column_of_symbol: Ints = by_symbol
        self.column_of: Ints = by_symbol[header.alphabet.symbol_of]

    def _level(self, table: Section) -> Level:
        stride = table.pieces // len(self.header.columns) << table.shift
        return Level.of_table(table.spacing, stride, table.shift)

    def unstarted(self, spans: Spans) -> Progress:
        """Room for the patterns' progress, for `begin` to fill."""
        count = len(spans.ends)
        state = np.empty(count, np.int64), np.empty((count, 2), np.int64)
        return Progress(spans.text, self.column_of, spans.ends.copy(), *state)


@inline
def column_at(progress: Progress, cursor: int) -> int:
    """The column of the symbol before a cursor."""
    return int(progress.column_of[progress.text[unsigned(cursor - 1)]])


@lean_kernel
def begin(lookup: Lookup, starts: Ints, progress: Progress, whole: bool) -> None:
    """Takes each pattern's first steps from the lookup table, and counts those that remain.

    A search ends before a symbol that the index lacks. If only `whole` matches are of interest,
    a pattern that cannot be one gets no steps at all.
    """
    entries = progress.intervals[:, START]
    for p in range(len(starts)):
        end = cursor = progress.cursors[p]
        while cursor > starts[p] and column_at(progress, cursor) != ABSENT:
            cursor -= 1
        progress.steps[p] = 0 if whole and cursor > starts[p] else end - cursor
        entries[p] = 0
        for cursor in range(end - min(lookup.length, progress.steps[p]), end):
            entries[p] = entries[p] * lookup.columns + column_at(progress, cursor + 1)
    for p in range(len(starts)):  # a loop of its own, to see its cache misses coming
        ahead = entries[min(p + 16, len(starts) - 1)]
        prefetch(lookup.values, place_of(ahead, lookup.shift))
        prefetch(lookup.values, place_of(lookup.stride + ahead, lookup.shift) + 1)
        start, end = 0, lookup.rows
        if progress.steps[p] >= lookup.length:
            sizes = place_of(entries[p], lookup.shift)
            gaps = lookup.values[place_of(lookup.stride + entries[p], lookup.shift) + 1]
            if lookup.values[sizes] < lookup.values[sizes + 1]:
                start, end = lookup.values[sizes] + gaps, lookup.values[sizes + 1] + gaps
                progress.cursors[p] -= lookup.length
                progress.steps[p] -= lookup.length
            else:
                progress.steps[p] = 0 if whole else lookup.length - 1
        progress.intervals[p, START], progress.intervals[p, END] = start, end
