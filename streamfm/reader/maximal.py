"""Finds maximal matches by bisection, given which windows of the least length occur.

The matches lie in the runs of such windows. A run is usually one match, which one search confirms.
Otherwise, the start of the longest match that ends at a place never falls as that place moves
right, and a match is maximal just where it rises. A *gap* lies between two ends whose starts
differ, and each round halves it. Where the pattern repeats itself throughout a gap, so do its
matches, and only one period is searched.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints, ranges
from streamfm.jit import kernel
from streamfm.reader.probing import Windows, first_bit
from streamfm.reader.searching import Found, patterns_of
from streamfm.search.head import Spans

#: The columns of a match.
_PATTERN, _START, _END, _COUNT = range(4)
#: The columns of a gap: its span; the longest match at its low end, and at its high end; and, if
#: its matches recur, their period and the end before which they do.
_SPAN, _LOW_START, _LOW_END, _LOW_COUNT, _HIGH_START, _HIGH_END, _PERIOD, _UNTIL = range(8)
_MOST_PROBES = 1 << 15  # of one part in one round, beyond two for each span
_WIDE = 64  # a gap that has fewer matches is not worth looking for a period


class Gaps(NamedTuple):
    """The state of one part between two rounds."""

    spans: Spans
    waiting: Ints  #: the gaps that are open; the last ones are probed next
    settled: list[Ints]  #: gaps whose low end is a maximal match

    @classmethod
    def of(cls, spans: Spans, windows: Windows, present: Ints) -> Gaps:
        """A gap for each run of windows that are present."""
        return cls(spans, gaps := _runs_as_gaps(windows, present), [gaps[:0]])

    def probes(self) -> Spans:
        """What to search next: up to a gap's high end if that is unknown, else to its middle."""
        gaps = self.waiting[-_MOST_PROBES - 2 * len(self.spans.starts) :]
        middles = (gaps[:, _LOW_END] + gaps[:, _HIGH_END]) // 2
        ends = np.where(gaps[:, _HIGH_START] < 0, gaps[:, _HIGH_END], middles)
        return Spans(self.spans.text, gaps[:, _LOW_START].copy(), ends)

    def steps(self) -> int:
        """How many the next round takes at most."""
        return int(self.probes().lengths.sum())

    def narrowed(self, found: Found) -> Gaps:
        """Keeps the halves of the probed gaps in which the start still rises."""
        ends = self.probes().ends
        rest, gaps = np.split(self.waiting, [len(self.waiting) - len(ends)])
        left, right = gaps.copy(), gaps.copy()
        left[:, _HIGH_START], left[:, _HIGH_END] = found.starts, ends
        right[:, _LOW_START], right[:, _LOW_END] = found.starts, ends
        right[:, _LOW_COUNT] = found.counts
        halves = np.concatenate([left, right])
        halves = halves[halves[:, _LOW_START] < halves[:, _HIGH_START]]
        _fold_periods(self.spans, halves)
        closed = halves[:, _HIGH_END] - halves[:, _LOW_END] <= 1
        settled = [*self.settled, right[gaps[:, _HIGH_START] < 0], halves[closed]]
        return Gaps(self.spans, np.concatenate([rest, halves[~closed]]), settled)

    def matches(self, strands: int) -> Ints:
        """A row of pattern, start, end and count for each, once no gap is open."""
        spans, starts, ends, counts, _, _, periods, untils = np.concatenate(self.settled).T
        copies = np.where(periods > 0, (untils - ends - 1) // periods.clip(1) + 1, 1)
        shifts = ranges(0 * copies, copies) * periods.repeat(copies)
        spans, starts, ends, counts = np.repeat([spans, starts, ends, counts], copies, axis=1)
        starts, ends = starts + shifts, ends + shifts
        patterns, reverse = patterns_of(spans, len(self.spans.starts) // strands)
        first, last = self.spans.starts[spans], self.spans.ends[spans]
        places = np.where(reverse, [last - ends, last - starts], [starts - first, ends - first])
        return maximal(np.stack([patterns, *places, counts], axis=1))


def maximal(matches: Ints) -> Ints:
    """The matches in order. Equal ones add their counts, and those inside another are dropped."""
    order = np.lexsort((-matches[:, _END], matches[:, _START], matches[:, _PATTERN]))
    return _without_inner(matches[order])


@kernel
def _without_inner(matches: Ints) -> Ints:
    """Of matches by pattern, start and falling end: adds up equal ones, and drops inner ones."""
    kept = 0
    for n in range(len(matches)):
        if (
            kept
            and matches[n, _PATTERN] == matches[kept - 1, _PATTERN]
            and matches[n, _END] <= matches[kept - 1, _END]
        ):
            equal = (
                matches[n, _START] == matches[kept - 1, _START]
                and matches[n, _END] == matches[kept - 1, _END]
            )
            matches[kept - 1, _COUNT] += equal * matches[n, _COUNT]
        else:
            for column in range(4):
                matches[kept, column] = matches[n, column]
            kept += 1
    return matches[:kept]


@kernel
def _runs_as_gaps(windows: Windows, found: Ints) -> Ints:
    gaps, count = np.zeros((0, 8), np.int64), 0
    for _ in range(2):  # to count them, and to fill them in
        gaps, count = np.zeros((count, 8), np.int64), 0
        for span in range(len(windows.offsets) - 1):
            end, last = windows.offsets[span], windows.offsets[span + 1]
            first = first_bit(found, end, last, 0)
            while first < last:
                end = first_bit(found, first, last, -1)
                if len(gaps):
                    start, gap = windows.origins[span] + first - windows.offsets[span], gaps[count]
                    gap[_SPAN], gap[_LOW_START], gap[_HIGH_START] = span, start, -1
                    gap[_LOW_END] = start + windows.sizes[span] - 1
                    gap[_HIGH_END] = gap[_LOW_END] + end - first
                count, first = count + 1, first_bit(found, end, last, 0)
    return gaps


@kernel
def _fold_periods(spans: Spans, gaps: Ints) -> None:
    """Shortens to one period each gap that repeats itself, from before its first match on."""
    for gap in gaps:
        start, width = gap[_LOW_START] - 1, gap[_HIGH_END] - gap[_LOW_END]
        is_wide = min(width, gap[_HIGH_START] - gap[_LOW_START]) >= _WIDE
        if is_wide and gap[_LOW_COUNT] and not gap[_PERIOD] and start >= spans.starts[gap[_SPAN]]:
            period = _period(spans.text[start : gap[_HIGH_END]])
            if 2 * period <= width:
                gap[_PERIOD], gap[_UNTIL] = period, gap[_HIGH_END]
                gap[_HIGH_START], gap[_HIGH_END] = start + 1 + period, gap[_LOW_END] + period


@kernel
def _period(text: Bytes) -> int:
    """The shortest period of a text, from its longest border (Knuth, Morris and Pratt)."""
    borders, border = np.zeros(len(text), np.int32), 0
    for at in range(1, len(text)):
        while border and text[at] != text[border]:
            border = borders[border - 1]
        borders[at] = border = border + (text[at] == text[border])
    return len(text) - border
