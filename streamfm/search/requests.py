"""Requests, and how they are put in file order without being sorted.

A request is two words, which gather overwrites with the answer:

    asked      | 0 | key                        |   | payload          |
    answered   | 1 | value: 48 | key's low 15   |   | counts, or mask  |

Requests are planned in the order of their patterns and filed by *bucket*, a range of keys. A *link*
per request, still in the planned order, says where it went, so refine reads the answers back in
the order in which it needs them. The keys of one request never span two pieces.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, lean_kernel, prefetch, unsigned
from streamfm.search.bounds import Bounds, Level, cell_of

Links = NDArray[np.uint32]

REQUEST_BYTES = 20  #: with its link
MAX_BUCKETS = 1024

#: Flags of a link. A *window* is a run of requests for consecutive keys; a step has one or two.
WINDOW_GOES_ON = 1 << 30
SECOND_WINDOW = 1 << 31
SLOT = WINDOW_GOES_ON - 1

_ANSWERED = -1 << 63
_LOW_BITS = 15
_LOW = (1 << _LOW_BITS) - 1
_LOOKAHEAD = 48


class Extent(NamedTuple):
    """Some filed requests, and their links."""

    slots: Ints
    links: Links


class Portion(NamedTuple):
    """What gather needs to know of a decoded chunk: whose requests it answers, and from where."""

    slots: Ints
    directory: Links  #: per lane, the first slot of each bucket
    first_bucket: int
    end_bucket: int
    first_key: int
    end_key: int
    shift: int
    places: Ints  #: per piece from the chunk's first, its place among the decoded ones


@inline
def value_in(answer: int) -> int:
    """The value in the first word of an answer."""
    return (answer & ~_ANSWERED) >> _LOW_BITS


@inline
def offset_in(answer: int, key: int) -> int:
    """How far a key lies beyond the one that was asked for."""
    return (key - answer) & _LOW


@inline
def answer_at(extent: Extent, link: int) -> tuple[int, int]:
    """The two words of the answer to the request that was planned `link`-th."""
    slot = extent.links[unsigned(link)] & SLOT
    return extent.slots[unsigned(2 * slot)], extent.slots[unsigned(2 * slot + 1)]


@inline
def prefetch_answers(extent: Extent, link: int) -> None:
    """Starts loading an answer that refine will come to soon."""
    ahead = unsigned(min(link + _LOOKAHEAD, len(extent.links) - 1))
    prefetch(extent.slots, 2 * (extent.links[ahead] & SLOT))


@inline
def windows_at(extent: Extent, link: int) -> tuple[int, int]:
    """For the step whose requests start here: where its end's window starts, and the next step."""
    second = link
    while True:
        flags = extent.links[unsigned(link)] & ~SLOT
        link += 1
        if not flags:
            return second, link
        if flags & SECOND_WINDOW:
            second = link


@inline
def lies_beyond(extent: Extent, link: int, key: int) -> bool:
    """Whether a key of this request's window belongs to a later request."""
    if not extent.links[unsigned(link)] & WINDOW_GOES_ON:
        return False
    answer = answer_at(extent, link)[0]
    return offset_in(answer, key) >= offset_in(answer, answer_at(extent, link + 1)[0])


@inline
def slots_of(portion: Portion, lane: int) -> range:
    """The slots of a lane that may ask for the chunk."""
    directory = portion.directory
    if lane + 2 < len(directory):
        prefetch(directory, (lane + 2) * directory.shape[1] + portion.first_bucket)
        prefetch(portion.slots, 2 * directory[lane + 1, portion.first_bucket])
    first, end = directory[lane, portion.first_bucket], directory[lane, portion.end_bucket]
    return range(np.int64(first), np.int64(end))


@inline
def request_at(portion: Portion, slot: int) -> tuple[int, int]:
    """The key and the payload in a slot."""
    prefetch(portion.slots, 2 * (slot + _LOOKAHEAD))
    return portion.slots[unsigned(2 * slot)], portion.slots[unsigned(2 * slot + 1)]


@inline
def answer(portion: Portion, slot: int, key: int, value: int, word: int) -> None:
    """Overwrites a request with its answer."""
    portion.slots[unsigned(2 * slot)] = _ANSWERED | value << _LOW_BITS | key & _LOW
    portion.slots[unsigned(2 * slot + 1)] = word


@inline
def set_payload(portion: Portion, slot: int, word: int) -> None:
    """Overwrites a request's payload, and leaves it asked."""
    portion.slots[unsigned(2 * slot + 1)] = word


@inline
def asks_for(portion: Portion, key: int) -> bool:
    """False for an answered request, and for one that another chunk of its bucket will answer."""
    return unsigned(key - portion.first_key) < unsigned(portion.end_key - portion.first_key)


@inline
def local_key(portion: Portion, key: int) -> int:
    """Where a key lies among the decoded pieces."""
    place = portion.places[unsigned(key - portion.first_key >> portion.shift)]
    return int(place << portion.shift | key & (1 << portion.shift) - 1)


class Arena:
    """Room for a fixed number of requests, lent out in extents. Safe across threads.

    First fit keeps the extents low, so the untouched rest costs no memory.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = min(capacity, SLOT)
        self.slots = np.empty(2 * self.capacity, np.int64)
        self.links = np.empty(self.capacity, np.uint32)
        self.used = self.peak = 0
        self._free = [(0, self.capacity)]
        self._lock = threading.Lock()

    def __getitem__(self, held: range) -> Extent:
        return Extent(
            self.slots[2 * held.start : 2 * held.stop], self.links[held.start : held.stop]
        )

    def take(self, count: int) -> range | None:
        """Lends an extent, or returns None if there is no room."""
        if not count:
            return range(0)
        with self._lock:
            for i, (start, end) in enumerate(self._free):
                if end - start >= count:
                    self._free[i : i + 1] = [(start + count, end)] if start + count < end else []
                    self.used += count
                    self.peak = max(self.peak, start + count)
                    return range(start, start + count)
        return None

    def give_back(self, held: range) -> None:
        """Frees an extent."""
        if not held:
            return
        with self._lock:
            self.used -= len(held)
            start, end = held.start, held.stop
            start = next((a for a, b in self._free if b == start), start)
            end = next((b for a, b in self._free if a == end), end)
            others = [(a, b) for a, b in self._free if b < start or a > end]
            self._free = sorted([*others, (start, end)])


@dataclass(frozen=True)
class Requests:
    """All that is asked of one section in one pass. Each *lane* files its requests on its own."""

    arena: Arena
    shift: int  #: keys in a piece, as a power of two
    bucket_shift: int  #: keys in a bucket, likewise
    directory: Links
    wanted: Bytes  #: per piece, whether any request asks for it

    @classmethod
    def empty(
        cls, arena: Arena, lanes: int, pieces: int, shift: int, chunk_pieces: int
    ) -> Requests:
        """Buckets are one chunk wide, or as much wider as keeps them few."""
        width = max(chunk_pieces.bit_length() - 1, ((pieces - 1) // MAX_BUCKETS).bit_length())
        directory = np.zeros((lanes, (pieces - 1 >> width) + 2), np.uint32)
        return cls(arena, shift, shift + width, directory, np.zeros(pieces, np.uint8))

    def coarsened(self, shift: int) -> Requests:
        """The same requests, of a section whose pieces are as large or larger, up to a bucket."""
        firsts = np.arange(0, len(self.wanted), 1 << shift - self.shift)
        return replace(self, shift=shift, wanted=np.maximum.reduceat(self.wanted, firsts))

    def withdraw(self, lane: int) -> None:
        """Forgets a lane's requests."""
        self.directory[lane] = 0

    def portion(self, pieces: Ints, *, whole: bool = False) -> Portion:
        """The requests that these pieces answer, from a chunk of them or from the whole section."""
        first, end = int(pieces[0]), int(pieces[-1]) + 1
        places = np.empty(end - first, np.int64)
        places[pieces - first] = pieces if whole else np.arange(len(pieces))
        width = self.bucket_shift - self.shift
        buckets = first >> width, (end - 1 >> width) + 1
        keys = first << self.shift, end << self.shift
        return Portion(self.arena.slots, self.directory, *buckets, *keys, self.shift, places)


COLUMN_BITS = 8  #: a payload is the sample below its window, then a column
WINDOW_WORDS = 3  #: the first key, the last key, and the payload
_MAX_WHOLE = 1 << 14  # rows; an answer knows only the low bits of its key


class Windows(NamedTuple):
    """What the steps of a lane need of one section."""

    firsts: Ints  #: per step; where it has a second window, this one's last key is inverted
    seconds: Ints
    first_steps: Ints  #: per pattern, where its steps start among these
    steps: Ints  #: per pattern
    first_links: Ints  #: per pattern, its first request, once filed
    level: Level


@inline
def _note(array: Ints, step: int, first: int, last: int, payload: int) -> None:
    array[unsigned(WINDOW_WORDS * step)] = first
    array[unsigned(WINDOW_WORDS * step + 1)] = last
    array[unsigned(WINDOW_WORDS * step + 2)] = payload


@inline
def _noted(array: Ints, step: int) -> tuple[int, int, int]:
    at = WINDOW_WORDS * step
    return array[unsigned(at)], array[unsigned(at + 1)], array[unsigned(at + 2)]


@inline
def note_shared(windows: Windows, step: int, bounds: Bounds, column: int, sample: int) -> None:
    """Notes one window for both endpoints."""
    level = windows.level
    first = column * level.stride + cell_of(bounds.start_low, level)
    last = column * level.stride + cell_of(bounds.end_high, level)
    _note(windows.firsts, step, first, last, sample << COLUMN_BITS | column)


@inline
def note_apart(
    windows: Windows, step: int, bounds: Bounds, column: int, samples: tuple[int, int]
) -> None:
    """Notes a window for each endpoint."""
    level, key = windows.level, column * windows.level.stride
    first, last = key + cell_of(bounds.start_low, level), key + cell_of(bounds.start_high, level)
    _note(windows.firsts, step, first, ~last, samples[0] << COLUMN_BITS | column)
    first, last = key + cell_of(bounds.end_low, level), key + cell_of(bounds.end_high, level)
    _note(windows.seconds, step, first, last, samples[1] << COLUMN_BITS | column)


@lean_kernel
def make_whole(windows: Windows, last_steps: int, spare: int) -> None:
    """Joins the two windows of each pattern's last steps, for at most `spare` more requests."""
    for p in range(len(windows.steps)):
        end = windows.first_steps[p] + windows.steps[p]
        for step in range(max(windows.first_steps[p], end - last_steps), end):
            first, last, payload = _noted(windows.firsts, step)
            if last < 0:
                last = _noted(windows.seconds, step)[1]
                if last - first <= min(_MAX_WHOLE, spare * windows.level.cover):
                    spare -= (last - first) // windows.level.cover
                    _note(windows.firsts, step, first, last, payload)


def file(asked: Requests, lane: int, windows: Windows) -> range | None:
    """Files a lane's requests in the arena, if there is room."""
    cursors = np.zeros(asked.directory.shape[1], np.int64)
    held = asked.arena.take(_count(windows, asked.bucket_shift, asked.wanted, cursors))
    if held:
        asked.directory[lane] = cursors + held.start
        _file(windows, asked.bucket_shift, cursors, asked.arena[held])
    return held


@inline
def _last_key(noted: int) -> int:
    """A window's last key, whether or not it was noted inverted."""
    return max(noted, ~noted)


@inline
def _next_key(key: int, level: Level) -> int:
    """The first key that a request for this one does not answer."""
    return min(key + level.cover, (key | (1 << level.shift) - 1) + 1)


@lean_kernel
def _count(windows: Windows, bucket_shift: int, wanted: Bytes, starts: Ints) -> int:
    """Marks the pieces that are asked for, finds where each bucket starts, and returns the sum."""
    level = windows.level
    for p in range(len(windows.steps)):
        for step in range(windows.first_steps[p], windows.first_steps[p] + windows.steps[p]):
            key, last, _ = _noted(windows.firsts, step)
            while True:
                starts[unsigned((key >> bucket_shift) + 1)] += 1
                wanted[unsigned(key >> level.shift)] = 1
                key = _next_key(key, level)
                if key > _last_key(last):
                    if last >= 0:
                        break
                    key, last, _ = _noted(windows.seconds, step)
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    return int(starts[-1])


@lean_kernel
def _file(windows: Windows, bucket_shift: int, cursors: Ints, extent: Extent) -> None:
    link = 0
    for p in range(len(windows.steps)):
        windows.first_links[p] = link
        for step in range(windows.first_steps[p], windows.first_steps[p] + windows.steps[p]):
            key, last, payload = _noted(windows.firsts, step)
            while True:
                slot = cursors[unsigned(key >> bucket_shift)]
                cursors[unsigned(key >> bucket_shift)] = slot + 1
                prefetch(extent.slots, 2 * slot + 16)
                extent.slots[unsigned(2 * slot)], extent.slots[unsigned(2 * slot + 1)] = (
                    key,
                    payload,
                )
                key, link = _next_key(key, windows.level), link + 1
                if key <= _last_key(last):
                    extent.links[unsigned(link - 1)] = slot | WINDOW_GOES_ON
                elif last < 0:
                    extent.links[unsigned(link - 1)] = slot | SECOND_WINDOW
                    key, last, payload = _noted(windows.seconds, step)
                else:
                    extent.links[unsigned(link - 1)] = slot
                    break
