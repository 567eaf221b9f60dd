"""Backward search on a sparse table that fits in memory, however large the index is.

The table lists the row of every `spacing`-th occurrence of each symbol in B. `LF` grows by 0 or 1
from row to row, so the two entries around a row give a lower bound of its image. A search that
takes those bounds for the truth never falls more than `spacing` rows behind it: after a step it
lacks either a part of the occurrences between two entries, or no more than it lacked before.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, offsets_of
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.indexer.array_files import scratch_damage
from streamfm.jit import inline, lean_kernel, prefetch, unsigned

_LANES = 64
_CELL_ENTRIES = 8  # a cell has from this many entries to twice as many, on average
_WIDEST_SHIFT = 30  # so that 32 bits tell the distance to an entry of the same cell, or the next
ENTRY_BYTES = 4 + 8 / _CELL_ENTRIES  #: with its share of the directory
#: Of a code: the place of its first entry, `LF` of the first row and of the row after B's end, the
#: place of its first cell, and the rows in a cell as a power of two.
_FIRST, _LOW, _HIGH, _CELL, _SHIFT = range(5)


class SparseTable(NamedTuple):
    """A *code* is 0 for the separator, and else a symbol plus 1. A *cell* is a range of rows."""

    #: The low bits of the rows of each code in turn. A code's last is the row after B's end.
    entries: NDArray[np.uint32]
    directory: Ints  #: for each code and cell, the place of the first entry from there on
    codes: Ints  #: a row for each code
    spacing: int

    @classmethod
    def of(cls, rows: Iterable[Symbols], counts: Ints, spacing: int) -> SparseTable:
        """The table of a B, given its rows and the count of each code in it."""
        bounds, listed = offsets_of(counts), -(-counts // spacing)
        listed[0] = 0  # a new separator ranks after all the old ones, whatever follows it
        firsts, total = offsets_of(listed + 1), int(bounds[-1])
        widths = (total * _CELL_ENTRIES // (listed + 1)).clip(spacing).tolist()
        shifts = np.array([min(width.bit_length(), _WIDEST_SHIFT) for width in widths])
        cells = offsets_of((total >> shifts) + 3)
        columns = firsts[:-1], bounds[:-1].clip(counts[0]), bounds[1:], cells[:-1], shifts
        room = np.zeros(firsts[-1] + 1, np.uint32), np.zeros(cells[-1], np.int64)
        table = cls(*room, np.stack(columns, axis=1), spacing)
        cursors, waits, done = firsts[:-1].copy(), np.zeros_like(counts), 0
        waits[0] = total
        for symbols in rows:
            if (done := done + len(symbols)) <= total:
                _list_rows(table, symbols, done - len(symbols), waits, cursors)
        if done != total or (cursors != firsts[1:] - 1).any():
            raise scratch_damage()
        table.entries[cursors] = total % (1 << 32)
        table.directory[cells[:-1] + (total >> shifts) + 1] += 1
        table.directory.cumsum(out=table.directory)
        return table


@inline
def _cell(table: SparseTable, code: int, row: int) -> int:
    return int(table.codes[unsigned(code), _CELL] + (row >> table.codes[unsigned(code), _SHIFT]))


@lean_kernel
def _list_rows(
    table: SparseTable, symbols: Symbols, first_row: int, waits: Ints, cursors: Ints
) -> None:
    """Counts each cell's entries too. `waits` has each code's occurrences before its next entry."""
    for at in range(len(symbols)):
        code = symbols[unsigned(at)] - SEPARATOR
        wait = waits[unsigned(code)]
        if wait == 0:
            table.entries[min(cursors[code], len(table.entries) - 1)] = first_row + at
            table.directory[_cell(table, code, first_row + at) + 1] += 1
            cursors[code] += 1
            wait = table.spacing
        waits[unsigned(code)] = wait - 1


@inline
def _distance(table: SparseTable, row: int, place: int) -> int:
    """From a row to an entry that is less than `2**31` away."""
    return int(table.entries[unsigned(place)] - row << 32 >> 32)


@inline
def _halve(table: SparseTable, row: int, place: int, count: int) -> tuple[int, int]:
    """A step of binary search, without a branch, past those of some entries that precede a row."""
    half = count >> 1
    precedes = (_distance(table, row, place + half) & -count) >> 63
    return place + (half + 1 & precedes), half - (~count & 1 & precedes)


@inline
def _lower_bound(table: SparseTable, code: int, row: int, place: int) -> int:
    """The least `LF` of a row by a code, given the place of the first entry from that row on."""
    low, high = table.codes[unsigned(code), _LOW], table.codes[unsigned(code), _HIGH]
    at_entry = low + (place - table.codes[unsigned(code), _FIRST]) * table.spacing
    is_near = place < table.directory[unsigned(_cell(table, code, row) + 2)]
    distance = _distance(table, row, place) if is_near else table.spacing
    return int(max(low, at_entry - table.spacing, min(at_entry, high) - distance))


def estimate(table: SparseTable, symbols: Symbols, bounds: Ints) -> None:
    """Fills in a lower bound of each suffix's rank. The one after the last must be there.

    Each step needs the one before, so one search would wait for memory all the time. The text is
    therefore cut into lanes, which take their steps side by side from a guess. Searches soon forget
    where they began, so the true one then corrects each lane only until they agree.
    """
    _guess(table, symbols, bounds, *np.zeros((3, _LANES), np.int64))
    _correct(table, symbols, bounds)


@lean_kernel
def _guess(
    table: SparseTable, symbols: Symbols, bounds: Ints, rows: Ints, places: Ints, counts: Ints
) -> None:
    length, directory, entries = len(symbols) // len(rows), table.directory, table.entries
    for step in range(length - 1, -1, -1):
        for lane in range(len(rows)):
            code = symbols[unsigned(lane * length + step)] - SEPARATOR
            places[lane] = _cell(table, code, rows[lane])
            prefetch(directory, places[lane])
        widest = 0
        for lane in range(len(rows)):
            first, last = directory[unsigned(places[lane])], directory[unsigned(places[lane] + 1)]
            places[lane], counts[lane], widest = first, last - first, widest | last - first
            prefetch(entries, first)
            prefetch(entries, last)
        while widest:
            widest >>= 1
            for lane in range(len(rows)):
                places[lane], counts[lane] = _halve(table, rows[lane], places[lane], counts[lane])
        for lane in range(len(rows)):
            at = unsigned(lane * length + step)
            rows[lane] = _lower_bound(table, symbols[at] - SEPARATOR, rows[lane], places[lane])
            bounds[at] = rows[lane]


@lean_kernel
def _correct(table: SparseTable, symbols: Symbols, bounds: Ints) -> None:
    at, length = len(symbols) - 1, len(symbols) // _LANES
    while at >= 0:
        code, row = symbols[at] - SEPARATOR, bounds[at + 1]
        place = table.directory[_cell(table, code, row)]
        count = table.directory[_cell(table, code, row) + 1] - place
        while count:
            place, count = _halve(table, row, place, count)
        row = _lower_bound(table, code, row, place)
        if at < _LANES * length and bounds[at] == row:
            at -= at % length
        else:
            bounds[at] = row
        at -= 1
