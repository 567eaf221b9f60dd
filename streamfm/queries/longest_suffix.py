"""The longest suffix of each pattern that occurs.

Backward search finds it at once on the forward strand. A suffix's reverse complement grows at the
wrong end for that, so its length is found by bisection.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.engine.parts import Parts
from streamfm.reader.reader import Reader
from streamfm.reader.searching import Found
from streamfm.reader.walks import Sink
from streamfm.search.head import Spans
from streamfm.session.query import RowQuery


@dataclass(frozen=True)
class LongestSuffix(RowQuery[Ints]):
    """A length and a count per pattern, or `(0, 0)`."""

    name = "longest_suffix"
    columns = "length", "count"
    both_strands: bool = False

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        one_strand, spans = self.strands == 1, reader.spans(patterns)
        found = await reader.search(spans, ("suffix", 0.5), whole=False, final=one_strand)
        forward = await reader.keep(spans.map(_longest, found))
        if one_strand:
            return forward
        trials = reader.spans(patterns, 2).map(_Bisection.beyond, forward)
        while (trials := await reader.keep(trials, _Bisection.steps)).steps:
            found = await reader.search(trials.map(_Bisection.open_spans), ("reverse suffix", 0.5))
            trials = trials.map(_Bisection.narrowed, found)
        return forward.map(lambda rows, last: self.combine(rows, last.best), trials)

    def combine(self, one: Ints, other: Ints) -> Ints:
        """The longer suffix of each pattern. Where both reach it, their counts add."""
        lengths = np.maximum(one[:, 0], other[:, 0])
        counts = one[:, 1] * (one[:, 0] == lengths) + other[:, 1] * (other[:, 0] == lengths)
        return np.stack([lengths, counts], axis=1)


def _longest(spans: Spans, found: Found) -> Ints:
    lengths = spans.ends - found.starts
    return np.stack([lengths, found.counts * (lengths > 0)], axis=1)


class _Bisection(NamedTuple):
    """For each reverse strand, the lengths in `(low, high]` of the prefixes still to be tried."""

    spans: Spans
    low: Ints
    high: Ints
    trial: Ints  #: the length to try next
    best: Ints  #: the longest that is found so far, and its count

    @classmethod
    def beyond(cls, both: Spans, forward: Ints) -> _Bisection:
        """The first trial is as long as the forward strand's suffix, since most fail there."""
        starts, ends = (edges[len(forward) :][::-1].copy() for edges in both[1:])
        low = (forward[:, 0] - 1).clip(0)
        return cls(Spans(both.text, starts, ends), low, ends - starts, low + 1, 0 * forward)

    def steps(self) -> int:
        return int(self.trial[self.low < self.high].sum())

    def open_spans(self) -> Spans:
        starts = self.spans.starts[is_open := self.low < self.high]
        return Spans(self.spans.text, starts, starts + self.trial[is_open])

    def narrowed(self, found: Found) -> _Bisection:
        tried, low, high = np.flatnonzero(self.low < self.high), self.low.copy(), self.high.copy()
        present, absent, best = tried[found.counts > 0], tried[found.counts == 0], self.best.copy()
        low[present] = best[present, 0] = self.trial[present]
        best[present, 1], high[absent] = found.counts[found.counts > 0], self.trial[absent] - 1
        return _Bisection(self.spans, low, high, (low + high + 1) // 2, best)
