"""Refine: runs every step of every pattern on one level, and notes its windows in the next.

The first table is at hand. For the others, and for B, the steps read the answers to the requests
that were planned on the level before.

Once a pattern's endpoints are close they stay so, and share one window. From then on only the
start's lower bound and the end's upper bound are mapped, which halves the work.
"""

from __future__ import annotations

from typing import NamedTuple

from streamfm.arrays import Ints
from streamfm.format.tables import place_of
from streamfm.jit import inline, lean_kernel, popcount, prefetch, shift_right, unsigned
from streamfm.search.bounds import (
    Bounds,
    Level,
    cell_of,
    lower_bound,
    proves_absent,
    rank_in_mask,
    upper_bound,
)
from streamfm.search.head import END, START, Progress, column_at
from streamfm.search.requests import (
    SLOT,
    Extent,
    Windows,
    answer_at,
    lies_beyond,
    note_apart,
    note_shared,
    offset_in,
    prefetch_answers,
    value_in,
    windows_at,
)

#: The columns of a trace of B's stage: per step, its interval's start and its first request.
ROW, LINK = 0, 1

_GROUP = 32  # patterns that take turns, so that their cache misses in the first table overlap

#: The samples before and after a row, and how far into their cell the row lies.
Cell = tuple[int, int, int]


class Lane(NamedTuple):
    """Patterns that go through a stage together."""

    progress: Progress
    bounds: Ints  #: per pattern: before a stage those of its first step, and after it the last
    first_steps: Ints  #: per pattern, where its steps start among the lane's
    first_links: Ints  #: per pattern, its first request
    prune: bool  #: whether a search stops once its interval is empty
    close: int  #: the greatest gap between endpoints that share a window


@inline
def _bounds_of(lane: Lane, p: int) -> Bounds:
    table, at = lane.bounds, unsigned(p)
    return Bounds(table[at, 0], table[at, 1], table[at, 2], table[at, 3])


@inline
def _keep(lane: Lane, p: int, bounds: Bounds) -> None:
    table, at = lane.bounds, unsigned(p)
    table[at, 0], table[at, 1], table[at, 2], table[at, 3] = bounds


@inline
def _outer_step(start_low: Cell, end_high: Cell, level: Level) -> Bounds:
    """One step of backward search for endpoints that are close."""
    low, high = lower_bound(*start_low, level.spacing), upper_bound(*end_high)
    return Bounds(low, high, low, high)


@inline
def _full_step(outer: Bounds, start_high: Cell, end_low: Cell, level: Level) -> Bounds:
    """The same, with the inner bounds too."""
    inner = upper_bound(*start_high), lower_bound(*end_low, level.spacing)
    return Bounds(outer.start_low, inner[0], inner[1], outer.end_high)


@inline
def _cell_in_table(values: Ints, column: int, row: int, level: Level) -> Cell:
    cell = cell_of(row, level)
    place = place_of(column * level.stride + cell, level.shift)
    return values[unsigned(place)], values[unsigned(place + 1)], row - cell * level.spacing


@lean_kernel
def refine_from_table(lane: Lane, values: Ints, level: Level, windows: Windows) -> None:
    """The stage of the first table."""
    progress = lane.progress
    for first in range(0, len(progress.steps), _GROUP):
        step, going = 0, True
        while going:
            going = False
            for p in range(unsigned(first), unsigned(min(first + _GROUP, len(progress.steps)))):
                if step >= progress.steps[p]:
                    continue
                bounds, cursor = _bounds_of(lane, p), progress.cursors[p] - step
                if lane.prune and proves_absent(bounds):
                    progress.steps[p] = step
                    continue
                column, at = column_at(progress, cursor), lane.first_steps[p] + step
                start_low = _cell_in_table(values, column, bounds.start_low, level)
                end_high = _cell_in_table(values, column, bounds.end_high, level)
                mapped = _outer_step(start_low, end_high, level)
                if bounds.end_low - bounds.start_high <= lane.close:
                    note_shared(windows, at, bounds, column, start_low[0])
                else:
                    start_high = _cell_in_table(values, column, bounds.start_high, level)
                    end_low = _cell_in_table(values, column, bounds.end_low, level)
                    mapped = _full_step(mapped, start_high, end_low, level)
                    note_apart(windows, at, bounds, column, (start_low[0], end_low[0]))
                _keep(lane, p, mapped)
                if step + 1 < progress.steps[p]:
                    going, key = True, column_at(progress, cursor - 1) * level.stride
                    place = place_of(key + cell_of(mapped.start_low, level), level.shift)
                    prefetch(values, place)
                    prefetch(values, place + 2)
            step += 1


@inline
def _cell_in_answer(answer: int, counts: int, column: int, row: int, level: Level) -> Cell:
    cell, field = cell_of(row, level), (1 << level.width) - 1
    bit = offset_in(answer, column * level.stride + cell) * level.width
    before = value_in(answer) + (shift_right(counts << level.width, bit) & field)
    return before, value_in(answer) + (shift_right(counts, bit) & field), row - cell * level.spacing


@inline
def _cell_in_window(extent: Extent, link: int, column: int, row: int, level: Level) -> Cell:
    while lies_beyond(extent, link, column * level.stride + cell_of(row, level)):
        link += 1
    return _cell_in_answer(*answer_at(extent, link), column, row, level)


@lean_kernel
def refine_from_answers(lane: Lane, extent: Extent, level: Level, windows: Windows) -> None:
    """The stage of a finer table."""
    progress = lane.progress
    for p in range(len(progress.steps)):
        bounds, link = _bounds_of(lane, p), lane.first_links[p]
        cursor, first_step = progress.cursors[p], lane.first_steps[p]
        for step in range(progress.steps[p]):
            if lane.prune and proves_absent(bounds):
                progress.steps[p] = step
                break
            prefetch_answers(extent, link)
            column, first = column_at(progress, cursor - step), link
            if extent.links[unsigned(link)] <= SLOT:  # as in most steps, one request serves all
                answer, counts = answer_at(extent, link)
                start_low = _cell_in_answer(answer, counts, column, bounds.start_low, level)
                end_high = _cell_in_answer(answer, counts, column, bounds.end_high, level)
                second, link = link, link + 1
            else:
                second, link = windows_at(extent, link)
                start_low = _cell_in_window(extent, first, column, bounds.start_low, level)
                end_high = _cell_in_window(extent, second, column, bounds.end_high, level)
            mapped = _outer_step(start_low, end_high, level)
            if bounds.end_low - bounds.start_high <= lane.close:
                note_shared(windows, first_step + step, bounds, column, start_low[0])
            else:
                start_high = _cell_in_window(extent, first, column, bounds.start_high, level)
                end_low = _cell_in_window(extent, second, column, bounds.end_low, level)
                mapped = _full_step(mapped, start_high, end_low, level)
                note_apart(windows, first_step + step, bounds, column, (start_low[0], end_low[0]))
            bounds = mapped
        _keep(lane, p, bounds)


@inline
def matches_in(extent: Extent, link: int) -> tuple[int, int]:
    """The rows that a request to B covers before its window's next one, and the matches there."""
    answer, mask = answer_at(extent, link)
    rows = offset_in(answer, answer_at(extent, link + 1)[0])
    return rows, popcount(mask << 64 - rows)


@inline
def _mapped(extent: Extent, link: int, row: int) -> int:
    """`LF(row)`, from the window of B that starts at this link."""
    mapped = value_in(answer_at(extent, link)[0])
    while lies_beyond(extent, link, row):
        mapped += matches_in(extent, link)[1]
        link += 1
    answer, mask = answer_at(extent, link)
    return mapped + rank_in_mask(mask, offset_in(answer, row))


@lean_kernel
def refine_exactly(lane: Lane, extent: Extent, trace: Ints) -> None:
    """The stage of B. Moves the progress on as far as each pattern's suffix occurs.

    It fills the trace, unless that is empty.
    """
    progress = lane.progress
    for p in range(len(progress.steps)):
        start, end = progress.intervals[p, START], progress.intervals[p, END]
        link, steps, taken = lane.first_links[p], progress.steps[p], 0
        while taken < steps:
            if len(trace):
                at = unsigned(lane.first_steps[p] + taken)
                trace[at, ROW], trace[at, LINK] = start, link
            prefetch_answers(extent, link)
            if extent.links[unsigned(link)] <= SLOT:
                answer, mask = answer_at(extent, link)
                new_start = value_in(answer) + rank_in_mask(mask, offset_in(answer, start))
                new_end = value_in(answer) + rank_in_mask(mask, offset_in(answer, end))
                link += 1
            else:
                second, following = windows_at(extent, link)
                new_start, new_end = _mapped(extent, link, start), _mapped(extent, second, end)
                link = following
            if lane.prune and new_start == new_end:
                break
            start, end, taken = new_start, new_end, taken + 1
        progress.intervals[p, START], progress.intervals[p, END] = start, end
        progress.cursors[p] -= taken
