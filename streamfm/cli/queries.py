"""Opens a command's index and patterns, and prints the rows of any query, or of `explain`.

Cancelling a coroutine here abandons the batch in hand and closes the index. Rows are written
whole, and nothing of a batch is kept while the next is searched.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Generator, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import asdict
from threading import Event
from typing import Any

import numpy as np

from streamfm.api import open_session
from streamfm.arrays import Column, Picked, Strings
from streamfm.budget import restrain_allocator, thread_count
from streamfm.cli.console import ReaderGone, plural, rounded
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.reading import PatternReader
from streamfm.cli.rows import table
from streamfm.cli.runner import Invocation, announcing_compilation, drain, importing
from streamfm.errors import MemoryBudgetError, UsageError
from streamfm.inputs import InputOptions, PatternBlock, patterns_from_arguments
from streamfm.inputs.allowance import without
from streamfm.inputs.detect.primers import tidy
from streamfm.inputs.primer_pairs import read_pairs
from streamfm.queries import explain as steps
from streamfm.queries.amplicons import Amplicons
from streamfm.queries.explain import Explanation
from streamfm.queries.hits import Hits
from streamfm.reader.backend import IndexFile
from streamfm.search.words import word_bytes, word_edges
from streamfm.session.query import QUERIES, Answer, Query, RowQuery
from streamfm.session.results import PATTERN, SCORE
from streamfm.session.session import Session
from streamfm.threads import iterate_in_thread


async def answer(
    invocation: Invocation,
    target: Target,
    source: PatternInput,
    as_json: bool,
    op: str,
    **options: Any,
) -> None:
    """Prints the rows of the query that `op` names. An option that is None has its default."""
    query: Any = QUERIES[op].of({key: value for key, value in options.items() if value is not None})
    max_hits, cut_short = options.get("max_hits"), 0
    reader = await PatternReader.of(invocation, source, target)
    # Reads may well have an N, which `matches` passes over and an alignment counts as a difference.
    aligns = options.get("edits") and not (options["exact_start"] or options["exact_end"])
    allow_codes = bool(options.get("degenerate") or aligns) or op == "matches"
    async with opened(
        invocation, target, source.path, readers=[reader], single_query=True
    ) as session:
        query = query.checked(session.backend)
        show_work(invocation, session)
        blocks = reader.blocks(session.backend, allow_codes=allow_codes)
        if least := options.get("min_length"):
            blocks = _warning_of_short(blocks, least, options["words"], invocation.console.warn)
        async with (
            aclosing(blocks) as patterns,
            aclosing(session.answers(query, patterns)) as answers,
        ):
            answered = False
            async for answer in answers:
                answered = True
                if (
                    max_hits is not None
                    and isinstance(answer.results, Hits)
                    and not options["per_record"]
                ):
                    cut_short += int(np.count_nonzero(answer.results.counts > max_hits))
                await drain(_rows(query, answer, as_json), invocation.console.write)
                del answer
        if not answered:  # a count of records is printed even for no patterns
            await drain(table(query.table(query.empty()), as_json), invocation.console.write)
        if cut_short:
            invocation.console.notice(
                f"--max-hits {max_hits} left out hits of {plural(cut_short, 'pattern')}; "
                "`streamfm count` gives the full numbers"
            )


async def amplicons(
    invocation: Invocation,
    target: Target,
    pairs: str | None,
    primers: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Prints the products of a table's pairs, or of the two `primers`."""
    query = Amplicons.of({key: value for key, value in options.items() if value is not None})

    def read(stop: Event) -> Generator[PatternBlock]:
        if pairs is not None:
            reading = InputOptions(encoding=options["encoding"], scratch=target.scratch)
            yield from read_pairs(pairs, reading, invocation.console.warn, stop)
        else:
            both = [tidy(os.fsencode(primer), "dna") for primer in primers]
            yield PatternBlock(Strings.of([b"\t".join(both)]), Strings.of([b"/".join(both)]))

    async with opened(invocation, target, pairs, single_query=True) as session:
        show_work(invocation, session)
        async with (
            aclosing(iterate_in_thread(read)) as patterns,
            aclosing(session.answers(query, patterns)) as answers,
        ):
            async for answer in answers:
                await drain(_rows(query, answer, as_json), invocation.console.write)


async def _warning_of_short(
    blocks: AsyncGenerator[PatternBlock], least: int, in_words: bool, warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """Passes the patterns on, and at their end says how many are too short to have a row."""
    short = total = 0
    async with aclosing(blocks):
        async for block in blocks:
            data, offsets = block.patterns.data, block.patterns.offsets
            if in_words:
                offsets = word_edges(word_bytes(data, offsets, False), offsets)[0].searchsorted(
                    offsets
                )
            short, total = short + int((np.diff(offsets) < least).sum()), total + len(block)
            yield block
    if short:
        warn(f"patterns shorter than --min-length {least}, with no match: {short:,} of {total:,}")


def _rows(query: Query[Any, Any], answer: Answer[Any], as_json: bool) -> Iterator[memoryview]:
    columns, names = query.table(answer.results), answer.batch.names
    if as_json:
        columns.pop(SCORE, None)
    if isinstance(numbers := columns.get(PATTERN), np.ndarray):
        return table(columns | {PATTERN: Picked(names, numbers - answer.first)}, as_json)
    return table(({PATTERN: names} if isinstance(query, RowQuery) else {}) | columns, as_json)


_BOUNDS = ["start_low", "start_high", "end_low", "end_high"]


async def explain(invocation: Invocation, target: Target, pattern: bytes, as_json: bool) -> None:
    """Prints the bounds. Cancelling abandons the pass, and closes the index."""
    async with opened(invocation, target) as session:
        if not isinstance(backend := session.backend, IndexFile):
            raise UsageError(
                f"{backend.name}: a collection has a search per shard; name one shard's file"
            )
        warn = invocation.console.warn
        options = InputOptions(alphabet=backend.info.alphabet)
        given = patterns_from_arguments([pattern], options, warn=warn)
        [block] = [block async for block in session.blocks([given])]
        explanation = await steps.explain(backend, block.patterns[0])
        columns = _columns(explanation, block.patterns)
        if not as_json:
            invocation.console.notice(f"the columns are {', '.join(columns)}")
        await drain(table(columns, as_json), invocation.console.write)
        start, _, end, _ = explanation.bounds[-1, -1]
        invocation.console.notice(
            f"the interval is [{start}, {end}), so the count is {end - start}"
        )


def _columns(explanation: Explanation, pattern: Strings) -> dict[str, Column]:
    levels, count, _ = explanation.bounds.shape
    step = np.arange(count).repeat(levels)
    bounds = explanation.bounds.transpose(2, 1, 0).reshape(len(_BOUNDS), -1)
    return {
        "step": step + 1,
        "symbol": Picked(Strings(pattern.data, np.arange(count + 1)), count - 1 - step),
        "spacing": np.tile(explanation.spacings, count),
        **dict(zip(_BOUNDS, bounds, strict=True)),
    }


@asynccontextmanager
async def opened(
    invocation: Invocation,
    target: Target,
    *inputs: str | None,
    readers: Sequence[PatternReader] = (),
    single_query: bool = False,
) -> AsyncIterator[Session]:
    """Opens the index for the block, with the memory that the readers leave.

    Afterwards it writes `--stats`, but never over `inputs`. The block ends quietly if standard
    output is closed. Cancelling closes the index.
    """
    began = time.perf_counter()
    invocation.files.protect([target.index, *inputs])
    stats = None if target.stats is None else invocation.files.create("--stats", target.stats)
    if target.memory.default:
        restrain_allocator(target.memory.size // 16)
    taking = [share for reader in readers if (share := reader.allowance) and share.taken]
    budget = without(target.memory, sum(share.taken for share in taking))
    with announcing_compilation(invocation.console):
        try:
            with importing():  # the first call of a kernel imports much of numba
                session = await open_session(
                    target.index,
                    budget,
                    target.resident,
                    target.scratch_size,
                    thread_count(target.threads),
                    target.scratch,
                    target.scheduler,
                    report=invocation.console.progress,
                    single_query=single_query,
                )
        except MemoryBudgetError as error:
            reasons = "".join(f"{share.reason}; " for share in taking)
            raise MemoryBudgetError(f"{reasons}{error}") from None
        try:
            with suppress(ReaderGone):
                yield session
            if stats:
                work = {**asdict(session.stats), "seconds": round(time.perf_counter() - began, 6)}
                stats.write(f"{json.dumps(work)}\n".encode())
        finally:
            await session.close()


def show_work(invocation: Invocation, session: Session) -> None:
    """Shows the index's statistics in front of the stage and its time left."""

    def status() -> str:
        stats = session.stats
        patterns = f"{plural(stats.patterns, 'pattern')}, " if stats.patterns else ""
        return f"{patterns}{rounded(stats.bytes_read)} read; "

    invocation.console.preface = status
    invocation.console.progress("searching", 0, None)
