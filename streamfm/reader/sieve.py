"""Spares a shard the patterns that it lacks, when a batch is large beside the shard.

Most patterns are absent from most shards, and die within a few steps of the lookup. If passes are
cheap, those steps cost least in lockstep, a pass each. That needs the spans sorted, which is done
once for all shards. The sieve drops only spans that do not occur, and the rest are searched.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Flags, Ints, Strings, cache_aligned
from streamfm.engine.costs import DECODE_SECONDS
from streamfm.engine.parts import Part, Parts
from streamfm.format.bwt import BASES
from streamfm.format.codecs import decode, pieces_within
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind
from streamfm.reader.reader import Reader
from streamfm.scratch.spillable import Spillable
from streamfm.search import lockstep
from streamfm.search.direct import pair_masks, sum_pairs
from streamfm.search.head import Spans
from streamfm.search.lockstep import DEPTH, MOST_ROWS, NUMBER_BITS, Column

_STEP_SECONDS = 4e-9  # in lockstep
_SPAN_SECONDS = 60e-9  # what an ordinary search spends on a span beside its steps
_PASS_SECONDS = 0.5e-3  # what a pass takes beside its bytes
_MARGIN = 3  # steps after an interval is expected to be down to one row
_SPAN_BYTES = 64  # beside its text: its edges, its key, its flags, and two places in columns


class Sifted(NamedTuple):
    """The spans of a part that may occur."""

    spans: Spans
    places: Ints  #: among all the spans of the part


@dataclass
class Sieve:
    """What the shards share of one batch. One shard uses it at a time."""

    parts: list[Part]  #: of the patterns
    strands: int = 0
    spans: list[Spans] = field(default_factory=list)
    absent: float = 0.9  #: the share of the spans that it drops, as last seen
    length: int = -1  #: of the lookup table that the keys are sorted for
    unkeyed: Flags = field(default_factory=lambda: np.empty(0, bool))
    lanes: list[_Lane] = field(default_factory=list)

    def clear(self) -> None:
        """Frees what was prepared."""
        self.spans, self.lanes, self.unkeyed, self.strands = [], [], np.empty(0, bool), 0


@dataclass(frozen=True)
class SharedBatch(Parts[Strings]):
    """Patterns that several shards will search for, one after another."""

    sieve: Sieve | None = None


@contextmanager
def shared_batch(batch: Parts[Strings]) -> Iterator[Parts[Strings]]:
    """The batch, which keeps what one shard prepares for the next until the block ends."""
    sieve = Sieve(batch.parts)
    try:
        yield SharedBatch(**vars(batch), sieve=sieve)
    finally:
        sieve.clear()


class _Lane:
    """The keys that one thread takes, and their searches in the shard in hand."""

    def __init__(self, keys: Ints) -> None:
        self.keys, self.size, self.cursors = keys, 0, np.zeros(2, np.int64)
        self.column, self._other = Column.empty(len(keys) + 1), Column.empty(len(keys) + 1)

    def begin(self, reader: Reader) -> None:
        lockstep.look_up(self.keys, reader.head.lookup, self.column)
        self.size, self.cursors[:] = len(self.keys), 0

    def step(self, depth: int, pairs: Ints, first: int, rows: int) -> None:
        lockstep.step_within(self.column, self.size, depth, pairs, first, rows, self.cursors)

    def deal(self, depth: int) -> None:
        self.size = lockstep.deal(self.column, self.size, depth, self._other, np.empty(5, np.int64))
        self.column, self._other, self.cursors[:] = self._other, self.column, 0


async def sift(reader: Reader, patterns: Parts[Strings], strands: int) -> Parts[Sifted] | None:
    """The spans that may occur, or None if sifting would not pay. Cancelling stops the reads."""
    sieve = patterns.sieve if isinstance(patterns, SharedBatch) else None
    if not sieve or sieve.parts is not patterns.parts:  # a query may have made others from them
        return None
    if not _pays(reader, patterns, strands, sieve.absent):
        sieve.clear()  # the search needs the memory
        return None
    workers, total = reader.store.workers, strands * patterns.size
    if (sieve.strands, sieve.length) != (strands, reader.header.lookup_length):
        await _prepare(sieve, reader, patterns, strands)
    await workers.each(lambda lane: lane.begin(reader), sieve.lanes)
    span_seconds = patterns.steps / total * reader.costs.step_seconds + _SPAN_SECONDS
    going = sum(lane.size for lane in sieve.lanes)
    for depth in range(sieve.length, DEPTH):
        await _step(reader, sieve.lanes, depth)
        before, going = going, sum(lane.size for lane in sieve.lanes)
        saved = (before - going) / BASES * span_seconds  # by the next step, once most have died
        if depth >= _unique_depth(reader) and saved < _pass_seconds(reader) + going * _STEP_SECONDS:
            break
    sifted = await workers.run(_survivors, sieve)
    sieve.absent = 1 - sum(len(part.content.load().places) for part in sifted) / total
    held = sum(spans.text.nbytes for spans in sieve.spans) + _SPAN_BYTES * total
    return replace(patterns.sparing(held), parts=sifted)  # type: ignore[return-value]


def _unique_depth(reader: Reader) -> int:
    """How many bases narrow an interval to about one row."""
    return reader.header.rows.bit_length() // 2


def _pass_seconds(reader: Reader) -> float:
    """One thread decodes for all, so its time counts for each."""
    section = reader.header[Kind.B]
    seconds = reader.store.reading_seconds(Kind.B, section.pieces) + _PASS_SECONDS
    return (seconds + 2 * reader.header.rows * DECODE_SECONDS) * reader.costs.threads


def _pays(reader: Reader, patterns: Parts[Strings], strands: int, absent: float) -> bool:
    header, spans = reader.header, strands * patterns.size
    suits = header.alphabet.is_dna and len(header.columns) == BASES and header.rows <= MOST_ROWS
    if not suits or patterns.spilled or patterns.interactive or spans >> NUMBER_BITS:
        return False
    if patterns.steps < spans * (DEPTH - header.lookup_length):  # many are too short for a key
        return False
    steps = max(_unique_depth(reader) + _MARGIN - header.lookup_length, 1)
    saved = absent * spans * (steps * reader.costs.step_seconds + _SPAN_SECONDS)
    return saved > steps * (_pass_seconds(reader) + spans * _STEP_SECONDS)


async def _prepare(sieve: Sieve, reader: Reader, patterns: Parts[Strings], strands: int) -> None:
    """Lays the spans out, unless that has been done, and sorts their keys for this lookup table."""
    workers, length = reader.store.workers, reader.header.lookup_length
    if sieve.strands != strands:
        sieve.spans = list(await reader.keep(reader.spans(patterns, strands)))
    sieve.lanes, sieve.unkeyed = [], np.empty(strands * patterns.size, bool)
    keys = [NO_INTS] * len(sieve.parts)

    def make(at: int) -> None:
        spans, first = sieve.spans[at], strands * sieve.parts[at].first
        own, unkeyed = np.empty(len(spans.ends), np.int64), sieve.unkeyed[first:]
        keys[at] = own[: lockstep.make_keys(spans, first, length, own, unkeyed)]

    await workers.each(make, range(len(keys)))
    shares = np.array_split(await workers.run(np.concatenate, keys), workers.threads)
    keys.clear()
    await workers.each(np.ndarray.sort, shares)
    sieve.lanes, sieve.strands, sieve.length = list(map(_Lane, shares)), strands, length


async def _step(reader: Reader, lanes: list[_Lane], depth: int) -> None:
    """Takes every search one step on, in a pass over all of B."""
    store, header, section = reader.store, reader.header, reader.header[Kind.B]
    mapped, most = (
        header.first_rows[header.columns],
        pieces_within(section, store.memory.chunk // 2),
    )

    def paired(chunk: Chunk) -> Ints:
        pairs = cache_aligned(len(chunk) << section.shift).view(np.int64)
        pair_masks(decode(section, chunk), header.columns, pairs)
        sum_pairs(pairs, mapped)
        return pairs

    cuts = [*range(0, section.pieces, most), section.pieces]
    chunks = store.chunks(section, np.arange(section.pieces), cuts)
    async with store.turn(), aclosing(chunks):
        async for chunk in chunks:
            [pairs] = await store.workers.run(store.checked, section, paired, chunk)
            first = int(chunk.numbers[0]) << section.shift
            step = partial(_Lane.step, depth=depth, pairs=pairs, first=first, rows=header.rows)
            await store.workers.each(step, lanes)
    await store.workers.each(lambda lane: lane.deal(depth), lanes)


def _survivors(sieve: Sieve) -> list[Part]:
    """The parts with only the spans that go on, or that had no key."""
    kept, parts = sieve.unkeyed.copy(), []
    for lane in sieve.lanes:
        kept[lane.column.keys[: lane.size] & (1 << NUMBER_BITS) - 1] = True
    for part, (text, starts, ends) in zip(sieve.parts, sieve.spans, strict=True):
        places = np.flatnonzero(kept[sieve.strands * part.first :][: len(ends)])
        share = len(places) / max(len(ends), 1)
        content = Spillable(Sifted(Spans(text, starts[places], ends[places]), places))
        load = int(part.steps * share) + 1, int(part.state_bytes * share) + 1
        parts.append(Part(content, part.first, part.size, *load))
    return parts
