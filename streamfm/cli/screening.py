"""`screen`: a row per query, and its entry copied to the matched or the unmatched file.

Mates are searched as one stream, in which each first read is followed by its second.
Cancelling a coroutine here abandons the batch in hand, and no file appears.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace

import numpy as np

from streamfm.arrays import Flags, Ints, Strings, offsets_of, runs
from streamfm.cli.console import Console, ReaderGone
from streamfm.cli.files import OutputFile
from streamfm.cli.opening import opened, pattern_blocks, show_work
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.rows import RAW, SCALE, Column, Fractions, Picked, render, table
from streamfm.cli.runner import Job
from streamfm.errors import InputError, printable
from streamfm.index.public import session_of
from streamfm.inputs import PatternBlock
from streamfm.inputs.chunks import place

_SLICE_BYTES = 1 << 20


async def screen(
    job: Job,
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
) -> None:
    """Prints a row per query or pair, and writes the files."""
    job.files.protect([target.index, source.path, mate])
    report = _Report(
        job.console,
        as_json,
        min_fraction,
        1 if mate is None else 2,
        [job.files.create("--matched", path) for path in matched],
        [job.files.create("--unmatched", path) for path in unmatched],
    )
    async with opened(job, target) as index:
        query = session_of(index).screen(k, step, both_strands)
        blocks = pattern_blocks(job, source, query, report.copies)
        if mate is not None:
            mates = pattern_blocks(job, replace(source, patterns=mate), query, report.copies)
            blocks = _in_step([blocks, mates], [source.path or "-", mate], job.console.warn)
        show_work(job, index)
        async with aclosing(blocks), aclosing(query.stream(blocks)) as answers:
            async for answer in answers:
                await report.add(answer.batch, answer.results)
                del answer
        kind = "queries" if mate is None else "pairs"
        if report.short:
            job.console.warn(
                f"{kind} shorter than -k {k}, which have no windows and are never matched: "
                f"{report.short:,} of {report.rows:,}"
            )
        if report.copies:
            job.console.notice(f"{kind} matched: {report.hits:,} of {report.rows:,}")


@dataclass
class _Report:
    """Turns batches into rows and files. A batch may end between the two reads of a pair."""

    console: Console
    as_json: bool
    min_fraction: float
    group: int  #: reads to a row
    matched: list[OutputFile]
    unmatched: list[OutputFile]
    rows: int = 0
    hits: int = 0
    short: int = 0  #: rows without a window
    _held: tuple[PatternBlock, Ints] | None = None

    @property
    def copies(self) -> bool:
        return bool(self.matched or self.unmatched)

    async def add(self, batch: PatternBlock, results: Ints) -> None:
        for first, last in runs(batch.patterns.offsets, _SLICE_BYTES):
            await asyncio.to_thread(self._add, batch.slice(first, last), results[first:last])

    def _add(self, block: PatternBlock, results: Ints) -> None:
        if self._held:
            block = PatternBlock.join([self._held[0], block])
            results, self._held = np.vstack([self._held[1], results]), None
        whole = len(block) - len(block) % self.group
        if whole < len(block):  # a copy, which does not keep the batch alive
            last = PatternBlock.join([block.slice(whole, len(block)), block.slice(0, 0)])
            self._held = last, results[whole:].copy()
        firsts = np.arange(0, whole, self.group)
        windows, found = results[:whole].reshape(-1, self.group, 2).sum(axis=1).T
        fractions = found / windows.clip(1)
        self._print(Picked(block.names, firsts), windows, found, fractions)
        is_matched: Flags = (found > 0) & (fractions >= self.min_fraction)
        self.rows, self.hits = self.rows + len(firsts), self.hits + int(is_matched.sum())
        self.short += int((windows == 0).sum())
        if block.entries is not None:
            _copy(block.entries, firsts[is_matched], self.matched)
            _copy(block.entries, firsts[~is_matched], self.unmatched)

    def _print(self, names: Picked, windows: Ints, found: Ints, fractions: np.ndarray) -> None:
        # With the extra bits the product is exact, so that ties round as they do in printf.
        scaled = Fractions(np.rint(fractions.astype(np.longdouble) * SCALE).astype(np.int64))
        columns: dict[str, Column] = {"name": names, "windows": windows, "found": found}
        try:
            for data in table({**columns, "fraction": scaled}, self.as_json):
                self.console.write(data)
        except ReaderGone:
            if not self.copies:  # else the files are still wanted
                raise


def _copy(entries: Strings, firsts: Ints, files: list[OutputFile]) -> None:
    for mate, file in enumerate(files):
        for data in render(["", ""], [Picked(entries, firsts + mate)], RAW):
            file.write(data)


async def _in_step(
    streams: list[AsyncGenerator[PatternBlock]], paths: list[str], warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """The reads of two files, in turn. Warns of the first pair whose names disagree."""
    blocks: list[PatternBlock | None] = [None, None]
    pairs, warned = 0, False
    async with aclosing(streams[0]), aclosing(streams[1]):
        while True:
            one, two = [b or await anext(s, None) for b, s in zip(blocks, streams, strict=True)]
            if not (one and two):
                break
            size = min(len(one), len(two))
            mates = one.slice(0, size), two.slice(0, size)
            if not warned and (at := await asyncio.to_thread(_first_mismatch, *mates)) < size:
                warned = True
                warn(
                    f"read {pairs + at + 1:,} is '{printable(one.names[at])}' in {place(paths[0])} "
                    f"but '{printable(two.names[at])}' in {place(paths[1])}; "
                    "--mate needs the same reads in the same order"
                )
            yield await asyncio.to_thread(_zipped, *mates)
            blocks, pairs = [one.slice(size, len(one)), two.slice(size, len(two))], pairs + size
    if one or two:
        short, long = map(place, paths if two else paths[::-1])
        raise InputError(
            f"{short}: it ends at read {pairs:,}, but {long} goes on; "
            "--mate needs two files with the same reads in the same order"
        )


def _first_mismatch(one: PatternBlock, two: PatternBlock) -> int:
    """The first pair whose ids differ in more than a last byte, as in `/1`; else the length."""
    if np.array_equal(one.names.data, one.patterns.data):  # these reads have no ids
        return len(one)
    alike = int(np.append(one.names.lengths == two.names.lengths, False).argmin())
    first, second = one.names.slice(0, alike), two.names.slice(0, alike)
    differs = first.data != second.data
    differs[first.offsets[1:][first.lengths > 0] - 1] = False
    return int(np.searchsorted(first.offsets, np.append(differs, True).argmax(), "right")) - 1


def _zipped(one: PatternBlock, two: PatternBlock) -> PatternBlock:
    entries = None
    if one.entries is not None and two.entries is not None:
        entries = _alternating(one.entries, two.entries)
    return PatternBlock(
        _alternating(one.patterns, two.patterns), _alternating(one.names, two.names), entries
    )


def _alternating(one: Strings, two: Strings) -> Strings:
    lengths = np.stack([one.lengths, two.lengths], axis=1).ravel()
    is_first = np.tile([True, False], len(one)).repeat(lengths)
    data = np.empty(len(is_first), np.uint8)
    data[is_first], data[~is_first] = one.data, two.data
    return Strings(data, offsets_of(lengths))
