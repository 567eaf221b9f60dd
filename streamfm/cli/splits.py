"""`screen`: a row per query, and its entry copied to the matched or the unmatched file.

Mates are searched as one stream, in which each first read is followed by its second.
Cancelling a coroutine here abandons the batch in hand, and no file appears.
"""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace

import numpy as np

from streamfm.arrays import Column, Ints, Picked, Strings, runs
from streamfm.cli.console import Console, ReaderGone
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.outputs import OutputFile
from streamfm.cli.queries import opened, pattern_blocks, show_work
from streamfm.cli.rows import RAW, render, table
from streamfm.cli.runner import Invocation
from streamfm.inputs import PatternBlock
from streamfm.inputs.pairs import paired
from streamfm.queries.query import PATTERN
from streamfm.queries.screen import Screen, is_matched

_SLICE_BYTES = 1 << 20


async def screen(
    invocation: Invocation,
    target: Target,
    source: PatternInput,
    both_strands: bool | None,
    as_json: bool,
    k: int,
    step: int,
    min_fraction: float,
    matched: Sequence[str],
    unmatched: Sequence[str],
    mate: str | None,
    no_rows: bool,
) -> None:
    """Prints a row per query or pair, and writes the files."""
    invocation.files.protect([target.index, source.path, mate])
    # One read of a pair decides only if any window does.
    enough = min_fraction if no_rows and not (mate and min_fraction) else None
    query = Screen(k, step, both_strands, enough=enough)
    report = _Report(
        query,
        invocation.console,
        None if no_rows else as_json,
        min_fraction,
        1 if mate is None else 2,
        [invocation.files.create("--matched", path) for path in matched],
        [invocation.files.create("--unmatched", path) for path in unmatched],
    )
    async with opened(invocation, target) as session:
        query = query.checked(backend := session.backend)
        blocks = pattern_blocks(invocation, source, backend, query, report.copies)
        if mate is not None:
            mates = pattern_blocks(
                invocation, replace(source, patterns=mate), backend, query, report.copies
            )
            blocks = paired([blocks, mates], [source.path or "-", mate], invocation.console.warn)
        show_work(invocation, session)
        async with aclosing(blocks), aclosing(session.answers(query, blocks)) as answers:
            async for answer in answers:
                await report.add(answer.batch, answer.results)
                del answer
        kind = "queries" if mate is None else "pairs"
        if report.short:
            invocation.console.warn(
                f"{kind} shorter than -k {k}, which have no windows and are never matched: "
                f"{report.short:,} of {report.rows:,}"
            )
        if report.copies:
            invocation.console.notice(f"{kind} matched: {report.hits:,} of {report.rows:,}")


@dataclass
class _Report:
    """Turns batches into rows and files. A batch may end between the two reads of a pair."""

    query: Screen
    console: Console
    as_json: bool | None  #: None for no rows
    min_fraction: float
    group: int  #: reads to a row
    matched: list[OutputFile]
    unmatched: list[OutputFile]
    rows: int = 0
    hits: int = 0
    short: int = 0  #: rows without a window
    _unpaired: tuple[PatternBlock, Ints] | None = None

    @property
    def copies(self) -> bool:
        return bool(self.matched or self.unmatched)

    async def add(self, batch: PatternBlock, results: Ints) -> None:
        for first, last in runs(batch.patterns.offsets, _SLICE_BYTES):
            await asyncio.to_thread(self._add, batch.slice(first, last), results[first:last])

    def _add(self, block: PatternBlock, results: Ints) -> None:
        if self._unpaired:
            block = PatternBlock.join([self._unpaired[0], block])
            results, self._unpaired = np.vstack([self._unpaired[1], results]), None
        whole = len(block) - len(block) % self.group
        if whole < len(block):  # a copy, which does not keep the batch alive
            last = PatternBlock.join([block.slice(whole, len(block)), block.slice(0, 0)])
            self._unpaired = last, results[whole:].copy()
        firsts = np.arange(0, whole, self.group)
        results = results[:whole].reshape(-1, self.group, 2).sum(axis=1)
        if self.as_json is not None:
            self._print({PATTERN: Picked(block.names, firsts), **self.query.table(results)})
        matched = is_matched(results, self.min_fraction)
        self.rows, self.hits = self.rows + len(firsts), self.hits + int(matched.sum())
        self.short += int((results[:, 0] == 0).sum())
        if block.entries is not None:
            _copy(block.entries, firsts[matched], self.matched)
            _copy(block.entries, firsts[~matched], self.unmatched)

    def _print(self, columns: dict[str, Column]) -> None:
        try:
            for data in table(columns, bool(self.as_json)):
                self.console.write(data)
        except ReaderGone:
            if not self.copies:  # else the files are still wanted
                raise


def _copy(entries: Strings, firsts: Ints, files: list[OutputFile]) -> None:
    for mate, file in enumerate(files):
        for data in render(["", ""], [Picked(entries, firsts + mate)], RAW):
            file.write(data)
