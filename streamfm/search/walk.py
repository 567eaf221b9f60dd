"""Gathers for walking LF, where every request is one key and every answer one value.

A step of a walk needs `B[row]` before it knows its column of the table, which comes earlier in the
file. So it takes the symbol and its rank within the cell in one pass, and the sample in the next.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.bwt import Rows, symbol_at
from streamfm.format.tables import place_of
from streamfm.jit import kernel, lean_kernel, shift_right, unsigned
from streamfm.search.bounds import Level, cell_of, rank_in_mask
from streamfm.search.gather import rank_in_cell
from streamfm.search.requests import (
    Extent,
    Portion,
    answer,
    answer_at,
    asks_for,
    local_key,
    prefetch_answers,
    request_at,
    slots_of,
)

RANK_BITS = 16  #: an answer of B is a symbol, then its rank within the cell
UNSAMPLED = -1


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
                answer(portion, slot, key, 0, symbol << RANK_BITS | rank)


@lean_kernel
def gather_values(portion: Portion, values: Ints) -> None:
    """Answers with the table's sample at the key."""
    for lane in range(len(portion.directory)):
        for slot in slots_of(portion, lane):
            key, _ = request_at(portion, slot)
            if asks_for(portion, key):
                place = place_of(local_key(portion, key), portion.shift)
                answer(portion, slot, key, 0, values[unsigned(place)])


@kernel
def gather_samples(portion: Portion, samples: tuple[Ints, Ints]) -> None:
    """Answers with the position of a row, or `UNSAMPLED`."""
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
                mask, position = marks[unsigned(row >> 6), 0], UNSAMPLED
                if shift_right(mask, row) & 1:
                    position = positions[marks[row >> 6, 1] + rank_in_mask(mask, row)]
                answer(portion, slot, key, 0, position)


@lean_kernel
def to_table_keys(rows: Ints, symbols: Ints, column_of_symbol: Ints, finest: Level) -> None:
    """Turns each row into the key of its sample, and each answer of B into just its rank."""
    for i in range(len(rows)):
        column = column_of_symbol[symbols[i] >> RANK_BITS]
        rows[i] = column * finest.stride + cell_of(rows[i], finest)
        symbols[i] &= (1 << RANK_BITS) - 1


@lean_kernel
def retire(patterns: Ints, rows: Ints, symbols: Ints, positions: Ints, done: Ints) -> int:
    """Moves the unsampled walkers to the front, and returns how many they are.

    The others' positions go to the front of `positions`, and their patterns to `done`.
    """
    going = 0
    for i in range(len(rows)):
        done[i - going], positions[i - going] = patterns[i], positions[i]
        patterns[going], rows[going], symbols[going] = patterns[i], rows[i], symbols[i]
        going += positions[i] == UNSAMPLED
    return going


@lean_kernel
def collect(extent: Extent, out: Ints) -> None:
    """The answers, in the order in which they were asked for."""
    for link in range(len(out)):
        prefetch_answers(extent, link)
        out[link] = answer_at(extent, link)[1]
