"""Where each pattern occurs: gathers the hits, sorts them, and gives each its record and text."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamfm.arrays import Column, Flags, Ints, Picked, Strings, offsets_of, runs
from streamfm.errors import UsageError
from streamfm.format.header import Kind
from streamfm.format.records import Records
from streamfm.inputs import PatternBlock
from streamfm.pipeline.backend import Backend, Sink
from streamfm.pipeline.index_file import PATTERN_BYTES, IndexFile
from streamfm.pipeline.walks import walk_rows
from streamfm.queries.extract import RANGE_SYMBOLS, read_ranges, text_limit
from streamfm.queries.hits import Hits, HitSorter
from streamfm.queries.query import (
    BATCH_COPIES,
    HUGE,
    LOCAL,
    PATTERN,
    SCORE,
    Query,
    add_strands,
    at_least,
    spans_of,
)
from streamfm.search.stages import Following

_HIT_BYTES = 256  # while it is matched to its record, whose name is taken to be short
_FOLLOWED_BYTES = 2560  # the requests that follow four hits of a long pattern
_BLOCK_BYTES = 1 << 21


_LONG_PATTERN = 40  # symbols, from which on hits are usually followed and not walked
_STRANDS = Strings.of([b"-", b".", b"+"])


@dataclass(frozen=True)
class Locate(Query[Ints, Hits]):
    """The hits of each pattern. A file gives the counts, and hands the hits to the sink."""

    name = "locate"
    locating = True
    both_strands: bool = False
    max_hits: int | None = None
    context: int | None = None
    whole_record: bool = False
    scratch: str | os.PathLike[str] | None = field(default=None, metadata=LOCAL)
    #: Is given hits' patterns and the sizes of their text before it is read, and picks hits to
    #: keep.
    admit: Callable[[Ints, Ints], Flags] | None = field(default=None, metadata=LOCAL)

    @property
    def limit(self) -> int:
        """The most hits of one pattern."""
        return HUGE if self.max_hits is None else self.max_hits

    def checked(self, backend: Backend) -> Self:
        super().checked(backend)
        if (self.context is not None or self.whole_record) and backend.one_pass(locating=True):
            raise backend.second_pass_error("a hit's text takes many passes", locating=True)
        if self.scratch is not None and not os.path.isdir(self.scratch):
            raise UsageError(f"{os.fspath(self.scratch)}: the scratch folder does not exist")
        max_hits = None if self.max_hits is None else at_least("max_hits", self.max_hits, 0)
        context = None if self.context is None else at_least("context", self.context, 0)
        return replace(self, max_hits=max_hits, context=context)

    def costs(self, backend: Backend, lengths: Ints) -> Ints:
        """A third more than a search: for the sorter, and for following hits."""
        return super().costs(backend, lengths) * 4 // 3 + _FOLLOWED_BYTES * (
            lengths > _LONG_PATTERN
        )

    def most_patterns(self, backend: Backend) -> int:
        return HitSorter.most_patterns(backend.info.symbols + backend.info.records)

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Ints:
        assert sink
        spans = await file.workers.run(spans_of, patterns, self.strands)
        progress = await file.searcher.begin(spans, whole=True)
        followed, memory = np.zeros(len(spans.starts), np.bool_), file.working_bytes

        def found(labels: Ints, positions: Ints) -> None:
            followed[labels] = True
            sink.add(labels, positions)

        most = min(memory // (512 * file.workers.threads), 1 << 22)
        spacing = file.header[Kind.SUFFIX_SAMPLES].spacing
        following = Following(spans, self.limit, spacing, most, found)
        await file.searcher.finish(progress, held_bytes + memory // 8, following=following)
        starts, ends = progress.found(spans).T
        wanted = np.where(followed, 0, (ends - starts).clip(max=self.limit))
        if wanted.any() and file.scheduler.one_pass(Kind.SUFFIX_SAMPLES):
            why = (
                "locating needs more passes for patterns that are very frequent, or shorter than "
                f"{spacing + file.header.lookup_length - 1} symbols "
                f"({np.count_nonzero(wanted):,} here)"
            )
            raise file.second_pass_error(why, locating=True)
        rows = np.arange(len(wanted)), starts, wanted
        if not sink.defer(*rows):
            spare = file.scheduler.room(memory - held_bytes - PATTERN_BYTES * len(starts))
            await walk_rows(file.scheduler, *rows, spare, sink)
        return add_strands(ends - starts, self.strands)

    def combine(self, one: Ints, other: Ints) -> Ints:
        return one + other

    async def answers(
        self, backend: Backend, batch: PatternBlock, first: int
    ) -> AsyncGenerator[Hits]:
        """Yields at least one block. Cancelling or closing it removes what was spilled."""
        lengths, memory = batch.patterns.lengths, backend.working_bytes
        extent, most = backend.info.symbols + backend.info.records, memory // _HIT_BYTES
        scratch = None if self.scratch is None else Path(self.scratch)
        with closing(HitSorter(len(batch), extent, memory // 8, scratch)) as sorter:
            async with backend.lock():
                held_bytes = BATCH_COPIES * batch.nbytes + memory // 8
                counts = await backend.run(
                    replace(self, admit=None), batch.patterns, held_bytes, sorter
                )
            if sorter.total > most and backend.one_pass(locating=True):
                why = f"{sorter.total:,} hits are too many to name in one pass"
                raise backend.second_pass_error(
                    why, locating=True, needed=sorter.total * _HIT_BYTES
                )
            blocks = sorter.blocks(most, self.limit)
            while found := await backend.workers.run(next, blocks, None):
                patterns, positions, reverse = found
                async with backend.lock():
                    records = await backend.records_at(
                        await backend.workers.run(np.sort, positions)
                    )
                places = await backend.workers.run(records.holding, positions)
                strands = (1 - 2 * reverse) * backend.alphabet.is_dna
                ends = positions + lengths[patterns]
                hits = np.stack([first + patterns, positions, ends, strands, places])
                async for block in self._described(backend, hits, records, counts):
                    counts = counts[:0]
                    yield block
            if len(counts):
                yield replace(self.empty(), counts=counts)

    def empty(self) -> Hits:
        hits = np.empty((5, 0), np.int64)
        return self._block(hits, Strings.of([]), Records.join([]), hits[0])

    def table(self, results: Hits) -> dict[str, Column]:
        texts = {key: getattr(results, key) for key in ("left", "match", "right", "whole_record")}
        return {
            "record": results.record_name,
            "start": results.start,
            "end": results.end,
            PATTERN: results.pattern,
            SCORE: np.zeros_like(results.start),
            "strand": Picked(_STRANDS, results.strand.astype(np.int64) + 1),
            **{key: text for key, text in texts.items() if text is not None},
        }

    def reply(self, results: Hits, rows: list[dict[str, Any]]) -> dict[str, Any]:
        return {"count": int(results.counts[0]), "hits": rows}

    async def _described(
        self, backend: Backend, hits: Ints, records: Records, counts: Ints
    ) -> AsyncGenerator[Hits]:
        """Reads the text of as many hits at once as fits, and yields them in small blocks."""
        sizes = records.names.lengths[hits[-1]]
        starts, ends = self._ranges(hits, records)
        if self.admit:
            kept = self.admit(hits[0], sizes + (ends - starts).sum(axis=0))
            hits, sizes, starts, ends = hits[:, kept], sizes[kept], starts[:, kept], ends[:, kept]
        costs = (ends - starts + RANGE_SYMBOLS).sum(axis=0)
        for first, last in runs(offsets_of(costs), text_limit(backend)):
            text = Strings.of([])
            if len(starts):
                async with backend.lock():
                    own = starts[:, first:last].T.ravel(), ends[:, first:last].T.ravel()
                    text = await read_ranges(backend, *own)
            for a, b in runs(offsets_of(sizes[first:last] + 64 + costs[first:last]), _BLOCK_BYTES):
                part = hits[:, first + a : first + b], text.slice(a * len(starts), b * len(starts))
                yield await backend.workers.run(self._block, *part, records, counts)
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

    def _block(self, hits: Ints, text: Strings, records: Records, counts: Ints) -> Hits:
        """The hits, given the text of each one's `_ranges` in turn."""
        patterns, starts, ends, strands, places = hits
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
            patterns,
            records.numbers[places],
            starts - origins,
            ends - origins,
            strands.astype(np.int8),
            counts,
            records.names.take(places),
            left,
            match,
            right,
            whole,
        )
