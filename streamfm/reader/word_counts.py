"""Counts whole words in a normalised index, with no need to locate them.

There a word ends at a space or with its record. So a search starts from the rows of the suffixes
that begin with either. A row at which it ends counts if its symbol in B is also a space or a
separator.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of, runs
from streamfm.engine.costs import PATTERN_BYTES
from streamfm.engine.parts import Part, Parts
from streamfm.reader.reader import Reader
from streamfm.reader.searching import Continued
from streamfm.scratch.spillable import Spillable
from streamfm.search.head import PADDING, Spans

_SPACE = ord(" ")


async def count_words(reader: Reader, spans: Spans, *, at_least_one: bool = False) -> Ints:
    """How often each span occurs as whole words. `at_least_one` allows any number above 0."""
    header, counts = reader.header, np.zeros(len(spans.starts), np.int64)
    others = np.flatnonzero(header.columns != _SPACE)
    alphabet = np.append(np.zeros(PADDING), np.arange(len(header.columns))).astype(np.uint8)
    endings = np.array([header.first_rows[_SPACE : _SPACE + 2], [0, header.separators]])
    at_once = max(reader.costs.working_bytes // (8 * PATTERN_BYTES), len(others))

    async def preceded(intervals: Ints, columns: Ints) -> Ints:
        """How many rows of each interval have one of these columns in B."""
        totals, step = np.zeros(len(intervals), np.int64), at_once // max(len(columns), 1)
        for first in range(0, len(intervals) * bool(len(columns)), step):
            some = intervals[first : first + step]
            starts = np.tile(PADDING + columns, len(some))
            rows = await _extended(
                reader, alphabet, starts, starts + 1, some.repeat(len(columns), 0)
            )
            totals[first : first + step] = np.diff(rows).reshape(len(some), -1).sum(axis=1)
        return totals

    for first in range(0, len(counts), at_once // 2):
        starts, ends = (at[first : first + at_once // 2].repeat(2) for at in spans[1:])
        rows = await _extended(
            reader, spans.text, starts, ends, np.tile(endings, (len(starts) // 2, 1))
        )
        sizes = np.diff(rows).ravel()
        unsure = np.flatnonzero(sizes)
        spaced = await preceded(rows[unsure], np.flatnonzero(header.columns == _SPACE))
        unsure = unsure[(spaced == 0) if at_least_one else (spaced < sizes[unsure])]
        sizes[unsure] -= await preceded(rows[unsure], others)
        counts[first : first + at_once // 2] = sizes.reshape(-1, 2).sum(axis=1)
    return counts


async def _extended(reader: Reader, text: Bytes, starts: Ints, ends: Ints, rows: Ints) -> Ints:
    """The rows of each span followed by the string that has these rows, or else `(0, 0)`."""
    costs, parts, steps = reader.costs, [], offsets_of(ends - starts)
    for a, b in runs(steps, max(costs.part_bytes // (costs.step_bytes + 8), 1)):
        low, high = int(starts[a:b].min()) - PADDING, int(ends[a:b].max())
        spans = Spans(text[low:high], starts[a:b] - low, ends[a:b] - low)
        content = Spillable(Continued(spans, rows[a:b]))
        parts.append(Part(content, a, b - a, int(steps[b] - steps[a]), (b - a) * PATTERN_BYTES))
    found = await reader.search(Parts(parts, costs.working_bytes // 2))
    return np.concatenate([rows[:0], *(part.intervals for part in found)])
