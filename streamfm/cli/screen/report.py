"""The rows of `screen`. A query is a pattern, the reads of a pair, or the values of an entry."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfm.arrays import Column, Flags, Ints, Picked, Strings, runs
from streamfm.cli.console import Console, ReaderGone
from streamfm.cli.rows import table
from streamfm.cli.screen.copies import Copies, Verdicts
from streamfm.cli.screen.summary import Summary
from streamfm.inputs import PatternBlock
from streamfm.queries.groups import Groups
from streamfm.queries.screen import Screening, is_matched
from streamfm.session.query import Answer
from streamfm.session.results import PATTERN

_SLICE_BYTES = 1 << 20


@dataclass(kw_only=True)
class Report(ABC):
    """Turns answers into rows and copies, and counts the queries."""

    query: Screening[Any]
    console: Console
    as_json: bool | None  #: None for no rows
    has_pairs: bool
    copies: Copies
    summary: Summary | None = None
    _queries: int = 0
    _matched: int = 0
    _short: int = 0  # queries without a window
    _short_values: int = 0  # of tables' entries whose other values do have windows

    @abstractmethod
    async def add(self, answer: Answer[Any]) -> None:
        """Takes the next results."""

    def finish(self) -> None:
        """Completes the outputs, and says what the rows add up to. It blocks."""
        self.copies.finish()
        if self.summary:
            self.summary.write()
        kind, query = "pairs" if self.has_pairs else "queries", self.query
        shorter = f"shorter than -k {query.k}{' words' * query.words}"
        if self._short:
            why = "that are empty" if query.include_short else shorter
            remedy = "" if query.include_short else " without --include-short"
            self.console.warn(
                f"{kind} {why}, which have no windows and are never matched{remedy}: "
                f"{self._short:,} of {self._queries:,}"
            )
        if self._short_values and not query.include_short:
            self.console.warn(
                f"values {shorter} beside longer ones in their entries, which are not searched "
                f"without --include-short: {self._short_values:,}"
            )
        if self.copies or self.summary:
            self.console.notice(f"{kind} matched: {self._matched:,} of {self._queries:,}")

    def _queries_in(self, block: PatternBlock) -> tuple[Ints, Strings | Picked]:
        """The bounds and names of the queries that end in a block, which starts with one."""
        if not self.has_pairs:
            return block.whole_entries()
        bounds = np.arange(0, len(block) + 1, 2)
        return bounds, Picked(block.names, bounds[:-1])

    def _judge(
        self, block: PatternBlock, first: int, bounds: Ints, windows: Ints, matched: Flags
    ) -> None:
        """Counts and copies the queries between `bounds`. `first` is the place of the block."""
        self._queries += len(matched)
        self._matched += int(matched.sum())
        self._short += int((windows == 0).sum())
        if block.entries is not None:
            self.copies.add(Verdicts(block.entries, first, bounds[:-1], matched, self.has_pairs))

    def _count_short_values(self, block: PatternBlock, bounds: Ints, windows: Ints) -> None:
        """`windows` has the number for each pattern of the queries."""
        is_short = (windows == 0) & (block.patterns.lengths[: len(windows)] > 0)
        has_some = np.add.reduceat(windows, bounds[:-1]) > 0
        self._short_values += int((is_short & has_some.repeat(np.diff(bounds))).sum())

    def _print(self, columns: dict[str, Column]) -> None:
        try:
            for data in table(columns, bool(self.as_json)):
                self.console.write(data)
        except ReaderGone:
            if not (self.copies or self.summary):  # else the files are still wanted
                raise


@dataclass(kw_only=True)
class PlainReport(Report):
    """A row for each query. A batch may end among the patterns of one."""

    min_fraction: float
    _unfinished: tuple[PatternBlock, Ints] | None = None

    async def add(self, answer: Answer[Ints]) -> None:
        batch, place, results = answer
        for first, last in runs(batch.patterns.offsets, _SLICE_BYTES):
            block = batch.slice(first, last)
            await asyncio.to_thread(self._add, block, place + first, results[first:last])

    def _add(self, block: PatternBlock, first: int, results: Ints) -> None:
        if self._unfinished:
            first -= len(self._unfinished[0])
            block = PatternBlock.join([self._unfinished[0], block])
            results, self._unfinished = np.vstack([self._unfinished[1], results]), None
        bounds, names = self._queries_in(block)
        starts, whole = bounds[:-1], int(bounds[-1])
        if whole < len(block):  # a copy, which does not keep the batch alive
            rest = PatternBlock.join([block.slice(whole, len(block)), block.slice(0, 0)])
            self._unfinished = rest, results[whole:].copy()
        if not whole:
            return
        sums = results if len(starts) == len(block) else np.add.reduceat(results[:whole], starts)
        if self.as_json is not None:
            self._print({PATTERN: names, **self.query.table(sums)})
        if block.last is not None:
            self._count_short_values(block, bounds, results[:whole, 0])
        self._judge(block, first, bounds, sums[:, 0], is_matched(sums, self.min_fraction))


@dataclass(kw_only=True)
class GroupReport(Report):
    """A row for each query and group. An answer may end among the rows of a query."""

    best: bool
    #: The latest query, how many rows it has had, and the group and `found` of its first row.
    _open: tuple[int, int, bytes, int] = -1, 0, b"", 0

    async def add(self, answer: Answer[Groups]) -> None:
        await asyncio.to_thread(self._add, *answer)

    def _add(self, batch: PatternBlock, first: int, rows: Groups) -> None:
        assert rows.pattern is not None and rows.windows is not None and rows.found is not None
        start, end = int(rows.pattern[0]) - first, int(rows.pattern[-1]) - first + 1
        end += 0 if batch.last is None else int(batch.last[end - 1 :].argmax())
        block, first = batch.slice(start, end), first + start
        bounds, names = self._queries_in(block)
        queries = bounds.searchsorted(rows.pattern - first)
        ranks, is_best = self._ranked(rows.pattern, rows.group, rows.found)
        if self.as_json is not None:
            shown = np.flatnonzero(is_best if self.best else np.ones_like(is_best))
            strings, which = names if isinstance(names, Picked) else (names, np.arange(len(names)))
            groups, windows, found = rows.group.take(shown), rows.windows[shown], rows.found[shown]
            columns = self.query.table(Groups(shown, groups, windows=windows, found=found))
            self._print(columns | {PATTERN: Picked(strings, which[queries[shown]])})
        if len(heads := np.flatnonzero(ranks == 0)):
            done = int(bounds[queries[heads[0]]])  # by an earlier answer
            block, bounds = block.slice(done, len(block)), bounds[queries[heads[0]] :] - done
            if block.last is not None and not self.has_pairs:
                each = np.diff(self.query.windows(block.patterns).offsets)
                self._count_short_values(block, bounds, each)
            self._judge(block, first + done, bounds, rows.windows[heads], rows.found[heads] > 0)

    def _ranked(self, patterns: Ints, groups: Strings, found: Ints) -> tuple[Ints, Flags]:
        """Each row's rank within its query, and whether it is a best one. Adds to the summary."""
        pattern, earlier, leader, most = self._open
        heads, goes_on = patterns.searchsorted(patterns), patterns == pattern
        ranks = np.arange(len(patterns)) - heads + earlier * goes_on
        greatest = np.where(goes_on, most, found[heads])
        is_best = found == greatest
        if self.summary:
            # A query's first group is counted as its best, until the second proves to be as good.
            ties = np.flatnonzero(is_best & (ranks == 1))
            self.summary.add(
                matched=groups.take(np.flatnonzero(found)).tolist(),
                best=groups.take(np.flatnonzero((ranks == 0) & (found > 0))).tolist(),
                not_best=[leader] * (0 in ties[:1]) + groups.take(ties[ties > 0] - 1).tolist(),
            )
        leader = leader if goes_on[-1] else groups[int(heads[-1])]
        self._open = int(patterns[-1]), int(ranks[-1]) + 1, leader, int(greatest[-1])
        return ranks, is_best
