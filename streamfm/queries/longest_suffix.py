"""The longest suffix of each pattern that occurs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.pipeline.backend import Sink
from streamfm.pipeline.index_file import IndexFile
from streamfm.queries.query import RowQuery, spans_of
from streamfm.search.head import Spans


@dataclass(frozen=True)
class LongestSuffix(RowQuery[Ints]):
    """A length and a count per pattern, or `(0, 0)`."""

    name = "longest_suffix"
    columns = "length", "count"
    both_strands: bool = False

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Ints:
        spans = await file.workers.run(spans_of, patterns, self.strands)
        forward = spans.select(slice(len(patterns)))
        progress = await file.search(forward, held_bytes, whole=False)
        lengths, (starts, ends) = forward.ends - progress.cursors, progress.intervals.T
        best = np.stack([lengths, (ends - starts) * (lengths > 0)], axis=1)
        if self.strands == 1:
            return best
        # A suffix's reverse complement grows at its end, so its length is found by bisection.
        reverse, low, high = np.zeros_like(best), (lengths - 1).clip(0), patterns.lengths
        trial = low + 1
        while len(open_ := np.flatnonzero(low < high)):
            starts = spans.starts[len(patterns) + open_]
            trials = Spans(spans.text, starts, starts + trial[open_])
            counts = np.diff((await file.search(trials, held_bytes)).found(trials)).ravel()
            yes, no = open_[counts > 0], open_[counts == 0]
            low[yes] = reverse[yes, 0] = trial[yes]
            reverse[yes, 1], high[no] = counts[counts > 0], trial[no] - 1
            trial = (low + high + 1) // 2
        return self.combine(best, reverse)

    def combine(self, one: Ints, other: Ints) -> Ints:
        """The longer suffix of each pattern. Where both reach it, their counts add."""
        lengths = np.maximum(one[:, 0], other[:, 0])
        counts = one[:, 1] * (one[:, 0] == lengths) + other[:, 1] * (other[:, 0] == lengths)
        return np.stack([lengths, counts], axis=1)
