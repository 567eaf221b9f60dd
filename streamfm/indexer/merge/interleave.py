"""Interleaves the rows and samples of the index so far with those of newly sorted text.

Ranks never fall as suffixes grow in order, so the `j`-th new row goes to the `j`-th least rank,
plus `j`. Every stream is read once, front to back.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.alphabet import Symbols
from streamfm.indexer.array_files import INTEGER, PAIR, SYMBOL, ItemReader
from streamfm.jit import kernel, load_word, store_word, unsigned

_SHORT_RUN = 32  # old rows between two new ones


class Side(NamedTuple):
    """The old rows, or the new ones."""

    rows: Iterable[Symbols]
    samples: Iterable[Ints]  #: by row


def merge(
    old: Side, new: Side, ranks: Iterable[Ints], total: int, slab: int
) -> Iterator[tuple[Symbols, Ints]]:
    """Yields `total` rows in slabs, each with its samples. The ranks ascend."""
    old_rows, old_samples = ItemReader(old.rows, SYMBOL), ItemReader(old.samples, PAIR)
    new_rows, new_samples = ItemReader(new.rows, SYMBOL), ItemReader(new.samples, PAIR)
    destinations = ItemReader(_destinations(ranks), INTEGER)
    old_end = new_end = 0
    for first in range(0, total, slab):
        end = min(first + slab, total)
        places = destinations.take_below(end)
        new_first, new_end = new_end, new_end + len(places)
        old_first, old_end = old_end, end - new_end
        rows = old_rows.take(old_end - old_first), new_rows.take(len(places))
        samples = old_samples.take_below(old_end), new_samples.take_below(new_end)
        yield _interleave(*rows, places, first), _interleave_samples(*samples, places, new_first)


def with_symbol(rows: Iterable[Symbols], row: int, symbol: int) -> Iterator[Symbols]:
    """The same rows, with the symbol of one of them replaced."""
    for symbols in rows:
        if 0 <= row < len(symbols):
            symbols[row] = symbol
        row -= len(symbols)
        yield symbols


def without_rows(side: Side, dropped: Ints) -> Side:
    """The same side without some rows, which ascend, and without their samples."""

    def rows() -> Iterator[Symbols]:
        first = 0
        for symbols in side.rows:
            low, high = dropped.searchsorted([first, first + len(symbols)])
            yield np.delete(symbols, dropped[low:high] - first)
            first += len(symbols)

    def samples() -> Iterator[Ints]:
        for some in side.samples:
            before = dropped.searchsorted(some[:, 0])
            kept = dropped[before.clip(max=len(dropped) - 1)] != some[:, 0]
            some[:, 0] -= before
            yield some[kept]

    return Side(rows(), samples())


def _destinations(ranks: Iterable[Ints]) -> Iterator[Ints]:
    done = 0
    for part in ranks:
        part += np.arange(done, done + len(part))
        done += len(part)
        yield part


@kernel
def _interleave(old: Symbols, new: Symbols, places: Ints, first: int) -> Symbols:
    merged = np.empty(len(old) + len(new), np.int16)
    source: Any = old  # a word of them is four rows
    target: Any = merged
    start = 0
    for j in range(len(new) + 1):
        end = places[j] - first if j < len(new) else len(merged)
        if end - start <= _SHORT_RUN <= len(old) - (start - j):
            for row in range(0, _SHORT_RUN, 4):  # past its end, so that no branch depends on it
                store_word(target, start + row, load_word(source, start - j + row))
        else:
            for row in range(start, end):
                merged[unsigned(row)] = old[unsigned(row - j)]
        if j < len(new):
            merged[unsigned(end)] = new[j]
        start = end + 1
    return merged


@kernel
def _interleave_samples(old: Ints, new: Ints, places: Ints, new_first: int) -> Ints:
    merged = np.empty((len(old) + len(new), 2), np.int64)
    passed = taken = 0  # new rows, and new samples, before the old sample in hand
    for i in range(len(old) + 1):
        while passed < len(places) and (
            i == len(old) or places[unsigned(passed)] <= old[i, 0] + new_first + passed
        ):
            if taken < len(new) and new[unsigned(taken), 0] == new_first + passed:
                merged[i + taken, 0], merged[i + taken, 1] = places[passed], new[taken, 1]
                taken += 1
            passed += 1
        if i < len(old):
            merged[i + taken, 0], merged[i + taken, 1] = old[i, 0] + new_first + passed, old[i, 1]
    return merged
