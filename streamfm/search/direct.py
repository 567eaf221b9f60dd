"""Ordinary backward search, for when all that it reads is in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.bwt import BASES, Rows, symbol_at
from streamfm.jit import equal_mask, inline, lean_kernel, popcount, prefetch, shift_right, unsigned
from streamfm.search.bounds import cell_of, rank_in_mask, within
from streamfm.search.gather import SYMBOL_SHIFT, rank_in_cell
from streamfm.search.head import ABSENT, END, START, Progress, Table, value_at

_GROUP = 64  # patterns that go side by side: while one steps, the others' cache misses are served
_CELL = 256  # the usual spacing of the finest table of text
_LOW, _HIGH, _PRESENT, _COUNTS = range(4)  # the words of `Decoded.pairs`
_STEP_BITS = 12  # enough for the steps of any walk
_SLICE_STEPS = 1 << 22  # a few hundredths of a second, after which a search can be interrupted


class Decoded(NamedTuple):
    """The finest table and B, whole. For DNA, `pairs` has both, so a step is one cache miss."""

    #: For each 64 rows: the low bits of their columns, the high bits, which of them have a column,
    #: and in 16 bits for each column, how often it occurs since the last of `bases`. Or empty.
    pairs: Ints
    bases: Ints  #: for each 65,536 rows and each of four columns, `LF` of the first row
    finest: Table
    rows: Rows
    symbol_of: Ints  #: per column
    size: int  #: the rows of B


@lean_kernel
def pair_masks(masks: Ints, symbol_of: Ints, out: Ints) -> None:
    """Fills `out` as `Decoded.pairs`, from the masks of `Rows`. A word counts only its own rows."""
    for word in range(len(out) // 4):
        low = high = present = counts = 0
        for column in range(len(symbol_of)):
            mask = masks[unsigned(word * BASES + symbol_of[column])]
            low, high = low | mask & -(column & 1), high | mask & -(column >> 1)
            present, counts = present | mask, counts | popcount(mask) << 16 * column
        out[unsigned(4 * word + _LOW)], out[unsigned(4 * word + _HIGH)] = low, high
        out[unsigned(4 * word + _PRESENT)], out[unsigned(4 * word + _COUNTS)] = present, counts


def sum_pairs(pairs: Ints, mapped: Ints) -> Ints:
    """Makes those counts running ones, and gives the bases.

    `mapped` has `LF` of the first row for each column, and is moved past the last.
    """
    _sum_pairs(pairs, mapped, bases := np.zeros(4 * (len(pairs) // 4096 + 1), np.int64))
    return bases


@lean_kernel
def _sum_pairs(pairs: Ints, mapped: Ints, bases: Ints) -> None:
    for word in range(len(pairs) // 4):
        at, base, running = unsigned(4 * word + _COUNTS), 4 * (word >> 10), 0
        for column in range(len(mapped)):
            if not word & 1023:
                bases[base + column] = mapped[column]
            running |= mapped[column] - bases[unsigned(base + column)] << 16 * column
            mapped[column] += pairs[at] >> 16 * column & 0xFFFF
        pairs[at] = running


@inline
def _mapped(index: Decoded, dna: bool, column: int, row: int) -> int:
    return _mapped_base(index, column, row) if dna else _mapped_symbol(index, column, row)


@inline
def _mapped_base(index: Decoded, column: int, row: int) -> int:
    return within(mapped_in_pairs(index.pairs, index.bases, column, row), index.size)


@inline
def mapped_in_pairs(pairs: Ints, bases: Ints, column: int, row: int) -> int:
    """`LF` of a row of DNA, which counts from the first that these arrays of `Decoded` have."""
    place = 4 * (row >> 6)
    mask = pairs[unsigned(place + _PRESENT)] & (pairs[unsigned(place + _LOW)] ^ (column & 1) - 1)
    mask &= pairs[unsigned(place + _HIGH)] ^ (column >> 1) - 1
    rank = rank_in_mask(mask, row) + (pairs[unsigned(place + _COUNTS)] >> 16 * column & 0xFFFF)
    return int(bases[unsigned(4 * (row >> 16) + column)] + rank)


@inline
def _mapped_symbol(index: Decoded, column: int, row: int) -> int:
    """In the usual layout it counts from the nearer end of the cell: one or two lines of four."""
    table, symbol, text = index.finest, index.symbol_of[unsigned(column)], index.rows.text
    if table.level.spacing != _CELL or not symbol:  # separators pass for symbol 0
        mapped = value_at(table, column * table.stride + cell_of(row, table.level))
        rank = rank_in_cell(Rows(False, index.rows.masks, text), row, symbol, table.level.spacing)
        return within(mapped + rank, index.size)
    own, outer, backwards = row & -64, _outer_line(row), -(row >> 7 & 1)  # all ones, or zero
    count = popcount(equal_mask(text, own, symbol) & (((1 << (row & 63)) - 1) ^ backwards))
    count += popcount(equal_mask(text, outer, symbol)) & -(outer != own)
    mapped = value_at(table, column * table.stride + ((row + _CELL // 2) >> 8))
    return within(mapped + ((count ^ backwards) - backwards), index.size)


@inline
def _outer_line(row: int) -> int:
    """The first of the 64 rows at that end of a row's cell which is nearer to it."""
    return (row & -128) | (row >> 1 & 64)


@inline
def _step_in_dna(index: Decoded, column: int, start: int, end: int) -> tuple[int, int]:
    return _mapped_base(index, column, start), _mapped_base(index, column, end)


@inline
def _step_in_text(index: Decoded, column: int, start: int, end: int) -> tuple[int, int]:
    low, symbol = _mapped_symbol(index, column, start), index.symbol_of[unsigned(column)]
    if symbol and unsigned(end - start - 1) < unsigned(64 - (start & 63)):  # as in most steps
        matches = shift_right(equal_mask(index.rows.text, start & -64, symbol), start)
        return low, within(low + popcount(matches << (start - end & 63)), index.size)
    return low, _mapped_symbol(index, column, end)


@inline
def mapped_directly(
    index: Decoded, dna: bool, column: int, start: int, end: int
) -> tuple[int, int]:
    """One step of backward search."""
    if dna:
        return _step_in_dna(index, column, start, end)
    return _step_in_text(index, column, start, end)


@inline
def _prefetch_symbol(index: Decoded, column: int, row: int) -> None:
    """It suits the usual layout."""
    key = column * index.finest.stride + ((row + _CELL // 2) >> 8)
    prefetch(index.finest.lows, key)
    prefetch(index.finest.bases, key >> index.finest.group)
    prefetch(index.rows.text, row)
    prefetch(index.rows.text, _outer_line(row))


@inline
def prefetch_row(index: Decoded, dna: bool, column: int, row: int) -> None:
    """Starts loading what a step from this row reads."""
    if dna:
        prefetch(index.pairs, 4 * (row >> 6))
    else:
        _prefetch_symbol(index, column, row)


@inline
def _hold(going: Ints, n: int, start: int, end: int, cursor: int, stop: int, owner: int) -> None:
    for field, value in enumerate((start, end, cursor, stop, owner)):
        going[unsigned(field * _GROUP + n)] = value


@inline
def _held(going: Ints, n: int) -> tuple[int, int, int, int, int]:
    return (
        going[unsigned(n)],
        going[unsigned(_GROUP + n)],
        going[unsigned(2 * _GROUP + n)],
        going[unsigned(3 * _GROUP + n)],
        going[unsigned(4 * _GROUP + n)],
    )


@inline
def _search(progress: Progress, index: Decoded, dna: bool, going: Ints) -> bool:
    """`going` has the searches in hand. One that ends gives its place to the next that waits."""
    text, cursors, steps, intervals, _ = progress
    admitted = size = taken = 0
    while taken < _SLICE_STEPS:
        while size < _GROUP and admitted < len(steps):
            p, admitted = unsigned(admitted), admitted + 1
            start, end, cursor = intervals[p, START], intervals[p, END], cursors[p]
            _hold(going, size, start, end, cursor, cursor - steps[p], admitted - 1)
            prefetch_row(index, dna, text[unsigned(cursor - 1)], start)
            prefetch_row(index, dna, text[unsigned(cursor - 1)], end)
            size, steps[p] = size + (steps[p] > 0), 0
        if not size:
            return True
        kept, taken = 0, taken + size
        for place in range(size):
            start, end, cursor, stop, owner = _held(going, place)
            low, high = mapped_directly(index, dna, text[unsigned(cursor - 1)], start, end)
            if low < high and cursor - 1 > stop:
                column = text[unsigned(cursor - 2)]
                prefetch_row(index, dna, column, low)
                if dna or (low ^ (high - 1)) >> 6:
                    prefetch_row(index, dna, column, high)
                _hold(going, kept, low, high, cursor - 1, stop, owner)
                kept += 1
            else:
                if low < high:
                    start, end, cursor = low, high, cursor - 1
                p = unsigned(owner)
                intervals[p, START], intervals[p, END], cursors[p] = start, end, cursor
        size = kept
    for place in range(size):
        start, end, cursor, stop, owner = _held(going, place)
        intervals[owner, START], intervals[owner, END] = start, end
        cursors[owner], steps[owner] = cursor, cursor - stop
    return False


@lean_kernel
def _search_dna(progress: Progress, index: Decoded, going: Ints) -> bool:
    return _search(progress, index, True, going)


@lean_kernel
def _search_text(progress: Progress, index: Decoded, going: Ints) -> bool:
    return _search(progress, index, False, going)


def search_directly(progress: Progress, index: Decoded) -> bool:
    """Moves the progress on as far as each pattern's suffix occurs.

    It stops after a short while, and returns whether it is done.
    """
    search = _search_dna if len(index.pairs) else _search_text
    return search(progress, index, np.empty(5 * _GROUP, np.int64))


@inline
def _column_at(index: Decoded, dna: bool, column_of_symbol: Ints, row: int) -> int:
    """The column of a row's symbol in B. At a separator it is none of the index's."""
    if not dna:
        return int(column_of_symbol[symbol_at(index.rows, row)])
    pairs, place = index.pairs, 4 * (row >> 6)
    column = shift_right(pairs[unsigned(place + _LOW)], row) & 1
    column += 2 * (shift_right(pairs[unsigned(place + _HIGH)], row) & 1)
    return column if shift_right(pairs[unsigned(place + _PRESENT)], row) & 1 else ABSENT


@lean_kernel
def walk_directly(rows: Ints, index: Decoded, column_of_symbol: Ints, out: Ints) -> None:
    """Answers as `gather.gather_mapped` does."""
    dna = len(index.pairs) > 0
    for at in range(len(rows)):
        prefetch_row(index, dna, 0, rows[min(at + 16, len(rows) - 1)])
        row = rows[at]
        column, out[at] = _column_at(index, dna, column_of_symbol, row), SEPARATOR << SYMBOL_SHIFT
        if 0 <= column < len(index.symbol_of):
            out[at] = (index.symbol_of[column] << SYMBOL_SHIFT) | _mapped(index, dna, column, row)


class Samples(NamedTuple):
    """The suffix samples, whole."""

    marks: Ints  #: for each 64 rows: how many rows before them are sampled, and which of them are
    positions: Ints  #: by row
    spacing: int

    @classmethod
    def of(cls, rows: Ints, positions: Ints, size: int, spacing: int) -> Samples:
        """From the sampled rows, ascending, among `size` rows in all."""
        marks = np.zeros((max(size, int(rows.max(initial=0))) // 64 + 1, 2), np.int64)
        np.bitwise_or.at(marks[:, 1], rows >> 6, 1 << (rows & 63))
        marks[1:, 0] = np.bitwise_count(marks[:-1, 1].view(np.uint64)).cumsum(dtype=np.int64)
        return cls(marks.ravel(), positions, spacing)


@lean_kernel
def locate_directly(
    rows: Ints, index: Decoded, column_of_symbol: Ints, samples: Samples, going: Ints, out: Ints
) -> bool:
    """Walks from each row to a sample, and gives its position. False if a sample is missing.

    It uses up the rows. All walkers take a step in turn, so that their cache misses overlap.
    """
    dna, count = len(index.pairs) > 0, len(rows)
    for at in range(count):
        going[at] = at
    for steps in range(samples.spacing):
        kept = 0
        for at in range(count):
            ahead = rows[unsigned(min(at + 24, count - 1))]
            prefetch_row(index, dna, 0, ahead)
            prefetch(samples.marks, 2 * (ahead >> 6))
            row, walker = rows[at], going[at]
            mask = samples.marks[unsigned(2 * (row >> 6) + 1)]
            if shift_right(mask, row) & 1:
                number = samples.marks[unsigned(2 * (row >> 6))] + rank_in_mask(mask, row)
                out[unsigned(walker)] = number << _STEP_BITS | steps
                continue
            column = _column_at(index, dna, column_of_symbol, row)
            if not 0 <= column < len(index.symbol_of):
                return False
            rows[unsigned(kept)], going[unsigned(kept)] = _mapped(index, dna, column, row), walker
            kept += 1
        count = kept
    for at in range(len(out) * (not count)):
        prefetch(samples.positions, out[unsigned(min(at + 16, len(out) - 1))] >> _STEP_BITS)
        out[at] = samples.positions[unsigned(out[at] >> _STEP_BITS)] + (
            out[at] & (1 << _STEP_BITS) - 1
        )
    return not count
