"""Turns records into the text that is sorted, and keeps it in scratch files.

The text is symbols, with a separator after each *segment*: a run of symbols that no unmatchable
character and no end of a record interrupts. An *offset* counts the symbols of the text. A
*position* counts every character of every record, and one more for each record's end.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from copy import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings
from streamfm.format.alphabet import SEPARATOR, Alphabet, Symbols
from streamfm.format.records import Records
from streamfm.indexer.array_files import PAIR, ArrayFile
from streamfm.indexer.sizes import sorting_bytes
from streamfm.indexer.write.records import RecordWriter
from streamfm.indexer.write.stored_text import TextWriter
from streamfm.inputs import RecordBlock
from streamfm.jit import lean_kernel, unsigned

OFFSET, POSITION = 0, 1  #: the columns of segments
_SLAB = 1 << 18


class Unplaced(NamedTuple):
    """What a count-only index has kept: its records, and its segments in no order."""

    records: Iterable[Records]
    segments: Iterable[Symbols]  #: each with its separator


class Text:
    """The text, at a byte a symbol. The list of segments says where the separators are."""

    def __init__(self, folder: Path) -> None:
        self.symbols = ArrayFile(folder / "text", np.dtype(np.uint8))
        #: Where each segment starts, and then where one more would.
        self.segments = ArrayFile(folder / "segments", PAIR)
        self.seen: Flags = np.zeros(257, np.bool_)  #: which symbols `write` has met; then a spare
        self._limit = 0

    def up_to(self, limit: int) -> Text:
        """The same text, which `read` ends with a separator just before this offset."""
        text = copy(self)
        text._limit = limit
        return text

    def write(
        self,
        blocks: Iterable[RecordBlock | Unplaced],
        alphabet: Alphabet,
        records: RecordWriter,
        stored: TextWriter | None = None,
    ) -> Iterator[int]:
        """Spools the blocks, and hands over each record when it ends. Yields the bytes done."""
        symbol_of = alphabet.symbol_of
        offset, position, in_segment, done = 0, records.extent, False, 0
        open_name = Strings.of([])  # of the record that may go on in the next block, if any
        open_values: dict[str, Strings] = {}
        for block in blocks:
            if isinstance(block, Unplaced):  # a build has only these, or none
                for some in block.records:
                    records.add(some.names, some.lengths, some.fields)
                yield from self._add_segments(block.segments)
                offset = len(self.symbols)
                continue
            ends = block.starts if len(open_name) else block.starts[1:]  # the first ends nothing
            symbols, segments, in_segment = _to_symbols(
                block.text, ends, symbol_of, in_segment, self.seen
            )
            self.symbols.add(symbols)
            if stored:
                stored.add(np.insert(block.text, ends, 0))
            self.segments.add(segments + np.array([offset, position]))
            if count := len(block.names):
                next_starts = position + ends + np.arange(1, len(ends) + 1)
                lengths = np.diff(next_starts, prepend=records.extent) - 1
                if len(open_name):
                    records.add(open_name, lengths[:1], open_values)
                ended = {name: v.slice(0, count - 1) for name, v in block.fields.items()}
                records.add(block.names.slice(0, count - 1), lengths[len(open_name) :], ended)
                open_name = Strings.of([block.names[-1]])
                open_values = {name: Strings.of([v[-1]]) for name, v in block.fields.items()}
            offset += len(symbols)
            position += len(block.text) + len(ends)
            yield (done := done + len(block.text))
        if len(open_name):
            records.add(open_name, np.array([position - records.extent]), open_values)
            if stored:
                stored.add(np.zeros(1, np.uint8))
        self.symbols.add(np.zeros(int(in_segment), np.uint8))
        self.segments.add(np.array([[offset + in_segment, records.extent]]))

    def read(self, start: int, end: int) -> Symbols:
        """The symbols at these offsets. Offset -1 holds a separator."""
        symbols = np.empty(end - start, np.int16)
        for first in range(max(start, 0), end, _SLAB):
            last = min(first + _SLAB, end)
            symbols[first - start : last - start] = self.symbols.read(first, last)
        last_segment = self._segments_before(end + 1)
        for first in range(self._segments_before(start + 1), last_segment, _SLAB):
            segments = self.segments.read(first, min(first + _SLAB, last_segment))
            symbols[segments[:, OFFSET] - (start + 1)] = SEPARATOR
        if start < self._limit <= end:
            symbols[self._limit - 1 - start] = SEPARATOR
        return symbols

    def segment_end(self, offset: int) -> int:
        """The offset of the first separator from this one on."""
        end = self._next_segment(offset + 1) - 1
        return min(end, self._limit - 1) if self._limit else end

    def near_border(self, offset: int, slack: int) -> int:
        """Moves an offset to the start of the next segment, if that is at most `slack` away."""
        start = self._next_segment(offset)
        return start if start <= offset + slack else offset

    def segments_in(self, start: int, end: int) -> Ints:
        """The segments that reach into these offsets. Their own offsets count from `start`."""
        first, last = self._segments_before(start + 1) - 1, self._segments_before(end)
        segments: Ints = self.segments.read(first, last)
        segments[0] += start - segments[0, OFFSET]
        segments[:, OFFSET] -= start
        return segments

    def block_start(self, end: int, memory: int) -> int:
        """Where the longest block starts that ends here and can be sorted in `memory` bytes."""
        last = self._segments_before(end)

        def fits(start: int) -> bool:
            return sorting_bytes(end - start, last - self._segments_before(start)) <= memory

        starts = range(max(0, end - 2))  # of two symbols at least, so never a separator alone
        return 0 if fits(0) else bisect_left(starts, True, key=fits)

    def _add_segments(self, parts: Iterable[Symbols]) -> Iterator[int]:
        """Spools segments whose positions are not known. Yields the length of the text so far."""
        offset, after_separator = len(self.symbols), True
        for symbols in parts:
            ends = symbols == SEPARATOR
            starts = offset + np.flatnonzero(np.append(after_separator, ends[:-1]))
            self.segments.add(np.stack([starts, starts], axis=1))
            self.symbols.add(symbols)
            self.seen[symbols] = True
            after_separator = bool(ends[-1])
            yield (offset := offset + len(symbols))

    def _next_segment(self, offset: int) -> int:
        segment = self._segments_before(offset)
        return int(self.segments.read(segment, segment + 1)[0, OFFSET])

    def _segments_before(self, offset: int) -> int:
        with self.segments.path.open("rb", buffering=0) as file:

            def offset_of(segment: int) -> int:
                file.seek(segment * PAIR.itemsize)
                return int(np.frombuffer(file.read(8), np.int64)[0])

            return bisect_left(range(len(self.segments)), offset, key=offset_of)


def _to_symbols(
    data: Bytes, ends: Ints, symbol_of: Symbols, in_segment: bool, seen: Flags
) -> tuple[Bytes, Ints, bool]:
    symbols = np.empty(len(data) + len(ends), np.uint8)
    segments = np.empty((len(symbols) // 2 + 1, 2), np.int64)
    length, count, in_segment = _fill(data, ends, symbol_of, in_segment, seen, symbols, segments)
    return symbols[:length], segments[:count], in_segment


@lean_kernel
def _fill(
    data: Bytes,
    ends: Ints,
    symbol_of: Symbols,
    in_segment: bool,
    seen: Flags,
    symbols: Bytes,
    segments: Ints,
) -> tuple[int, int, bool]:
    length = count = start = 0
    for record in range(len(ends) + 1):
        end = ends[record] if record < len(ends) else len(data)
        for at in range(start, end + (record < len(ends))):
            symbol = symbol_of[data[unsigned(at)]] if at < end else SEPARATOR
            if symbol != SEPARATOR and not in_segment:
                segments[count, OFFSET], segments[count, POSITION] = length, at + record
                count += 1
            symbols[unsigned(length)], seen[symbol] = symbol, True
            length += in_segment or symbol != SEPARATOR
            in_segment = symbol != SEPARATOR
        start = end
    return length, count, in_segment
