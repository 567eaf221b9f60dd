"""Refine: runs every step of every pattern on one level, and leaves a trace of the bounds.

The first table is at hand. For the others, and for B, the steps read the answers to the requests
that `plan` made from the trace of the level before.
"""

from __future__ import annotations

from typing import NamedTuple

from streamfm.arrays import Ints
from streamfm.format.tables import place_of
from streamfm.jit import inline, kernel, popcount, shift_right, unsigned
from streamfm.search.bounds import Bounds, Level, cell_of, lower_bound, proves_absent, upper_bound
from streamfm.search.head import END, START, Progress, column_at
from streamfm.search.requests import (
    SLOT,
    Extent,
    answer_at,
    lies_beyond,
    offset_in,
    prefetch_answers,
    value_in,
    windows_at,
)

#: The columns of a trace, which has a row per step: the bounds before the step, its symbol's
#: column, and the samples below the two lower bounds, from which B's ranks will count on.
START_LOW, START_HIGH, END_LOW, END_HIGH, COLUMN, START_SAMPLE, END_SAMPLE = range(7)
LINK = START_SAMPLE  #: B's stage notes instead where the step's answers are
TRACE_COLUMNS = 7

_GROUP = 16  # patterns that advance together, so that their cache misses overlap


class Lane(NamedTuple):
    """Patterns whose steps fit one trace."""

    progress: Progress
    bounds: Ints  #: per pattern: before a stage those of its first step, and after it the last
    first_steps: Ints  #: per pattern, its first row of the trace
    first_links: Ints  #: per pattern, its first request
    prune: bool  #: whether a search stops once its interval is empty


@inline
def load_bounds(table: Ints, row: int) -> Bounds:
    """The bounds in the first four columns of a row."""
    at = unsigned(row)
    return Bounds(table[at, 0], table[at, 1], table[at, 2], table[at, 3])


@inline
def _store_bounds(table: Ints, row: int, bounds: Bounds) -> None:
    at = unsigned(row)
    table[at, 0], table[at, 1], table[at, 2], table[at, 3] = bounds


@inline
def _step(
    bounds: Bounds, column: int, cells: Bounds, samples: Samples, level: Level, trace: Ints, at: int
) -> Bounds:
    """One step of backward search on bounds, given the two samples around each of them."""
    _store_bounds(trace, at, bounds)
    trace[unsigned(at), COLUMN] = column
    trace[unsigned(at), START_SAMPLE] = samples[START_LOW][0]
    trace[unsigned(at), END_SAMPLE] = samples[END_LOW][0]
    spacing = level.spacing
    return Bounds(
        lower_bound(*samples[START_LOW], bounds.start_low - cells.start_low * spacing, spacing),
        upper_bound(*samples[START_HIGH], bounds.start_high - cells.start_high * spacing),
        lower_bound(*samples[END_LOW], bounds.end_low - cells.end_low * spacing, spacing),
        upper_bound(*samples[END_HIGH], bounds.end_high - cells.end_high * spacing),
    )


Samples = tuple[tuple[int, int], tuple[int, int], tuple[int, int], tuple[int, int]]


@inline
def cells_of(bounds: Bounds, level: Level) -> Bounds:
    """The cell of each of the four bounds."""
    return Bounds(
        cell_of(bounds.start_low, level),
        cell_of(bounds.start_high, level),
        cell_of(bounds.end_low, level),
        cell_of(bounds.end_high, level),
    )


@inline
def _samples_in_table(values: Ints, key: int, level: Level) -> tuple[int, int]:
    place = place_of(key, level.shift)
    return values[unsigned(place)], values[unsigned(place + 1)]


@kernel
def refine_from_table(lane: Lane, values: Ints, level: Level, trace: Ints) -> None:
    """The stage of the first table."""
    progress = lane.progress
    for first in range(0, len(progress.steps), _GROUP):
        last = min(first + _GROUP, len(progress.steps))
        for step in range(progress.steps[first:last].max()):
            for p in range(unsigned(first), unsigned(last)):
                if step >= progress.steps[p]:
                    continue
                bounds = load_bounds(lane.bounds, p)
                if lane.prune and proves_absent(bounds):
                    progress.steps[p] = step
                    continue
                column = column_at(progress, progress.cursors[p] - step)
                cells, key = cells_of(bounds, level), column * level.stride
                samples = (
                    _samples_in_table(values, key + cells.start_low, level),
                    _samples_in_table(values, key + cells.start_high, level),
                    _samples_in_table(values, key + cells.end_low, level),
                    _samples_in_table(values, key + cells.end_high, level),
                )
                at = lane.first_steps[p] + step
                bounds = _step(bounds, column, cells, samples, level, trace, at)
                _store_bounds(lane.bounds, p, bounds)


@inline
def _samples_in_answer(answer: int, counts: int, key: int, level: Level) -> tuple[int, int]:
    bit, field = offset_in(answer, key) * level.width, (1 << level.width) - 1
    before = shift_right(counts << level.width, bit) & field
    return value_in(answer) + before, value_in(answer) + (shift_right(counts, bit) & field)


@inline
def _samples_in_window(extent: Extent, link: int, key: int, level: Level) -> tuple[int, int]:
    while lies_beyond(extent, link, key):
        link += 1
    return _samples_in_answer(*answer_at(extent, link), key, level)


@kernel
def refine_from_answers(lane: Lane, extent: Extent, level: Level, trace: Ints) -> None:
    """The stage of a finer table."""
    progress = lane.progress
    for p in range(len(progress.steps)):
        bounds, link = load_bounds(lane.bounds, p), lane.first_links[p]
        cursor, at = progress.cursors[p], lane.first_steps[p]
        for step in range(progress.steps[p]):
            if lane.prune and proves_absent(bounds):
                progress.steps[p] = step
                break
            prefetch_answers(extent, link)
            column = column_at(progress, cursor - step)
            cells, key = cells_of(bounds, level), column * level.stride
            if extent.links[unsigned(link)] <= SLOT:  # as in most steps, one request serves all
                answer, counts = answer_at(extent, link)
                samples = (
                    _samples_in_answer(answer, counts, key + cells.start_low, level),
                    _samples_in_answer(answer, counts, key + cells.start_high, level),
                    _samples_in_answer(answer, counts, key + cells.end_low, level),
                    _samples_in_answer(answer, counts, key + cells.end_high, level),
                )
                link += 1
            else:
                second, following = windows_at(extent, link)
                samples = (
                    _samples_in_window(extent, link, key + cells.start_low, level),
                    _samples_in_window(extent, link, key + cells.start_high, level),
                    _samples_in_window(extent, second, key + cells.end_low, level),
                    _samples_in_window(extent, second, key + cells.end_high, level),
                )
                link = following
            bounds = _step(bounds, column, cells, samples, level, trace, at + step)
        _store_bounds(lane.bounds, p, bounds)


@inline
def rank_in_mask(mask: int, rows: int) -> int:
    """How many of a mask's first rows are set, for 0 to 64 of them."""
    return popcount(mask & (1 << (rows & 63)) - 1 | mask & -(rows >> 6))


@inline
def _mapped(extent: Extent, link: int, row: int) -> int:
    """`LF(row)`, from the window of B that starts at this link."""
    answer, mask = answer_at(extent, link)
    mapped = value_in(answer)
    while lies_beyond(extent, link, row):
        link += 1
        following, following_mask = answer_at(extent, link)
        mapped += rank_in_mask(mask, offset_in(answer, following))
        answer, mask = following, following_mask
    return mapped + rank_in_mask(mask, offset_in(answer, row))


@kernel
def refine_exactly(lane: Lane, extent: Extent, trace: Ints) -> None:
    """The stage of B. Moves the progress on as far as each pattern's suffix occurs."""
    progress = lane.progress
    for p in range(len(progress.steps)):
        start, end = progress.intervals[p, START], progress.intervals[p, END]
        link, taken = lane.first_links[p], 0
        while taken < progress.steps[p]:
            at = unsigned(lane.first_steps[p] + taken)
            trace[at, START_LOW], trace[at, END_HIGH], trace[at, LINK] = start, end, link
            prefetch_answers(extent, link)
            second, following = windows_at(extent, link)
            new_start, new_end = _mapped(extent, link, start), _mapped(extent, second, end)
            if lane.prune and new_start == new_end:
                break
            start, end, link, taken = new_start, new_end, following, taken + 1
        progress.intervals[p, START], progress.intervals[p, END] = start, end
        progress.cursors[p] -= taken
