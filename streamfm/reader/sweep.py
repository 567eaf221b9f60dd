"""Reads the text forwards: around ascending positions, or all of it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.budget import MIB
from streamfm.format.header import damaged
from streamfm.format.records import Records
from streamfm.format.sections import Kind
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.scratch.sorting import Columns, Sorter, in_order

# The memory for one position of a block, while it is matched to its record and its text: in the
# plain case; with stored text to decode; and where each may bring its own name or value.
_PLAIN_BYTES, _STORED_BYTES, _NAMED_BYTES = 256, 400, 800
_SHORT_RECORD = 256  # symbols
_MOST_PLACES = 1 << 18  # in a block; more would only take fresh memory, unless the text is walked
_LEAST_BLOCK, _MOST_TEXT = 4 * MIB, 32 * MIB


class ByPosition(Sink):
    """Gives a sorter each hit's position, its label, and whatever else comes with it."""

    def __init__(self, sorter: Sorter, reader: Reader) -> None:
        self._sorter, self._extent = sorter, reader.header.extent

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        self._sorter.add(positions.clip(0, self._extent - 1), labels, *more)


def by_position(
    reader: Reader, fill: Callable[[Sorter], Awaitable[object]], with_fields: bool = False
) -> AsyncGenerator[Columns]:
    """The rows that `fill` adds, in order, in blocks whose records can be fetched at once."""
    memory, resources = reader.costs.working_bytes, reader.store.resources
    short_records = reader.info.symbols < _SHORT_RECORD * reader.info.records
    place_bytes = _STORED_BYTES if reader.info.store_text else _PLAIN_BYTES
    place_bytes = _NAMED_BYTES if with_fields or short_records else place_bytes
    walks = reader.costs.stages and not reader.info.store_text
    size = min(memory // place_bytes, _MOST_PLACES * (16 if walks else 1))
    return in_order(fill, memory // 8, size, resources.scratch, resources.workers)


def places_in(reader: Reader, records: Records, positions: Ints) -> Ints:
    """The place among these records of the one that holds each position."""
    places = records.holding(positions)
    if len(places) and places.min() < 0:
        raise damaged(reader.name, "a hit lies outside every record")
    return places


def text_budget(reader: Reader) -> int:
    """How many symbols may be read at once. Walking for them takes memory too."""
    if reader.info.store_text:
        return min(reader.costs.working_bytes // 4, _MOST_TEXT)
    return min(reader.costs.working_bytes // 12, 8 * _MOST_TEXT)


class Stretches(NamedTuple):
    """The text of some ranges of positions, each read once however they overlap."""

    data: Bytes
    starts: Ints
    ends: Ints
    offsets: Ints  #: in `data`

    @classmethod
    async def read(cls, reader: Reader, starts: Ints, ends: Ints) -> Stretches:
        """Reads these ranges, of which there must be at least one."""
        order = np.argsort(starts, kind="stable")
        starts, reached = starts[order], np.maximum.accumulate(ends[order])
        firsts = np.flatnonzero(np.append(True, starts[1:] > reached[:-1]))
        starts, ends = starts[firsts], reached[np.append(firsts[1:], len(order)) - 1]
        text = await reader.text(starts, ends)
        return cls(text.data, starts, ends, text.offsets)

    def places(self, starts: Ints, ends: Ints) -> Ints:
        """Where each of these ranges is in `data`, or -1 if it was not read."""
        at = self.starts.searchsorted(starts, "right") - 1
        inside = (at >= 0) & (ends <= self.ends[at])
        return np.where(inside, self.offsets[at] + starts - self.starts[at], -1)


async def whole_text(reader: Reader, overlap: int = 0) -> AsyncGenerator[tuple[int, Bytes]]:
    """Blocks of the text, each with its position and with the last `overlap` symbols before it.

    A record's end has a byte like any other position: 0 in stored text.
    """
    extent, (latency, bandwidth) = reader.header.extent, reader.store.medium
    size = min(max(_LEAST_BLOCK, int(16 * latency * bandwidth)), text_budget(reader) // 2)
    if reader.info.store_text:  # whole pieces, so that none is read twice
        size = max(size >> (shift := reader.header[Kind.TEXT].shift), 1) << shift
    else:  # each block takes a walk's passes
        size = max(size, text_budget(reader) // 2 * bool(reader.costs.stages), 1)
    text = np.empty(0, np.uint8)
    for start in range(0, extent, size):
        block = await reader.text(np.array([start]), np.array([min(start + size, extent)]))
        kept = text[len(text) - min(overlap, len(text)) :]
        text = np.concatenate([kept, block.data]) if len(kept) else block.data
        yield start - len(kept), text
