"""The task beneath `Reader.search`, and the way from spans back to patterns.

A hit's *label* holds its pattern's place in the batch, its strand and its number of differences.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Flags, Ints
from streamfm.engine.parts import Parts
from streamfm.engine.stages import Run, Search
from streamfm.engine.tasks import Context, Share, Task, Work
from streamfm.format.sections import Kind
from streamfm.scratch.spillable import Spillable
from streamfm.search.follow import Followed, follow
from streamfm.search.head import END, PADDING, START, Progress, Spans
from streamfm.search.requests import Answers

FOLLOWED_BYTES = 32  #: a row that is followed, its copy, its answer and its link
_DISTANCE_BITS = 24


class Found(NamedTuple):
    """What a search has found for each span."""

    intervals: Ints  #: its rows `(start, end)`; if only whole spans count, perhaps `(0, 0)`
    starts: Ints  #: unless only whole spans count, where in the text its longest suffix starts
    followed: Followed | None

    @property
    def counts(self) -> Ints:
        """How often each occurs."""
        return self.intervals[:, END] - self.intervals[:, START]


class Continued(NamedTuple):
    """Spans that must be followed by the strings that have these rows."""

    spans: Spans
    intervals: Ints

    def begin(self, columns: int) -> Progress:
        """Where their searches stand. One that has a symbol which the index lacks gets no steps."""
        text, starts, ends = self.spans
        possible = self.intervals[:, START] < self.intervals[:, END]
        if columns <= 0xFF and len(lacking := np.flatnonzero(text[PADDING:] == 0xFF) + PADDING):
            possible &= lacking.searchsorted(starts) == lacking.searchsorted(ends)
        return Progress(text, ends.copy(), (ends - starts) * possible, self.intervals.copy())


class Tally:
    """Counts the hits of a batch's patterns, on any thread.

    Each has a row of its count and a distance. With `best`, only hits of the least distance count.
    """

    def __init__(self, patterns: int, best: bool) -> None:
        self._counts, self._least = np.zeros(patterns, np.int64), np.zeros(patterns, np.int64)
        self._least[:] = best << _DISTANCE_BITS
        self._best, self._lock = best, threading.Lock()

    def add(self, patterns: Ints, distances: Ints, counts: Ints) -> None:
        """Takes so many hits of each of these patterns."""
        with self._lock:
            if self._best:
                self._counts[patterns[distances < self._least[patterns]]] = 0
                np.minimum.at(self._least, patterns, distances)
                counts = counts * (distances == self._least[patterns])
            np.add.at(self._counts, patterns, counts)

    def by_part(self, batch: Parts[Any]) -> Parts[Ints]:
        """The rows."""
        rows = np.stack([self._counts, self._least], axis=1)
        return batch.holding([Spillable(rows[p.first : p.first + p.size]) for p in batch.parts])

    @staticmethod
    def combine(one: Ints, other: Ints) -> Ints:
        """The rows for two sets of shards."""
        least = np.minimum(one[:, 1], other[:, 1])
        counts = one[:, 0] * (one[:, 1] == least) + other[:, 0] * (other[:, 1] == least)
        return np.stack([counts, least], axis=1)


def whole_patterns(strands: int) -> tuple[str, float]:
    """The `kind` of a search for whole patterns. With two strands, one is usually absent."""
    return f"whole, {strands}", 0.55 if strands == 2 else 0.1


def add_strands(values: Ints, strands: int) -> Ints:
    """For each pattern, the sum of the values of its spans, as `Head.spans` orders them."""
    half = len(values) // 2
    return values if strands == 1 else values[:half] + values[half:][::-1]


def patterns_of(spans: Ints, patterns: int) -> tuple[Ints, Flags]:
    """The pattern of each of these spans, and whether the span is its reverse strand."""
    return np.minimum(spans, 2 * patterns - 1 - spans), spans >= patterns


def labels_of(spans: Ints, patterns: int, first: int) -> Ints:
    """The labels for some spans of a part that has so many patterns, from `first` in its batch."""
    places, reverse = patterns_of(spans, patterns)
    return make_labels(first + places, reverse, 0)


def make_labels(patterns: Ints, reverse: Ints | Flags, distances: Ints | int) -> Ints:
    """The label of each hit."""
    labels: Ints = (patterns << 1 | reverse) << _DISTANCE_BITS | distances
    return labels


def split_labels(labels: Ints) -> tuple[Ints, Ints, Ints]:
    """Undoes `make_labels`."""
    spans = labels >> _DISTANCE_BITS
    return spans >> 1, spans & 1, labels & (1 << _DISTANCE_BITS) - 1


class Searching(Task[Found]):
    """One round that searches every span of a part."""

    def __init__(
        self,
        spans: Spans | Continued,
        kind: tuple[str, float],
        whole: bool,
        follow: int,
        memory: int,
    ) -> None:
        self._continued = spans if isinstance(spans, Continued) else None
        self._spans = spans.spans if isinstance(spans, Continued) else spans
        self._kind, self._whole = kind, whole
        self._follow, self._rows = follow, memory // FOLLOWED_BYTES

    def next(self, context: Context, done: Search | None, share: Share) -> Work | None:
        if done is None:
            if self._continued:
                progress, self._continued = self._continued.begin(context.head.lookup.columns), None
            else:
                progress = context.head.begin(self._spans, whole=self._whole)
            if not self._follow or context.decoded:
                return Search(progress, *self._kind)
            spacing = context.head.header[Kind.SUFFIX_SAMPLES].spacing
            limits = self._follow, spacing, self._rows
            return _Following(progress, self._kind, self._spans.starts, *limits)
        followed = Followed.join(done.followed) if isinstance(done, _Following) else None
        if self._whole:
            self.result = Found(done.progress.found(self._spans), NO_INTS, followed)
        else:
            self.result = Found(done.progress.intervals, done.progress.cursors, followed)
        return None


class _Following(Search):
    """A search that follows the hits of the patterns that it finds whole; see `search.follow`."""

    traces = True

    def __init__(
        self,
        progress: Progress,
        kind: tuple[str, float],
        starts: Ints,
        limit: int,
        spacing: int,
        rows: int,
    ) -> None:
        """It follows at most `limit` hits of a pattern, through at most `rows` rows in all."""
        super().__init__(progress, *kind)
        self.joined_steps, self.followed = spacing - 1, list[Followed]()
        self._starts, self._limit, self._rows_left = starts, limit, rows
        self._begun = progress.cursors.copy(), progress.steps.copy(), progress.intervals.copy()

    def resume(self, steps: Ints) -> None:
        """A pattern that survived weeding repeats its early steps if following needs them."""
        cursors, all_steps, intervals = self._begun
        progress = self.progress
        again = (steps < self.joined_steps) & (progress.cursors - steps == cursors - all_steps)
        progress.steps[:] = np.where(again, all_steps, steps)
        progress.cursors[again], progress.intervals[again] = cursors[again], intervals[again]

    def settled(
        self, context: Context, share: Share, run: Run, answers: Answers, trace: Ints, taken: Ints
    ) -> None:
        if self.weeding:
            return
        starts, ends = self.progress.intervals[run.patterns].T.copy()
        is_whole = self.progress.cursors[run.patterns] == self._starts[run.patterns]
        hits = (ends - starts).clip(0, self._limit) * is_whole
        depths, rows = follow(
            run.lanes, answers, trace, starts, hits, self.joined_steps + 1, self._rows_left
        )
        kept = depths > 0
        self.followed.append(Followed(run.patterns[kept], hits[kept], depths[kept], rows))
        self._rows_left -= len(rows)
