"""Takes one file's hits by position, and keeps those whose records and neighbours pass."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Flags, Ints, offsets_of, runs
from streamfm.format.records import Records
from streamfm.format.where import Test, passing
from streamfm.reader.reader import Reader
from streamfm.reader.searching import split_labels
from streamfm.reader.sweep import ByPosition, Stretches, by_position, places_in, text_budget
from streamfm.reader.walks import Sink
from streamfm.scratch import sorting
from streamfm.scratch.sorting import Columns
from streamfm.search.words import WIDEST_CHARACTER, stands_alone, word_bytes


class Placed(NamedTuple):
    """Some hits by position, and their records."""

    columns: Columns  #: the positions, the labels, and whatever else a sink was given
    records: Records
    places: Ints  #: of each hit's record

    def take(self, kept: Flags) -> Placed:
        """The hits that are kept."""
        if kept.all():
            return self
        which = np.flatnonzero(kept)
        return Placed(sorting.take(self.columns, which), self.records, self.places[which])

    def slices(self, size: int) -> Iterator[Placed]:
        """So many hits at a time."""
        for at in range(0, len(self.places), size):
            yield Placed(
                sorting.cut(self.columns, at, at + size), self.records, self.places[at : at + size]
            )

    def bounds(self) -> tuple[Ints, Ints]:
        """Where each hit's record starts and ends."""
        starts = self.records.starts[self.places]
        return starts, starts + self.records.lengths[self.places]


async def placed_hits(
    reader: Reader,
    find: Callable[[Sink], Awaitable[object]],
    tests: Sequence[Test] = (),
    fields: Sequence[str] = (),
) -> AsyncGenerator[Placed]:
    """The hits that `find` gives to a sink, in the records that pass the tests.

    The records carry the `fields`. No block is empty.
    """
    fields = [*fields, *(test.field for test in tests)]
    blocks = by_position(reader, lambda sorter: find(ByPosition(sorter, reader)), bool(fields))

    def place(columns: Columns, records: Records) -> Placed:
        hits = Placed(columns, records, places_in(reader, records, columns[0]))
        return hits.take(passing(tests, records)[hits.places]) if tests else hits

    async with aclosing(blocks):
        async for columns in blocks:
            if len(columns[0]):
                records = await reader.records(columns[0], fields)
                if len((hits := await reader.store.workers.run(place, columns, records)).places):
                    yield hits


async def whole_words(reader: Reader, hits: Placed, lengths: Ints) -> Placed:
    """The hits that no word touches. `lengths` are those of the patterns, for hits with none."""
    (starts, labels, *more), (first, last) = hits.columns, hits.bounds()
    ends = starts + (more[0] if more else lengths[split_labels(labels)[0]])
    first, last = (starts - WIDEST_CHARACTER).clip(first), (ends + WIDEST_CHARACTER).clip(max=last)
    kept = np.empty(len(starts), np.bool_)

    def check(text: Stretches, some: slice) -> None:
        flags = word_bytes(text.data, text.offsets, bool(reader.info.normalized))
        shift = text.places(first[some], last[some]) - first[some]
        kept[some] = stands_alone(flags, *(at[some] + shift for at in (starts, ends, first, last)))

    for a, b in runs(offsets_of(last - first), text_budget(reader) // 4):
        text = await Stretches.read(reader, first[a:b], last[a:b])
        await reader.store.workers.run(check, text, slice(a, b))
    return hits.take(kept)
