"""How often each pattern occurs in each group of records, and in how many of its records."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from streamfm.arrays import NO_INTS, Ints, Picked, Strings
from streamfm.engine.parts import Parts
from streamfm.format.ordering import run_starts
from streamfm.inputs.blocks import PatternBlock
from streamfm.queries.count import Count
from streamfm.queries.finding import Finding
from streamfm.queries.groups import Groups, GroupSums, add_counts, for_every_pattern
from streamfm.reader.backend import Backend
from streamfm.reader.filtering import Placed
from streamfm.reader.reader import Reader
from streamfm.reader.searching import make_labels, split_labels
from streamfm.reader.walks import Sink
from streamfm.scratch import sorting
from streamfm.session.query import Answer, Question, in_parts, patterns_in, require_records


@dataclass(frozen=True)
class CountGroups(Finding[Groups]):
    """`Count` with `by`. Each file adds up its hits as they come, and gives the sink only sums."""

    name = "count"
    locating = True
    passes = 32
    advice = "use where, or a field with fewer values"
    by: str | None = None

    @classmethod
    def create(cls, **options: Any) -> Question:
        return Count.of(options) if options.get("by") is None else cls(**options)

    def checked(self, backend: Backend) -> Self:
        require_records(backend, "use --by", [str(self.by)])
        return super().checked(backend)

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        record, seen = -1, NO_INTS  # the latest record, and the labels of its hits

        def add_up(hits: Placed) -> None:
            nonlocal record, seen
            numbers, _, distances = split_labels(hits.columns[1])
            labels, values = (
                make_labels(numbers, 0 * numbers, distances * self.best),
                hits.records.values(str(self.by)),
            )
            runs = run_starts(values).searchsorted(hits.places, "right") - 1
            rows = runs, labels, hits.places
            runs, labels, places = sorting.take(rows, sorting.order_of(rows))
            new_sum = (np.diff(runs, prepend=-1) != 0) | (np.diff(labels, prepend=-1) != 0)
            records = hits.records.numbers[places]
            new_record = new_sum | (np.diff(places, prepend=-1) != 0)
            new_record &= ~((records == record) & np.isin(labels, seen))
            earlier, record = seen if records.max() == record else NO_INTS, int(records.max())
            seen, starts = np.union1d(earlier, labels[records == record]), np.flatnonzero(new_sum)
            numbers, _, distances = split_labels(labels[starts])
            sums = (
                np.diff(starts, append=len(labels)),
                np.add.reduceat(new_record, starts, dtype=np.int64),
            )
            sink.add(numbers, NO_INTS, Picked(values, places[starts]), distances, *sums)

        async with aclosing(self.kept_hits(reader, patterns, [str(self.by)])) as blocks:
            async for hits in blocks:
                await reader.store.workers.run(add_up, hits)
        return self.nothing(patterns)

    def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Groups]]:
        run = partial(backend.run, self, patterns_in(batch).sparing(backend.working_bytes // 8))
        ranked = GroupSums(backend, add_counts).ranked(run, lambda _, __, *sums: sums)

        async def blocks() -> AsyncGenerator[Groups]:
            async with aclosing(for_every_pattern(ranked, np.arange(batch.size))) as rows:
                async for patterns, counts, groups, records in rows:
                    yield Groups(patterns, groups, counts, records)

        return in_parts(batch, first, blocks())

    def empty(self) -> Groups:
        return Groups(NO_INTS, Strings.of([]), NO_INTS, NO_INTS)

    def reply(self, outcome: Groups) -> dict[str, Any]:
        return {"groups": outcome.objects()}
