"""Makes the rank tables by counting the symbols of B as it goes by, and the lookup table from B.

For the lookup table, each scan of B takes one step of backward search for all strings at once,
since the endpoints of strings in alphabetical order ascend.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, offsets_of
from streamfm.format import bwt, tables
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import Header
from streamfm.format.pieces import Chunk
from streamfm.format.sections import CHECKSUM_BYTES, Codec, Kind, Section
from streamfm.indexer.write.sections import Draft, Spool
from streamfm.jit import lean_kernel, popcount, unsigned

Counts = NDArray[np.uint32]
_SKEW = 16  # keeps the columns' current cells in different sets of the cache
#: Most columns of text are nearly empty, and unpack far faster than zstd would give them.
_LEAST_TEXT_BITS = 3


def encoder_for(facts: Header, share: float) -> tables.Encoder:
    """The encoder of an index's tables. `share` is `Layout.compact_share`."""
    return tables.Encoder(share, 0 if facts.alphabet.is_dna or share > 1 else _LEAST_TEXT_BITS)


class LevelWriter:
    """One table. It holds the counts of one piece of each column at a time."""

    def __init__(
        self,
        facts: Header,
        spacing: int,
        shift: int,
        scratch: Path,
        coarser: LevelWriter | None,
        encoder: tables.Encoder,
    ) -> None:
        columns = facts.columns
        spools = [Spool(scratch / f"table-{spacing}-{symbol}") for symbol in columns]
        self.draft = Draft(Kind.TABLE, shift, spacing, spools, Codec.STEPS)
        self._coarser, self._encoder = coarser, encoder
        self._pieces = facts.pieces_in(Kind.TABLE, shift, spacing) // len(columns)
        self._values: list[int] = facts.first_rows[columns].tolist()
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
                spool.add(self._encoder.piece(self._values[column], cells))
            self._values[column] += total
        self._filled = 0


@lean_kernel
def _take_column(counts: Counts, column: int, cells: Ints) -> int:
    """Moves a column's counts out, and returns their sum."""
    total = 0
    for cell in range(len(cells)):
        cells[cell] = counts[column, cell]
        total += counts[column, cell]
        counts[column, cell] = 0
    return total


@lean_kernel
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


@lean_kernel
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


_CHUNK_ROWS = 1 << 20


def write_lookup(
    facts: Header,
    transform: Draft,
    shift: int,
    spool: Spool,
    encoder: tables.Encoder,
    check: Callable[[], None],
) -> Draft:
    """Two columns: the running sums of the intervals' sizes, and of the gaps before them."""
    endpoints = np.array([0, facts.rows])
    if facts.lookup_length:
        endpoints = facts.first_rows[np.add.outer(facts.columns, [0, 1]).ravel()]
    for _ in range(1, facts.lookup_length):
        endpoints = _extend(facts, transform, endpoints, check)
    for column in 1, 0:
        value = 0
        for first in range(0, len(endpoints), 2 << shift):
            before = endpoints[first - 1] if first else 0
            piece = np.diff(endpoints[first : first + (2 << shift)], prepend=before)[column::2]
            spool.add(encoder.piece(value, np.pad(piece, (0, (1 << shift) - len(piece)))))
            value += int(piece.sum())
    return Draft(Kind.LOOKUP, shift, 1, [spool], Codec.STEPS)


def _extend(facts: Header, transform: Draft, endpoints: Ints, check: Callable[[], None]) -> Ints:
    """Takes the endpoints one step of backward search by every symbol, in one scan of B."""
    section = Section(Kind.B, transform.codec, False, transform.shift, 1, 0, 0, 0, transform.ranks)
    per_chunk = max(1, _CHUNK_ROWS >> section.shift)
    rows = bwt.allocate(section, per_chunk)
    extended = np.empty((len(facts.columns), len(endpoints)), np.int64)
    mapped = facts.first_rows[facts.columns]
    payloads = (payload + bytes(CHECKSUM_BYTES) for payload in transform.spools[0])
    first_word = done = 0
    while pieces := list(islice(payloads, per_chunk)):
        check()
        data = np.frombuffer(bytearray().join(pieces), np.uint8)
        offsets = offsets_of(np.array([len(piece) for piece in pieces]))
        bwt.decode(section, Chunk(np.arange(len(pieces)), data, offsets), rows)
        words = len(pieces) << section.shift - 6
        done = _map(rows, first_word, words, facts.columns, mapped, endpoints, done, extended)
        first_word += words
    return extended.ravel()


@lean_kernel
def _map(
    rows: bwt.Rows,
    first_word: int,
    words: int,
    columns: Ints,
    mapped: Ints,
    endpoints: Ints,
    done: int,
    out: Ints,
) -> int:
    """LF by every symbol of the endpoints in these words. `mapped` is that of the first row."""
    for word in range(words):
        while done < len(endpoints) and endpoints[done] >> 6 == first_word + word:
            before = (1 << (endpoints[done] & 63)) - 1
            for column in range(len(columns)):
                found = bwt.occurrences(rows, word, columns[column]) & before
                out[column, done] = mapped[column] + popcount(found)
            done += 1
        for column in range(len(columns)):
            mapped[column] += popcount(bwt.occurrences(rows, word, columns[column]))
    return done
