"""Rows of DNA as a byte per run: which symbol comes next, and for how many rows.

The five symbols stand in a list, with the latest in front. A run's upper two bits choose one of the
four behind it. Most runs are interrupted by one stray base and then go on, so most choose the
first, and that leaves less to store than the symbols themselves would.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.jit import inline, lean_kernel, shift_right, unsigned

BASES = 4
_LONGEST = 63
_GO_ON = 0xC0  # the run goes on for `_LONGEST` more rows
_FIRST_LIST = 0x03_02_01_00_04  # a byte per symbol, the front lowest; 4 is the separator
# What each byte says. With tables, decoding has no branch that depends on the data.
_LENGTHS = np.array([_LONGEST if run == _GO_ON else run & _LONGEST for run in range(256)])
_PLACES = np.array([0 if run == _GO_ON else (run >> 6) + 1 for run in range(256)])


@inline
def _to_front(symbols: int, place: int) -> int:
    ahead = (1 << (8 * place)) - 1
    chosen = (symbols >> (8 * place)) & 255
    return (symbols & (~ahead << 8)) | ((symbols & ahead) << 8) | chosen


@lean_kernel
def encode(rows: Symbols, out: Bytes) -> int:
    """Returns how many bytes the rows take, or 0 if `out` is too short for them."""
    changes = 0
    for row in range(1, len(rows)):
        changes += rows[unsigned(row)] != rows[unsigned(row - 1)]
    if changes + 2 > len(out):
        return 0
    symbols, count, start = _FIRST_LIST, 0, 0
    if rows[0] == SEPARATOR:  # it is in front already, so a run of no rows goes first
        symbols, out[0], count = _to_front(symbols, 1), 0, 1
    while start < len(rows):
        end = start + 1
        while end < len(rows) and rows[unsigned(end)] == rows[unsigned(start)]:
            end += 1
        symbol, place = BASES if rows[start] == SEPARATOR else rows[start], 1
        while (symbols >> (8 * place)) & 255 != symbol:
            place += 1
        more, rest = divmod(end - start - 1, _LONGEST)
        if count + more >= len(out):
            return 0
        out[count] = ((place - 1) << 6) | (rest + 1)
        for at in range(count + 1, count + 1 + more):
            out[at] = _GO_ON
        symbols, count, start = _to_front(symbols, place), count + 1 + more, end
    return count


@inline
def decode(runs: Bytes, start: int, end: int, masks: Ints, first: int, words: int) -> bool:
    """Fills the masks of this many words from word `first`. False unless the runs fill them."""
    for at in range(first * BASES, (first + words) * BASES):
        masks[unsigned(at)] = 0
    symbols, row, stop = _FIRST_LIST, first << 6, (first + words) << 6
    for at in range(start, end):
        run = runs[unsigned(at)]
        length = _LENGTHS[run]
        if row >= stop:
            return False
        symbols = _to_front(symbols, _PLACES[run])
        is_base, base = 1 - ((symbols >> 2) & 1), symbols & (BASES - 1)
        bits = (is_base << length) - is_base
        word = row >> 6
        masks[unsigned(word * BASES + base)] |= bits << (row & 63)
        following = min(word + 1, first + words - 1)  # another thread may own the next piece
        masks[unsigned(following * BASES + base)] |= shift_right(bits >> 1, ~row)
        row += length
    return row == stop
