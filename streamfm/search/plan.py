"""Plan: turns the bounds of one level into requests for the windows of the next.

Refine notes each step's windows as it goes. Most steps have one window that one request covers, so
that is the case that the loops here are quick for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, lean_kernel, prefetch, unsigned
from streamfm.search.bounds import Bounds, Level, cell_of
from streamfm.search.requests import SECOND_WINDOW, WINDOW_GOES_ON, Extent, Requests

COLUMN_BITS = 8  #: a payload is the sample below its window, then a column
WINDOW_WORDS = 3  #: the first key, the last key, and the payload
_MAX_WHOLE = 1 << 14  # rows; an answer knows only the low bits of its key


class Windows(NamedTuple):
    """What the steps of a lane need of one section."""

    firsts: Ints  #: per step; where it has a second window, this one's last key is inverted
    seconds: Ints
    first_steps: Ints  #: per pattern, where its steps start among these
    steps: Ints  #: per pattern
    first_links: Ints  #: per pattern, its first request, once filed
    level: Level


@inline
def _note(array: Ints, step: int, first: int, last: int, payload: int) -> None:
    array[unsigned(WINDOW_WORDS * step)] = first
    array[unsigned(WINDOW_WORDS * step + 1)] = last
    array[unsigned(WINDOW_WORDS * step + 2)] = payload


@inline
def _noted(array: Ints, step: int) -> tuple[int, int, int]:
    at = WINDOW_WORDS * step
    return array[unsigned(at)], array[unsigned(at + 1)], array[unsigned(at + 2)]


@inline
def note_shared(windows: Windows, step: int, bounds: Bounds, column: int, sample: int) -> None:
    """Notes one window for both endpoints."""
    level = windows.level
    first = column * level.stride + cell_of(bounds.start_low, level)
    last = column * level.stride + cell_of(bounds.end_high, level)
    _note(windows.firsts, step, first, last, sample << COLUMN_BITS | column)


@inline
def note_apart(
    windows: Windows, step: int, bounds: Bounds, column: int, samples: tuple[int, int]
) -> None:
    """Notes a window for each endpoint."""
    level, key = windows.level, column * windows.level.stride
    first, last = key + cell_of(bounds.start_low, level), key + cell_of(bounds.start_high, level)
    _note(windows.firsts, step, first, ~last, samples[0] << COLUMN_BITS | column)
    first, last = key + cell_of(bounds.end_low, level), key + cell_of(bounds.end_high, level)
    _note(windows.seconds, step, first, last, samples[1] << COLUMN_BITS | column)


@lean_kernel
def make_whole(windows: Windows, last_steps: int, spare: int) -> None:
    """Joins the two windows of each pattern's last steps, for at most `spare` more requests."""
    for p in range(len(windows.steps)):
        end = windows.first_steps[p] + windows.steps[p]
        for step in range(max(windows.first_steps[p], end - last_steps), end):
            first, last, payload = _noted(windows.firsts, step)
            if last < 0:
                last = _noted(windows.seconds, step)[1]
                if last - first <= min(_MAX_WHOLE, spare * windows.level.cover):
                    spare -= (last - first) // windows.level.cover
                    _note(windows.firsts, step, first, last, payload)


def file(asked: Requests, lane: int, windows: Windows) -> range | None:
    """Files a lane's requests in the arena, if there is room."""
    cursors = np.zeros(asked.directory.shape[1], np.int64)
    held = asked.arena.take(_count(windows, asked.bucket_shift, asked.wanted, cursors))
    if held:
        asked.directory[lane] = cursors + held.start
        _file(windows, asked.bucket_shift, cursors, asked.arena[held])
    return held


@inline
def _last_key(noted: int) -> int:
    """A window's last key, whether or not it was noted inverted."""
    return max(noted, ~noted)


@inline
def _next_key(key: int, level: Level) -> int:
    """The first key that a request for this one does not answer."""
    return min(key + level.cover, (key | (1 << level.shift) - 1) + 1)


@lean_kernel
def _count(windows: Windows, bucket_shift: int, wanted: Bytes, starts: Ints) -> int:
    """Marks the pieces that are asked for, finds where each bucket starts, and returns the sum."""
    level = windows.level
    for p in range(len(windows.steps)):
        for step in range(windows.first_steps[p], windows.first_steps[p] + windows.steps[p]):
            key, last, _ = _noted(windows.firsts, step)
            while True:
                starts[unsigned((key >> bucket_shift) + 1)] += 1
                wanted[unsigned(key >> level.shift)] = 1
                key = _next_key(key, level)
                if key > _last_key(last):
                    if last >= 0:
                        break
                    key, last, _ = _noted(windows.seconds, step)
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    return int(starts[-1])


@lean_kernel
def _file(windows: Windows, bucket_shift: int, cursors: Ints, extent: Extent) -> None:
    link = 0
    for p in range(len(windows.steps)):
        windows.first_links[p] = link
        for step in range(windows.first_steps[p], windows.first_steps[p] + windows.steps[p]):
            key, last, payload = _noted(windows.firsts, step)
            while True:
                slot = cursors[unsigned(key >> bucket_shift)]
                cursors[unsigned(key >> bucket_shift)] = slot + 1
                prefetch(extent.slots, 2 * slot + 16)
                extent.slots[unsigned(2 * slot)], extent.slots[unsigned(2 * slot + 1)] = (
                    key,
                    payload,
                )
                key, link = _next_key(key, windows.level), link + 1
                if key <= _last_key(last):
                    extent.links[unsigned(link - 1)] = slot | WINDOW_GOES_ON
                elif last < 0:
                    extent.links[unsigned(link - 1)] = slot | SECOND_WINDOW
                    key, last, payload = _noted(windows.seconds, step)
                else:
                    extent.links[unsigned(link - 1)] = slot
                    break
