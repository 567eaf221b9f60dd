"""Runs every step of some patterns on one table, and writes their requests for the next level.

A table in memory is read directly. For a streamed table, the steps read the answers to the requests
that the stage before has written.

Once the two ends of a pattern's interval are close they stay close, and share one window. From then
on only the start's lower bound and the end's upper bound are mapped, which halves the work.

`together` takes the usual steps for a whole lane at once. This module takes the others one by one.
"""

from __future__ import annotations

from streamfm.arrays import Ints
from streamfm.jit import inline, lean_kernel, unsigned
from streamfm.search.bounds import Bounds, Level, cell_of, lower_bound, upper_bound, within
from streamfm.search.head import Progress, Table, value_at
from streamfm.search.lanes import LANE, Lanes, still_going
from streamfm.search.requests import (
    FULL,
    LINKS,
    SAMPLE_SHIFT,
    SECOND_WINDOW,
    SLOT,
    WINDOW_GOES_ON,
    Answers,
    RequestWriter,
    answer_for,
    file_request,
    file_window,
    last_key,
    lies_beyond,
    prefetch_answer,
    samples_in,
    windows_of,
    with_extent,
)
from streamfm.search.together import (
    END_HIGH,
    END_LOW,
    OTHERS,
    START_HIGH,
    START_LOW,
    Next,
    step_from_answers,
    step_from_table,
)

MAX_WHOLE = 1 << 14  #: the most rows in a window of B, as an answer keeps only its key's low bits

#: The samples before and after a row, and how far into their cell the row lies.
Cell = tuple[int, int, int]


@inline
def _exchange(bounds: Ints, first: int, workspace: Ints, loading: bool) -> None:
    """Copies the bounds of the lane from pattern `first` to the workspace, or back."""
    for n in range(min(LANE, len(bounds) - first)):
        for field in range(4):
            if loading:
                workspace[unsigned(field * START_HIGH + n)] = bounds[unsigned(first + n), field]
            else:
                bounds[unsigned(first + n), field] = workspace[unsigned(field * START_HIGH + n)]


@inline
def _bounds_of(workspace: Ints, n: int) -> Bounds:
    return Bounds(
        workspace[unsigned(START_LOW + n)],
        workspace[unsigned(START_HIGH + n)],
        workspace[unsigned(END_LOW + n)],
        workspace[unsigned(END_HIGH + n)],
    )


@inline
def _map_outer(workspace: Ints, n: int, low: Cell, high: Cell, level: Level, rows: int) -> None:
    """One step of backward search, for the two bounds that enclose the interval."""
    workspace[unsigned(START_LOW + n)] = within(lower_bound(*low, level.spacing), rows)
    workspace[unsigned(END_HIGH + n)] = within(upper_bound(*high), rows)


@inline
def _map_inner(workspace: Ints, n: int, high: Cell, low: Cell, level: Level, rows: int) -> None:
    """The same step for the two inner bounds, which matter only while the endpoints are apart."""
    workspace[unsigned(START_HIGH + n)] = within(upper_bound(*high), rows)
    workspace[unsigned(END_LOW + n)] = within(lower_bound(*low, level.spacing), rows)


@inline
def _ask_shared(
    writer: RequestWriter, at: int, bounds: Bounds, column: int, sample: int, following: Next
) -> None:
    """Files one window for both endpoints. Most such windows take one request."""
    level, payload = following.level, (sample << SAMPLE_SHIFT) | column
    key = column * level.stride + cell_of(bounds.start_low, level)
    last = column * level.stride + cell_of(bounds.end_high, level)
    if key <= last <= last_key(key, following.most, level):
        writer.links[unsigned(at)] = file_request(
            writer, key, with_extent(payload, last - key, level)
        )
    else:
        writer.links[unsigned(at)] = writer.tally[LINKS] | WINDOW_GOES_ON
        file_window(writer, key, last, payload, following.most, level)


@inline
def _ask_apart(
    writer: RequestWriter,
    at: int,
    bounds: Bounds,
    column: int,
    samples: tuple[int, int],
    following: Next,
) -> None:
    """Files a window for each endpoint."""
    writer.links[unsigned(at)], level = writer.tally[LINKS] | SECOND_WINDOW, following.level
    low, high, sample = bounds.start_low, bounds.start_high, samples[0]
    for _ in range(2):
        origin = column * level.stride
        keys = origin + cell_of(low, level), origin + cell_of(high, level)
        file_window(writer, *keys, (sample << SAMPLE_SHIFT) | column, following.most, level)
        low, high, sample = bounds.end_low, bounds.end_high, samples[1]


@inline
def _joins(following: Next, bounds: Bounds, step: int, steps: int) -> bool:
    """Whether to fetch all the rows between two distant endpoints, so that hits can be followed.

    Early intervals are wide, so a pattern with fewer than `joined_steps` steps gets a lower limit.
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
def _in_table(table: Table, column: int, row: int) -> Cell:
    cell = cell_of(row, table.level)
    key = column * table.stride + cell
    return value_at(table, key), value_at(table, key + 1), row - cell * table.level.spacing


@inline
def _in_window(answers: Answers, link: int, column: int, row: int, level: Level) -> Cell:
    cell = cell_of(row, level)
    while lies_beyond(answers, link, column * level.stride + cell):
        link += 1
    slot = answers.links[unsigned(link)] & SLOT
    words = answer_for(answers.slots, slot, column * level.stride + cell, level)
    before, after = samples_in(*words, cell, level)
    return before, after, row - cell * level.spacing


@lean_kernel
def refine_from_table(
    lanes: Lanes,
    bounds: Ints,
    table: Table,
    following: Next,
    writer: RequestWriter,
    workspace: Ints,
) -> None:
    """The first stage, on the table in memory. It takes `bounds` through all of the steps."""
    at, level, rows = 0, table.level, lanes.rows
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        _exchange(bounds, first, workspace, True)
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            others = step_from_table(lanes, at, end - first, workspace, table, following, writer)
            for place in range(OTHERS, OTHERS + others):
                n = workspace[unsigned(place)]
                old, column = _bounds_of(workspace, n), int(lanes.columns[unsigned(at + n)])
                if old.end_high - old.start_low < lanes.least:
                    writer.links[unsigned(at + n)] = 0
                    continue
                start_low = _in_table(table, column, old.start_low)
                _map_outer(
                    workspace, n, start_low, _in_table(table, column, old.end_high), level, rows
                )
                if old.end_low - old.start_high > following.close:
                    start_high = _in_table(table, column, old.start_high)
                    end_low = _in_table(table, column, old.end_low)
                    _map_inner(workspace, n, start_high, end_low, level, rows)
                    if not _joins(following, old, step, lanes.steps[unsigned(first + n)]):
                        samples = start_low[0], end_low[0]
                        _ask_apart(writer, at + n, old, column, samples, following)
                        continue
                _ask_shared(writer, at + n, old, column, start_low[0], following)
            at += end - first
            if writer.tally[FULL]:
                return
        _exchange(bounds, first, workspace, False)


@lean_kernel
def refine_from_answers(
    lanes: Lanes,
    bounds: Ints,
    answers: Answers,
    level: Level,
    following: Next,
    writer: RequestWriter,
    workspace: Ints,
) -> None:
    """A later stage: as `refine_from_table`, but with the answers from a streamed table."""
    at, rows = 0, lanes.rows
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        _exchange(bounds, first, workspace, True)
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            others = step_from_answers(
                lanes, at, end - first, workspace, answers, level, following, writer
            )
            for place in range(OTHERS, OTHERS + others):
                n = workspace[unsigned(place)]
                prefetch_answer(answers, at + n)
                old, column = _bounds_of(workspace, n), int(lanes.columns[unsigned(at + n)])
                if old.end_high - old.start_low < lanes.least:
                    writer.links[unsigned(at + n)] = 0
                    continue
                one, other = windows_of(answers, at + n)
                start_low = _in_window(answers, one, column, old.start_low, level)
                end_high = _in_window(answers, other, column, old.end_high, level)
                _map_outer(workspace, n, start_low, end_high, level, rows)
                if old.end_low - old.start_high > following.close:
                    start_high = _in_window(answers, one, column, old.start_high, level)
                    end_low = _in_window(answers, other, column, old.end_low, level)
                    _map_inner(workspace, n, start_high, end_low, level, rows)
                    if not _joins(following, old, step, lanes.steps[unsigned(first + n)]):
                        samples = start_low[0], end_low[0]
                        _ask_apart(writer, at + n, old, column, samples, following)
                        continue
                _ask_shared(writer, at + n, old, column, start_low[0], following)
            at += end - first
            if writer.tally[FULL]:
                return
        _exchange(bounds, first, workspace, False)


@lean_kernel
def estimate(progress: Progress, table: Table, rows: int, bounds: Ints, workspace: Ints) -> None:
    """Takes `bounds` through all of the steps on one table, without writing requests."""
    for first in range(0, len(bounds), LANE):
        end, longest = min(first + LANE, len(bounds)), 0
        _exchange(bounds, first, workspace, True)
        for p in range(first, end):
            longest = max(longest, progress.steps[p])
        for step in range(longest):
            for p in range(first, end):
                old = _bounds_of(workspace, p - first)
                if step < progress.steps[p] and old.start_low < old.end_high:
                    column = int(progress.text[unsigned(progress.cursors[p] - 1 - step)])
                    low = _in_table(table, column, old.start_low)
                    high = _in_table(table, column, old.end_high)
                    _map_outer(workspace, p - first, low, high, table.level, rows)
                    high = _in_table(table, column, old.start_high)
                    low = _in_table(table, column, old.end_low)
                    _map_inner(workspace, p - first, high, low, table.level, rows)
        _exchange(bounds, first, workspace, False)
