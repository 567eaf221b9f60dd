"""Locates long patterns in the pass that counts them, by following each hit through the masks.

The `k`-th row of a pattern's interval continues at the `k`-th match in the interval of the suffix
that is one symbol shorter. So the last steps of a search give the rows of a hit's first `spacing`
positions. One of those is sampled, and the samples lie after B.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Flags, Ints
from streamfm.jit import inline, kernel, lean_kernel, trailing_zeros
from streamfm.search.head import END, START
from streamfm.search.refine import LINK, ROW, Lane, matches_in
from streamfm.search.requests import (
    WINDOW_GOES_ON,
    Extent,
    answer_at,
    offset_in,
    value_in,
    windows_at,
)


@inline
def _is_whole(extent: Extent, trace: Ints, first_step: int, end_step: int) -> bool:
    for step in range(first_step, end_step):
        if windows_at(extent, trace[step, LINK])[0] != trace[step, LINK]:
            return False
    return True


@kernel
def choose_followed(
    lane: Lane, extent: Extent, trace: Ints, eligible: Flags, limit: int, spacing: int, room: int
) -> Ints:
    """How many hits of each pattern to follow: all that are wanted, or none."""
    hits = np.zeros(len(eligible), np.int64)
    for p in range(len(eligible)):
        steps, intervals = lane.progress.steps[p], lane.progress.intervals
        wanted = min(limit, intervals[p, END] - intervals[p, START])
        if eligible[p] and steps >= spacing - 1 and wanted * spacing <= room:
            end = lane.first_steps[p] + steps
            if _is_whole(extent, trace, end - (spacing - 1), end):
                hits[p] = wanted
                room -= wanted * spacing
    return hits


@inline
def _step_back(extent: Extent, trace: Ints, step: int, rows: Ints, at: int, hits: int) -> None:
    """Given the rows of some hits after a step, in `rows[at - hits:at]`, adds those before it."""
    link = trace[step, LINK]
    answer, mask = answer_at(extent, link)
    row, mapped, hit = trace[step, ROW] - offset_in(answer, trace[step, ROW]), value_in(answer), 0
    while hit < hits:
        goes_on = extent.links[link] & WINDOW_GOES_ON
        covered, matches = matches_in(extent, link) if goes_on else (0, 64)
        end = mapped + matches
        while hit < hits and rows[at - hits + hit] < end:
            while mapped < rows[at - hits + hit]:
                mask &= mask - 1
                mapped += 1
            rows[at + hit] = row + trailing_zeros(mask)
            hit += 1
        if hit < hits:
            link, row, mapped = link + 1, row + covered, end
            mask = answer_at(extent, link)[1]


@lean_kernel
def follow(lane: Lane, extent: Extent, trace: Ints, hits: Ints, spacing: int, rows: Ints) -> None:
    """Finds the row of each hit at each of its first positions."""
    at = 0
    for p in range(len(hits)):
        if hits[p]:
            for hit in range(hits[p]):
                rows[at + hit] = lane.progress.intervals[p, START] + hit
            end = lane.first_steps[p] + lane.progress.steps[p]
            for offset in range(1, spacing):
                _step_back(extent, trace, end - offset, rows, at + offset * hits[p], hits[p])
            at += spacing * hits[p]


@kernel
def followed_positions(extent: Extent, hits: Ints, spacing: int) -> Ints:
    """The position of each followed hit, from the answers of the suffix samples."""
    positions = np.empty(hits.sum(), np.int64)
    link = first = 0
    for count in hits:
        for offset in range(spacing if count else 0):
            for hit in range(first, first + count):
                position = ~answer_at(extent, link)[1]
                if position >= 0:
                    positions[hit] = position - offset
                link += 1
        first += count
    return positions
