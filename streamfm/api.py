"""The library: `open_index`, and the `Index` that it gives."""

from __future__ import annotations

import logging
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from streamfm.arrays import Ints, Strings
from streamfm.budget import Budget, parse_size, thread_count
from streamfm.engine.info import Info, Stats
from streamfm.engine.producer import Producer
from streamfm.engine.resources import Resources
from streamfm.errors import UsageError
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.pairs import paired
from streamfm.inspection import open_either
from streamfm.queries.amplicons import Amplicons
from streamfm.queries.count import Estimate, Intervals
from streamfm.queries.count_groups import CountGroups
from streamfm.queries.extract import Extract, Region
from streamfm.queries.find import Find
from streamfm.queries.hits import Hits
from streamfm.queries.locate import Locate
from streamfm.queries.longest_suffix import LongestSuffix
from streamfm.queries.matches import Matches, MaximalMatches
from streamfm.queries.screen_groups import ScreenGroups
from streamfm.reader.backend import Backend, IndexFile
from streamfm.reader.reader import Reader
from streamfm.scratch.space import Scratch
from streamfm.session.patterns import Pattern, Patterns, as_bytes, as_pairs, blocks_of
from streamfm.session.query import QUERIES, Query
from streamfm.session.session import Session
from streamfm.storage import Location, absolute
from streamfm.threads import Report, Workers

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_log = logging.getLogger("streamfm")


class Index:
    """An open index or collection, from `open_index`.

    Patterns are an Arrow array, or any iterable or async iterable of `str` or `bytes`, and results
    come in their order. Concurrent calls share one budget and, if they fit it, their passes.
    Cancelling a call, or leaving a stream early, abandons its batch and leaves the index usable.
    """

    def __init__(self, session: Session) -> None:
        self._session = session

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Waits for the passes in hand, then releases everything. Unfinished queries raise."""
        await self._session.close()

    @property
    def stats(self) -> Stats:
        """The patterns answered, and the passes, reads and bytes that it took."""
        return self._session.stats

    async def info(self) -> Info:
        """What the header says: records, symbols, alphabet, format version and sections."""
        return self._session.backend.info

    async def count(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        by: str | None = None,
    ) -> Any:
        """How often each pattern occurs, overlaps included: an array, or with `by` `Groups`.

        `mismatches` allows substitutions, and `edits` insertions and deletions too: a number, or
        a share such as `"5%"`, but none in the first `exact_start` or last `exact_end` symbols.
        `best` counts only the nearest hits, and `where` only those in records that pass its tests.
        """
        return await self._gathered(CountGroups.of(locals()), patterns)

    def count_stream(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        by: str | None = None,
    ) -> AsyncGenerator[Any]:
        """As `count`, but in blocks, so that any number of patterns fit in memory."""
        return self._stream(CountGroups.of(locals()), patterns)

    async def intervals(self, patterns: Patterns) -> Ints:
        """A row `(start, end)` per pattern: its half-open interval of B, or `(0, 0)`."""
        return await self._gathered(Intervals(), patterns)

    async def estimate(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(lower, upper)` per pattern: bounds on its count, which cost no reads."""
        return await self._gathered(Estimate.of(locals()), patterns)

    async def longest_suffix(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(length, count)` per pattern, of its longest suffix that occurs, or `(0, 0)`."""
        return await self._gathered(LongestSuffix.of(locals()), patterns)

    async def screen(
        self,
        patterns: Patterns,
        k: int,
        *,
        step: int = 1,
        both_strands: bool | None = None,
        words: bool = False,
        include_short: bool = False,
        mate: Patterns | None = None,
        interleaved: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        by: str | None = None,
        min_fraction: float = 0.0,
        best: bool = False,
    ) -> Any:
        """A row `(windows, found)` per pattern, of its windows of length `k` at every `step`.

        In DNA a window is looked for on both strands, unless `both_strands` is False. With `words`,
        `k` and `step` count words. With `include_short`, a shorter pattern is one window. Pairs
        have a row each, with their sums: `mate` holds the second reads, or they are `interleaved`.
        With `by` it gives `Groups`, a row for each group in which at least `min_fraction` of the
        windows are found. `best` keeps only a pattern's groups with the most.
        """
        query = ScreenGroups.of(locals())
        if mate is None and not interleaved:
            return await self._gathered(query, patterns)
        if mate is not None and interleaved:
            raise UsageError("pairs are either interleaved or have their mates apart; choose one")
        streams = [
            blocks_of(self._session.told_of_index(p)) for p in (patterns, mate) if p is not None
        ]
        reads = streams[0] if interleaved else paired(streams, ["patterns", "mate"], _log.warning)
        async with aclosing(as_pairs(reads)) as pairs:
            rows: Any = await self._gathered(query, pairs)
        return rows[::2] + rows[1::2] if by is None else replace(rows, pattern=rows.pattern // 2)

    async def locate(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        scratch: str | os.PathLike[str] | None = None,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        per_record: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        show: str | Sequence[str] = (),
    ) -> Hits:
        """Where each pattern occurs: all its hits, or `max_hits` of them.

        `context` adds the match and so many symbols on each side; `whole_record` adds the record.
        The options for differences are as for `count`. `per_record` keeps a record's first hit.
        `show` adds fields. Hits beyond the budget are sorted in temporary files under `scratch`.
        """
        return await self._gathered(Locate.of(locals()), patterns)

    def locate_stream(
        self,
        patterns: Patterns,
        *,
        both_strands: bool = False,
        max_hits: int | None = None,
        context: int | None = None,
        whole_record: bool = False,
        scratch: str | os.PathLike[str] | None = None,
        mismatches: int | str | None = None,
        degenerate: bool = False,
        per_record: bool = False,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        equate: str | None = None,
        best: bool = False,
        where: str | Sequence[str] = (),
        whole_words: bool = False,
        regex: bool = False,
        show: str | Sequence[str] = (),
    ) -> AsyncGenerator[Hits]:
        """As `locate`, but in blocks, so that any number of hits fit in memory."""
        return self._stream(Locate.of(locals()), patterns)

    async def matches(
        self,
        patterns: Patterns,
        min_length: int,
        *,
        both_strands: bool | None = None,
        max_hits: int | None = None,
        context: int | None = None,
        show: str | Sequence[str] = (),
        whole_words: bool = False,
        words: bool = False,
    ) -> Matches:
        """The parts of each pattern that occur, and lie in no longer part that does.

        Those shorter than `min_length` are left out. In DNA both strands are searched, unless
        `both_strands` is False. With `max_hits`, a match has a row for each of up to so many hits.
        With `whole_words` the parts are whole words, and with `words` `min_length` counts them too.
        """
        return await self._gathered(MaximalMatches.of(locals()), patterns)

    def matches_stream(
        self,
        patterns: Patterns,
        min_length: int,
        *,
        both_strands: bool | None = None,
        max_hits: int | None = None,
        context: int | None = None,
        show: str | Sequence[str] = (),
        whole_words: bool = False,
        words: bool = False,
    ) -> AsyncGenerator[Matches]:
        """As `matches`, but in blocks, so that any number of them fit in memory."""
        return self._stream(MaximalMatches.of(locals()), patterns)

    async def find(
        self,
        patterns: Patterns,
        *,
        all: bool = False,
        without: Pattern | Sequence[Pattern] = (),
        count: bool = False,
        by: str | None = None,
        where: str | Sequence[str] = (),
        show: str | Sequence[str] = (),
        max_records: int | None = None,
        whole_record: bool = False,
        whole_words: bool = False,
        regex: bool = False,
        both_strands: bool = False,
        mismatches: int | str | None = None,
        edits: int | str | None = None,
        exact_start: int = 0,
        exact_end: int = 0,
        degenerate: bool = False,
        equate: str | None = None,
    ) -> Any:
        """The records that hold any of the patterns, or `all` of them, and none of `without`.

        It gives `FoundRecords`. With `count` it gives their number, or with `by` too `Groups`.
        """
        return await self._gathered(Find.of(locals()), patterns)

    async def amplicons(
        self,
        pairs: Iterable[Sequence[Pattern]],
        *,
        max_length: int = 5000,
        mismatches: int | str | None = None,
        exact_end: int = 0,
        sequence: bool = False,
        where: str | Sequence[str] = (),
        show: str | Sequence[str] = (),
    ) -> Hits:
        """The products of primers, given as `(forward, reverse)` or `(name, forward, reverse)`.

        `mismatches` and `exact_end` apply to each primer, and so do its ambiguity codes. With
        `sequence`, `match` has each product from its forward primer on.
        """
        query, rows = Amplicons.of(locals()), [tuple(pair) for pair in pairs]
        if any(len(row) not in (2, 3) for row in rows):
            raise TypeError("expected a list of (forward, reverse), or of (name, forward, reverse)")
        primers = Strings.of(b"\t".join(map(as_bytes, row[-2:])) for row in rows)
        names = Strings.of(b"/".join(map(as_bytes, row[:-2] or row)) for row in rows)
        return await self._gathered(query, [PatternBlock(primers, names)])

    async def extract(self, regions: Iterable[Region]) -> list[bytes]:
        """The text of each region, as the index has it.

        A region is a string as in samtools, such as `"NAME"` or `"NAME:START-END"` (1-based and
        inclusive), or a tuple `(name, start, end)` (0-based and half-open, as hits are).
        """
        if isinstance(regions, str | bytes):
            raise TypeError("expected a list of regions, but got one region; put it in a list")
        return await Extract().outcomes(self._session, list(regions))

    async def ask(self, op: str, patterns: Patterns, **options: Any) -> Any:
        """Runs the query that `op` names, as in the consumer's messages."""
        if not (kind := QUERIES.get(op)) or not issubclass(kind, Query):
            raise UsageError(f"there is no query of patterns named {op!r}")
        return await self._gathered(cast(Any, kind.create(**options)), patterns)

    def _gathered(self, query: Query[Any, T], patterns: Patterns) -> Awaitable[T]:
        return self._session.gathered(query, patterns)

    def _stream(self, query: Query[Any, T], patterns: Patterns) -> AsyncGenerator[T]:
        return self._session.results(query.checked(self._session.backend), patterns)


class Opening:
    """An index about to be opened: use it with `async with`, or await it and close it yourself."""

    def __init__(self, open_session: Callable[[], Awaitable[Session]]) -> None:
        self._open_session = open_session

    def __await__(self) -> Generator[Any, None, Index]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Index:
        self._index = Index(await self._open_session())
        return self._index

    async def __aexit__(self, *_: object) -> None:
        await self._index.close()


def open_index(
    location: Location,
    *,
    memory: int | str | Budget | None = None,
    resident: int | str | None = None,
    threads: int | None = None,
    scheduler: str | Client | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scratch_size: int | str | None = None,
    progress: Report | None = None,
) -> Opening:
    """Opens a path, the URL of a web server or a bucket, `"-"`, or an async stream of bytes.

    A collection opens by its folder or its manifest. With `scheduler`, an address or a
    `distributed.Client`, its shards run on that Dask cluster.

    `memory` bounds the library's buffers, and is by default half of what is available. Up to
    `resident` of it may keep sections of the index between passes. Sizes are bytes, or like `"1G"`.
    A batch that is too large for memory, and a local copy of a remote or piped index, may take
    `scratch_size` in the folder `scratch`: by default half of its free space, up to 32 GiB.
    `progress(phase, done, total)` is called during queries, on any thread; `total` may be None.
    Cancelling the opening leaves nothing open.
    """
    kept, spilled = (
        None if size is None else parse_size(size) for size in (resident, scratch_size)
    )
    return Opening(
        partial(
            open_session,
            location,
            Budget.of(memory),
            kept,
            spilled,
            thread_count(threads),
            scratch,
            scheduler,
            **({"report": progress} if progress else {}),
        )
    )


async def open_session(
    location: Location,
    budget: Budget,
    resident: int | None,
    scratch_size: int | None,
    threads: int,
    scratch: str | os.PathLike[str] | None,
    scheduler: str | Client | None,
    **more: Any,
) -> Session:
    """What `open_index` opens. `more` are further fields of `Resources`."""
    again = location  # where to open it again, even after the process has changed its folder
    if isinstance(location, str | os.PathLike) and location != "-":
        again = absolute(os.fspath(location))
    resources = Resources(
        budget, resident, Workers(threads), Scratch(scratch, scratch_size), **more
    )
    try:
        backend = await _open_backend(location, resources, scheduler)
    except BaseException:
        resources.close()
        raise
    return Session(backend, partial(_open_backend, again, resources, scheduler))


async def _open_backend(
    location: Location, resources: Resources, scheduler: str | Client | None
) -> Backend:
    found = await open_either(location, resources.budget)
    try:
        if not isinstance(found, Producer):
            from streamfm.shards.collection import open_collection

            return await open_collection(found, resources, scheduler)
        if scheduler is not None:
            raise UsageError(
                f"{found.source.name}: a cluster runs the shards of a collection, and this is one "
                "index; leave --scheduler out, or build with --shard-size"
            )
        return IndexFile(await Reader.open(found, resources))
    except BaseException:
        await found.source.close()
        raise
