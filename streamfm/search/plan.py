"""Plan: turns the bounds of one level into requests for the windows of the next."""

from __future__ import annotations

from typing import NamedTuple

from streamfm.arrays import Ints
from streamfm.jit import inline, kernel, unsigned
from streamfm.search.bounds import Level
from streamfm.search.refine import COLUMN, END_SAMPLE, START_SAMPLE, Lane, cells_of, load_bounds
from streamfm.search.requests import FLAGS, KEY, PAYLOAD, SECOND_WINDOW, WINDOW_GOES_ON

COLUMN_BITS = 8  #: a payload is a sample, then a column
_MAX_WHOLE = 1 << 14  # rows; an answer knows only the low bits of its key


class Whole(NamedTuple):
    """Asks that the last steps of each pattern get all the rows between their endpoints too."""

    steps: int
    spare: int  #: the most requests that this may add


@inline
def _ask(planned: Ints, count: int, key: int, payload: int, flags: int) -> int:
    if count < len(planned):
        at = unsigned(count)
        planned[at, KEY], planned[at, PAYLOAD], planned[at, FLAGS] = key, payload, flags
    return count + 1


@inline
def _ask_window(
    planned: Ints, count: int, first: int, last: int, payload: int, flags: int, level: Level
) -> int:
    """Requests for the keys from `first` to `last` inclusive. The last one gets the flags."""
    while True:
        following = min(first + level.cover, (first | (1 << level.shift) - 1) + 1)
        if following > last:
            return _ask(planned, count, first, payload, flags)
        count = _ask(planned, count, first, payload, WINDOW_GOES_ON)
        first = following


@kernel
def plan(lane: Lane, trace: Ints, level: Level, whole: Whole, planned: Ints) -> int:
    """Fills `planned`, and returns how many requests there are, even if they did not all fit."""
    count, spare = 0, whole.spare
    for p in range(len(lane.first_links)):
        lane.first_links[p] = count
        end = lane.first_steps[p] + lane.progress.steps[p]
        for step in range(lane.first_steps[p], end):
            at = unsigned(step)
            column, cells = trace[at, COLUMN], cells_of(load_bounds(trace, at), level)
            key = column * level.stride
            payload = trace[at, START_SAMPLE] << COLUMN_BITS | column
            gap = cells.end_low - cells.start_high
            if step >= end - whole.steps and 0 < gap <= min(_MAX_WHOLE, spare * level.cover):
                spare -= gap // level.cover
                gap = 0
            first = key + cells.start_low
            if gap > level.cover:  # the endpoints are far apart, and get a window each
                last = key + cells.start_high
                count = _ask_window(planned, count, first, last, payload, SECOND_WINDOW, level)
                first = key + cells.end_low
                payload = trace[at, END_SAMPLE] << COLUMN_BITS | column
            count = _ask_window(planned, count, first, key + cells.end_high, payload, 0, level)
    return count
