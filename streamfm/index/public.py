"""`Index`: the queries as users call them."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import Self, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.index.batches import Patterns
from streamfm.index.hits import Hits, join_hits
from streamfm.index.info import Info, Stats
from streamfm.index.queries import Query, Session
from streamfm.index.regions import Region

T = TypeVar("T")


class Index:
    """An open index or collection, from `open_index`.

    Patterns are any iterable or async iterable of `str` or `bytes`, and results come in their
    order. Concurrent calls are safe: they take turns, a batch at a time, within one budget.
    Cancelling a call, or leaving a stream early, abandons its batch and leaves the index usable.
    """

    def __init__(self, session: Session) -> None:
        self._session = session

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Waits for the batch in hand, then releases every handle and thread."""
        await self._session.close()

    @property
    def stats(self) -> Stats:
        """The patterns answered, and the passes, reads and bytes that it took."""
        return self._session.stats

    async def info(self) -> Info:
        """What the header says: records, symbols, alphabet, format version and sections."""
        return self._session.backend.info

    async def count(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """How often each pattern occurs, overlaps included."""
        return await _gathered(self._session.count(both_strands), patterns)

    def count_stream(
        self, patterns: Patterns, *, both_strands: bool = False
    ) -> AsyncGenerator[Ints]:
        """As `count`, but an array per batch, so that any number of patterns fit in memory."""
        return _results(self._session.count(both_strands), patterns)

    async def intervals(self, patterns: Patterns) -> Ints:
        """A row `(start, end)` per pattern: its half-open interval of B, or `(0, 0)`."""
        return await _gathered(self._session.intervals(), patterns)

    async def estimate(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(lower, upper)` per pattern: bounds on its count, which cost no reads."""
        return await _gathered(self._session.estimate(both_strands), patterns)

    async def longest_suffix(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(length, count)` per pattern, of its longest suffix that occurs, or `(0, 0)`."""
        return await _gathered(self._session.longest_suffix(both_strands), patterns)

    async def screen(
        self, patterns: Patterns, k: int, *, step: int = 1, both_strands: bool | None = None
    ) -> Ints:
        """A row `(windows, found)` per pattern, of its windows of length `k` at every `step`.

        In DNA a window is looked for on both strands, unless `both_strands` is False.
        """
        return await _gathered(self._session.screen(k, step, both_strands), patterns)

    async def locate(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Hits:
        """Where each pattern occurs: all its hits, or `max_hits` of them.

        `context` adds the match and so many symbols on each side; `whole_record` adds the record.
        Hits beyond the budget are sorted in temporary files under `scratch`.
        """
        query = self._session.locate(both_strands, max_hits, context, whole_record, scratch)
        return join_hits([query.nothing, *[hits async for hits in _results(query, patterns)]])

    def locate_stream(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        scratch: str | os.PathLike[str] | None = None,
    ) -> AsyncGenerator[Hits]:
        """As `locate`, but in blocks, so that any number of hits fit in memory."""
        query = self._session.locate(both_strands, max_hits, context, whole_record, scratch)
        return _results(query, patterns)

    async def extract(self, regions: Iterable[Region]) -> list[bytes]:
        """The text of each region, as it was normalised.

        A region is `"NAME"`, `"NAME:START-END"` (1-based and inclusive), or a tuple
        `(name, start, end)` (0-based and half-open, as hits are).
        """
        if isinstance(regions, str | bytes):
            raise TypeError("expected a list of regions, but got one region; put it in a list")
        listed = list(regions)
        texts: list[list[bytes]] = [[] for _ in listed]
        async with aclosing(self._session.extract(listed)) as blocks:
            async for parts in blocks:
                for region, text in zip(parts.regions.tolist(), parts.text.tolist(), strict=True):
                    texts[region].append(text)
        return [b"".join(parts) for parts in texts]


def session_of(index: Index) -> Session:
    """The session behind an index, for the layers above."""
    return index._session


async def _results(query: Query[T], patterns: Patterns) -> AsyncGenerator[T]:
    async with aclosing(query.stream(patterns)) as answers:
        async for answer in answers:
            yield answer.results


async def _gathered(query: Query[Ints], patterns: Patterns) -> Ints:
    return np.concatenate([query.nothing, *[part async for part in _results(query, patterns)]])
