"""Interleaves the rows of a sorted block with those of the index so far, and their samples.

Ranks never fall as suffixes grow in order, so the `j`-th new row goes to the `j`-th least rank,
plus `j`. Every stream is read once, front to back.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.building.streams import INTEGER, PAIR, SYMBOL, Queue
from streamfm.format.alphabet import Symbols
from streamfm.jit import kernel, unsigned


class Side(NamedTuple):
    """The old rows, or the new ones."""

    rows: Iterable[Symbols]
    samples: Iterable[Ints]  #: by row


def merge(
    old: Side, new: Side, ranks: Iterable[Ints], total: int, slab: int
) -> Iterator[tuple[Symbols, Ints]]:
    """Yields `total` rows in slabs, each with its samples. The ranks ascend."""
    old_rows, old_samples = Queue(old.rows, SYMBOL), Queue(old.samples, PAIR)
    new_rows, new_samples = Queue(new.rows, SYMBOL), Queue(new.samples, PAIR)
    destinations = Queue(_destinations(ranks), INTEGER)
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
    """The same rows, but for one."""
    for symbols in rows:
        if 0 <= row < len(symbols):
            symbols[row] = symbol
        row -= len(symbols)
        yield symbols


def _destinations(ranks: Iterable[Ints]) -> Iterator[Ints]:
    done = 0
    for part in ranks:
        part += np.arange(done, done + len(part))
        done += len(part)
        yield part


@kernel
def _interleave(old: Symbols, new: Symbols, places: Ints, first: int) -> Symbols:
    merged = np.empty(len(old) + len(new), np.int16)
    start = 0
    for j in range(len(new) + 1):
        end = places[j] - first if j < len(new) else len(merged)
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
