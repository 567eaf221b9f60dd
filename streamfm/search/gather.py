"""Gather: answers requests from a decoded chunk, for searches and for walks.

A search's window is reduced to two words. In a walk every request is one key, and an answer
replaces only the payload, so one request can serve both B and the suffix samples. A step of a walk
needs `B[row]` before it knows its column of the table, which comes earlier in the file. So it takes
the symbol and its rank within the cell in one pass, and the sample in the next.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.bwt import Rows, occurrences, symbol_at
from streamfm.format.tables import place_of
from streamfm.jit import inline, kernel, lean_kernel, popcount, prefetch, shift_right, unsigned
from streamfm.search.bounds import MAX_COVER, Level, cell_of, rank_in_mask
from streamfm.search.requests import (
    COLUMN_BITS,
    Extent,
    Links,
    Portion,
    Requests,
    answer,
    answer_at,
    asks_for,
    local_key,
    prefetch_answers,
    request_at,
    set_payload,
    slots_of,
)


@lean_kernel
def gather_cells(portion: Portion, values: Ints, level: Level) -> None:
    """Answers with the sample at the key, and the running counts of the cells from there."""
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, _ = request_at(portion, slot)
            if asks_for(portion, key):
                place = place_of(local_key(portion, key), level.shift)
                sample, counts = values[unsigned(place)], 0
                for cell in range(MAX_COVER):  # any past the piece's end are never looked at
                    if cell < level.cover:
                        counts |= values[unsigned(place + cell + 1)] - sample << cell * level.width
                answer(portion, slot, key, sample, counts)


@inline
def rank_in_cell(rows: Rows, row: int, symbol: int, finest: Level) -> int:
    """How often a symbol occurs in a row's cell before that row.

    It reads the whole cell, so that its branches go the same way every time.
    """
    own = occurrences(rows, row >> 6, symbol)
    if finest.spacing <= 64:
        return rank_in_mask(own, row) - rank_in_mask(own, cell_of(row, finest) * finest.spacing)
    word, last = (row & -finest.spacing) >> 6, (row | finest.spacing - 1) >> 6
    rank = rank_in_mask(own, row)
    while True:
        before_row = word - (row >> 6) >> 63  # all ones, or zero
        rank += popcount(occurrences(rows, word, symbol)) & before_row
        word += 1
        if word >= last:
            return rank


@lean_kernel
def gather_windows(portion: Portion, rows: Rows, symbol_of: Ints, finest: Level) -> None:
    """Answers with `LF` of the row at the key, and the mask of the symbol in the next 64 rows."""
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, payload = request_at(portion, slot)
            if asks_for(portion, key):
                row = local_key(portion, key)
                symbol = symbol_of[unsigned(payload & (1 << COLUMN_BITS) - 1)]
                mapped = (payload >> COLUMN_BITS) + rank_in_cell(rows, row, symbol, finest)
                answer(portion, slot, key, mapped, _mask_from(rows, row, symbol))


@inline
def _mask_from(rows: Rows, row: int, symbol: int) -> int:
    """Where the symbol is in the 64 rows from this one. Two shifts, as one by 64 is undefined."""
    low = shift_right(occurrences(rows, row >> 6, symbol), row)
    return low | occurrences(rows, (row >> 6) + 1, symbol) << 1 << (~row & 63)


RANK_BITS = 16  #: an answer of B is a symbol, then its rank within the cell


def file_keys(asked: Requests, lane: int, keys: Ints) -> range | None:
    """Files a request for each key, with a payload of 0, if the arena has room."""
    if held := asked.arena.take(len(keys)):
        shifts, directory = (asked.shift, asked.bucket_shift), asked.directory[lane]
        _file_keys(keys, *shifts, asked.wanted, directory, held.start, asked.arena[held])
    return held


@kernel
def _file_keys(
    keys: Ints,
    shift: int,
    bucket_shift: int,
    wanted: Bytes,
    directory: Links,
    first_slot: int,
    extent: Extent,
) -> None:
    cursors, (slots, links) = np.zeros(len(directory), np.int64), extent
    for key in keys:
        cursors[unsigned((key >> bucket_shift) + 1)] += 1
        wanted[unsigned(key >> shift)] = 1
    cursors = cursors.cumsum()
    for bucket in range(len(directory)):
        directory[bucket] = first_slot + cursors[bucket]
    for link, key in enumerate(keys):
        slot = links[link] = cursors[unsigned(key >> bucket_shift)]
        cursors[unsigned(key >> bucket_shift)] = slot + 1
        prefetch(slots, 2 * slot + 16)
        slots[unsigned(2 * slot)], slots[unsigned(2 * slot + 1)] = key, 0


@lean_kernel
def gather_symbols(portion: Portion, rows: Rows, finest: Level) -> None:
    """Answers with the symbol of a row and its rank within the cell."""
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, _ = request_at(portion, slot)
            if asks_for(portion, key):
                row = local_key(portion, key)
                symbol = symbol_at(rows, row)
                rank = 0 if symbol == SEPARATOR else rank_in_cell(rows, row, symbol, finest)
                set_payload(portion, slot, symbol << RANK_BITS | rank)


@lean_kernel
def gather_values(portion: Portion, values: Ints) -> None:
    """Answers with the table's sample at the key."""
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, _ = request_at(portion, slot)
            if asks_for(portion, key):
                place = place_of(local_key(portion, key), portion.shift)
                set_payload(portion, slot, values[unsigned(place)])


@kernel
def gather_samples(portion: Portion, samples: tuple[Ints, Ints]) -> None:
    """Answers a sampled row with its position, inverted and so negative, and no other row."""
    sampled, positions = samples
    pieces = portion.places[-1] + 1
    marks = np.zeros((pieces << portion.shift - 6, 2), np.int64)  # per word: a mask, and a rank
    for sample in range(len(sampled) - 1, -1, -1):
        row = local_key(portion, sampled[sample])
        marks[unsigned(row >> 6), 0] |= 1 << (row & 63)
        marks[unsigned(row >> 6), 1] = sample
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, _ = request_at(portion, slot)
            if asks_for(portion, key):
                row = local_key(portion, key)
                mask = marks[unsigned(row >> 6), 0]
                if shift_right(mask, row) & 1:
                    position = positions[marks[row >> 6, 1] + rank_in_mask(mask, row)]
                    set_payload(portion, slot, ~position)


@lean_kernel
def to_table_keys(rows: Ints, symbols: Ints, column_of_symbol: Ints, finest: Level) -> None:
    """Turns each row into the key of its sample, and each answer of B into just its rank."""
    for i in range(len(rows)):
        column = column_of_symbol[symbols[i] >> RANK_BITS]
        rows[i] = column * finest.stride + cell_of(rows[i], finest)
        symbols[i] &= (1 << RANK_BITS) - 1


@lean_kernel
def retire(patterns: Ints, rows: Ints, answers: Ints, positions: Ints, done: Ints) -> int:
    """Moves the unsampled walkers to the front, and returns how many they are.

    The others' positions go to the front of `positions`, and their patterns to `done`.
    """
    going = 0
    for i in range(len(rows)):
        answer = answers[i]
        done[unsigned(i - going)], positions[unsigned(i - going)] = patterns[i], ~answer
        at = unsigned(going)
        patterns[at], rows[at], answers[at] = patterns[i], rows[i], answer
        going += answer >= 0
    return going


@lean_kernel
def collect(extent: Extent, out: Ints) -> None:
    """The answers, in the order in which they were asked for."""
    for link in range(len(out)):
        prefetch_answers(extent, link)
        out[link] = answer_at(extent, link)[1]
