"""The usual step of refine, for all the patterns of a lane at once.

In the usual step a pattern's endpoints are close, so that one request answers both, and one request
asks for both in the next level. It is cut into short loops, of which those that only compute become
vector instructions. They pass their values through a *sheet*, which has a row for each value and a
column for each pattern. The other steps are listed there, for `refine` to take one by one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, cache_aligned
from streamfm.jit import inline, load_word, prefetch, shift_right, unsigned
from streamfm.search.bounds import Level, lower_bound, slot_of, upper_bound, within
from streamfm.search.head import Table, value_above
from streamfm.search.lanes import LANE, Lanes
from streamfm.search.requests import (
    COLUMN_BITS,
    SAMPLE_SHIFT,
    SLOT,
    Answers,
    Filer,
    answer_for,
    file_request,
    last_key,
    samples_in,
)

_PITCH = LANE + 8  # so that the rows fall into different sets of the cache
#: Where the rows of a sheet start. The first four hold the lane's `Bounds`.
START_LOW, START_HIGH, END_LOW, END_HIGH, OTHERS = range(0, 5 * _PITCH, _PITCH)
_LOW_BEFORE, _LOW_AFTER, _HIGH_BEFORE, _HIGH_AFTER = range(5 * _PITCH, 9 * _PITCH, _PITCH)
_COLUMN, _UNUSUAL, _KEY, _PAYLOAD, _AHEAD, _USUAL, _SHEET = range(9 * _PITCH, 16 * _PITCH, _PITCH)
_FEWEST = 8  # patterns; for fewer, starting the loops costs more than they save
_STOPPED, _OTHER = 1, 2  # why a step is not usual


class Next(NamedTuple):
    """The level that a stage asks of, and when both endpoints share a window there."""

    level: Level
    most: int  #: the keys in one request
    close: int  #: the greatest gap between endpoints that share one for good
    #: To follow hits, a pattern's last so many steps share one too, up to `spare[0]` more requests.
    joined_steps: int
    spare: Ints


def new_sheet() -> Ints:
    """A sheet, for one thread."""
    return cache_aligned(8 * _SHEET).view(np.int64)


@inline
def step_from_table(
    lanes: Lanes, at: int, size: int, sheet: Ints, table: Table, following: Next, filer: Filer
) -> int:
    """Takes the usual steps among `size` from `at`. Returns how many it lists in `OTHERS`."""
    level = table.level
    lows: Any = table.lows  # one word of them has the samples on both sides of a cell
    if size < _FEWEST or (level.bits | following.level.bits) < 0 or level.spacing > 0xFFFF:
        return _list_all(sheet, size)
    for n in range(size):
        sheet[unsigned(_COLUMN + n)] = lanes.columns[unsigned(at + n)]
        sheet[unsigned(_UNUSUAL + n)] = 0
    for n in range(size):
        origin = sheet[unsigned(_COLUMN + n)] * table.stride
        low = origin + shift_right(sheet[unsigned(START_LOW + n)], level.bits)
        high = origin + shift_right(sheet[unsigned(END_HIGH + n)], level.bits)
        sheet[unsigned(_LOW_BEFORE + n)] = table.bases[unsigned(low >> table.group)]
        sheet[unsigned(_LOW_AFTER + n)] = load_word(lows, low)
        sheet[unsigned(_HIGH_BEFORE + n)] = table.bases[unsigned(high >> table.group)]
        sheet[unsigned(_HIGH_AFTER + n)] = load_word(lows, high)
    _add_lows(sheet, size, _LOW_BEFORE)
    _add_lows(sheet, size, _HIGH_BEFORE)
    _map(lanes, size, sheet, level, following)
    for n in range(min(size, len(lanes.columns) - at - size)):
        origin = lanes.columns[unsigned(at + size + n)] * table.stride
        sheet[unsigned(_AHEAD + n)] = origin + shift_right(
            sheet[unsigned(START_LOW + n)], level.bits
        )
    return _file(at, size, sheet, filer, table.lows)


@inline
def step_from_answers(
    lanes: Lanes,
    at: int,
    size: int,
    sheet: Ints,
    answers: Answers,
    level: Level,
    following: Next,
    filer: Filer,
) -> int:
    """As `step_from_table`, for a table that was streamed."""
    if size < _FEWEST or (level.bits | following.level.bits) < 0:
        return _list_all(sheet, size)
    for n in range(size):
        link = int(answers.links[unsigned(at + n)])
        sheet[unsigned(_COLUMN + n)] = lanes.columns[unsigned(at + n)]
        sheet[unsigned(_UNUSUAL + n)] = _OTHER * (link > SLOT)
        sheet[unsigned(_KEY + n)] = link * (link <= SLOT)
        sheet[unsigned(_AHEAD + n)] = 2 * answers.links[unsigned(at + size + n)]
    for n in range(size):
        slot, origin = sheet[unsigned(_KEY + n)], sheet[unsigned(_COLUMN + n)] * level.stride
        low = origin + shift_right(sheet[unsigned(START_LOW + n)], level.bits)
        high = origin + shift_right(sheet[unsigned(END_HIGH + n)], level.bits)
        words = answer_for(answers.slots, slot, low, level)
        other_words = answer_for(answers.slots, slot, high, level)
        sheet[unsigned(_LOW_BEFORE + n)], sheet[unsigned(_LOW_AFTER + n)] = words
        sheet[unsigned(_HIGH_BEFORE + n)], sheet[unsigned(_HIGH_AFTER + n)] = other_words
    _unpack(sheet, size, START_LOW, _LOW_BEFORE, level)
    _unpack(sheet, size, END_HIGH, _HIGH_BEFORE, level)
    _map(lanes, size, sheet, level, following)
    return _file(at, size, sheet, filer, answers.slots)


@inline
def _list_all(sheet: Ints, size: int) -> int:
    for n in range(size):
        sheet[unsigned(OTHERS + n)] = n
    return size


@inline
def _add_lows(sheet: Ints, size: int, before: int) -> None:
    """Replaces each base, and the low bits of two samples, with those samples."""
    for n in range(size):
        lows = sheet[unsigned(before + _PITCH + n)]
        sample = sheet[unsigned(before + n)] = value_above(sheet[unsigned(before + n)], lows)
        sheet[unsigned(before + _PITCH + n)] = value_above(sample, shift_right(lows, 16))


@inline
def _unpack(sheet: Ints, size: int, rows: int, before: int, level: Level) -> None:
    """Replaces the two words of each answer with the samples before and after a row."""
    for n in range(size):
        words = sheet[unsigned(before + n)], sheet[unsigned(before + _PITCH + n)]
        samples = samples_in(*words, shift_right(sheet[unsigned(rows + n)], level.bits), level)
        sheet[unsigned(before + n)], sheet[unsigned(before + _PITCH + n)] = samples


@inline
def _map(lanes: Lanes, size: int, sheet: Ints, level: Level, following: Next) -> None:
    """Makes the request of each step, tells whether it is usual, and if so maps its bounds."""
    finer, cell = following.level, level.spacing - 1
    for n in range(size):
        low, high = sheet[unsigned(START_LOW + n)], sheet[unsigned(END_HIGH + n)]
        first = shift_right(low, finer.bits)
        column, cells = sheet[unsigned(_COLUMN + n)], shift_right(high, finer.bits) - first
        key = (column & 0xFF) * finer.stride + first
        gap = sheet[unsigned(END_LOW + n)] - sheet[unsigned(START_HIGH + n)]
        wide = (key + cells > last_key(key, following.most, finer)) | (cells < 0)
        unusual = _OTHER * (wide | (gap > following.close)) | sheet[unsigned(_UNUSUAL + n)]
        sheet[unsigned(_UNUSUAL + n)] = _STOPPED if high - low < lanes.least else unusual
        sample, more = sheet[unsigned(_LOW_BEFORE + n)], slot_of(cells, finer)
        sheet[unsigned(_KEY + n)] = key
        sheet[unsigned(_PAYLOAD + n)] = (sample << SAMPLE_SHIFT) | (more << COLUMN_BITS) | column
    for n in range(size):
        low, high = sheet[unsigned(START_LOW + n)], sheet[unsigned(END_HIGH + n)]
        before, after = sheet[unsigned(_LOW_BEFORE + n)], sheet[unsigned(_LOW_AFTER + n)]
        new_low = within(lower_bound(before, after, low & cell, level.spacing), lanes.rows)
        before, after = sheet[unsigned(_HIGH_BEFORE + n)], sheet[unsigned(_HIGH_AFTER + n)]
        new_high = within(upper_bound(before, after, high & cell), lanes.rows)
        # Masks, since masked stores are slow. A stopped search moves to row 0, which stays cached.
        usual = shift_right(sheet[unsigned(_UNUSUAL + n)] - 1, 16)
        other = -shift_right(sheet[unsigned(_UNUSUAL + n)], 1)
        sheet[unsigned(START_LOW + n)] = (new_low & usual) | (low & other)
        sheet[unsigned(END_HIGH + n)] = (new_high & usual) | (high & other)


@inline
def _file(at: int, size: int, sheet: Ints, filer: Filer, source: NDArray[Any]) -> int:
    """Files the usual requests, and meanwhile prefetches what the next step reads of `source`."""
    usual = others = 0
    for n in range(size):
        unusual = sheet[unsigned(_UNUSUAL + n)]
        sheet[unsigned(_USUAL + usual)] = sheet[unsigned(OTHERS + others)] = n
        usual, others = usual + (unusual == 0), others + (unusual >> 1)
    for n in range(size if usual + others < size else 0):
        filer.links[unsigned(at + n)] = 0
    for place in range(_USUAL, _USUAL + usual):
        n = sheet[unsigned(place)]
        prefetch(source, sheet[unsigned(_AHEAD + n)])
        request = sheet[unsigned(_KEY + n)], sheet[unsigned(_PAYLOAD + n)]
        filer.links[unsigned(at + n)] = file_request(filer, *request)
    return others
