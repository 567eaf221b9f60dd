"""Sorts the suffixes of one block in memory, and reads its B and its samples off their order.

A block's last segment may run on into the *tail*, the text that is indexed already. Ranking has
told which of the block's suffixes are greater than the tail. The tail's first symbol is split in
three: for the suffixes below the tail, for the tail itself at the block's end, and for those above.
A plain sort then settles every comparison that runs off the block.

Until the text before it is merged, the block's first suffix has a separator in B.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.budget import release_memory
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.indexer.array_files import ArrayFile
from streamfm.indexer.text import OFFSET, POSITION, Text
from streamfm.jit import lean_kernel, popcount, prefetch, shift_right, unsigned

Order = NDArray[np.signedinteger[Any]]

#: A *sample* is a row, and its position shifted to make room for flags: the sections that it
#: belongs to, or that the row is part of a run's overhang.
SUFFIX, INVERSE, OVERHANG, FLAG_BITS = 1, 2, 4, 3

_POLL_SECONDS = 0.05
_SLAB = 1 << 16
_TEXT_SLAB = 1 << 19
_VALUES = 259  # the separator, 256 symbols, and two more for the split
_SYMBOL_BITS = 9
_SYMBOL = (1 << _SYMBOL_BITS) - 1


class TextBlock(NamedTuple):
    """The range of the text that is sorted at once."""

    text: Text
    start: int
    end: int
    #: If the block runs on into the tail, a bit per suffix: whether it is greater than the tail.
    greater: Bytes | None
    overhang: int = 1 << 62  #: the suffixes from this offset on get a sample that says so


class Sorted(NamedTuple):
    """What is left in memory of a sorted block."""

    counts: Ints  #: of the separator, and then of each symbol
    first_row: int  #: of the block's first suffix


def sort_block(
    block: TextBlock,
    spacing: int,
    rows: ArrayFile,
    samples: ArrayFile,
    check: Callable[[], None],
    abandon: bool = False,
    threads: int = 1,
) -> Sorted:
    """Writes the block's B, and its samples by row unless the spacing is 0.

    `check` is called now and then, and may raise. With `abandon` it is also called during the sort
    itself, and raising then leaves the sorter running on a thread.
    """
    order = _suffix_order(block, check, abandon, threads)
    before = block.text.read(block.start - 1, block.end)
    counts = _histogram(before[1:])[:257]
    segments = block.text.segments_in(block.start, block.end)
    _tag(before, segments, spacing)
    before[max(block.overhang - block.start, 0) : -1] |= OVERHANG << _SYMBOL_BITS
    first_row = 0
    for first in range(0, len(order), _SLAB):
        check()
        suffixes = order[first : first + _SLAB]
        symbols = np.empty(len(suffixes), np.int16)
        sampled = np.empty((len(suffixes) + 1, 2), np.int64)
        count, found = _read_off(before, segments, suffixes, first, symbols, sampled)
        rows.add(symbols)
        samples.add(sampled[:count])
        first_row = max(first_row, found)
    return Sorted(counts, first_row)


def _values(block: TextBlock, check: Callable[[], None]) -> Iterator[Symbols]:
    """What is sorted: the block's symbols, split if it runs on into the tail."""
    split = 0 if block.greater is None else int(block.text.read(block.end, block.end + 1)[0])
    for start in range(block.start, block.end, _TEXT_SLAB):
        check()
        symbols = block.text.read(start, min(start + _TEXT_SLAB, block.end))
        if block.greater is not None:
            _split(symbols, split, block.greater, start - block.start)
        yield symbols
    if block.greater is not None:
        yield np.array([split + 1], np.int16)


def _sort(data: Bytes, threads: int) -> Order:
    """The suffix array of some bytes. The sorter would take every core, if it were not limited."""
    from pydivsufsort import divsufsort, dll

    library = dll.libdivsufsort
    if not hasattr(library, "omp_set_num_threads"):  # it was built without OpenMP
        return cast(Order, divsufsort(data))
    before = library.omp_get_max_threads()
    library.omp_set_num_threads(min(threads, before))
    try:
        return cast(Order, divsufsort(data))
    finally:
        library.omp_set_num_threads(before)


def _sort_aside(data: Bytes, threads: int, check: Callable[[], None]) -> Order:
    """As `_sort`, but on a thread that is left running if `check` raises.

    The sorter cannot be interrupted, and a large block takes minutes.
    """
    result: Future[Order] = Future()

    def run() -> None:
        try:
            result.set_result(_sort(data, threads))
        except Exception as error:
            result.set_exception(error)

    (thread := threading.Thread(target=run, name="streamfm-sort", daemon=True)).start()
    while not wait([result], _POLL_SECONDS).done:
        check()
    thread.join()
    return result.result()


def _suffix_order(
    block: TextBlock, check: Callable[[], None], abandon: bool, threads: int
) -> Order:
    """The suffix array.

    The sorter wants bytes. With more than 256 distinct values, the rarest run of neighbours shares
    one byte and gains a second, which keeps the order; suffixes that start there are then dropped.
    """
    counts = sum(map(_histogram, _values(block, check)), np.zeros(_VALUES, np.int64))
    present = np.flatnonzero(counts)
    ranks = np.arange(len(present))
    first_byte, second_byte = np.zeros(_VALUES, np.int64), np.full(_VALUES, -1)
    first_byte[present] = ranks
    extra = 0
    if (excess := len(present) - 256) > 0:
        costs = np.convolve(counts[present], np.ones(excess + 1, np.int64), "valid")
        cheapest, extra = int(costs.argmin()), int(costs.min())
        first_byte[present] -= np.clip(ranks - cheapest, 0, excess)
        second_byte[present[cheapest : cheapest + excess + 1]] = np.arange(excess + 1)
    data = np.empty(counts.sum() + extra, np.uint8)
    seconds = np.zeros((len(data) // 64 + 1 if extra else 0, 2), np.int64)
    filled = 0
    for values in _values(block, check):
        filled = _to_bytes(values, first_byte, second_byte, data, filled, seconds)
    order = _sort_aside(data, threads, check) if abandon else _sort(data, threads)
    del data
    length = block.end - block.start
    if len(order) > length:
        _drop_extra_suffixes(order, seconds, length)
    del seconds
    release_memory()
    return order[:length]


def _histogram(symbols: Symbols) -> Ints:
    """How often each value occurs, starting from `SEPARATOR`."""
    _count(symbols, counts := np.zeros(_VALUES, np.int64))
    return counts


@lean_kernel
def _count(symbols: Symbols, counts: Ints) -> None:
    for symbol in symbols:
        counts[unsigned(symbol - SEPARATOR)] += 1


@lean_kernel
def _split(symbols: Symbols, split: int, greater: Bytes, first: int) -> None:
    for at in range(len(symbols)):
        is_greater = greater[unsigned(first + at >> 3)] >> (first + at & 7) & 1
        symbols[at] += 2 * (symbols[at] + is_greater > split)


@lean_kernel
def _to_bytes(
    values: Symbols, first: Ints, second: Ints, data: Bytes, at: int, seconds: Ints
) -> int:
    for value in values:
        place = unsigned(value - SEPARATOR)
        data[unsigned(at)] = first[place]
        at += 1
        if second[place] >= 0:
            data[at] = second[place]
            seconds[at >> 6, 0] |= 1 << (at & 63)
            at += 1
    return at


@lean_kernel
def _drop_extra_suffixes(order: Order, seconds: Ints, length: int) -> None:
    """Drops the suffixes that start at a second byte or at the tail, and renumbers the rest."""
    for word in range(1, len(seconds)):
        seconds[word, 1] = seconds[word - 1, 1] + popcount(seconds[word - 1, 0])
    kept = 0
    for i in range(len(order)):
        at, is_second = int(order[i]), 0
        if len(seconds):
            prefetch(seconds, 2 * (order[min(i + 32, len(order) - 1)] >> 6))
            mask, before = seconds[at >> 6, 0], seconds[at >> 6, 1]
            is_second = shift_right(mask, at) & 1
            at -= before + popcount(mask & (1 << (at & 63)) - 1)
        order[unsigned(kept)] = at
        kept += at < length and not is_second


@lean_kernel
def _tag(before: Symbols, segments: Ints, spacing: int) -> None:
    """Marks in each symbol's spare bits how the suffix after it is sampled.

    One cache miss per row then fetches both.
    """
    for at in range(len(before)):
        before[at] -= SEPARATOR
    length = len(before) - 1
    for segment in range(len(segments) if spacing else 0):
        start, position = segments[segment, OFFSET], segments[segment, POSITION]
        end = segments[segment + 1, OFFSET] if segment + 1 < len(segments) else length
        if not before[start] & _SYMBOL:
            before[start] |= SUFFIX << _SYMBOL_BITS
        if not before[end] & _SYMBOL:
            before[end - 1] |= INVERSE << _SYMBOL_BITS
        for at in range(start + -position % spacing, end, spacing):
            if before[at + 1] & _SYMBOL:
                before[at] |= SUFFIX << _SYMBOL_BITS
            if before[at] & _SYMBOL and (position + at - start) % (2 * spacing) == 0:
                before[at] |= INVERSE << _SYMBOL_BITS
    before[0] &= ~_SYMBOL


@lean_kernel
def _read_off(
    before: Symbols,
    segments: Ints,
    suffixes: Order,
    first_row: int,
    symbols: Symbols,
    samples: Ints,
) -> tuple[int, int]:
    """Fills in these rows of B, and their samples.

    Returns the number of samples, and the row of the first suffix if it is here, or else -1.
    """
    count, found = 0, -1
    for row in range(len(suffixes)):
        prefetch(before, suffixes[unsigned(min(row + 48, len(suffixes) - 1))])
        at = int(suffixes[row])
        tagged = before[unsigned(at)]
        symbols[row] = (tagged & _SYMBOL) + SEPARATOR
        samples[unsigned(count), 0] = first_row + row
        samples[unsigned(count), 1] = at << FLAG_BITS | tagged >> _SYMBOL_BITS
        count += tagged > _SYMBOL
        found = first_row + row if at == 0 else found
    for sample in range(count):
        segment, left = 0, len(segments)  # a binary search for the last that starts there or before
        while left > 1:
            half = left >> 1
            later = segments[unsigned(segment + half), OFFSET] <= samples[sample, 1] >> FLAG_BITS
            segment, left = segment + half * later, left - half
        samples[sample, 1] += segments[segment, POSITION] - segments[segment, OFFSET] << FLAG_BITS
    return count, found
