"""Ordinary backward search, for when all that it reads is in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.bwt import Rows, occurrences
from streamfm.format.tables import place_of
from streamfm.jit import inline, lean_kernel, popcount, prefetch, unsigned
from streamfm.search.bounds import Level, cell_of, rank_in_mask
from streamfm.search.gather import rank_in_cell
from streamfm.search.head import END, START, Progress, column_at

_GROUP = 32  # patterns that take turns: while one steps, the others' cache misses are served


class Decoded(NamedTuple):
    """The finest table and B, whole. For DNA, `values` has both, so a step is one cache miss."""

    values: Ints  #: for DNA, per word and column: `LF` of the word's first row, and its mask
    finest: Level
    rows: Rows
    symbol_of: Ints  #: per column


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
def _place(index: Decoded, column: int, row: int) -> int:
    if index.rows.two_bit:
        return 2 * ((row >> 6) * len(index.symbol_of) + column)
    return place_of(column * index.finest.stride + cell_of(row, index.finest), index.finest.shift)


@inline
def _mapped(index: Decoded, column: int, row: int) -> int:
    place = _place(index, column, row)
    if index.rows.two_bit:
        rank = rank_in_mask(index.values[unsigned(place + 1)], row)
    else:
        rank = rank_in_cell(index.rows, row, index.symbol_of[unsigned(column)], index.finest)
    return int(index.values[unsigned(place)]) + rank


@inline
def _prefetch(index: Decoded, column: int, row: int) -> None:
    prefetch(index.values, _place(index, column, row))
    if not index.rows.two_bit:
        start = row & -index.finest.spacing
        for line in range(start, start + index.finest.spacing, 64):
            prefetch(index.rows.text, line)


def search_directly(progress: Progress, index: Decoded) -> None:
    """Moves the progress on as far as each pattern's suffix occurs."""
    waiting = np.flatnonzero(progress.steps)
    _take_turns(progress, index, waiting, waiting[:_GROUP].copy())


@lean_kernel
def _take_turns(progress: Progress, index: Decoded, waiting: Ints, active: Ints) -> None:
    admitted = size = len(active)
    turn = 0
    while size:
        p = unsigned(active[unsigned(turn)])
        cursor, steps = progress.cursors[p], progress.steps[p] - 1
        column = column_at(progress, cursor)
        start = _mapped(index, column, progress.intervals[p, START])
        end = _mapped(index, column, progress.intervals[p, END])
        if start < end:
            cursor -= 1
            progress.intervals[p, START], progress.intervals[p, END] = start, end
            progress.cursors[p], progress.steps[p] = cursor, steps
        if start == end or steps == 0:
            if admitted == len(waiting):
                size -= 1
                active[turn], turn = active[size], 0
                continue
            active[turn] = waiting[admitted]
            p, admitted = unsigned(waiting[admitted]), admitted + 1
            start, end = progress.intervals[p, START], progress.intervals[p, END]
            cursor = progress.cursors[p]
        column = column_at(progress, cursor)
        _prefetch(index, column, start)
        _prefetch(index, column, end)
        turn = turn + 1 if turn + 1 < size else 0
