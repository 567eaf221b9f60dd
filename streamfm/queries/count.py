"""How often each pattern occurs: exactly, as rows of B, or as bounds that cost no reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

from streamfm.arrays import Ints, Strings
from streamfm.pipeline.backend import Backend, Sink
from streamfm.pipeline.index_file import IndexFile
from streamfm.queries.query import RowQuery, add_strands, spans_of
from streamfm.search.head import Spans


@dataclass(frozen=True)
class Count(RowQuery[Ints]):
    """A count per pattern, overlaps included."""

    name = "count"
    columns = ("count",)
    both_strands: bool = False

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Ints:
        spans = await file.workers.run(spans_of, patterns, self.strands)
        starts, ends = (await file.search(spans, held_bytes)).found(spans).T
        return add_strands(ends - starts, self.strands)


@dataclass(frozen=True)
class Intervals(RowQuery[Ints]):
    """The half-open interval of rows of each pattern, or `(0, 0)`."""

    name = "intervals"
    columns = "start", "end"

    def checked(self, backend: Backend) -> Self:
        backend.require_one_file("intervals")
        return self

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Ints:
        spans = Spans.of(patterns)
        return (await file.search(spans, held_bytes)).found(spans)


@dataclass(frozen=True)
class Estimate(RowQuery[Ints]):
    """A lower and an upper bound per pattern, which cost no reads."""

    name = "estimate"
    columns = "lower", "upper"
    reads = False
    both_strands: bool = False

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Ints:
        spans = await file.workers.run(spans_of, patterns, self.strands)
        progress = await file.searcher.begin(spans, whole=True)
        possible = (progress.cursors - progress.steps == spans.starts) & (spans.lengths > 0)
        bounds = await file.searcher.estimate(progress)
        bounds[~possible] = 0
        return add_strands(bounds, self.strands)
