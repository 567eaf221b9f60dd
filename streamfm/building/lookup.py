"""Derives the lookup table from B: the interval of every string of `lookup_length` symbols.

Each scan of B takes one step of backward search for all strings at once, since the endpoints of
strings in alphabetical order ascend.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from streamfm.arrays import Ints, offsets_of
from streamfm.building.spool import Draft, Spool
from streamfm.format import bwt, tables
from streamfm.format.header import CHECKSUM_BYTES, Header, Kind, Section, codec_of
from streamfm.format.pieces import Chunk
from streamfm.jit import kernel, popcount

_CHUNK_ROWS = 1 << 20


def write_lookup(
    outline: Header, transform: Draft, shift: int, spool: Spool, check: Callable[[], None]
) -> Draft:
    """Two columns: the running sums of the intervals' sizes, and of the gaps before them."""
    endpoints = np.array([0, outline.rows])
    if outline.lookup_length:
        endpoints = outline.first_rows[np.add.outer(outline.columns, [0, 1]).ravel()]
    for _ in range(1, outline.lookup_length):
        endpoints = _extend(outline, transform, endpoints, check)
    for column in 1, 0:
        value = 0
        for first in range(0, len(endpoints), 2 << shift):
            before = endpoints[first - 1] if first else 0
            piece = np.diff(endpoints[first : first + (2 << shift)], prepend=before)[column::2]
            spool.add(tables.encode(value, np.pad(piece, (0, (1 << shift) - len(piece)))))
            value += int(piece.sum())
    return Draft(Kind.LOOKUP, shift, 1, [spool])


def _extend(outline: Header, transform: Draft, endpoints: Ints, check: Callable[[], None]) -> Ints:
    section = Section(
        Kind.B, codec_of(Kind.B, outline.alphabet), False, transform.shift, 1, 0, 0, 0
    )
    per_chunk = max(1, _CHUNK_ROWS >> section.shift)
    rows = bwt.allocate(section, per_chunk)
    extended = np.empty((len(outline.columns), len(endpoints)), np.int64)
    mapped = outline.first_rows[outline.columns]
    payloads = (payload + bytes(CHECKSUM_BYTES) for payload in transform.spools[0])
    first_word = done = 0
    while pieces := list(islice(payloads, per_chunk)):
        check()
        data = np.frombuffer(bytearray().join(pieces), np.uint8)
        offsets = offsets_of(np.array([len(piece) for piece in pieces]))
        bwt.decode(section, Chunk(np.arange(len(pieces)), data, offsets), rows)
        words = len(pieces) << section.shift - 6
        done = _map(rows, first_word, words, outline.columns, mapped, endpoints, done, extended)
        first_word += words
    return extended.ravel()


@kernel
def _map(
    rows: bwt.Rows,
    first_word: int,
    words: int,
    columns: Ints,
    mapped: Ints,
    endpoints: Ints,
    done: int,
    out: Ints,
) -> int:
    """LF by every symbol of the endpoints in these words. `mapped` is that of the first row."""
    for word in range(words):
        while done < len(endpoints) and endpoints[done] >> 6 == first_word + word:
            before = (1 << (endpoints[done] & 63)) - 1
            for column in range(len(columns)):
                found = bwt.occurrences(rows, word, columns[column]) & before
                out[column, done] = mapped[column] + popcount(found)
            done += 1
        for column in range(len(columns)):
            mapped[column] += popcount(bwt.occurrences(rows, word, columns[column]))
    return done
