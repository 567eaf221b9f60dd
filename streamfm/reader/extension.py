"""Finds every exact match of K or more units between the patterns and the text, with its record.

Any K units of a pattern hold a *seed* of S that starts at a multiple of K - S + 1. The seeds are
located, and each hit is extended along the text. Consecutive seeds of one match would each find it.
So a seed is not located if all its hits go on to the seed before it in the text, and a hit that
does go on to that seed is dropped. The cost then follows the matches, and not the windows.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Flags, Ints, Strings, offsets_of, runs
from streamfm.engine.costs import PATTERN_BYTES, CostModel
from streamfm.engine.parts import Part, Parts
from streamfm.format.records import Records
from streamfm.format.where import Test
from streamfm.jit import inline, lean_kernel, prefetch, unsigned
from streamfm.reader.filtering import Placed, placed_hits
from streamfm.reader.probing import Windows, absent_length, end_of, start_of
from streamfm.reader.reader import Reader
from streamfm.reader.searching import FOLLOWED_BYTES, Continued, Found
from streamfm.reader.sweep import Stretches, text_budget
from streamfm.reader.walks import Rows, Sink
from streamfm.scratch.spillable import Spillable
from streamfm.search.head import PADDING, Spans
from streamfm.search.tolerance import MATCH, Tolerance
from streamfm.search.words import WIDEST_CHARACTER, word_bytes

_FOLLOWED_HITS = 1 << 12  # of one seed
_PLACE_BITS = 31  # of a label: the pattern, the place of the seed in it, and the strand
_AT_ONCE = 1 << 15  # hits that are extended, unless each read of the text takes a walk
_HIT_BYTES = 1 << 13  # of the working memory for each of those, which leaves most to the rest
_CHAIN = 16  # a long match may be cut in two only at every so many seeds


class Extended(NamedTuple):
    """Some matches, roughly by position."""

    patterns: Ints  #: their places in the batch
    starts: Ints  #: in the bytes of all the patterns
    ends: Ints
    records: Records
    places: Ints  #: of each one's record
    #: With `words`: whether each byte of the text that was read is in a word. The pattern's byte
    #: `i` is at `i + shift` there, and the record's text reaches from `first` up to `last`.
    flags: Flags
    shifts: Ints
    firsts: Ints
    lasts: Ints


def seed_shape(reader: Reader, k: int, in_words: bool) -> tuple[int, int]:
    """The length of the seeds for matches of `k` symbols or words, and the step between them."""
    size = absent_length(reader.header)
    if in_words or not reader.header.alphabet.is_dna:  # text is far from random
        size = max(-(-2 * k // 3), size * (not in_words))
    elif reader.costs.stages:  # the hits of a longer seed are followed further, and walk less
        size = max(size, min(k - 7, reader.header.lookup_length + 14))
    return (size := min(max(size, k // 2), k)), k - size + 1


def extension_load(costs: CostModel, lengths: Ints, k: int, strands: int) -> tuple[Ints, Ints]:
    """The steps of each pattern's seeds, and the bytes of their state."""
    seeds = strands * (lengths // max(k // 4 if costs.stages else k // 2, 1) + 1)
    steps, state = _seed_load(costs, 3 * k // 4)
    return seeds * steps, seeds * state


def _seed_load(costs: CostModel, length: int) -> tuple[int, int]:
    followed = FOLLOWED_BYTES * 16 * bool(costs.stages)
    return int(costs.steps(np.array(length))), 2 * PATTERN_BYTES + length + followed


def _in_parts(costs: CostModel, batch: Parts[Any], seeds: Windows, strands: int) -> Parts[range]:
    """The numbers of the seeds, so that even one long pattern is cut into parts that fit."""
    total = int(seeds.offsets[-1])
    longest = (
        np.diff(seeds.edges, axis=0).mean() if seeds.edges.size else seeds.sizes.max(initial=1)
    )
    steps, state = (
        strands * each for each in _seed_load(costs, min(int(longest), len(seeds.text)))
    )
    each = state + steps * costs.step_bytes
    size = max(min(costs.part_bytes // each, -(-total // costs.threads)), 1)
    numbers = (range(first, min(first + size, total)) for first in range(0, total, size))
    parts = [Part(Spillable(n), 0, len(n), len(n) * steps, len(n) * state) for n in numbers]
    spilled = batch.spilled or (total * each > costs.working_bytes and costs.spills())
    return replace(batch, parts=parts, spilled=spilled)


async def extend_seeds(
    reader: Reader,
    batch: Parts[Strings],
    patterns: Strings,
    seeds: Windows,
    strands: int,
    tests: Sequence[Test] = (),
    fields: Sequence[str] = (),
    *,
    whole: bool = False,
    words: bool = False,
) -> AsyncGenerator[Extended]:
    """Each match that holds a seed, once. `patterns` are those of the batch, and `seeds` theirs.

    Unless `whole`, a long match may come in parts, which overlap by at least K - 1 units.
    """
    chain = 1 << 62 if whole else _CHAIN

    def laid_out(numbers: range) -> tuple[Spans, Ints, Ints]:
        """Some seeds on each strand, their labels, and where the seed before each starts."""
        owners = seeds.owners(some := np.arange(numbers.start, numbers.stop))
        (starts, ends), places = seeds.bounds(some, owners), some - seeds.offsets[owners]
        part = Strings(patterns.data[starts[0] : ends[-1]], np.array([0, ends[-1] - starts[0]]))
        text, shift = reader.head.spans(part, strands).text, PADDING - starts[0]
        starts, ends = starts + shift, ends + shift
        labels, heads = owners << _PLACE_BITS + 1 | places << 1, places % chain == 0
        heads[0] = True
        if strands == 2:  # the reverse strands are the mirror image
            mirror = len(text) + PADDING
            starts, ends = (
                np.append(starts, mirror - ends[::-1]),
                np.append(ends, mirror - starts[::-1]),
            )
            labels, heads = (
                np.append(labels, labels[::-1] | 1),
                np.append(heads, np.roll(heads, -1)[::-1]),
            )
        return Spans(text, starts, ends), labels, np.where(heads, starts, np.roll(starts, 1))

    def onwards(laid: tuple[Spans, Ints, Ints], result: Found) -> Continued:
        (text, starts, _), _, before = laid
        return Continued(Spans(text, before, starts), result.intervals)

    def rows(laid: tuple[Spans, Ints, Ints], result: Found, going_on: Found) -> Rows:
        return Rows.of(laid[1], result, result.counts * (result.counts > going_on.counts))

    numbered = _in_parts(
        reader.costs, batch.sparing(len(patterns.data) + seeds.nbytes), seeds, strands
    )
    laid = await reader.keep(numbered.map(laid_out))
    found = await reader.search(laid.map(itemgetter(0)), ("seeds", 0.6), follow=_FOLLOWED_HITS)
    wanted = await reader.keep(laid.map(rows, found, await reader.search(laid.map(onwards, found))))
    del laid, found

    async def locate(sink: Sink) -> None:
        await reader.locate(wanted, sink)

    extender = _Extender(reader, patterns, seeds, chain, words)
    at_once = min(_AT_ONCE, reader.costs.working_bytes // _HIT_BYTES + 1)
    async with aclosing(placed_hits(reader, locate, tests, fields)) as blocks:
        async for hits in blocks:
            for some in hits.slices(at_once if reader.info.store_text else len(hits.places)):
                limits = await reader.store.workers.run(extender.limits, some)
                sizes = offsets_of(limits[_LAST] - limits[_FIRST])
                for a, b in runs(sizes, text_budget(reader) // (4 if words else 1)):
                    text = await Stretches.read(reader, limits[_FIRST, a:b], limits[_LAST, a:b])
                    block = (
                        np.ascontiguousarray(limits[:, a:b]),
                        text,
                        hits.records,
                        some.places[a:b],
                    )
                    yield await reader.store.workers.run(extender.extend, *block)


#: The rows of a hit's limits: its pattern and strand; its seed; how far it may be extended in the
#: pattern; whether it may go on to the seed before it; the seed's position; the text to read.
_PATTERN, _REVERSE, _START, _END, _LEFT, _RIGHT, _FOLLOWS, _POSITION, _FIRST, _LAST = range(10)


class _Extender(NamedTuple):
    reader: Reader
    patterns: Strings
    seeds: Windows
    chain: int
    words: bool

    def limits(self, hits: Placed) -> Ints:
        positions, labels = hits.columns
        limits = np.empty((_LAST + 1, len(positions)), np.int64)
        limits[_POSITION], limits[_FIRST:] = positions, hits.bounds()
        margin = WIDEST_CHARACTER * self.words
        _limit(labels.copy(), self.seeds, self.patterns.offsets, self.chain, margin, limits)
        return limits

    def extend(self, limits: Ints, text: Stretches, records: Records, places: Ints) -> Extended:
        shift = text.places(limits[_FIRST], limits[_LAST]) - limits[_FIRST]
        limits[_POSITION:] += shift
        shifts = limits[_POSITION] - limits[_START]
        costs = Tolerance().letter_costs(self.reader.header.alphabet).ravel()
        _extend(self.patterns.data, text.data, costs, limits)
        kept = np.flatnonzero(limits[_START] < limits[_END])
        matches = *limits[[_PATTERN, _START, _END]][:, kept], records, places[kept]
        if not self.words:
            return Extended._make([*matches, NO_INTS > 0, NO_INTS, NO_INTS, NO_INTS])
        flags = word_bytes(text.data, text.offsets, bool(self.reader.info.normalized))
        return Extended._make([*matches, flags, shifts[kept], *limits[_FIRST:, kept]])


@lean_kernel
def _limit(labels: Ints, seeds: Windows, offsets: Ints, chain: int, margin: int, out: Ints) -> None:
    """Fills in the limits of hits, given their positions and the bounds of their records."""
    for n in range(len(labels)):
        ahead = labels[min(n + 16, len(labels) - 1)] >> _PLACE_BITS + 1
        for column in seeds.offsets, seeds.origins, seeds.sizes, offsets:
            prefetch(column, ahead)
        owner, reverse = labels[n] >> _PLACE_BITS + 1, labels[n] & 1
        place = labels[n] >> 1 & (1 << _PLACE_BITS) - 1
        seed, position = seeds.offsets[owner] + place, out[_POSITION, n]
        start, end = start_of(seeds, owner, seed), end_of(seeds, owner, seed)
        head, last = seed - place % chain, seeds.offsets[owner + 1] - 1
        tail = min(head + chain - 1, last)
        low, high = (head, seed) if reverse else (seed, tail)  # whose windows this hit may cover
        left = start_of(seeds, owner, low - 1) if low > seed - place else offsets[owner]
        right = end_of(seeds, owner, high + 1) if high < last else offsets[owner + 1]
        before, after = (right - end, end - left) if reverse else (start - left, right - start)
        out[_FIRST, n] = first = max(out[_FIRST, n], position - before - margin)
        out[_LAST, n] = max(min(out[_LAST, n], position + after + margin), first)
        out[_PATTERN, n], out[_REVERSE, n], out[_FOLLOWS, n] = (
            owner,
            reverse,
            seed != (tail if reverse else head),
        )
        out[_START, n], out[_END, n], out[_LEFT, n], out[_RIGHT, n] = start, end, left, right


@lean_kernel
def _extend(patterns: Bytes, text: Bytes, costs: Bytes, limits: Ints) -> None:
    """Widens each seed to its match, or empties it if another hit has that match."""
    for n in range(limits.shape[1]):
        prefetch(patterns, limits[_START, min(n + 16, limits.shape[1] - 1)])
        start, end, reverse = limits[_START, n], limits[_END, n], limits[_REVERSE, n]
        first, last, step = limits[_FIRST, n], limits[_LAST, n], 1 - 2 * reverse
        # The pattern's byte `i` faces the text's `origin + step * i`.
        origin = limits[_POSITION, n] + (end - 1 if reverse else -start)
        left = max(limits[_LEFT, n], origin - last + 1 if reverse else first - origin)
        right = min(limits[_RIGHT, n], origin - first + 1 if reverse else last - origin)
        if start < left or end > right:  # only in a damaged index
            limits[_END, n] = start
            continue
        table, follows = reverse << 16, limits[_FOLLOWS, n]
        for side in range(2):  # first towards the seed before it in the text
            if side == reverse:
                start = (
                    _reach(patterns, text, costs, table, origin, step, start - 1, left - 1, -1) + 1
                )
            else:
                end = _reach(patterns, text, costs, table, origin, step, end, right, 1)
            if (
                not side
                and follows
                and (end == limits[_RIGHT, n] if reverse else start == limits[_LEFT, n])
            ):
                end = start
                break
        limits[_START, n], limits[_END, n] = start, end


@inline
def _reach(
    patterns: Bytes,
    text: Bytes,
    costs: Bytes,
    table: int,
    origin: int,
    step: int,
    at: int,
    stop: int,
    way: int,
) -> int:
    """The first place from `at` towards `stop` at which the pattern differs from the text."""
    while at != stop:
        letter, other = patterns[unsigned(at)], text[unsigned(origin + step * at)]
        if costs[unsigned(table | letter << 8 | other)] != MATCH:
            break
        at += way
    return at
