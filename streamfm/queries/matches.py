"""Maximal matches: the parts of a pattern that occur, and lie inside no longer part that does.

For both strands, and for shards, the matches are united: equal ones add their counts, and those
that lie inside another are dropped.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import NO_INTS, Column, Ints, Picked, Strings, offsets_of, runs
from streamfm.budget import MIB
from streamfm.engine.parts import Parts
from streamfm.errors import StreamFMError
from streamfm.inputs.blocks import PatternBlock
from streamfm.queries.hits import Hits, strand_signs
from streamfm.queries.locate import Locate
from streamfm.reader.backend import Backend
from streamfm.reader.extension import extension_load
from streamfm.reader.maximal import Gaps, maximal
from streamfm.reader.probing import Windows, probe, probing_load
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.reader.word_matches import word_matches
from streamfm.search.head import Spans
from streamfm.session.batches import batches
from streamfm.session.query import (
    Answer,
    Load,
    Query,
    loaded,
    number,
    patterns_in,
    require_alphabet,
    require_records,
    require_samples,
    texts,
)
from streamfm.session.results import (
    PATTERN,
    ROW_BYTES,
    Block,
    reply_refusal,
    slice_block,
)
from streamfm.session.session import Session


@dataclass(frozen=True)
class Matches(Block):
    """Maximal matches, by pattern and start. Each array has an element per row.

    With `max_hits`, a match has a row for each of its hits, and `record` and what follows are set.
    """

    pattern: Ints  #: its place in the input, from 0
    start: Ints  #: in the pattern, from 0
    end: Ints
    count: Ints  #: the match's occurrences, on the strands that were searched
    record: Ints | None = None  #: its place in the index, from 0
    record_start: Ints | None = None  #: on the forward strand
    strand: NDArray[np.int8] | None = None  #: 1 or -1 in DNA, else 0
    record_name: Strings | None = None  #: a sequence of bytes
    left: Strings | None = None  #: with `context`, as are the next two
    match: Strings | None = None
    right: Strings | None = None
    fields: dict[str, Strings] | None = None  #: with `show`
    _names: Picked | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.pattern)

    def to_dict(self) -> dict[str, Any]:
        """A column for each field that is set, as pandas and Polars take them."""
        return super().to_dict()

    def columns(self) -> dict[str, Column]:
        """The columns that the command prints."""
        columns: dict[str, Any] = {PATTERN: self.pattern} | self.present("start", "end", "count")
        if self.strand is not None:
            columns |= {"record": self.record_name} | self.present("record_start")
            columns["strand"] = strand_signs(self.strand)
        return columns | self.present("left", "match", "right", "fields")


@dataclass(frozen=True)
class MaximalMatches(Query[Ints, Matches]):
    """A file gives a row of (pattern, start, end, count) for each match."""

    name = "matches"
    passes = 12
    advice = "raise min_length or lower max_hits"
    min_length: int = number(least=1, meaning="the length of the shortest match to report")
    both_strands: bool | None = None  #: by default, both in DNA
    max_hits: int | None = number(None, least=1)
    context: int | None = number(None, least=0)
    show: str | tuple[str, ...] = texts()
    whole_words: bool = False
    words: bool = False  #: whether `min_length` counts words

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_hits is None and (self.context is not None or self.show):
            object.__setattr__(self, "max_hits", 1)
        object.__setattr__(self, "whole_words", self.whole_words or self.words)

    @property
    def _without_hits(self) -> Self:
        return replace(self, max_hits=None, context=None, show=())

    def checked(self, backend: Backend) -> Self:
        if self.whole_words:
            require_alphabet(backend, "only text has words", "bytes")
            require_records(backend, "match whole words", ())
        both = backend.alphabet.is_dna if self.both_strands is None else self.both_strands
        if locating := self.max_hits is not None:
            require_samples(backend, "give the hits of matches")
        if backend.one_pass(locating=locating):
            why = "maximal matches take several passes"
            raise backend.second_pass_error(why, locating=locating)
        return Query.checked(replace(self, both_strands=both), backend)

    def load(self, backend: Backend, patterns: Strings) -> Load:
        if self.whole_words:
            k = min(
                self.min_length * (6 if self.words else 1),
                int(patterns.lengths.max(initial=1)) or 1,
            )
            return Load(
                *extension_load(backend.costs, patterns.lengths, k, 1), 12 * patterns.lengths + 40
            )
        shape = self.min_length, 1, self.strands
        return Load(*probing_load(backend.costs, False, patterns.lengths, *shape))

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        if self.whole_words:
            return await word_matches(reader, patterns, self.min_length, self.words)

        def windows(spans: Spans) -> Windows:
            count = len(spans.starts) // self.strands
            return Windows.of_symbols(spans, count, self.min_length, 1, False)

        spans = reader.spans(patterns, self.strands)
        present = await probe(reader, spans.map(windows), self.min_length)
        gaps = spans.map(lambda part, bits: Gaps.of(part, windows(part), bits), present)
        while (gaps := await reader.keep(gaps, Gaps.steps)).steps:
            found = await reader.search(gaps.map(Gaps.probes), whole=False)
            gaps = gaps.map(Gaps.narrowed, found)
        return await reader.keep(gaps.map(lambda part: part.matches(self.strands)))

    def combine(self, one: Ints, other: Ints) -> Ints:
        return maximal(np.concatenate([one, other]))

    async def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Matches]]:
        def answer(block: PatternBlock, rows: Ints, at: int) -> Answer[Matches]:
            patterns, *columns = rows.T.copy()
            return Answer(block, first + at, Matches(first + at + patterns, *columns))

        found = batch.map(answer, await backend.run(self, patterns_in(batch)), batch.firsts)
        stream = loaded if self.max_hits is None else self._with_hits
        async with aclosing(stream(backend, found)) as answers:
            async for each in answers:
                yield each

    async def _with_hits(
        self, backend: Backend, found: Parts[Answer[Matches]]
    ) -> AsyncGenerator[Answer[Matches]]:
        """Locates the text of every match, as the patterns of a query of their own."""
        locate, firsts, done = Locate.of(vars(self)), [0], 0
        part_at = lru_cache(1)(lambda at: found.parts[at].content.load())

        def matched() -> Iterator[PatternBlock]:
            for block, first, matches in found:
                firsts.append(firsts[-1] + len(matches))
                origins = block.patterns.offsets[matches.pattern - first]
                starts, ends = origins + matches.start, origins + matches.end
                for a, b in runs(offsets_of(ends - starts), MIB):
                    yield PatternBlock(text := block.patterns.cut(starts[a:b], ends[a:b]), text)

        async with aclosing(batches(backend, matched(), locate, replace(found, parts=[]))) as inner:
            async for batch in inner:
                async with aclosing(locate.answers(backend, batch, done)) as answers:
                    async for _, _, hits in answers:
                        edges = hits.pattern.searchsorted(firsts)
                        for at in np.flatnonzero(np.diff(edges)).tolist():
                            some, answer = slice_block(hits, *edges[at : at + 2]), part_at(at)
                            rows = _located(answer.results, some.pattern - firsts[at], some)
                            yield answer._replace(results=rows)
                done += batch.size

    async def reply_sizes(
        self, session: Session, subjects: list[bytes]
    ) -> list[int | StreamFMError]:
        if self.max_hits is None:
            return await super().reply_sizes(session, subjects)
        found = await session.gathered(self._without_hits, subjects, interactive=True)
        rows = np.bincount(found.pattern, found.count.clip(max=self.max_hits), len(subjects))
        return [
            reply_refusal(self, session.backend, count, 0) or count * ROW_BYTES
            for count in map(int, rows)
        ]

    def empty(self) -> Matches:
        if self.max_hits is None:
            return Matches(NO_INTS, NO_INTS, NO_INTS, NO_INTS)
        return _located(self._without_hits.empty(), NO_INTS, Locate.of(vars(self)).empty())


def _located(matches: Matches, which: Ints, hits: Hits) -> Matches:
    rows = matches.pattern[which], matches.start[which], matches.end[which], matches.count[which]
    return Matches(
        *rows,
        hits.record,
        hits.start,
        hits.strand,
        hits.record_name,
        hits.left,
        hits.match,
        hits.right,
        hits.fields,
    )
