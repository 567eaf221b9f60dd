"""The four primitives on one open file: `search`, `locate`, `records` and `text`.

Each takes a whole batch, and reads the file forwards. Awaits of `search` or `locate` that are
pending together share their passes. Cancelling one abandons it, and leaves the reader usable.
"""

from __future__ import annotations

import logging
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings, distinct
from streamfm.engine.info import Info, stream_records
from streamfm.engine.memory import MemoryPlan
from streamfm.engine.parts import Parts
from streamfm.engine.producer import Producer
from streamfm.engine.resources import Resources, Traffic
from streamfm.engine.scheduler import Scheduler
from streamfm.engine.store import Store
from streamfm.format.codecs import decode
from streamfm.format.fields import FieldValues
from streamfm.format.pieces import Chunk
from streamfm.format.records import Records
from streamfm.format.sections import Kind, Section
from streamfm.format.stated import afford
from streamfm.reader.searching import Continued, Found, Searching
from streamfm.reader.text import read_text
from streamfm.reader.walks import Rows, Sink, Walker
from streamfm.search.head import Spans
from streamfm.storage import Access

T = TypeVar("T")
_SHORT_NAME = 128
_SLOW_SECONDS = 3
_log = logging.getLogger("streamfm.queries")


class Reader:
    """One open index file."""

    def __init__(self, store: Store) -> None:
        self.store, self.scheduler = store, Scheduler(store)
        self.name, self.info = store.producer.source.name, Info.of(store.header)
        self.header, self.head, self.costs = store.header, store.head, self.scheduler.costs
        self._advised = False
        self._walker = Walker(self.scheduler)

    @classmethod
    async def open(cls, producer: Producer, resources: Resources) -> Reader:
        """Loads the head. It uses no more of the workers' threads than the budget allows."""
        producer.check_size()
        header, workers = producer.header, resources.workers
        pipe = producer.source.access is Access.ONCE
        memory = MemoryPlan.of(
            header, resources.budget, resources.resident, workers.threads, pipe=pipe
        )
        workers.threads = memory.threads
        return cls(await Store.open(producer, memory, resources))

    def replan(self, memory: MemoryPlan) -> None:
        """Goes on with other buffers and working memory. No call may be in hand."""
        self.store.memory, self.store.producer.buffer = memory, memory.buffer
        self.costs.working_bytes = memory.working_bytes

    @property
    def traffic(self) -> Traffic:
        """What has been read so far."""
        producer = self.store.producer
        return Traffic(producer.passes, producer.source.reads, producer.source.bytes_read)

    def advise_stored_text(self, seconds: float) -> None:
        """Says once that stored text would be faster, if walking for it takes long."""
        if seconds > _SLOW_SECONDS and not self._advised:
            self._advised = True
            _log.info("%s: an index built with --store-text would be much faster", self.name)

    def spans(self, patterns: Parts[Strings], strands: int = 1) -> Parts[Spans]:
        """The patterns as `search` takes them. The reverse strands follow in reverse order."""
        return patterns.map(lambda part: self.head.spans(part, strands))

    async def search(
        self,
        spans: Parts[Spans] | Parts[Continued],
        kind: tuple[str, float] = ("", 0),
        *,
        whole: bool = True,
        follow: int = 0,
        final: bool = False,
    ) -> Parts[Found]:
        """The rows of each span or, unless `whole`, those of its longest suffix that occurs.

        `kind` names this sort of search for the cost model, with a guess at the share of absent
        patterns. `follow` prepares so many hits of each span for `locate`, which can then place
        those of a rare, long span in this same pass. `final` says that nothing else will be asked.
        """
        return await self.scheduler.run(
            spans,
            lambda context, part, share: Searching(part, kind, whole, follow, share.allowance),
            final=final and spans.last and self.store.resources.single_query,
        )

    async def locate(self, rows: Parts[Rows], sink: Sink) -> None:
        """Gives the sink the position of each row, with its label, in any order."""
        await self._walker.locate(rows, sink)

    async def records(self, positions: Ints, fields: Sequence[str] = ()) -> Records:
        """The records that hold these ascending positions, each once, with these fields."""
        section, sizes = self.header[Kind.RECORDS], []
        pieces = distinct(positions >> section.shift)

        def values_in(field: Section, chunk: Chunk) -> FieldValues:
            first, last = np.searchsorted(positions, chunk.keys(field.shift))
            numbers = found.numbers[distinct(found.holding(positions[first:last]).clip(0))]
            values = decode(field, chunk).of(numbers)
            sizes.append(max(len(values.data) - _SHORT_NAME * len(values), 0))
            afford(self.store.resources.budget, sum(sizes), self.name)
            return FieldValues(numbers, values)

        def holding(chunk: Chunk) -> Records:
            block: Records = decode(section, chunk)
            first, last = np.searchsorted(positions, chunk.keys(section.shift))
            block = block.take(distinct(block.holding(positions[first:last])))
            if len(block.names.data) > _SHORT_NAME * len(block):  # the caller planned for those
                sizes.append(len(block.names.data))
                afford(self.store.resources.budget, sum(sizes), self.name)
            return block

        async with self.store.turn():
            found = Records.join(await self.store.scan(section, pieces, holding))
            found = found.take(np.flatnonzero(np.diff(found.numbers, prepend=-1)))
            for name, field in self.header.field_sections.items():
                if name in fields and len(found):
                    parts = await self.store.scan(field, pieces, partial(values_in, field))
                    numbers = np.concatenate([part.numbers for part in parts])
                    values = FieldValues(numbers, Strings.join([part.values for part in parts]))
                    with self.store.producer.naming_damage():
                        found.fields[name] = values.of(found.numbers)
        return found

    async def text(self, starts: Ints, ends: Ints) -> Strings:
        """The text of ranges of positions. A record's end has a byte that is no part of it."""
        return await read_text(self._walker, starts, ends)

    async def all_records(self, fields: Sequence[str] = ()) -> AsyncGenerator[Records]:
        """Every record, in order. Nothing else can read the file until this ends."""
        section = self.header[Kind.RECORDS]
        async with self.store.turn():
            await self.store.admit(section, section.pieces)
            async with aclosing(stream_records(self.store.producer, fields)) as blocks:
                async for block in blocks:
                    yield block

    async def keep(self, parts: Parts[T], steps: Callable[[T], int] | None = None) -> Parts[T]:
        """Computes each part once, so that it no longer holds on to what it was made from.

        `steps` tells from a part's value how many steps its next search takes.
        """
        return await parts.kept(self.store.resources, steps)
