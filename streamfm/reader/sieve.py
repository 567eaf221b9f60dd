"""Prepares a batch once for all shards, and spares each the patterns that it lacks.

Most patterns are absent from most shards, and die within a few steps of the lookup. If passes are
cheap, those steps cost least in lock-step, a pass each. That is the *sieve*, for which the spans
are sorted once. It drops only spans that do not occur, and the rest are searched as usual.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Flags, Ints, Strings
from streamfm.engine.parts import Part, Parts
from streamfm.format.bwt import BASES
from streamfm.format.codecs import pieces_within
from streamfm.format.sections import Kind
from streamfm.reader import regions
from streamfm.reader.reader import Reader
from streamfm.scratch.spillable import Spillable
from streamfm.search import sieve
from streamfm.search.head import Spans
from streamfm.search.sieve import DEPTH, MOST_ROWS, NUMBER_BITS, Searches

_STEP_SECONDS = 4e-9  # in lock-step
_SPAN_SECONDS = 60e-9  # what an ordinary search spends on a span beside its steps
_MARGIN = 3  # steps after an interval is expected to be down to one row
_SPAN_BYTES = 64  # beside its text: its edges, its key, its flags, and its search twice


@dataclass
class _Prepared:
    """What the shards share of one batch. One shard uses it at a time."""

    parts: list[Part]  #: of the patterns
    absent: float = 0.9  #: the share of the spans that the sieve has lately dropped
    layout: tuple[int, bytes] | None = None  #: the strands and the columns of the `spans`
    spans: Parts[Spans] = field(default_factory=lambda: Parts([]))
    keys: _Keys | None = None


@dataclass(frozen=True)
class _SharedBatch(Parts[Strings]):
    prepared: _Prepared | None = None


@contextmanager
def shared_batch(batch: Parts[Strings]) -> Iterator[Parts[Strings]]:
    """The batch, which keeps what one shard prepares for the next until the block ends."""
    prepared = _Prepared(batch.parts)
    try:
        yield _SharedBatch(**vars(batch), prepared=prepared)
    finally:
        prepared.layout, prepared.spans, prepared.keys = None, Parts([]), None


class _Keys(NamedTuple):
    """The spans in the order of a lookup table."""

    length: int  #: of the table's strings
    lanes: list[_Lane]
    unkeyed: Flags  #: per span, whether it must be searched regardless


class _Lane:
    """The keys that one thread takes, and their searches in the shard in hand."""

    def __init__(self, keys: Ints) -> None:
        self.keys, self.size, self.cursors = keys, 0, np.zeros(2, np.int64)
        self.searches, self._other = Searches.empty(len(keys) + 1), Searches.empty(len(keys) + 1)

    def begin(self, reader: Reader) -> None:
        sieve.look_up(self.keys, reader.head.lookup, self.searches)
        self.size, self.cursors[:] = len(self.keys), 0

    def step(self, depth: int, pairs: tuple[Ints, Ints], first: int, rows: int) -> None:
        sieve.step_within(self.searches, self.size, depth, pairs, first, rows, self.cursors)

    def deal(self, depth: int) -> None:
        self.size = sieve.deal(self.searches, self.size, depth, self._other, np.empty(5, np.int64))
        self.searches, self._other, self.cursors[:] = self._other, self.searches, 0


async def possible_spans(
    reader: Reader, patterns: Parts[Strings], strands: int
) -> tuple[Parts[Spans], Parts[Ints] | None]:
    """As `Reader.spans`, or only those that may occur, with their places among them.

    Cancelling stops the reads.
    """
    prepared = patterns.prepared if isinstance(patterns, _SharedBatch) else None
    # A query may have made other patterns from those that are shared.
    if not prepared or prepared.parts is not patterns.parts or patterns.spilled:
        return reader.spans(patterns, strands), None
    if prepared.layout != (layout := (strands, reader.head.column_of.tobytes())):
        prepared.layout, prepared.spans, prepared.keys = None, Parts([]), None
        prepared.spans, prepared.layout = await reader.keep(reader.spans(patterns, strands)), layout
    spans: Parts[Spans] = Parts(
        prepared.spans.parts, patterns.held_bytes, interactive=patterns.interactive
    )
    if not _pays(reader, patterns, strands, prepared.absent):
        prepared.keys = None
        return spans, None
    if not prepared.keys or prepared.keys.length != reader.header.lookup_length:
        prepared.keys = None
        prepared.keys = await _sorted_keys(reader, spans, strands)
    total = strands * patterns.size
    await _sift(reader, prepared.keys, patterns.steps / total)
    kept = await reader.store.workers.run(_survivors, spans, prepared.keys, strands)
    prepared.absent += (1 - sum(len(places) for _, places in kept) / total - prepared.absent) / 4
    kept = kept.sparing(sum(part.text.nbytes for part in spans) + _SPAN_BYTES * total)
    return kept.map(itemgetter(0)), kept.map(itemgetter(1))


async def _sift(reader: Reader, keys: _Keys, span_steps: float) -> None:
    """Steps on for as long as a pass is expected to spare the search more than it costs."""
    await reader.store.workers.each(lambda lane: lane.begin(reader), keys.lanes)
    span_seconds = span_steps * reader.costs.step_seconds + _SPAN_SECONDS
    going = sum(lane.size for lane in keys.lanes)
    for depth in range(keys.length, DEPTH):
        await _step(reader, keys.lanes, depth)
        before, going = going, sum(lane.size for lane in keys.lanes)
        saved = (before - going) / BASES * span_seconds  # by the next step, once most have died
        if depth >= _unique_depth(reader) and saved < _pass_seconds(reader) + going * _STEP_SECONDS:
            break


def _unique_depth(reader: Reader) -> int:
    """How many bases narrow an interval to about one row."""
    return reader.header.rows.bit_length() // 2


def _pass_seconds(reader: Reader) -> float:
    """One thread decodes for all, so its time counts for each."""
    return regions.pass_seconds(reader.store) * reader.costs.threads


def _pays(reader: Reader, patterns: Parts[Strings], strands: int, absent: float) -> bool:
    header, spans = reader.header, strands * patterns.size
    suits = header.alphabet.is_dna and len(header.columns) == BASES and header.rows <= MOST_ROWS
    if not suits or patterns.interactive or spans >> NUMBER_BITS:
        return False
    if not reader.costs.stages:  # a search in memory is as quick
        return False
    if patterns.steps < spans * (DEPTH - header.lookup_length):  # many are too short for a key
        return False
    steps = max(_unique_depth(reader) + _MARGIN - header.lookup_length, 1)
    saved = absent * spans * (steps * reader.costs.step_seconds + _SPAN_SECONDS)
    return saved > steps * (_pass_seconds(reader) + spans * _STEP_SECONDS)


async def _sorted_keys(reader: Reader, spans: Parts[Spans], strands: int) -> _Keys:
    workers, length = reader.store.workers, reader.header.lookup_length
    keys, unkeyed = [NO_INTS] * len(spans.parts), np.empty(strands * spans.size, bool)

    def make(at: int) -> None:
        part = spans.parts[at]
        first, made = strands * part.first, np.empty(strands * part.size, np.int64)
        keys[at] = made[
            : sieve.make_keys(part.content.load(), first, length, made, unkeyed[first:])
        ]

    await workers.each(make, range(len(keys)))
    shares = np.array_split(await workers.run(np.concatenate, keys), workers.threads)
    keys.clear()
    await workers.each(np.ndarray.sort, shares)
    return _Keys(length, list(map(_Lane, shares)), unkeyed)


async def _step(reader: Reader, lanes: list[_Lane], depth: int) -> None:
    """Takes every search one step on, in a pass over all of B."""
    store, size = reader.store, reader.header.rows
    pieces = pieces_within(reader.header[Kind.B], store.memory.chunk)
    async with aclosing(regions.regions(store, pieces)) as decoded:
        async for rows, pairs in decoded:
            step = partial(_Lane.step, depth=depth, pairs=pairs, first=rows.start, rows=size)
            await store.workers.each(step, lanes)
    await store.workers.each(lambda lane: lane.deal(depth), lanes)


def _survivors(spans: Parts[Spans], keys: _Keys, strands: int) -> Parts[tuple[Spans, Ints]]:
    """The spans that go on or had no key, and their places in their part."""
    kept, parts = keys.unkeyed.copy(), []
    for lane in keys.lanes:
        kept[lane.searches.keys[: lane.size] & (1 << NUMBER_BITS) - 1] = True
    for part, (text, starts, ends) in zip(spans.parts, spans, strict=True):
        places = np.flatnonzero(kept[strands * part.first :][: len(ends)])
        share = len(places) / max(len(ends), 1)
        content = Spillable((Spans(text, starts[places], ends[places]), places))
        load = int(part.steps * share) + 1, int(part.state_bytes * share) + 1
        parts.append(Part(content, part.first, part.size, *load))
    return Parts(parts, spans.held_bytes)
