"""Finds where the suffixes of new text belong in an index that is too large for memory.

The *rank* of a suffix is the number of the index's rows that come before it. Backward search, with
the text as its pattern, gives every rank. Here it goes in three stages:

1. `estimates` gives a row a little below each rank, and each step asks about that row.
2. B is read once. The answer to a step is `LF` of its row, and which of the next rows hold its
   symbol.
3. The search runs again, exactly, since each true row lies within its step's answer.

The first and last stages take the text a *slice* at a time, from right to left. A *batch* of slices
shares the reading of B, and waits in scratch files meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.indexer.array_files import ArrayFile, scratch_damage
from streamfm.indexer.merge.counted_rows import CountedRows, lf, low_bits, occurrences, prefetch_row
from streamfm.indexer.merge.estimates import ENTRY_BYTES, SparseTable, estimate
from streamfm.indexer.merge.exchange import CODE_BITS, Buckets, Requests, RowExchange
from streamfm.indexer.text import Text
from streamfm.jit import lean_kernel, popcount, prefetch, shift_right, unsigned

#: An answer is a mask of rows, and ends in this many low bits of `LF`. The estimate gives the rest.
_LF_BITS = 16
_MOST_WORDS = (1 << _LF_BITS) // 64
_MOST_SLICE, _MOST_SLICES = 1 << 22, 512
_AHEAD = 12  # requests, for prefetching


class Shape(NamedTuple):
    """How a ranking divides its memory: half for the table, and the rest for the current stage."""

    buckets: Buckets
    words: int  #: the integers in an answer
    slice: int  #: the steps in a slice

    @classmethod
    def of(cls, counts: Ints, memory: int, most_steps: int) -> Shape:
        """The shape for a B with these counts: of its separators, and then of each symbol."""
        spacing = int(2 * ENTRY_BYTES * counts.sum() / memory)
        words = min((spacing + _LF_BITS) // 64 + 1, _MOST_WORDS)
        steps = min(max(memory // 3 // (12 + 8 * words), 1), _MOST_SLICE, most_steps)
        return cls(Buckets.of(counts, memory // 3), words, steps)

    @staticmethod
    def least_memory(rows: int) -> int:
        """The least memory for an index of this many rows, as an answer's length is limited."""
        return int(2 * ENTRY_BYTES * rows / (64 * _MOST_WORDS - _LF_BITS))

    @property
    def spacing(self) -> int:
        """The spacing of the sparse table, which is also how many rows an answer covers."""
        return 64 * self.words - _LF_BITS


class Ranked(NamedTuple):
    """What a ranking leaves in memory."""

    first: int  #: the rank of the text's first suffix
    greater: Bytes  #: if it was wanted, a bit for each suffix: whether it is greater than the tail


class Ranker:
    """Ranks new text in an index. Each call of `rows` must give that index's B from the start.

    `report` is told how many more steps of the three stages are done, and may raise.
    """

    def __init__(
        self, rows: Callable[[], Iterable[Symbols]], shape: Shape, report: Callable[[int], None]
    ) -> None:
        self._rows, self._shape, self._report = rows, shape, report

    def rank(
        self,
        text: Text,
        offsets: range,
        tail_row: int,
        ranks: ArrayFile,
        spill_bytes: int,
        compare: bool,
    ) -> Ranked:
        """Writes the ranks of the suffixes at these offsets, in no order.

        The *tail*, which is the suffix after them, has `tail_row`. If `compare`, each suffix is
        compared with it. About `spill_bytes` of scratch space are used besides.
        """
        shape, rank = self._shape, tail_row
        table = SparseTable.of(self._rows(), shape.buckets.counts, shape.spacing)
        greater = np.zeros(-(-len(offsets) // 8) * compare, np.uint8)
        ends = range(offsets.stop, offsets.start, -shape.slice)
        most = min(max(spill_bytes // (shape.slice * (12 + 8 * shape.words)), 1), _MOST_SLICES)
        size = -(-len(ends) // -(-len(ends) // most))  # so that the batches are about equal
        for first in range(0, len(ends), size):
            slices = [
                range(max(end - shape.slice, offsets.start), end)
                for end in ends[first : first + size]
            ]
            batch = self._batch(text, slices, table, rank, ranks.path.parent)
            for part, found in zip(slices, batch, strict=True):
                rank = int(found[0])
                if compare:
                    _mark_greater(found, tail_row, greater, part.start - offsets.start)
                ranks.add(found)
                self._report(len(part))
        return Ranked(rank, greater)

    def _batch(
        self, text: Text, slices: list[range], table: SparseTable, rank: int, folder: Path
    ) -> Iterator[Ints]:
        """The ranks of each slice. `rank` is that of the suffix after the first slice."""
        shape, row, room = self._shape, rank, np.empty(len(slices[0]) + 1, np.int64)
        with (
            TemporaryFile(dir=folder) as file,
            closing(RowExchange(shape.buckets, shape.words, folder)) as exchange,
        ):
            for part in slices:
                symbols, bounds = text.read(part.start, part.stop), room[: len(part) + 1]
                bounds[-1] = row
                estimate(table, symbols, bounds)
                file.write(bounds.data)
                exchange.ask(bounds[1:], symbols)
                row = int(bounds[0])
                self._report(len(part))
            exchange.answer(self._rows(), _answer, self._report)
            file.seek(0)
            for part, (answers, cursors) in zip(slices, exchange.answers(), strict=True):
                file.readinto((bounds := room[: len(part) + 1]).data)
                if not _settle(bounds, rank, answers, cursors, shape.buckets.shift):
                    raise scratch_damage()
                rank = int(bounds[0])
                yield bounds[:-1]


@lean_kernel
def _answer(rows: CountedRows, requests: Requests, answers: Ints) -> None:
    last, codes = answers.shape[1] - 1, (1 << CODE_BITS) - 1
    for at in range(len(requests)):
        coming = requests[unsigned(min(at + _AHEAD, len(requests) - 1))]
        prefetch_row(rows, coming >> CODE_BITS, (coming & codes) + SEPARATOR)
        row, code = requests[at] >> CODE_BITS, requests[at] & codes
        occurs = rows.column_of[unsigned(code)] < len(rows.symbols)
        for word in range(last + 1):
            answers[at, word] = occurrences(rows, row + 64 * word, code - 1) if occurs else 0
        image = lf(rows, row, code - 1) if occurs else rows.bases[code]
        answers[at, last] = answers[at, last] & low_bits(64 - _LF_BITS) | image << 64 - _LF_BITS


@lean_kernel
def _settle(bounds: Ints, rank: int, answers: Ints, cursors: Ints, shift: int) -> bool:
    """Makes a slice's bounds exact, given the `rank` after it. False if the answers do not fit."""
    words, bound = answers.shape[1], bounds[len(bounds) - 1]
    for at in range(len(bounds) - 2, -1, -1):
        bucket, gap = unsigned(bound >> shift), rank - bound
        if not (0 <= gap <= 64 * words - _LF_BITS and bucket < unsigned(len(cursors))):
            return False
        place = unsigned(min(cursors[bucket], len(answers) - 1))
        cursors[bucket] += 1
        prefetch(answers, (cursors[bucket] + 2) * words + 8)
        image = shift_right(answers[place, words - 1], 64 - _LF_BITS)
        for word in range(words):
            image += popcount(answers[place, word] & low_bits(gap - 64 * word))
        bound = bounds[unsigned(at)]
        rank = bounds[unsigned(at)] = bound + (image - bound & (1 << _LF_BITS) - 1)
    return True


@lean_kernel
def _mark_greater(ranks: Ints, tail_row: int, bits: Bytes, first: int) -> None:
    for at in range(len(ranks)):
        bits[unsigned(first + at >> 3)] |= (ranks[at] > tail_row) << (first + at & 7)
