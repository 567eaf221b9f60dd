"""Backward search of DNA in lock-step: all searches take one exact step in a pass over B.

They stand in the order of their rows, so a pass is a merge and files no requests. `LF` keeps that
order among those that took the same base, so dealing them out by base restores it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Flags, Ints
from streamfm.format.bwt import BASES
from streamfm.jit import inline, lean_kernel, shift_right, unsigned
from streamfm.search.bounds import within
from streamfm.search.direct import mapped_in_pairs
from streamfm.search.head import END, START, Spans
from streamfm.search.lookup import Lookup, interval_of

DEPTH = 18  #: the last bases of a span that its key holds
NUMBER_BITS = 63 - 2 * DEPTH  #: the rest of a key, which is the number of its span
MOST_ROWS = (1 << 32) - 1


class Searches(NamedTuple):
    """Searches in the order of their rows."""

    keys: Ints
    starts: NDArray[np.uint32]
    ends: NDArray[np.uint32]

    @classmethod
    def empty(cls, size: int) -> Searches:
        """Room for so many."""
        return cls(np.empty(size, np.int64), np.empty(size, np.uint32), np.empty(size, np.uint32))


@lean_kernel
def make_keys(spans: Spans, first: int, length: int, keys: Ints, unkeyed: Flags) -> int:
    """Gives a key to each span that ends in `DEPTH` bases, and returns how many there are.

    A key is the entry in a lookup table of this `length`, the bases of the next steps, and the
    span's number, counted from `first`.
    """
    count = 0
    for span in range(len(spans.ends)):
        end, key, seen = spans.ends[span], 0, BASES
        if end - spans.starts[span] >= DEPTH:
            seen = 0
            for at in range(end - length, end):
                key, seen = key << 2 | spans.text[unsigned(at)], seen | spans.text[unsigned(at)]
            for at in range(end - length - 1, end - DEPTH - 1, -1):
                key, seen = key << 2 | spans.text[unsigned(at)], seen | spans.text[unsigned(at)]
        keys[unsigned(count)], unkeyed[span] = key << NUMBER_BITS | first + span, seen >= BASES
        count += seen < BASES
    return count


@inline
def _base(key: int, depth: int) -> int:
    """The base that a search takes once it has matched so many."""
    return shift_right(key, 61 - 2 * depth) & 3


@lean_kernel
def look_up(keys: Ints, lookup: Lookup, searches: Searches) -> None:
    """Begins the searches of ascending keys."""
    for at in range(len(keys)):
        searches.keys[at] = keys[at]
        searches.starts[at], searches.ends[at] = interval_of(
            lookup, keys[at] >> 63 - 2 * lookup.length
        )


@lean_kernel
def step_within(
    searches: Searches,
    size: int,
    depth: int,
    chunk: tuple[Ints, Ints],
    first: int,
    rows: int,
    cursors: Ints,
) -> None:
    """Maps the endpoints that lie in a chunk of B, which starts at the row `first`.

    `chunk` is the pairs and bases of `direct.Decoded`. `cursors` has, for the starts and for the
    ends, how many the earlier chunks have mapped.
    """
    pairs, bases = chunk
    limit = first + len(pairs) // 4 * 64
    for side, points in ((START, searches.starts), (END, searches.ends)):
        at = cursors[side]
        while at < size and points[unsigned(at)] < limit:
            row = max(points[unsigned(at)] - first, 0)  # a forged lookup table may be out of order
            mapped = mapped_in_pairs(pairs, bases, _base(searches.keys[unsigned(at)], depth), row)
            points[unsigned(at)], at = within(mapped, rows), at + 1
        cursors[side] = at


@lean_kernel
def deal(searches: Searches, size: int, depth: int, out: Searches, places: Ints) -> int:
    """Copies the searches that go on, by the base that they took. Returns how many there are.

    `out` needs room for one more, where the others are dropped. `places` is five numbers of space.
    """
    low = high = 0  # two counts in each
    for at in range(size):
        base, goes_on = (
            _base(searches.keys[at], depth),
            int(searches.starts[at] < searches.ends[at]),
        )
        low += (goes_on & ~(base >> 1)) << (32 * (base & 1))
        high += (goes_on & (base >> 1)) << (32 * (base & 1))
    places[0], places[1] = 0, low & 0xFFFFFFFF
    places[2] = places[1] + (low >> 32)
    places[3] = places[2] + (high & 0xFFFFFFFF)
    places[4] = places[3] + (high >> 32)
    for at in range(size):
        key, start, end = searches.keys[at], searches.starts[at], searches.ends[at]
        goes_on = int(start < end)
        pile = unsigned(BASES + (_base(key, depth) - BASES) * goes_on)
        place = unsigned(places[pile])
        out.keys[place], out.starts[place], out.ends[place] = key, start, end
        places[pile] += goes_on
    return int(places[4])
