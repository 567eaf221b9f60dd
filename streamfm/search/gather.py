"""Answers the requests of searches and walks from a decoded chunk, in the requests' own slots.

A search's answer takes both words of each slot, as `requests` describes. A walk asks for one key
in each request, and its answer is in the second word.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Ints
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.bwt import BASES, Rows, occurrences, symbol_at
from streamfm.format.tables import place_of
from streamfm.jit import (
    equal_mask,
    inline,
    kernel,
    lean_kernel,
    popcount,
    prefetch,
    shift_right,
    unsigned,
)
from streamfm.search.bounds import MAX_COVER, Level, rank_in_mask
from streamfm.search.requests import (
    COLUMN_BITS,
    SAMPLE_SHIFT,
    ChunkRequests,
    answer,
    asks_for,
    local_key,
    more_slots,
    request_at,
    slots_of,
)


@lean_kernel
def gather_cells(requests: ChunkRequests, values: Ints, level: Level) -> None:
    """Answers with the sample at the key, and the running counts of the cells from there."""
    for block in range(len(requests.blocks)):
        slot, end = slots_of(requests, block)
        for ahead in range(slot, end):  # the prefetches hit if no piece of the chunk was skipped
            place = place_of(request_at(requests, ahead)[0] - requests.first_key, level.shift)
            prefetch(values, place)
            prefetch(values, place + MAX_COVER)
        while slot < end:
            key, payload = request_at(requests, slot)
            after = slot + 1 + more_slots(key, payload)
            if asks_for(requests, key):
                place = place_of(local_key(requests, key), level.shift)
                while True:
                    sample, counts = values[unsigned(place)], 0
                    for cell in range(MAX_COVER):  # counts past the piece's end are never used
                        if cell < level.cover:
                            count = values[unsigned(place + cell + 1)] - sample
                            counts |= count << (cell * level.width)
                    answer(requests, slot, key, sample, counts)
                    slot, key, place = slot + 1, key + level.cover, place + level.cover
                    if slot == after:
                        break
            slot = after


@inline
def rank_in_cell(rows: Rows, row: int, symbol: int, spacing: int) -> int:
    """How often a symbol occurs in a row's cell before that row.

    It always reads the whole cell, so that the processor predicts every branch.
    """
    mask = occurrences(rows, row >> 6, symbol)
    if spacing <= 64:
        return rank_in_mask(mask, row) - rank_in_mask(mask, row - row % spacing)
    rank, first = rank_in_mask(mask, row), (row & -spacing) >> 6
    for word in range((spacing >> 6) - 1):
        before_row = (first + word - (row >> 6)) >> 63  # all ones, or zero
        rank += popcount(occurrences(rows, first + word, symbol)) & before_row
    return rank


@lean_kernel
def gather_windows(requests: ChunkRequests, rows: Rows, symbol_of: Ints, finest: Level) -> None:
    """Answers with `LF` of the row at the key, and the mask of the symbol in the next 64 rows."""
    # Passing constants makes the compiler specialise the loop for the usual layouts.
    if rows.two_bit and finest.spacing == 128:
        _gather_windows(requests, Rows(True, rows.masks, rows.text), symbol_of, 128)
    elif rows.two_bit and finest.spacing == 256:
        _gather_windows(requests, Rows(True, rows.masks, rows.text), symbol_of, 256)
    elif not rows.two_bit and finest.spacing == 256:
        _gather_windows(requests, Rows(False, rows.masks, rows.text), symbol_of, 256)
    else:
        _gather_windows(requests, rows, symbol_of, finest.spacing)


@inline
def _gather_windows(requests: ChunkRequests, rows: Rows, symbol_of: Ints, spacing: int) -> None:
    for block in range(len(requests.blocks)):
        slot, end = slots_of(requests, block)
        for ahead in range(slot, end):  # the prefetches hit if no piece of the chunk was skipped
            row = request_at(requests, ahead)[0] - requests.first_key
            if rows.two_bit:
                prefetch(rows.masks, (row >> 6) * BASES)
            else:
                prefetch(rows.text, row)
        while slot < end:
            key, payload = request_at(requests, slot)
            after = slot + 1 + more_slots(key, payload)
            if asks_for(requests, key):
                row = local_key(requests, key)
                symbol = symbol_of[unsigned(payload & ((1 << COLUMN_BITS) - 1))]
                mapped = (payload >> SAMPLE_SHIFT) + rank_in_cell(rows, row, symbol, spacing)
                while True:
                    mask = _mask_from(rows, row, symbol)
                    answer(requests, slot, key, mapped, mask)
                    slot, key, row, mapped = slot + 1, key + 64, row + 64, mapped + popcount(mask)
                    if slot == after:
                        break
            slot = after


@inline
def _mask_from(rows: Rows, row: int, symbol: int) -> int:
    """The symbol's mask in the 64 rows from `row`. It shifts twice, as `<< 64` is undefined."""
    if symbol and not rows.two_bit:
        return equal_mask(rows.text, row, symbol)
    low = shift_right(occurrences(rows, row >> 6, symbol), row)
    return low | ((occurrences(rows, (row >> 6) + 1, symbol) << 1) << (~row & 63))


SYMBOL_SHIFT = 48  #: a walk's answer from B has a symbol above this bit, and a rank or row below


@lean_kernel
def gather_symbols(requests: ChunkRequests, rows: Rows, finest: Level) -> None:
    """Answers with the symbol of a row and its rank within the cell."""
    for block in range(len(requests.blocks)):
        for slot in range(*slots_of(requests, block)):
            key, _ = request_at(requests, slot)
            if asks_for(requests, key):
                row = local_key(requests, key)
                symbol = symbol_at(rows, row)
                rank = 0 if symbol == SEPARATOR else rank_in_cell(rows, row, symbol, finest.spacing)
                answer(requests, slot, key, 0, (symbol << SYMBOL_SHIFT) | rank)


@lean_kernel
def gather_mapped(requests: ChunkRequests, rows: Rows, ranks: Ints) -> None:
    """Answers with the symbol of a row and its `LF`, given `LF` at the start of each piece.

    Counting from the start of the piece is slow, but a sparse walk then need not read a table.
    """
    for block in range(len(requests.blocks)):
        for slot in range(*slots_of(requests, block)):
            key, _ = request_at(requests, slot)
            if asks_for(requests, key):
                row = local_key(requests, key)
                symbol, piece, mapped = symbol_at(rows, row), row >> requests.shift, 0
                if symbol != SEPARATOR:
                    mapped = ranks[piece, symbol] + rank_in_mask(
                        occurrences(rows, row >> 6, symbol), row
                    )
                    for word in range(piece << (requests.shift - 6), row >> 6):
                        mapped += popcount(occurrences(rows, word, symbol))
                mapped &= (1 << SYMBOL_SHIFT) - 1
                answer(requests, slot, key, 0, (symbol << SYMBOL_SHIFT) | mapped)


@lean_kernel
def gather_values(requests: ChunkRequests, values: Ints) -> None:
    """Answers with the table's sample at the key."""
    for block in range(len(requests.blocks)):
        for slot in range(*slots_of(requests, block)):
            key, _ = request_at(requests, slot)
            if asks_for(requests, key):
                place = place_of(local_key(requests, key), requests.shift)
                answer(requests, slot, key, 0, values[unsigned(place)])


@kernel
def gather_samples(requests: ChunkRequests, samples: tuple[Ints, Ints]) -> None:
    """Answers each sampled row with `~position`, which is negative. Other rows get no answer."""
    sampled, positions = samples
    pieces = requests.places[-1] + 1
    marks = np.zeros((pieces << (requests.shift - 6), 2), np.int64)  # per word: a mask, and a rank
    for sample in range(len(sampled) - 1, -1, -1):
        row = local_key(requests, sampled[sample])
        marks[unsigned(row >> 6), 0] |= 1 << (row & 63)
        marks[unsigned(row >> 6), 1] = sample
    for block in range(len(requests.blocks)):
        for slot in range(*slots_of(requests, block)):
            key, _ = request_at(requests, slot)
            if asks_for(requests, key):
                row = local_key(requests, key)
                mask = marks[unsigned(row >> 6), 0]
                if shift_right(mask, row) & 1:
                    position = positions[marks[row >> 6, 1] + rank_in_mask(mask, row)]
                    answer(requests, slot, key, 0, ~position)
