"""An open index's sections: streamed as verified chunks, and kept or copied once that pays.

Cancelling a coroutine here stops its reads, waits for its kernels, and keeps what was loaded.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, aclosing
from functools import partial
from typing import Self, TypeVar

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Ints, cache_aligned
from streamfm.budget import format_size, release_memory, resident_bytes
from streamfm.engine.costs import (
    DECODE_SECONDS,
    DISK_SPEED,
    KERNELS_SECONDS,
    STAGE_SECONDS,
    scan_seconds,
    worth_loading,
)
from streamfm.engine.memory import MemoryPlan, memory_for
from streamfm.engine.producer import Producer
from streamfm.engine.resources import Resources
from streamfm.errors import OnePassError
from streamfm.format import bwt, samples
from streamfm.format.codecs import DECODERS, decode, parts_within, pieces_within
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind, Section
from streamfm.jit import has_compiled
from streamfm.search.direct import Decoded, Samples, pair_masks, sum_pairs
from streamfm.search.head import Head, Table, fill_table, thinned
from streamfm.search.lookup import Lookup, fill_lookup
from streamfm.storage import Access
from streamfm.storage.copy import LocalCopy
from streamfm.threads import Gate

R = TypeVar("R")
_WIDEST_SPAN = 1 << 16  # pieces from a sparse chunk's first to its last
_COMPILER_BYTES = 48 << 20  # if one kernel was not cached, the next may be compiled in mid-pass
_COPY_SHARE = 3 / 4  # of the scratch space; the rest is left for spilling


class Store:
    """The head, the resident sections, and a way to scan the others."""

    head: Head
    table: Table  #: the finest that is decoded

    def __init__(self, producer: Producer, memory: MemoryPlan, resources: Resources) -> None:
        self.producer, self.memory, self.resources = producer, memory, resources
        self.header, self.workers = producer.header, resources.workers
        self.decoded: Decoded | None = None
        self._turns = Gate(1)
        self.samples: Samples | None = None
        self.last_text: dict[int, Bytes] = {}  #: the last pieces of stored text that were read
        self._walked = 0.0  # the steps of walks so far
        source = producer.source
        self.pipe = source.access is Access.ONCE
        self.medium = (
            DISK_SPEED if source.local or self.pipe else (source.latency, source.bandwidth)
        )
        self._reading_seconds = 0.0  # that scans of the source have taken, by the cost model
        self._streaming_seconds, self._steps = KERNELS_SECONDS, 0.0  # likewise for searches

    @classmethod
    async def open(cls, producer: Producer, memory: MemoryPlan, resources: Resources) -> Self:
        """Loads the head."""
        self = cls(producer, memory, resources)
        producer.buffer = memory.buffer
        producer.budget, producer.threads = memory.budget, memory.threads
        producer.reserve(memory.resident_end)
        await producer.keep(self.header.tables[0].end)
        lookup = await self._load_lookup(self.header[Kind.LOOKUP])
        self.table = await self._load_table(self.header.tables[0])
        self.head = Head(self.header, lookup, self.table)
        if self.pipe:
            self._plan_copy()
        return self

    def turn(self) -> AbstractAsyncContextManager[None]:
        """The sole right to read the file. Callers get it in turn, for one pass at most."""
        return self._turns.entered(1)

    @property
    def contested(self) -> bool:
        """Whether anyone waits for a turn."""
        return bool(self._turns.waiting)

    def end_of(self, locating: bool) -> int:
        """Where the part of the file ends that counting, or locating, reads."""
        return self.header.size if locating else self.header[Kind.B].end

    def one_pass(self, end: int) -> bool:
        """Whether the file up to this offset can be read only once."""
        return self.pipe and max(self.memory.resident_end, self._copy_end()) < end

    def second_pass_error(self, why: str, end: int, needed: int | None = None) -> OnePassError:
        """The refusal of a second pass over a pipe.

        It names the budget that would keep the file up to `end`, or give `needed` working bytes.
        """
        threads, budget = self.workers.threads, self.memory.budget
        size = memory_for(self.header, threads, resident_end=end)
        if needed is not None:
            size = min(size, memory_for(self.header, threads, working_bytes=needed))
        limit, scratch = (
            ("--resident", "--scratch-size")
            if budget.whole_process
            else ("`resident`", "`scratch_size`")
        )
        return OnePassError(
            f"{self.producer.source.name}: {why}, but a pipe gives one pass and this index is not "
            f"kept in memory. Leave out {limit} and allow at least {budget.option(size)}, or give "
            f"the index as a file or URL, or set {scratch} to "
            f"{format_size(int(end / _COPY_SHARE) + 1)} on a disk that has so much free"
        )

    def usable(self, planned: int, expected: float = math.inf) -> int:
        """The bytes that a job may take: as planned, but at least an eighth of the working memory.

        A cap on the process also covers what no plan sees, such as the compiler and compressors,
        so there a job gives way to whatever else has been measured. Freed memory is returned first,
        unless the job is `expected` to take so little that it does not matter.
        """
        memory = self.memory
        if memory.budget.whole_process:
            unloaded = max(0, memory.resident_end - self.producer.kept)
            unloaded += 0 if self.decoded else memory.direct
            allowed = memory.budget.size + memory.budget.overhead - memory.transient - unloaded
            allowed -= _COMPILER_BYTES if has_compiled() else 0
            if resident_bytes() + min(planned, 4 * expected) > allowed:
                release_memory()
            planned = min(planned, allowed - resident_bytes())
        return max(planned, memory.working_bytes // 8)

    def streamed(self, table: int) -> tuple[Section, ...]:
        """The sections that a search streams if it starts at this table."""
        return (*self.header.tables[table + 1 :], self.header[Kind.B])

    def pass_seconds(self, steps: float, table: int) -> float:
        """The time of one more pass for so many steps, once what may be kept or copied has been."""
        sections = self.streamed(table)
        if self.one_pass(sections[-1].end):
            return math.inf
        seconds = 0.0
        for section in sections:
            medium = None if section.end <= self.memory.resident_end else self.medium
            if medium and section.end <= self._copy_end() and 2 * steps > section.pieces:
                medium = DISK_SPEED
            seconds += scan_seconds(section, steps, medium) + (2 * medium[0] if medium else 0)
        return seconds

    def reading_seconds(self, kind: Kind, pieces: float) -> float:
        """The time to read and decode so many pieces of a section, as things stand."""
        if kind == Kind.B and self.decoded:
            return 0
        return scan_seconds(self.header[kind], pieces, self._medium_of(self.header[kind]))

    async def prepare(self, steps: int, step_seconds: float) -> None:
        """Loads a finer table, or all of B, once the steps asked for so far would repay that."""
        header, memory = self.header, self.memory
        first = self.head.stage_of(self.table)
        self._steps += steps
        self._streaming_seconds += steps * step_seconds
        self._streaming_seconds += sum(
            scan_seconds(s, steps, self._medium_of(s)) for s in self.streamed(first)
        )
        if memory.direct and not self.decoded:
            loading = sum(scan_seconds(s, math.inf, self._medium_of(s)) for s in self.streamed(0))
            if worth_loading(
                self._streaming_seconds / 2, loading + 2 * memory.direct * DECODE_SECONDS
            ):
                await self._decode_whole()
        elif memory.table > first:
            section = header.tables[memory.table]
            loading = 2 * scan_seconds(section, math.inf, self._medium_of(section))
            if worth_loading(
                self._steps * STAGE_SECONDS
                + scan_seconds(section, self._steps, self._medium_of(section)),
                2 * loading,
            ):
                self.table = await self._load_table(section, memory.thinned)

    async def prepare_walks(self, steps: float) -> None:
        """Beside a decoded B, it decodes the samples once that pays, if they take little memory."""
        header, section = self.header, self.header[Kind.SUFFIX_SAMPLES]
        size = header.rows // 4 + 8 * (header.rows // section.spacing + header.separators)
        self._walked += steps
        loading = (
            scan_seconds(section, math.inf, self._medium_of(section)) + size * DECODE_SECONDS * 4
        )
        fits = self.decoded and 16 * size < self.memory.working_bytes
        spent = KERNELS_SECONDS / 2 + self._walked * STAGE_SECONDS
        if fits and not self.samples and worth_loading(spent, loading):
            parts = await self.scan(
                section, np.arange(section.pieces), partial(samples.decode, section)
            )
            rows, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
            del parts
            self.samples = await self.workers.run(
                Samples.of, rows, positions, header.rows, section.spacing
            )

    async def scan(self, section: Section, pieces: Ints, use: Callable[[Chunk], R]) -> list[R]:
        """Streams these pieces, and uses each verified chunk on a worker thread."""
        if not len(pieces):
            return []
        places = cuts(pieces, pieces_within(section, self.memory.chunk), 1)
        async with aclosing(self.chunks(section, pieces, places)) as chunks:
            parts = await self.workers.map(partial(self.checked, section, use), chunks)
        return [result for results in parts for result in results]

    async def chunks(
        self, section: Section, pieces: Ints, places: Iterable[int]
    ) -> AsyncGenerator[Chunk]:
        """These pieces, cut into chunks at these places. Use each through `checked`."""
        await self.admit(section, len(pieces))
        done = 0
        async with aclosing(self.producer.chunks(section, pieces, places)) as chunks:
            async for chunk in chunks:
                self.resources.report(
                    f"pass {self.producer.passes}, {section.name}", done, len(pieces)
                )
                done += len(chunk)
                yield chunk

    def checked(self, section: Section, use: Callable[[Chunk], R], chunk: Chunk) -> list[R]:
        """Verifies a chunk, and uses it: in parts, if its pieces say that they are large."""
        self.producer.verify(section, chunk)
        with self.producer.naming_damage():
            if not DECODERS[section.codec].stated_bytes:
                return [use(chunk)]
            most = 4 * self.memory.widest_chunk
            return list(map(use, parts_within(section, chunk, most, self.producer.afford)))

    async def admit(self, section: Section, pieces: int) -> None:
        """Before pieces are read: keeps their section in memory, or copies it, if that now pays."""
        producer, (latency, bandwidth) = self.producer, self.medium
        if section.end <= producer.kept:
            return None
        spent = self._reading_seconds + pieces / section.pieces * section.length / bandwidth
        self._reading_seconds = spent + latency
        front = max(
            producer.kept,
            producer.copy.end if producer.copy and producer.copy.end > producer.copy.start else 0,
        )
        worthwhile = self.pipe or worth_loading(spent, (section.end - front) / bandwidth)
        producer.copying = False
        if worthwhile and section.end <= self.memory.resident_end:
            producer.copying = self.pipe
            return await producer.keep(section.end)
        if self.pipe or (worthwhile and section.end <= self._copy_end()):
            self._plan_copy()
            await producer.keep(self.memory.resident_end)
            producer.copying = True
        passed = max(section.offset, producer.kept) < producer.position
        if self.pipe and passed and self.one_pass(section.end) and producer.kept < section.end:
            raise self.second_pass_error("this query needs another pass", self.header.size)
        return None

    def _medium_of(self, section: Section) -> tuple[float, float] | None:
        return None if section.end <= self.producer.kept else self.medium

    def _copy_end(self) -> int:
        """How far a local copy reaches, or may: through the whole file, or through B, or 0."""
        if self.producer.copy or self.producer.source.local:
            return self.producer.copy.limit if self.producer.copy else 0
        most = self.memory.resident_end + self.resources.scratch.free * _COPY_SHARE
        return next(
            (
                end
                for end in (self.header.size, self.header[Kind.B].end)
                if self.memory.resident_end < end <= most
            ),
            0,
        )

    def _plan_copy(self) -> None:
        start = max(self.memory.resident_end, self.producer.kept)
        if not self.producer.copy and (end := self._copy_end()) > start:
            self.producer.copy = LocalCopy(self.resources.scratch, start, end)

    async def _decode_whole(self) -> None:
        header, section = self.header, self.header[Kind.B]
        await self.producer.keep(section.end)
        if header.alphabet.is_dna:
            (pairs, bases), rows = await self._load_pairs(section), bwt.allocate(section, 0)
        else:
            if len(header.tables) > 1:
                self.table = await self._load_table(header.tables[-1])
            pairs, bases, rows = NO_INTS, NO_INTS, await self._load_rows(section)
        self.decoded = Decoded(pairs, bases, self.table, rows, header.columns, header.rows)

    async def _load_pairs(self, section: Section) -> tuple[Ints, Ints]:
        columns = self.header.columns
        words = 4 * section.pieces << (section.shift - 6)
        values = cache_aligned(8 * words).view(np.int64).reshape(section.pieces, -1)

        def pair(chunk: Chunk) -> None:
            out = values[chunk.numbers[0] : chunk.numbers[-1] + 1].ravel()
            pair_masks(decode(section, chunk).masks, columns, out)

        await self.scan(section, np.arange(section.pieces), pair)
        mapped = self.header.first_rows[columns]
        return values.ravel(), await self.workers.run(sum_pairs, values.ravel(), mapped)

    async def _load_table(self, section: Section, thin: bool = False) -> Table:
        table = Table.empty(thinned(section) if thin else section, len(self.header.columns))
        await self.scan(
            section,
            np.arange(section.pieces),
            lambda chunk: fill_table(table, chunk.numbers, decode(section, chunk), section.shift),
        )
        return table

    async def _load_lookup(self, section: Section) -> Lookup:
        entries, large = np.empty(Lookup.size(section), np.int64), []

        def fill(chunk: Chunk) -> Ints:
            return fill_lookup(entries, section, chunk.numbers, decode(section, chunk))

        for column in np.arange(section.pieces).reshape(2, -1):
            large += await self.scan(section, column, fill)
        return Lookup.of(self.header, entries, large)

    async def _load_rows(self, section: Section) -> bwt.Rows:
        rows, pieces = bwt.allocate(section, section.pieces), np.arange(section.pieces)
        await self.scan(section, pieces, lambda c: bwt.decode(section, c, rows, int(c.numbers[0])))
        return rows


def cuts(pieces: Ints, most: int, bucket: int) -> Iterator[int]:
    """Cuts pieces into chunks: between buckets if it can, so that each bucket is gathered once."""
    first = 0
    while first < len(pieces):
        yield first
        last = min(first + most, int(np.searchsorted(pieces, pieces[first] + _WIDEST_SPAN)))
        if last < len(pieces):
            aligned = int(np.searchsorted(pieces, pieces[last] // bucket * bucket))
            last = aligned if aligned > first else last
        first = last
    yield len(pieces)
