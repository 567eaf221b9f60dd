"""Consecutive rows of B in memory, with counts that give `LF` of any of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints, cache_aligned, offsets_of
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.jit import equal_mask, inline, lean_kernel, popcount, prefetch, unsigned

_LAST = 255  # the symbol whose byte is also the separator's
_FEW_COLUMNS = 8


class CountedRows(NamedTuple):
    """Room for fewer than `2**32` rows. The rows between two counts are a *cell*."""

    text: Bytes  #: each row's low byte; and if symbol 255 occurs, again with 0 for the separators
    size: int  #: rows, in whole cells
    shift: int  #: rows in a cell, as a power of two
    symbols: Ints  #: those that occur, which are the columns
    column_of: Ints  #: by symbol plus 1; a spare column serves the separator and absent symbols
    counts: NDArray[np.uint32]  #: by cell and column: the occurrences before the cell
    bases: Ints  #: by symbol plus 1: `LF` of the first row

    @staticmethod
    def fastest_shift(totals: Ints) -> int:
        """The size of a cell, as a power of two, that makes `LF` fastest.

        `totals` counts the separators of B, and then each symbol.
        """
        return 6 if np.count_nonzero(totals[1:]) <= _FEW_COLUMNS else 8

    @staticmethod
    def row_bytes(totals: Ints, shift: int) -> float:
        """The memory for each row of a B with these totals."""
        return 1 + bool(totals[-1]) + 4 * (int(np.count_nonzero(totals[1:])) + 1) / (1 << shift)

    @classmethod
    def empty(cls, totals: Ints, rows: int, shift: int) -> CountedRows:
        """Room for at least `rows` rows of a B with these totals, starting at its first row."""
        symbols, cells = np.flatnonzero(totals[1:]), -(-rows >> shift)
        column_of = np.full(len(totals), len(symbols))
        column_of[symbols - SEPARATOR] = np.arange(len(symbols))
        text = cache_aligned((1 + bool(totals[-1])) * cells << shift)
        counts = np.zeros((cells + 1, len(symbols) + 1), np.uint32)
        bases = offsets_of(totals)[:-1].clip(totals[0])
        return cls(text, cells << shift, shift, symbols, column_of, counts, bases)

    def fill(self, first: int, symbols: Symbols) -> None:
        """Takes whole cells of rows, from row `first` on, after those before it."""
        self.text[first : first + len(symbols)] = symbols
        if len(self.text) > self.size:
            self.text[self.size + first :][: len(symbols)] = symbols.clip(0)
        _count(self, first, symbols)

    def move_on(self, rows: int) -> None:
        """Moves the start `rows` further on in B, which must be whole cells. `fill` comes next."""
        self.bases[self.symbols - SEPARATOR] += self.counts[rows >> self.shift, :-1]


@inline
def occurrences(rows: CountedRows, row: int, symbol: int) -> int:
    """The mask of the 64 rows from this one on that hold a symbol, which must be a column."""
    return equal_mask(rows.text, row + rows.size * (symbol == _LAST), symbol)


@inline
def low_bits(count: int) -> int:
    """A mask of this many bits: none if the count is negative, and all if it is over 63."""
    return ((1 << (count & 63)) - 1 | 63 - count >> 63) & ~(count >> 63)


@inline
def lf(rows: CountedRows, row: int, symbol: int) -> int:
    """`LF` of a row by a symbol, which must be a column."""
    cell, code = row >> rows.shift, unsigned(symbol - SEPARATOR)
    image = rows.bases[code] + rows.counts[unsigned(cell), unsigned(rows.column_of[code])]
    for first in range(cell << rows.shift, cell + 1 << rows.shift, 64):
        image += popcount(occurrences(rows, first, symbol) & low_bits(row - first))
    return int(image)


@inline
def symbol_at(rows: CountedRows, row: int) -> int:
    """`B[row]`."""
    byte = int(rows.text[unsigned(row)])
    is_last = len(rows.text) > rows.size and rows.text[unsigned(rows.size + row)] == _LAST
    return byte if byte != _LAST or is_last else SEPARATOR


@inline
def prefetch_row(rows: CountedRows, row: int, symbol: int) -> None:
    """Starts loading what `lf` will read."""
    cell, column = row >> rows.shift, rows.column_of[unsigned(symbol - SEPARATOR)]
    prefetch(rows.counts, cell * rows.counts.shape[1] + column)
    for first in range(cell << rows.shift, (cell + 1 << rows.shift) + 64, 64):
        prefetch(rows.text, first)


@lean_kernel
def _count(rows: CountedRows, first: int, symbols: Symbols) -> None:
    counts, columns = rows.counts, len(rows.symbols)
    for cell in range(first >> rows.shift, first + len(symbols) >> rows.shift):
        start, end = cell << rows.shift, cell + 1 << rows.shift
        after = unsigned(cell + 1)
        for column in range(columns):
            counts[after, column] = counts[unsigned(cell), column]
        if columns <= _FEW_COLUMNS:
            for column in range(columns):
                for row in range(start, end, 64):
                    counts[after, column] += popcount(occurrences(rows, row, rows.symbols[column]))
        else:
            for row in range(start - first, end - first):
                code = unsigned(symbols[unsigned(row)] - SEPARATOR)
                counts[after, unsigned(rows.column_of[code])] += 1
