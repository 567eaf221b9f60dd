"""Finds the hits of regular expressions, each by the plan that is cheaper.

One plan locates literals of which a match must hold one, and checks the lines around them. The
other checks every line. `search.expressions` says what a line and a hit are.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import aclosing, nullcontext
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings, distinct, offsets_of, ranges, runs
from streamfm.budget import MIB
from streamfm.engine.costs import PATTERN_BYTES, scan_seconds
from streamfm.engine.parts import Part, Parts
from streamfm.errors import MemoryBudgetError
from streamfm.format.codecs import decode
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind
from streamfm.reader.plans import Seconds, locate_seconds, walk_seconds
from streamfm.reader.reader import Reader
from streamfm.reader.searching import FOLLOWED_BYTES, Found, make_labels
from streamfm.reader.sweep import ByPosition, Stretches, by_position, whole_text
from streamfm.reader.walks import Rows, Sink
from streamfm.scratch.sorting import Sorter
from streamfm.scratch.spillable import Spillable
from streamfm.search.expressions import PROGRAM_BYTES, Expression
from streamfm.search.follow import Followed
from streamfm.search.literals import Condition

#: The most strings that a class may turn one literal into: at first, and if those are frequent.
_VARIANTS = 1, 64
_FEW_HITS = 1 << 10  # of a literal, which are followed; counting more literals would save little
_GROUP = 1 << 10  # patterns that are searched together, at most
_SLICE = 1 << 18  # symbols that a thread takes at a time
_MOST_WINDOWS = 16 * MIB  # that are read at once
# Seconds, on the same machine as those of `engine.costs`.
_READ_SECONDS, _MATCH_SECONDS = 1.2e-9, 1.5e-9  # of one symbol of the stored text
_LINE_SECONDS = 3e-6  # to find a candidate's line and check it
_SHARING = 10  # hits of a literal that need the same piece, as measured on source code
_READS_AT_ONCE = 16
#: RE2 lets go of the interpreter's lock in each call. Threads whose calls cover fewer symbols than
#: this would spend most of their time handing that lock over, so they take turns.
_DENSE_SYMBOLS = 1 << 10
_WALKED_SYMBOLS = 64  # on either side of a candidate, at first


async def find_expressions(reader: Reader, patterns: Parts[Strings], sink: Sink) -> None:
    """Gives the sink the label, the position and the length of every hit, once."""
    listed = await reader.store.workers.run(lambda: Strings.join(list(patterns)))
    search = _RegexSearch(reader, patterns.sparing(listed.nbytes), listed, sink)
    first = 0
    while first < len(listed):
        first += await search.run(np.arange(first, min(first + _GROUP, len(listed))))


class _Counted(NamedTuple):
    """The literals of some patterns' conditions, each pattern's own, once they are searched."""

    numbers: Ints  #: the patterns' places in the batch
    hits: list[float]  #: of each one's cheapest literals
    rows: Parts[tuple[Ints, Found]]  #: each literal's pattern, or -1 if it is not among those


class _Lines(NamedTuple):
    """Lines to check."""

    number: int  #: the pattern's place in the batch
    ranges: Ints  #: as `Expression.hits` takes them


class _RegexSearch:
    """One batch in one file."""

    def __init__(
        self, reader: Reader, batch: Parts[Strings], patterns: Strings, sink: Sink
    ) -> None:
        self._reader, self._workers = reader, reader.store.workers
        self._batch, self._sink = batch, sink
        self._dense, self._turn = np.zeros(len(patterns), np.bool_), threading.Lock()
        info, memory = reader.info, reader.costs.working_bytes
        self._longest = memory // (16 if info.store_text else 48)  # of a line
        self._expression = lru_cache(max(1, memory // (8 * PROGRAM_BYTES)))(
            lambda at: Expression(patterns[at], info.ignore_case, bool(info.normalized))
        )

    async def run(self, numbers: Ints) -> int:
        """Searches for as many of these patterns as fit the memory, and says how many."""
        first = await self._count(numbers, _VARIANTS[0])
        numbers, hits = first.numbers, np.array(first.hits)
        second = await self._count(numbers[hits > _FEW_HITS], _VARIANTS[1])
        later = np.full(len(numbers), np.inf)
        later[second.numbers - numbers[0]] = second.hits
        # The patterns for which the second count had no room wait for the next group.
        size = np.append(np.flatnonzero(hits > _FEW_HITS), len(numbers))[len(second.numbers)]
        numbers, hits, later = numbers[:size], hits[:size], later[:size]
        scans = _worth_scanning(self._reader, np.minimum(hits, later))

        async def locate(sorter: Sorter) -> None:
            for counted, used in (first, hits <= later), (second, later < hits):
                if len(wanted := numbers[used & ~scans]):
                    rows = counted.rows.map(partial(_rows, wanted))
                    await self._reader.locate(rows, ByPosition(sorter, self._reader))

        if not scans.all():
            checked = dict.fromkeys(numbers.tolist(), -1)
            async with aclosing(by_position(self._reader, locate)) as blocks:
                async for positions, owners in blocks:
                    await self._check_around(positions, owners, checked)
        if scans.any():
            await self._scan(numbers[scans].tolist())
        return len(numbers)

    async def _count(self, numbers: Ints, variants: int) -> _Counted:
        """Counts the literals of the first of these patterns, while those fit the memory."""
        reader, costs = self._reader, self._reader.costs
        conditions: list[Condition] = []
        literals: list[list[bytes]] = []
        step_bytes = costs.step_bytes + 2 + FOLLOWED_BYTES * bool(costs.stages)
        size = 0

        def derive() -> int:
            conditions.append(self._expression(int(numbers[len(literals)])).condition(variants))
            literals.append(sorted(set(conditions[-1].literals())))
            return sum(3 * PATTERN_BYTES + len(literal) * step_bytes for literal in literals[-1])

        while len(literals) < len(numbers) and size <= costs.working_bytes // 16:
            size += await self._workers.run(derive)
        strings = Strings.of(literal for some in literals for literal in some)
        state, steps = offsets_of(strings.lengths * step_bytes), costs.steps(strings.lengths)
        parts = [
            Part(Spillable(strings.slice(a, b)), a, b - a, int(steps[a:b].sum()), int(held))
            for a, b in runs(state + PATTERN_BYTES * np.arange(len(state)), costs.part_bytes)
            for held in [state[b] - state[a] + PATTERN_BYTES * (b - a)]
        ]
        batch = Parts[Strings](parts, self._batch.held_bytes, interactive=self._batch.interactive)
        found = await reader.search(reader.spans(batch), ("literals", 0.3), follow=_FEW_HITS)

        def choose() -> tuple[list[float], Ints]:
            counts = (count for part in found for count in part.counts.tolist())
            hits, owners = [], []
            for number, condition, some in zip(numbers, conditions, literals, strict=False):
                least, chosen = condition.cheapest(dict(zip(some, counts, strict=False)))
                hits.append(least)
                owners += [number if literal in chosen else -1 for literal in some]
            return hits, np.array(owners, np.int64)

        hits, owners = await self._workers.run(choose)
        rows = found.map(lambda part, at: (owners[at : at + len(part.counts)], part), found.firsts)
        return _Counted(numbers[: len(hits)], hits, rows)

    async def _check_around(self, positions: Ints, owners: Ints, checked: dict[int, int]) -> None:
        """Checks the line of each candidate, unless it lies before `checked` of its pattern."""
        reader, extent = self._reader, self._reader.header.extent
        fresh = positions > np.array([checked[owner] for owner in owners.tolist()])
        positions, owners = positions[fresh], owners[fresh]
        reach = _WALKED_SYMBOLS
        if reader.info.store_text:  # a wider window costs less than reading again
            reach = min(max(MIB // (len(positions) + 1), 128), 4096)
        while len(positions):
            reach = min(reach, self._longest + 1)
            starts, ends = (positions - reach).clip(0), (positions + reach + 1).clip(max=extent)
            sizes = offsets_of(np.minimum(ends - starts, np.diff(ends, prepend=0)))
            waiting = np.ones(len(positions), np.bool_)
            for first, last in runs(sizes, min(self._longest, _MOST_WINDOWS)):
                if not len(some := first + np.flatnonzero(waiting[first:last])):
                    continue
                read = await Stretches.read(reader, starts[some], ends[some])
                await self._prepare(read)
                text, lines = await self._workers.run(_lines, read, positions[some])
                read = read._replace(data=np.empty(0, np.uint8))
                jobs = await self._workers.run(
                    _assign, read, lines, positions, owners, waiting, checked
                )
                await self._check(text, iter(jobs), partial(_positions, read))
                del text
            positions, owners = positions[waiting], owners[waiting]
            if len(positions) and reach > self._longest:
                raise self._too_long()
            reach *= 8

    async def _scan(self, numbers: list[int]) -> None:
        """Checks every line."""
        reader, info = self._reader, self._reader.info
        walking = info.symbols * walk_seconds(info, reader.costs) * (not info.store_text)
        reader.advise_stored_text(walking)
        held = bytearray()  # the line that has not ended yet

        def take(block: Bytes) -> tuple[bytes, list[Ints]]:
            text, slices, at = block.tobytes(), [], 0
            if (last := text.rfind(b"\n")) >= 0:
                text, last = bytes(held) + text if held else text, last + len(held)
                held.clear()
            held.extend(memoryview(text)[last + 1 :])
            while at <= last:
                slices.append(np.array([[at, end := text.find(b"\n", min(at + _SLICE, last))]]))
                at = end + 1
            return text, slices

        async with aclosing(whole_text(reader)) as blocks:
            async for origin, block in blocks:
                edges = np.array([0, len(block)])
                await self._prepare(Stretches(block, origin + edges[:1], origin + edges[1:], edges))
                start = origin - len(held)
                text, slices = await self._workers.run(take, block)
                jobs = (_Lines(number, lines) for number in numbers for lines in slices)
                await self._check(text, jobs, partial(np.add, start))
                del text
                if len(held) > self._longest:
                    raise self._too_long()

    async def _prepare(self, text: Stretches) -> None:
        """Puts a line feed at each record's end, and lowers the capitals if the index does."""
        store, info = self._reader.store, self._reader.info
        by_zeros = info.store_text and not store.header.counts[0]
        section = store.header[Kind.RECORDS]

        def convert(start: int) -> None:
            some = text.data[start : start + _SLICE]
            if by_zeros:
                some += (some == 0).view(np.uint8) * np.uint8(ord("\n"))
            if info.ignore_case:
                some += (some - np.uint8(ord("A")) < 26).view(np.uint8) * np.uint8(32)

        def end_records(chunk: Chunk) -> None:
            records = decode(section, chunk)
            places = text.places(ends := records.starts + records.lengths, ends + 1)
            text.data[places[places >= 0]] = ord("\n")

        if by_zeros or info.ignore_case:
            await self._workers.each(convert, range(0, len(text.data), _SLICE))
        if not by_zeros:
            firsts, lasts = text.starts >> section.shift, (text.ends - 1) >> section.shift
            async with store.turn():
                await store.scan(section, distinct(ranges(firsts, lasts - firsts + 1)), end_records)

    async def _check(
        self, text: bytes, jobs: Iterator[_Lines], positions: Callable[[Ints], Ints]
    ) -> None:
        """Gives the sink the hits. `positions` tells those of places in the text."""
        left: list[_Lines] = []

        def step(job: _Lines) -> None:
            expression = self._expression(job.number)
            with self._turn if self._dense[job.number] or len(job.ranges) > 1 else nullcontext():
                hits, rest = expression.hits(text, job.ranges)
            self._dense[job.number] = len(hits) * _DENSE_SYMBOLS > np.diff(job.ranges).sum()
            if len(rest):
                left.append(_Lines(job.number, rest))
            if len(hits):
                numbers, (starts, ends) = np.full(len(hits), job.number), hits.T
                labels = make_labels(numbers, 0 * numbers, 0)
                self._sink.add(labels, positions(starts), ends - starts)

        while some := [*left, *islice(jobs, 256 - len(left))]:
            left.clear()
            await self._workers.each(step, some)

    def _too_long(self) -> MemoryBudgetError:
        budget = self._reader.store.resources.budget
        return MemoryBudgetError(
            f"{self._reader.name}: an expression needs each line in memory, and one has more than "
            f"the {self._longest:,} bytes that the budget allows; try "
            f"{budget.option(4 * budget.size)} or more"
        )


def _worth_scanning(reader: Reader, hits: Seconds) -> Flags:
    """For patterns with so many candidates: which are found sooner by checking every line.

    Both plans have costs that their patterns share, so every cut of the sorted counts is tried.
    """
    info, costs, header = reader.info, reader.costs, reader.header
    latency, bandwidth = reader.store.medium

    def reading(kind: Kind, pieces: Seconds) -> Seconds:
        section = header[kind]
        share = (pieces / section.pieces).clip(max=1)
        waiting = (pieces * latency / _READS_AT_ONCE).clip(max=section.length / bandwidth)
        seconds: Seconds = share * scan_seconds(section, np.inf, reader.store.medium) + waiting
        return seconds

    order = np.argsort(hits)
    located = np.append(0, hits[order].cumsum())  # for each number of patterns that do not scan
    seconds = located * (locate_seconds(info, costs) + _LINE_SECONDS)
    if not reader.store.decoded:
        seconds += info.sample_spacing / 2 * reading(Kind.B, located / _SHARING)
    if info.store_text:
        whole = info.symbols * _READ_SECONDS + header[Kind.TEXT].length / bandwidth
        seconds += whole * (located / _SHARING / header[Kind.TEXT].pieces).clip(max=1)
    else:
        whole = info.symbols * walk_seconds(info, costs)
        seconds += located * 3 * _WALKED_SYMBOLS * walk_seconds(info, costs)
    scanning = np.arange(len(hits), -1, -1)
    seconds += scanning * info.symbols * _MATCH_SECONDS + whole * (scanning > 0)
    scans: Flags = np.argsort(order) >= seconds.argmin()
    return scans


def _rows(wanted: Ints, counted: tuple[Ints, Found]) -> Rows:
    """The rows of the chosen literals of some patterns, each labelled with its pattern."""
    owners, found = counted
    used = np.isin(owners, wanted)
    if followed := found.followed:  # the samples of the others need not be read
        kept = used[followed.patterns]
        rows = followed.rows[kept.repeat(followed.hits * followed.depths)]
        patterns, hits, depths = (column[kept] for column in followed[:3])
        found = found._replace(followed=Followed(patterns, hits, depths, rows))
    return Rows.of(owners, found, used * found.counts)


def _lines(read: Stretches, positions: Ints) -> tuple[bytes, Ints]:
    """The text, and the places in it of the whole lines that hold these ascending positions."""
    text, lines, end = read.data.tobytes(), list[int](), -1
    which = read.starts.searchsorted(positions, "right") - 1
    columns = read.places(positions, positions), read.offsets[which], read.offsets[which + 1]
    for place, low, high in zip(*(column.tolist() for column in columns), strict=True):
        if place > end:
            start, end = text.rfind(b"\n", low, place) + 1, text.find(b"\n", place, high)
            if end < 0:
                end = high - 1
            elif start or not (low or read.starts[0]):
                lines += start, end
    return text, np.array(lines, np.int64).reshape(-1, 2)


def _assign(
    read: Stretches,
    lines: Ints,
    positions: Ints,
    owners: Ints,
    waiting: Flags,
    checked: dict[int, int],
) -> list[_Lines]:
    """Gives each line to the patterns that have a candidate in it. Those then wait no more."""
    edges = _positions(read, lines)
    firsts = positions.searchsorted(edges[:, 0])
    counts = positions.searchsorted(edges[:, 1], "right") - firsts
    inside = ranges(firsts, counts)
    keys = owners[inside] * len(lines) + np.arange(len(lines)).repeat(counts)
    numbers, which = np.divmod(distinct(np.sort(keys[waiting[inside]])), len(lines))
    waiting[inside] = False
    jobs = []
    for number in distinct(numbers).tolist():
        chosen = which[slice(*numbers.searchsorted([number, number + 1]))]
        checked[number] = max(checked[number], int(edges[chosen[-1], 1]))
        jobs.append(_Lines(number, lines[chosen]))
    return jobs


def _positions(read: Stretches, places: Ints) -> Ints:
    """Undoes `Stretches.places`."""
    which = read.offsets.searchsorted(places, "right") - 1
    return places + read.starts[which] - read.offsets[which]
