"""The usual step of refine, for all the patterns of a lane at once.

A step is *usual* if the pattern's endpoints are so close that one request covers both, on this
level and on the next. The work is cut into short loops, so that the compiler can vectorise those
that only compute. The loops share a *workspace*, with a row for each value and a column for each
pattern. Steps that are not usual are listed in its row `OTHERS`, for `refine` to take one by one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, cache_aligned
from streamfm.jit import inline, load_word, prefetch, shift_right, unsigned
from streamfm.search.bounds import Level, lower_bound, upper_bound, within
from streamfm.search.head import Table, value_above
from streamfm.search.lanes import LANE, Lanes
from streamfm.search.requests import (
    SAMPLE_SHIFT,
    SLOT,
    Answers,
    RequestWriter,
    answer_for,
    file_request,
    last_key,
    samples_in,
    with_extent,
)

_PITCH = LANE + 8  # so that the rows fall into different sets of the cache
#: Where the rows of a workspace start. The first four hold the lane's `Bounds`.
START_LOW, START_HIGH, END_LOW, END_HIGH, OTHERS = range(0, 5 * _PITCH, _PITCH)
_LOW_BEFORE, _LOW_AFTER, _HIGH_BEFORE, _HIGH_AFTER = range(5 * _PITCH, 9 * _PITCH, _PITCH)
_COLUMN, _UNUSUAL, _KEY, _PAYLOAD, _AHEAD, _USUAL, _WORKSPACE = range(
    9 * _PITCH, 16 * _PITCH, _PITCH
)
_FEWEST = 8  # with fewer patterns, starting the loops costs more than they save
_STOPPED, _OTHER = 1, 2  # why a step is not usual


class Next(NamedTuple):
    """The level that a stage writes requests for, and when two endpoints share a window there."""

    level: Level
    most: int  #: the most keys in one request
    close: int  #: endpoints at most this far apart share a window from then on
    joined_steps: int  #: in this many last steps distant ones do too, so that hits can be followed
    spare: Ints  #: one number: how many more slots those wider windows may still take


def new_workspace() -> Ints:
    """A new workspace. Each thread needs its own."""
    return cache_aligned(8 * _WORKSPACE).view(np.int64)


@inline
def step_from_table(
    lanes: Lanes,
    at: int,
    size: int,
    workspace: Ints,
    table: Table,
    following: Next,
    writer: RequestWriter,
) -> int:
    """Takes the usual ones of the `size` steps from `at`. Returns how many it lists in `OTHERS`."""
    level = table.level
    lows: Any = table.lows  # one load gets the low bits of the samples on both sides of a cell
    if size < _FEWEST or (level.bits | following.level.bits) < 0 or level.spacing > 0xFFFF:
        return _list_all(workspace, size)
    for n in range(size):
        workspace[unsigned(_COLUMN + n)] = lanes.columns[unsigned(at + n)]
        workspace[unsigned(_UNUSUAL + n)] = 0
    for n in range(size):
        origin = workspace[unsigned(_COLUMN + n)] * table.stride
        low = origin + shift_right(workspace[unsigned(START_LOW + n)], level.bits)
        high = origin + shift_right(workspace[unsigned(END_HIGH + n)], level.bits)
        workspace[unsigned(_LOW_BEFORE + n)] = table.bases[unsigned(low >> table.group)]
        workspace[unsigned(_LOW_AFTER + n)] = load_word(lows, low)
        workspace[unsigned(_HIGH_BEFORE + n)] = table.bases[unsigned(high >> table.group)]
        workspace[unsigned(_HIGH_AFTER + n)] = load_word(lows, high)
    _add_lows(workspace, size, _LOW_BEFORE)
    _add_lows(workspace, size, _HIGH_BEFORE)
    _map(lanes, size, workspace, level, following)
    for n in range(min(size, len(lanes.columns) - at - size)):
        origin = lanes.columns[unsigned(at + size + n)] * table.stride
        workspace[unsigned(_AHEAD + n)] = origin + shift_right(
            workspace[unsigned(START_LOW + n)], level.bits
        )
    return _file(at, size, workspace, writer, table.lows)


@inline
def step_from_answers(
    lanes: Lanes,
    at: int,
    size: int,
    workspace: Ints,
    answers: Answers,
    level: Level,
    following: Next,
    writer: RequestWriter,
) -> int:
    """As `step_from_table`, for a table that was streamed."""
    if size < _FEWEST or (level.bits | following.level.bits) < 0:
        return _list_all(workspace, size)
    for n in range(size):
        link = int(answers.links[unsigned(at + n)])
        workspace[unsigned(_COLUMN + n)] = lanes.columns[unsigned(at + n)]
        workspace[unsigned(_UNUSUAL + n)] = _OTHER * (link > SLOT)
        workspace[unsigned(_KEY + n)] = link * (link <= SLOT)
        workspace[unsigned(_AHEAD + n)] = 2 * answers.links[unsigned(at + size + n)]
    for n in range(size):
        slot, origin = (
            workspace[unsigned(_KEY + n)],
            workspace[unsigned(_COLUMN + n)] * level.stride,
        )
        low = origin + shift_right(workspace[unsigned(START_LOW + n)], level.bits)
        high = origin + shift_right(workspace[unsigned(END_HIGH + n)], level.bits)
        words = answer_for(answers.slots, slot, low, level)
        other_words = answer_for(answers.slots, slot, high, level)
        workspace[unsigned(_LOW_BEFORE + n)], workspace[unsigned(_LOW_AFTER + n)] = words
        workspace[unsigned(_HIGH_BEFORE + n)], workspace[unsigned(_HIGH_AFTER + n)] = other_words
    _unpack(workspace, size, START_LOW, _LOW_BEFORE, level)
    _unpack(workspace, size, END_HIGH, _HIGH_BEFORE, level)
    _map(lanes, size, workspace, level, following)
    return _file(at, size, workspace, writer, answers.slots)


@inline
def _list_all(workspace: Ints, size: int) -> int:
    for n in range(size):
        workspace[unsigned(OTHERS + n)] = n
    return size


@inline
def _add_lows(workspace: Ints, size: int, before: int) -> None:
    """Replaces each base, and the low bits of two samples, with those samples."""
    for n in range(size):
        lows = workspace[unsigned(before + _PITCH + n)]
        sample = workspace[unsigned(before + n)] = value_above(
            workspace[unsigned(before + n)], lows
        )
        workspace[unsigned(before + _PITCH + n)] = value_above(sample, shift_right(lows, 16))


@inline
def _unpack(workspace: Ints, size: int, rows: int, before: int, level: Level) -> None:
    """Replaces the two words of each answer with the samples before and after a row."""
    for n in range(size):
        words = workspace[unsigned(before + n)], workspace[unsigned(before + _PITCH + n)]
        samples = samples_in(*words, shift_right(workspace[unsigned(rows + n)], level.bits), level)
        workspace[unsigned(before + n)], workspace[unsigned(before + _PITCH + n)] = samples


@inline
def _map(lanes: Lanes, size: int, workspace: Ints, level: Level, following: Next) -> None:
    """Makes the request of each step, tells whether it is usual, and if so maps its bounds."""
    finer, cell = following.level, level.spacing - 1
    for n in range(size):
        low, high = workspace[unsigned(START_LOW + n)], workspace[unsigned(END_HIGH + n)]
        first = shift_right(low, finer.bits)
        column, cells = workspace[unsigned(_COLUMN + n)], shift_right(high, finer.bits) - first
        key = (column & 0xFF) * finer.stride + first
        gap = workspace[unsigned(END_LOW + n)] - workspace[unsigned(START_HIGH + n)]
        wide = (key + cells > last_key(key, following.most, finer)) | (cells < 0)
        unusual = _OTHER * (wide | (gap > following.close)) | workspace[unsigned(_UNUSUAL + n)]
        workspace[unsigned(_UNUSUAL + n)] = _STOPPED if high - low < lanes.least else unusual
        payload = (workspace[unsigned(_LOW_BEFORE + n)] << SAMPLE_SHIFT) | column
        workspace[unsigned(_KEY + n)] = key
        workspace[unsigned(_PAYLOAD + n)] = with_extent(payload, cells, finer)
    for n in range(size):
        low, high = workspace[unsigned(START_LOW + n)], workspace[unsigned(END_HIGH + n)]
        before, after = workspace[unsigned(_LOW_BEFORE + n)], workspace[unsigned(_LOW_AFTER + n)]
        new_low = within(lower_bound(before, after, low & cell, level.spacing), lanes.rows)
        before, after = workspace[unsigned(_HIGH_BEFORE + n)], workspace[unsigned(_HIGH_AFTER + n)]
        new_high = within(upper_bound(before, after, high & cell), lanes.rows)
        # Blending is quicker than a conditional store. A stopped search moves to the cached row 0.
        usual = shift_right(workspace[unsigned(_UNUSUAL + n)] - 1, 16)
        other = -shift_right(workspace[unsigned(_UNUSUAL + n)], 1)
        workspace[unsigned(START_LOW + n)] = (new_low & usual) | (low & other)
        workspace[unsigned(END_HIGH + n)] = (new_high & usual) | (high & other)


@inline
def _file(at: int, size: int, workspace: Ints, writer: RequestWriter, source: NDArray[Any]) -> int:
    """Files the usual requests, and meanwhile prefetches what the next step reads of `source`."""
    usual = others = 0
    for n in range(size):
        unusual = workspace[unsigned(_UNUSUAL + n)]
        workspace[unsigned(_USUAL + usual)] = workspace[unsigned(OTHERS + others)] = n
        usual, others = usual + (unusual == 0), others + (unusual >> 1)
    for n in range(size if usual + others < size else 0):
        writer.links[unsigned(at + n)] = 0
    for place in range(_USUAL, _USUAL + usual):
        n = workspace[unsigned(place)]
        prefetch(source, workspace[unsigned(_AHEAD + n)])
        request = workspace[unsigned(_KEY + n)], workspace[unsigned(_PAYLOAD + n)]
        writer.links[unsigned(at + n)] = file_request(writer, *request)
    return others
