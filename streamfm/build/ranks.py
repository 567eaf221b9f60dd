"""Ranks a block's suffixes in the index so far: backward search, with the block as the pattern.

The *rank* of a suffix is the number of rows that come before it. A separator ranks after all the
old ones, and a symbol that the index lacks at `C[c]`, whatever follows them. Each of them starts a
search of its own, so the text falls into *fragments*, and as many as fit share a pass.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.budget import release_memory
from streamfm.build.layout import Sizes
from streamfm.build.settings import Build
from streamfm.build.text import Text
from streamfm.errors import MemoryBudgetError
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.jit import kernel, unsigned
from streamfm.pipeline.index_file import PATTERN_BYTES, IndexFile
from streamfm.pipeline.memory import least_memory
from streamfm.pipeline.producer import Producer
from streamfm.pipeline.sorter import ArrayFile
from streamfm.search.head import START, Progress
from streamfm.search.refine import ROW, Lane
from streamfm.threads import Workers, run_checked

_SEARCHED = -1
_SYMBOL_BYTES = 2  # the text, and whether each suffix is greater than the tail
_FRAGMENT_BYTES = PATTERN_BYTES + 40
_LONG = 1 << 20
_MARGIN = 1.08  # over the requests that the last pass took for a step
_SLACK = 12  # one part in so many is left for the heap, which frays over many full passes


class Ranker:
    """The ranks of the suffixes from `start` up to `end`, found from right to left."""

    def __init__(self, text: Text, start: int, end: int, tail_row: int, ranks: ArrayFile) -> None:
        self._text, self._start, self._cursor = text, start, end
        self._tail_row, self._ranks = tail_row, ranks
        self._lock = threading.Lock()
        self._margin = _MARGIN
        #: A bit per suffix: whether it is greater than the tail, the suffix at `end`.
        self.greater: Bytes = np.zeros((end - start + 7) // 8, np.uint8)
        self.rank = tail_row  #: of the longest suffix so far

    def run(self, index: Path, build: Build, spared: int, report: Callable[[int], None]) -> None:
        """Writes the ranks, in no order, and tells `report` how many there are so far.

        Leaves `spared` bytes of the budget unused.
        """
        run_checked(self._run(index, build, spared, report), build.check_stop)

    async def _run(
        self, index: Path, build: Build, spared: int, report: Callable[[int], None]
    ) -> None:
        """Cancelling abandons the pass, and closes the index."""
        size = build.budget.size - self.greater.nbytes
        workers = Workers(build.threads)
        async with AsyncExitStack() as stack:
            stack.callback(workers.close)
            producer = await stack.enter_async_context(await Producer.open(index.absolute()))
            least = least_memory(producer.header)
            if least > size:  # and a larger budget makes a larger block
                build.budget.require(least + least // 32, "adding to this index")
            budget = replace(build.budget, size=max(least, size - spared - size // _SLACK))
            file = await IndexFile.open(producer, budget, 0, workers)
            while self._cursor > self._start:
                await self._rank_slice(file, (build.sizes or Sizes.of(build.budget)).steps)
                release_memory()
                report(len(self._ranks))

    async def _rank_slice(self, file: IndexFile, most: int) -> None:
        """One pass, or none if the text proves dearer than it looked. Cancelling abandons it."""
        header = file.header
        known = np.append(header.separators, header.first_rows[:-1])
        known[header.columns - SEPARATOR] = _SEARCHED
        step = self._margin * float(file.costs(np.array([_LONG]))[0]) / _LONG + _SYMBOL_BYTES
        most = min(most, max(1, int(file.working_bytes / step)))
        start = max(self._start, self._cursor - most)
        symbols = self._text.read(start, self._cursor)
        first = _first_fitting(symbols, known, file.working_bytes, step)
        start += first
        text, breaks, rows = _fragments(symbols[first:], known, self.rank)
        del symbols
        written, greater = len(self._ranks), np.empty(len(text), np.uint8)
        self._ranks.add(rows[:-1])
        greater[breaks[:-1]] = rows[:-1] > self._tail_row
        steps = np.diff(breaks, prepend=-1) - 1
        columns = file.scheduler.head.column_of_symbol[:256]
        progress = Progress(text, columns, breaks, steps, rows.repeat(2).reshape(-1, 2))

        def observe(stage: int, lane: Lane, trace: Ints) -> None:
            if stage == len(header.tables):
                ranks = _ranks_in(lane, trace, self._tail_row, greater)
                with self._lock:
                    self._ranks.add(ranks)

        held_bytes = _SYMBOL_BYTES * len(text) + (_FRAGMENT_BYTES - PATTERN_BYTES) * len(steps)
        try:
            await file.searcher.stream(progress, held_bytes, prune=False, observer=observe)
        except MemoryBudgetError:
            if len(text) == 1:
                raise
            self._ranks.truncate(written)
            self._margin *= 1.5
        else:
            _set_bits(self.greater, start - self._start, greater)
            self._cursor, self.rank = start, int(progress.intervals[0, START])
            self._margin = max(_MARGIN, self._margin / 1.2)


@kernel
def _first_fitting(symbols: Symbols, known: Ints, memory: int, step: float) -> int:
    """Where the longest suffix starts whose searches fit. It has a symbol at least."""
    cost = 0.0
    for at in range(len(symbols) - 1, -1, -1):
        searched = known[unsigned(symbols[unsigned(at)] - SEPARATOR)] == _SEARCHED
        cost += step if searched else _FRAGMENT_BYTES
        if cost > memory:
            return min(at + 1, len(symbols) - 1)
    return 0


@kernel
def _fragments(symbols: Symbols, known: Ints, last_row: int) -> tuple[Bytes, Ints, Ints]:
    """The symbols as bytes, where each fragment ends, and the rank of the suffix there."""
    count = 1
    for symbol in symbols:
        count += known[unsigned(symbol - SEPARATOR)] != _SEARCHED
    ends, rows = np.full(count, len(symbols)), np.full(count, last_row)
    count = 0
    for at in range(len(symbols)):
        row = known[unsigned(symbols[at] - SEPARATOR)]
        if row != _SEARCHED:
            ends[count], rows[count] = at, row
            count += 1
    return symbols.astype(np.uint8), ends, rows


@kernel
def _ranks_in(lane: Lane, trace: Ints, tail_row: int, greater: Bytes) -> Ints:
    """The row after each step of a finished lane. A trace has the row before each."""
    progress = lane.progress
    ranks = np.empty(lane.first_steps[-1], np.int64)
    for p in range(len(progress.steps)):
        first, end = lane.first_steps[p], lane.first_steps[p + 1]
        for at in range(first, end):
            rank = trace[unsigned(at + 1), ROW] if at + 1 < end else progress.intervals[p, 0]
            ranks[unsigned(at)] = rank
            greater[unsigned(progress.cursors[p] + end - 1 - at)] = rank > tail_row
    return ranks


@kernel
def _set_bits(bits: Bytes, first: int, flags: Bytes) -> None:
    for at in range(len(flags)):
        bits[unsigned(first + at >> 3)] |= flags[at] << (first + at & 7)
