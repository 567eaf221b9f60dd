"""Opens a command's index and its patterns."""

from __future__ import annotations

import json
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import asdict
from typing import Any

from streamfm.api.opening import open_index
from streamfm.cli.console import ReaderGone, Status, plural, rounded
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.runner import Job, announcing_compilation, importing, in_thread
from streamfm.index.public import Index
from streamfm.index.queries import Query
from streamfm.inputs import PatternBlock, patterns_from_arguments, read_patterns
from streamfm.pipeline.budget import thread_count
from streamfm.pipeline.process import restrain_allocator

_BLOCKS_AHEAD = 24  # about a batch, which is then parsed while the one before is searched


@asynccontextmanager
async def opened(job: Job, target: Target, *inputs: str | None) -> AsyncIterator[Index]:
    """The index. Writes `--stats`, but never over `inputs`. Cancelling closes the index.

    The block ends quietly if the reader of standard output goes away.
    """
    began = time.perf_counter()
    job.files.protect([target.index, *inputs])
    stats = None if target.stats is None else job.files.create("--stats", target.stats)
    if target.memory.default:
        restrain_allocator(target.memory.size // (32 * thread_count(target.threads)))
    with announcing_compilation(job.console):
        with importing():  # the first call of a kernel imports much of numba
            index = await open_index(
                target.index,
                memory=target.memory,
                resident=target.resident,
                threads=target.threads,
                scheduler=target.scheduler,
            )
        async with index:
            with suppress(ReaderGone):
                yield index
            if stats:
                work = {**asdict(index.stats), "seconds": round(time.perf_counter() - began, 6)}
                stats.write(f"{json.dumps(work)}\n".encode())


def show_work(job: Job, index: Index) -> None:
    """Shows the index's statistics as progress."""

    def status() -> Status:
        stats = index.stats
        patterns = f"{plural(stats.patterns, 'pattern')}, " if stats.patterns else ""
        return Status(f"searching: {patterns}{rounded(stats.bytes_read)} read")

    job.console.watch(status)


async def pattern_blocks(
    job: Job, source: PatternInput, query: Query[Any], keep_entries: bool = False
) -> AsyncGenerator[PatternBlock]:
    """The patterns, parsed in a thread. Cancelling or closing stops the reading."""
    alphabet, path, warn = query.backend.info.alphabet, source.path, job.console.warn
    if path is None:
        values = [os.fsencode(argument) for argument in source.arguments]
        yield patterns_from_arguments(values, alphabet=alphabet, warn=warn)
        return
    if path == "-":
        job.console.prompt("patterns, one to a line")
    memory_to_spare = 8 * query.backend.batch_limit <= query.backend.work
    blocks = in_thread(
        lambda stop: read_patterns(
            path,
            alphabet=alphabet,
            format=source.pattern_format,
            field=source.field,
            encoding=source.encoding,
            longest=query.longest,
            keep_entries=keep_entries,
            warn=warn,
            stop=stop,
        ),
        _BLOCKS_AHEAD if memory_to_spare else 0,
    )
    async with aclosing(blocks):
        async for block in blocks:
            yield block
