"""What is asked of one shard, in its own positions, wherever it runs.

An operation changes nothing, so it can be run again. Cancelling one abandons it.
"""

from __future__ import annotations

import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.records import Records
from streamfm.index import walking
from streamfm.index.backend import Sink
from streamfm.index.searching import PATTERN_BYTES
from streamfm.index.single import Single
from streamfm.search.head import Spans

#: A shard's results, and the totals over the shards before it.
RESULT_BYTES = 48


class Batch(NamedTuple):
    """The patterns that every shard sees."""

    spans: Spans
    held: int  #: the memory that they take


class Located(NamedTuple):
    """A shard's counts, with its hits or, if those are too many, the rows at which they start."""

    counts: Ints
    hits: Ints | None  #: a row of patterns and a row of positions
    rows: Ints | None


async def count(shard: Single, batch: Batch) -> Ints:
    """See `Backend.count`."""
    return await _in_parts(shard, batch, shard.count)


async def longest_suffix(shard: Single, batch: Batch) -> Ints:
    """See `Backend.longest_suffix`."""
    return await _in_parts(shard, batch, shard.longest_suffix)


async def estimate(shard: Single, batch: Batch) -> Ints:
    """See `Backend.estimate`."""
    return await _in_parts(shard, batch, lambda spans, _: shard.estimate(spans))


async def locate(shard: Single, batch: Batch, limit: int, sink: Sink) -> Ints:
    """See `Backend.locate`."""
    counts = []
    for first, spans in _parts(shard, batch):
        counts.append(await shard.locate(spans, batch.held, limit, shifted(sink, first, 0)))
    return np.concatenate(counts)


async def locate_some(shard: Single, batch: Batch, limit: int, room: int) -> Located:
    """As `locate`, but returns the hits, unless they are more than `room`."""
    hits = _Gathered(room)
    try:
        return Located(await locate(shard, batch, limit, hits.add), hits.joined(), None)
    except _TooManyError:
        starts, ends = (await _in_parts(shard, batch, shard.intervals)).T
        return Located(ends - starts, None, starts.copy())


async def locate_rows(shard: Single, patterns: Ints, rows: Ints, sizes: Ints) -> Ints:
    """The hits of so many rows from each of these, as in `Located`."""
    hits = _Gathered(int(sizes.sum()))

    def found(places: Ints, positions: Ints) -> None:
        hits.add(patterns[places], positions)

    await walking.locate(shard.scheduler, rows, sizes, shard.work // 2, found)
    return hits.joined()


async def records_at(shard: Single, positions: Ints) -> Records:
    """See `Backend.records_at`."""
    return await shard.records_at(positions)


async def read(shard: Single, starts: Ints, ends: Ints) -> Bytes:
    """See `Backend.read`."""
    return await shard.read(starts, ends)


def shifted(sink: Sink, first_pattern: int, first_position: int) -> Sink:
    """The sink for a part of the patterns or of the positions."""
    return lambda patterns, positions: sink(patterns + first_pattern, positions + first_position)


def _parts(shard: Single, batch: Batch) -> Iterator[tuple[int, Spans]]:
    """The batch, cut up if it was gathered for more memory than this shard leaves."""
    most = max(shard.work - batch.held, shard.work // 4) // (PATTERN_BYTES + RESULT_BYTES)
    for first in range(0, len(batch.spans.starts) or 1, most):
        yield first, batch.spans.select(slice(first, first + most))


async def _in_parts(
    shard: Single, batch: Batch, search: Callable[[Spans, int], Awaitable[Ints]]
) -> Ints:
    return np.concatenate([await search(spans, batch.held) for _, spans in _parts(shard, batch)])


class _TooManyError(Exception):
    pass


class _Gathered:
    """Hits, from any thread."""

    def __init__(self, room: int) -> None:
        self._room, self._lock = room, threading.Lock()
        self._parts = [np.empty((2, 0), np.int64)]

    def add(self, patterns: Ints, positions: Ints) -> None:
        with self._lock:
            self._room -= len(patterns)
            if self._room < 0:
                self._parts.clear()
                raise _TooManyError
            self._parts.append(np.stack([patterns, positions]))

    def joined(self) -> Ints:
        return np.hstack(self._parts)
