"""Puts the hits of a batch in order within the budget, and chooses among them."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Ints, Strings
from streamfm.engine.parts import Parts
from streamfm.format.header import damaged
from streamfm.format.records import Records
from streamfm.reader.backend import Backend, Operation
from streamfm.reader.searching import split_labels
from streamfm.reader.walks import Sink
from streamfm.scratch import sorting
from streamfm.scratch.sorting import Columns, Sorter
from streamfm.scratch.space import Scratch

HIT_BYTES = 256  #: of a hit while it is matched to its record, whose name is taken to be short
# A block of hits may cost a pass over the records and the text. Beside so many, that is little.
_AMPLE_HITS, _SYMBOLS_PER_HIT = 1 << 19, 128


class RawHits(NamedTuple):
    """Hits as positions. The order of the fields is the order of the output."""

    pattern: Ints  #: its place in the batch
    start: Ints
    reverse: Ints  #: 1 on the reverse strand, else 0
    end: Ints
    distance: Ints
    cigar: Any  #: `Strings` with edits, and else any numbers

    @classmethod
    def none(cls) -> RawHits:
        """No hits."""
        return cls(NO_INTS, NO_INTS, NO_INTS, NO_INTS, NO_INTS, Strings.of([]))

    def cut(self, first: int, last: int) -> RawHits:
        """The hits from `first` up to `last`."""
        return RawHits(*sorting.cut(self, first, last))

    def take(self, which: Ints) -> RawHits:
        """The hits at these places."""
        return RawHits(*sorting.take(self, which))


#: Makes a stream of hits, as often as it is called.
Stream = Callable[[], AsyncGenerator[RawHits]]


class Choice(NamedTuple):
    """Which of a pattern's hits are kept."""

    per_record: bool = False  #: only the first in each record
    best: bool = False  #: only those with the fewest differences; of each record, with `per_record`
    limit: int | None = None  #: at most so many of those
    ranked: bool = False  #: whether the limit keeps those with the fewest differences


class HitOrder(Sink):
    """Runs an operation on a batch, and gives its hits by pattern, position and strand.

    Those three make one integer, so an exact hit takes eight bytes while it waits.
    """

    results: Parts[Any]  #: the operation's, once the first hits have been given

    def __init__(
        self,
        backend: Backend,
        operation: Operation[Any],
        patterns: Parts[Strings],
        exact: bool,
        fields: Sequence[str] = (),
        scratch: Scratch | None = None,
    ) -> None:
        """`exact` says that no hit has differences. The records will carry the `fields`."""
        self._backend, self._operation, self._fields = backend, operation, fields
        self._scratch, self._exact = scratch or backend.resources.scratch, exact
        self._patterns, self._memory = patterns, backend.working_bytes // 8
        self._extent = backend.info.symbols + backend.info.records
        self._shift = self._extent.bit_length() + 1
        self._lengths = lru_cache(1)(lambda at: patterns.parts[at].content.load().lengths)
        self._records = Records.join([])

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        patterns, reverse, distances = split_labels(labels)
        positions = positions.clip(0, self._extent - 1)  # whatever a damaged file says
        keys = patterns << self._shift | positions << 1 | reverse
        self._sorter.add(keys, *more[:1], *[distances] * (bool(more) or not self._exact), *more[1:])

    def key(self, patterns: Any, positions: Any) -> Any:
        """One integer that orders by pattern, and then by position."""
        return patterns << self._shift | positions

    def chosen(self, choice: Choice) -> AsyncGenerator[RawHits]:
        """The hits that are kept, in blocks that fit the memory."""
        stream: Stream = self._all
        best = choice.best and not choice.per_record
        if choice.per_record:
            if choice.best:
                stream = partial(self.sorted, stream, self._by_record)
            stream = partial(self._first_in_records, stream)
        if choice.limit is None and not best:
            return stream()
        if not choice.ranked:
            return self._leading(stream, choice.limit, False)
        leading = partial(
            self._leading, partial(self.sorted, stream, self._by_distance), choice.limit, best
        )
        return self.sorted(leading)

    async def records_of(self, hits: RawHits) -> tuple[Records, Ints]:
        """Some records, and the place among them of the one that holds each hit."""
        workers = self._backend.workers
        if (places := await workers.run(self._places, hits)) is None:
            self._records = await self._backend.records(
                await workers.run(np.sort, hits.start), self._fields
            )
            if (places := await workers.run(self._places, hits)) is None:
                raise damaged(self._backend.name, "a hit lies outside every record")
        return self._records, places

    def _places(self, hits: RawHits) -> Ints | None:
        if not len(records := self._records):
            return None
        places = records.holding(hits.start)
        inside = (places >= 0) & (hits.end <= (records.starts + records.lengths)[places])
        return places if inside.all() else None

    def _in_order(self, fill: Callable[[Sorter], Any]) -> AsyncGenerator[Columns]:
        backend = self._backend
        size = backend.working_bytes // HIT_BYTES
        if not backend.one_pass(locating=True):
            size = min(size, max(_AMPLE_HITS, backend.info.symbols // _SYMBOLS_PER_HIT))
        return sorting.in_order(fill, self._memory, size, self._scratch, backend.workers)

    async def _all(self) -> AsyncGenerator[RawHits]:
        async with aclosing(self._in_order(self._find)) as blocks:
            async for rows in blocks:
                yield await self._backend.workers.run(self._unpacked, *rows)

    async def _find(self, sorter: Sorter) -> None:
        backend, self._sorter = self._backend, sorter
        patterns = self._patterns.sparing(self._memory)
        self.results = await backend.run(self._operation, patterns, self)
        del self._sorter
        if sorter.count * HIT_BYTES > backend.working_bytes and backend.one_pass(locating=True):
            why = f"{sorter.count:,} hits are too many to name in one pass"
            raise backend.second_pass_error(why, locating=True, needed=sorter.count * HIT_BYTES)

    def _unpacked(self, keys: Ints, *more: Any) -> RawHits:
        patterns, starts = keys >> self._shift, (keys & (1 << self._shift) - 1) >> 1
        if len(more) > 1:
            return RawHits(patterns, starts, keys & 1, starts + more[0], more[1], more[-1])
        ends, zeros = starts.copy(), np.zeros(len(keys), np.int64)
        for at, first, last in self._patterns.split(patterns):
            places = patterns[first:last] - self._patterns.parts[at].first
            ends[first:last] += self._lengths(at)[places]
        return RawHits(patterns, starts, keys & 1, ends, more[0] if more else zeros, zeros)

    async def sorted(
        self, stream: Stream, keys: Callable[[RawHits], Awaitable[Columns]] | None = None
    ) -> AsyncGenerator[RawHits]:
        """The hits in order of some keys, and then in the order of the output."""

        async def fill(sorter: Sorter) -> None:
            async with aclosing(stream()) as blocks:
                async for hits in blocks:
                    leading = await keys(hits) if keys else [self.key(hits.pattern, hits.start)]
                    await self._backend.workers.run(sorter.add, *leading, *hits)

        async with aclosing(self._in_order(fill)) as blocks:
            async for rows in blocks:
                yield RawHits(*rows[-len(RawHits._fields) :])

    async def _by_distance(self, hits: RawHits) -> Columns:
        return (self.key(hits.pattern, hits.distance),)

    async def _by_record(self, hits: RawHits) -> Columns:
        records, places = await self.records_of(hits)
        return self.key(hits.pattern, records.starts[places]), hits.distance

    async def _first_in_records(self, stream: Stream) -> AsyncGenerator[RawHits]:
        pattern = record = -1  # of the last hit so far
        async with aclosing(stream()) as blocks:
            async for hits in blocks:
                records, places = await self.records_of(hits)
                numbers = records.numbers[places]
                changes = np.diff(hits.pattern, prepend=pattern) | np.diff(numbers, prepend=record)
                pattern, record = hits.pattern[-1], numbers[-1]
                if changes.any():
                    yield hits.take(np.flatnonzero(changes))

    async def _leading(
        self, stream: Stream, limit: int | None, best: bool
    ) -> AsyncGenerator[RawHits]:
        """Each pattern's first `limit` hits; with `best`, only those as near as its first."""
        pattern, seen, least = -1, 0, 0  # the last so far, its hits, and its first one's distance
        async with aclosing(stream()) as blocks:
            async for hits in blocks:
                firsts, goes_on = hits.pattern.searchsorted(hits.pattern), hits.pattern == pattern
                ranks = np.arange(len(firsts)) - firsts + seen * goes_on
                nearest = np.where(goes_on, least, hits.distance[firsts])
                pattern, seen, least = hits.pattern[-1], ranks[-1] + 1, nearest[-1]
                kept = (hits.distance == nearest) | (not best)
                if limit is not None:
                    kept &= ranks < limit
                if kept.any():
                    yield hits if kept.all() else hits.take(np.flatnonzero(kept))
