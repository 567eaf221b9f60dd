"""The records that hold any of the patterns, or all of them, and none of some others.

The hits of most patterns are located. A frequent pattern that can only rule records out is instead
looked for in the text of the records that are left, if the counts show that to be cheaper.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamfm.arrays import (
    NO_INTS,
    Column,
    Flags,
    Ints,
    Picked,
    Strings,
    distinct,
    offsets_of,
    ranges,
    runs,
)
from streamfm.engine.parts import Parts
from streamfm.errors import UsageError
from streamfm.format.records import Records
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.normalize import normalize
from streamfm.queries.differences import MOST_REQUEST_PATHS
from streamfm.queries.finding import Finding
from streamfm.queries.groups import Groups, GroupSums, add_counts
from streamfm.queries.hits import Description, Hits
from streamfm.reader.backend import Backend, IndexFile
from streamfm.reader.exact import find_exactly, folded, symbol_bytes
from streamfm.reader.filtering import Placed
from streamfm.reader.plans import locate_seconds, reading_seconds, walking_seconds
from streamfm.reader.reader import Reader
from streamfm.reader.searching import split_labels
from streamfm.reader.sweep import text_budget
from streamfm.reader.walks import Sink
from streamfm.search.scanning import occurrences
from streamfm.search.words import WIDEST_CHARACTER, stands_alone, word_bytes
from streamfm.session.ordering import Choice, HitOrder
from streamfm.session.patterns import as_bytes
from streamfm.session.query import Answer, Load, number, patterns_in, require_records, texts
from streamfm.session.results import Block, reply_refusal, text_bytes
from streamfm.session.session import Session

_AT_ONCE = 8  # requests to the consumer that may share one batch


@dataclass(frozen=True)
class FoundRecords(Block):
    """Records in the order of the index. Each array has an element per record."""

    record: Ints  #: its place in the index, from 0
    record_name: Strings  #: a sequence of bytes, as is the text
    whole_record: Strings | None = None
    fields: dict[str, Strings] | None = None  #: with `show`

    def __len__(self) -> int:
        return len(self.record)

    def columns(self) -> dict[str, Column]:
        """The columns that the command prints."""
        return {"record": self.record_name, **self.present("whole_record", "fields")}


@dataclass(frozen=True)
class Find(Finding[Any]):
    """One answer for all the patterns: `FoundRecords`, or with `count` a number or `Groups`."""

    name = "find"
    subject = "patterns"
    locating = True
    passes = 32
    one_batch = True
    advice = "set max_records or count"
    all: bool = False
    without: str | tuple[str, ...] = texts()
    count: bool = False
    by: str | None = None
    max_records: int | None = number(None, least=0)
    whole_record: bool = False
    show: str | tuple[str, ...] = texts()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.best:
            raise UsageError("find keeps every record that holds a pattern, so it takes no best")
        if self.by is not None and not self.count:
            raise UsageError("by divides a count over groups, so give count too; or else use show")
        if self.count and (self.show or self.whole_record):
            raise UsageError("count lists no records, so it cannot show their fields or text")
        if self.by is not None and self.max_records is not None:
            raise UsageError("give by or max_records, not both")

    def checked(self, backend: Backend) -> Self:
        require_records(
            backend, "find records", [*self.show, *([] if self.by is None else [self.by])]
        )
        self.load(backend, Strings.of(map(as_bytes, self.without)))
        return super().checked(backend)

    def load(self, backend: Backend, patterns: Strings) -> Load:
        return super().load(backend, patterns)._replace(pinned_bytes=2 * patterns.lengths + 160)

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        total = 0
        async with aclosing(self._records(reader, patterns)) as blocks:
            async for records in blocks:
                total, zeros = total + len(records), np.zeros(len(records), np.int64)
                if self.by is not None:
                    groups = Picked(records.values(self.by), np.arange(len(records)))
                    sink.add(zeros, NO_INTS, groups, zeros, zeros + 1, zeros)
                elif not self.count:
                    sink.add(zeros, records.starts, zeros)
                if self.max_records is not None and total >= self.max_records:
                    break
        return patterns.firsts.map(lambda first: np.array([total * (first == 0)]))

    def nothing(self, patterns: Parts[Strings]) -> Parts[Ints]:
        return patterns.firsts.map(lambda _: np.array([0]))

    async def _records(self, reader: Reader, batch: Parts[Strings]) -> AsyncGenerator[Records]:
        """One file's records that are found, in order."""
        unwanted = Strings.of(map(as_bytes, self.without))
        if reader.info.normalized and self.normalizes:
            unwanted = normalize(unwanted)
        patterns = Strings.join([*batch, unwanted])
        wanted = np.arange(len(patterns)) < batch.size
        in_text = await self._cheaper_in_text(reader, batch, patterns, wanted)
        if in_text is None:
            return
        located = np.flatnonzero(~in_text)
        hits = self.kept_hits(
            reader, self._parts(reader, batch, patterns.take(located)), [self.by or "record"]
        )
        async with aclosing(self._holding(hits, wanted[located])) as blocks:
            async for records in blocks:
                if in_text.any() and len(records):
                    others = patterns.take(np.flatnonzero(in_text))
                    held = await self._in_text(reader, records, others)
                    records = records.take(
                        np.flatnonzero((held == wanted[in_text, None]).all(axis=0))
                    )
                yield records

    def _parts(self, reader: Reader, batch: Parts[Strings], patterns: Strings) -> Parts[Strings]:
        load = self.load(IndexFile(reader), patterns)
        return batch.of(patterns.slice, load.steps, load.state_bytes, reader.costs)

    async def _cheaper_in_text(
        self, reader: Reader, batch: Parts[Strings], patterns: Strings, wanted: Flags
    ) -> Flags | None:
        """Which patterns to look for in the records' text; or None if no record can be found."""
        may: Flags = ~wanted | (self.all and batch.size > 1)
        if not (may.any() and self.is_exact) or self.regex or self.strands == 2:
            return np.zeros(len(patterns), np.bool_)
        parts = replace(self._parts(reader, batch, patterns), last=False)
        counts = np.concatenate(list(await find_exactly(reader, parts, 1, Sink(), 0)))
        may[rarest := int(counts[wanted].argmin())] = False
        if not (records := int(counts[rarest] if self.all else counts[wanted].sum())):
            return None
        size = min(records, reader.info.records) * reader.info.symbols / reader.info.records
        reading = reading_seconds(reader.info, reader.costs, records, size)
        locating = [walking_seconds(reader, count) for count in counts.tolist()]
        may &= counts * locate_seconds(reader.info, reader.costs) + locating > reading
        return may

    async def _holding(
        self, hits: AsyncGenerator[Placed], wanted: Flags
    ) -> AsyncGenerator[Records]:
        """The records that hold enough of the `wanted` patterns, and none of the others."""
        needed = int(wanted.sum()) if self.all else 1
        last, seen = Records.join([]), NO_INTS  # the latest record, and the patterns that it holds

        def passing(records: Records, places: Ints, patterns: Ints) -> Flags:
            held = np.bincount(places[wanted[patterns]], minlength=len(records)) >= needed
            held[places[~wanted[patterns]]] = False
            return held

        async with aclosing(hits):
            async for block in hits:
                records, goes_on = block.records, block.records.numbers[:1] == last.numbers
                if len(last) and not goes_on.all():
                    yield last.take(np.flatnonzero(passing(last, 0 * seen, seen)))
                pairs = block.places * len(wanted) + split_labels(block.columns[1])[0]
                pairs = distinct(np.sort(np.append(pairs, seen if goes_on.any() else NO_INTS)))
                places, patterns = np.divmod(pairs, len(wanted))
                yield records.take(np.flatnonzero(passing(records, places, patterns)[: places[-1]]))
                last, seen = records.take(places[-1:]), patterns[places == places[-1]]
        yield last.take(np.flatnonzero(passing(last, 0 * seen, seen)))

    async def _in_text(self, reader: Reader, records: Records, patterns: Strings) -> Flags:
        """Whether each record holds each pattern, a row to a pattern. It reads them in parts."""
        step, margin = text_budget(reader) // 8, WIDEST_CHARACTER
        counts = -(-records.lengths // step)
        owners = np.arange(len(records)).repeat(counts)
        origins, cuts = (
            records.starts[owners],
            records.starts[owners] + step * ranges(0 * counts, counts),
        )
        starts = (cuts - margin).clip(origins)
        ends = (cuts + step + patterns.lengths.max() + margin).clip(
            max=origins + records.lengths[owners]
        )
        held = np.zeros((len(patterns), len(records)), np.bool_)

        def look(text: Strings, first: int) -> None:
            flags = word_bytes(text.data, text.offsets, bool(reader.info.normalized))
            data = folded(reader, text.data)
            for row, pattern in enumerate(patterns):
                symbols = symbol_bytes(reader)[np.frombuffer(pattern, np.uint8)]
                for found in occurrences(data, symbols, len(data)):
                    part = text.offsets.searchsorted(found, "right") - 1
                    low, high, part = text.offsets[part], text.offsets[part + 1], part + first
                    place = found - low + starts[part] - cuts[part]
                    kept = (found + len(pattern) <= high) & (place >= 0) & (place < step)
                    if self.whole_words:
                        kept &= stands_alone(flags, found, found + len(pattern), low, high)
                    held[row, owners[part[kept]]] = True

        for a, b in runs(offsets_of(ends - starts + 64), 2 * step):
            await reader.store.workers.run(look, await reader.text(starts[a:b], ends[a:b]), a)
        return held

    def combine(self, one: Ints, other: Ints) -> Ints:
        return one + other

    async def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Any]]:
        block, patterns = next(iter(batch)), patterns_in(batch)
        if self.by is not None:
            sums = GroupSums(backend, add_counts)
            ranked = sums.ranked(partial(backend.run, self, patterns), lambda _, __, *s: s)
            async with aclosing(ranked):
                async for _, records, groups, _ in ranked:
                    yield Answer(block, 0, Groups(None, groups, records=records))
        elif self.count:
            total = int(next(iter(await backend.run(self, patterns, Sink())))[0])
            yield Answer(
                block, 0, min(total, total if self.max_records is None else self.max_records)
            )
        else:
            order = HitOrder(backend, self, patterns, False, self.show)
            chosen = order.chosen(Choice(limit=self.max_records))
            async with aclosing(self._description.of(backend, order, chosen)) as blocks:
                async for hits in blocks:
                    yield Answer(block, 0, _as_records(hits))

    @property
    def _description(self) -> Description:
        return Description(None, self.whole_record, self.show)

    def empty(self) -> Any:
        if self.by is not None:
            return Groups(None, Strings.of([]), records=NO_INTS)
        return 0 if self.count else _as_records(self._description.empty())

    def joined(self, blocks: list[Any]) -> Any:
        return sum(blocks) if isinstance(blocks[0], int) else super().joined(blocks)

    def table(self, results: Any) -> dict[str, Column]:
        return (
            {"records": np.array([results])} if isinstance(results, int) else super().table(results)
        )

    def efforts(self, backend: Backend, subjects: list[Any]) -> list[Any]:
        """A request is a call of its own, so only a few go at once."""
        return [MOST_REQUEST_PATHS // _AT_ONCE] * len(subjects)

    async def outcomes(self, session: Session, subjects: list[Any]) -> list[Any]:
        async def outcome(patterns: tuple[bytes, ...]) -> Any:
            blocks, rows, text = [self.empty()], 0, 0
            async with aclosing(session.results(self, patterns, interactive=True)) as results:
                async for block in results:
                    blocks.append(block)
                    if not isinstance(block, int):
                        rows, text = rows + len(block), text + text_bytes(block)
                    if error := reply_refusal(self, session.backend, rows, text):
                        raise error
            return self.joined(blocks)

        return await asyncio.gather(*map(outcome, subjects), return_exceptions=True)

    def reply(self, outcome: Any) -> dict[str, Any]:
        if isinstance(outcome, int):
            return {"count": outcome}
        return {"groups" if self.count else "records": outcome.objects()}


def _as_records(hits: Hits) -> FoundRecords:
    return FoundRecords(hits.record, hits.record_name, hits.whole_record, hits.fields)
