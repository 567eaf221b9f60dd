"""Locates one batch: gathers its hits, sorts them, and gives each its record and its text."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfm.arrays import Ints, Strings, offsets_of, runs
from streamfm.format.records import Records
from streamfm.index.backend import Backend, Turn
from streamfm.index.batches import Demand, held_by, search_demand, spans_of
from streamfm.index.hits import Hits, HitSorter
from streamfm.index.regions import RANGE_SYMBOLS, read_ranges, text_limit
from streamfm.inputs import PatternBlock

_HIT_BYTES = 256  # while it is matched to its record, whose name is taken to be short
_FOLLOWED_BYTES = 2560  # the requests that follow four hits of a long pattern
_BLOCK_BYTES = 1 << 21


@dataclass(frozen=True)
class Locating:
    """A request for hits, and how it is met."""

    backend: Backend
    turn: Turn
    strands: int
    limit: int
    context: int | None
    whole_record: bool
    scratch: Path | None

    @property
    def demand(self) -> Demand:
        """A third more than a search: for the sorter, and for following hits."""
        info, search = self.backend.info, search_demand(self.backend, self.strands).costs
        return Demand(
            lambda lengths: search(lengths) * 4 // 3 + _FOLLOWED_BYTES * (lengths > 40),
            locating=True,
            most=HitSorter.most_patterns(info.symbols + info.records),
        )

    async def blocks(self, batch: PatternBlock, first_pattern: int) -> AsyncGenerator[Hits]:
        """Yields at least one block. Cancelling or closing it removes what was spilled."""
        backend, lengths = self.backend, batch.patterns.lengths
        extent, most = backend.info.symbols + backend.info.records, backend.work // _HIT_BYTES
        with closing(HitSorter(len(batch), extent, backend.work // 8, self.scratch)) as sorter:
            async with self.turn():
                counts = await self._search(batch, sorter)
            if sorter.total > most and backend.one_pass(locating=True):
                why = f"{sorter.total:,} hits are too many to name in one pass"
                raise backend.second_pass_error(why, locating=True, work=sorter.total * _HIT_BYTES)
            blocks = sorter.blocks(most, self.limit)
            while found := await backend.workers.run(next, blocks, None):
                patterns, positions, reverse = found
                async with self.turn():
                    records = await backend.records_at(
                        await backend.workers.run(np.sort, positions)
                    )
                places = await backend.workers.run(records.holding, positions)
                hits = np.stack(
                    [patterns, positions, positions + lengths[patterns], reverse, places]
                )
                async for block in self._described(hits, records, first_pattern, counts):
                    counts = counts[:0]
                    yield block
            if len(counts):
                yield self.nothing(counts)

    def nothing(self, counts: Ints) -> Hits:
        """A block with no hits."""
        hits = np.empty((5, 0), np.int64)
        return self._block(hits, Strings.of([]), Records.join([]), 0, counts)

    async def _search(self, batch: PatternBlock, sorter: HitSorter) -> Ints:
        backend = self.backend
        spans = await backend.workers.run(spans_of, batch.patterns, self.strands)
        held = held_by(batch, spans) + backend.work // 8
        counts = await backend.locate(spans, held, self.limit, sorter.add)
        return counts.reshape(self.strands, -1).sum(axis=0)  # type: ignore[no-any-return]

    async def _described(
        self, hits: Ints, records: Records, first_pattern: int, counts: Ints
    ) -> AsyncGenerator[Hits]:
        """Reads the text of as many hits at once as fits, and yields them in small blocks."""
        sizes = records.names.lengths[hits[-1]] + 64
        starts, ends = self._ranges(hits, records)
        costs = (ends - starts + RANGE_SYMBOLS).sum(axis=0)
        for first, last in runs(offsets_of(costs), text_limit(self.backend)):
            text = Strings.of([])
            if len(starts):
                async with self.turn():
                    own = starts[:, first:last].T.ravel(), ends[:, first:last].T.ravel()
                    text = await read_ranges(self.backend, *own)
            for a, b in runs(offsets_of(sizes[first:last] + costs[first:last]), _BLOCK_BYTES):
                part = hits[:, first + a : first + b], text.slice(a * len(starts), b * len(starts))
                yield await self.backend.workers.run(
                    self._block, *part, records, first_pattern, counts
                )
                counts = counts[:0]

    def _ranges(self, hits: Ints, records: Records) -> tuple[Ints, Ints]:
        """A row of starts and one of ends for the context, and for the record, if asked for."""
        _, starts, ends, _, places = hits
        pairs = []
        if self.context is not None or self.whole_record:
            first = records.starts[places]
            last = first + records.lengths[places]
            if self.context is not None:
                pairs.append(
                    ((starts - self.context).clip(first), (ends + self.context).clip(max=last))
                )
            if self.whole_record:
                pairs.append((first, last))
        both = np.array(pairs, np.int64).reshape(len(pairs), 2, hits.shape[1])
        return both[:, 0], both[:, 1]

    def _block(
        self, hits: Ints, text: Strings, records: Records, first_pattern: int, counts: Ints
    ) -> Hits:
        """The hits, given the text of each one's `_ranges` in turn."""
        patterns, starts, ends, reverse, places = hits
        origins = records.starts[places]
        left = match = right = whole = None
        each = (self.context is not None) + self.whole_record
        if self.context is not None:
            first, last = text.offsets[:-1:each], text.offsets[1::each]
            start = first + (starts - origins).clip(max=self.context)
            end = start + ends - starts
            left, match, right = text.cut(first, start), text.cut(start, end), text.cut(end, last)
        if self.whole_record:
            whole = text.take(np.arange(each - 1, len(text), each))
        return Hits(
            first_pattern + patterns,
            records.numbers[places],
            starts - origins,
            ends - origins,
            ((1 - 2 * reverse) * self.backend.alphabet.two_bit).astype(np.int8),
            counts,
            records.names.take(places),
            left,
            match,
            right,
            whole,
        )
