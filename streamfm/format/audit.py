"""Checks what the pieces of an index say against each other, in file order and in bounded memory.

The tables come before B, and are too large to keep. So each leaves a *fingerprint*, the sum of a
hash of each key and value, and counting the rows of B must give the same one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format import bwt, codecs, fields
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import Header
from streamfm.format.pieces import BadPiece, Chunk, bad_piece, check
from streamfm.format.records import Records
from streamfm.format.sections import Kind, Section
from streamfm.jit import inline, kernel, shift_right, unsigned

_PART_BYTES = 1 << 20
_MIXERS = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D  # odd, and with no pattern in their bits


class Audit:
    """Takes every piece of every section, in order, and raises `BadPiece` at the first fault."""

    def __init__(self, header: Header, afford: Callable[[int], None] | None = None) -> None:
        self._header, self._afford = header, afford
        self._spacings = np.array([table.spacing for table in header.tables])
        self._fingerprints = np.zeros(len(header.tables), np.int64)  # counting B must undo them
        self._value = 0  # the last value of the latest piece of a table
        self._lookup_rows = 0
        self._mapped = np.append(0, header.first_rows[:-1])  # `LF`, from the separator on
        self._record = -1, -1, 0, b""  # the latest record's number, start, length and name
        self._bytes = np.zeros(256, np.int64)  # how often each is in the stored text
        #: For the records and each field, a hash of which records each piece lists.
        self._listed: dict[Section, int] = {}
        self._value_of_last = 0, b""  # of a field: the number after its last record, and the value

    def add(self, section: Section, chunk: Chunk) -> None:
        """Takes the next pieces, whose checksums have passed."""
        checks: dict[int, Any] = {
            Kind.LOOKUP: self._lookup,
            Kind.TABLE: self._table,
            Kind.B: self._rows,
            Kind.SUFFIX_SAMPLES: self._samples,
            Kind.INVERSE_SAMPLES: self._samples,
            Kind.RECORDS: self._records,
            Kind.TEXT: self._text,
        }
        if section.kind == Kind.FIELD:
            for place in range(len(chunk)):
                self._field(section, chunk.slice(place, place + 1))
        elif section.kind in checks:
            size = 0 if section.kind == Kind.RECORDS else _PART_BYTES  # so that none is skipped
            for part in codecs.parts_within(section, chunk, size, self._afford):
                checks[section.kind](section, part, codecs.decode(section, part))

    def _columns(self, section: Section, chunk: Chunk, decoded: Ints, firsts: Ints) -> Ints:
        """The values, with a row for each piece.

        It checks that each piece continues the one before, or starts its column with one of
        `firsts`.
        """
        values = decoded[: len(chunk) * ((1 << section.shift) + 1)].reshape(len(chunk), -1)
        column, place = np.divmod(chunk.numbers, section.pieces // len(firsts))
        expected = np.where(place, np.append(self._value, values[:-1, -1]), firsts[column])
        _refuse(section, chunk.numbers, values[:, 0] != expected, "starts with the wrong value")
        self._value = int(values[-1, -1])
        return values

    def _lookup(self, section: Section, chunk: Chunk, decoded: Ints) -> None:
        values = self._columns(section, chunk, decoded, np.zeros(2, np.int64))
        rows = self._lookup_rows + np.cumsum(values[:, -1] - values[:, 0])
        _refuse(section, chunk.numbers, rows > self._header.rows, "reaches past the last row")
        self._lookup_rows = int(rows[-1])

    def _table(self, section: Section, chunk: Chunk, decoded: Ints) -> None:
        header = self._header
        values = self._columns(section, chunk, decoded, header.first_rows[header.columns])
        column, place = np.divmod(chunk.numbers, section.pieces // len(header.columns))
        symbols, cells = header.columns[column], -(-header.rows // section.spacing)
        level = header.tables.index(section)
        fingerprint, totals = self._fingerprints[level : level + 1], header.first_rows[symbols + 1]
        fault = _add_values(values, symbols, place << section.shift, cells, totals, fingerprint)
        check(section, chunk, fault, "disagrees with the header's count of its symbol")

    def _rows(self, section: Section, chunk: Chunk, rows: bwt.Rows) -> None:
        header, (first, end) = self._header, chunk.keys(section.shift)
        symbols = bwt.symbols_of(rows, min(end, header.rows) - first)
        ranks = bwt.piece_ranks(section, chunk) if section.ranks else np.empty((0, 0), np.int64)
        tables = header.columns, self._spacings, self._fingerprints
        fault = _count_rows(symbols, first, section.shift, ranks, self._mapped, *tables)
        check(section, chunk, fault, "has ranks that disagree with the rows before it")
        if _ends(section, chunk):
            if (self._mapped != header.first_rows).any():
                raise BadPiece("B disagrees with the header's counts of symbols")
            for level in np.flatnonzero(self._fingerprints):
                raise BadPiece(f"B disagrees with the {header.tables[level].name}")

    def _samples(self, section: Section, chunk: Chunk, decoded: tuple[Ints, Ints]) -> None:
        rows, positions = decoded if section.kind == Kind.SUFFIX_SAMPLES else decoded[::-1]
        wrong = (rows >= self._header.rows) | (positions >= self._header.extent)
        _refuse(section, decoded[0] >> section.shift, wrong, "has a sample outside the text")

    def _records(self, section: Section, chunk: Chunk, records: Records) -> None:
        def record(at: int) -> tuple[int, int, int, bytes]:
            numbers = records.numbers[at], records.starts[at], records.lengths[at]
            return int(numbers[0]), int(numbers[1]), int(numbers[2]), records.names[at]

        if len(records):
            if record(0) != self._record and record(0)[:2] != self._following():
                raise bad_piece(section, chunk.numbers[0], "does not go on from the one before")
            self._record = record(-1)
            self._note_listed(section, chunk, record(0)[0], self._record[0] + 1)
        if _ends(section, chunk) and self._following() != (
            self._header.records,
            self._header.extent,
        ):
            raise BadPiece("the records disagree with the header's number or length of them")

    def _field(self, section: Section, piece: Chunk) -> None:
        if self._afford:
            self._afford(int(fields.stated_bytes(section, piece, expanded=False)[0]))
        runs = fields.decode_runs(section, piece)
        first, end = runs.span
        if first < end:
            following, value = self._value_of_last
            if piece.numbers[0] and first < following and runs.values[0] != value:
                raise bad_piece(section, piece.numbers[0], "does not go on from the one before")
            self._value_of_last = end, runs.values[-1]
            self._note_listed(section, piece, first, end)
        expected = self._listed.get(self._header[Kind.RECORDS])
        if _ends(section, piece) and self._listed.get(section) != expected:
            raise BadPiece(f"the records disagree with the {section.name}")

    def _note_listed(self, section: Section, piece: Chunk, first: int, end: int) -> None:
        before = self._listed.get(section, 0)
        self._listed[section] = hash((before, int(piece.numbers[0]), first, end))

    def _following(self) -> tuple[int, int]:
        """The number and the start of the next record."""
        number, start, length, _ = self._record
        return number + 1, start + length + 1

    def _text(self, section: Section, chunk: Chunk, text: Bytes) -> None:
        header = self._header
        _count_bytes(text, self._bytes)
        if _ends(section, chunk):
            self._bytes[0] -= (section.pieces << section.shift) - header.symbols
            counts = np.zeros(257, np.int64)
            np.add.at(counts, header.alphabet.symbol_of - SEPARATOR, self._bytes)
            if self._bytes[0] < 0 or tuple(counts[1:].tolist()) != header.counts:
                raise BadPiece("the text disagrees with the header's counts of symbols")


def _ends(section: Section, chunk: Chunk) -> bool:
    return bool(chunk.numbers[-1] == section.pieces - 1)


def _refuse(section: Section, pieces: Ints, wrong: Any, what: str) -> None:
    if wrong.any():
        raise bad_piece(section, pieces[wrong.argmax()], what)


@inline
def _hash(symbol: int, cell: int, value: int) -> int:
    mixed = (((cell << 8) + symbol) * _MIXERS[0] + value) * _MIXERS[1]
    return (mixed ^ shift_right(mixed, 29)) * _MIXERS[0]


@kernel
def _add_values(
    values: Ints, symbols: Ints, first_cells: Ints, cells: int, totals: Ints, fingerprint: Ints
) -> int:
    """Adds a table's values to its fingerprint. Returns a piece at fault, or else -1.

    Values from cell number `cells` on are padding, and must be their column's total.
    """
    for piece in range(len(values)):
        total = 0
        for at in range(values.shape[1]):
            cell = first_cells[piece] + at
            if cell >= cells and values[piece, at] != totals[piece]:
                return piece
            if cell < cells and at < values.shape[1] - 1:  # the last is the next piece's first
                total += _hash(symbols[piece], cell, values[piece, at])
        fingerprint[0] += total
    return -1


@kernel
def _count_rows(
    symbols: Symbols,
    first_row: int,
    shift: int,
    ranks: Ints,
    mapped: Ints,
    columns: Ints,
    spacings: Ints,
    fingerprints: Ints,
) -> int:
    """Moves `mapped` past these rows. Returns the first piece with wrong ranks, or else -1."""
    for piece in range(((len(symbols) - 1) >> shift) + 1):
        before, end = mapped.copy(), min(len(symbols), (piece + 1) << shift)
        for start in range(piece << shift, end, spacings[-1]):
            for level in range(len(spacings)):
                cell, rest = divmod(first_row + start, spacings[level])
                for column in range(0 if rest else len(columns)):
                    symbol = columns[column]
                    fingerprints[level] -= _hash(symbol, cell, mapped[symbol - SEPARATOR])
            for row in range(start, min(start + spacings[-1], end)):
                mapped[unsigned(symbols[unsigned(row)] - SEPARATOR)] += 1
        for symbol in range(ranks.shape[1]):
            at = symbol - SEPARATOR
            if mapped[at] != before[at] and ranks[piece, symbol] != before[at]:
                return piece
    return -1


@kernel
def _count_bytes(text: Bytes, counts: Ints) -> None:
    for byte in text:
        counts[byte] += 1
