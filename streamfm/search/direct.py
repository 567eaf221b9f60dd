"""Ordinary backward search, for when the finest table and B are both in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.bwt import Rows, prefetch_rows
from streamfm.format.tables import place_of
from streamfm.jit import inline, kernel, prefetch, unsigned
from streamfm.search.bounds import Level, cell_of
from streamfm.search.gather import rank_in_cell
from streamfm.search.head import END, START, Progress, column_at

_GROUP = 32  # patterns that take turns: while one steps, the others' cache misses are served


class Decoded(NamedTuple):
    """The finest table and B, whole."""

    values: Ints
    finest: Level
    rows: Rows
    symbol_of: Ints  #: per column


@inline
def _place(index: Decoded, column: int, row: int) -> int:
    return place_of(column * index.finest.stride + cell_of(row, index.finest), index.finest.shift)


@inline
def _mapped(index: Decoded, column: int, row: int) -> int:
    rank = rank_in_cell(index.rows, row, index.symbol_of[unsigned(column)], index.finest)
    return int(index.values[unsigned(_place(index, column, row))]) + rank


@inline
def _prefetch(index: Decoded, column: int, row: int) -> None:
    prefetch(index.values, _place(index, column, row))
    start = cell_of(row, index.finest) * index.finest.spacing
    prefetch_rows(index.rows, start, start + index.finest.spacing - 1)


@kernel
def search_directly(progress: Progress, index: Decoded) -> None:
    """Moves the progress on as far as each pattern's suffix occurs."""
    waiting = np.flatnonzero(progress.steps)
    active = waiting[:_GROUP].copy()
    admitted = size = len(active)
    turn = 0
    while size:
        p = unsigned(active[unsigned(turn)])
        column = column_at(progress, progress.cursors[p])
        start = _mapped(index, column, progress.intervals[p, START])
        end = _mapped(index, column, progress.intervals[p, END])
        progress.steps[p] -= 1
        if start < end:
            progress.intervals[p, START], progress.intervals[p, END] = start, end
            progress.cursors[p] -= 1
        if start == end or progress.steps[p] == 0:
            if admitted == len(waiting):
                size -= 1
                active[turn], turn = active[size], 0
                continue
            active[turn] = waiting[admitted]
            p = unsigned(waiting[admitted])
            admitted += 1
        column = column_at(progress, progress.cursors[p])
        _prefetch(index, column, progress.intervals[p, START])
        _prefetch(index, column, progress.intervals[p, END])
        turn = turn + 1 if turn + 1 < size else 0
