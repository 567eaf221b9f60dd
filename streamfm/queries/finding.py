"""What `count`, `locate`, `find` and `amplicons` have in common: finding one file's hits."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.engine.info import Info
from streamfm.engine.parts import Parts
from streamfm.errors import StreamFMError, UsageError
from streamfm.queries.differences import Differences
from streamfm.reader.backend import Backend
from streamfm.reader.exact import find_exactly
from streamfm.reader.filtering import Placed, placed_hits, whole_words
from streamfm.reader.near import PINNED_BYTES, NearSearch
from streamfm.reader.reader import Reader
from streamfm.reader.regex import find_expressions
from streamfm.reader.searching import Tally, split_labels
from streamfm.reader.walks import Sink
from streamfm.reader.word_counts import count_words
from streamfm.search.expressions import Expression
from streamfm.search.tolerance import Tolerance
from streamfm.session.query import HUGE, Load, require_alphabet, require_records, texts

T = TypeVar("T")


@dataclass(frozen=True)
class Finding(Differences[T]):
    """A query of hits, which may be restricted to some records or to whole words.

    A file's result is a count for each pattern or, unless the search is plain, a row of `Tally`.
    """

    where: str | tuple[str, ...] = texts()
    whole_words: bool = False
    regex: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regex and self.tolerance != Tolerance(self.strands):
            raise UsageError("an expression cannot have differences; give one or the other")

    @property
    def normalizes(self) -> bool:
        return not self.regex

    @property
    def is_filtered(self) -> bool:
        """Whether hits cannot be counted before the text or the records are read."""
        return bool(self.where or self.whole_words or self.regex)

    def checked(self, backend: Backend) -> Self:
        if self.whole_words or self.regex:
            why = "only text has " + ("regular expressions" if self.regex else "words")
            require_alphabet(backend, why, "bytes")
        if self.is_filtered and not (self._counts_words(backend.info) and not backend.one_pass()):
            used = (
                "--where" if self.where else "--regex" if self.regex else "-w without --normalize"
            )
            require_records(backend, f"use {used}", [test.field for test in self.tests])
        return super().checked(backend)

    def load(self, backend: Backend, patterns: Strings) -> Load:
        for expression in patterns if self.regex else ():
            _check_expression(backend, expression)
        load = super().load(backend, patterns)
        if self.is_filtered:
            return load._replace(pinned_bytes=2 * patterns.lengths + PINNED_BYTES)
        return load

    def efforts(self, backend: Backend, subjects: list[bytes]) -> list[int | StreamFMError]:
        if not self.regex:
            return super().efforts(backend, subjects)

        def effort(expression: bytes) -> int | StreamFMError:
            try:
                _check_expression(backend, expression)
            except UsageError as error:
                return error
            return backend.info.symbols // 64  # as if it had to scan the text

        return list(map(effort, subjects))

    async def find_hits(
        self, reader: Reader, patterns: Parts[Strings], sink: Sink, limit: int
    ) -> Parts[Ints]:
        """Counts each pattern's hits, and gives them to the sink.

        Of a pattern with more than `limit` hits, the sink may get only some, but at least `limit`.
        """
        if not self.is_filtered:
            return await self._unfiltered(reader, patterns, limit, sink)
        tally = Tally(patterns.size, self.best)

        def take(hits: Placed) -> None:
            positions, labels, *more = hits.columns
            numbers, _, distances = split_labels(labels)
            tally.add(numbers, distances, np.ones(len(labels), np.int64))
            if limit:
                sink.add(labels, positions, *more)

        if not limit and self._counts_words(reader.info):
            counts = await count_words(reader, reader.head.spans(Strings.join(list(patterns))))
            tally.add(np.arange(len(counts)), 0 * counts, counts)
        else:
            async with aclosing(self.kept_hits(reader, patterns)) as blocks:
                async for hits in blocks:
                    await reader.store.workers.run(take, hits)
        return tally.by_part(patterns)

    async def kept_hits(
        self, reader: Reader, patterns: Parts[Strings], fields: Sequence[str] = ()
    ) -> AsyncGenerator[Placed]:
        """All the hits that pass `where` and `whole_words`, by position. `best` is not applied."""
        find = partial(
            self._unfiltered, reader, patterns.sparing(reader.costs.working_bytes // 8), HUGE
        )
        lengths = np.concatenate([part.lengths for part in patterns]) if self.whole_words else None
        async with aclosing(placed_hits(reader, find, self.tests, fields)) as blocks:
            async for hits in blocks:
                kept = hits if lengths is None else await whole_words(reader, hits, lengths)
                if len(kept.places):
                    yield kept

    async def _unfiltered(
        self, reader: Reader, patterns: Parts[Strings], limit: int, sink: Sink
    ) -> Parts[Ints]:
        if self.regex:
            await find_expressions(reader, patterns, sink)
            return self.nothing(patterns)
        if self.is_exact:
            return await find_exactly(reader, patterns, self.strands, sink, limit)
        tally = Tally(patterns.size, self.best)
        await NearSearch(reader, patterns, self.tolerance, tally, sink).run(limit, limit < HUGE)
        return tally.by_part(patterns)

    def _counts_words(self, info: Info) -> bool:
        """Whether the index alone tells the counts of whole words."""
        only_words = self.whole_words and self.is_exact and not (self.where or self.regex)
        return only_words and bool(info.normalized)

    def nothing(self, patterns: Parts[Strings]) -> Parts[Ints]:
        return Tally(patterns.size, self.best).by_part(patterns)

    def combine(self, one: Ints, other: Ints) -> Ints:
        return one + other if one.ndim == 1 else Tally.combine(one, other)

    def counts(self, result: Ints) -> Ints:
        """The count of each pattern, from the combined result of all files."""
        return result if result.ndim == 1 else result[:, 0].copy()


def _check_expression(backend: Backend, expression: bytes) -> None:
    """Raises `UsageError` if it does not compile."""
    Expression(expression, backend.info.ignore_case, bool(backend.info.normalized))
