"""Gather: answers requests from a decoded chunk, reducing each window to two words."""

from __future__ import annotations

from streamfm.arrays import Ints
from streamfm.format.bwt import Rows, occurrences
from streamfm.format.tables import place_of
from streamfm.jit import inline, lean_kernel, popcount, shift_right, unsigned
from streamfm.search.bounds import MAX_COVER, Level, cell_of, rank_in_mask
from streamfm.search.plan import COLUMN_BITS
from streamfm.search.requests import Portion, answer, asks_for, local_key, request_at, slots_of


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
