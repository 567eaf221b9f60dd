"""Hits as the user gets them: with their records, their fields and their text."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import NO_INTS, Column, Ints, Picked, Strings, offsets_of, runs
from streamfm.format.records import Records
from streamfm.reader.backend import Backend
from streamfm.session.excerpts import RANGE_SYMBOLS, Excerpt, read_ranges
from streamfm.session.ordering import HitOrder, RawHits
from streamfm.session.results import PATTERN, SCORE, Block, text_limit

_STRANDS = Strings.of([b"-", b".", b"+"])
_BLOCK_BYTES = 1 << 21


@dataclass(frozen=True)
class Hits(Block):
    """Occurrences, by pattern, record, start and strand. Each array has an element per hit.

    `counts` is the exception. It has one per pattern: its true count, even where `max_hits` cut
    its hits short. In a stream, a count comes with the pattern's first hits, or before them.
    """

    pattern: Ints  #: its place in the input, from 0
    record: Ints  #: its place in the index, from 0
    start: Ints
    end: Ints
    strand: NDArray[np.int8]  #: 1 or -1 in DNA, else 0
    counts: Ints
    record_name: Strings  #: a sequence of bytes, as are the fields below
    left: Strings | None = None  #: with `context`; always as on the forward strand
    match: Strings | None = None
    right: Strings | None = None
    whole_record: Strings | None = None
    mismatches: Ints | None = None  #: with that option
    edits: Ints | None = None  #: with that option
    cigar: Strings | None = None  #: with `edits`; along the forward strand, as in SAM
    fields: dict[str, Strings] | None = None  #: with `show`
    _names: Picked | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.pattern)

    def to_dict(self) -> dict[str, Any]:
        """A column for each field that has an element per hit, as pandas and Polars take them."""
        return {name: column for name, column in super().to_dict().items() if name != "counts"}

    def columns(self) -> dict[str, Column]:
        """The columns that the command prints."""
        return {
            "record": self.record_name,
            "start": self.start,
            "end": self.end,
            PATTERN: self.pattern,
            **(self.present("mismatches", "edits") or {SCORE: np.zeros_like(self.start)}),
            "strand": strand_signs(self.strand),
            **self.present("cigar", "left", "match", "right", "whole_record", "fields"),
        }


def strand_signs(strands: NDArray[np.int8]) -> Picked:
    """The column of strands, as BED writes them."""
    return Picked(_STRANDS, strands.astype(np.int64) + 1)


class Description(NamedTuple):
    """Which columns each hit gets."""

    context: int | None = None
    whole_record: bool = False
    show: Sequence[str] = ()
    distance: str | None = None  #: the field that gets the distances, if any does

    async def of(
        self, backend: Backend, order: HitOrder, chosen: AsyncGenerator[RawHits]
    ) -> AsyncGenerator[Hits]:
        """The hits in small blocks. It reads the text of as many at once as fits the memory."""
        excerpt = Excerpt(self.context, self.whole_record, backend.alphabet.kind == "bytes")
        async with aclosing(chosen):
            async for hits in chosen:
                records, places = await order.records_of(hits)
                starts, ends = excerpt.ranges(hits.start, hits.end, records, places)
                sizes = (ends - starts + RANGE_SYMBOLS).sum(axis=1)
                labels = sum((f.lengths for f in records.fields.values()), records.names.lengths)
                for first, last in runs(offsets_of(sizes), text_limit(backend)):
                    text = await read_ranges(backend, starts[first:last], ends[first:last])
                    in_all = sizes[first:last] + labels[places[first:last]] + 64
                    for a, b in runs(offsets_of(in_all), _BLOCK_BYTES):
                        some = hits.cut(first + a, first + b), places[first + a : first + b]
                        texts = text.slice(a * starts.shape[1], b * starts.shape[1])
                        arguments = *some, records, excerpt, texts, backend.alphabet.is_dna
                        yield await backend.workers.run(self._block, *arguments)

    def empty(self) -> Hits:
        """No hits, with the same columns."""
        excerpt, none = Excerpt(self.context, self.whole_record, False), Strings.of([])
        return self._block(RawHits.none(), NO_INTS, Records.join([]), excerpt, none, False)

    def _block(
        self,
        hits: RawHits,
        places: Ints,
        records: Records,
        excerpt: Excerpt,
        text: Strings,
        stranded: bool,
    ) -> Hits:
        origins = records.starts[places]
        starts, ends = hits.start - origins, hits.end - origins
        more = excerpt.columns(text, starts, ends)
        if self.distance:
            more[self.distance] = hits.distance
        return Hits(
            hits.pattern,
            records.numbers[places],
            starts,
            ends,
            ((1 - 2 * hits.reverse) * stranded).astype(np.int8),
            NO_INTS,
            records.names.take(places),
            cigar=hits.cigar if self.distance == "edits" else None,
            fields={name: records.values(name).take(places) for name in self.show} or None,
            **more,
        )
