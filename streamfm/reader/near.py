"""Finds the hits that differ from their patterns, each pattern by the plan that is cheapest.

Seeds and scans give candidates, which are sorted by position and checked in one sweep of the text.
A candidate may be any pattern's, so the patterns of the whole batch stay in memory.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import aclosing
from functools import partial
from typing import Any

import numpy as np

from streamfm.arrays import Ints, Strings, distinct, offsets_of, ranges, runs
from streamfm.engine.costs import PATTERN_BYTES, CostModel
from streamfm.engine.parts import Parts
from streamfm.format.records import Records
from streamfm.reader import branching
from streamfm.reader.plans import BRANCH, SCAN, SEEDS, Planner, cheapest, walk_seconds
from streamfm.reader.reader import Reader
from streamfm.reader.searching import FOLLOWED_BYTES, Found, Tally, make_labels
from streamfm.reader.sweep import Stretches, by_position, places_in, text_budget, whole_text
from streamfm.reader.walks import Rows, Sink
from streamfm.scratch.sorting import Sorter
from streamfm.search import alignment
from streamfm.search.alignment import END, FIRST, PLACE, SPAN, Matcher
from streamfm.search.head import COMPLEMENT, Spans
from streamfm.search.scanning import MOST_LANES, WIDTH, PatternPieces
from streamfm.search.seeds import Seeds
from streamfm.search.tolerance import Tolerance

PINNED_BYTES = 160  #: of a pattern beside its symbols, while its batch is searched
_FOLLOWED_HITS = 1 << 10  # of one seed
_SCAN_SYMBOLS = 1 << 18  # that a thread takes at a time


def seeds_load(costs: CostModel, searches: Ints, steps: Ints) -> tuple[Ints, Ints]:
    """The steps and the state's bytes of patterns whose seeds take so many searches and steps."""
    followed = np.minimum(steps, WIDTH * searches) * bool(costs.stages)
    state = searches * (2 * PATTERN_BYTES + costs.lookup_length) + steps
    return steps + followed // 2, state + followed * FOLLOWED_BYTES


class NearSearch:
    """One batch in one file. `run` counts the hits in a tally, and may hand them to a sink."""

    def __init__(
        self, reader: Reader, batch: Parts[Strings], tolerance: Tolerance, tally: Tally, sink: Sink
    ) -> None:
        self._reader, self._workers, self._batch = reader, reader.store.workers, batch
        self._tolerance, self._tally, self._sink = tolerance, tally, sink
        self._span_bits = (2 * batch.size).bit_length()

    async def run(self, limit: int, same_hits: bool) -> None:
        """The sink gets at least the first `limit` hits of each string, in the order of B.

        With `same_hits` it gets no others of a pattern that can branch, whatever its plan.
        """
        reader = self._reader
        planner, plans, load = await self._workers.run(self._guess)
        numbers = np.flatnonzero(plans == SEEDS)
        seeds = self._parts(numbers, *(column[numbers] for column in load)).map(self._seeds)
        found = await reader.search(
            seeds.map(lambda part: part[0]), ("seeds", 0.6), follow=_FOLLOWED_HITS
        )
        if len(numbers):
            counted = seeds.map(lambda part, rows: (part[1] >> 1, rows.counts), found)
            plans = await self._workers.run(
                self._choose, planner, plans, counted, limit * same_hits
            )
        elif limit and same_hits:
            plans[planner.branchable] = BRANCH
        await self._branch(planner, np.flatnonzero(plans == BRANCH), limit)

        def rows(part: tuple[Spans, Ints, Ints], result: Found) -> Rows:
            labels = (part[2] << self._span_bits) + part[1]
            return Rows.of(labels, result, np.where(plans[part[1] >> 1] == SEEDS, 1 << 50, 0))

        async def find_candidates(sorter: Sorter) -> None:
            candidates = _Candidates(sorter, self._span_bits, reader.header.extent)
            await reader.locate(seeds.map(rows, found), candidates)
            await self._scan(np.flatnonzero(plans == SCAN), candidates)

        if (plans != BRANCH).any():
            states = np.zeros((2 * len(plans), 3), np.int64)
            async with aclosing(by_position(reader, find_candidates)) as blocks:
                async for (keys,) in blocks:
                    await self._check(distinct(keys), states, bool(limit))

    def _guess(self) -> tuple[Planner, Ints, tuple[Ints, Ints]]:
        """The plans before the seeds are counted, and the load of counting them."""
        reader, tolerance, header = self._reader, self._tolerance, self._reader.header
        self._patterns = patterns = Strings.join(list(self._batch))
        sweeps = not (reader.info.count_only or reader.store.one_pass(header.size))
        planner = Planner(reader.info, reader.costs, tolerance, patterns, sweeps)
        self._matches = tolerance.column_matches(header.alphabet, header.columns)
        self._choices = self._matches.sum(axis=2, dtype=np.int64).max(axis=0)
        letter_costs = tolerance.letter_costs(header.alphabet).ravel()
        options = tolerance.is_ambiguous, tolerance.gaps, tolerance.exact_start, tolerance.exact_end
        both = np.concatenate([patterns.data, COMPLEMENT[patterns.data[::-1]]])
        symbols = alignment.symbols_of(header.alphabet, both, 0xFE)
        self._matcher = Matcher(
            patterns.data, patterns.offsets, planner.allowed, letter_costs, *options, symbols
        )
        searches, steps, hits = planner.seed_steps()
        plans = cheapest(planner.guess(steps, hits), planner.fixed_seconds(len(hits)))
        return planner, plans, seeds_load(reader.costs, searches, steps)

    def _choose(
        self, planner: Planner, plans: Ints, counted: Parts[tuple[Ints, Ints]], limit: int
    ) -> Ints:
        """The plans, now that the seeds of those that were to use them are counted."""
        hits, too_many = np.zeros(len(plans)), (plans != SEEDS) & (limit > 0)
        for patterns, counts in counted:
            np.add.at(hits, patterns, counts.astype(np.float64))
            too_many[patterns[counts > limit]] = limit > 0
        seconds = planner.seconds(hits)
        seconds[SEEDS, plans != SEEDS] = np.inf
        seconds[SEEDS:, too_many & planner.branchable] = np.inf
        plans = cheapest(seconds, planner.fixed_seconds(hits.sum()))
        reader, checked = self._reader, hits / (planner.allowed + 1) * (plans == SEEDS)
        walking = checked @ planner.walked_symbols * walk_seconds(reader.info, reader.costs)
        reader.advise_stored_text(walking)
        return plans

    def _parts(self, numbers: Ints, steps: Ints, state: Ints) -> Parts[Ints]:
        """Some patterns' places in the batch, cut into parts by what they take."""
        batch = self._batch.sparing(
            3 * len(self._patterns.data) + PINNED_BYTES * len(self._patterns)
        )
        return batch.of(lambda a, b: numbers[a:b], steps, state, self._reader.costs)

    def _seeds(self, numbers: Ints) -> tuple[Spans, Ints, Ints]:
        """The variants of some patterns' seeds, and each one's span in the batch.

        The last array has the distance from each one's start to its pattern's last symbol.
        """
        patterns = self._patterns.take(numbers)
        seeds = Seeds.of(patterns, self._matcher.allowed[numbers], self._choices)
        spans, which, reverse = seeds.spans(patterns, self._tolerance.strands, self._matches)
        owners, offsets = seeds.patterns[which], seeds.offsets[which]
        last = patterns.lengths[owners] - 1 - offsets
        return (
            spans,
            2 * numbers[owners] + reverse,
            np.where(reverse, spans.lengths - 1 - last, last),
        )

    async def _branch(self, planner: Planner, numbers: Ints, limit: int) -> None:
        reader, lengths = self._reader, planner.lengths[numbers]
        load = branching.load(
            reader.costs, lengths, planner.paths[numbers], self._tolerance.strands
        )
        parts = self._parts(numbers, *load).map(lambda some: (self._patterns.take(some), some))
        rows = await branching.branch(reader, parts, self._tolerance, self._tally, limit)
        if rows.parts:
            await reader.locate(rows, self._sink)

    async def _scan(self, numbers: Ints, candidates: _Candidates) -> None:
        """Reads the whole text, once for as many lanes as fit the memory."""
        spans = (2 * numbers[:, None] + np.arange(self._tolerance.strands)).ravel()
        counts = -(-self._patterns.lengths[spans >> 1] // WIDTH)
        spans, pieces = spans.repeat(counts), ranges(0 * counts, counts)
        at_once = max(self._reader.costs.working_bytes // (8 * 1024), MOST_LANES)
        costs = self._matcher.costs.reshape(2, 256, 256)

        def lanes(first: int, end: int) -> PatternPieces:
            some = slice(first, min(first + MOST_LANES, end))
            return PatternPieces.of(
                self._patterns, spans[some], pieces[some], self._matcher.allowed, costs
            )

        def scan(origin: int, text: Any, job: tuple[PatternPieces, int]) -> None:
            group, start = job
            labels = (group.shifts << self._span_bits) + group.spans
            for places, lane in group.near(text[start : start + _SCAN_SYMBOLS + 2 * WIDTH]):
                candidates.add(labels[lane], origin + start + places)

        for first in range(0, len(spans), at_once):
            end = min(first + at_once, len(spans))
            groups = [
                await self._workers.run(lanes, at, end) for at in range(first, end, MOST_LANES)
            ]
            async with aclosing(whole_text(self._reader, 2 * WIDTH)) as blocks:
                async for origin, text in blocks:
                    for start in range(0, len(text), step := _SCAN_SYMBOLS * self._workers.threads):
                        starts = range(start, min(start + step, len(text)), _SCAN_SYMBOLS)
                        jobs = [(group, at) for group in groups for at in starts]
                        await self._workers.each(partial(scan, origin, text), jobs)

    async def _check(self, keys: Ints, states: Ints, wants_hits: bool) -> None:
        """Checks some candidates, which follow those of the last call."""
        reader, matcher = self._reader, self._matcher
        spans, anchors = keys & (1 << self._span_bits) - 1, keys >> self._span_bits
        slack = matcher.allowed[spans >> 1] * matcher.gaps
        reach = np.stack([anchors - slack, anchors + slack]).clip(0, reader.header.extent - 1)
        records = await reader.records(np.sort(reach, axis=None))
        candidates = await self._workers.run(self._within_records, spans, reach, records)
        sizes = offsets_of(candidates[:, END] - candidates[:, FIRST])
        for first, last in runs(sizes, text_budget(reader)):
            some = candidates[first:last]
            text = await self._read(some[:, FIRST], some[:, END])
            some[:, PLACE] = text.places(some[:, FIRST], some[:, END])
            threads, late = self._workers.threads, list[Ints]()
            shares = [some[(some[:, SPAN] >> 1) % threads == n] for n in range(threads)]
            take = partial(self._take, text, late, wants_hits)
            while pending := [n for n in range(threads) if len(shares[n])]:
                await self._workers.each(partial(self._step, text, shares, states, take), pending)
            for hits in late:  # a valley on the reverse strand began in the text before
                ends = hits[:, 1] + hits[:, 2]
                self._give(await self._read(hits[:, 1], ends), hits)

    async def _read(self, starts: Ints, ends: Ints) -> Stretches:
        text = await Stretches.read(self._reader, starts, ends)
        alphabet = self._reader.header.alphabet
        data = await self._workers.run(alignment.symbols_of, alphabet, text.data)
        return text._replace(data=data, offsets=text.offsets + alignment.MARGIN)

    def _within_records(self, spans: Ints, reach: Ints, records: Records) -> Ints:
        """The candidates as `alignment` takes them. One that reaches into two records is two."""
        places = places_in(self._reader, records, reach.T.ravel())
        kept = np.ones(len(places), np.bool_)
        kept[1::2] = places[1::2] != places[::2]
        which, places = np.flatnonzero(kept) >> 1, places[kept]
        spans, (low, high), start = spans[which], reach[:, which], records.starts[places]
        end = (start + records.lengths[places]).clip(max=self._reader.header.extent)
        low, high = low.clip(start), high.clip(max=end - 1)
        matcher, owners, reverse = self._matcher, spans >> 1, spans & 1
        lengths = matcher.offsets[owners + 1] - matcher.offsets[owners]
        behind = lengths - 1 + (matcher.allowed[owners] + 1) * matcher.gaps
        first = (low - np.where(reverse, matcher.gaps, behind)).clip(start)
        last = (high + 1 + np.where(reverse, behind, matcher.gaps)).clip(max=end)
        return np.stack([spans, low, high, first, last, first], axis=1).compress(low <= high, 0)

    def _step(
        self, text: Stretches, shares: list[Ints], states: Ints, take: Callable[..., None], n: int
    ) -> None:
        work = alignment.workspace_for(int(self._matcher.allowed.max()))
        hits = np.empty((work.shape[1] + (1 << 14), 4), np.int64)
        done, count = alignment.check(self._matcher, text.data, shares[n], states, work, hits)
        shares[n] = shares[n][done:]
        take(hits[:count])

    def _take(self, text: Stretches, late: list[Ints], wants_hits: bool, hits: Ints) -> None:
        self._tally.add(hits[:, 0] >> 1, hits[:, 3].copy(), np.ones(len(hits), np.int64))
        if wants_hits:
            at_hand = text.places(hits[:, 1], hits[:, 1] + hits[:, 2]) >= 0
            self._give(text, hits[at_hand])
            late += [hits[~at_hand]] * (not at_hand.all())

    def _give(self, text: Stretches, hits: Ints) -> None:
        spans, starts, lengths, distances = hits.T.copy()
        labels = make_labels(spans >> 1, spans & 1, distances)
        if self._matcher.gaps:
            places = text.places(starts, starts + lengths)
            cigars = Strings(*alignment.cigars(self._matcher, text.data, hits, places))
            self._sink.add(labels, starts, lengths, cigars)
        else:
            self._sink.add(labels, starts)


class _Candidates(Sink):
    """Sorts candidates by where their pattern's last symbol would lie, and then by span.

    A label is the distance from a position to that symbol, shifted left, plus the span.
    """

    def __init__(self, sorter: Sorter, span_bits: int, extent: int) -> None:
        self._sorter, self._bits, self._extent = sorter, span_bits, extent

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        anchors = (positions + (labels >> self._bits)).clip(0, self._extent - 1)
        self._sorter.add(anchors << self._bits | labels & (1 << self._bits) - 1)
