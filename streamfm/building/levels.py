"""Counts the symbols of B as it goes by, and turns the counts into the pieces of each table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints
from streamfm.building.spool import Draft, Spool
from streamfm.format import tables
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import Header, Kind
from streamfm.jit import kernel, unsigned

Counts = NDArray[np.uint32]
_SKEW = 16  # keeps the columns' current cells in different sets of the cache


class LevelWriter:
    """One table. It holds the counts of one piece of each column at a time."""

    def __init__(
        self, outline: Header, spacing: int, shift: int, scratch: Path, coarser: LevelWriter | None
    ) -> None:
        columns = outline.columns
        spools = [Spool(scratch / f"table-{spacing}-{symbol}") for symbol in columns]
        self.draft = Draft(Kind.TABLE, shift, spacing, spools)
        self._coarser = coarser
        self._pieces = outline.pieces_in(Kind.TABLE, shift, spacing) // len(columns)
        self._values: list[int] = outline.first_rows[columns].tolist()
        self._column_of = np.full(257, len(columns), np.int64)  # separators go to a spare column
        self._column_of[columns - SEPARATOR] = np.arange(len(columns))
        self._counts: Counts = np.zeros((len(columns) + 1, (1 << shift) + _SKEW), np.uint32)
        self._span = spacing << shift  # rows in a piece
        self._filled = 0

    def add_rows(self, symbols: Symbols) -> None:
        """Takes the next rows of B. For the finest level, which feeds the others."""
        while len(symbols):
            part, symbols = np.split(symbols, [self._span - self._filled])
            _count_cells(part, self._filled, self.draft.spacing, self._column_of, self._counts)
            self._advance(len(part))

    def finish(self) -> None:
        """Pads this level and the coarser ones to whole pieces."""
        while self.draft.spools[0].count < self._pieces:
            self._flush()
        if self._coarser:
            self._coarser.finish()

    def _add_cells(self, counts: Counts, spacing: int) -> None:
        ratio, first, cells = self.draft.spacing // spacing, 0, counts.shape[1] - _SKEW
        while count := min(cells - first, (self._span - self._filled) // spacing):
            _add_up(counts, first, count, self._filled // spacing, ratio, self._counts)
            self._advance(count * spacing)
            first += count

    def _advance(self, rows: int) -> None:
        self._filled += rows
        if self._filled == self._span:
            self._flush()

    def _flush(self) -> None:
        if self._coarser:
            self._coarser._add_cells(self._counts, self.draft.spacing)
        cells = np.empty(1 << self.draft.shift, np.int64)
        for column, spool in enumerate(self.draft.spools):
            total = _take_column(self._counts, column, cells)
            if spool.count < self._pieces:  # a finer level's padding may reach further
                spool.add(tables.encode(self._values[column], cells))
            self._values[column] += total
        self._filled = 0


@kernel
def _take_column(counts: Counts, column: int, cells: Ints) -> int:
    """Moves a column's counts out, and returns their sum."""
    total = 0
    for cell in range(len(cells)):
        cells[cell] = counts[column, cell]
        total += counts[column, cell]
    counts[column] = 0
    return total


@kernel
def _count_cells(
    symbols: Symbols, first_row: int, spacing: int, column_of: Ints, counts: Counts
) -> None:
    start = 0
    while start < len(symbols):
        cell = (first_row + start) // spacing
        end = min(len(symbols), (cell + 1) * spacing - first_row)
        for row in range(start, end):
            column = column_of[unsigned(symbols[unsigned(row)] - SEPARATOR)]
            counts[unsigned(column), unsigned(cell)] += 1
        start = end


@kernel
def _add_up(fine: Counts, first: int, count: int, filled: int, ratio: int, coarse: Counts) -> None:
    """Adds some fine cells to the coarse ones, which hold `filled` of them already."""
    for column in range(len(fine) - 1):
        cell, start, end = filled // ratio, 0, ratio - filled % ratio
        while start < count:
            total = 0
            for at in range(start, min(end, count)):
                total += fine[column, unsigned(first + at)]
            coarse[column, unsigned(cell)] += total
            cell, start, end = cell + 1, end, end + ratio
