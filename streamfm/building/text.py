"""Turns records into the text that is sorted: symbols, with a separator after each segment.

A *segment* is a run of symbols that no unmatchable character and no end of a record interrupts.
Positions count every character of every record, and one more for each record's end.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.building.writer import RecordWriter
from streamfm.format.alphabet import SEPARATOR, Alphabet, Symbols
from streamfm.inputs import RecordBlock
from streamfm.jit import kernel


class Text(NamedTuple):
    """A stretch of the text. Its first segment may continue the stretch before."""

    symbols: Symbols
    offsets: Ints  #: where each segment starts in `symbols`
    positions: Ints  #: and the position of that start

    @classmethod
    def join(cls, parts: Sequence[Text]) -> Text:
        """The parts, one after another."""
        firsts = np.cumsum([0, *(len(part.symbols) for part in parts)])
        return cls(
            np.concatenate([part.symbols for part in parts]),
            np.concatenate([p.offsets + first for p, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.positions for part in parts]),
        )

    def positions_of(self, offsets: Ints) -> Ints:
        """The position of each symbol; for a separator, that which follows its segment."""
        segments = np.searchsorted(self.offsets, offsets, "right") - 1
        return offsets + (self.positions[segments] - self.offsets[segments])


def normalise(
    blocks: Iterable[RecordBlock], alphabet: Alphabet, records: RecordWriter
) -> Iterator[Text]:
    """Yields the text of the blocks, and hands each record to the writer when it ends."""
    symbol_of = alphabet.symbol_of
    position, in_segment = records.extent, False
    open_name = Strings.of([])
    for block in blocks:
        ends = block.starts if len(open_name) else block.starts[1:]  # the first start ends nothing
        symbols, offsets, positions, in_segment = _normalise(
            block.text, ends, symbol_of, position, in_segment
        )
        names = Strings.join([open_name, block.names])
        if len(names):
            next_starts = position + ends + np.arange(1, len(ends) + 1)
            lengths = np.diff(next_starts, prepend=records.extent) - 1
            records.add(names.slice(0, len(ends)), lengths)
            open_name = names.slice(len(ends), len(names))
        position += len(block.text) + len(ends)
        yield Text(symbols, offsets, positions)
    if len(open_name):
        records.add(open_name, np.array([position - records.extent]))
    if in_segment:
        yield Text(np.array([SEPARATOR], np.int16), np.array([0]), np.array([position]))


@kernel
def _normalise(
    data: Bytes, ends: Ints, symbol_of: Symbols, position: int, in_segment: bool
) -> tuple[Symbols, Ints, Ints, bool]:
    symbols = np.empty(len(data) + len(ends), np.int16)
    segments = np.empty((2, len(symbols) // 2 + 2), np.int64)
    length = count = start = 0
    if in_segment:
        segments[0, 0], segments[1, 0], count = 0, position, 1
    for record in range(len(ends) + 1):
        end = ends[record] if record < len(ends) else len(data)
        for at in range(start, end + (record < len(ends))):
            symbol = symbol_of[data[at]] if at < end else SEPARATOR
            if symbol != SEPARATOR and not in_segment:
                segments[0, count], segments[1, count] = length, position + at + record
                count += 1
            symbols[length] = symbol
            length += in_segment or symbol != SEPARATOR
            in_segment = symbol != SEPARATOR
        start = end
    return symbols[:length], segments[0, :count].copy(), segments[1, :count].copy(), in_segment
