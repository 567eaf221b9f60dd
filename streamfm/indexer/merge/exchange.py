"""Asks about many rows of a B that is too large for memory, and reads it only once.

A *request* is a row and a symbol. The requests come a *slice* at a time, and wait in a scratch file
by *bucket*: a range of B that fits in memory. B is then read, and each bucket's requests are
answered into another file. A slice gets its answers by bucket, and within that in the order of
its requests, so that no request needs a number.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, offsets_of
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.indexer.array_files import SYMBOL, ItemReader, scratch_damage
from streamfm.indexer.merge.counted_rows import CountedRows
from streamfm.jit import kernel, unsigned

#: Each is a row within its bucket, above `CODE_BITS` bits for its symbol plus 1.
Requests = NDArray[np.uint32]
CODE_BITS = 9

_CACHED_SHIFT = 18  # a bucket of this many rows stays in the cache, and a narrower one is no faster
_FEW_BUCKETS = 256
_ANSWERED_WORDS = 1 << 15  # at a time


class Buckets(NamedTuple):
    """How the rows of a B are divided into buckets."""

    counts: Ints  #: of the separator, and then of each symbol
    shift: int  #: rows in a bucket, as a power of two

    @classmethod
    def of(cls, counts: Ints, memory: int) -> Buckets:
        """Buckets that are wide enough to be few, and narrow enough for one to fit `memory`."""
        cell = CountedRows.fastest_shift(counts)
        fitting = int(memory / CountedRows.row_bytes(counts, cell)).bit_length() - 1
        wanted = max(_CACHED_SHIFT, (int(counts.sum()) // _FEW_BUCKETS).bit_length())
        return cls(counts, max(cell, min(wanted, fitting, 32 - CODE_BITS)))

    @property
    def number(self) -> int:
        """How many there are. A request may be for the row after the last."""
        return (int(self.counts.sum()) >> self.shift) + 1

    def loaded(self, rows: Iterable[Symbols], reach: int) -> Iterator[CountedRows]:
        """Loads each bucket in turn, with at least `reach` of the rows that follow it.

        The same object is filled again each time.
        """
        left, width, source = int(self.counts.sum()), 1 << self.shift, ItemReader(rows, SYMBOL)
        cell = CountedRows.fastest_shift(self.counts)
        bucket, overlap = CountedRows.empty(self.counts, width + reach, cell), np.empty(0, SYMBOL)
        for _ in range(self.number):
            bucket.fill(0, overlap)
            latest = [overlap]
            for first in range(len(overlap), bucket.size, 1 << _CACHED_SHIFT):
                size = min(1 << _CACHED_SHIFT, bucket.size - first)
                symbols = source.take(min(size, left))
                left -= len(symbols)
                if len(symbols) < size:
                    symbols = np.pad(symbols, (0, size - len(symbols)), constant_values=SEPARATOR)
                bucket.fill(first, symbols)
                latest = [latest[-1], symbols]
            yield bucket
            overlap = np.concatenate(latest)[width - bucket.size :]
            bucket.move_on(width)


class RowExchange:
    """One round of requests about rows, and their answers.

    Call `ask` for each slice, `answer` once, take the `answers`, and then `close`. An answer has
    `words` integers, and may depend on the `64 * words` rows that start at its request's row.
    """

    def __init__(self, buckets: Buckets, words: int, folder: Path) -> None:
        self._buckets, self._words = buckets, words
        self._requests = TemporaryFile(dir=folder)  # noqa: SIM115
        self._answers = TemporaryFile(dir=folder)  # noqa: SIM115
        self._sizes: list[Ints] = []  # the requests of each slice, by bucket

    def close(self) -> None:
        """Frees the scratch space."""
        with self._requests, self._answers:
            pass

    def ask(self, rows: Ints, symbols: Symbols) -> None:
        """Files a slice's requests, from its last to its first."""
        self._sizes.append(sizes := np.zeros(self._buckets.number, np.int64))
        self._requests.write(_by_bucket(rows, symbols, self._buckets.shift, sizes).data)

    def answer(
        self,
        rows: Iterable[Symbols],
        fill: Callable[[CountedRows, Requests, Ints], None],
        report: Callable[[int], None],
    ) -> None:
        """Reads B, which `rows` gives, and answers all the requests.

        `fill` writes one answer for each request. `report` is told how many each bucket had.
        """
        self._requests.flush()
        sizes, most = np.array(self._sizes), max(1, _ANSWERED_WORDS // self._words)
        cursors = offsets_of(sizes.sum(axis=1))[:-1]
        asked, answers = np.empty(most, np.uint32), np.empty((most, self._words), np.int64)
        buckets = self._buckets.loaded(rows, 64 * self._words)
        for bucket, by_slice in zip(buckets, sizes.T, strict=True):
            for start, size in zip(cursors.tolist(), by_slice.tolist(), strict=True):
                for first in range(start, start + size, most):
                    count = min(most, start + size - first)
                    fill(bucket, _read(self._requests, 4 * first, asked[:count]), answers)
                    self._answers.write(answers[:count].data)
            cursors += by_slice
            report(int(by_slice.sum()))
        self._answers.flush()
        self._requests.truncate(0)

    def answers(self) -> Iterator[tuple[Ints, Ints]]:
        """Yields each slice's answers, and where those of each bucket start.

        The answers of the next slice overwrite them.
        """
        cursors = offsets_of(np.sum(self._sizes, axis=0))[:-1]
        room = np.empty((max(sizes.sum() for sizes in self._sizes), self._words), np.int64)
        for sizes in self._sizes:
            at, filled = 0, sizes > 0
            for first, size in zip(cursors[filled].tolist(), sizes[filled].tolist(), strict=True):
                _read(self._answers, 8 * self._words * first, room[at : (at := at + size)])
            cursors += sizes
            yield room[:at], offsets_of(sizes)[:-1]


def _read(file: IO[bytes], offset: int, out: NDArray[Any]) -> NDArray[Any]:
    if os.preadv(file.fileno(), [out.data], offset) < out.nbytes:
        raise scratch_damage()
    return out


@kernel
def _by_bucket(rows: Ints, symbols: Symbols, shift: int, sizes: Ints) -> Requests:
    """The requests in order of bucket. Fills `sizes`."""
    last = len(sizes) - 1
    for row in rows:
        sizes[min(unsigned(row >> shift), unsigned(last))] += 1
    requests, cursors = np.empty(len(rows), np.uint32), np.empty_like(sizes)
    for bucket in range(len(sizes)):
        cursors[bucket] = cursors[bucket - 1] + sizes[bucket - 1] if bucket else 0
    for at in range(len(rows) - 1, -1, -1):
        row, code = rows[unsigned(at)], symbols[unsigned(at)] - SEPARATOR
        place = min(unsigned(row >> shift), unsigned(last))
        requests[unsigned(cursors[place])] = (row & (1 << shift) - 1) << CODE_BITS | code
        cursors[place] += 1
    return requests
