"""`count` and `locate`: the library's answers as rows.

Cancelling a coroutine here abandons the batch in hand and closes the index. Rows are written
whole, and nothing of a batch is kept while the next is searched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import aclosing
from typing import TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.cli.console import plural
from streamfm.cli.opening import opened, pattern_blocks, show_work
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.rows import Column, Picked, table
from streamfm.cli.runner import Job, drain
from streamfm.index.hits import Hits
from streamfm.index.public import session_of
from streamfm.index.queries import Answer, Query

T = TypeVar("T")
_STRANDS = Strings.of([b"-", b".", b"+"])


async def count(
    job: Job,
    target: Target,
    source: PatternInput,
    both_strands: bool | None,
    as_json: bool,
    estimate: bool,
    longest_suffix: bool,
) -> None:
    """Prints a row per pattern."""
    async with opened(job, target, source.path) as index:
        session = session_of(index)
        if estimate:
            query, keys = session.estimate(bool(both_strands)), ["lower", "upper"]
        elif longest_suffix:
            query, keys = session.longest_suffix(bool(both_strands)), ["length", "count"]
        else:
            query, keys = session.count(bool(both_strands)), ["count"]

        def rows(answer: Answer[Ints]) -> Iterator[memoryview]:
            numbers = dict(zip(keys, answer.results.reshape(-1, len(keys)).T, strict=True))
            return table({"name": answer.batch.names, **numbers}, as_json)

        show_work(job, index)
        await _print_answers(job, source, query, rows)


async def locate(
    job: Job,
    target: Target,
    source: PatternInput,
    both_strands: bool | None,
    as_json: bool,
    max_hits: int | None,
    context: int | None,
    whole_record: bool,
    scratch: str | None,
) -> None:
    """Prints a row per hit."""
    cut_short = 0

    def rows(answer: Answer[Hits]) -> Iterator[memoryview]:
        nonlocal cut_short
        if max_hits is not None:
            cut_short += int(np.count_nonzero(answer.results.counts > max_hits))
        return table(_hit_columns(answer, as_json), as_json)

    async with opened(job, target, source.path) as index:
        session = session_of(index)
        query = session.locate(bool(both_strands), max_hits, context, whole_record, scratch)
        show_work(job, index)
        await _print_answers(job, source, query, rows)
        if cut_short:
            job.console.notice(
                f"--max-hits {max_hits} left out hits of {plural(cut_short, 'pattern')}; "
                "`streamfm count` gives the full numbers"
            )


async def _print_answers(
    job: Job,
    source: PatternInput,
    query: Query[T],
    rows: Callable[[Answer[T]], Iterator[memoryview]],
) -> None:
    async with (
        aclosing(pattern_blocks(job, source, query)) as patterns,
        aclosing(query.stream(patterns)) as answers,
    ):
        async for answer in answers:
            await drain(rows(answer), job.console.write)
            del answer


def _hit_columns(answer: Answer[Hits], as_json: bool) -> dict[str, Column]:
    hits = answer.results
    columns: dict[str, Column | None] = {
        "record": hits.record_name,
        "start": hits.start,
        "end": hits.end,
        "name": Picked(answer.batch.names, hits.pattern - answer.first),
        "score": None if as_json else np.zeros_like(hits.start),
        "strand": Picked(_STRANDS, hits.strand.astype(np.int64) + 1),
        "left": hits.left,
        "match": hits.match,
        "right": hits.right,
        "whole_record": hits.whole_record,
    }
    return {key: column for key, column in columns.items() if column is not None}
