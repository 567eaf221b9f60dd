"""Refine: runs every step of some patterns on one level, and files its requests for the next.

A resident table is at hand. For a finer one, and for B, the steps read the answers to the requests
that were filed on the level before.

The patterns of a *lane* go side by side: each takes its first step, then each its second, and so
on. So no step waits for the one before it. Columns and links are stored in that order.

Once a pattern's endpoints are close they stay so, and share one window. From then on only the
start's lower bound and the end's upper bound are mapped, which halves the work.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, kernel, lean_kernel, popcount, prefetch, shift_right, unsigned
from streamfm.search.bounds import (
    Bounds,
    Level,
    cell_of,
    lower_bound,
    rank_in_mask,
    upper_bound,
    within,
)
from streamfm.search.head import ABSENT, END, START, Progress, Table, value_at
from streamfm.search.requests import (
    COLUMN_BITS,
    FULL,
    LINKS,
    SECOND_WINDOW,
    WINDOW_GOES_ON,
    Answers,
    Filer,
    answer_at,
    file_request,
    file_window,
    lies_beyond,
    next_key,
    offset_in,
    prefetch_answer,
    value_in,
    windows_of,
)

LANE = 256  #: patterns; their bounds take a quarter of the first-level cache
MAX_WHOLE = 1 << 14  #: rows in one window of B; an answer knows only the low bits of its key
#: The columns of an array of `Bounds`.
START_LOW, START_HIGH, END_LOW, END_HIGH = range(4)

#: The samples before and after a row, and how far into their cell the row lies.
Cell = tuple[int, int, int]


class Lanes(NamedTuple):
    """The patterns of one run, longest first."""

    steps: Ints  #: per pattern
    columns: Bytes  #: per step
    rows: int  #: of B
    least: int  #: a search stops once its interval is narrower: 1, or far below 0 for never


class Next(NamedTuple):
    """The level that a stage asks of, and when both endpoints share a window there."""

    level: Level
    close: int  #: the greatest gap between endpoints that share one for good
    #: To follow hits, a pattern's last so many steps share one too, up to `spare[0]` more requests.
    joined_steps: int
    spare: Ints


@inline
def still_going(steps: Ints, end: int, step: int) -> int:
    """The end of a lane's patterns that take this step, given that for the step before."""
    while steps[unsigned(end - 1)] <= step:
        end -= 1
    return end


@lean_kernel
def transpose(text: Bytes, cursors: Ints, substitutes: Ints, lanes: Lanes) -> None:
    """Fills the columns. See `Progress` for the other arguments."""
    at = 0
    for first in range(0, len(cursors), LANE):
        end = min(first + LANE, len(cursors))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                lanes.columns[unsigned(at + p - first)] = text[
                    unsigned(cursors[unsigned(p)] - 1 - step)
                ]
            for p in range(first, end if step == 0 and len(substitutes) else 0):
                if substitutes[p] != ABSENT:
                    lanes.columns[at + p - first] = substitutes[p]
            at += end - first


@inline
def _bounds_of(bounds: Ints, p: int) -> Bounds:
    at = unsigned(p)
    return Bounds(bounds[at, 0], bounds[at, 1], bounds[at, 2], bounds[at, 3])


@inline
def _map_outer(
    bounds: Ints, p: int, start_low: Cell, end_high: Cell, level: Level, rows: int
) -> None:
    """One step of backward search, for the two bounds that enclose the interval."""
    bounds[unsigned(p), START_LOW] = within(lower_bound(*start_low, level.spacing), rows)
    bounds[unsigned(p), END_HIGH] = within(upper_bound(*end_high), rows)


@inline
def _map_inner(
    bounds: Ints, p: int, start_high: Cell, end_low: Cell, level: Level, rows: int
) -> None:
    """The same step for the other two, which matter while the endpoints are apart."""
    bounds[unsigned(p), START_HIGH] = within(upper_bound(*start_high), rows)
    bounds[unsigned(p), END_LOW] = within(lower_bound(*end_low, level.spacing), rows)


@inline
def _ask_shared(
    filer: Filer, at: int, bounds: Bounds, column: int, sample: int, level: Level
) -> None:
    """Files one window for both endpoints. Most such windows take one request."""
    key = column * level.stride + cell_of(bounds.start_low, level)
    last = column * level.stride + cell_of(bounds.end_high, level)
    payload = (sample << COLUMN_BITS) | column
    if last < next_key(key, level):
        filer.links[unsigned(at)] = file_request(filer, key, payload)
    else:
        filer.links[unsigned(at)] = filer.tally[LINKS] | WINDOW_GOES_ON
        file_window(filer, key, last, payload, level)


@inline
def _ask_apart(
    filer: Filer, at: int, bounds: Bounds, column: int, samples: tuple[int, int], level: Level
) -> None:
    """Files a window for each endpoint."""
    filer.links[unsigned(at)], origin = filer.tally[LINKS] | SECOND_WINDOW, column * level.stride
    low, high, sample = bounds.start_low, bounds.start_high, samples[0]
    for _ in range(2):
        keys = origin + cell_of(low, level), origin + cell_of(high, level)
        file_window(filer, *keys, (sample << COLUMN_BITS) | column, level)
        low, high, sample = bounds.end_low, bounds.end_high, samples[1]


@inline
def _joins(following: Next, bounds: Bounds, step: int, steps: int) -> bool:
    """Whether endpoints that are apart share a window all the same, so that hits can be followed.

    The first intervals are wide, and not worth it if the pattern is too short to be followed whole.
    """
    if steps - step > following.joined_steps:
        return False
    rows = bounds.end_high - bounds.start_low
    most = MAX_WHOLE if steps >= following.joined_steps else 256 << (2 * min(step, 3))
    if not 0 <= rows <= min(most, 64 * following.spare[0]):
        return False
    following.spare[0] -= rows >> 6
    return True


@inline
def _cell_in_table(table: Table, column: int, row: int) -> Cell:
    cell = cell_of(row, table.level)
    key = column * table.stride + cell
    return value_at(table, key), value_at(table, key + 1), row - cell * table.level.spacing


@lean_kernel
def refine_from_table(
    lanes: Lanes, bounds: Ints, table: Table, following: Next, filer: Filer
) -> None:
    """The first stage. `bounds` holds those before each pattern's first step, and then after its
    last.
    """
    at, level, rows = 0, table.level, lanes.rows
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                old, column, at = _bounds_of(bounds, p), int(lanes.columns[unsigned(at)]), at + 1
                if p + 8 < end:
                    ahead = cell_of(bounds[unsigned(p + 8), START_LOW], level)
                    prefetch(table.deltas, lanes.columns[unsigned(at + 7)] * table.stride + ahead)
                if old.end_high - old.start_low < lanes.least:
                    filer.links[unsigned(at - 1)] = 0
                    continue
                start_low = _cell_in_table(table, column, old.start_low)
                _map_outer(
                    bounds, p, start_low, _cell_in_table(table, column, old.end_high), level, rows
                )
                if old.end_low - old.start_high > following.close:
                    end_low = _cell_in_table(table, column, old.end_low)
                    _map_inner(
                        bounds,
                        p,
                        _cell_in_table(table, column, old.start_high),
                        end_low,
                        level,
                        rows,
                    )
                    if not _joins(following, old, step, lanes.steps[unsigned(p)]):
                        _ask_apart(
                            filer, at - 1, old, column, (start_low[0], end_low[0]), following.level
                        )
                        continue
                _ask_shared(filer, at - 1, old, column, start_low[0], following.level)
            if filer.tally[FULL]:
                return


@lean_kernel
def estimate(progress: Progress, table: Table, rows: int, bounds: Ints) -> None:
    """Maps the bounds through every step on one table, and asks for nothing."""
    for first in range(0, len(bounds), LANE):
        end = min(first + LANE, len(bounds))
        for step in range(_longest(progress.steps, first, end)):
            for p in range(first, end):
                old = _bounds_of(bounds, p)
                if step < progress.steps[p] and old.start_low < old.end_high:
                    column = int(progress.text[unsigned(progress.cursors[p] - 1 - step)])
                    low = _cell_in_table(table, column, old.start_low)
                    _map_outer(
                        bounds,
                        p,
                        low,
                        _cell_in_table(table, column, old.end_high),
                        table.level,
                        rows,
                    )
                    high = _cell_in_table(table, column, old.start_high)
                    _map_inner(
                        bounds,
                        p,
                        high,
                        _cell_in_table(table, column, old.end_low),
                        table.level,
                        rows,
                    )


@inline
def _longest(steps: Ints, first: int, end: int) -> int:
    longest = 0
    for p in range(first, end):
        longest = max(longest, steps[p])
    return longest


@inline
def _cell_in_answer(answer: int, counts: int, column: int, row: int, level: Level) -> Cell:
    cell, field = cell_of(row, level), (1 << level.width) - 1
    bit = offset_in(answer, column * level.stride + cell) * level.width
    before = value_in(answer) + (shift_right(counts << level.width, bit) & field)
    return before, value_in(answer) + (shift_right(counts, bit) & field), row - cell * level.spacing


@inline
def _cell_in_window(answers: Answers, link: int, column: int, row: int, level: Level) -> Cell:
    while lies_beyond(answers, link, column * level.stride + cell_of(row, level)):
        link += 1
    return _cell_in_answer(*answer_at(answers, link), column, row, level)


@lean_kernel
def refine_from_answers(
    lanes: Lanes, bounds: Ints, answers: Answers, level: Level, following: Next, filer: Filer
) -> None:
    """The stage of a table that was streamed."""
    at, rows = 0, lanes.rows
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                prefetch_answer(answers, at)
                old, column, at = _bounds_of(bounds, p), int(lanes.columns[unsigned(at)]), at + 1
                if old.end_high - old.start_low < lanes.least:
                    filer.links[unsigned(at - 1)] = 0
                    continue
                one, other = windows_of(answers, at - 1)
                if one == at - 1:  # as in most steps, one request serves all
                    answer, counts = answer_at(answers, one)
                    start_low = _cell_in_answer(answer, counts, column, old.start_low, level)
                    end_high = _cell_in_answer(answer, counts, column, old.end_high, level)
                else:
                    start_low = _cell_in_window(answers, one, column, old.start_low, level)
                    end_high = _cell_in_window(answers, other, column, old.end_high, level)
                _map_outer(bounds, p, start_low, end_high, level, rows)
                if old.end_low - old.start_high > following.close:
                    start_high = _cell_in_window(answers, one, column, old.start_high, level)
                    end_low = _cell_in_window(answers, other, column, old.end_low, level)
                    _map_inner(bounds, p, start_high, end_low, level, rows)
                    if not _joins(following, old, step, lanes.steps[unsigned(p)]):
                        _ask_apart(
                            filer, at - 1, old, column, (start_low[0], end_low[0]), following.level
                        )
                        continue
                _ask_shared(filer, at - 1, old, column, start_low[0], following.level)
            if filer.tally[FULL]:
                return


@inline
def matches_in(answers: Answers, link: int) -> tuple[int, int]:
    """The rows that a request to B covers before its window's next one, and the matches there."""
    answer, mask = answer_at(answers, link)
    rows = offset_in(answer, answer_at(answers, link + 1)[0])
    return rows, popcount(mask << ((64 - rows) & 63))


@inline
def _mapped(answers: Answers, link: int, row: int) -> int:
    """`LF(row)`, from the window of B that starts at this link."""
    mapped = value_in(answer_at(answers, link)[0])
    while lies_beyond(answers, link, row):
        mapped += matches_in(answers, link)[1]
        link += 1
    answer, mask = answer_at(answers, link)
    return mapped + rank_in_mask(mask, offset_in(answer, row))


@lean_kernel
def refine_exactly(
    lanes: Lanes, intervals: Ints, answers: Answers, taken: Ints, trace: Ints
) -> None:
    """The stage of B. Moves each interval on as far as its pattern occurs, and counts the steps.

    Unless `trace` is empty, it gets the interval before each step that was tried.
    """
    at = 0
    for first in range(0, len(lanes.steps), LANE):
        last = min(first + LANE, len(lanes.steps))
        for step in range(lanes.steps[first]):
            last = still_going(lanes.steps, last, step)
            for p in range(first, last):
                prefetch_answer(answers, at)
                start, end, at = intervals[unsigned(p), START], intervals[unsigned(p), END], at + 1
                if taken[unsigned(p)] < step:
                    continue
                if len(trace):
                    trace[unsigned(at - 1), START], trace[unsigned(at - 1), END] = start, end
                one, other = windows_of(answers, at - 1)
                if one == at - 1:
                    answer, mask = answer_at(answers, one)
                    start = value_in(answer) + rank_in_mask(mask, offset_in(answer, start))
                    end = value_in(answer) + rank_in_mask(mask, offset_in(answer, end))
                else:
                    start, end = _mapped(answers, one, start), _mapped(answers, other, end)
                if end - start >= lanes.least:
                    intervals[unsigned(p), START] = within(start, lanes.rows)
                    intervals[unsigned(p), END] = within(end, lanes.rows)
                    taken[unsigned(p)] = step + 1


@kernel
def visits_in(lanes: Lanes, trace: Ints, taken: Ints, cursors: Ints, owners: Ints) -> Ints:
    """A trace as rows of (owner, cursor, start, end). A pattern whose owner is
    negative has none.
    """
    total = 0
    for p in range(len(taken)):
        total += min(taken[p] + 1, lanes.steps[p]) * (owners[p] >= 0)
    visits, count, at = np.empty((total, 4), np.int64), 0, 0
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                if owners[p] >= 0 and step <= taken[p]:
                    visits[count, 0], visits[count, 1] = owners[p], cursors[p] - step
                    visits[count, 2], visits[count, 3] = trace[at, START], trace[at, END]
                    count += 1
                at += 1
    return visits
