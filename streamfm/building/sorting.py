"""Sorts the suffixes of a text in memory, and reads B and the samples off their order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.building.text import Text
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.jit import kernel, popcount, prefetch, shift_right, unsigned

Order = NDArray[np.signedinteger[Any]]

_SLAB = 1 << 20
_SYMBOL, _SAMPLED, _INVERSE = 0x1FF, 0x200, 0x400


class Slab(NamedTuple):
    """Consecutive rows of B, and those of them that are sampled, with their positions."""

    symbols: Symbols
    suffix_rows: Ints
    suffix_positions: Ints
    inverse_rows: Ints
    inverse_positions: Ints


@kernel
def histogram(symbols: Symbols) -> Ints:
    """How often each value occurs, starting from `SEPARATOR`. Values stay below 511."""
    counts = np.zeros(512, np.int64)
    for symbol in symbols:
        counts[unsigned(symbol - SEPARATOR)] += 1
    return counts


def suffix_order(symbols: Symbols) -> Order:
    """The suffix array.

    The sorter wants bytes. With more than 256 distinct values, the rarest run of neighbours shares
    one byte and gains a second, which keeps the order; suffixes that start there are then dropped.
    """
    from pydivsufsort import divsufsort

    counts = histogram(symbols)
    present = np.flatnonzero(counts)
    ranks = np.arange(len(present))
    first_byte, second_byte = np.zeros(512, np.int64), np.full(512, -1)
    first_byte[present] = ranks
    extra = 0
    if (excess := len(present) - 256) > 0:
        costs = np.convolve(counts[present], np.ones(excess + 1, np.int64), "valid")
        cheapest, extra = int(costs.argmin()), int(costs.min())
        first_byte[present] -= np.clip(ranks - cheapest, 0, excess)
        second_byte[present[cheapest : cheapest + excess + 1]] = np.arange(excess + 1)
    data = np.empty(len(symbols) + extra, np.uint8)
    seconds = np.zeros((len(data) // 64 + 1 if extra else 0, 2), np.int64)
    _to_bytes(symbols, first_byte, second_byte, data, seconds)
    order: Order = divsufsort(data)
    if extra:
        seconds[1:, 1] = np.cumsum(np.bitwise_count(seconds[:-1, 0].view(np.uint64)))
        _drop_second_bytes(order, seconds)
    return order[: len(symbols)]


def transform(text: Text, order: Order, spacing: int) -> Iterator[Slab]:
    """Yields B in slabs, sampled unless the spacing is 0. Overwrites the text's symbols."""
    _tag(text.symbols, text.offsets, text.positions, spacing)
    for first in range(0, len(order), _SLAB):
        suffixes = order[first : first + _SLAB].astype(np.int64)
        tagged = _preceding(text.symbols, suffixes)
        sampled = []
        for flag in _SAMPLED, _INVERSE:
            rows = np.flatnonzero(tagged & flag != 0)
            sampled += [first + rows, text.positions_of(suffixes[rows])]
        yield Slab(((tagged & _SYMBOL) + SEPARATOR).astype(np.int16, copy=False), *sampled)


@kernel
def _to_bytes(symbols: Symbols, first: Ints, second: Ints, data: Bytes, seconds: Ints) -> None:
    at = 0
    for symbol in symbols:
        value = unsigned(symbol - SEPARATOR)
        data[unsigned(at)] = first[value]
        at += 1
        if second[value] >= 0:
            data[at] = second[value]
            seconds[at >> 6, 0] |= 1 << (at & 63)
            at += 1


@kernel
def _drop_second_bytes(order: Order, seconds: Ints) -> None:
    kept = 0
    for i in range(len(order)):
        prefetch(seconds, 2 * (order[min(i + 32, len(order) - 1)] >> 6))
        at = int(order[i])
        mask, before = seconds[at >> 6, 0], seconds[at >> 6, 1]
        order[kept] = at - before - popcount(mask & (1 << (at & 63)) - 1)
        kept += ~shift_right(mask, at) & 1


@kernel
def _tag(symbols: Symbols, offsets: Ints, positions: Ints, spacing: int) -> None:
    """Marks in each symbol's spare bits how the suffix after it is sampled.

    One cache miss per row then fetches both.
    """
    symbols -= SEPARATOR
    if not spacing:
        return
    for at in range(len(symbols)):
        if symbols[at] & _SYMBOL == 0:
            symbols[at] |= _SAMPLED
            symbols[at - 1] |= _INVERSE
    for segment in range(len(offsets)):
        end = offsets[segment + 1] if segment + 1 < len(offsets) else len(symbols)
        lead = positions[segment] - offsets[segment]
        for at in range(offsets[segment] + -positions[segment] % spacing, end, spacing):
            if symbols[at] & _SYMBOL:
                symbols[at - 1] |= _SAMPLED
            if symbols[at - 1] & _SYMBOL and (at + lead) % (2 * spacing) == 0:
                symbols[at - 1] |= _INVERSE


@kernel
def _preceding(symbols: Symbols, suffixes: Ints) -> Symbols:
    out = np.empty(len(suffixes), np.int16)
    for row in range(len(suffixes)):
        prefetch(symbols, suffixes[min(row + 32, len(suffixes) - 1)] - 1)
        out[row] = symbols[suffixes[row] - 1]  # the text is cyclic
    return out
