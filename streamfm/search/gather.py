"""Gather: answers requests from a decoded chunk, reducing each window to two words."""

from __future__ import annotations

from streamfm.arrays import Ints
from streamfm.format.bwt import Rows, occurrences
from streamfm.format.tables import place_of
from streamfm.jit import inline, kernel, popcount, shift_right, unsigned
from streamfm.search.bounds import Level, cell_of
from streamfm.search.plan import COLUMN_BITS
from streamfm.search.refine import rank_in_mask
from streamfm.search.requests import KEY, PAYLOAD, Portion, answered, asks_for, local_key, slots_of


@kernel
def gather_cells(portion: Portion, values: Ints, level: Level) -> None:
    """Answers with the sample at the key, and the running counts of the cells from there."""
    slots = portion.slots
    for lane in range(len(portion.directory)):
        first, end = slots_of(portion, lane)
        for slot in range(unsigned(first), unsigned(end)):
            key = slots[slot, KEY]
            if asks_for(portion, key):
                place = place_of(local_key(portion, key), level.shift)
                sample, counts = values[unsigned(place)], 0
                for cell in range(level.cover):  # any past the piece's end are never looked at
                    counts |= values[unsigned(place + cell + 1)] - sample << cell * level.width
                slots[slot, KEY], slots[slot, PAYLOAD] = answered(sample, key), counts


@inline
def rank_in_cell(rows: Rows, row: int, symbol: int, finest: Level) -> int:
    """How often a symbol occurs in a row's cell before that row.

    It reads the whole cell, so that the loop's length is the same every time.
    """
    start = cell_of(row, finest) * finest.spacing
    rank = 0
    for word in range(start >> 6, start + finest.spacing + 63 >> 6):
        rank += rank_in_mask(occurrences(rows, word, symbol), max(0, min(64, row - word * 64)))
    if finest.spacing < 64:
        rank -= popcount(occurrences(rows, start >> 6, symbol) & (1 << (start & 63)) - 1)
    return rank


@kernel
def gather_windows(portion: Portion, rows: Rows, symbol_of: Ints, finest: Level) -> None:
    """Answers with `LF` of the row at the key, and the mask of the symbol in the next 64 rows."""
    slots = portion.slots
    for lane in range(len(portion.directory)):
        first, end = slots_of(portion, lane)
        for slot in range(unsigned(first), unsigned(end)):
            key = slots[slot, KEY]
            if asks_for(portion, key):
                payload, row = slots[slot, PAYLOAD], local_key(portion, key)
                symbol = symbol_of[unsigned(payload & (1 << COLUMN_BITS) - 1)]
                mapped = (payload >> COLUMN_BITS) + rank_in_cell(rows, row, symbol, finest)
                mask = shift_right(occurrences(rows, row >> 6, symbol), row)
                mask |= occurrences(rows, (row >> 6) + 1, symbol) << 1 << (~row & 63)
                slots[slot, KEY], slots[slot, PAYLOAD] = answered(mapped, key), mask
