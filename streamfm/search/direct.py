"""Ordinary backward search, for when all that it reads is in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.bwt import Rows, occurrences, symbol_at
from streamfm.jit import inline, lean_kernel, popcount, prefetch, shift_right, unsigned
from streamfm.search.bounds import cell_of, rank_in_mask, within
from streamfm.search.gather import SYMBOL_SHIFT, rank_in_cell
from streamfm.search.head import ABSENT, END, START, Progress, Table, value_at

_GROUP = 64  # patterns that go side by side: while one steps, the others' cache misses are served


class Decoded(NamedTuple):
    """The finest table and B, whole. For DNA, `pairs` has both, so a step is one cache miss."""

    pairs: Ints  #: per word and column: `LF` of the word's first row, and its mask; or empty
    finest: Table
    rows: Rows
    symbol_of: Ints  #: per column
    size: int  #: the rows of B


@lean_kernel
def pair_masks(rows: Rows, symbol_of: Ints, out: Ints) -> None:
    """Fills `out` with each word's masks, and leaves beside each how many rows it has."""
    for word in range(len(out) // (2 * len(symbol_of))):
        for column in range(len(symbol_of)):
            mask, at = occurrences(rows, word, symbol_of[column]), word * len(symbol_of) + column
            out[unsigned(2 * at)], out[unsigned(2 * at + 1)] = popcount(mask), mask


@lean_kernel
def sum_pairs(values: Ints, mapped: Ints) -> None:
    """Turns those counts into `LF`, given that of row 0 for each column."""
    for word in range(len(values) // (2 * len(mapped))):
        for column in range(len(mapped)):
            at = unsigned(2 * (word * len(mapped) + column))
            values[at], mapped[column] = mapped[column], mapped[column] + values[at]


@inline
def _mapped(index: Decoded, dna: bool, column: int, row: int) -> int:
    if dna:
        place = 2 * ((row >> 6) * len(index.symbol_of) + column)
        mapped = index.pairs[unsigned(place)] + rank_in_mask(index.pairs[unsigned(place + 1)], row)
    else:
        table = index.finest
        mapped = value_at(table, column * table.stride + cell_of(row, table.level))
        mapped += rank_in_cell(
            index.rows, row, index.symbol_of[unsigned(column)], table.level.spacing
        )
    return within(mapped, index.size)


@inline
def _prefetch(index: Decoded, dna: bool, column: int, row: int) -> None:
    if dna:
        prefetch(index.pairs, 2 * ((row >> 6) * len(index.symbol_of) + column))
    else:
        table = index.finest
        prefetch(table.lows, column * table.stride + cell_of(row, table.level))
        start = row & -table.level.spacing
        for line in range(start, start + table.level.spacing, 64):
            prefetch(index.rows.text, line)


@inline
def _search(
    progress: Progress, index: Decoded, dna: bool, owners: Ints, visits: Ints, going: Ints
) -> int:
    """Each of `going` is a pattern and its next column. Those that stop leave without a branch."""
    text, cursors, steps, intervals, substitutes = progress
    admitted = size = count = 0
    while True:
        while size < len(going) and admitted < len(steps):
            p, admitted = unsigned(admitted), admitted + 1
            if steps[p]:
                column = int(text[unsigned(cursors[p] - 1)])
                if len(substitutes) and substitutes[p] != ABSENT:
                    column = substitutes[p]
                going[unsigned(size)], size = (np.int64(p) << 8) | column, size + 1
                _prefetch(index, dna, column, intervals[p, START])
                _prefetch(index, dna, column, intervals[p, END])
        if not size:
            return count
        kept = 0
        for place in range(size):
            p, column = unsigned(going[place] >> 8), going[place] & 0xFF
            cursor, start, end = cursors[p], intervals[p, START], intervals[p, END]
            if len(owners):
                at = unsigned(count)
                visits[at, 0], visits[at, 1], visits[at, 2], visits[at, 3] = (
                    owners[p],
                    cursor,
                    start,
                    end,
                )
                count += owners[p] >= 0
            low, high = _mapped(index, dna, column, start), _mapped(index, dna, column, end)
            occurs = (low - high) >> 63  # all ones, or zero
            intervals[p, START] = start ^ ((start ^ low) & occurs)
            intervals[p, END] = end ^ ((end ^ high) & occurs)
            cursors[p], steps[p] = cursor + occurs, (steps[p] - 1) & occurs
            column = int(text[unsigned(cursor - 2)])
            _prefetch(index, dna, column, low & occurs)
            if dna or (low ^ high) >= index.finest.level.spacing:
                _prefetch(index, dna, column, high & occurs)
            going[unsigned(kept)] = (np.int64(p) << 8) | column
            kept += steps[p] > 0
        size = kept


@lean_kernel
def _search_either(
    progress: Progress, index: Decoded, owners: Ints, visits: Ints, going: Ints
) -> int:
    if len(index.pairs):  # a constant argument gives each kind a loop of its own
        return _search(progress, index, True, owners, visits, going)
    return _search(progress, index, False, owners, visits, going)


def search_directly(progress: Progress, index: Decoded, owners: Ints) -> Ints:
    """Moves the progress on as far as each pattern's suffix occurs. See `lanes.visits_in`."""
    most = int(progress.steps[owners >= 0].sum()) if len(owners) else 0
    visits = np.empty((most + 1, 4), np.int64)
    return visits[: _search_either(progress, index, owners, visits, np.empty(_GROUP, np.int64))]


@lean_kernel
def walk_directly(rows: Ints, index: Decoded, column_of_symbol: Ints, out: Ints) -> None:
    """Answers as `gather.gather_mapped` does."""
    dna, columns = len(index.pairs) > 0, len(index.symbol_of)
    for at in range(len(rows)):
        _prefetch(index, dna, 0, rows[min(at + 16, len(rows) - 1)])
        row, column = rows[at], ABSENT
        if dna:
            for other in range(columns):
                mask = index.pairs[unsigned(2 * ((row >> 6) * columns + other) + 1)]
                column += (shift_right(mask, row) & 1) * (other + 1)
        else:
            column = column_of_symbol[symbol_at(index.rows, row)]
        out[at] = SEPARATOR << SYMBOL_SHIFT
        if 0 <= column < columns:
            out[at] = (index.symbol_of[column] << SYMBOL_SHIFT) | _mapped(index, dna, column, row)
