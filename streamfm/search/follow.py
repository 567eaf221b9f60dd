"""Finds hits in the pass that counts them, by following each one through the masks of B.

The `k`-th row of a pattern's interval continues at the `k`-th match in the interval of the suffix
that is one symbol shorter. So the last steps of a search give the rows of a hit's first positions,
as far as each step had one window for its whole interval. One position in every `spacing` is
sampled, and the samples lie after B. A hit with no sample among those rows has the rest to walk.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints
from streamfm.jit import inline, kernel, prefetch, trailing_zeros
from streamfm.search.bounds import within
from streamfm.search.exact import matches_in
from streamfm.search.head import START
from streamfm.search.lanes import LANE, Lanes, still_going
from streamfm.search.requests import (
    SECOND_WINDOW,
    SLOT,
    WINDOW_GOES_ON,
    Answers,
    answer_at,
    offset_in,
    value_in,
    windows_of,
)


class Followed(NamedTuple):
    """For some patterns, the rows of their first hits at each of their first positions."""

    patterns: Ints
    hits: Ints  #: per pattern
    depths: Ints  #: per pattern, how many positions
    rows: Ints  #: by pattern, then position, then hit

    @classmethod
    def join(cls, parts: Sequence[Followed]) -> Followed:
        """All the parts together."""
        none = cls(*[np.empty(0, np.int64)] * 4)
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


@inline
def _step_back(answers: Answers, step: int, start: int, rows: Ints, at: int, hits: int) -> None:
    """Given the rows of some hits after a step, in `rows[at - hits:at]`, adds those before it."""
    link = windows_of(answers, step)[0]
    answer, mask = answer_at(answers, link)
    row, mapped, hit = start - offset_in(answer, start), value_in(answer), 0
    while hit < hits:
        goes_on = answers.links[link] & WINDOW_GOES_ON
        covered, matches = matches_in(answers, link) if goes_on else (0, 64)
        end = mapped + matches
        while hit < hits and (rows[at - hits + hit] < end or not goes_on):
            while mapped < min(rows[at - hits + hit], end):
                mask &= mask - 1
                mapped += 1
            rows[at + hit] = row + trailing_zeros(mask)
            hit += 1
        if hit < hits:
            link, row, mapped = link + 1, row + covered, end
            mask = answer_at(answers, link)[1]


@kernel
def follow(
    lanes: Lanes, answers: Answers, trace: Ints, starts: Ints, hits: Ints, spacing: int, most: int
) -> tuple[Ints, Ints]:
    """The depths and at most `most` rows, for `hits[p]` hits from row `starts[p]` of each pattern.

    A pattern whose rows do not fit gets depth 0.
    """
    firsts = np.empty(lanes.steps[0] + 1, np.int64)  # of each step of a lane, in the trace
    depths, rows = (
        np.zeros(len(hits), np.int64),
        np.empty(min(most, hits.sum() * spacing), np.int64),
    )
    count = at = 0
    for first in range(0, len(hits), LANE):
        end = min(first + LANE, len(hits))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            firsts[step], at = at - first, at + end - first
        for p in range(first, min(first + LANE, len(hits))):
            steps, depth = lanes.steps[p], 1
            while hits[p] and depth < min(spacing, steps + 1):
                step = firsts[steps - depth] + p
                if answers.links[step] & SECOND_WINDOW:
                    break
                prefetch(answers.slots, 2 * (answers.links[windows_of(answers, step)[0]] & SLOT))
                depth += 1
            if not hits[p] or depth * hits[p] > len(rows) - count:
                continue
            for hit in range(hits[p]):
                rows[count + hit] = starts[p] + hit
            for offset in range(1, depth):
                step = firsts[steps - offset] + p
                _step_back(
                    answers, step, trace[step, START], rows, count + offset * hits[p], hits[p]
                )
            depths[p], count = depth, count + depth * hits[p]
    for at in range(count):
        rows[at] = within(rows[at], lanes.rows)
    return depths, rows[:count].copy()


@kernel
def followed_positions(followed: Followed, samples: Ints) -> tuple[Ints, Ints]:
    """Each hit's row, and its position or -1, from the suffix samples' answers for the rows."""
    rows, positions = np.empty(followed.hits.sum(), np.int64), np.full(followed.hits.sum(), -1)
    at = first = 0
    for p in range(len(followed.hits)):
        for hit in range(followed.hits[p]):
            rows[first + hit] = followed.rows[at + hit]
        for offset in range(followed.depths[p]):
            for hit in range(first, first + followed.hits[p]):
                if samples[at] < 0:
                    positions[hit] = ~samples[at] - offset
                at += 1
        first += followed.hits[p]
    return rows, positions
