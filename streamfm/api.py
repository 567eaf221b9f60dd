"""The library: `open_index`, the `Index` that it gives, and `build_index`."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.budget import Budget, parse_size, thread_count
from streamfm.errors import UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.inspection import open_either
from streamfm.pipeline.backend import Backend
from streamfm.pipeline.index_file import IndexFile
from streamfm.pipeline.info import Info, Stats
from streamfm.pipeline.producer import Producer
from streamfm.queries.count import Count, Estimate, Intervals
from streamfm.queries.extract import Region, extract_texts
from streamfm.queries.hits import Hits, join_hits
from streamfm.queries.locate import Locate
from streamfm.queries.longest_suffix import LongestSuffix
from streamfm.queries.query import Query, RowQuery
from streamfm.queries.screen import Screen
from streamfm.queries.session import Patterns, Session
from streamfm.storage import Location, absolute
from streamfm.threads import Workers

if TYPE_CHECKING:
    from distributed import Client

    from streamfm.build.settings import BuildSummary, Reporter

T = TypeVar("T")


class Index:
    """An open index or collection, from `open_index`.

    Patterns are any iterable or async iterable of `str` or `bytes`, and results come in their
    order. Concurrent calls are safe: they alternate, a batch at a time, within one budget.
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
        return await self._rows(Count(both_strands), patterns)

    def count_stream(
        self, patterns: Patterns, *, both_strands: bool = False
    ) -> AsyncGenerator[Ints]:
        """As `count`, but an array per batch, so that any number of patterns fit in memory."""
        return self._stream(Count(both_strands), patterns)

    async def intervals(self, patterns: Patterns) -> Ints:
        """A row `(start, end)` per pattern: its half-open interval of B, or `(0, 0)`."""
        return await self._rows(Intervals(), patterns)

    async def estimate(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(lower, upper)` per pattern: bounds on its count, which cost no reads."""
        return await self._rows(Estimate(both_strands), patterns)

    async def longest_suffix(self, patterns: Patterns, *, both_strands: bool = False) -> Ints:
        """A row `(length, count)` per pattern, of its longest suffix that occurs, or `(0, 0)`."""
        return await self._rows(LongestSuffix(both_strands), patterns)

    async def screen(
        self, patterns: Patterns, k: int, *, step: int = 1, both_strands: bool | None = None
    ) -> Ints:
        """A row `(windows, found)` per pattern, of its windows of length `k` at every `step`.

        In DNA a window is looked for on both strands, unless `both_strands` is False.
        """
        return await self._rows(Screen(k, step, both_strands), patterns)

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
        query = Locate(both_strands, max_hits, context, whole_record, scratch)
        return join_hits(await self._session.gathered(query, patterns))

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
        query = Locate(both_strands, max_hits, context, whole_record, scratch)
        return self._stream(query, patterns)

    async def extract(self, regions: Iterable[Region]) -> list[bytes]:
        """The text of each region, as it was normalised.

        A region is `"NAME"`, `"NAME:START-END"` (1-based and inclusive), or a tuple
        `(name, start, end)` (0-based and half-open, as hits are).
        """
        if isinstance(regions, str | bytes):
            raise TypeError("expected a list of regions, but got one region; put it in a list")
        return await extract_texts(self._session.backend, list(regions))

    async def _rows(self, query: RowQuery[Any], patterns: Patterns) -> Ints:
        return np.concatenate(await self._session.gathered(query, patterns))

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
) -> Opening:
    """Opens a path, an `http(s)://` or `s3://` URL, `"-"`, or an async stream of bytes.

    A collection opens by its folder or its manifest. With `scheduler`, an address or a
    `distributed.Client`, its shards run on that Dask cluster.

    `memory` bounds the library's buffers, and is by default half of what is available. Up to
    `resident` of it may keep sections of the index between passes. Sizes are bytes, or like `"1G"`.
    Cancelling the opening leaves nothing open.
    """
    kept = None if resident is None else parse_size(resident)
    options = Budget.of(memory), kept, thread_count(threads), scheduler
    return Opening(partial(open_session, location, *options))


async def open_session(location: Location, *options: Any) -> Session:
    """What `open_index` opens, with the arguments of `_open_backend`."""
    again = location
    if isinstance(location, str | os.PathLike) and location != "-":  # the process may change folder
        again = absolute(os.fspath(location))
    return Session(await _open_backend(location, *options), partial(_open_backend, again, *options))


async def _open_backend(
    location: Location,
    budget: Budget,
    resident: int | None,
    threads: int,
    scheduler: str | Client | None,
) -> Backend:
    found, workers = await open_either(location), Workers(threads)
    try:
        if not isinstance(found, Producer):
            from streamfm.shards.collection import open_collection

            return await open_collection(found, budget, resident, workers, scheduler)
        if scheduler is not None:
            raise UsageError(
                f"{found.source.name}: a cluster runs the shards of a collection, and this is one "
                "index; leave --scheduler out, or build with --shard-size"
            )
        return await IndexFile.open(found, budget, resident, workers)
    except BaseException:
        await found.source.close()
        workers.close()
        raise


async def build_index(
    inputs: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    format: str = "auto",
    field: str | None = None,
    encoding: str | None = None,
    alphabet: str = "auto",
    ignore_case: bool = False,
    count_only: bool = False,
    force: bool = False,
    append: bool = False,
    shard_size: int | str | None = None,
    memory: int | str | Budget | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | Client | None = None,
    progress: Reporter | None = None,
) -> BuildSummary:
    """Indexes files, folders or `"-"`. The output appears whole, or not at all.

    An existing output is refused, unless `force` replaces it or `append` adds to it. An append
    inherits `ignore_case`, `count_only` and `shard_size`. With `shard_size`, in symbols, the output
    is a collection: a folder or an `s3://` URL, whose shards a Dask `scheduler` may build.
    `progress` is called from any thread with a phase, the work done, and the total if known.

    Cancelling stops the build and waits for it. The old output stays, and a rerun resumes.
    """
    if isinstance(inputs, str | bytes | os.PathLike):
        raise TypeError("inputs must be a list of paths, not one path")
    if force and append:
        raise UsageError("--force replaces the output and --append adds to it; choose one")
    if (size := None if shard_size is None else parse_size(shard_size)) == 0:
        raise UsageError("--shard-size must be at least 1")
    from streamfm.build.driver import run_build
    from streamfm.build.layout import Layout
    from streamfm.build.settings import Build, ReaderOptions

    build = Build(
        os.fspath(output),
        Alphabet.of("bytes", ignore_case),
        Budget.of(memory),
        thread_count(threads),
        None if scratch is None else Path(scratch),
        Layout(sample_spacing=0) if count_only else Layout(),
        progress or (lambda phase, done, total: None),
        append,
        force,
        [os.fspath(path) for path in inputs],
        ReaderOptions(format=format, field=field, encoding=encoding, alphabet=alphabet),
    )
    return await run_build(build, size, scheduler)
