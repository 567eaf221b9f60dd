"""The steps of a build. Each reads only what the state before it names, so it can be run again.

The first step spools the input. Each later one adds to the latest run, either the last block of the
text that is left, which it sorts, or a smaller run that is complete. It ranks the new text in the
run, and interleaves the two. A text that fits in memory is one block, and needs no ranking. In an
append, the old index is the first run.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.budget import MIB, release_memory, resident_bytes
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import Header, codecs_for
from streamfm.format.sections import Kind
from streamfm.indexer.array_files import (
    INTEGER,
    PAIR,
    SYMBOL,
    ArrayFile,
    ItemReader,
    ascending,
    sort_runs,
)
from streamfm.indexer.merge.interleave import Side, merge, with_symbol, without_rows
from streamfm.indexer.merge.ranking import Ranked, Ranker, Shape
from streamfm.indexer.merge.runs import LONGEST_OVERHANG, RunFiles, SortedRun, next_length, overhang
from streamfm.indexer.recover.stored import Stored
from streamfm.indexer.settings import Build, NoSymbolsError
from streamfm.indexer.sizes import BLOCK_SYMBOL_BYTES, Sizes, shortfall
from streamfm.indexer.suffixes import FLAG_BITS, INVERSE, OVERHANG, SUFFIX, TextBlock, sort_block
from streamfm.indexer.text import Text, Unplaced
from streamfm.indexer.workspace import Workspace
from streamfm.indexer.write.index import IndexWriter, writer_bytes
from streamfm.indexer.write.records import RecordWriter
from streamfm.indexer.write.sections import Draft, Spool
from streamfm.indexer.write.stored_text import TextWriter
from streamfm.inputs import RecordBlock

T = TypeVar("T")
Slabs = Iterable[tuple[Symbols, Ints]]

#: The work on one symbol in each phase, where rewriting a row is 1. Only progress reports use it.
_RANKING, _SORTING, _WRITING = 9, 12, 4
_SPILL_BYTES = 3  # for each row of the finished index, if the disk has plenty of room
_LOADING_BYTES = 6 * MIB  # of the code that a step may bring in


@dataclass(frozen=True)
class State:
    """Where a build stands between two steps."""

    key: str  #: of the input and the options
    base: int | None  #: the identity of the index that is appended to
    records: int
    symbols: int
    columns: int  #: these four numbers describe the finished index
    rows: int
    length: int  #: of the text
    notes: dict[str, list[str]]  #: see `Build.notes`
    fields: list[str]
    runs: list[SortedRun]  #: the longest first. Each will be merged into the one before.
    finished: int | None = None  #: the identity of the new index, once it is written

    @classmethod
    def of(cls, saved: dict[str, Any]) -> State:
        """The state that a checkpoint holds."""
        return replace(cls(**saved), runs=[SortedRun(**run) for run in saved["runs"]])


class _Addition(NamedTuple):
    """Sorted text that is ready to join a run."""

    start: int
    side: Side
    counts: Ints
    first_row: int  #: of its first suffix, among its own
    ranked: Ranked | None  #: None if the run is empty


class Steps:
    """Runs the steps of one build in its workspace."""

    def __init__(self, build: Build, sizes: Sizes, space: Workspace, base: Stored | None) -> None:
        self._build, self._sizes, self._space, self._base = build, sizes, space, base
        self._text = Text(space.folder)
        self._stored_text = space.folder / "stored-text"
        self._done = self._total = 0

    def read(self, blocks: Iterable[RecordBlock | Unplaced], key: str) -> State:
        """The first step: spools the text and the records, and an old index's samples by row."""
        build, base = self._build, self._base
        if base:
            base.verify(build.check_stop)
        records = RecordWriter(build.layout, self._space.folder)
        for old in self._checked(base.records() if base else ()):
            records.add(old.names, old.lengths, old.fields)
        release_memory()
        stored, crowded = None, build.budget.overhead + build.budget.size * 3 // 4
        if build.layout.store_text:
            stored = TextWriter(build.layout, build.alphabet, self._stored_text)
            if base:
                stored.continue_from(
                    base.header, self._checked(base.chunks(base.header[Kind.TEXT]))
                )
        for done in self._checked(self._text.write(blocks, build.alphabet, records, stored)):
            build.progress("reading", done, build.size and max(build.size, done))
            if build.budget.whole_process and resident_bytes() > crowded:
                release_memory()
        length = len(self._text.symbols)
        if not length:
            raise NoSymbolsError("there are no symbols to index")
        fields = records.finish()
        if stored:
            stored.finish()
        counts = [base.header.separators, *base.header.counts] if base else [0] * 257
        first = SortedRun(0, length, length, length, counts)
        if base and build.layout.sampling:
            unsorted = self._file("samples", PAIR)
            for samples in self._checked(base.samples()):
                unsorted.add(samples)
            for samples in self._ascending(unsorted):
                self._files(0, first).samples.add(samples)
        columns = int(np.count_nonzero(self._text.seen[:256] + np.array(counts[1:])))
        sizes = records.records, records.extent - records.records, columns, length + first.rows
        identity = base.header.identity if base else None
        return State(key, identity, *sizes, length, build.notes, fields, [first])

    def needs(self, state: State) -> list[tuple[Path, int]]:
        """The files that the next step reads, and how many bytes of each."""
        paths = [self._text.segments.path, self._stored_text]
        paths += RecordWriter.paths(self._space.folder, state.fields)
        for level, run in enumerate(state.runs):
            paths += self._files(level, run).rows.path, self._files(level, run).samples.path
        sizes = [(path, path.stat().st_size) for path in paths if path.exists()]
        return [(self._text.symbols.path, _needed_text(state)), *sizes]

    def advance(self, state: State) -> State:
        """One more step. The last one writes the finished index beside the output."""
        build, before = self._build, state
        needed = writer_bytes(build.layout, build.alphabet, state.columns, state.rows)
        needed = max(Sizes.budget_for(needed), 4 * Shape.least_memory(state.rows))
        build.budget.require(needed, "writing this index")
        self._text.symbols.truncate(_needed_text(state))
        memory = self._sizes.block - shortfall(build.budget, _LOADING_BYTES)
        block = max(1, int(memory / BLOCK_SYMBOL_BYTES))
        if state.runs[-1].start > state.runs[-1].goal:
            while run := self._smaller_run(state.runs, memory, block):
                state = replace(state, runs=[*state.runs, run])
            self._plan_progress(state, block)
            addition = self._sort_block(state, memory)
        else:
            self._plan_progress(state, block)
            state, complete = replace(state, runs=state.runs[:-1]), state.runs[-1]
            addition = self._take_run(state, complete, memory)
        *earlier, run = state.runs
        counts = addition.counts + run.counts
        first_row = addition.first_row + (addition.ranked.first if addition.ranked else 0)
        grown = replace(run, start=addition.start, counts=counts.tolist(), first_row=first_row)
        slabs = self._merged(state, addition, grown.rows, memory)
        if earlier or grown.start:
            files = self._files(len(earlier), grown)
            for rows, samples in slabs:
                files.rows.add(rows)
                files.samples.add(samples)
                self._report(len(rows))
            return replace(state, runs=[*earlier, grown])
        sizes = state.records, state.symbols, grown.counts[0], tuple(grown.counts[1:])
        header = self._write(Header(0, build.alphabet, 0, *sizes, ()), slabs, state.fields)
        self._report(self._total)
        return replace(before, finished=header.identity)

    def _smaller_run(self, runs: list[SortedRun], memory: int, block: int) -> SortedRun | None:
        """A new run to build and then merge into the latest, or None if that takes a block next."""
        run, text = runs[-1], self._text.up_to(runs[-1].limit)
        if self._is_base(len(runs) - 1, run):  # so that the old index is rewritten only once
            return (
                SortedRun.empty(0, run.start, run.start)
                if text.block_start(run.start, memory)
                else None
            )
        length = next_length(run.rows, run.start - run.goal, block, self._sizes.blockwise)
        if not length or run.start >= run.end:
            return None
        goal = run.start - length
        goal = goal if goal == run.goal else text.near_border(goal, length // 8)
        extra = overhang(text, range(goal, run.start), block, self._build.check_stop)
        return None if extra is None else SortedRun.empty(goal, run.start, run.start + extra)

    def _sort_block(self, state: State, memory: int) -> _Addition:
        """Ranks and sorts the block before the latest run."""
        build, run = self._build, state.runs[-1]
        text, end = self._text.up_to(run.limit), run.start
        if (start := max(run.goal, text.block_start(end, memory))) > run.goal:
            start = text.near_border(start, (end - start) // 16)
        runs_on = int(text.read(end - 1, end)[0]) != SEPARATOR
        ranked = self._rank(state, start, memory, compare=runs_on) if run.rows else None
        block = TextBlock(text, start, end, ranked.greater if ranked and runs_on else None, run.end)
        rows, samples = self._file("rows", SYMBOL), self._file("samples", PAIR)
        abandon = build.budget.whole_process  # the process is ours, and ends with the build
        counts, first_row = sort_block(
            block, build.layout.sampling, rows, samples, build.check_stop, abandon, build.threads
        )
        del block
        ranked = ranked and ranked._replace(greater=np.empty(0, np.uint8))
        release_memory()
        self._report(_SORTING * (end - start))
        side = Side(rows.slabs(self._sizes.slab), self._sample_slabs(samples))
        return _Addition(start, side, counts, first_row, ranked)

    def _take_run(self, state: State, complete: SortedRun, memory: int) -> _Addition:
        """Ranks a complete run in the latest of the state's, and leaves its overhang out."""
        files = self._files(len(state.runs), complete)
        ranked = self._rank(state, complete.start, memory, compare=False)
        side = Side(files.rows.symbols(self._sizes.slab), self._sample_slabs(files.samples))
        counts, first_row = np.array(complete.counts), complete.first_row
        if complete.limit > complete.end:
            extra = self._text.up_to(complete.limit).read(complete.end, complete.limit)
            counts -= np.bincount(extra - SEPARATOR, minlength=len(counts))
            marked = [some[some[:, 1] & OVERHANG != 0, 0] for some in self._checked(side.samples)]
            dropped = np.concatenate(marked)
            first_row -= int(dropped.searchsorted(first_row))
            side = without_rows(side._replace(samples=self._sample_slabs(files.samples)), dropped)
        return _Addition(complete.start, side, counts, first_row, ranked)

    def _rank(self, state: State, start: int, memory: int, *, compare: bool) -> Ranked:
        """Ranks the text from `start` up to the latest run in that run."""
        run, ranks = state.runs[-1], self._file("ranks", INTEGER)
        counts, text = np.array(run.counts), self._text.up_to(run.limit)
        shape = Shape.of(counts, max(memory, 1), self._sizes.steps)
        rows = partial(self._rows, len(state.runs) - 1, run)
        ranker = Ranker(rows, shape, lambda steps: self._report(steps * _RANKING // 3))
        free = self._space.free_bytes() - INTEGER.itemsize * (run.start - start)
        spill = min(max(_SPILL_BYTES * state.rows, 4 * memory), free // 2)
        ranked = ranker.rank(text, range(start, run.start), run.first_row, ranks, spill, compare)
        release_memory()
        return ranked

    def _merged(self, state: State, addition: _Addition, total: int, memory: int) -> Slabs:
        """The rows and samples of the latest run and the addition, interleaved."""
        level, run, slab = len(state.runs) - 1, state.runs[-1], self._sizes.slab
        if addition.ranked is None:
            samples, slabs = ItemReader(addition.side.samples, PAIR), addition.side.rows
            return ((rows, samples.take_below(n * slab)) for n, rows in enumerate(slabs, 1))
        rows = self._rows(level, run)
        if (last := int(self._text.read(run.start - 1, run.start)[0])) != SEPARATOR:
            rows = with_symbol(rows, run.first_row, last)
        old = Side(rows, self._sample_slabs(self._files(level, run).samples))
        ranks = self._ascending(self._file("ranks", INTEGER), memory)
        return merge(old, addition.side, ranks, total, slab)

    def _write(self, facts: Header, slabs: Slabs, fields: list[str]) -> Header:
        """Writes the finished index beside the output."""
        build, layout, inverse = self._build, self._build.layout, self._file("inverse", PAIR)
        with ThreadPoolExecutor(1, thread_name_prefix="streamfm") as pool:
            writer = IndexWriter(
                facts, layout, self._space.step, pool if build.threads > 1 else None
            )
            for rows, samples in slabs:
                writer.add_rows(rows)
                writer.suffix_samples.add(*_flagged(samples, SUFFIX))
                if not layout.store_text:
                    inverse.add(np.stack(_flagged(samples, INVERSE)[::-1], axis=1))
                self._report(_WRITING * len(rows))
            for name in "rows", "samples":
                (self._space.step / name).unlink(missing_ok=True)
            for samples in self._ascending(inverse):
                writer.inverse_samples.add(samples[:, 0], samples[:, 1])
            with self._space.partial.open("wb") as file:
                return writer.finish(file, self._ending(fields), build.check_stop)

    def _ending(self, fields: list[str]) -> list[Draft]:
        """The sections that the first step wrote."""
        layout, codec = self._build.layout, codecs_for(Kind.TEXT, self._build.alphabet)[0]
        drafts = RecordWriter.drafts(layout, self._space.folder, fields)
        if layout.store_text:
            text = Spool.reopen(self._stored_text)
            drafts.append(Draft(Kind.TEXT, layout.text_shift, 1, [text], codec))
        return drafts

    def _plan_progress(self, state: State, block: int) -> None:
        """Estimates the work that is left, as if every block had `block` symbols."""

        def growing(rows: int, left: int) -> int:
            work = 0
            while left > 0:
                length = next_length(rows, left, block, self._sizes.blockwise)
                work += growing(0, length) if length else _SORTING * (length := min(block, left))
                work += _RANKING * length * (rows > 0) + rows + length
                rows, left = rows + length, left - length
            return work

        work, coming = (_WRITING - 1) * state.rows, 0  # the rows of the next smaller run
        for run in reversed(state.runs):
            left = run.start - run.goal - coming
            work += bool(coming) * (_RANKING * coming + run.rows + coming)
            work, coming = work + growing(run.rows + coming, left), run.end - run.goal
        self._total = self._done + max(work, 1)
        self._report(0)

    def _report(self, work: int) -> None:
        self._build.check_stop()
        self._done = min(self._done + work, self._total)
        self._build.progress("indexing", self._done, self._total)

    def _is_base(self, level: int, run: SortedRun) -> bool:
        """Whether the run is still just the old index of an append."""
        return self._base is not None and level == 0 and run.start == run.end

    def _rows(self, level: int, run: SortedRun) -> Iterator[Symbols]:
        if self._base and self._is_base(level, run):
            return self._checked(self._base.rows())
        return self._checked(self._files(level, run).rows.symbols(self._sizes.slab))

    def _sample_slabs(self, file: ArrayFile) -> Iterator[Ints]:
        return file.slabs(max(1, self._sizes.slab // 8))

    def _checked(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self._build.check_stop()
            yield item

    def _ascending(self, file: ArrayFile, memory: int = 0) -> Iterator[Ints]:
        """A file's items in order. Its runs are sorted now, in up to `memory` bytes."""
        length = sort_runs(file, max(memory, self._sizes.run), self._build.check_stop)
        return self._checked(ascending(file, length, self._sizes.run))

    def _file(self, name: str, dtype: np.dtype[np.generic]) -> ArrayFile:
        return ArrayFile(self._space.step / name, dtype)

    def _files(self, level: int, run: SortedRun) -> RunFiles:
        return RunFiles(self._space.folder, level, run)


def _needed_text(state: State) -> int:
    """How much of the text later steps may read. The rest can be freed."""
    return min(state.runs[0].start + LONGEST_OVERHANG + 1, state.length)


def _flagged(samples: Ints, flag: int) -> tuple[Ints, Ints]:
    """The rows and positions of the samples of one section."""
    chosen = np.flatnonzero(samples[:, 1] & flag != 0)
    return samples[chosen, 0], samples[chosen, 1] >> FLAG_BITS
